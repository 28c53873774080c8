"""Turning a table that has a column for each run."""

from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from histmatch._errors import InputError
from histmatch.tables.cells import fold, kind_of
from histmatch.tables.layout import Grid, extent, is_blank, is_comment, is_rule
from histmatch.tables.structured import KEYS


def turn_grid(grid: Grid, expected: Collection[str]) -> Grid:
    """Swap rows and columns, leaving out titles, comments and a footer."""
    rows = {i: row for i, row in enumerate(grid.rows) if not is_comment(row) and not is_rule(row)}
    if not rows:
        return replace(grid, rows=[], lines=[])
    width = max(map(extent, rows.values()))
    margin = min(next(j for j, c in enumerate(row) if not is_blank(c)) for row in rows.values())

    def is_note(i: int, most: int) -> bool:
        row = rows[i][margin:]
        words = all(kind_of(cell) != "number" for cell in row)
        short = extent(row) <= most < width - margin or (words and len(rows[i]) < width - 1)
        return short and kind_of(row[0]) == "text" and fold(row[0]) not in expected

    order = list(rows)
    while len(order) > 1 and is_note(order[0], 2):
        del order[0]
    while len(order) > 1 and is_note(order[-1], 1):
        del order[-1]
    if (
        len(order) > 1
        and len(rows[order[0]]) == width - 1
        and fold(rows[order[0]][0]) not in expected
    ):
        rows[order[0]] = ["", *rows[order[0]]]  # R writes no heading above the rows' names.
    for i in order:
        if len(rows[i]) < width:
            raise InputError(
                f"{grid.where(i)} has {len(rows[i])} fields, but other lines have {width}. Is it "
                "cut short? Complete or remove it; write NA for a missing value."
            )
    turned = [[rows[i][j] for i in order] for j in range(margin, width)]
    places = list(range(margin + 1, width + 1))
    return replace(grid, rows=turned, lines=places, quoted=False, turned=True)


def turn_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Swap rows and columns. The outputs' names are the index, or else a first column of texts."""
    first = frame.iloc[:, 0] if len(frame.columns) > 1 else None
    heading = frame.columns.name
    if frame.index.dtype.kind in "iu" and first is not None and first.dtype.kind == "O":
        frame = frame.iloc[:, 1:].set_axis(first.tolist())
        heading = first.name
    return frame.T.infer_objects().rename_axis(KEYS if heading is None else str(heading))
