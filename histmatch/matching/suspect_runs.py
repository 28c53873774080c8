"""Noticing runs whose results are probably not the simulator's."""

from collections import defaultdict

from histmatch._errors import listing
from histmatch.learning.validation import outlying_rows
from histmatch.matching.stale import stale_results
from histmatch.models.emulator_set import EmulatorSet, PooledRuns
from histmatch.models.trials import Trial
from histmatch.problem.space import Space


def suspect_runs(
    space: Space, runs: PooledRuns, emulator_set: EmulatorSet, trials: tuple[Trial, ...]
) -> list[str]:
    """Return notes on outliers and on copied results, each with the runs to check."""
    return [*_outliers(emulator_set, trials), *stale_results(runs, space)]


def _outliers(emulator_set: EmulatorSet, trials: tuple[Trial, ...]) -> list[str]:
    spoilt = defaultdict(list)
    for column, rows in outlying_rows(trials).items():
        spoilt[tuple(sorted(emulator_set.runs.ids[rows].tolist()))].append(
            emulator_set.names[column]
        )
    return [
        f"{'Runs' if ids[1:] else 'Run'} {listing(ids, 20)} gave {listing(names, 3)} far from what "
        "all the other runs predict, and the emulator did not learn from that. A real extreme does "
        "no harm, and a random simulator needs stochastic=True. If you find a collapse or a "
        f"mistake in units, call study.withdraw({list(ids)})."
        for ids, names in spoilt.items()
    ]
