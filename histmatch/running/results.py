"""From the values of a call to the record of a finished run."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from histmatch._errors import listing, printable, suggest
from histmatch.problem.elements import element_index, element_name, element_names, parent_name
from histmatch.problem.indexes import axis_of
from histmatch.problem.labels import Axis, Labelled, meaningful, say
from histmatch.problem.observation import PairingError
from histmatch.problem.records import Cause, Failure
from histmatch.problem.runs import Run
from histmatch.problem.targets import Target
from histmatch.running.calls import CallOutcome, missing_output, one_line
from histmatch.running.label_columns import with_labels
from histmatch.running.recording import Recorded, bare, masked, record, say_not_kept, within_limit
from histmatch.running.values import InFile, TooLarge, Value
from histmatch.tables.cells import Missing


@dataclass(frozen=True)
class Expected:
    """What is asked of each run: the columns that are `required`, and the `targets` that pair them.

    With no column required, as in a forecast, an output that does not fit its target is kept under
    its own labels. `missing` has the declared codes for a missing value.
    """

    required: Collection[str]
    targets: Mapping[str, Target]
    missing: Missing | None

    @property
    def wanted(self) -> frozenset[str]:
        """The names under which a simulator may return what is required."""
        return frozenset(self.required) | {*map(parent_name, self.required), *self.targets}


@dataclass
class _Outputs:
    """One run's columns and arrays, and the `faults` of those that have a target."""

    columns: dict[str, float | str] = field(default_factory=dict)
    arrays: dict[str, Labelled] = field(default_factory=dict)
    faults: list[Failure] = field(default_factory=list)


def lacks_outputs(run: Run, required: Iterable[str]) -> bool:
    """Whether the simulator ended normally yet left out a required column, as after a typo."""
    return run.cause is Cause.MISSING_OUTPUT and any(c not in run.outputs for c in required)


def _array(name: str, table: Mapping[str, Labelled | Axis], expected: Expected) -> Recorded:
    """Return the columns of one array output."""
    output = table[name]
    target = expected.targets.get(name)
    assert isinstance(output, Labelled)
    if target is None and _positions_required(name, output, expected.required):
        return _by_position(name, output, expected.required)
    try:
        output = with_labels(name, table, expected.targets)
        found = record(name, output, target, expected.missing)
    except PairingError as error:
        found = Recorded({}, output, refusal=f"{name!r} {error}.")
    if found.refusal and not expected.required:
        return record(name, output, None)
    return found


def _positions_required(name: str, output: Labelled, required: Collection[str]) -> bool:
    """Tell whether an array without a target is required as a number, or by its elements."""
    if name in required:
        return output.values.size == 1
    return any(column in required for column in element_names(name, output.values.shape))


def _by_position(name: str, output: Labelled, required: Collection[str]) -> Recorded:
    if name in required:
        return Recorded({name: output.values.item()})
    pairs = zip(element_names(name, output.values.shape), output.values.flat, strict=True)
    columns = record(name, bare(output.values), None).columns
    columns |= {column: float(value) for column, value in pairs if column in required}
    return Recorded(columns, output if meaningful(output.axes) else None)


def _outputs(
    values: Mapping[str, Value], files: Mapping[str, Mapping[str, str]], expected: Expected
) -> _Outputs:
    """Lay a run's values out as columns. `files` has the neighbours of each `FileColumn`."""
    table: dict[str, Labelled | Axis] = {}
    for name, value in values.items():
        if isinstance(value, np.ndarray | Labelled | Axis):
            table[name] = bare(value) if isinstance(value, np.ndarray) else value
    found = _Outputs()
    for name, value in values.items():
        if isinstance(value, float | str):
            first = element_name(name, (0,))
            lone = first in expected.required and first not in values
            found.columns[first if lone else name] = value
        elif isinstance(value, TooLarge):
            say_not_kept(name, value.size)
        elif not isinstance(value, Axis):
            beside = table
            if name in files:
                own = {heading: key for heading, key in files[name].items() if key in table}
                beside = {key if key == name else h: table[key] for h, key in own.items()}
            recorded = _array(name, beside, expected)
            found.columns |= {
                c: x for c, x in recorded.columns.items() if c not in values or c == name
            }
            if recorded.kept is not None:
                found.arrays[name] = recorded.kept
            if recorded.refusal:
                found.faults.insert(0, missing_output(recorded.refusal))
            elif recorded.ended and expected.required:
                found.faults.append(recorded.ended)
    return found


