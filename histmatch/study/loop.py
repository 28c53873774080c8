"""Waves of runs until the study converges, spends its budget or finds the region empty."""

import sys
from collections.abc import Collection
from functools import partial
from typing import NoReturn

from tqdm import tqdm

from histmatch._errors import InputError, warn
from histmatch._messages import Argument, Message
from histmatch._stages import shown
from histmatch._words import percent
from histmatch.matching.pooling import TooFewRunsError
from histmatch.matching.wave import Wave
from histmatch.problem.runs import Run
from histmatch.study.advice import describe_failures
from histmatch.study.batches import next_points
from histmatch.study.budget import Budget
from histmatch.study.driver import RunDriver
from histmatch.study.job_arrays import collect
from histmatch.study.next_wave import make_wave
from histmatch.study.overlap import Feed
from histmatch.study.resolutions import run_coarse
from histmatch.study.store import StudyStore

_LEAST_POOL = 4
_OVERLAP = Argument("overlap", True)
# The time left depends on waves to come and on when the study converges, so none is shown.
_BAR = "{l_bar}{bar}| {n_fmt}/{total_fmt} runs [{elapsed}]"


def run(driver: RunDriver, coarse: RunDriver | None, budget: Budget, *, progress: bool) -> None:
    """Carry the study on from wherever it is, and record why it stopped.

    Each pass makes the pending runs, learns from them, and adds the next. It depends on the store
    alone, so a study that was killed goes on as if it had not been.
    """
    store = driver.store
    runner = driver.runner
    if budget.overlap and runner.width is None:
        raise InputError(
            _OVERLAP,
            " must know how many runs the executor makes at once. Use workers, a pool of threads "
            "or processes, or a Dask client.",
        )
    _collect_leftovers(driver)
    if coarse is not None:
        _collect_leftovers(coarse)
    if beyond_budget(store, budget):
        return
    # These runs failed before the simulator had ever worked, and it may have been mended since.
    if false_starts := store.facts.false_starts:
        store.repeat_false_starts()
    if runner.takes_seed or budget.replicates > 1:
        store.mark_stochastic()
    # Given good runs from elsewhere, a simulator that fails again may really crash in the region.
    trusted = bool(false_starts and store.with_status("ok"))
    idleness = _Idleness()
    done = _finished(store)
    total = max(budget.max_runs, done)
    with tqdm(total=total, initial=done, bar_format=_BAR, disable=not progress, leave=False) as bar:
        status = None
        while status is None:
            if coarse is not None:
                run_coarse(coarse, budget)
            due = runs_due(store, budget, last=false_starts)
            feed = None
            if budget.overlap and due:
                feed = Feed(driver, coarse, budget, partial(_show, bar))
            driver.run(due, strict=budget.strict, trusted=trusted, tick=bar.update, more=feed)
            if feed is not None:
                feed.finish()
            elif not runner.vectorized:
                idleness.note([store.runs[run.id] for run in due], runner.width)
            status = advance_or_stop(store, budget, bar)
        store.set_status(status)
        if progress and done == _finished(store):
            bar.write(f"The simulator was not called: the study's {done} runs stand.", sys.stderr)


def _collect_leftovers(driver: RunDriver) -> None:
    """Record the runs of a `Command` that went on, and ended, after the last process had died."""
    if driver.runner.recipe is not None and driver.with_status("pending"):
        collect(driver, reread=False)


def _finished(store: StudyStore) -> int:
    return sum(store.finished_counts())


def beyond_budget(store: StudyStore, budget: Budget) -> bool:
    """Tell whether a larger budget stopped in the middle of a batch, so that no wave is due."""
    return bool(store.waves) and store.spent > _finished(store) > budget.max_runs


def runs_due(store: StudyStore, budget: Budget, last: Collection[int] = ()) -> list[Run]:
    """Return the pending runs that the budget allows, with the ids in `last` at the end.

    If those were a false start only by bad luck, the others get their turn first.
    """
    pending = sorted(store.with_status("pending"), key=lambda run: run.id in last)
    return pending[: max(budget.max_runs - _finished(store), 0)]


def advance_or_stop(
    store: StudyStore, budget: Budget, bar: "tqdm[NoReturn] | None" = None
) -> str | None:
    """Make a wave if one is due, and add pending runs; or return why the study stops."""
    size = budget.next_batch_size(store)
    # The first wave waits for the whole first design, unless the budget ends before that does.
    if store.steering or not budget.designing(store.spent) or size <= 0:
        _make_wave_if_new(store, bar, last=size <= 0)
        if budget.coarse_cost:  # the size depends on whether this wave found coarse runs to help
            size = budget.next_batch_size(store)
    if status := budget.stop_reason(store, used_up=size <= 0):
        return status
    points = next_points(store, size, budget.strategy, probe=True, repeat=budget.repeating)
    if len(points):
        store.add_pending(points, budget.replicates)
        return None
    if not store.steering:  # the first design took in the whole space
        _make_wave_if_new(store, bar, last=True)
        return None
    # Every setting that is left has been run, so nothing more can be learned.
    return "empty" if store.waves[-1].nroy.empty else "exhausted"


def _make_wave_if_new(store: StudyStore, bar: "tqdm[NoReturn] | None", *, last: bool) -> None:
    """Make a wave of any new runs. Too few of them are an error only for the `last` wave."""
    if store.up_to_date():
        return
    try:
        with shown(None if bar is None or bar.disable else f"Wave {len(store.waves) + 1}"):
            wave = make_wave(store)
    except TooFewRunsError as error:
        if last:
            raise TooFewRunsError(Message.joined(" ", [error, *describe_failures(store)])) from None
        return
    _show(bar, wave)


def _show(bar: "tqdm[NoReturn] | None", wave: Wave) -> None:
    if bar is not None and not bar.disable:
        bar.write(repr(wave), file=sys.stderr)


class _Idleness:
    """Says once if batches leave most of a pool idle, however well their runs were shared out."""

    def __init__(self) -> None:
        self._batches = 0
        self._work = 0.0
        self._offered = 0.0
        self._length = 0.0
        self._said = False

    def note(self, runs: list[Run], width: int | None) -> None:
        seconds = [run.seconds for run in runs if run.seconds]
        if self._said or not seconds or width is None or width < _LEAST_POOL:
            return
        length = max(*seconds, sum(seconds) / width)
        self._batches += 1
        self._length += length
        self._work += sum(seconds)
        self._offered += width * length
        if self._batches > 1 and self._length > 1 and self._work < self._offered / 2:
            self._said = True
            warn(
                Message(
                    f"the {width} workers were busy at most {percent(self._work / self._offered)} "
                    f"of the time, because each batch (the last had {len(runs)} runs) waits for "
                    "its slowest run. With ",
                    _OVERLAP,
                    " no worker waits, but a seed no longer fixes the study.",
                )
            )
