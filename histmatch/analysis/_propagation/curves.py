"""The columns of a forecast that form an array, and the dates or coordinates that it runs along."""

from dataclasses import replace

from histmatch.analysis._propagation.result import (
    Propagation,
    chosen_outputs,
    targets_in,
    titles_in,
)
from histmatch.analysis._shared.arrays import axes_named
from histmatch.problem.elements import element_index
from histmatch.problem.labels import Axis


def by_resolution(result: Propagation, name: str) -> list[list[str]]:
    """Return an array's columns: in one list, or a target's periods and then the finer values."""
    columns = chosen_outputs(result, name)
    target = targets_in(result).get(name)
    if target is None or target.aggregate is None:
        return [columns]
    periods = [column for column in columns if element_index(column)]
    finer = [column for column in columns if not element_index(column)]
    return [part for part in (periods, finer) if part]


def along(
    result: Propagation, name: str, columns: list[str] | None = None
) -> tuple[list[str], Axis | None]:
    """Return some `columns` of an array, by default its finest, and any dates or coordinates."""
    columns = columns or by_resolution(result, name)[-1]
    titles = titles_in(result)
    named = [titles.get(column, column) for column in columns]
    if any(map(element_index, named)):
        return columns, None
    axis = axes_named(named)[0]
    target = targets_in(result).get(name)
    own = None if target is None else target.operator.labels
    if own and len(own) == 1:
        axis = replace(axis, name=own[0].name, calendar=own[0].calendar)
    return columns, axis
