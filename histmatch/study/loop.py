"""Waves of runs until the study converges, spends its budget or finds the region empty."""

import sys
from functools import partial

from tqdm import tqdm

from histmatch._errors import InputError, warn
from histmatch._stages import shown
from histmatch._words import percent
from histmatch.matching.pooling import TooFewRunsError
from histmatch.matching.wave import Wave
from histmatch.problem.runs import Run
from histmatch.running.runner import Runner
from histmatch.study import steps
from histmatch.study.advice import describe_failures
from histmatch.study.execution import execute
from histmatch.study.job_arrays import collect
from histmatch.study.overlap import Feed
from histmatch.study.plan import Plan
from histmatch.study.resolutions import run_coarse
from histmatch.study.store import StudyStore

_LEAST_POOL = 4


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
        self._batches = self._batches + 1
        self._length = self._length + length
        self._work = self._work + sum(seconds)
        self._offered = self._offered + width * length
        if self._batches > 1 and self._length > 1 and self._work < self._offered / 2:
            self._said = True
            warn(
                f"the {width} workers were busy at most {percent(self._work / self._offered)} of "
                f"the time, because each batch (the last had {len(runs)} runs) waits for its "
                "slowest run. With overlap=True no worker waits, but a seed no longer fixes the "
                "study."
            )


def run(
    store: StudyStore, runner: Runner, plan: Plan, *, progress: bool, coarse: Runner | None = None
) -> None:
    """Carry the study on from wherever it is, and record why it stopped.

    Each turn depends on the store alone, so a study that was killed goes on as if it had not been.
    """
    if plan.overlap and runner.width is None:
        raise InputError(
            "overlap=True must know how many runs the executor makes at once. Use workers, a pool "
            "of threads or processes, or a Dask client."
        )
    if runner.command is not None and store.with_status("pending"):
        collect(store, runner, runner.command, reread=False)  # they may have outlived a driver
    done = sum(store.finished_counts())
    idleness = _Idleness()
    if store.waves and store.spent > done > plan.max_runs:
        return  # a later call with a larger budget was interrupted: its wave is not due yet
    if false_starts := store.facts["false_starts"]:
        with store.turn():
            again = [store.runs[i] for i in false_starts if store.runs[i].status == "failed"]
            blank = [Run(r.id, r.inputs, r.wave, seed=r.seed) for r in again]
            store.commit(blank, false_starts=[])
    if runner.takes_seed or plan.replicates > 1:
        steps.mark_stochastic(store)
    # Given good runs from elsewhere, a simulator that fails again may really crash in the region.
    trusted = bool(false_starts and store.with_status("ok"))
    done = sum(store.finished_counts())
    # The time left depends on waves to come and on when the study converges, so none is shown.
    layout = "{l_bar}{bar}| {n_fmt}/{total_fmt} runs [{elapsed}]"
    total = max(plan.max_runs, done)
    with tqdm(
        total=total, initial=done, bar_format=layout, disable=not progress, leave=False
    ) as bar:
        while True:
            if coarse is not None:
                run_coarse(store, coarse, plan)
            pending = store.with_status("pending")
            # If those were a false start only by bad luck, the others get their turn first.
            pending.sort(key=lambda run: run.id in false_starts)
            room = max(plan.max_runs - sum(store.finished_counts()), 0)
            due = pending[:room]
            feed = Feed(store, runner, plan, partial(_show, bar)) if plan.overlap and due else None
            execute(
                store, runner, due, strict=plan.strict, trusted=trusted, tick=bar.update, more=feed
            )
            if feed is not None:
                feed.finish()
            elif not runner.vectorized:
                idleness.note([store.runs[run.id] for run in due], runner.width)
            size = plan.next_batch(store)
            if store.steering or not plan.designing(store.spent) or size <= 0:
                _learn(store, bar, last=size <= 0)
                size = plan.next_batch(store) if coarse else size
            status = plan.status(store, spent=size <= 0)
            if status is None:
                points = steps.next_points(
                    store, size, plan.rule, probe=True, repeat=plan.repeating
                )
                if len(points):
                    steps.add_pending(store, points, plan.replicates)
                    continue
                if not store.steering:  # the first design took in the whole space
                    _learn(store, bar, last=True)
                    continue
                # Every setting that is left has been run, so nothing more can be learned.
                status = "empty" if store.waves[-1].nroy.empty else "exhausted"
            store.commit(status=status)
            if progress and done == sum(store.finished_counts()):
                bar.write(
                    f"The simulator was not called: the study's {done} runs stand.", sys.stderr
                )
            return


def _learn(store: StudyStore, bar: tqdm, *, last: bool) -> None:  # type: ignore[type-arg]
    if store.up_to_date():
        return
    try:
        with shown(None if bar.disable else f"Wave {len(store.waves) + 1}"):
            wave = steps.make_wave(store)
    except TooFewRunsError as error:
        if last:
            raise TooFewRunsError(" ".join([str(error), *describe_failures(store)])) from None
        return
    _show(bar, wave)


def _show(bar: tqdm, wave: Wave) -> None:  # type: ignore[type-arg]
    if not bar.disable:
        bar.write(repr(wave), file=sys.stderr)
