"""Keeping a run's arrays in step with its columns as results are told."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from histmatch.problem.elements import element_index
from histmatch.problem.labels import Labelled, meaningful
from histmatch.problem.runs import Run
from histmatch.problem.targets import Target
from histmatch.running.pieces import OverlapError, joined
from histmatch.running.recording import within_limit
from histmatch.study.results.labelled import ToldArray

Outputs = Mapping[str, float | str]


def own_columns(outputs: Outputs, name: str) -> dict[str, float | str]:
    """Return the columns that belong to one output."""
    starts = f"{name}[", f"{name} (unmatched)["
    return {c: outputs[c] for c in outputs if c == name or c.startswith(starts)}


def _equal(one: object, other: object, margin: float = 0.0) -> bool:
    if isinstance(one, float | int) and isinstance(other, float | int):
        gaps = math.isnan(one) and math.isnan(other)
        return gaps or one == other or abs(one - other) <= max(margin, 1e-12 * abs(one))
    return one == other


def says_the_same(held: Labelled, told: Labelled) -> bool:
    """Tell whether an array repeats one that a run holds, perhaps without its units or bounds."""
    return (
        held.values.shape == told.values.shape
        and told.units in ("", held.units)
        and all(
            own.labels == other.labels and other.periods in (None, own.periods)
            for own, other in zip(held.axes, told.axes, strict=True)
        )
        and np.allclose(held.values, told.values, rtol=1e-12, atol=0, equal_nan=True)
    )


@dataclass
class ArrayUpdate:
    """What one row's arrays do to a run, once its other columns have been applied.

    `targeted` are the row's targeted values, and `margins` how far rounding may move each.
    `ignored` collects the outputs of which the row has more than the run, yet contradicts it.
    """

    told: Mapping[str, ToldArray]
    targeted: Outputs
    margins: Mapping[str, float]
    targets: Mapping[str, Target]
    ignored: list[str] = field(default_factory=list)

    def applied(self, before: Run, after: Run, *, overriding: bool) -> Run:
        """Return the run `after` with its arrays; the same object if they change nothing."""
        if not self.told and (after is before or not after.arrays):
            return after
        outputs = dict(after.outputs)
        arrays = dict(after.arrays)
        taken = {name: told for name, told in self.told.items() if self._accepted(told, outputs)}
        changed = False
        for name in before.arrays.keys() - taken.keys() if after is not before else ():
            if _altered(name, before.outputs, outputs):
                del arrays[name]
                changed = True
        for name, told in taken.items():
            if overriding or not _has(before, name) or _moved(told, before.outputs, outputs):
                changed |= _replace(name, told, outputs, arrays)
            else:
                changed |= self._extend(name, told, outputs, arrays)
        if not changed:
            return after
        kept = within_limit(arrays, self.targets)
        same = kept.keys() == after.arrays.keys() and all(kept[n] is after.arrays[n] for n in kept)
        if same and outputs.keys() == after.outputs.keys() and _unchanged(after.outputs, outputs):
            return after
        return replace(after, outputs=outputs, arrays=kept)

    def _accepted(self, told: ToldArray, outputs: Outputs) -> bool:
        """Tell whether the run has the array's targeted values, and not another attempt's."""
        for column in told.targeted:
            held = outputs.get(column)
            given = self.targeted.get(column)
            if held != given and not _equal(held, given, self.margins.get(column, 0)):
                return False
        return True

    def _extend(
        self,
        name: str,
        told: ToldArray,
        outputs: dict[str, float | str],
        arrays: dict[str, Labelled],
    ) -> bool:
        """Add to an output that was told before, whose values stand. Return whether it gained."""
        held = arrays.get(name)
        gains = {column: value for column, value in told.columns.items() if column not in outputs}
        larger = told.kept is not None and not told.columns and held is not None
        if not gains and not (larger and not told.targeted):
            return False
        own = own_columns(outputs, name).keys() - set(told.targeted)
        agrees = all(_equal(outputs[c], told.columns[c]) for c in own & told.columns.keys())
        whole = None
        if held is not None and told.kept is not None and agrees:
            with suppress(OverlapError):
                whole = joined(name, [held, told.kept])
        if not gains and (whole is None or held is None or whole.values.size == held.values.size):
            return False
        covers = all(c in told.columns or outputs[c] != outputs[c] for c in own)
        if whole is None and agrees and covers and (own or held is None):
            return _replace(name, told, outputs, arrays)
        labelled = told.kept is not None and meaningful(told.kept.axes)
        mixed = labelled and not told.targeted and any(map(element_index, own))
        if (whole is None and held is not None) or mixed:
            self.ignored.append(name)
            return False
        outputs |= gains
        if whole is not None:
            arrays[name] = whole
        return True


def _unchanged(before: Outputs, after: Outputs) -> bool:
    return all(_equal(before[column], value) for column, value in after.items())


def _has(run: Run, name: str) -> bool:
    return name in run.arrays or bool(own_columns(run.outputs, name))


def _moved(told: ToldArray, before: Outputs, after: Outputs) -> bool:
    return any(not _equal(before.get(column), after.get(column)) for column in told.targeted)


def _altered(name: str, before: Outputs, after: Outputs) -> bool:
    """Tell whether an output's columns now say what its array does not."""
    own = own_columns(after, name)
    return any(not _equal(before.get(column, math.nan), value) for column, value in own.items())


def _replace(
    name: str, told: ToldArray, outputs: dict[str, float | str], arrays: dict[str, Labelled]
) -> bool:
    """Put an array in the place of all that a run had of its output. Return whether it differs."""
    targeted = set(told.targeted)
    own = {c: x for c, x in own_columns(outputs, name).items() if c not in targeted and x == x}
    gone = own.keys() - told.columns.keys()
    # A few headings correct those elements alone.
    stay = set() if told.whole else {column for column in gone if not element_index(column)}
    differs = gone != stay or any(not _equal(own.get(c), x) for c, x in told.columns.items())
    held = arrays.get(name)
    if not differs and not told.whole and (held is not None or stay):
        return False
    if (
        not differs
        and held is not None
        and told.kept is not None
        and says_the_same(held, told.kept)
    ):
        return False
    for column in gone - stay:
        del outputs[column]
    outputs |= told.columns
    arrays.pop(name, None)
    if told.kept is not None and not stay:
        arrays[name] = told.kept
    return differs or held is not None or name in arrays
