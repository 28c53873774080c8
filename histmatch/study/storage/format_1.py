"""The waves of format 1, which kept hyperparameters and left the rest to the code of its day.

These are that code's rules and constants, frozen. Share none of them with `learning/`.
"""

import base64
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import digamma, polygamma

from histmatch._types import Bools, Floats, Ints
from histmatch.emulators._plugin import Plugin
from histmatch.emulators._process.fitted import Process
from histmatch.emulators._process.fitting import fit_process
from histmatch.emulators._process.gaussian_process import GaussianProcess, is_builtin
from histmatch.emulators._process.kriging import Data, Hyperparameters
from histmatch.emulators._replicates import Groups
from histmatch.learning.validation import Verdict
from histmatch.matching.emptiness import Explanation
from histmatch.matching.fitted_wave import FittedWave, WaveModels, WaveRecord, earlier_emulators
from histmatch.matching.pooling import RunCounts
from histmatch.matching.settings import Settings
from histmatch.matching.stopping import Progress
from histmatch.models.classifier import Classifier
from histmatch.models.components import Components, Joint
from histmatch.models.emulator_set import EmulatorSet, OutputGroup, PooledRuns
from histmatch.models.noise import Noise
from histmatch.models.protocol import Model
from histmatch.models.regimes import Regimes
from histmatch.models.scaled import Calibration, Scaled
from histmatch.models.transforms import Transform
from histmatch.models.validation_errors import (
    LEFT_OUT,
    ValidationErrors,
    errors_on_new_runs,
    pivoted_errors,
)
from histmatch.problem.designs import farthest_first
from histmatch.problem.estimate import Estimate
from histmatch.samplers._protocol import Findings
from histmatch.study.storage.omissions import read_omissions

Json = Mapping[str, Any]


def read_wave(
    data: Json, settings: Settings, previous: FittedWave | None, runs: Callable[[], pd.DataFrame]
) -> FittedWave:
    """Take a wave's record. Its models are rebuilt from the `runs` when they are first needed."""
    draws = data["draws"]
    recipe = data["recipe"]
    dim = len(settings.space)
    points, best, strays = (
        None
        if draws[key] is None
        else np.frombuffer(base64.b64decode(draws[key]), "<f8").reshape(-1, dim)
        for key in ("points", "best", "strays")
    )
    assert points is not None
    found = Findings(points, Estimate(*draws["volume"]), None if best is None else best[0])
    quiet = [group for group in recipe["blocks"] if not any(group["noises"])]
    record = WaveRecord(
        data["number"],
        data["seed"],
        RunCounts(data["ok_ids"], data["failed_ids"], data["finished"]),
        replace(found, effective_size=draws["effective_size"], strays=strays),
        data["explanation"] and Explanation(**data["explanation"]),
        Progress(**data["progress"]),
        tuple(Verdict(**verdict) for verdict in data["verdicts"]),
        tuple(data["notes"]),
        noisy=len(quiet) < len(recipe["blocks"]),
        crashes=bool(recipe["crashes"]),
        rough=tuple(
            b["outputs"][0] for b in quiet if (b["model"].get("process") or {}).get("nugget")
        ),
    )
    return FittedWave(settings, record, partial(_models, data, settings, previous, runs), previous)


