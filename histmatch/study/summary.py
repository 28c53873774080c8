"""A study's result, for a person to read."""

import math
import textwrap
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from histmatch._errors import listing
from histmatch._notebook import card
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.matching.emptiness import Explanation
from histmatch.matching.stopping import SETTLED
from histmatch.matching.wave import Wave, state_of
from histmatch.problem.estimate import Estimate
from histmatch.problem.inputs import Categorical
from histmatch.problem.space import Space
from histmatch.study.ledger import Ledger


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Where a study stands. Print it for a report.

    Attributes
    ----------
    status
        ``"converged"``, ``"budget"`` or ``"empty"`` after `Study.run`. A study that is between
        steps may also be ``"unfinished"``.
    reason
        The status in words.
    runs, failed, pending, waves
        Counts. `runs` is those that have finished, failed ones included.
    volume, ranges
        As in `Region`; None before the first wave.
    variance_ratio, precision
        As in `Wave`; NaN before the first wave.
    warnings
        Reasons for caution.
    explanation
        Why the region is empty, if it is.
    """

    status: str
    reason: str
    runs: int
    failed: int
    pending: int
    waves: int
    volume: Estimate | None
    ranges: pd.DataFrame | None
    variance_ratio: float
    precision: float
    warnings: list[str]
    explanation: Explanation | None
    _space: Space = field(repr=False)

    def __str__(self) -> str:
        extras = [
            f"{n} {word}"
            for n, word in ((self.failed, "failed"), (self.pending, "more pending"))
            if n
        ]
        lines = [
            *textwrap.wrap(self.reason, 100),
            f"Runs: {self.runs}"
            + (f" ({', '.join(extras)})" if extras else "")
            + f". Waves: {self.waves}.",
        ]
        if self.explanation is not None:
            lines += ["", str(self.explanation)]
        elif self.volume is not None:
            lines.append(f"Volume not ruled out: {self.volume} of the prior.")
            lines.append(f"The emulators expect {self.precision:.0%} of it to meet the targets.")
            rows = [("input", "remaining range", "started as", "share"), *range_rows(self)]
            widths = [max(len(row[k]) for row in rows) for k in range(4)]
            lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
        for warning in self.warnings:
            lines += ["", *textwrap.wrap(f"Warning: {warning}", 100)]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        lines = [
            f"Runs: {self.runs} ({self.failed} failed, {self.pending} more pending). Waves: "
            f"{self.waves}."
        ]
        if self.explanation is not None:
            lines += str(self.explanation).splitlines()
        elif self.volume is not None:
            lines.append(
                f"Volume not ruled out: {self.volume} of the prior. The emulators expect "
                f"{self.precision:.0%} of it to meet the targets."
            )
        ranges = pd.DataFrame(
            range_rows(self), columns=["input", "remaining range", "started as", "share"]
        )
        return card(self.reason, lines, ranges, self.warnings)


def summarise(ledger: Ledger) -> Summary:
    """Say where a study stands."""
    ok, failed = ledger.finished_counts()
    wave = ledger.waves[-1] if ledger.waves else None
    region = wave.nroy if wave else None
    status = "unfinished" if wave is None else ledger.facts["status"] or _status(ledger, wave)
    return Summary(
        # A discrete region whose every setting has been run has nothing more to teach.
        status="converged" if status == "exhausted" else status,
        reason=_reason(status, wave) if wave else "No wave has been made yet.",
        runs=ok + failed,
        failed=failed,
        pending=len(ledger.runs) - ok - failed,
        waves=len(ledger.waves),
        volume=region.volume if region else None,
        ranges=region.ranges if region else None,
        variance_ratio=wave.variance_ratio if wave else math.nan,
        precision=wave.precision if wave else math.nan,
        warnings=_warnings(ledger, wave),
        explanation=region.explanation if region else None,
        _space=ledger.settings.space,
    )


def range_rows(summary: Summary) -> list[tuple[str, str, str, str]]:
    """Return each input's name, remaining range, prior range and share, as texts."""
    if summary.ranges is None or summary.explanation is not None:
        return []
    rows = []
    for name, kind in summary._space.items():
        row: Any = summary.ranges.loc[name]
        if isinstance(kind, Categorical):
            left, whole = (", ".join(map(str, c)) for c in (row["choices"], kind.choices))
        else:
            left = "needs its prior" if math.isnan(row["low"]) else _span(row["low"], row["high"])
            whole = _span(*kind.bounds) if math.isfinite(sum(kind.bounds)) else repr(kind)
        rows.append((name, left, whole, f"{row['share']:.0%}" if row["share"] >= 0.01 else "<1%"))
    return rows


