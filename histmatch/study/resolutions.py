"""A coarse simulator beside the study's own: its runs, kept apart, and what they gain."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from histmatch._errors import listing
from histmatch._messages import Argument, Message
from histmatch.problem.runs import Run
from histmatch.study import corrections
from histmatch.study.batches import coarse_points
from histmatch.study.budget import Budget
from histmatch.study.driver import RunDriver, check_kind
from histmatch.study.results.joins import UnknownRunError
from histmatch.study.store import StudyStore

_FOREIGN_IDS = Message(". If the ids are another study's, pass ", Argument("ignore_ids", True), ".")


def run_coarse(driver: RunDriver, budget: Budget, *, unasked: int = 0) -> None:
    """Make the pending coarse runs, after `add_coarse_batch`."""
    add_coarse_batch(driver.store, budget, unasked=unasked)
    driver.run(driver.with_status("pending"), strict=budget.strict)


def add_coarse_batch(store: StudyStore, budget: Budget, *, unasked: int = 0) -> None:
    """Add a batch of pending coarse runs, if this wave has had none.

    A batch goes with the pending fine settings, and with `unasked` more that are about to follow.
    """
    fine = len(store.with_status("pending")) // budget.replicates + unasked
    has_batch = any(
        run.wave == len(store.waves) and run.seed is not None and run.status in ("pending", "ok")
        for run in store.coarse.values()
    )
    if fine and not has_batch and (count := budget.coarse_batch_size(store, fine)):
        store.add_pending(coarse_points(store, count, budget.strategy, probe=True), coarse=True)


@contextmanager
def naming_the_other_kind(store: StudyStore, *, coarse: bool) -> Iterator[None]:
    """Where an id is unknown because it is of the other kind, say that instead."""
    try:
        yield
    except UnknownRunError as error:
        check_kind(store, error.ids, coarse=coarse, ending=_FOREIGN_IDS)
        raise


def kept_apart(store: StudyStore, told: list[Run], *, coarse: bool) -> list[Run]:
    """Mark told runs as `coarse` or not, and refuse any whose id is of the other kind."""
    check_kind(store, (run.id for run in told), coarse=coarse, ending=_FOREIGN_IDS)
    return [run if run.coarse == coarse else replace(run, coarse=coarse) for run in told]


def declare(store: StudyStore, ids: object, reason: str, *, coarse: bool) -> list[int]:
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
