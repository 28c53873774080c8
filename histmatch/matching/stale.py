"""Noticing runs that returned another run's results."""

import numpy as np

from histmatch._errors import listing
from histmatch._types import Bools, Floats
from histmatch.emulators.replicates import Groups
from histmatch.models.panel import PooledRuns
from histmatch.problem.space import Space


def _round(values: Floats) -> Bools:
    """Tell which values are whole or have two significant digits, as counts and limits do."""
    unit = 10.0 ** (np.floor(np.log10(np.maximum(np.abs(values), 1e-300))) - 1)
    digits = values / unit
    return np.asarray((values == np.round(values)) | (np.abs(digits - np.round(digits)) < 1e-9))


def stale_results(runs: PooledRuns, space: Space) -> list[str]:
    """Return a note if different inputs gave identical outputs that chance would not explain."""
    # Averages of replicates that differ are no copies, whatever they happen to equal.
    single = ~runs.scatter.any(axis=1) & runs.having()
    if not single.any():
        return []
    values, unit = runs.means[single], runs.unit[single]
    groups = Groups.of(values)
    smooth = [not kind.discrete for kind in space.values()]
    plain = _round(values)
    at_limit = (values == values.min(axis=0)) | (values == values.max(axis=0))
    innocent = (plain & (at_limit | plain.all(axis=0))).all(axis=1)
    moved = (unit != unit[groups.first[groups.member]])[:, smooth].any(axis=1)
    suspects = np.flatnonzero(moved & ~innocent)
    if not len(suspects):
        return []
    ids, first = runs.ids[single], suspects[0]
    pair = listing(ids[[groups.first[groups.member[first]], first]].tolist())
    copies = sorted(ids[suspects].tolist())
    return [
        f"Runs {pair} have different inputs but identical values for all outputs"
        + (f", and {len(copies)} runs in all repeat an earlier one" if copies[1:] else "")
        + ". Unless the simulator is flat there, check for a stale result file, and then call "
        f"study.withdraw({copies})."
    ]
