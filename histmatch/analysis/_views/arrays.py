"""An array output beside its target."""

from typing import NamedTuple

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.analysis._shared.checks import check_names
from histmatch.analysis._shared.sources import Source
from histmatch.analysis._views.outputs import finished_runs
from histmatch.problem.elements import element_names
from histmatch.problem.labels import Axes, Axis, every_coordinate
from histmatch.problem.packed import numbers_in
from histmatch.problem.targets import observed


class ArrayComparison(NamedTuple):
    """`runs` has an array for each good run, and `waves` the wave that first learned from it.

    The run `best`, in the row `row`, is nearest all the targets, and has the `misses` in sds. From
    `low` to `high` is acceptable, with a stochastic simulator's scatter there, if it is `noisy`.
    `ended` has an array for each run in which a curve ended early.
    """

    name: str
    axes: Axes
    value: Floats
    low: Floats
    high: Floats
    runs: Floats
    waves: Floats
    best: int
    row: int
    misses: Floats
    noisy: bool
    ended: Floats


Coordinate = tuple[Axis, tuple[int, ...]]


def geographic(axes: Axes) -> tuple[Coordinate, Coordinate] | None:
    """Return the latitudes and the longitudes with their dimensions, if there are both."""
    found = {a.key: (a, over) for a, over in every_coordinate(axes) if a.kind == "number"}
    return (found["lat"], found["lon"]) if "lat" in found and "lon" in found else None


def compare(source: Source, output: str | None, *, dimensions: int = 1) -> ArrayComparison:
    """Take the named array, or else the first that has so many `dimensions` or lies on a map."""
    criterion = source.settings.criterion
    runs = finished_runs(source)
    arrays = [
        name
        for name, t in source.settings.targets.items()
        if name in criterion.table.arrays
        and (np.ndim(t.low) >= dimensions or geographic(t.operator.axes))
    ]
    if not arrays:
        kind = "an array" if dimensions == 1 else "a field"
        raise InputError(f"no target is {kind}; hm.plot.outputs shows single numbers.")
    name = check_names("array output", [arrays[0] if output is None else output], arrays)[0]
    table = criterion.table
    target = source.settings.targets[name]
    values = runs[list(table.columns)].to_numpy()
    sd = np.sqrt(np.where(table.total_variance > 0, table.total_variance, np.var(values, 0) / 100))
    distance = np.log1p((table.gap(values) / (3 * sd + 1e-140)) ** 2).sum(axis=1)
    row = int(np.argmin(np.nan_to_num(distance, nan=np.inf)))
    for estimate in source.settings.estimates[:1]:  # the run from which the errors are estimated
        if estimate.run in runs.index:
            row = int(np.argmax(runs.index == estimate.run))
    scatter = np.zeros(len(table))
    if source.noisy and source.fitted.emulator_set.names == table.columns:
        scorer = source.fitted.scorer
        near = np.argsort(scorer.training.distance, kind="stable")[:5]
        scatter = scorer.emulator_set.replicate_variance(scorer.runs.features[near]).mean(axis=0)
    errors = np.sqrt(table.total_variance + scatter)
    misses = table.gap(values[row]) / (np.where(errors > 0, errors, sd) + 1e-140)
    spread = np.full((3, *np.shape(target.low)), np.nan)
    spread[:, observed(target)] = np.array([*table.reach(criterion.sigmas * errors), misses])[
        :, table.arrays[name]
    ]
    elements = element_names(name, spread.shape[1:])
    every = runs.reindex(columns=list(elements)).to_numpy()
    others = source.runs_with_outputs()
    ended = numbers_in([run.outputs for run in others if run.status != "ok"], elements)
    return ArrayComparison(
        name=name,
        axes=target.operator.axes,
        value=target.value,
        low=spread[0],
        high=spread[1],
        runs=every.reshape(-1, *spread.shape[1:]),
        waves=runs["wave"].to_numpy(),
        best=int(runs.index[row]),
        row=row,
        misses=spread[2],
        noisy=bool(scatter[table.arrays[name]].any()),
        ended=ended.reshape(-1, *spread.shape[1:]),
    )
