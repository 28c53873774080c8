"""Tables that have a row for each run and label."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from histmatch._errors import InputError, listing
from histmatch._messages import Argument, Message
from histmatch._types import Ints
from histmatch.problem.indexes import axis_of
from histmatch.problem.labels import Axis, Labelled, every_coordinate, meaningful, points, positions
from histmatch.problem.observation import PairingError
from histmatch.running.label_columns import with_labels
from histmatch.running.recording import bare
from histmatch.study.results.labelled import Cell, has_cells
from histmatch.study.results.layout import ExpectedColumns
from histmatch.study.results.names import Renaming
from histmatch.study.results.roles import OUTPUT_NAMES, labels_of
from histmatch.tables.cells import fold
from histmatch.tables.table import Column, Table, objects


class _Coded:
    """A column as a number for each distinct value, with -1 for a gap."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.codes, self._distinct = pd.factorize(column.values)

    @cached_property
    def labels(self) -> Axis:
        """The distinct values as labels. All runs' dates together show whether days come first."""
        return axis_of(self._distinct.tolist(), self.column.name)

    @property
    def numeric(self) -> bool:
        """Whether it holds only numbers and gaps."""
        return self.column.values.dtype != object or self.labels.kind == "number"

    def count(self) -> int:
        """Return the number of distinct values."""
        return len(self._distinct)

    def varies(self, runs: Ints, *, gaps_count: bool) -> bool:
        """Tell whether it has several values in any one run."""
        rows = slice(None) if gaps_count else self.codes >= 0
        pairs = runs[rows] * (self.count() + 1) + self.codes[rows] + 1
        return len(np.unique(pairs)) > len(np.unique(runs[rows]))

    def last_given(self, runs: Ints, firsts: Ints) -> Column:
        """Return a row for each run: its last that is no gap."""
        rows = firsts.copy()
        given = np.flatnonzero(self.codes >= 0)
        np.maximum.at(rows, runs[given], given)
        return self.column.take(rows)


def _output_and_value(table: Table, layout: ExpectedColumns) -> tuple[Column, Column] | None:
    """Return the columns of a table that has a row for each output."""
    named = {fold(column.name): column for column in table.columns}
    naming = next((named[name] for name in OUTPUT_NAMES if name in named), None)
    if naming is None or "value" not in named or any(map(layout.targeted, named)):
        return None
    return naming, named["value"]


def by_output(table: Table, layout: ExpectedColumns, rename: Renaming) -> list[Table]:
    """Split a table of the columns ``output`` and ``value`` by output, if any is a whole array."""
    found = _output_and_value(table, layout)
    if found is None:
        return [table]
    naming, value = found
    rows = defaultdict(list)
    for row, output in enumerate(naming.values.tolist()):
        rows[output and rename(str(output))].append(row)
    ids = layout.id_column(table)
    timed = any(Axis(column.name, "number", ()).timed for column in table.columns)
    series = timed and ids is not None and len(table) > len(rows) * len(set(labels_of(ids)))
    if None in rows or not (series or any(map(layout.is_array, rows))):
        return [table]
    tables = []
    for output, own in rows.items():
        others = [c.take(np.array(own)) for c in table.columns if c not in found]
        tables.append(Table(table.source, [*others, value.take(np.array(own), output)]))
    return tables


def from_rows(table: Table, layout: ExpectedColumns, *, one_run: bool = False) -> Table:
    """Gather each run's rows into arrays, if the table is a long one or is all of `one_run`."""
    if not len(table) or any(map(has_cells, table.columns)) or _output_and_value(table, layout):
        return table
    arrays = [column for column in table.columns if layout.is_array(column.name)]
    keys = layout.key_columns(table)
    targeted = [c for c in table.columns if layout.targeted(c.name) and c not in arrays]
    # Rows that repeat inputs and have targeted numbers are replicates.
    replicates = bool(targeted) and layout.id_column(table) is None
    if not arrays and (replicates or not keys):
        return table
    runs = _runs(keys, len(table))
    if not arrays and runs.max() + 1 == len(table):
        return table
    long = _Long(table, layout, runs)
    if not arrays and not one_run and not long.holds_series():
        return table
    return long.gathered(arrays, one_run=one_run)


