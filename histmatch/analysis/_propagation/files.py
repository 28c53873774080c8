"""Cases in a file: one flat table, which any program can add outputs to."""

import os
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError
from histmatch.analysis._shared.simulator import RESERVED
from histmatch.problem.inputs import Categorical
from histmatch.problem.space import Space, cube_of
from histmatch.study.steps import run_seed
from histmatch.tables import read_table


def pending(index: "pd.Index[int]", drawn_by: Any, seed: int) -> pd.DataFrame:
    """Return the details of cases that have not been run."""
    seeds = [run_seed(seed, case) for case in index.tolist()]
    columns = {"status": "pending", "error": None, "case_seed": seeds, "drawn_by": drawn_by}
    return pd.DataFrame(columns, index=index).astype({"status": object, "error": object})


def read(path: str | os.PathLike[str], space: Space) -> tuple[Any, ...]:
    """Return the fields of a `Propagation` after its space. Other columns are outputs."""
    table = read_table(path)
    table = table.reset_index() if table.index.name else table
    ids = table.get("case", table.index)
    if not len(table) or not (ids.is_unique and pd.api.types.is_integer_dtype(ids)):
        raise InputError(
            f"{path} needs a row for each case, with distinct whole numbers as `case`."
        )
    table = cube_of(space).table(table.set_axis(pd.Index(ids, name="case")).sort_index())
    inputs = table[space.names].copy()
    for name, kind in space.items():
        if isinstance(kind, Categorical):
            # Choices of mixed types come back from a text file as texts.
            written = {str(choice): choice for choice in kind.choices}
            inputs[name] = [written.get(str(value), value) for value in inputs[name].tolist()]
    space.to_unit(inputs)
    outputs = table.drop(columns=[c for c in table if c in space or c in RESERVED])
    outputs = outputs.replace([np.inf, -np.inf], np.nan).dropna(axis=1, how="all")
    details = pending(table.index, "given", 0)
    for name in details.columns.intersection(table.columns):
        details[name] = table[name].where(table[name].notna(), details[name])
    some = outputs.notna().any(axis=1)
    whole = some & outputs.notna().all(axis=1)
    # A case that ran here may lack some columns, since an array's length can vary.
    ok = whole | (some & (details["status"] == "ok"))
    unrun = ~some & (details["status"] == "pending")
    details["status"] = np.select([ok, unrun], ["ok", "pending"], "failed")
    errors = details["error"].astype(object).where(details["error"].notna(), "an output is missing")
    details["error"] = errors.where(~ok & ~unrun, None)
    first = table.iloc[0]
    details = details.astype({"status": object, "case_seed": "int64"})
    over = str(first.get("drawn_over", f"the {len(table):,} given points"))
    share = pd.Series(np.nan, outputs.columns) if first.get("emulated") else None
    return inputs, outputs, details, over, float(first.get("worth", 1)), share
