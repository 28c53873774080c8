"""Running pending runs, and recording each as it ends."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

from histmatch._errors import (
    InputError,
    InputTypeError,
    SimulatorError,
    check_count,
    listing,
    suggest,
    warn,
)
from histmatch.matching.wave import state_of
from histmatch.problem.records import ended_early
from histmatch.problem.runs import Run
from histmatch.running.runner import OPTIONS, More, Runner, lacks_outputs
from histmatch.study.activity import announced
from histmatch.study.results.fill_values import set_aside, take_back
from histmatch.study.steps import run_seed
from histmatch.study.store import StudyStore

FALSE_START = 8  # this many failures before any success mean a fault, not a bad corner
_LEAST_FAILURES = 3  # the same, for a batch that is smaller than that
_ALL_SHORT = (
    "So did every other run. Let the simulator go on for longer, shorten the target, or give it "
    "beyond='hold'."
)


def open_runner(store: StudyStore, simulator: Any, **options: Any) -> Runner:
    """Check a simulator against the problem, and prepare to run it."""
    for name in options:
        if name not in OPTIONS:
            raise InputTypeError(
                f"the options are {listing(OPTIONS)}; got {name!r}.{suggest(name, OPTIONS)}"
            )
    settings = store.settings
    bare_name = next(iter(settings.targets)) if len(settings.targets) == 1 else None
    columns = settings.criterion.table.columns
    return Runner(
        simulator,
        inputs=settings.space,
        required=columns,
        bare_name=bare_name,
        targets=settings.targets,
        study=store.facts["identity"],
        **options,
    )


@contextmanager
def driving(
    store: StudyStore, simulator: Any, budget: int | None = None, /, **options: Any
) -> Iterator[Runner]:
    """Take a step that runs a simulator, up to a `budget` for the whole study."""
    with (
        store.working(),
        open_runner(store, simulator, **options) as runner,
        announced(store, runner, budget),
    ):
        yield runner


def execute(
    store: StudyStore,
    runner: Runner,
    runs: Sequence[Run],
    *,
    strict: bool = False,
    trusted: bool = False,
    tick: Callable[[], object] = lambda: None,
    more: More | None = None,
) -> None:
    """Run and record. Stop on a simulator that has never worked, or if `strict` on any failure.

    The crashes of a `trusted` simulator are taken as results, even if it has yet to succeed.
    `more` is as in `Runner.run`.
    """
    columns = store.settings.criterion.table.columns
    if runner.missing is not None:
        with store.turn():
            if judged := take_back(store.every, runner.missing, columns):
                store.commit(judged)
    first = store.next_id

    def given() -> list[Run]:
        added = (store.runs[i] for i in range(first, store.next_id))
        return [*runs, *(run for run in added if run.seconds is not None)]

    try:
        _record_all(store, runner, runs, strict, trusted, tick, more)
    except (KeyboardInterrupt, SimulatorError, InputError):
        screen(store, runner, given())
        raise
    screen(store, runner, given(), strict=strict)


def screen(
    store: StudyStore,
    runner: Runner,
    runs: Sequence[Run],
    *,
    strict: bool = False,
    coarse: bool = False,
) -> None:
    """Set aside runs with undeclared codes, such as -9999, before a wave can learn from them.

    A code shows only beside other values, so the runs since the last wave are judged together.
    """
    if runner.missing is not None:
        return
    fresh = {run.id for run in runs}
    fresh.update(
        run.id
        for run in store.of(coarse=coarse).values()
        if run.seconds is not None and run.wave == len(store.waves)
    )
    judge = partial(set_aside, fresh=fresh, columns=store.settings.criterion.table.columns)
    if not judge(store.of(coarse=coarse))[0]:
        return
    with store.turn():  # a teller may have changed the runs since
        aside, notes = judge(store.of(coarse=coarse))
        store.commit(aside)
    warn(*notes)
    if aside and strict:
        raise SimulatorError(f"stopped at a failure, as strict=True asks. {account(aside[0])}")


def _record_all(
    store: StudyStore,
    runner: Runner,
    runs: Sequence[Run],
    strict: bool,
    trusted: bool,
    tick: Callable[[], object],
    more: More | None,
) -> None:
    seed = store.facts["seed"]
    columns = store.settings.criterion.table.columns
    # Runs that were told, or made for other targets, say nothing of this simulator.
    worked = any(
        run.seconds is not None and all(column in run.outputs for column in columns)
        for run in store.with_status("ok")
    )
    blank = [Run(r.id, r.inputs, r.wave, seed=r.seed or run_seed(seed, r.id)) for r in runs]
    if not worked:
        blank = _distinct_first(blank)
    # Only the first runs to start count, so that the verdict does not depend on which end first.
    opening = {run.id for run in blank[:FALSE_START]}
    unproven = _never_required(store)
    if blank:
        store.upgrade()
    for run in runner.run(blank, more):
        store.record(run)
        tick()
        opening.discard(run.id)
        if run.status == "ok":
            worked = True
            unproven = set()
            continue
        misnamed = lacks_outputs(run, columns)
        if worked and misnamed and unproven.issuperset(set(columns) - run.outputs.keys()):
            _stop_misfit(store, run, [run])
        if worked and misnamed and not runner.has_worked:  # it may have been edited since
            misfits = [each for each in runner.opening_failures if lacks_outputs(each, columns)]
            if len(misfits) >= FALSE_START:
                _stop_misfit(store, run, misfits)
        if not worked and (misnamed or not (opening or trusted)):
            _stop_false_start(store, run if misnamed else None)
        if strict:
            raise SimulatorError(
                f"stopped at the first failure, as strict=True asks. {account(run)}"
            )


def _never_required(store: StudyStore) -> set[str]:
    """Return the columns that have gained a target since the simulator last made a good run.

    The runs so far may have been told these, so they are no proof that the simulator gives them.
    """
    made = [run.wave for run in store.with_status("ok") if run.seconds is not None]
    latest = max(made, default=0)
    then = state_of(store.waves[latest - 1]).settings if latest else store.versions[0]
    return set(store.settings.criterion.table.columns) - set(then.criterion.table.columns)


def _distinct_first(runs: list[Run]) -> list[Run]:
    """Put replicates last, or one bad setting could pass for a broken simulator."""
    first = {tuple(run.inputs.values()): run.id for run in reversed(runs)}
    return sorted(runs, key=lambda run: first[tuple(run.inputs.values())] != run.id)


def _stop_misfit(store: StudyStore, run: Run, repeated: Sequence[Run]) -> NoReturn:
    """Stop at a run that lacks a targeted output. The next call makes the `repeated` ones again."""
    store.commit(false_starts=[each.id for each in repeated])
    raise InputError(f"run {run.id} does not fit the targets: {run.error}")


def _stop_false_start(store: StudyStore, misnamed: Run | None) -> None:
    failed = [run for run in store.with_status("failed") if run.seconds is not None]
    if misnamed is not None:
        _stop_misfit(store, misnamed, failed)
    if len(failed) < _LEAST_FAILURES:
        return
    if short := [run for run in failed if ended_early(run.error)]:
        # A curve that ends at an event does so at other times for other inputs.
        if len(short) < FALSE_START or len({run.error for run in short}) > 1:
            return
        _stop_misfit(store, replace(short[0], error=f"{short[0].error}. {_ALL_SHORT}"), failed)
    # These failures say nothing about their inputs, so the next call repeats them.
    store.commit(false_starts=[run.id for run in failed])
    raise SimulatorError(
        f"the first {len(failed)} runs all failed. Mend the simulator and run again; they will be "
        "repeated. If it is sound but crashes this often, first add runs with ask(n). "
        + account(failed[0])
    )


def retry(store: StudyStore, runner: Runner, ids: Any) -> list[int]:
    """Run failed runs again, and return their ids. Each stays as it was until it has ended."""
    failed = {run.id: run for run in store.with_status("failed")}
    given = failed if ids is None else ids if isinstance(ids, Iterable) else [ids]
    chosen = list(dict.fromkeys(check_count("a run id", i, least=0) for i in given))
    if others := [i for i in chosen if i not in failed]:
        raise InputError(
            f"only failed runs can be retried, and {listing(others)} did not fail. The failed "
            f"runs are: {listing(failed) or 'none'}."
        )
    execute(store, runner, [failed[i] for i in chosen], trusted=bool(store.with_status("ok")))
    return chosen


def account(run: Run) -> str:
    """Say where and how a run failed."""
    return f"Run {run.id}, at {dict(run.inputs)}: {run.error}\n\n{run.traceback or ''}".rstrip()
