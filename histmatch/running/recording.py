"""An array output as the columns of a run. Every way in which results arrive ends here.

The elements that its target observed take the target's positions, as in ``cases[3]``. Any others
are named by their labels.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from histmatch._errors import warn
from histmatch._types import Bools, Floats
from histmatch.problem.elements import element_names
from histmatch.problem.labels import Labelled, meaningful, positions
from histmatch.problem.observation import Observed, PairingError, Rules
from histmatch.problem.records import MOST_EXTRA_ELEMENTS, MOST_KEPT, Cause, Failure
from histmatch.problem.targets import Target, observed
from histmatch.problem.titles import titles
from histmatch.problem.units import Conversion
from histmatch.tables.cells import Missing
from histmatch.tables.codes import suspect


class Recorded(NamedTuple):
    """An output's `columns`, and the array itself if it has to be `kept` beside them.

    `refusal` says why it cannot be paired with its target. `ended` is the error of a run whose
    curve stops before its last observation.
    """

    columns: dict[str, float]
    kept: Labelled | None = None
    refusal: str | None = None
    ended: Failure | None = None


def bare(values: Floats) -> Labelled:
    """Return an array that has no labels."""
    return Labelled(values, tuple(map(positions, values.shape)))


def record(
    name: str, output: Labelled, target: Target | None, missing: Missing | None = None
) -> Recorded:
    """Return an output's columns. `missing` has any declared codes for a missing value."""
    if target is None:
        columns = _untargeted(name, output, np.ones(output.values.shape, dtype=bool))
        complete = len(columns) == output.values.size and not meaningful(output.axes)
        return Recorded(columns, None if complete and not output.units else output)
    operator = target.operator
    needed = observed(target)
    try:
        found = operator(output, needed)
    except PairingError as error:
        own = name if meaningful(output.axes) else f"{name} (unmatched)"
        return Recorded(record(own, output, None).columns, output, refusal=f"{name!r} {error}.")
    change, over_time = operator.conversion(output.units)
    as_given = operator.rules == Rules() and change == Conversion()
    values = found.values if as_given else _showing_codes(found, output, target, missing)
    every = values.size <= MOST_EXTRA_ELEMENTS
    pairs = zip(element_names(name, values.shape), values.ravel().tolist(), strict=True)
    columns = dict(pairs if every else compress(pairs, needed.ravel().tolist()))
    if not over_time:
        coded = _coded(output.values, missing) if change != Conversion() else False
        converted = np.where(coded, output.values, output.values * change.factor + change.offset)
        columns |= _untargeted(name, replace(output, values=converted), found.spare)
    # The labels of a small array are worth keeping even if its target has them all.
    nothing_left = np.isnan(output.values[found.spare]).all() and np.isnan(values[~needed]).all()
    plain = not meaningful(output.axes) and not output.units if every else nothing_left
    kept = None if plain and as_given and not found.ended else output
    if not found.ended:
        return Recorded(columns, kept)
    text = f"no finite value for {name!r} after {found.ended}, where the output ends"
    return Recorded(columns, kept, ended=Failure(text, Cause.ENDED_EARLY))


def _untargeted(name: str, output: Labelled, chosen: Bools) -> dict[str, float]:
    """Return some elements under their labels, or none if they are too many for columns."""
    if not 0 < chosen.sum() <= MOST_EXTRA_ELEMENTS:
        return {}
    labelled = meaningful(output.axes)
    names = titles(name, output.axes) if labelled else element_names(name, output.values.shape)
    return dict(zip(compress(names, chosen.ravel()), output.values[chosen].tolist(), strict=True))


def _coded(values: Floats, missing: Missing | None) -> Bools:
    """Tell which values are declared codes or, if none are declared, look like one."""
    flat = values.ravel()
    if missing is None:
        found = suspect(flat, lambda: flat[:0])
        missing = Missing(() if found is None else (found[1],))
    return missing.among(flat).reshape(values.shape)


def masked(output: Labelled, missing: Missing) -> Labelled:
    """Return an output with NaN for the declared codes."""
    coded = _coded(output.values, missing)
    return replace(output, values=np.where(coded, np.nan, output.values)) if coded.any() else output


def _showing_codes(
    found: Observed, output: Labelled, target: Target, missing: Missing | None
) -> Floats:
    """Give a code to each element computed from one, which a mean or a factor would hide."""
    coded = _coded(output.values, missing)
    if not coded.any():
        return found.values
    without = replace(output, values=np.where(coded, np.nan, output.values))
    values = target.operator(without, observed(target)).values
    return np.where(np.isnan(values) & ~np.isnan(found.values), output.values[coded][0], values)


def within_limit(
    arrays: Mapping[str, Labelled], targets: Mapping[str, Target]
) -> dict[str, Labelled]:
    """Return the arrays that one run can keep: those with a target first, and then the smallest."""
    kept = {}
    room = MOST_KEPT
    for name in sorted(arrays, key=lambda name: (name not in targets, arrays[name].values.size)):
        size = arrays[name].values.size
        if size <= room:
            kept[name] = arrays[name]
            room -= size
        else:
            say_not_kept(name, size, targeted=name in targets)
    return kept


def say_not_kept(name: str, size: int, *, targeted: bool = False) -> None:
    """Warn that an array is too large for a run's record."""
    what = "Only those that its target observed are" if targeted else "It is not"
    warn(
        f"the output {name!r} has {size:,} values, and a run keeps at most {MOST_KEPT:,} beside "
        f"those observed. {what} recorded; return a smaller part for any later target or forecast."
    )
