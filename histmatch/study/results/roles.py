"""Which column of a table is the id, an input, an output or something else."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, listing
from histmatch._types import Bools, Ints
from histmatch.problem.records import LOST, TIMED_OUT
from histmatch.problem.space import RESERVED
from histmatch.study.results.labelled import ArrayColumn
from histmatch.study.results.names import Renaming, key_of, parent_of
from histmatch.tables.cells import fold, number
from histmatch.tables.table import Column, Table

OUTPUT_NAMES = ("output", "variable", "name", "target", "metric", "quantity")
# Statuses that blame the machine, among them SLURM's, and how each begins a run's error.
LOSSES: dict[str | None, str] = {
    **dict.fromkeys(("timeout", "timed out", "deadline"), TIMED_OUT),
    **dict.fromkeys(("lost", "cancelled", "preempted", "node_fail", "boot_fail"), LOST),
    **dict.fromkeys(("out_of_memory", "out of memory", "oom"), LOST),
}
_STATUSES = ("pending", "ok", "failed", "withdrawn", *LOSSES)


@dataclass(frozen=True)
class Roles:
    """A table's columns under the problem's own names.

    `absent` marks, for an output of a long table, the runs that have no row for it. `labels` are
    the user's own names for the runs, and `keys` any that came without a heading. `failed` marks
    the rows that a separate list reports. `arrays` has a `ToldArray` for each run and array output.
    """

    source: str
    first: Column
    ids: Column | None
    inputs: dict[str, Column]
    outputs: dict[str, Column]
    extras: dict[str, Column]
    status: Column | None = None
    error: Column | None = None
    absent: dict[str, Bools] = field(default_factory=dict)
    labels: Column | None = None
    keys: Column | None = None
    failed: Bools | None = None
    arrays: dict[str, Column] = field(default_factory=dict)

    @property
    def join(self) -> Column | None:
        """The column by which this table is joined to another."""
        return self.labels or self.ids

    @property
    def others(self) -> list[str]:
        """The names of the columns and arrays that are neither ids, inputs nor targeted."""
        untargeted = (
            name
            for name, column in self.arrays.items()
            if any(told is not None and not told.targeted for told in column.values)
        )
        return list(dict.fromkeys([*self.extras, *untargeted]))

    def __len__(self) -> int:
        return len(self.first.values)

    def where(self, row: int) -> str:
        """Name a row for a message."""
        return f"{self.first.place} {self.first.rows[row]}"


def _claim(table: Table, wanted: Sequence[str]) -> tuple[dict[str, Column], list[Column]]:
    """Find the wanted names among the columns, exact spellings first; return the rest too."""
    exact: dict[str, list[Column]] = defaultdict(list)
    loose: dict[str, list[Column]] = defaultdict(list)
    names = set(wanted)
    for column in (each for each in table.columns if not isinstance(each, ArrayColumn)):
        (exact[column.name] if column.name in names else loose[key_of(column.name)]).append(column)
    open_keys = Counter(key_of(name) for name in wanted if name not in exact)
    found = {}
    used = set()
    for name in wanted:
        key = key_of(name)
        columns = exact.get(name) or loose.get(key)
        if not columns:
            continue
        if name not in exact and open_keys[key] > 1:
            rivals = [other for other in wanted if key_of(other) == key]
            raise InputError(
                f"{table.source}: the column {columns[0].name!r} could be any of "
                f"{listing(rivals)}; spell it exactly."
            )
        if name not in RESERVED[1:] and any(
            labels_of(c) != labels_of(columns[0]) for c in columns[1:]
        ):
            raise InputError(
                f"{table.source}: the columns {listing(c.name for c in columns)} all stand for "
                f"{name!r}, and they differ; remove or rename all but one."
            )
        found[name] = columns[0]
        used.update(columns)
    return found, [column for column in table.columns if column not in used]


def labels_of(column: Column) -> list[Any]:
    """Return values that are equal where the cells are, however a number is written."""

    def label(cell: object) -> Any:
        if isinstance(cell, str):
            value = number(cell)
            cell = cell.strip() if value is None else value
        return None if cell != cell else cell

    return [label(cell) for cell in column.values.tolist()]


def spread_over(column: Column, rows: Ints, name: str | None = None) -> Column:
    """Take rows of a column, with a gap wherever the row is -1."""
    taken = column.take(np.maximum(rows, 0), name)
    gaps = rows < 0
    if not gaps.any():
        return taken
    values = taken.values.astype(object if taken.values.dtype == object else float)
    values[gaps] = None
    cells = taken.cells and ["" if gap else c for gap, c in zip(gaps, taken.cells, strict=True)]
    return replace(taken, values=values, cells=cells)


def _widen(
    table: Table,
    found: dict[str, Column],
    rest: list[Column],
    inputs: Sequence[str],
    on: str,
    rename: Renaming,
) -> tuple[Table, dict[Column, Bools]] | None:
    """Turn a long table (run, output, value) into one with a column for each output."""
    spare = {fold(column.name): column for column in rest}
    naming = next((spare[name] for name in OUTPUT_NAMES if name in spare), None)
    keys = [found[name] for name in (on, "run") if name in found][:1]
    keys = keys or [found[name] for name in inputs if name in found]
    if naming is None or "value" not in spare or not keys:
        return None
    for row, cell in enumerate(naming.values.tolist()):
        if cell is None or cell != cell:
            raise InputError(f"{naming.where(row)} is empty; name the output or remove the row.")
    # A repeated pair of run and output opens another row: a replicate, or a conflict to report.
    seen: Counter[tuple[object, str]] = Counter()
    places: dict[tuple[object, int], int] = {}
    firsts: list[int] = []
    cells: dict[str, dict[int, int]] = defaultdict(dict)
    pairs = zip(zip(*map(labels_of, keys), strict=True), map(str, naming.values), strict=True)
    for row, (run, output) in enumerate(pairs):
        seen[run, output] += 1
        place = places.setdefault((run, seen[run, output]), len(places))
        if place == len(firsts):
            firsts.append(row)
        cells[output][place] = row
    wide = np.empty(len(table), dtype=np.intp)
    for held in cells.values():
        wide[list(held.values())] = list(held)
    columns = []
    absent = {}
    for column in table.columns:
        if column is naming or column is spare["value"]:
            continue
        codes = pd.factorize(pd.Series(column.values).astype(str))[0]
        varies = np.flatnonzero(codes != codes[firsts][wide])
        if not len(varies) or column in keys:
            columns.append(column.take(np.array(firsts, dtype=np.intp)))
        elif any(column is found.get(name) for name in inputs):
            raise InputError(
                f"{column.where(varies[0])}: the input differs from that in the run's first row."
            )
    for output, held in cells.items():
        rows = np.full(len(firsts), -1)
        rows[list(held)] = list(held.values())
        columns.append(spread_over(spare["value"], rows, rename(output)))
        absent[columns[-1]] = rows < 0
    return Table(table.source, columns), absent


def _name_extras(columns: Iterable[Column], taken: Collection[str]) -> dict[str, Column]:
    extras: dict[str, Column] = {}
    for column in columns:
        # This undoes the renaming in an exported table of runs.
        name = column.name.removesuffix(" (output)")
        name = name if name in taken else column.name
        copies = (f"{name} ({count})" for count in range(2, len(extras) + 3))
        extras[next(c for c in copies if c not in extras) if name in extras else name] = column
    return extras


def assign_roles(
    table: Table, inputs: Sequence[str], required: Sequence[str], on: str | None, rename: Renaming
) -> Roles:
    """Sort a table's columns, widening it first if it is long."""
    if not table.columns:
        raise InputError(f"{table.source} has no columns.")
    wanted = list(dict.fromkeys([*inputs, *required, *RESERVED, on or "run"]))
    found, rest = _claim(table, wanted)
    gaps: dict[Column, Bools] = {}
    long = not found.keys() & set(required)
    if long and (widened := _widen(table, found, rest, inputs, on or "run", rename)):
        table, gaps = widened
        found, rest = _claim(table, wanted)
    arrays: dict[str, Column] = {c.name: c for c in rest if isinstance(c, ArrayColumn)}
    rest = [column for column in rest if not isinstance(column, ArrayColumn)]
    if on is not None and on not in found and table.keys is not None:
        found[on] = replace(table.keys, name=on)
    outputs = {name: found[name] for name in required if name in found}
    # An array output that failed in every run is one column of NaN, with no shape to spread.
    whole = {fold(column.name): column for column in rest}
    for name in required:
        column = whole.get(fold(parent_of(name) or ""))
        if name not in outputs and column is not None:
            finite = np.flatnonzero(np.isfinite(column.numbers()))
            if len(finite):
                raise InputError(
                    f"{column.where(finite[0])} holds one number, but its target is an array. "
                    f"Give an array in each cell, or a column for each element, such as {name!r}."
                )
            outputs[name] = column
    used = set(outputs.values())
    rest = [column for column in rest if column not in used]
    status = found.get("status")
    words = set() if status is None else set(map(str, status.values.tolist()))
    if not words or not all(fold(word) in _STATUSES for word in words):
        # Not a study's own bookkeeping, so these are columns like any other.
        rest += [found[name] for name in RESERVED[1:] if name in found]
    elif "error" in found and found["error"].values.dtype != object:
        rest.append(found["error"])  # A number called error is an output, such as a misfit.
    return Roles(
        source=table.source,
        first=table.columns[0],
        ids=found.get("run"),
        inputs={name: found[name] for name in inputs if name in found},
        outputs=outputs,
        extras=_name_extras(rest, {*inputs, *RESERVED}),
        status=status,
        error=found.get("error"),
        absent={name: gaps[column] for name, column in outputs.items() if column in gaps},
        labels=None if on in (None, "run") else found.get(on or ""),
        keys=table.keys,
        arrays=arrays,
    )
