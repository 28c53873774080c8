"""What one row of results does to its run."""

import math
from collections import ChainMap, Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from histmatch._errors import InputError, listing
from histmatch._messages import Argument, Message, Step
from histmatch.problem.records import ended_early
from histmatch.problem.runs import Run, Status
from histmatch.problem.targets import Target
from histmatch.running.recording import within_limit
from histmatch.study.results.batch import Batch
from histmatch.study.results.kept_arrays import ArrayUpdate
from histmatch.study.results.names import key_of
from histmatch.study.results.row_matches import held_outputs, output_slacks

Outputs = dict[str, float | str]

_NUMBER = (float, int)


def _good(value: object) -> bool:
    return isinstance(value, _NUMBER) and math.isfinite(value)


def _differs(run: Run, name: str, value: float | str, margin: float) -> bool:
    """Tell whether a value is new to a run, rounding aside."""
    old = run.outputs.get(name, math.nan)
    if isinstance(old, int | float) and isinstance(value, int | float):
        return abs(old - value) > margin or math.isnan(old) != math.isnan(value)
    return old != value


@dataclass(frozen=True)
class _Row:
    """One row of a batch: its targeted outputs, its others, and how far rounding may move each."""

    batch: Batch
    number: int
    targeted: Outputs
    others: Outputs
    margins: Mapping[str, float]
    failing: bool

    @property
    def error(self) -> str | None:
        return self.batch.errors[self.number]

    @property
    def flagged(self) -> bool:
        return bool(self.batch.flagged[self.number])

    @property
    def withdrawn(self) -> bool:
        return bool(self.batch.withdrawn[self.number])

    def news(self, run: Run) -> Outputs:
        """Return the row's values that the run does not have."""
        given = self.targeted | self.others
        return {n: v for n, v in given.items() if _differs(run, n, v, self.margins.get(n, 0))}


