"""A table for each output, in which the values may have any heading or none."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from histmatch._errors import InputError, listing
from histmatch.problem.elements import element_name
from histmatch.problem.space import RESERVED
from histmatch.study.results.names import key_of, parent_of
from histmatch.tables.cells import fold, kind_of
from histmatch.tables.layout import NoHeaderError
from histmatch.tables.read import Reader
from histmatch.tables.table import Table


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
                f"{path} has {error.width} columns and no header, but {name!r} is one number. "
                "Name the columns, as in names=['run', 'value'], or pass decimal=',' if that "
                "comma is a decimal mark."
            ) from None
        names = [element_name(name, (j,)) for j in range(error.width)]
        return replace(reader, names=[name] if single else names).load(path)


def load_output(
    name: str,
    source: Any,
    reader: Reader,
    others: Sequence[str],
    required: Sequence[str],
    order: Callable[[Table], Table],
) -> Table:
    """Read the table of one output, and give its values that name. Several columns are an array.

    `order` deals with columns that are headed by the labels of its target.
    """
    elements = [c for c in required if fold(parent_of(c) or "") == fold(name)]
    scalar = key_of(name) in map(key_of, required)
    if isinstance(source, pd.DataFrame):
        table = reader.wrap(source, f"the table of {name!r}")
    else:
        table = _read(name, source, reader, [*others, name, "value"], array=not scalar)
    table = order(table)
    roles = {key_of(other) for other in (*others, *RESERVED)}
    values = [column for column in table.columns if key_of(column.name) not in roles]
    headed = [c for c in values if fold(parent_of(c.name) or c.name) == fold(name)]
    if not headed and len(values) > 1 and not elements:
        values = [column for column in values if fold(column.name) == "value"] or values
    names = [element_name(name, (j,) if len(values) > 1 else ()) for j in range(len(values))]
    # One column too many, such as ids under another heading, would shift every element.
    shifted = len(values) > 1 and (
        scalar or (elements and key_of(names[-1]) != key_of(elements[-1]))
    )
    unheaded = not headed or (headed[0].cells is not None and headed == table.columns)
    if not values or (shifted and unheaded):
        wanted = f"ends with {elements[-1]!r}" if elements else "is one number"
        raise InputError(
            f"{table.source} has {len(values)} columns of values "
            f"({listing((c.name for c in values), 4) or 'none'}), but {name!r} {wanted}. Name a "
            f"column of ids, as in on='ID', or head the values {name!r} or {name + '[0]'!r}."
        )
    new = {} if headed else dict(zip(values, names, strict=True))
    return replace(table, columns=[replace(c, name=new.get(c, c.name)) for c in table.columns])
