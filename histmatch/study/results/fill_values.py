"""Codes for a missing value among a simulator's own results."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from histmatch._errors import listing
from histmatch._messages import Argument, Message
from histmatch._types import Floats
from histmatch.problem.records import Cause, Failure
from histmatch.problem.runs import Run
from histmatch.running.results import without_codes
from histmatch.study.results.row_matches import held_outputs
from histmatch.tables.cells import Missing
from histmatch.tables.codes import coded_columns, suspect

_SUSPECT = "which looks like a code for a missing value"


def suspects(
    new: Collection[Run], accepted: Sequence[Run], columns: Sequence[str]
) -> Iterator[tuple[str, float, list[int]]]:
    """Yield each column and code that stands out among `new` runs, with the ids that have it."""
    runs = list(new)

    def earlier(name: str) -> Floats:
        return held_outputs(accepted, [name])[:, 0]

    matrix = held_outputs(runs, columns)
    for j in coded_columns(matrix):
        values = matrix[:, j]
        while found := suspect(values, partial(earlier, columns[j])):
            code = found[1]
            rows = np.flatnonzero(Missing((code,)).among(values))
            values[rows] = np.nan
            yield columns[j], code, [runs[row].id for row in rows]


def cleared(runs: Mapping[int, Run], missing: Missing, columns: Sequence[str]) -> dict[int, Run]:
    """Return the runs that have a declared code in one of the `columns`, with NaN in its place."""
    values = held_outputs(list(runs.values()), columns)
    coded = missing.among(values.ravel()).reshape(values.shape)
    found = {}
    for run, row in zip(runs.values(), coded, strict=True):
        if row.any():
            gaps = dict.fromkeys(compress(columns, row), np.nan)
            found[run.id] = replace(run, outputs={**run.outputs, **gaps})
    return found


def set_aside(
    runs: Mapping[int, Run], fresh: Collection[int], columns: Sequence[str]
) -> tuple[list[Run], list[str]]:
    """Fail those of the `fresh` runs that `tell` would refuse; return them, and a note.

    They keep their values, in case the user declares these real.
    """
    good = [run for _, run in sorted(runs.items()) if run.status == "ok"]
    new = [run for run in good if run.id in fresh]
    accepted = [run for run in good if run.id not in fresh]
    failed: dict[int, Run] = {}
    codes: list[float] = []
    for name, code, ids in suspects(new, accepted, columns):
        if code not in codes:
            codes.append(code)
        error = Failure(f"output {name!r} is {code:.8g}, {_SUSPECT}", Cause.SUSPECTED_CODE)
        for number in ids:
            failed.setdefault(number, replace(runs[number], status="failed", error=error))
    shown = ", ".join(f"{code:.8g}" for code in codes)
    note = Message(
        f"The runs {listing(sorted(failed))} count as failed, because the simulator gave "
        f"{shown}, {_SUSPECT}. If it is one, say so with ",
        Argument("missing", codes, of="run"),
        "; if it is real, ",
        Argument("missing", [], of="run"),
        " takes these runs back.",
    )
    return [failed[number] for number in sorted(failed)], [note] if failed else []


def take_back(runs: Mapping[int, Run], missing: Missing, columns: Sequence[str]) -> list[Run]:
    """Judge the runs that were set aside by the codes that the user has now declared."""
    aside = [r for r in runs.values() if r.cause is Cause.SUSPECTED_CODE]
    return [without_codes(replace(r, status="ok", error=None), missing, columns) for r in aside]
