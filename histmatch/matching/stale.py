"""Noticing runs that returned another run's results."""

import numpy as np

from histmatch._errors import listing
from histmatch._messages import Message, Step
from histmatch._types import Bools, Floats, Ints
from histmatch.emulators._replicates import Groups
from histmatch.models.emulator_set import PooledRuns
from histmatch.problem.space import Space

_MOST_STEPS_IN_A_GAP = 50
_LEAST_REACH = 3  # steps
_CELLS_A_RUN = 10  # around a tie. With no other run in so many, under 2% of studies have one


def stale_results(runs: PooledRuns, space: Space) -> list[str]:
    """Return a note if different inputs gave identical outputs that chance would not explain."""
    # Averages of replicates that differ are no copies, whatever they happen to equal.
    single = ~runs.scatter.any(axis=1) & runs.having()
    if not single.any():
        return []
    values = runs.means[single]
    unit = runs.unit[single]
    ids = runs.ids[single]
    groups = Groups.of(values)
    smooth = [not kind.discrete for kind in space.values()]
    plain = _round(values)
    at_limit = (values == values.min(axis=0)) | (values == values.max(axis=0))
    innocent = (plain & (at_limit | plain.all(axis=0))).all(axis=1)
    moved = (unit != unit[groups.first[groups.member]])[:, smooth].any(axis=1)
    suspect = moved & ~innocent
    if not suspect.any():
        return []
    distinct = values[groups.first]
    steps = np.array([_step(column) for column in distinct.T])
    for group in np.unique(groups.member[suspect]):
        rows = groups.member == group
        scattered = _scattered(ids[rows])
        flat = at_limit[groups.first[group]] & scattered
        died_out = runs.noisy.any() and scattered and _extreme(distinct, group)
        # A run has only two neighbours in time with which to tie, so that is much rarer.
        cells = _CELLS_A_RUN * (len(distinct) if scattered else 2)
        if flat.all() or died_out or _tie_by_chance(distinct, group, steps, flat, cells):
            suspect[rows] = False
    if not suspect.any():
        return []
    first = np.flatnonzero(suspect)[0]
    pair = listing(ids[[groups.first[groups.member[first]], first]].tolist())
    copies = sorted(ids[suspect].tolist())
    others = f", and {len(copies)} runs in all repeat an earlier one" if copies[1:] else ""
    note = Message(
        f"Runs {pair} have different inputs but identical values for all outputs{others}. "
        "Unless the simulator is flat there, check for a stale result file, and then call ",
        Step("withdraw", tuple(copies)),
        ".",
    )
    return [note]


def _round(values: Floats) -> Bools:
    """Tell which values are whole or have two significant digits, as counts and limits do."""
    unit = 10.0 ** (np.floor(np.log10(np.maximum(np.abs(values), 1e-300))) - 1)
    digits = values / unit
    return np.asarray((values == np.round(values)) | (np.abs(digits - np.round(digits)) < 1e-9))


def _scattered(ids: Ints) -> bool:
    """Tell whether other runs came between these, as they would not if one file had got stuck."""
    return bool(np.ptp(ids) >= len(ids))


def _extreme(distinct: Floats, row: int) -> bool:
    """Tell whether half of a result's outputs are among the lowest or the highest fifth."""
    low, high = np.quantile(distinct, [0.2, 0.8], axis=0)
    return bool(np.mean((distinct[row] <= low) | (distinct[row] >= high)) >= 0.5)


def _step(values: Floats) -> float:
    """Return the step by which an output moves, as a count over a population does; else 0."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-9 * np.abs(values).max()]
    # Long gaps would magnify the rounding of the step, and a few gaps fit some step by accident.
    gaps = np.sort(gaps)[:20]
    if len(gaps) < 5:
        return 0.0
    for step in gaps[0] / np.arange(1, _MOST_STEPS_IN_A_GAP + 1):
        if np.abs(gaps / step - np.round(gaps / step)).max() < 0.02:
            return float(step)
    return 0.0


def _tie_by_chance(distinct: Floats, row: int, steps: Floats, flat: Bools, cells: int) -> bool:
    """Tell whether another result lies among the `cells` nearest possible ones, as ties then may.

    An output without steps ties only where it is `flat`, at its least or greatest value.
    """
    stepped = steps > 0
    varied = np.ptp(distinct, axis=0) > 0
    if not stepped.any() or (varied & ~stepped & ~flat & ~_round(distinct).all(axis=0)).any():
        return False
    others = np.delete(distinct, row, axis=0)
    apart = (np.abs(others - distinct[row])[:, stepped] / steps[stepped]).max(axis=1)
    reach = cells ** (1 / stepped.sum()) / 2
    return bool(round(apart.min()) <= max(reach, _LEAST_REACH))
