"""A coarse simulator beside the study's own: choosing its runs, making them, and what they gain."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from histmatch._errors import InputError, SimulatorError, listing
from histmatch._types import Floats
from histmatch.matching.design.proposal import propose
from histmatch.problem.designs import distinct_rows, initial_design
from histmatch.problem.records import ended_early
from histmatch.problem.runs import Run
from histmatch.running.runner import Runner, lacks_outputs
from histmatch.study import corrections, steps
from histmatch.study.execution import FALSE_START, account, screen
from histmatch.study.plan import Plan
from histmatch.study.results.joins import UnknownRunError
from histmatch.study.store import StudyStore


def coarse_points(store: StudyStore, n: int, rule: str, *, probe: bool = False) -> Floats:
    """Choose up to `n` settings. Up to half repeat the latest fine runs, to show the difference."""
    cube = store.settings.cube
    rng = steps.batch_rng(store)
    taken, fine = (steps.taken_points(store, coarse=each) for each in (True, False))
    fine = fine[((fine >= 0) & (fine <= 1)).all(axis=1)][::-1]
    twins = fine[distinct_rows(cube.features(fine), cube.features(taken))][: (n + 1) // 2]
    taken = np.vstack([taken, twins])
    n = n - len(twins)
    wave = store.steering
    if not n:
        return twins
    if wave is None:
        return np.vstack([twins, initial_design(cube, n, store.facts["design"], rng, taken)])
    return np.vstack([twins, propose(wave, n, rule, rng, taken, probe=probe)])


def _order(store: StudyStore, plan: Plan) -> None:
    """Add the coarse runs that go with the pending fine ones, once for each wave."""
    waiting = len(store.with_status("pending")) // plan.replicates
    now = len(store.waves)
    own = [run for run in store.coarse.values() if run.wave == now and run.seed is not None]
    if not waiting or any(run.status in ("pending", "ok") for run in own):
        return
    if n := plan.coarse_batch(store, waiting):
        steps.add_pending(store, coarse_points(store, n, plan.rule, probe=True), coarse=True)


def run_coarse(store: StudyStore, runner: Runner, plan: Plan) -> None:
    """Make the coarse runs that are due."""
    _order(store, plan)
    columns = store.settings.criterion.table.columns
    due = [run for run in store.coarse.values() if run.status == "pending"]
    worked = any(run.status == "ok" and run.seconds is not None for run in store.coarse.values())
    for count, run in enumerate(runner.run(due), 1):
        store.record(run)
        worked |= run.status == "ok"
        hopeless = lacks_outputs(run, columns) or count == min(FALSE_START, len(due))
        hopeless &= not ended_early(run.error)
        if run.status != "ok" and (plan.strict or (hopeless and not worked)):
            raise SimulatorError(
                f"the coarse simulator failed; mend it and run again. {account(run)}"
            )
    screen(store, runner, due, strict=plan.strict, coarse=True)


@contextmanager
def naming_the_other_kind(store: StudyStore, *, coarse: bool) -> Iterator[None]:
    """Where an id is unknown because it is of the other kind, say that instead."""
    try:
        yield
    except UnknownRunError as error:
        _check_kind(store, error.ids, coarse=coarse)
        raise


def _check_kind(store: StudyStore, ids: Iterable[int], *, coarse: bool) -> None:
    if wrong := [i for i in dict.fromkeys(ids) if i in store.of(coarse=not coarse)]:
        kind, remedy = ("fine", "leave out") if coarse else ("coarse", "pass")
        raise InputError(
            f"the runs {listing(wrong)} are {kind} ones: {remedy} coarse=True. If the ids are "
            "another study's, pass ignore_ids=True."
        )


def kept_apart(store: StudyStore, told: list[Run], *, coarse: bool) -> list[Run]:
    """Mark told runs as `coarse` or not, and refuse any whose id is of the other kind."""
    _check_kind(store, (run.id for run in told), coarse=coarse)
    return [run if run.coarse == coarse else replace(run, coarse=coarse) for run in told]


def declare(store: StudyStore, ids: Any, reason: str, *, coarse: bool) -> list[int]:
    """Move runs to the coarse ones, or back. By default, move all that are not pending."""
    if ids is None:
        ids = [run.id for run in store.of(coarse=not coarse).values() if run.status != "pending"]
    runs = [run for run in corrections.chosen(store, ids, reason) if run.coarse != coarse]
    action = "declared coarse" if coarse else "declared fine"
    store.correct(
        [replace(run, coarse=coarse) for run in runs],
        [corrections.change(run, action, reason) for run in runs],
    )
    return [run.id for run in runs]


def describe_help(store: StudyStore) -> list[str]:
    """Say how much the coarse runs helped the last wave."""
    if store.last is None or not (found := store.last.record.coarse_gain).runs:
        return []
    if not found.tested:
        return [f"The {found.runs} coarse runs are not used: too few, or they cannot be emulated."]
    if not found.gains:
        return [f"The {found.runs} coarse runs do not help, so they are not used, and get no more."]
    names = store.last.settings.criterion.table.columns
    which = "every output" if len(found.gains) == len(names) else listing(found.gains, 4)
    said = f"The {found.runs} coarse runs help to predict {which}"
    if not (gains := [gain for gain in found.gains.values() if not math.isnan(gain)]):
        return [f"{said}, which the fine runs alone cannot."]
    return [f"{said}: errors are typically {np.median(gains):.2g} times smaller."]
