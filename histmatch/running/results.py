"""From the values of a call to the record of a finished run."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from histmatch._errors import InputError, listing, printable, suggest
from histmatch._types import Floats
from histmatch.problem.elements import element_index, element_name, element_names, parent_name
from histmatch.problem.labels import Axis, Labelled, axis_of, meaningful, say
from histmatch.problem.placing import by_label, place
from histmatch.problem.records import MOST_EXTRA_ELEMENTS
from histmatch.problem.runs import Run
from histmatch.problem.targets import Target, labels_of
from histmatch.running.calls import LACKING, Outcome, one_line
from histmatch.running.values import Value
from histmatch.tables.cells import Missing

Plain: TypeAlias = dict[str, float | str | Floats]


def lacks_outputs(run: Run, required: Iterable[str]) -> bool:
    """Whether the simulator ended normally yet left out a required column, as after a typo."""
    return (run.error or "").startswith(LACKING) and any(c not in run.outputs for c in required)


def _beside(name: str, value: Value, values: Mapping[str, Value], target: Target) -> Axis | None:
    """Find an output's labels among the others, as in a table with a column of dates."""
    axes, own = labels_of(target) or (), value.axes if isinstance(value, Labelled) else None
    numbers = value.values if isinstance(value, Labelled) else value
    if len(axes) != 1 or not meaningful(axes) or meaningful(own) or np.ndim(numbers) != 1:  # type: ignore[arg-type]
        return None
    dates = []
    for key, other in values.items():
        part: Any = other.values if isinstance(other, Labelled) else other
        if key == name or isinstance(part, str | float) or len(part) != np.size(numbers):  # type: ignore[arg-type]
            continue
        if key.casefold() == axes[0].name.casefold():
            return part if isinstance(part, Axis) else axis_of(part, key)
        dates += [part] if isinstance(part, Axis) and "date" in part.kind else []
    return dates[0] if len(dates) == 1 and "date" in axes[0].kind else None


def _placed(
    values: Mapping[str, Value], targets: Mapping[str, Target], *, needed: bool
) -> tuple[Plain, str | None]:
    """Put labelled outputs in their targets' order. Also return why one could not be."""
    plain: Plain = {}
    error = None
    for name, value in values.items():
        if name in targets and (axis := _beside(name, value, values, targets[name])):
            value = Labelled(np.asarray(getattr(value, "values", value)), (axis,))
        if isinstance(value, Labelled):
            try:
                plain[name], others = place(name, value, targets.get(name))
                plain |= others
            except InputError as fault:
                if not needed and meaningful(value.axes):  # as for a forecast of later dates
                    plain |= by_label(name, value)
                elif not needed:
                    plain[name] = value.values
                else:
                    plain[f"{name} (unmatched)"], error = value.values, f"{LACKING}{fault}"
        elif not isinstance(value, Axis):
            plain[name] = value
    return plain, error


def _columns(values: Plain, required: Collection[str]) -> dict[str, float | str]:
    columns: dict[str, float | str] = {}
    for name, value in values.items():
        if isinstance(value, float | str):
            first = element_name(name, (0,))
            columns[first if first in required and first not in values else name] = value
        elif value.size == 1 and name in required:
            columns[name] = value.item()
        else:
            pairs = zip(element_names(name, value.shape), value.ravel().tolist(), strict=True)
            every = value.size <= MOST_EXTRA_ELEMENTS
            columns |= {c: x for c, x in pairs if (every or c in required) and c not in columns}
    return columns


def _absence(column: str, values: Plain, required: Collection[str]) -> str:
    name = column if column in values else parent_name(column)
    if name not in values:
        spare = values.keys() - {parent_name(other) for other in required}
        returned = listing(values) or "nothing"
        return f"{LACKING}{name!r}; the simulator returned {returned}.{suggest(name, spare)}"
    value = values[name]
    if isinstance(value, str) or (isinstance(value, float) and not math.isfinite(value)):
        # A lone NaN in place of an array is a way of saying that the run failed.
        return f"output {name!r} is {value!r}, not an array of numbers"
    if isinstance(value, float):
        found = "a single number"
    else:
        size = f"length {len(value)}" if value.ndim == 1 else f"shape {value.shape}"
        found = f"an array of {size}"
    needs = "is a single number" if name == column else f"needs {column!r}"
    return f"{LACKING}{name!r} is {found}, but its target {needs}"


def _fault(
    values: Plain,
    columns: Mapping[str, float | str],
    required: Collection[str],
    targets: Mapping[str, Target],
) -> str | None:
    for column in required:
        if column not in columns:
            return _absence(column, values, required)
    for column in required:
        value = columns[column]
        if isinstance(value, str) or not math.isfinite(value):
            axes = labels_of(targets[name]) if (name := parent_name(column)) in targets else None
            at = f" (at {say(axes, element_index(column))})" if axes and meaningful(axes) else ""
            return f"output {column!r} is {value!r}, not a finite number{at}"
    return None


def without_codes(run: Run, missing: Missing, required: Iterable[str]) -> Run:
    """Put NaN for the declared codes in a run's outputs, and fail it if a target has one."""
    numbers = {name: value for name, value in run.outputs.items() if not isinstance(value, str)}
    coded = set(compress(numbers, missing.among(np.array(list(numbers.values())))))
    if not coded:
        return run
    run = replace(run, outputs={**run.outputs, **dict.fromkeys(coded, math.nan)})
    if run.status == "ok" and (bad := next((name for name in required if name in coded), None)):
        error = f"output {bad!r} is nan, not a finite number (the code {numbers[bad]:.8g})"
        return replace(run, status="failed", error=error)
    return run


def finished(
    run: Run, outcome: Outcome, row: int, required: Collection[str], targets: Mapping[str, Target]
) -> Run:
    """Record in `run` its row of an outcome."""
    values, unmatched = _placed(
        outcome.values[row] if outcome.values else {}, targets, needed=bool(required)
    )
    columns = _columns(values, required)
    error = outcome.error or unmatched or _fault(values, columns, required, targets)
    return replace(
        run,
        status="failed" if error else "ok",
        outputs=columns,
        error=one_line(error) if error else None,
        traceback=printable(outcome.traceback) if error and outcome.traceback else None,
        seconds=outcome.seconds / max(len(outcome.values), 1),
    )
