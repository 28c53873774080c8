"""Waves of runs until the study converges, spends its budget or finds the region empty."""

import math
import sys
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from histmatch._errors import InputError, check_choice, check_count, check_number
from histmatch._stages import shown
from histmatch.matching.next_runs import RULES
from histmatch.matching.pooling import TooFewRunsError, least_runs
from histmatch.matching.settings import Settings
from histmatch.problem.designs import MOST_POINTS
from histmatch.problem.runs import Run
from histmatch.running.runner import Runner
from histmatch.study import steps
from histmatch.study.advice import describe_failures
from histmatch.study.execution import execute
from histmatch.study.ground import owed
from histmatch.study.ledger import Ledger

_FIRST_SHARE = 0.35
_WAVES = 6


@dataclass(frozen=True)
class Plan:
    """How a budget is spent. All sizes count runs, replicates included."""

    max_runs: int
    initial_runs: int
    runs_per_wave: int
    growing: bool
    replicates: int
    variance_ratio: float
    rule: str

    @classmethod
    def of(
        cls,
        settings: Settings,
        max_runs: int | None,
        initial_runs: int | None,
        runs_per_wave: int | None,
        replicates: int,
        variance_ratio: float,
        rule: str,
    ) -> "Plan":
        """Check a user's sizes, and choose those left out."""
        dim, each = len(settings.space), check_count("replicates", replicates)
        least = least_runs(settings) * each
        budget = max(20 * dim, 60) * each if max_runs is None else check_count("max_runs", max_runs)
        if initial_runs is None:
            first = min(max(int(_FIRST_SHARE * budget / each), dim + 4), max(10 * dim, 20)) * each
            first = min(first, budget)
        else:
            first = check_count("initial_runs", initial_runs, most=MOST_POINTS)
        for name, size in (("max_runs", budget), ("initial_runs", first)):
            if size < least:
                raise InputError(
                    f"too few runs: {name}={size}, but {dim} inputs need at least {least}"
                    + (f" with {each} replicates" if each > 1 else "")
                    + f". A budget of about {20 * dim * each} is usual."
                )
        if first > budget:
            raise InputError(
                f"initial_runs={first} is more than max_runs={budget}, which counts all runs."
            )
        if runs_per_wave is None:
            batch = (
                int(np.clip(math.ceil((budget - first) / each / _WAVES), 4, max(3 * dim, 10)))
                * each
            )
        else:
            batch = check_count("runs_per_wave", runs_per_wave, least=each, most=MOST_POINTS)
        ratio = check_number("variance_ratio", variance_ratio, least=0)
        return cls(
            budget,
            first,
            batch,
            runs_per_wave is None,
            each,
            ratio,
            check_choice("next_runs", rule, RULES),
        )

    def designing(self, spent: int) -> bool:
        """Tell whether the first design has room for another setting."""
        return self.initial_runs - spent >= self.replicates

    def batch(self, spent: int, started: bool) -> int:
        """Return how many settings to run next."""
        left = self.max_runs - spent
        if not started and self.designing(spent):
            return (self.initial_runs - spent) // self.replicates
        size = self.runs_per_wave
        if self.growing:
            # Large budgets get larger waves, and a remainder too small to test a wave joins it.
            size = max(size, spent // 6)
            size = left if left < size + 3 * self.replicates else size
        return min(size, left) // self.replicates


def run(ledger: Ledger, runner: Runner, plan: Plan, *, strict: bool, progress: bool) -> None:
    """Carry the study on from wherever it is, and record why it stopped.

    Each turn depends on the ledger alone, so a study that was killed goes on as if it had not been.
    """
    done = sum(ledger.finished_counts())
    if ledger.waves and ledger.spent > done > plan.max_runs:
        return  # a later call with a larger budget was interrupted: its wave is not due yet
    if false_starts := ledger.facts["false_starts"]:
        with ledger.turn():
            again = [ledger.runs[i] for i in false_starts if ledger.runs[i].status == "failed"]
            blank = [Run(r.id, r.inputs, r.wave, seed=r.seed) for r in again]
            ledger.commit(blank, false_starts=[])
    if (runner.takes_seed or plan.replicates > 1) and not ledger.settings.stochastic:
        ledger.commit(settings=replace(ledger.settings, stochastic=True).following(ledger.settings))
    # Given good runs from elsewhere, a simulator that fails again may really crash in the region.
    trusted = bool(false_starts and ledger.with_status("ok"))
    done = sum(ledger.finished_counts())
    # The time left depends on waves to come and on when the study converges, so none is shown.
    layout, total = "{l_bar}{bar}| {n_fmt}/{total_fmt} runs [{elapsed}]", max(plan.max_runs, done)
    with tqdm(
        total=total, initial=done, bar_format=layout, disable=not progress, leave=False
    ) as bar:
        while True:
            pending = ledger.with_status("pending")
            # If those were a false start only by bad luck, the others get their turn first.
            pending.sort(key=lambda run: run.id in false_starts)
            room = max(plan.max_runs - sum(ledger.finished_counts()), 0)
            execute(ledger, runner, pending[:room], strict=strict, trusted=trusted, tick=bar.update)
            size = plan.batch(ledger.spent, bool(ledger.waves))
            if ledger.waves or not plan.designing(ledger.spent):
                _learn(ledger, bar, last=size <= 0)
            status = _status(ledger, plan, spent=size <= 0)
            if status is None:
                points = steps.next_points(ledger, size, plan.rule, probe=True)
                if len(points):
                    steps.add_pending(ledger, points, plan.replicates)
                    continue
                if not ledger.waves:  # the first design took in the whole space
                    _learn(ledger, bar, last=True)
                    continue
                # Every setting that is left has been run, so nothing more can be learned.
                status = "empty" if ledger.waves[-1].nroy.empty else "exhausted"
            ledger.commit(status=status)
            if progress and done == sum(ledger.finished_counts()):
                bar.write(
                    f"The simulator was not called: the study's {done} runs stand.", sys.stderr
                )
            return


def _learn(ledger: Ledger, bar: tqdm, *, last: bool) -> None:  # type: ignore[type-arg]
    if ledger.up_to_date():
        return
    try:
        with shown(None if bar.disable else f"Wave {len(ledger.waves) + 1}"):
            wave = steps.make_wave(ledger)
    except TooFewRunsError as error:
        if last:
            raise TooFewRunsError(" ".join([str(error), *describe_failures(ledger)])) from None
        return
    if not bar.disable:
        bar.write(repr(wave), file=sys.stderr)


def _status(ledger: Ledger, plan: Plan, *, spent: bool) -> str | None:
    if (wave := ledger.last) is None:
        return None
    if len(owed(ledger)):
        return "budget" if spent else None
    if wave.empty:
        # One wrong cut must not end a study: runs where it came closest get a chance to undo it.
        return "empty" if spent or wave.surely_empty() or ledger.settings.textbook else None
    if wave.converged(plan.variance_ratio):
        return "converged"
    return "budget" if spent else None
