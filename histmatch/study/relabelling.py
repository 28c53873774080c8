"""Reading the runs so far again, for targets that observe their outputs in another way."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from histmatch._errors import InputError, listing, warn
from histmatch._messages import Argument, Message
from histmatch._types import Floats
from histmatch.problem.elements import element_index, element_names
from histmatch.problem.indexes import axis_of
from histmatch.problem.labels import Axes, Labelled, meaningful
from histmatch.problem.observation import PairingError, Rules
from histmatch.problem.packed import numbers_in
from histmatch.problem.records import Cause, incomplete
from histmatch.problem.runs import Run
from histmatch.problem.targets import Target, observed
from histmatch.problem.titles import titles
from histmatch.running.label_columns import with_labels
from histmatch.running.recording import Recorded, bare, record
from histmatch.study.storage.differences import read_more_fully
from histmatch.tables.cells import Missing

Columns = dict[str, float | str]

_AGAIN = Message(
    " those outputs again with ",
    Argument("replace", True),
    " (or collect --reread), or withdraw the runs.",
)


def changed_outputs(old: Mapping[str, Target], new: Mapping[str, Target]) -> list[str]:
    """Return the outputs that gain or lose a target, or whose target observes them otherwise."""

    def alike(name: str) -> bool:
        if name not in old or name not in new:
            return False
        same_gaps = np.array_equal(observed(old[name]), observed(new[name]))
        return same_gaps and old[name].operator == new[name].operator

    return [name for name in {**old, **new} if not alike(name)]


@dataclass(frozen=True)
class Retargeting:
    """The output `name` has the target `new` in place of `old`; either may be None.

    In a study that `keeps_labels`, an array that a run holds only as columns came without any.
    `targeted` names all the outputs that have or had a target.
    """

    name: str
    old: Target | None
    new: Target | None
    missing: Missing | None
    keeps_labels: bool
    targeted: Collection[str]

    def applied(self, runs: Mapping[int, Run]) -> dict[int, Run]:
        """Return the runs whose columns change. Refuse a target that none of them fits."""
        changed = {}
        refusals = {}
        fitting = 0
        for run in runs.values():
            own = self._columns(run)
            found = self._read_again(run, own)
            if found is None:
                continue
            if found.refusal:
                refusals[run.id] = found.refusal
            else:
                fitting += 1
            outputs = {c: value for c, value in run.outputs.items() if c not in own}
            arrays = {key: array for key, array in run.arrays.items() if key != self.name}
            if found.kept is not None:
                arrays[self.name] = found.kept
            changed[run.id] = replace(run, outputs=outputs | found.columns, arrays=arrays)
        for number, refusal in list(refusals.items())[:1]:
            if not fitting:
                raise InputError(f"in run {number}, {refusal}")
            warn(f"the runs {listing(refusals)} now lack {self.name!r}. In run {number}, {refusal}")
        return changed

    def _columns(self, run: Run) -> Columns:
        starts = f"{self.name}[", f"{self.name} (unmatched)["
        return {c: x for c, x in run.outputs.items() if c == self.name or c.startswith(starts)}

    def _read_again(self, run: Run, own: Columns) -> Recorded | None:
        """Return the output under the new target; None if its columns stay as they are."""
        output = run.arrays.get(self.name)
        if output is None and not own and self.new is not None:
            output = _nested(run, self.name)
        if output is not None:
            return record(self.name, output, self.new, self.missing)
        if not own or self.name in own:
            return None
        if self.old is not None and meaningful(self.old.operator.axes):
            return self._from_old_target(own, self.old)
        if self.new is None or not meaningful(self.new.operator.axes):
            return None
        if any(map(element_index, own)):
            return self._from_positions(run, own, self.new)
        return self._with_titles(np.full(np.shape(self.new.low), np.nan), own, self.new)

    def _same_observations(self) -> bool:
        if self.old is None or self.new is None or self.old.aggregate != self.new.aggregate:
            return False
        return np.array_equal(self.old.low, self.new.low, equal_nan=True)

    def _from_positions(self, run: Run, own: Columns, new: Target) -> Recorded | None:
        """Pair columns such as ``cases[3]``, which no labelled target has put in order."""
        if not self.keeps_labels and not self._same_observations():
            raise InputError(
                f"this study has lost any labels that {self.name!r} had, since an earlier version "
                f"of histmatch recorded it. Tell",
                _AGAIN,
                " If the values are in the order of the target, "
                "first revise to the target's bare values.",
            )
        indices = [index for column in own if (index := element_index(column))]
        shape = tuple((np.max(indices, axis=0) + 1).tolist())
        if self._same_observations():
            shape = np.shape(new.low)
            warn(
                f"the runs so far were recorded without labels for {self.name!r}, so they are "
                "paired with its target by position. Withdraw them if the two do not start "
                "together."
            )
        output = bare(_array(own, self.name, shape))
        try:
            table = self._columns_beside(run, shape) | {self.name: output}
            output = with_labels(self.name, table, {self.name: new})
        except PairingError as error:
            return Recorded(_numbers(own), None, f"{self.name!r} {error}.")
        return record(self.name, output, new, self.missing)

    def _columns_beside(self, run: Run, shape: tuple[int, ...]) -> dict[str, Labelled]:
        """Return the bare arrays of one length without a target, such as a column of depths."""
        if len(shape) != 1:
            return {}
        last = f"[{shape[0] - 1}]"
        names = (column.removesuffix(last) for column in run.outputs if column.endswith(last))
        return {
            name: bare(_array(run.outputs, name, shape))
            for name in names
            if name not in self.targeted and f"{name}[{shape[0]}]" not in run.outputs
        }

    def _from_old_target(self, own: Columns, old: Target) -> Recorded | None:
        """Take the elements that were put in the order of the old target's labels."""
        before = Labelled(
            _array(own, self.name, np.shape(old.low)), old.operator.axes, old.units or ""
        )
        others: Columns = {c: value for c, value in own.items() if not element_index(c)}
        if self.new is None:
            found = record(self.name, before, None)
            whole = not others and not old.aggregate
            return Recorded(found.columns | _numbers(others), before if whole else None)
        if np.shape(self.new.low) == np.shape(old.low) and not meaningful(self.new.operator.axes):
            return None
        fuller = self._same_observations() and read_more_fully(before.axes, self.new.operator.axes)
        if fuller and not self.keeps_labels:
            warn(
                Message(
                    f"the runs so far were paired with {self.name!r} without its bounds, ids or "
                    "units. If that mattered: tell",
                    _AGAIN,
                )
            )
            return None
        if self.new.aggregate != old.aggregate or not meaningful(self.new.operator.axes):
            raise InputError(
                f"the runs kept only those values of {self.name!r} that its earlier target "
                f"observed, from which the new one cannot be read. Tell",
                _AGAIN,
            )
        exact = replace(self.new.operator, rules=Rules(aggregate=self.new.aggregate))
        try:
            values, _, spare = exact(before, observed(self.new), partly=True)
        except PairingError as error:
            return Recorded(
                record(self.name, before, None).columns, None, f"{self.name!r} {error}."
            )
        flat = zip(titles(self.name, before.axes), before.values.flat, spare.flat, strict=True)
        others |= {title: float(value) for title, value, left in flat if left and value == value}
        change = exact.conversion(before.units)[0]
        converted = {c: x * change.factor + change.offset for c, x in _numbers(others).items()}
        return self._with_titles(values, converted, self.new)

    def _with_titles(
        self, values: Floats, others: Mapping[str, float | str], new: Target
    ) -> Recorded:
        """Fill the gaps in the new target's `values` from columns named by their labels."""
        flat = values.ravel().copy()
        spare = _numbers(others)
        for axes in () if new.aggregate else (new.operator.axes, _seven_digits(new.operator.axes)):
            for k, title in enumerate(titles(self.name, axes)):
                if title in spare and math.isnan(flat[k]):
                    flat[k] = spare.pop(title)
        lacking = np.isnan(flat[observed(new).ravel()]).any()
        if lacking and not self.keeps_labels and any("e+" in title for title in spare):
            raise InputError(
                f"this study has lost the labels of {self.name!r} beyond its earlier target, which "
                f"an earlier version of histmatch rounded to seven digits. Tell",
                _AGAIN,
            )
        pairs = zip(element_names(self.name, values.shape), flat.tolist(), strict=True)
        return Recorded({c: value for c, value in pairs if not math.isnan(value)} | spare)