def _models(
    data: Json, settings: Settings, previous: FittedWave | None, table: Callable[[], pd.DataFrame]
) -> WaveModels:
    names = settings.criterion.table.columns
    recipe = data["recipe"]
    cube = settings.cube
    good = table().loc[data["ok_ids"]]
    bad = table().loc[data["failed_ids"]]
    unit = np.ascontiguousarray(cube.to_unit(good))
    replicates = Groups.of(cube.features(unit))
    moments = np.array([replicates.moments(good[name].to_numpy(dtype=float)) for name in names])
    means = moments[:, 0].T
    scatter = moments[:, 1].T
    unit = unit[replicates.first]
    noisy = (scatter > 1e-20 * means.var(axis=0)).any(axis=0)
    noisy |= settings.stochastic and (replicates.counts > 1).sum() < 4
    ids = good.index.to_numpy(np.intp)[replicates.first]
    failed = cube.features(cube.to_unit(bad))
    runs = PooledRuns(
        ids, unit, cube.features(unit), means, scatter, replicates.counts, failed, noisy
    )

    low, high = settings.criterion.focus
    spread = np.quantile(means, 0.75, axis=0) - np.quantile(means, 0.25, axis=0)
    fallback = np.where(spread > 0, spread / 20, 1.0)
    tolerances = np.where(np.isfinite(high - low) & (high > low), (high - low) / 6, fallback)
    distance = np.log1p(np.abs(means - np.clip(means, low, high)) / tolerances / 3).sum(axis=1)
    template: Any = settings.emulator
    if template is None:
        template = GaussianProcess(trend="constant" if settings.textbook else "auto")
    rows = np.arange(len(ids))
    if len(rows) > 2000 and is_builtin(template):
        shuffled = np.random.default_rng(0).permutation(len(rows))
        near = shuffled[np.argsort(distance[shuffled], kind="stable")][:1000]
        rest = shuffled[~np.isin(shuffled, near)][:20_000]
        far = rest[farthest_first(runs.features[rest], 1000, runs.features[near])]
        rows = np.sort(np.concatenate([near, far]))
    nearer = np.searchsorted(np.sort(distance[rows]), distance[rows])
    weights = np.maximum(np.exp(-((nearer / max(len(rows) / 3, 12)) ** 2)), 0.1)

    rebuilder = _Rebuilder(template, runs, rows, weights / weights.sum(), settings.textbook, [])
    groups = tuple(rebuilder.group(part, names) for part in recipe["blocks"])
    ran = runs.features[np.sort(np.argsort(distance, kind="stable")[:300])]
    crashes = recipe["crashes"] and _classifier(
        np.vstack([ran, failed[-300:]]), recipe["crashes"], 2
    )
    emulator_set = EmulatorSet(names, runs, groups, crashes, read_omissions(recipe["left_out"]))
    return WaveModels(
        emulator_set,
        (
            *rebuilder.validation_errors,
            *errors_on_new_runs(emulator_set, earlier_emulators(settings, previous)),
        ),
    )


def _hyper(recipe: Json) -> Hyperparameters:
    lengths, bends, ridges, shrinkage = (
        np.array(recipe[key]) for key in ("lengths", "bends", "ridges", "shrinkage")
    )
    return Hyperparameters(
        lengths, bends, recipe["nugget"], ridges.reshape(-1, len(bends)), shrinkage
    )


def _left_out(model: Scaled) -> tuple[Floats, Floats]:
    assert isinstance(model.emulator, Process | Plugin)
    mean, variance, *_ = model.emulator.leave_one_out()
    return mean, variance


def _classifier(inputs: Floats, recipe: Json, sure: float) -> Classifier:
    means, variances, lengths = (np.array(recipe[k]) for k in ("means", "variances", "lengths"))
    data = Data(inputs, means, "matern52", np.empty(0, dtype=np.intp), variances)
    return Classifier(Process(data, Hyperparameters(lengths, 0 * lengths, recipe["nugget"])), sure)


def _noise(inputs: Floats, recipe: Json) -> Noise:
    squares, dof = (np.array(recipe["seen"][key]) for key in ("squares", "dof"))
    inputs = inputs[dof > 0]
    squares = squares[dof > 0]
    dof = dof[dof > 0]
    if recipe["process"] is None:
        return Noise(None, float(dof @ squares / dof.sum()))
    floor = np.quantile(squares[squares > 0], 0.1) / 4
    logs = np.log(np.maximum(squares, floor)) - digamma(dof / 2) + np.log(dof / 2)
    spread = polygamma(1, dof / 2) + 0.02
    hyper = _hyper(recipe["process"])
    process = fit_process(GaussianProcess(), inputs, logs, spread, hyper, search=False)
    return Noise(process, max(float(np.mean(squares / Noise(process, 1.0)(inputs))), 1.0))