def _span(low: float, high: float) -> str:
    """Write a range with enough digits to tell its ends apart."""
    size = max(abs(low), abs(high))
    digits = 3 + int(math.log10(size / (high - low)) + 0.7) if high > low else 6
    digits = max(digits, len(f"{size:.0f}") if size < 1e6 else 0)
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _status(ledger: Ledger, wave: Wave) -> str:
    """Judge a study that is being taken step by step."""
    if wave.nroy.empty:
        return "empty"
    return "converged" if ledger.up_to_date() and state_of(wave).converged(1.0) else "unfinished"


def _reason(status: str, wave: Wave) -> str:
    ratios = state_of(wave).record.progress.variance_ratios
    if status == "empty":
        return "Empty: no input seems able to meet the targets."
    if status == "exhausted":
        return "Converged: every setting that was found in the region has been run."
    if status == "converged":
        size = (
            f"at most {wave.variance_ratio:.2g} times that of the targets' errors"
            if ratios
            else "too small to matter"
        )
        return f"Converged: over the region, the emulators' variance is {size}."
    start = "Stopped: the budget of runs is spent." if status == "budget" else "Not converged yet."
    if wave.variance_ratio >= 1:
        worst = max(ratios, key=lambda name: ratios[name])
        size = (
            "no emulator"
            if math.isinf(ratios[worst])
            else f"up to {ratios[worst]:.2g} times the target's error variance"
        )
        return f"{start} More runs would tighten the region: {worst!r} has {size}."
    if wave.precision < SETTLED:
        return f"{start} More runs would tighten the region."
    if not state_of(wave).converged(1.0):
        return f"{start} The emulators look precise enough, but new runs have yet to confirm it."
    return f"{start} The emulators are precise, and more runs would change little."


def describe_failures(ledger: Ledger) -> list[str]:
    """Return a sentence on the failed runs and their commonest error, if any failed."""
    failed = ledger.with_status("failed")
    if not failed:
        return []
    error, count = Counter(run.error for run in failed).most_common(1)[0]
    lead = f"{len(failed)} runs failed, {count} of them" if failed[1:] else "One run failed"
    return [f"{lead} with: {error}"]


def _warnings(ledger: Ledger, wave: Wave | None) -> list[str]:
    found = describe_failures(ledger)
    if wave is None:
        return found
    found, record = found + wave.notes, state_of(wave).record
    # A tiny space that has been run in full is judged by its runs, and needs no emulator.
    tiny = math.prod(float(kind.levels) for kind in wave.space.values()) < LEAST_RUNS
    verdicts = () if tiny else record.verdicts
    for verdict, meaning in (
        (
            "overconfident",
            "were overconfident in their last test, so some acceptable inputs may be ruled out. "
            "More runs, or study.audit, would tell",
        ),
        (
            "left out",
            "sat the last wave out, so their targets rule nothing out. See wave.validation",
        ),
    ):
        if names := [v.output for v in verdicts if v.verdict == verdict]:
            found.append(f"The emulators of {listing(names)} {meaning}.")
    ratios = record.progress.variance_ratios
    if rough := [name for name in record.rough if ratios.get(name, 0) >= 1]:
        found.append(
            f"The runs of {listing(rough)} scatter about any smooth surface. If the simulator is "
            "random, set stochastic=True; if it is rounded or rough, give the target a discrepancy."
        )
    if wave.nroy.volume.value > 0.999:
        found.append("Next to nothing is ruled out. Check the targets' units and errors.")
    if record.crashes:
        found.append("Inputs at which the simulator is all but sure to fail are ruled out.")
    if not ledger.up_to_date():
        found.append("Runs have finished since the last wave; advance the study to use them.")
    return found
