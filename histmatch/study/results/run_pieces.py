"""Several pieces of one run's series in one telling, such as its yearly files."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from histmatch._errors import InputError
from histmatch.running.pieces import OverlapError, joined
from histmatch.study.results.labelled import Cell, has_cells
from histmatch.study.results.labels import labels_with_gaps
from histmatch.study.results.layout import ExpectedColumns
from histmatch.study.results.roles import LOSSES, labels_of
from histmatch.tables.cells import fold
from histmatch.tables.table import Column, Table


class _Place(NamedTuple):
    """Where a piece is, and whether its run is known `by_id` or only by its inputs."""

    table: int
    column: Column
    row: int
    by_id: bool


def with_pieces_joined(tables: Sequence[Table], layout: ExpectedColumns) -> list[Table]:
    """Put the whole series in the place of each of its pieces."""
    spent: dict[int, set[int]] = defaultdict(set)
    for first, *others in _places(tables, layout):
        places = [first, *others]
        cells: list[Cell] = [place.column.values[place.row] for place in places]
        try:
            whole = joined(first.column.name, [cell.content for cell in cells])
        except OverlapError as error:
            if not first.by_id:
                continue  # These are replicates.
            raise InputError(f"{others[-1].column.where(others[-1].row)}: {error}.") from None
        if whole is None or all(cell.content.values.size == whole.values.size for cell in cells):
            continue
        for place in places:
            place.column.values[place.row] = replace(cells[0], content=whole)
        # Without an id, a second row that says the same would count as a replicate.
        headings = {column.name for column in tables[first.table].columns}
        for place in () if first.by_id else others:
            if all(column.name in headings for column in tables[place.table].columns):
                spent[place.table].add(place.row)
    found = []
    for number, table in enumerate(tables):
        rows = np.delete(np.arange(len(table)), list(spent[number]))
        if not spent[number]:
            found.append(table)
        elif len(rows):
            columns = [column.take(rows) for column in table.columns]
            found.append(Table(table.source, columns, table.keys and table.keys.take(rows)))
    return found


def _distinct(column: Column) -> bool:
    return column.values.dtype != object and len(np.unique(column.values)) == len(column.values)


def _places(tables: Sequence[Table], layout: ExpectedColumns) -> list[list[_Place]]:
    """Return the places of each output that one run has more than once, failed attempts aside."""
    places = defaultdict(list)
    for number, table in enumerate(tables):
        arrays = [column for column in table.columns if has_cells(column)]
        keys = sorted(layout.key_columns(table), key=lambda c: fold(c.name)) if arrays else []
        by_id = bool(keys) and keys[0] is layout.id_column(table)
        if not by_id and len(keys) < len(layout.inputs):
            continue
        if len(tables) == 1 and any(_distinct(key) for key in keys):
            continue
        runs = list(zip(*map(labels_with_gaps if by_id else labels_of, keys), strict=True))
        statuses = [c.values for c in table.columns if fold(c.name) == "status"]
        for column in arrays:
            output = fold(keys[0].name), fold(column.name)
            for row, run in enumerate(runs):
                failed = any(fold(words[row]) in ("failed", *LOSSES) for words in statuses)
                if isinstance(column.values[row], Cell) and not failed:
                    places[output, run].append(_Place(number, column, row, by_id))
    return [each for each in places.values() if len(each) > 1]
