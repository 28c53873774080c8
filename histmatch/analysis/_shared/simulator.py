"""Running a simulator on a table of cases."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, check_choice
from histmatch._types import Floats
from histmatch.problem.elements import parent_name
from histmatch.problem.packed import numbers_in
from histmatch.problem.runs import Run
from histmatch.problem.space import Space
from histmatch.problem.targets import Target
from histmatch.running.runner import OPTIONS, Runner

BARE = "output"
"""The name of an output that is returned without one."""
RESERVED = ("case", "status", "error", "case_seed", "drawn_by", "drawn_over", "worth", "emulated")
"""Columns that a table of cases keeps for itself."""


def open_runner(
    simulator: Any,
    inputs: Iterable[str],
    options: Mapping[str, Any],
    *,
    required: Sequence[str] = (),
    bare_name: str | None = BARE,
    targets: Mapping[str, Target] | None = None,
) -> Runner:
    """Check a user's `options`, and prepare to run a simulator outside a study."""
    for name in options:
        check_choice("an option", name, OPTIONS)
    return Runner(
        simulator, inputs=inputs, required=required, bare_name=bare_name, targets=targets, **options
    )


def settings_of(columns: Mapping[str, Any] | pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield each row as a simulator takes it. Every column keeps its own type."""
    names = [str(name) for name in columns]
    for row in zip(*(columns[name].tolist() for name in names), strict=True):
        yield dict(zip(names, row, strict=True))


def run_rows(
    runner: Runner, columns: Mapping[str, Any] | pd.DataFrame, seeds: Iterable[int]
) -> Iterator[Run]:
    """Yield a run for each row as it ends. Its id is the row's label, or else its position."""
    ids = columns.index.tolist() if isinstance(columns, pd.DataFrame) else count()
    cases = zip(ids, zip(settings_of(columns), seeds, strict=True), strict=False)
    return runner.run(Run(k, row, 0, seed=int(seed)) for k, (row, seed) in cases)


def output_values(runs: Sequence[Run], names: Sequence[str]) -> Floats:
    """Return a row of the named outputs for each run: all NaN if it failed."""
    return numbers_in([run.outputs if run.status == "ok" else {} for run in runs], names)


def simulate(runner: Runner, points: pd.DataFrame, seeds: Iterable[int]) -> Iterator[Run]:
    """Yield a run for each row as it ends. One that returns NaN or infinity has failed."""
    for run in run_rows(runner, points, seeds):
        bad = [k for k, v in run.outputs.items() if not (isinstance(v, str) or math.isfinite(v))]
        if run.status == "ok" and (bad or not run.outputs):
            why = f"output {bad[0]!r} is {run.outputs[bad[0]]}" if bad else "it returned no outputs"
            run = replace(run, status="failed", error=why)
        yield run


def outputs_table(runs: Sequence[Run], space: Space) -> pd.DataFrame:
    """Tabulate runs' outputs by case, with NaN for whatever is not finite."""
    table = pd.DataFrame([run.outputs for run in runs], index=[run.id for run in runs])
    taken = {name: f"{name} (output)" for name in (*space, *RESERVED)}
    table = table.rename(columns=taken).replace([np.inf, -np.inf], np.nan).sort_index()
    # A lone NaN in place of an array says that the case failed; it is not one more output.
    arrays = {parent_name(c) for c in table.columns if parent_name(c) != c}
    return table.drop(columns=[c for c in arrays if c in table and table[c].isna().all()])


def as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return outputs as floats. A text becomes a column ``name=choice`` of 0 or 1 a choice."""
    parts: dict[str, Any] = {}
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            parts[str(name)] = column.to_numpy(dtype=float, na_value=np.nan)
            continue
        texts = column.dropna().astype(str)
        choices = sorted(texts.unique())
        # Free text, such as a file's name, is no category.
        for choice in choices if len(choices) <= 50 else ():
            parts[f"{name}={choice}"] = (texts == choice).astype(float).reindex(table.index)
    if not parts:
        raise InputError("none of these outputs is a number, or a text with at most 50 values.")
    return pd.DataFrame(parts, index=table.index).replace([np.inf, -np.inf], np.nan)
