"""The two steps that change a study between runs: proposing runs, and making a wave."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from histmatch._errors import InputError, warn
from histmatch._types import Floats
from histmatch.matching.design.proposal import propose
from histmatch.matching.fitted_wave import FittedWave
from histmatch.matching.settings import Settings
from histmatch.matching.wave import Wave, wave_of
from histmatch.problem.designs import initial_design
from histmatch.problem.runs import Run
from histmatch.study.ground import required_design, unvisited
from histmatch.study.store import StudyStore, tabulated

_PRIME = 2**31 - 1  # seeds stay positive and fit a Fortran default integer


def batch_rng(store: StudyStore) -> np.random.Generator:
    """Return the generator for the batch that starts at the next id."""
    return np.random.default_rng(
        np.random.SeedSequence(store.facts["seed"], spawn_key=(1, store.next_id))
    )


def run_seed(study_seed: int, run_id: int) -> int:
    """Return a run's seed. Powers of a primitive root visit every residue, so no two are equal."""
    return pow(950_706_376, _seed_offset(study_seed) + run_id, _PRIME)


@lru_cache(maxsize=1)
def _seed_offset(study_seed: int) -> int:
    return int(np.random.SeedSequence(study_seed, spawn_key=(2,)).generate_state(1)[0])


def taken_points(store: StudyStore, *, coarse: bool = False) -> Floats:
    """Return the settings of all runs in force, pending ones included, in the unit cube."""
    table = store.table(coarse=coarse)
    unit = store.settings.cube.place(table.loc[table["status"] != "withdrawn"])
    return unit[np.isfinite(unit).all(axis=1)]


def next_points(
    store: StudyStore, n: int, rule: str, *, probe: bool = False, repeat: bool = False
) -> Floats:
    """Choose up to `n` new settings: a design before the first wave, and the region's after it."""
    rng = batch_rng(store)
    taken = taken_points(store)
    if (wave := store.steering) is None:
        return initial_design(store.settings.cube, n, store.facts["design"], rng, taken)
    first = required_design(store, ("ok", "failed", "pending"))[:n]
    if len(first) == n or (len(first) and wave.empty):
        return first
    rest = propose(
        wave, n - len(first), rule, rng, np.vstack([taken, first]), probe=probe, repeat=repeat
    )
    return np.vstack([first, rest])


def new_runs(store: StudyStore, points: Floats, replicates: int = 1) -> list[Run]:
    """Give each setting its runs, with ids and seeds."""
    table = store.settings.space.from_unit(np.repeat(points, replicates, axis=0))
    names = list(table.columns)
    columns = [table[name].tolist() for name in table.columns]
    first = store.next_id
    wave = len(store.waves)
    seed = store.facts["seed"]
    return [
        Run(first + k, dict(zip(names, row, strict=True)), wave, seed=run_seed(seed, first + k))
        for k, row in enumerate(zip(*columns, strict=True))
    ]


def add_pending(
    store: StudyStore, points: Floats, replicates: int = 1, *, coarse: bool = False
) -> list[Run]:
    """Record the runs of new settings as pending."""
    with store.turn():
        runs = [replace(run, coarse=coarse) for run in new_runs(store, points, replicates)]
        store.commit(runs)
    return runs


def mark_stochastic(store: StudyStore) -> None:
    """Record that runs at the same inputs may differ."""
    if not store.settings.stochastic:
        store.commit(settings=replace(store.settings, stochastic=True).following(store.settings))


class Fit:
    """The next wave, from the runs that have finished now. Others may finish while it is made."""

    def __init__(
        self, store: StudyStore, settings: Settings | None = None, runs: Sequence[Run] = ()
    ) -> None:
        if not store.every:
            raise InputError(
                "too few runs: there are none yet. Call run(simulator), or ask(n) and then "
                "tell(results)."
            )
        self._store = store
        self._settings = settings
        self._runs = runs
        self._amendments = store.amendments
        table = store.table()
        own = settings or store.settings
        fine, coarse = (
            store.of(coarse=each) | {run.id: run for run in runs if run.coarse == each}
            for each in (False, True)
        )
        table = table if settings is None else tabulated(fine, own)
        self._table = table
        self._make = partial(
            FittedWave.make,
            *(own, table, store.last, store.facts["seed"]),
            afresh=store.facts["amended"],
            coarse=tabulated(coarse, own) if coarse else None,
        )

    def make(self) -> FittedWave:
        """Do the fitting, which does not touch the store."""
        return self._make()

    def record(self, state: FittedWave, **facts: Any) -> Wave:
        """Commit the wave, with any new settings and runs, and `facts`."""
        store = self._store
        previous = store.waves[-1] if store.waves else None
        plan = facts.get("new_ground", store.facts.get("new_ground"))
        if (planned := unvisited(plan, state.settings.cube, self._table)) is not None:
            state = replace(state, record=replace(state.record, unvisited=planned))
        wave = wave_of(state, previous)
        with store.turn():
            facts["amended"] = store.amendments != self._amendments
            store.commit(self._runs, wave=wave, settings=self._settings, **facts)
        warn(*(note for note in wave.notes if previous is None or note not in previous.notes))
        return wave


def make_wave(
    store: StudyStore, settings: Settings | None = None, runs: Sequence[Run] = (), **facts: Any
) -> Wave:
    """Fit a wave to all finished runs. Record it with any new `settings`, `runs` and `facts`."""
    fit = Fit(store, settings, runs)
    return fit.record(fit.make(), **facts)