def _numbers(columns: Mapping[str, float | str]) -> dict[str, float]:
    return {column: value for column, value in columns.items() if not isinstance(value, str)}


def _array(columns: Mapping[str, float | str], name: str, shape: tuple[int, ...]) -> Floats:
    return numbers_in([columns], element_names(name, shape)).reshape(shape)


def _seven_digits(axes: Axes) -> Axes:
    """Return the labels as files of format 2 name them, where that still tells them apart."""
    rounded = []
    for axis in axes:
        if axis.kind in ("number", "duration"):
            labels = tuple(float(f"{label:.7g}") for label in axis.labels)
            distinct = len(set(labels)) == len(set(axis.labels)) and max(map(abs, labels)) < 1e7
            axis = replace(axis, labels=labels) if distinct else axis
        rounded.append(axis)
    return tuple(rounded)


def _nested(run: Run, name: str) -> Labelled | None:
    """Put together a Series or table that was recorded part by part, as ``flow.upper``."""
    start = f"{name}."
    parts = {key.removeprefix(start): a for key, a in run.arrays.items() if key.startswith(start)}
    if parts and len({part.axes for part in parts.values()}) == 1:
        values = np.stack([part.values for part in parts.values()], axis=-1)
        return Labelled(values, (*next(iter(parts.values())).axes, axis_of(list(parts))))
    numbers = _numbers({c: x for c, x in run.outputs.items() if c.startswith(start)})
    if not numbers or any("[" in column for column in numbers):
        return None
    labels = [column.removeprefix(start) for column in numbers]
    return Labelled(np.array(list(numbers.values())), (axis_of(labels),))


def judged_again(run: Run, required: Sequence[str]) -> Run:
    """Let a run succeed that failed only for lack of values that are now there, or not asked."""
    lacked = incomplete(run.error) or run.cause is Cause.MISSING_OUTPUT
    if run.status == "failed" and lacked and np.isfinite(numbers_in([run.outputs], required)).all():
        return replace(run, status="ok", error=None, traceback=None)
    return run
