"""A separate list of the runs that failed."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from histmatch._errors import InputError, InputTypeError, check_count
from histmatch._messages import Argument
from histmatch._types import Bools
from histmatch.problem.runs import Run
from histmatch.study.results.labels import Label, labels_with_gaps, read_labels
from histmatch.study.results.names import Renaming, key_of
from histmatch.study.results.positions import stack, take_rows
from histmatch.study.results.roles import Roles
from histmatch.tables.cells import Missing, Notation, kind_of
from histmatch.tables.read import Reader
from histmatch.tables.table import Column, objects
from histmatch.tables.text import FilePath, read_text


def _column(cells: Sequence[object], source: str, name: str) -> Column:
    return Column(name, objects(cells), f"{source}, entry", range(1, len(cells) + 1), Notation())


def _read_file(path: FilePath, heading: str, rename: Renaming) -> Column:
    """Read the column of ids from a table, or else a plain list of them."""
    reader = Reader(missing=Missing())
    table = None
    with suppress(InputError):
        table = reader.load(path, [heading, *rename.sources_of([heading])])
    for column in table.columns if table else ():
        if key_of(rename(column.name)) == key_of(heading):
            return column
    if str(path).lower().endswith((".npy", ".npz", ".xlsx", ".parquet")):
        columns = (table or replace(reader, names=[heading]).load(path)).columns
    else:
        # A header shows itself only above numbers; among texts it would be the first label.
        numbers = table is not None and all(c.values.dtype != object for c in table.columns)
        if table is None or not numbers or not len(table):
            text = re.sub(r"(?m)(^|\s)#.*", "", read_text(path))
            words = [word.strip(" '") for word in re.split(r'[\n\t,;\[\]"]', text)]
            if all(kind_of(part) == "number" for word in words for part in word.split()):
                words = " ".join(words).split()
                words = [word if word.isdecimal() else str(_number(word)) for word in words]
            words = [word for word in words if word and key_of(word) != key_of(heading)]
            return _column(words[bool(words and "fail" in words[0].lower()) :], str(path), heading)
        columns = table.columns
    if len(columns) != 1:
        raise InputError(f"{path} must be a plain list of runs, or have a column {heading!r}.")
    return columns[0]


def _number(word: str) -> float | str:
    """Undo a format such as the ``3.000e+00`` of `numpy.savetxt`."""
    with suppress(ValueError):
        return float(word) if float(word).is_integer() else word
    return word


@dataclass(frozen=True)
class Failures:
    """Ids or labels; or, with `start`, numbers of rows counted from there."""

    column: Column
    start: int | None
    length: int | None = None

    @classmethod
    def of(cls, given: object, start: object, heading: str, rename: Renaming) -> "Failures | None":
        """Accept a list, a file or a boolean for each row. None stands for no failures."""
        start = None if start is None else check_count("count_from", start, least=0, most=1)
        if given is None:
            if start is not None:
                raise InputError(
                    Argument("count_from"),
                    " applies to ",
                    Argument("failed"),
                    ", which is not given.",
                )
            return None
        if isinstance(given, str | os.PathLike):
            column = _read_file(given, heading, rename)
        elif isinstance(given, Mapping) or getattr(given, "ndim", 1) > 1:
            raise InputTypeError("failed takes a list of runs, as in [3, 7], or a file of them.")
        else:
            cells = list(given) if isinstance(given, Iterable) else [given]
            column = _column(cells, "the list of failed runs", heading)
        cells = column.values.tolist()
        if cells and all(isinstance(cell, bool | np.bool_) for cell in cells):
            rows = np.flatnonzero(cells).tolist()
            return cls(_column(rows, "the list of failed runs", heading), 0, len(cells))
        if len(cells) > 2 and set(read_labels(column)) <= {0, 1}:
            raise InputError(f"{column.where(2)}: list the runs that failed, not a flag for each.")
        return cls(column, start) if cells else None

    def _rows(self, count: int, source: str, ids: Sequence[Label | None] | None) -> Bools:
        """Mark the listed rows among `count`, which have `ids` or none."""
        if self.length not in (None, count):
            raise InputError(f"failed has {self.length} booleans, but {source} has {count} rows.")
        if self.start is not None:
            ids = range(self.start, self.start + count)
        elif ids is None:
            raise InputError(
                f"{source} has no ids for ",
                Argument("failed"),
                " to name. If it lists numbers of rows, say how they are counted: pass ",
                Argument("count_from", 0),
                " or ",
                Argument("count_from", 1),
                ".",
            )
        listed = read_labels(self.column)
        present = set(ids)
        for row, label in enumerate(listed):
            if label not in present:
                kind = "run" if self.start is None else f"row, counting from {self.start},"
                fault = f"{self.column.where(row)}: {source} has no {kind} {label!r}."
                if self.start is not None:
                    raise InputError(fault)
                counts = Argument("count_from", 0), " or ", Argument("count_from", 1)
                raise InputError(fault, " For numbers of rows, pass ", *counts, ".")
        chosen = set(listed)
        return np.array([label in chosen for label in ids], dtype=bool)

    def in_order(
        self, tables: Sequence[Roles], settings: Roles | None, known: Mapping[int, Run]
    ) -> list[Roles]:
        """Mark rows that follow the inputs or the pending runs, and put back any left out."""
        table = stack(tables)
        if settings is not None:
            source = settings.source
            ids = labels_with_gaps(settings.join) if settings.join else None
            failed = self._rows(len(settings), source, ids)
        else:
            pending = sorted(number for number, run in known.items() if run.status == "pending")
            over = {number for number, run in known.items() if run.status == "failed"}
            old = self.start is None and set(read_labels(self.column)) <= over
            if not pending or (old and len(table) != len(pending)):
                return list(tables)  # This was told before.
            source = "the list of pending runs"
            failed = self._rows(len(pending), source, pending)
        if len(table) == (~failed).sum():
            table = take_rows(table, np.where(failed, -1, np.cumsum(~failed) - 1))
        elif len(table) != len(failed):
            raise InputError(
                f"{table.source} has {len(table)} rows, but {source} has {len(failed)}, of which "
                f"{failed.sum()} failed. Give a row for every run, or for each that did not fail."
            )
        return [replace(table, failed=failed)]

    def by_id(
        self, tables: Sequence[Roles], settings: Roles | None, required: Sequence[str]
    ) -> list[Roles]:
        """Mark the rows of failed runs, and add a table for those that have none."""
        if not tables and settings is None:
            raise InputError(
                Argument("failed"),
                " needs a table of results, or ",
                Argument("inputs"),
                ", beside it.",
            )
        column = self.column
        model = settings or stack(tables)
        if model.join is None:
            if settings is not None:
                return list(tables)  # These cannot be joined, which is reported next.
            return [replace(model, failed=self._rows(len(model), model.source, None))]
        if self.start is not None:
            column = model.join.take(np.flatnonzero(self._rows(len(model), model.source, None)))
        listed = read_labels(column)
        chosen = set(listed)
        marked = []
        seen: set[Label | None] = set()
        for table in tables:
            labels = labels_with_gaps(table.join) if table.join else [None] * len(table)
            seen.update(labels)
            marked.append(replace(table, failed=np.array([label in chosen for label in labels])))
        rows = list({label: row for row, label in enumerate(listed) if label not in seen}.values())
        if not rows:
            return marked
        ids = column.take(np.array(rows), model.join.name)
        gaps = replace(ids, values=np.full(len(rows), np.nan), cells=None)
        labelled = (tables[0] if tables else model).labels is not None
        absent = Roles(
            source="the list of failed runs",
            first=ids,
            ids=None if labelled else ids,
            inputs={},
            outputs=dict.fromkeys(required, gaps),
            extras={},
            labels=ids if labelled else None,
            failed=np.ones(len(rows), dtype=bool),
        )
        return [*marked, absent]
