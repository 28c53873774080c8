"""Runs that an analysis adds to a study, where it needs them."""

from collections import defaultdict

import numpy as np
import pandas as pd

from histmatch._types import Floats
from histmatch.analysis._shared.simulator import settings_of
from histmatch.problem.runs import Run
from histmatch.running.runner import Runner
from histmatch.study.driver import RunDriver
from histmatch.study.study import Study, store_of


def run_in_study(study: Study, runner: Runner, table: pd.DataFrame) -> list[Run]:
    """Run each row as a run of the study. One that it already has is not paid for again."""
    store = store_of(study)
    names = study.space.names
    with store.writing():
        columns = store.settings.criterion.table.columns
        held = defaultdict(list)
        false_starts = store.facts.false_starts
        for run in store.runs.values():
            # A run that lacks an output is of no use, and a crash may have been mended since.
            whole = run.status == "ok" and all(column in run.outputs for column in columns)
            if whole or run.status == "pending" or run.id in false_starts:
                held[tuple(run.inputs[name] for name in names)].append(run)
        rows = list(settings_of(table))
        reused = {}
        for row, inputs in enumerate(rows):
            if same := held.get(tuple(inputs.values())):
                reused[row] = same.pop(0)
        unmade = [inputs for row, inputs in enumerate(rows) if row not in reused]
        added = iter(store.add_pending_inputs(unmade))
        runs = [reused[row] if row in reused else next(added) for row in range(len(rows))]
        RunDriver(store, runner).run([run for run in runs if run.status != "ok"])
        return [store.runs[run.id] for run in runs]


def far_from_runs(features: Floats, runs: Floats, doubt: Floats, n: int) -> list[int]:
    """Choose up to `n` rows by their `doubt` times their distance from the runs and each other."""
    nearest = np.full(len(features), np.inf)
    rows = list[int]()
    for point in runs:
        nearest = np.minimum(nearest, np.linalg.norm(features - point, axis=1))
    while len(rows) < n and nearest.max() > 1e-9:
        rows.append(int((doubt * nearest).argmax()))
        nearest = np.minimum(nearest, np.linalg.norm(features - features[rows[-1]], axis=1))
    return rows
