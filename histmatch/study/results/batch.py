"""The values of one table of results, checked and ready to join to runs."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from histmatch._errors import InputError, printable
from histmatch._messages import Argument
from histmatch._types import Bools, Floats
from histmatch.problem.inputs import Categorical
from histmatch.problem.runs import Run
from histmatch.problem.space import Space
from histmatch.study.results.input_columns import make_whole, read_input
from histmatch.study.results.labelled import ToldArray
from histmatch.study.results.roles import LOSSES, Roles, labels_of
from histmatch.tables.cells import Missing, fold, number
from histmatch.tables.codes import suspect
from histmatch.tables.table import Column
from histmatch.tables.workbook import uncalculated

_LARGEST_ID = 2**53


@dataclass(frozen=True)
class Batch:
    """A table's values, a row for each run.

    `told` is false where the table is silent about an output, which differs from a NaN: that is a
    failure. `flagged` rows have the status ``failed``. `coded` rows have an input declared missing.
    `withdrawn` rows have that status.
    """

    roles: Roles
    inputs: dict[str, Floats]
    names: list[str]
    outputs: Floats
    told: Bools
    extras: dict[str, list[float | str | None]]
    flagged: Bools
    errors: list[str | None]
    coded: Bools
    withdrawn: Bools
    arrays: list[dict[str, ToldArray]]

    def __len__(self) -> int:
        return len(self.roles)

    @property
    def failing(self) -> Bools:
        """The rows that report a failure."""
        return np.asarray(self.flagged | (self.told & ~np.isfinite(self.outputs)).any(axis=1))


def read_ids(column: Column) -> list[int]:
    """Return a column of run ids."""
    ids = labels_of(column)
    for row, value in enumerate(ids):
        whole = isinstance(value, int | float | np.integer) and not isinstance(value, bool)
        if not (whole and 0 <= value < _LARGEST_ID and value % 1 == 0):
            shown = "the cell is empty" if value is None else f"{value!r} is not a run id"
            raise InputError(
                f"{column.where(row)}: {shown}. Ids are the whole numbers that ask gave. "
                "Delete the row if it is a total or a note; for runs numbered elsewhere, "
                "drop the column or pass ",
                Argument("ignore_ids", True),
                ".",
            )
    return [int(value) for value in ids]


def _texts(column: Column | None, count: int) -> list[str | None]:
    cells = [None] * count if column is None else column.values.tolist()
    texts = (printable(cell) if isinstance(cell, str) else "" for cell in cells)
    return [text if text.strip() else None for text in texts]


def _extra(column: Column, missing: Missing) -> list[float | str | None]:
    """Return an untargeted output as floats and texts, with None for a gap."""
    # Texts in a DataFrame were meant as texts, such as the label "007".
    if column.values.dtype != object or column.cells is not None:
        with suppress(InputError):
            values = column.numbers()
            values[missing.among(values)] = np.nan
            return [None if value != value else value for value in values.tolist()]
    return [_loosely(cell, column, missing) for cell in column.values.tolist()]


def _loosely(cell: object, column: Column, missing: Missing) -> float | str | None:
    if uncalculated(cell):
        return None
    if isinstance(cell, str):
        if column.cells is not None and not column.doubt:
            value = number(cell, column.notation.mark)
            if value is not None and not math.isnan(value):
                return value
        return None if fold(cell) in missing.words else cell
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, int | float) and abs(cell) < 1e308:
        return float(cell)
    return None if cell is None or cell != cell else str(cell)


def _refuse_codes(values: Floats, column: Column, earlier: Callable[[], Floats]) -> None:
    found = suspect(values, earlier)
    if found:
        row, code = found
        raise InputError(
            f"{column.where(row)}: {code:.8g} looks like a code for a missing value. Pass ",
            Argument("missing", [code]),
            " (with any other codes) if it is, or ",
            Argument("missing", []),
            " if it is real.",
        )


def _arrays(roles: Roles, excused: Bools) -> list[dict[str, ToldArray]]:
    """Return each row's arrays. Refuse one that does not fit its target, unless it is `excused`."""
    rows: list[dict[str, ToldArray]] = [{} for _ in range(len(roles))]
    for name, column in roles.arrays.items():
        for row, told in enumerate(column.values):
            if told is None:
                continue
            if told.refusal and not excused[row]:
                raise InputError(f"{column.where(row)}: {told.refusal}")
            rows[row][name] = told
    return rows


def read_batch(
    roles: Roles, space: Space, known: Mapping[int, Run], missing: Missing, *, check: bool
) -> Batch:
    """Convert a table's columns; with `check`, refuse what looks like a missing-value code."""
    count = len(roles)
    status = [text and text.strip().lower() for text in _texts(roles.status, count)]
    flagged = np.array([word == "failed" or word in LOSSES for word in status], dtype=bool)
    listed = np.zeros(count, dtype=bool) if roles.failed is None else roles.failed
    flagged |= listed
    withdrawn = np.array([word == "withdrawn" for word in status], dtype=bool)
    waiting = np.array([word == "pending" for word in status], dtype=bool) | withdrawn

    def earlier(part: str, name: str) -> Callable[[], Floats]:
        found = (getattr(run, part).get(name) for run in known.values())
        return lambda: np.array([v for v in found if isinstance(v, int | float)], dtype=float)

    arrays = _arrays(roles, excused=flagged | withdrawn)
    endings = [next((a.ended for a in row.values() if a.ended), None) for row in arrays]
    ended = np.array([each is not None for each in endings], dtype=bool) & ~flagged & ~waiting
    flagged |= ended

    inputs = {}
    coded = np.zeros(count, dtype=bool)
    for name, column in roles.inputs.items():
        kind = space[name]
        values = read_input(column, kind)
        if not isinstance(kind, Categorical):
            # A value inside a stated range is real, even if outputs use it as a code.
            low, high = kind.bounds
            stray = ~((values >= low) & (values <= high) & math.isfinite(high - low))
            declared = stray & missing.among(values)
            values[declared] = np.nan
            coded = coded | declared
            if check and stray.any():
                _refuse_codes(np.where(stray, values, np.nan), column, earlier("inputs", name))
        inputs[name] = make_whole(values, column, kind)

    names = list(roles.outputs)
    outputs = np.empty((count, len(names)))
    told = np.ones((count, len(names)), dtype=bool)
    for j, (name, column) in enumerate(roles.outputs.items()):
        values = column.numbers()
        told[:, j] = ~(waiting & np.isnan(values)) & ~roles.absent.get(name, np.False_)
        values[missing.among(values)] = np.nan
        if check:
            _refuse_codes(
                np.where(flagged | withdrawn, np.nan, values), column, earlier("outputs", name)
            )
        outputs[:, j] = values
    extras = {name: _extra(column, missing) for name, column in roles.extras.items()}
    errors = _texts(roles.error, count)
    for row, word in enumerate(status):
        if word in LOSSES:
            errors[row] = f"{LOSSES[word]}: {errors[row] or word}"
        elif ended[row]:
            errors[row] = endings[row]
        elif listed[row]:
            errors[row] = errors[row] or "listed as failed"
    return Batch(
        roles, inputs, names, outputs, told, extras, flagged, errors, coded, withdrawn, arrays
    )
