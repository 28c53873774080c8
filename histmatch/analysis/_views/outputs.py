"""Outputs as they were run and as they are predicted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, check_count
from histmatch._types import Floats, Seed
from histmatch.analysis._shared.checks import Inputs, Outputs, choose_outputs
from histmatch.analysis._shared.sources import as_wave, criterion_of, good_runs, lineage
from histmatch.analysis._shared.subject import Subject
from histmatch.analysis._views.bins import Bins
from histmatch.matching.wave import Wave, state_of
from histmatch.problem.designs import MOST_POINTS, prior_draws
from histmatch.problem.space import Space, cube_of
from histmatch.problem.titles import titles_of
from histmatch.study.study import Study, store_of


def output_names(source: Study | Wave, outputs: Outputs) -> list[str]:
    """Return the named outputs, or all. An array's name stands for its observed elements."""
    return choose_outputs(criterion_of(source).table.columns, outputs, titles_of(source.targets))


def emulated(wave: Wave, outputs: Outputs) -> list[str]:
    """Return those of the named outputs that have an emulator."""
    having = wave.emulators
    names = [name for name in output_names(wave, outputs) if name in having]
    if not names:
        raise InputError("none of these outputs has an emulator in this wave; see wave.validation.")
    return names


def finished_runs(source: Study | Wave) -> pd.DataFrame:
    """Return the outputs of the good runs, with the `wave` that first learned from each."""
    names = list(criterion_of(source).table.columns)
    if isinstance(source, Study):
        runs = store_of(source).table().loc[lambda table: table["status"] == "ok"]
        if not len(runs):
            raise InputError("the study has no finished run yet. Call run(simulator), or tell.")
        return runs[names].astype(float).assign(wave=runs["wave"] + 1)
    first = {run: wave.number for wave in reversed(lineage(source)) for run in wave.run_ids}
    table = good_runs(source)[1].rename_axis("run")
    return table.assign(wave=[first[run] for run in table.index])


def output_samples(
    source: Study | Wave, outputs: Outputs = None, *, n: int = 2000, seed: Seed = 0
) -> pd.DataFrame:
    """Return the emulators' best guesses at `n` draws from the prior, and at the region's points.

    The first level of the index is ``"prior"`` or ``"region"``.
    """
    wave = as_wave(source)
    names = emulated(wave, outputs)
    columns = state_of(wave).emulator_set.names
    n = check_count("n", n, most=MOST_POINTS)
    prior = prior_draws(cube_of(wave.space), n, np.random.default_rng(seed))
    parts = {}
    for key, unit in (("prior", prior), ("region", state_of(wave).record.draws.points[:n])):
        if len(unit):
            mean = state_of(wave).scorer.predictive(cube_of(wave.space).features(unit)).moments()[0]
            parts[key] = pd.DataFrame(mean, columns=list(columns))[names]
    return pd.concat(parts, names=["over", None])


def unit_point(space: Space, point: Any, what: str) -> Floats:
    """Return a user's single setting in the unit cube."""
    unit = space.to_unit(point)
    if len(unit) != 1:
        raise InputError(f"{what} must be one setting of the inputs; got {len(unit)}.")
    if not ((unit >= -1e-9) & (unit <= 1 + 1e-9)).all():
        raise InputError(f"{what} lies outside the inputs' ranges.")
    return np.asarray(np.clip(unit[0], 0, 1))


def slices(
    source: Study | Wave,
    inputs: Inputs = None,
    outputs: Outputs = None,
    *,
    at: Mapping[str, Any] | None = None,
    n: int = 100,
) -> pd.DataFrame:
    """Return the emulators' `mean` and `sd` at `n` values of each input, the others held fixed.

    They are held `at` a setting: by default the region's most central point, or the nearest miss
    if it is empty. The table's ``attrs["at"]`` gives it. `inputs` is as in `optical_depth`.
    """
    wave = as_wave(source)
    subject = Subject.of(wave)
    space = wave.space
    names = emulated(wave, outputs)
    known = subject.landmarks
    n = check_count("n", n, least=2, most=10_000)
    centre = known[np.argmin(((known - known.mean(axis=0)) ** 2).sum(axis=1))]
    if at is not None:
        centre = unit_point(space, at, "at")
    parts = []
    columns = state_of(wave).emulator_set.names
    for name in subject.choose(inputs):
        axis = space.names.index(name)
        bins = Bins.of(name, space[name], n, centre[[axis]], False)
        unit = np.tile(centre, (len(bins), 1))
        unit[:, axis] = bins.unit_centres
        mean, variance = state_of(wave).scorer.predictive(cube_of(space).features(unit)).moments()
        for output in names:
            k = columns.index(output)
            labels = {"output": output, "input": name, "value": bins.values}
            parts.append(pd.DataFrame(labels).assign(mean=mean[:, k], sd=np.sqrt(variance[:, k])))
    table = pd.concat(parts, ignore_index=True)
    table.attrs["at"] = space.from_unit(centre[None]).to_dict("records")[0]
    return table