def _only_rows(values: Mapping[str, Value], targets: Mapping[str, Target]) -> dict[str, Labelled]:
    """Return as a series each number that is the only row of its table, beside its time."""
    scalars = {name: value for name, value in values.items() if isinstance(value, float | str)}
    found = {}
    for name, target in targets.items():
        value, axes = scalars.get(name), target.operator.axes
        if not isinstance(value, float) or len(axes) != 1 or not axes[0].timed:
            continue
        beside = (axis_of([label], key) for key, label in scalars.items() if key not in targets)
        times = [axis for axis in beside if axis.timed and axis.dated == axes[0].dated]
        if len(times) == 1 and len(axes[0]) > 1:
            found[name] = Labelled(np.array([value]), (times[0],))
    return found


def _unusable(name: str, value: float | str, wanted: str) -> Failure:
    """Return the error for a targeted output that is a text, NaN or infinite."""
    cause = Cause.CRASH if isinstance(value, str) else Cause.NOT_FINITE
    return Failure(f"output {name!r} is {value!r}, not {wanted}", cause)


def _absence(column: str, values: Mapping[str, Value], required: Collection[str]) -> Failure:
    """Return the error of a run whose values do not give a required column."""
    name = column if column in values else parent_name(column)
    if name not in values:
        spare = values.keys() - {parent_name(other) for other in required}
        returned = listing(values) or "nothing"
        return missing_output(f"{name!r}; the simulator returned {returned}.{suggest(name, spare)}")
    value = values[name]
    if isinstance(value, str) or (isinstance(value, float) and not math.isfinite(value)):
        # A lone NaN in place of an array is a way of saying that the run failed.
        return _unusable(name, value, "an array of numbers")
    shape = np.shape(getattr(value, "values", value))  # type: ignore[arg-type]
    found = "a single number"
    if shape:
        found = (
            f"an array of length {shape[0]}" if len(shape) == 1 else f"an array of shape {shape}"
        )
    needs = "is a single number" if name == column else f"needs {column!r}"
    return missing_output(f"{name!r} is {found}, but its target {needs}")


def _fault(values: Mapping[str, Value], found: _Outputs, expected: Expected) -> Failure | None:
    """Return why a run that ended normally has failed, if it has."""
    if found.faults and found.faults[0].cause is Cause.MISSING_OUTPUT:
        return found.faults[0]
    for column in expected.required:
        if column not in found.columns:
            return _absence(column, values, expected.required)
    if found.faults:
        return found.faults[0]
    for column in expected.required:
        value = found.columns[column]
        if isinstance(value, str) or not math.isfinite(value):
            target = expected.targets.get(parent_name(column))
            axes = target.operator.labels if target else None
            at = f" (at {say(axes, element_index(column))})" if axes and meaningful(axes) else ""
            return _unusable(column, value, f"a finite number{at}")
    return None


def without_codes(run: Run, missing: Missing, required: Iterable[str]) -> Run:
    """Put NaN for the declared codes in a run's outputs, and fail it if a target has one."""
    run = replace(run, arrays={name: masked(each, missing) for name, each in run.arrays.items()})
    numbers = {name: value for name, value in run.outputs.items() if not isinstance(value, str)}
    coded = set(compress(numbers, missing.among(np.array(list(numbers.values())))))
    if not coded:
        return run
    run = replace(run, outputs={**run.outputs, **dict.fromkeys(coded, math.nan)})
    if run.status == "ok" and (bad := next((name for name in required if name in coded), None)):
        error = _unusable(bad, math.nan, f"a finite number (the code {numbers[bad]:.8g})")
        return replace(run, status="failed", error=error)
    return run


def finished(run: Run, outcome: CallOutcome, row: int, expected: Expected) -> Run:
    """Record in `run` its row of an outcome."""
    given = outcome.values[row] if outcome.values else {}
    files = {name: each.neighbours for name, each in given.items() if isinstance(each, InFile)}
    values = {n: each.value if isinstance(each, InFile) else each for n, each in given.items()}
    values |= _only_rows(values, expected.targets)
    found = _outputs(values, files, expected)
    error = outcome.error or _fault(values, found, expected)
    run = replace(
        run,
        status="failed" if error else "ok",
        outputs=found.columns,
        arrays=within_limit(found.arrays, expected.targets),
        error=one_line(error) if error else None,
        traceback=printable(outcome.traceback) if error and outcome.traceback else None,
        seconds=outcome.seconds / max(len(outcome.values), 1),
    )
    if expected.missing is None:
        return run
    return without_codes(run, expected.missing, expected.required)
