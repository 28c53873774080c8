"""Finding the wave, inputs, runs or points that a user means by a source."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError
from histmatch.analysis._shared.simulator import outputs_table
from histmatch.matching.implausibility import Criterion
from histmatch.matching.region import Region, state_behind
from histmatch.matching.wave import Wave, state_of, wave_of, waves_up_to
from histmatch.problem.records import ended_early
from histmatch.problem.runs import Run
from histmatch.problem.space import Space, as_space, cube_of
from histmatch.running.command import Command
from histmatch.study.study import Study, store_of


def as_wave(source: Study | Wave | Region) -> Wave:
    """Return a wave itself, a region's, or a study's last one."""
    if isinstance(source, Wave):
        return source
    if isinstance(source, Region):
        return wave_of(state_behind(source), None)
    if not isinstance(source, Study):
        raise InputTypeError(f"expected a Study or a Wave; got {type(source).__name__}.")
    if not source.waves:
        raise InputError("the study has no wave yet. Call run(simulator), or tell and advance.")
    return source.waves[-1]


def lineage(source: Study | Wave) -> list[Wave]:
    """Return a wave and all those before it, from the first."""
    return waves_up_to(as_wave(source))


def criterion_of(source: Study | Wave) -> Criterion:
    """Return the targets and the rule in force, even before the first wave."""
    holder = store_of(source) if isinstance(source, Study) else state_of(as_wave(source))
    return holder.settings.criterion


def is_noisy(source: Study | Wave) -> bool:
    """Tell whether the last wave, if there is one, found any output stochastic."""
    state = store_of(source).last if isinstance(source, Study) else state_of(as_wave(source))
    return bool(state and state.record.noisy)


def good_runs(source: Study | Wave) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the inputs and the outputs of the successful runs. A wave has only its targets."""
    if isinstance(source, Wave):
        emulator_set = state_of(source).emulator_set
        runs = emulator_set.runs
        unit = emulator_set.runs.unit
        rows = runs.having() & (np.abs(unit - 0.5) < 0.5 + 1e-9).all(axis=1)
        inputs = source.space.from_unit(unit[rows]).set_axis(runs.ids[rows])
        return inputs, pd.DataFrame(runs.means[rows], inputs.index, list(emulator_set.names))
    table = store_of(source).table()
    names = source.space.names
    placed = np.asarray(np.isfinite(cube_of(source.space).place(table)).all(axis=1))
    table = table.loc[(table["status"] == "ok") & placed].drop(columns=["wave", "status", "error"])
    return table[names], table.drop(columns=names).dropna(axis=1, how="all")


def runs_with_outputs(study: Study) -> list[Run]:
    """Return the runs that succeeded, and those in which a curve merely ended early."""
    runs = store_of(study).runs.values()
    return [run for run in runs if run.status == "ok" or ended_early(run.error)]


def recorded(source: Study | Wave) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the inputs and outputs of the runs from which any output can be learned.

    The outputs are as in `outputs_table`. A wave has only its targets.
    """
    if isinstance(source, Wave):
        return good_runs(source)
    table = store_of(source).table()
    names = source.space.names
    inside = np.isfinite(cube_of(source.space).place(table)).all(axis=1)
    placed = set(table.index[np.flatnonzero(inside)])
    outputs = {run.id: run.outputs for run in runs_with_outputs(source) if run.id in placed}
    values = outputs_table(outputs, names, reserved=("run", "wave", "status", "error"))
    return table.loc[values.index, names], values


def space_of(source: Any, space: Any, over: Any) -> Space:
    """Return the inputs of a study, or those given for a function."""
    own = source if isinstance(source, Mapping) else getattr(source, "space", None)
    if isinstance(own, Mapping) and not callable(source):
        if space is not None:
            raise InputError("the source has its own inputs; leave out space=.")
        return as_space(own)
    if not (callable(source) or isinstance(source, Command | pd.DataFrame)):
        raise InputTypeError(
            f"the source must be a Study, a Wave or a function; got {type(source).__name__}."
        )
    space = getattr(over, "space", None) if space is None else space
    if not isinstance(space, Mapping):
        raise InputError("give the inputs too, as in space={'x': (0, 1)}.")
    return as_space(space)


def points_of(given: Any, wanted: str) -> pd.DataFrame:
    """Return a table itself, or the `points` of a result. `wanted` begins the error."""
    table = given if isinstance(given, pd.DataFrame) else getattr(given, "points", None)
    if not isinstance(table, pd.DataFrame):
        raise InputTypeError(
            f"{wanted}, a space, a study, a DataFrame of inputs or a result that has `points`; got "
            f"{type(given).__name__}."
        )
    return table


def behind(source: Any, over: Any) -> tuple[Any, Any]:
    """Take a region, or a study's posterior, as its wave with itself for the inputs."""
    origin = as_wave(source) if isinstance(source, Region) else getattr(source, "wave", None)
    if not isinstance(origin, Wave):
        return source, over
    if over is not None:
        raise InputError(f"a {type(source).__name__} is itself what to draw from; leave out over=.")
    return origin, source