class RunUpdates:
    """The known runs with the changes made so far, which touch nothing of the caller's.

    `if_restored` has each withdrawn run as it would be if it were put back in force. A result for
    such a run changes that, and `held` collects those that it changed.
    """

    def __init__(
        self,
        known: Mapping[int, Run],
        required: Sequence[str],
        correct: bool,
        if_restored: Mapping[int, Run],
        targets: Mapping[str, Target],
    ) -> None:
        self.known = known
        self.correct = correct
        self.required = list(required)
        self.changed: dict[int, Run] = {}
        self.runs: Mapping[int, Run] = ChainMap(self.changed, known)  # type: ignore[arg-type]
        self.held: dict[int, Run] = {}
        self.notes: list[str] = []
        self._if_restored = if_restored
        self._targets = targets
        self._ignored: dict[str, list[int]] = {}

    def extra_names(self) -> set[str]:
        """Return the names of the untargeted outputs so far."""
        shapes = {tuple(run.outputs) for run in self.runs.values()}
        return {name for shape in shapes for name in shape} - set(self.required)

    def _rows(self, batch: Batch, runs: Sequence[Run | None]) -> Iterator[tuple[Run, _Row]]:
        found = [self.changed.get(run.id, run) for run in runs if run is not None]
        slack = np.zeros(batch.outputs.shape)
        # Rounding matters only where a run is told again.
        again = any(run.outputs for run in found) or len({run.id for run in found}) < len(found)
        if again:
            held = held_outputs(runs, batch.names)
            slack = np.maximum(output_slacks(batch.outputs), output_slacks(held))
        extras = self._respelled(batch)
        failing = batch.failing.tolist()
        for k, run in enumerate(runs):
            if run is None:
                continue
            values = zip(batch.names, batch.outputs[k].tolist(), strict=True)
            targeted: Outputs = dict(compress(values, batch.told[k].tolist()))
            others = {name: v for name, cells in extras if (v := cells[k]) is not None}
            margins = dict(zip(batch.names, slack[k].tolist(), strict=True)) if again else {}
            yield (
                self.changed.get(run.id, run),
                _Row(batch, k, targeted, others, margins, failing[k]),
            )

    def record(self, batch: Batch, runs: Sequence[Run | None]) -> None:
        """Apply each row to its run, which may be new; a row with None is left out."""
        counts = Counter(run.id for run in runs if run is not None)
        overruled: list[int] = []
        late: list[int] = []
        for run, row in self._rows(batch, runs):
            correcting = self.correct and not row.withdrawn and run.status != "pending"
            if correcting and (corrected := self._corrected(run, row)) is not run:
                self.changed[run.id] = corrected
            elif run.status == "pending" and row.withdrawn:
                outputs = {**row.targeted, **row.others, **run.outputs}
                error = run.error or row.error
                after = replace(run, status="withdrawn", outputs=outputs, error=error)
                self.changed[run.id] = self._with_arrays(run, after, row)
            elif run.status == "withdrawn":
                if self._hold(run, row):
                    late.append(run.id)
            elif run.status == "ok" and row.failing:
                if counts[run.id] == 1:
                    overruled.append(run.id)
            elif (after := self._updated(run, row)) is not run or run.id not in self.known:
                self.changed[run.id] = after
        for name, ids in self._ignored.items():
            self.notes.append(
                Message(
                    f"{batch.roles.source} has other elements of {name!r} than the runs "
                    f"{listing(ids)} were told before. The earlier ones stand, unless you "
                    "pass ",
                    Argument("replace", True),
                    ".",
                )
            )
        self._ignored.clear()
        if len(batch) > 1 and all(map(ended_early, batch.errors)) and batch.roles.status is None:
            self.notes.append(f"every run in {batch.roles.source} failed: {batch.errors[0]}.")
        if late:
            self.notes.append(
                Message(
                    f"the runs {listing(late)} were withdrawn. Their results are kept, and ",
                    Step("restore", tuple(late)),
                    " would put them to use.",
                )
            )
        if overruled:
            self.notes.append(
                Message(
                    f"{batch.roles.source} has no result for the runs {listing(overruled)}, "
                    "which already succeeded; their earlier results stand, unless you pass ",
                    Argument("replace", True),
                    ".",
                )
            )

    def _hold(self, run: Run, row: _Row) -> bool:
        """Apply a row to a run that stays withdrawn. Return whether it gained a good result."""
        before = self.held.get(run.id) or self._if_restored.get(run.id)
        before = before or replace(run, status="pending", error=None)
        repeated = (
            not row.flagged and not row.news(run) and row.targeted.keys() <= run.outputs.keys()
        )
        repeated = repeated and self._with_arrays(run, run, row) is run
        if repeated or (before.status == "ok" and row.failing):
            return False
        after = self._updated(before, row)
        if after is before:
            return False
        self.held[run.id] = after
        self.changed[run.id] = replace(after, status="withdrawn", error=run.error)
        return after.status == "ok" and before.status != "ok"

    def _updated(self, run: Run, row: _Row) -> Run:
        """Return a run that is in force after a row about it; the same object if nothing is new."""
        if run.status == "failed":
            # An export that the user filled in still shows the old failure beside new values.
            filled = (
                row.error == run.error
                and all(map(_good, row.targeted.values()))
                and not all(_good(run.outputs.get(name)) for name in row.targeted)
            )
            after = self._retried(run, row.targeted, row.others, row.failing and not filled)
            return self._with_arrays(run, after, row, overriding=after.status != "failed")
        if run.status == "pending" and not run.outputs and not run.arrays:
            return self._first_told(run, row)
        if run.outputs and not row.failing:
            self._refuse_conflicts(run, row)
        outputs = {**row.targeted, **row.others, **run.outputs}
        after = self._settled(run, outputs, row.error, row.flagged)
        return self._with_arrays(run, after, row, overriding=self.correct)

    def _first_told(self, run: Run, row: _Row) -> Run:
        """Return a pending run with its first results, which nothing can contradict."""
        outputs = row.targeted | row.others
        arrays = {}
        for name, told in row.batch.arrays[row.number].items():
            outputs = outputs | told.columns | row.others
            if told.kept is not None:
                arrays[name] = told.kept
        if not outputs and not arrays and not row.flagged:
            return run
        status: Status = "ok"
        error = None
        if row.failing or len(row.targeted) < len(self.required):
            status, error = self._verdict(outputs, row.error, row.flagged)
        kept = within_limit(arrays, self._targets) if arrays else {}
        return replace(
            run, outputs=outputs, arrays=kept, status=status, error=error, traceback=None
        )

    def _with_arrays(self, before: Run, after: Run, row: _Row, *, overriding: bool = False) -> Run:
        """Give a run the row's arrays, and drop any that its new columns have made stale."""
        update = ArrayUpdate(row.batch.arrays[row.number], row.targeted, row.margins, self._targets)
        after = update.applied(before, after, overriding=overriding)
        for name in update.ignored:
            self._ignored.setdefault(name, []).append(before.id)
        return after

    def _refuse_conflicts(self, run: Run, row: _Row) -> None:
        for name, value in row.targeted.items():
            old = run.outputs.get(name)
            if isinstance(old, int | float) and abs(old - float(value)) > row.margins[name]:
                raise InputError(
                    f"{row.batch.roles.outputs[name].where(row.number)}: {value!r} "
                    f"conflicts with {old!r}, told before for run {run.id}. Pass ",
                    Argument("replace", True),
                    " to correct it; to add it as a replicate, tell it with its inputs and no id.",
                )

    def _corrected(self, run: Run, row: _Row) -> Run:
        """Return a finished run with the values that a row changes; the same object if none."""
        fresh = row.news(run)
        outputs = {**run.outputs, **fresh}
        if fresh.keys() & row.targeted.keys() or (row.flagged and run.status == "ok"):
            blank = replace(run, status="pending", outputs={})
            after = self._settled(blank, outputs, row.error, row.flagged)
            # A good run may lack an output whose target came later, and is no less finished.
            if after.status != "pending":
                return self._with_arrays(run, after, row, overriding=True)
        after = replace(run, outputs=outputs) if fresh else run
        return self._with_arrays(run, after, row, overriding=True)

    def _respelled(self, batch: Batch) -> list[tuple[str, list[float | str | None]]]:
        """Name extra columns as the study already does, whatever their case is now."""
        earlier = self.extra_names() if batch.extras else set()
        spellings = {key_of(name): name for name in sorted(earlier - set(batch.extras))}
        return [
            (name if name in earlier else spellings.pop(key_of(name), name), cells)
            for name, cells in batch.extras.items()
        ]

    def _settled(self, run: Run, outputs: Outputs, error: str | None, flagged: bool) -> Run:
        """Return a pending or finished run with these outputs, and the status that they imply."""
        if run.status == "ok":
            return replace(run, outputs=outputs) if len(outputs) > len(run.outputs) else run
        status, error = self._verdict(outputs, error, flagged)
        if status == "failed":
            return replace(run, outputs=outputs, status=status, error=error)
        if status == run.status and len(outputs) == len(run.outputs):
            return run
        return replace(run, outputs=outputs, status=status, error=None, traceback=None)

    def _verdict(
        self, outputs: Outputs, error: str | None, flagged: bool
    ) -> tuple[Status, str | None]:
        """Return the status and the error that some outputs imply."""
        present = [name for name in self.required if name in outputs]
        bad = [name for name in present if not _good(outputs[name])]
        if not bad and not flagged:
            return "ok" if len(present) == len(self.required) else "pending", None
        reason = f"no finite value for {listing(bad)}" if bad else "marked as failed"
        if not error:
            return "failed", reason
        return "failed", error if flagged else f"{reason}: {error}"

    def _retried(self, run: Run, told: Outputs, others: Outputs, failing: bool) -> Run:
        """Return a failed run after another row about it."""
        fresh = {name: value for name, value in told.items() if _good(value)}
        bad = [name for name in self.required if not _good(run.outputs.get(name, 0.0))]
        if fresh and not failing and all(name in fresh for name in bad):
            return self._settled(run, {**run.outputs, **fresh, **others}, None, False)
        # Halves of two failed attempts do not make a good run.
        gains = {name: v for name, v in (fresh | others).items() if name not in run.outputs}
        if not failing:
            gains |= {name: fresh[name] for name in bad if name in fresh}
        return replace(run, outputs={**run.outputs, **gains}) if gains else run
