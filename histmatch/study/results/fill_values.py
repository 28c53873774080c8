"""Codes for a missing value among a simulator's own results."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from histmatch._errors import listing
from histmatch._types import Floats
from histmatch.problem.runs import Run
from histmatch.running.results import without_codes
from histmatch.study.results.codes import coded_columns, suspect
from histmatch.study.results.row_matches import held_outputs
from histmatch.tables.cells import Missing

_SUSPECT = "which looks like a code for a missing value"


def set_aside(
    runs: Mapping[int, Run], fresh: Collection[int], columns: Sequence[str]
) -> tuple[list[Run], list[str]]:
    """Fail those of the `fresh` runs that `tell` would refuse; return them, and a note.

    They keep their values, in case the user declares these real.
    """
    good = [run for _, run in sorted(runs.items()) if run.status == "ok"]
    new, old = [r for r in good if r.id in fresh], [r for r in good if r.id not in fresh]

    def earlier(name: str) -> Floats:
        return held_outputs(old, [name])[:, 0]

    failed: dict[int, Run] = {}
    codes: dict[str, None] = {}
    matrix = held_outputs(new, columns)
    for name, values in ((columns[j], matrix[:, j]) for j in coded_columns(matrix)):
        while found := suspect(values, partial(earlier, name)):
            code = f"{found[1]:.8g}"
            rows = np.flatnonzero(Missing((found[1],)).among(values))
            values[rows], codes[code] = np.nan, None
            for run in (new[row] for row in rows):
                error = f"output {name!r} is {code}, {_SUSPECT}"
                failed.setdefault(run.id, replace(run, status="failed", error=error))
    note = (
        f"The runs {listing(sorted(failed))} count as failed, because the simulator gave "
        f"{', '.join(codes)}, {_SUSPECT}. If it is one, say so with run(missing="
        f"[{', '.join(codes)}]); if it is real, run(missing=[]) takes these runs back."
    )
    return [failed[number] for number in sorted(failed)], [note] if failed else []


def take_back(runs: Mapping[int, Run], missing: Missing, columns: Sequence[str]) -> list[Run]:
    """Judge the runs that were set aside by the codes that the user has now declared."""
    aside = [r for r in runs.values() if r.status == "failed" and _SUSPECT in (r.error or "")]
    return [without_codes(replace(r, status="ok", error=None), missing, columns) for r in aside]
