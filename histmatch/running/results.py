"""From the values of a call to the record of a finished run."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import compress

import numpy as np

from histmatch._errors import listing, printable, suggest
from histmatch.problem.runs import Run
from histmatch.problem.targets import element_name
from histmatch.running.calls import LACKING, Outcome, one_line
from histmatch.running.values import MOST_EXTRA_ELEMENTS, Value
from histmatch.tables.cells import Missing


def parent_name(column: str) -> str:
    """Name the array that a column is an element of: ``cases`` for ``cases[3]``."""
    return re.sub(r"\[\d+(,\d+)*\]$", "", column)


def lacks_outputs(run: Run, required: Iterable[str]) -> bool:
    """Whether the simulator ended normally yet left out a required column, as after a typo."""
    return (run.error or "").startswith(LACKING) and any(c not in run.outputs for c in required)


def _columns(values: Mapping[str, Value], required: Collection[str]) -> dict[str, float | str]:
    columns: dict[str, float | str] = {}
    for name, value in values.items():
        if isinstance(value, float | str):
            first = element_name(name, (0,))
            columns[first if first in required and first not in values else name] = value
        elif value.size == 1 and name in required:
            columns[name] = value.item()
        else:
            for index, number in zip(np.ndindex(value.shape), value.ravel().tolist(), strict=True):
                column = element_name(name, index)
                if value.size <= MOST_EXTRA_ELEMENTS or column in required:
                    columns.setdefault(column, number)
    return columns


def _absence(column: str, values: Mapping[str, Value], required: Collection[str]) -> str:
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
    values: Mapping[str, Value], columns: Mapping[str, float | str], required: Collection[str]
) -> str | None:
    for column in required:
        if column not in columns:
            return _absence(column, values, required)
    for column in required:
        value = columns[column]
        if isinstance(value, str) or not math.isfinite(value):
            return f"output {column!r} is {value!r}, not a finite number"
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


def finished(run: Run, outcome: Outcome, row: int, required: Collection[str]) -> Run:
    """Record in `run` its row of an outcome."""
    values = outcome.values[row] if outcome.values else {}
    columns = _columns(values, required)
    error = outcome.error or _fault(values, columns, required)
    return replace(
        run,
        status="failed" if error else "ok",
        outputs=columns,
        error=one_line(error) if error else None,
        traceback=printable(outcome.traceback) if error and outcome.traceback else None,
        seconds=outcome.seconds / max(len(outcome.values), 1),
    )