@dataclass(frozen=True, eq=False)
class _Rebuilder:
    """Rebuilds models on some `rows` of the runs, and collects their leave-one-out errors."""

    template: Any
    runs: PooledRuns
    rows: Ints
    weights: Floats
    textbook: bool
    validation_errors: list[ValidationErrors]

    def group(self, part: Json, names: tuple[str, ...]) -> OutputGroup:
        columns = np.array([names.index(name) for name in part["outputs"]])
        recipe = part["model"]
        inputs = self.runs.features[self.rows]
        counts = self.runs.counts[self.rows]
        noises = tuple(noise and _noise(inputs, noise) for noise in part["noises"])
        of_means = [
            None
            if noise is None
            else (10 * noise(inputs) + (counts - 1) * own) / (counts + 9) / counts
            for noise, own in zip(noises, self.runs.scatter[self.rows][:, columns].T, strict=True)
        ]
        model: Model
        if len(columns) > 1:
            model = self._several(columns, recipe, of_means)
        elif "sides" in recipe:
            sides = np.array(recipe["sides"])
            first, second = recipe["experts"]
            both = self._one(columns[0], first, ~sides), self._one(columns[0], second, sides)
            model = Regimes(both, _classifier(inputs, recipe["gate"], 2.5))
        else:
            model = self._one(columns[0], recipe, np.ones(len(inputs), bool), of_means[0])
        return OutputGroup(columns, model, noises)

    def _scaled(
        self, recipe: Json, own: Bools | Ints | slice, outputs: Floats, noise: Floats | None
    ) -> Scaled:
        transform = Transform(**recipe["transform"])
        inputs = self.runs.features[self.rows[own]]
        emulator: Process | Plugin = Plugin(self.template, inputs, transform.forward(outputs))
        if recipe["process"]:
            noise = None if noise is None else noise * transform.slope(outputs) ** 2
            values = transform.forward(outputs)
            hyper = _hyper(recipe["process"])
            emulator = fit_process(self.template, inputs, values, noise, hyper, search=False)
        calibration = Calibration(recipe["inflation"], recipe["tested_up_to"], high=9.0)
        return Scaled(emulator, transform, calibration)

    def _one(self, column: int, recipe: Json, own: Bools, noise: Floats | None = None) -> Scaled:
        rows = self.rows[own]
        kept = np.arange(own.sum()) % 5 < 4
        outputs = self.runs.means[rows, column]
        inputs = self.runs.features[rows]
        model = self._scaled(recipe, own, outputs, noise)
        pivoted = np.full(len(rows), np.nan)
        if recipe["process"] and len(rows) >= inputs.shape[1] * 1.25 + 8:
            known = None if noise is None else noise[kept]
            rest = self._scaled(recipe, np.flatnonzero(own)[kept], outputs[kept], known)
            mean, variance = rest.moments(inputs[~kept])
            scatter = 0 if noise is None else (noise * model.transform.slope(outputs) ** 2)[~kept]
            misses = model.transform.forward(outputs[~kept]) - mean
            shape = rest.covariance(inputs[~kept])
            assert shape is not None
            pivoted[~kept] = pivoted_errors(misses, variance, scatter, shape)
        mean, variance = _left_out(model)
        moments = mean, model.calibration(mean, variance), pivoted
        self.validation_errors.append(
            ValidationErrors.of(self.runs, int(column), LEFT_OUT, rows, model.transform, *moments)
        )
        return model

    def _several(
        self, columns: Ints, recipe: Json, of_means: list[Floats | None]
    ) -> Components | Joint:
        outputs = self.runs.means[self.rows][:, columns]
        weights = self.weights
        transform = Transform(**recipe.get("transform", {}))
        values = transform.forward(outputs)
        noise = np.zeros_like(outputs)
        model: Components | Joint
        if recipe:
            noise += np.column_stack([0 * weights if each is None else each for each in of_means])
            noise *= transform.slope(outputs) ** 2
            projection, loadings = np.array(recipe["axes"])
            centre = weights @ values
            scores = (values - centre) @ projection.T
            known = [n and np.array(n) for n in recipe["noises"]]
            truncation = weights @ (values - centre - scores @ loadings) ** 2
            if noise.any():
                dropped = weights @ noise - np.array([weights @ n for n in known]) @ loadings**2
                truncation = np.maximum(truncation - np.maximum(dropped, 0), 0)
            truncation *= 2 * len(values) / max(len(values) - len(loadings) - 1, 1)
            parts = []
            left_out = []
            for each, score, own in zip(recipe["experts"], scores.T, known, strict=True):
                parts.append(self._scaled(each, slice(None), score, own))
                mean, variance = _left_out(parts[-1])
                left_out.append(
                    (mean, each["inflation"] * (variance - (0 if own is None else own)))
                )
            model = Components(tuple(parts), transform, centre, loadings, truncation)
            mean, variance = model.combine(left_out)
        else:
            model = Joint(Plugin(self.template, self.runs.features[self.rows], values))
            mean, variance = model.plugin.leave_one_out()
        variance = np.maximum(variance, 0)
        ratio = weights @ np.minimum((values - mean) ** 2 / (variance + noise + 1e-300), 100)
        inflation = 1.0 if self.textbook and not recipe else np.maximum(ratio, 1)
        for k, *moments in zip(columns, mean.T, (inflation * variance + noise).T, strict=True):
            self.validation_errors.append(
                ValidationErrors.of(self.runs, int(k), LEFT_OUT, self.rows, transform, *moments)
            )
        return replace(model, inflation=inflation)
