"""What one row of results does to its run."""

import math
from collections import ChainMap, Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from histmatch._errors import InputError, listing
from histmatch.problem.runs import Run, Status
from histmatch.study.results.batch import Batch
from histmatch.study.results.names import key_of
from histmatch.study.results.row_matches import held_outputs, output_slacks

Outputs = dict[str, float | str]


def _good(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _differs(run: Run, name: str, value: float | str, margin: float) -> bool:
    """Tell whether a value is new to a run, rounding aside."""
    old = run.outputs.get(name, math.nan)
    if isinstance(old, int | float) and isinstance(value, int | float):
        return abs(old - value) > margin or math.isnan(old) != math.isnan(value)
    return old != value


class Ledger:
    """The known runs with the changes made so far, which touch nothing of the caller's."""

    def __init__(
        self, known: Mapping[int, Run], required: Sequence[str], correct: bool = False
    ) -> None:
        self.known, self.correct = known, correct
        self.required = list(required)
        self.changed: dict[int, Run] = {}
        self.runs: Mapping[int, Run] = ChainMap(self.changed, known)  # type: ignore[arg-type]
        self.notes: list[str] = []

    def extra_names(self) -> set[str]:
        """Return the names of the untargeted outputs so far."""
        shapes = {tuple(run.outputs) for run in self.runs.values()}
        return {name for shape in shapes for name in shape} - set(self.required)

    def record(self, batch: Batch, runs: Sequence[Run | None]) -> None:
        """Apply each row to its run, which may be new; a row with None is left out."""
        slack = np.maximum(
            output_slacks(batch.outputs), output_slacks(held_outputs(runs, batch.names))
        )
        extras = self._respelled(batch)
        complete, failing = np.asarray(batch.told.all(axis=1)), batch.failing.tolist()
        counts = Counter(run.id for run in runs if run is not None)
        overruled: list[int] = []
        late: list[int] = []
        for row, (found, values) in enumerate(zip(runs, batch.outputs.tolist(), strict=True)):
            if found is None:
                continue
            run = self.changed.get(found.id, found)
            told: Outputs = dict(zip(batch.names, values, strict=True))
            if not complete[row]:
                told = {
                    n: v for (n, v), yes in zip(told.items(), batch.told[row], strict=True) if yes
                }
            others = {name: v for name, cells in extras if (v := cells[row]) is not None}
            if self.correct and not batch.withdrawn[row] and run.status != "pending":
                margins = dict(zip(batch.names, slack[row].tolist(), strict=True))
                if after := self._corrected(run, told | others, margins, batch, row):
                    self.changed[run.id] = after
                    continue
            if run.status == "withdrawn" or (batch.withdrawn[row] and run.status == "pending"):
                outputs, error = {**told, **others, **run.outputs}, run.error or batch.errors[row]
                if run.status == "pending" or len(outputs) > len(run.outputs):
                    self.changed[run.id] = replace(
                        run, status="withdrawn", outputs=outputs, error=error
                    )
                    late += [run.id] * (run.status == "withdrawn" and not run.outputs)
                continue
            if run.status == "ok" and failing[row]:
                if counts[run.id] == 1:
                    overruled.append(run.id)
                continue
            if run.status == "failed":
                # An export that the user filled in still shows the old failure beside new values.
                filled = (
                    batch.errors[row] == run.error
                    and all(map(_good, told.values()))
                    and not all(_good(run.outputs.get(name)) for name in told)
                )
                after = self._retried(run, told, others, failing[row] and not filled)
            else:
                for j, name in enumerate(batch.names if run.outputs and not failing[row] else ()):
                    old = run.outputs.get(name)
                    if isinstance(old, int | float) and abs(old - values[j]) > slack[row, j]:
                        raise InputError(
                            f"{batch.roles.outputs[name].where(row)}: {values[j]!r} conflicts with "
                            f"{old!r}, told before for run {run.id}. Pass replace=True to correct "
                            "it; to add it as a replicate, tell it with its inputs and no id."
                        )
                outputs = {**told, **others, **run.outputs}
                after = self._settled(run, outputs, batch.errors[row], bool(batch.flagged[row]))
            if after is not run or run.id not in self.known:
                self.changed[run.id] = after
        if late:
            self.notes.append(
                f"the runs {listing(late)} were withdrawn. Their results are kept, and "
                f"study.restore({late}) would put them to use."
            )
        if overruled:
            self.notes.append(
                f"{batch.roles.source} has no result for the runs {listing(overruled)}, which "
                "already succeeded; their earlier results stand, unless you pass replace=True."
            )

    def _corrected(
        self, run: Run, given: Outputs, margins: Mapping[str, float], batch: Batch, row: int
    ) -> Run | None:
        """Return a finished run with the values that a row changes, if it changes any."""
        fresh = {n: v for n, v in given.items() if _differs(run, n, v, margins.get(n, 0))}
        outputs, flagged = {**run.outputs, **fresh}, bool(batch.flagged[row])
        if fresh.keys() & margins.keys() or (flagged and run.status == "ok"):
            blank = replace(run, status="pending", outputs={})
            after = self._settled(blank, outputs, batch.errors[row], flagged)
            # A good run may lack an output whose target came later, and is no less finished.
            if after.status != "pending":
                return after
        return replace(run, outputs=outputs) if fresh else None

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
        present = [name for name in self.required if name in outputs]
        bad = [name for name in present if not _good(outputs[name])]
        status: Status = "ok" if len(present) == len(self.required) else "pending"
        if bad or flagged:
            reason = f"no finite value for {listing(bad)}" if bad else "marked as failed"
            error = error if error and flagged else f"{reason}: {error}" if error else reason
            return replace(run, outputs=outputs, status="failed", error=error)
        if status == run.status and len(outputs) == len(run.outputs):
            return run
        return replace(run, outputs=outputs, status=status, error=None, traceback=None)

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
