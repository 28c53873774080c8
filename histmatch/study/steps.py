"""The two steps that change a study between runs: proposing runs, and making a wave."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from histmatch._errors import InputError, warn
from histmatch._types import Floats
from histmatch.matching.next_runs import propose
from histmatch.matching.settings import Settings
from histmatch.matching.state import State
from histmatch.matching.wave import Wave, wave_of
from histmatch.problem.designs import initial_design
from histmatch.problem.runs import Run
from histmatch.study.ground import owed, unvisited
from histmatch.study.ledger import Ledger, tabulated

_PRIME = 2**31 - 1  # seeds stay positive and fit a Fortran default integer


def batch_rng(ledger: Ledger) -> np.random.Generator:
    """Return the generator for the batch that starts at the next id."""
    return np.random.default_rng(
        np.random.SeedSequence(ledger.facts["seed"], spawn_key=(1, ledger.next_id))
    )


def run_seed(study_seed: int, run_id: int) -> int:
    """Return a run's seed. Powers of a primitive root visit every residue, so no two are equal."""
    return pow(950_706_376, _seed_offset(study_seed) + run_id, _PRIME)


@lru_cache(maxsize=1)
def _seed_offset(study_seed: int) -> int:
    return int(np.random.SeedSequence(study_seed, spawn_key=(2,)).generate_state(1)[0])


def taken_points(ledger: Ledger, *, coarse: bool = False) -> Floats:
    """Return the settings of all runs in force, pending ones included, in the unit cube."""
    table = ledger.table(coarse=coarse)
    unit = ledger.settings.cube.place(table.loc[table["status"] != "withdrawn"])
    return unit[np.isfinite(unit).all(axis=1)]


def next_points(
    ledger: Ledger, n: int, rule: str, *, probe: bool = False, repeat: bool = False
) -> Floats:
    """Choose up to `n` new settings: a design before the first wave, and the region's after it."""
    rng, taken = batch_rng(ledger), taken_points(ledger)
    if (wave := ledger.steering) is None:
        return initial_design(ledger.settings.cube, n, ledger.facts["design"], rng, taken)
    first = owed(ledger, ("ok", "failed", "pending"))[:n]
    if len(first) == n or (len(first) and wave.empty):
        return first
    rest = propose(
        wave, n - len(first), rule, rng, np.vstack([taken, first]), probe=probe, repeat=repeat
    )
    return np.vstack([first, rest])


def new_runs(ledger: Ledger, points: Floats, replicates: int = 1) -> list[Run]:
    """Give each setting its runs, with ids and seeds."""
    table = ledger.settings.space.from_unit(np.repeat(points, replicates, axis=0))
    names, columns = list(table.columns), [table[name].tolist() for name in table.columns]
    first, wave, seed = ledger.next_id, len(ledger.waves), ledger.facts["seed"]
    return [
        Run(first + k, dict(zip(names, row, strict=True)), wave, seed=run_seed(seed, first + k))
        for k, row in enumerate(zip(*columns, strict=True))
    ]


def add_pending(
    ledger: Ledger, points: Floats, replicates: int = 1, *, coarse: bool = False
) -> list[Run]:
    """Record the runs of new settings as pending."""
    with ledger.turn():
        runs = [replace(run, coarse=coarse) for run in new_runs(ledger, points, replicates)]
        ledger.commit(runs)
    return runs


def mark_stochastic(ledger: Ledger) -> None:
    """Record that runs at the same inputs may differ."""
    if not ledger.settings.stochastic:
        ledger.commit(settings=replace(ledger.settings, stochastic=True).following(ledger.settings))


class Fit:
    """The next wave, from the runs that have finished now. Others may finish while it is made."""

    def __init__(
        self, ledger: Ledger, settings: Settings | None = None, runs: Sequence[Run] = ()
    ) -> None:
        if not ledger.every:
            raise InputError(
                "too few runs: there are none yet. Call run(simulator), or ask(n) and then "
                "tell(results)."
            )
        self._ledger, self._settings, self._runs = ledger, settings, runs
        self._amendments, table = ledger.amendments, ledger.table()
        own = settings or ledger.settings
        fine, coarse = (
            ledger.of(coarse=each) | {run.id: run for run in runs if run.coarse == each}
            for each in (False, True)
        )
        table = table if settings is None else tabulated(fine, own)
        self._table = table
        self._make = partial(
            State.make,
            *(own, table, ledger.last, ledger.facts["seed"]),
            afresh=ledger.facts["amended"],
            coarse=tabulated(coarse, own) if coarse else None,
        )

    def make(self) -> State:
        """Do the fitting, which does not touch the ledger."""
        return self._make()

    def record(self, state: State, **facts: Any) -> Wave:
        """Commit the wave, with any new settings and runs, and `facts`."""
        ledger = self._ledger
        previous = ledger.waves[-1] if ledger.waves else None
        plan = facts.get("new_ground", ledger.facts.get("new_ground"))
        if (planned := unvisited(plan, state.settings.cube, self._table)) is not None:
            state = replace(state, record=replace(state.record, unvisited=planned))
        wave = wave_of(state, previous)
        with ledger.turn():
            facts["amended"] = ledger.amendments != self._amendments
            ledger.commit(self._runs, wave=wave, settings=self._settings, **facts)
        warn(*(note for note in wave.notes if previous is None or note not in previous.notes))
        return wave


def make_wave(
    ledger: Ledger, settings: Settings | None = None, runs: Sequence[Run] = (), **facts: Any
) -> Wave:
    """Fit a wave to all finished runs. Record it with any new `settings`, `runs` and `facts`."""
    fit = Fit(ledger, settings, runs)
    return fit.record(fit.make(), **facts)