def _runs(keys: Sequence[Column], count: int) -> Ints:
    """Number each row's run, in the order in which they come."""
    if not keys:
        return np.zeros(count, dtype=np.intp)
    seen: dict[tuple[object, ...], int] = {}
    rows = zip(*map(labels_of, keys), strict=True)
    return np.array([seen.setdefault(row, len(seen)) for row in rows], dtype=np.intp)


class _Long:
    """A table, and the run of each of its rows."""

    def __init__(self, table: Table, layout: ExpectedColumns, runs: Ints) -> None:
        self.table = table
        self.layout = layout
        self.runs = runs
        order = np.argsort(runs, kind="stable")
        self.groups: list[Ints] = np.split(order, np.flatnonzero(np.diff(runs[order])) + 1)
        self.coded = {column: _Coded(column) for column in table.columns}
        self.outputs = [c for c in table.columns if fold(c.name) not in layout.roles]
        self.varying = [c for c in self.outputs if self.coded[c].varies(runs, gaps_count=False)]

    def holds_series(self) -> bool:
        """Tell outputs without a target from repeated rows, such as a failure and its retry."""
        required = set(map(fold, self.layout.required))
        for column in self.table.columns:
            judged = fold(column.name) in required or fold(column.name) == "status"
            if judged and self.coded[column].varies(self.runs, gaps_count=False):
                return False
            if judged and max(map(len, self.groups)) == 2 and (self.coded[column].codes < 0).any():
                return False
        return bool(self._own_labels())

    def _own_labels(self) -> list[Column]:
        """Return the columns that label a table in which no target says what to look for."""
        values = [
            column
            for column in self.varying
            if self.coded[column].numeric and not Axis(column.name, "number", ()).timed
        ]
        # Labels recur from run to run, so the column with the most values is a result.
        result = max(reversed(values), key=lambda c: self.coded[c].count(), default=None)
        return [] if result is None else self._label_columns(result)

    def gathered(self, arrays: Sequence[Column], *, one_run: bool) -> Table:
        """Return a row for each run. `arrays` are the columns whose targets are arrays."""
        labels = {column: self._label_columns(column) for column in arrays}
        for column in (each for each in arrays if not labels[each]):
            if len(self.groups) == len(self.table) or not self.layout.key_columns(self.table):
                return self.table  # One number for an array, which is reported later.
            self._refuse_unknown_labels(column)
        common = next((each for each in labels.values() if each), None) or self._own_labels()
        for column in self.outputs:
            scalar = self.layout.targeted(column.name) is not None or not one_run
            series = column in self.varying or not (scalar or len(self.table) == 1)
            if series and column not in (*labels, *common) and self.coded[column].numeric:
                labels[column] = common
        used = {each for own in labels.values() for each in own}
        firsts = np.array([rows[0] for rows in self.groups])
        inputs = set(map(fold, self.layout.inputs))
        columns = []
        for column in (each for each in self.table.columns if each not in used):
            coded = self.coded[column]
            if column in labels:
                cells = objects(self._cells(column, labels[column]))
                columns.append(replace(column.take(firsts), values=cells, cells=None))
            elif fold(column.name) in inputs and coded.varies(self.runs, gaps_count=False):
                raise InputError(
                    f"{self.table.source}: the input {column.name!r} differs between the rows of "
                    "one run. Give each run an id of its own."
                )
            else:
                columns.append(coded.last_given(self.runs, firsts))
        return Table(self.table.source, columns)

    def _label_columns(self, column: Column) -> list[Column]:
        """Return the columns that label one, as the rows of its longest run show."""
        given = self.coded[column].codes >= 0
        rows = max((rows[given[rows]] for rows in self.groups), key=len)
        rows = rows if len(rows) else max(self.groups, key=len)
        target = self.layout.target(column.name)
        keys = {axis.key for axis, _ in every_coordinate(target.operator.axes)} if target else set()
        offered = {
            each.name: each
            for each in self.outputs
            if (each in self.varying or len(rows) == 1 or positions(0, each.name).key in keys)
            and each is not column
            and self.layout.targeted(each.name) is None
            and (self.coded[each].codes[rows] >= 0).all()
        }
        # Numbers that all runs share are labels rather than results, wherever their column stands.
        common = [
            name
            for name, each in offered.items()
            if len(self.groups) > 1 and self.coded[each].count() == len(rows)
        ]
        if len(common) == 1:
            coded = self.coded[offered[common[0]]]
            rows = rows[np.argsort(coded.labels.places[coded.codes[rows]])]
            offered = {common[0]: coded.column} | offered
        name = self.layout.targeted(column.name) or column.name
        beside: dict[str, Labelled | Axis] = {}
        for heading, each in offered.items():
            beside[heading] = self._axis([each], rows)
        beside[name] = bare(np.zeros(len(rows)))
        try:
            (axis,) = with_labels(name, beside, self.layout.targets).axes
        except PairingError as error:
            raise InputError(f"{self.table.source}: {name!r} {error}.") from None
        found = dict.fromkeys(offered[level.name] for level, _ in every_coordinate((axis,)))
        if target is not None and not found:
            return []
        return self._completed(list(found), list(offered.values()), rows)

    def _completed(
        self, labels: list[Column], offered: Sequence[Column], rows: Ints
    ) -> list[Column]:
        """Add columns of names or counts, such as a station's, until they tell the `rows` apart."""

        def distinct(columns: Sequence[Column]) -> int:
            return len(
                set(zip(*(self.coded[c].codes[rows].tolist() for c in columns), strict=True))
            )

        texts = [each for each in offered if not self.coded[each].numeric]
        counts = [each for each in offered if each.values.dtype.kind == "i"]
        if not labels:
            counts = [each for each in counts if self.coded[each].labels.timed]
        found = list(labels)
        for column in (*texts, *counts):
            if distinct(found) < min(len(rows), distinct([*found, column])):
                found.append(column)
        return found if distinct(found) == len(rows) else labels

    def _refuse_unknown_labels(self, column: Column) -> None:
        """Refuse to go by the order of the rows while another column may say which is which."""
        target = self.layout.target(column.name)
        others = [each.name for each in self.varying if not self.layout.targeted(each.name)]
        if others and target is not None and meaningful(target.operator.axes):
            wanted = next(every_coordinate(target.operator.axes))[0].name
            remedy = Message("Pass ", Argument("rename", {others[0]: wanted}), " if that one does")
            raise InputError(
                f"{self.table.source} has several rows of {column.name!r} for a run, and none of "
                f"the columns {listing(others)} is known to hold its target's labels in every "
                "row. ",
                remedy if wanted else "Give the index of the target the name of one",
                ".",
            )

    def _axis(self, labels: Sequence[Column], rows: Ints) -> Axis:
        levels = [self.coded[c].labels.take(self.coded[c].codes[rows].tolist()) for c in labels]
        if not levels:
            return positions(len(rows))
        return points("", levels) if levels[1:] else levels[0]

    def _cells(self, column: Column, labels: Sequence[Column]) -> list[Cell]:
        values = column.numbers()
        codes = np.array([self.coded[each].codes for each in labels]).reshape(-1, len(values))
        placed = np.asarray((codes >= 0).all(axis=0))
        for row in np.flatnonzero(~placed & ~np.isnan(values))[:1]:
            raise InputError(
                f"{column.where(row)} has no label in {listing(each.name for each in labels)}. "
                "Fill it in, or remove the row."
            )
        axes: dict[tuple[int, bytes], Axis] = {}
        cells = []
        for group in self.groups:
            rows = group[placed[group]]
            key = len(rows), codes[:, rows].tobytes()
            if key not in axes:
                axes[key] = self._axis(labels, rows)
            cells.append(Cell(Labelled(values[rows], (axes[key],)), padded=True))
        return cells
