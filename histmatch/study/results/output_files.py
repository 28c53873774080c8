"""A table for each output, in which the values may have any heading or none."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, listing
from histmatch._messages import Argument
from histmatch.problem.elements import array_name, element_name
from histmatch.problem.labels import every_coordinate, positions
from histmatch.study.results.headings import gathered, of_one_output
from histmatch.study.results.labelled import bare_cell
from histmatch.study.results.layout import ExpectedColumns
from histmatch.study.results.names import Renaming, key_of, parent_of
from histmatch.tables.cells import fold, kind_of
from histmatch.tables.layout import NoHeaderError
from histmatch.tables.read import Reader
from histmatch.tables.table import Column, Table


def is_by_output(given: object, others: Collection[str]) -> bool:
    """Tell a dict of files or frames from a run's record, which would have ids or numbers."""
    if not isinstance(given, Mapping) or not given:
        return False
    return all(
        isinstance(source, os.PathLike | pd.DataFrame)
        or (isinstance(source, str) and kind_of(source) == "text" and fold(name) not in others)
        for name, source in given.items()
    )


def _read(name: str, path: Any, reader: Reader, expected: Sequence[str], *, array: bool) -> Table:
    try:
        return reader.load(path, expected)
    except NoHeaderError as error:
        # A pair such as "3,14" may be an id and a value, unless commas are said to be decimal.
        single = error.width == 1 or (error.width == 2 and reader.decimal == ",")
        if not single and not array:
            raise InputError(
                f"{path} has {error.width} columns and no header, but {name!r} is one "
                "number. Name the columns, as in ",
                Argument("names", ["run", "value"]),
                ", or pass ",
                Argument("decimal", ","),
                " if that comma is a decimal mark.",
            ) from None
        names = [f"column {j + 1}" for j in range(error.width)]
        return replace(reader, names=[name] if single else names).load(path)


def _may_label(column: Column, name: str, layout: ExpectedColumns) -> bool:
    """Tell whether a column holds dates or names, or is called as a time or a target's axis is."""
    target = layout.target(name)
    axis = positions(0, column.name)
    keys = [each.key for each, _ in every_coordinate(target.operator.axes)] if target else []
    timed = replace(axis, kind="number").timed and not any(map(str.isdigit, column.name))
    return column.values.dtype == object or axis.key in keys or timed


def _named(table: Table, names: Mapping[Column, str]) -> Table:
    return replace(table, columns=[replace(c, name=names.get(c, c.name)) for c in table.columns])


def load_output(
    name: str,
    source: object,
    reader: Reader,
    others: Sequence[str],
    layout: ExpectedColumns,
    rename: Renaming,
) -> Table:
    """Read the table of one output, and give its values that name. Several columns are an array.

    `others` are the headings of ids and inputs, before and after any renaming.
    """
    elements = [c for c in layout.required if fold(parent_of(c) or "") == fold(name)]
    scalar = key_of(name) in map(key_of, layout.required)
    if isinstance(source, pd.DataFrame):
        table = reader.wrap(source, f"the table of {name!r}")
    else:
        table = _read(name, source, reader, [*others, name, "value"], array=not scalar)

    def is_own(column: Column) -> bool:
        return fold(array_name(column.name)) == fold(name)

    table = replace(table, columns=[c if is_own(c) else rename.column(c) for c in table.columns])
    if any(map(is_own, table.columns)):
        return table
    values = [column for column in table.columns if fold(column.name) not in layout.roles]
    stated = [column for column in values if fold(column.name) == "value"]
    long = len(values) > 1 and all(_may_label(column, name, layout) for column in values[:-1])
    if stated or (long and not scalar):
        return _named(table, {(stated or values)[-1]: name})
    by_element = bool(elements) and layout.target(name) is None
    if not scalar and not by_element and (found := of_one_output(table, name, values, layout)):
        return found
    if len(values) == 1:
        return _named(table, {values[0]: name})
    # One column too many, such as ids under another heading, would shift every element.
    last = element_name(name, (len(values) - 1,))
    target = layout.target(name)
    whole = target is not None and np.shape(target.low) == (len(values),)
    if not values or scalar or (elements and not whole and key_of(last) != key_of(elements[-1])):
        wanted = f"ends with {elements[-1]!r}" if elements else "is one number"
        raise InputError(
            f"{table.source} has {len(values)} columns of values "
            f"({listing((c.name for c in values), 4) or 'none'}), but {name!r} {wanted}. "
            "Name a column of ids, as in ",
            Argument("on", "ID"),
            f", or head the values {name!r} or {name + '[0]'!r}.",
        )
    rows = np.column_stack([column.numbers() for column in values])
    return gathered(table, name, values, [bare_cell(row, padded=True) for row in rows])
