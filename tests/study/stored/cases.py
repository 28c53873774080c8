"""A small study for each kind of model, and what a later version must find in its file.

`python tests/study/stored/cases.py FOLDER` writes them with the installed version. Do that once,
when a format is released: the folder `format-1` was written by commit 61a5410.
"""

import json
import lzma
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import histmatch as hm

SQUARE = {"a": (0, 1), "b": (0, 1)}
TIMES = np.linspace(0.2, 2, 14)
PAIR = {"f": hm.Target(1.0, sd=0.05), "g": hm.Target(2.2, sd=0.1, discrepancy_sd=0.05)}


def smooth(a, b):
    return {"f": np.sin(4 * a) * b + a, "g": np.exp(2 * a * b + 0.3 * np.cos(7 * b))}


def jump(a, b):
    return {"y": np.exp(a + b) + 20 * (a > 0.45)}


def crashing(a, b):
    return {"f": np.nan, "g": np.nan} if a + b > 1.35 else smooth(a, b)


def noisy(a, b, seed):
    error = np.random.default_rng(seed).normal(size=2)
    return {"f": a + b * b + 0.05 * np.exp(a) * error[0], "g": 2 + a - b + 0.1 * error[1]}


def series(a, b):
    return {"y": np.exp(-TIMES * 3 * a) + 2 + np.sin(4 * TIMES * b)}


def noisy_series(a, b, seed):
    return {"y": series(a, b)["y"] + np.random.default_rng(seed).normal(0, 0.04, 14).cumsum()}


def mixed(a, b, c, k):
    return {"y": np.exp(0.4 * a + 0.3 * np.log(b) + 0.3 * (c == "y")) + 0.1 * k}


def ridge(a, b, c):
    return {"y": np.sin(5 * (a + b - 0.7 * c)) + 0.1 * c}


def light(table):
    return table["b"] * table["k"] < 25


class Cubic:
    """Least squares on a cubic in two inputs."""

    def terms(self, X):
        return np.column_stack(
            [X[:, 0] ** i * X[:, 1] ** j for i in range(4) for j in range(4 - i)]
        )

    def fit(self, X, y):
        self.weights = np.linalg.lstsq(self.terms(X), y)[0]
        self.residuals = y - self.terms(X) @ self.weights

    def predict(self, X):
        mean = self.terms(X) @ self.weights
        return mean, np.ones_like(mean) * self.residuals.var(axis=0)


class JointCubic(Cubic):
    correlated = True

    def output_covariance(self, X):
        return np.tile(np.cov(self.residuals.T), (len(X), 1, 1))


def revise(study):
    study.revise({"f": hm.Target(0.8, sd=0.05)}, cutoff=2.5)


def swap_emulator(study):
    study.revise(emulator=hm.GaussianProcess(kernel="matern32", trend="linear"))


@dataclass
class Case:
    """`shows` is a text that the stored waves must hold, or the case tests nothing."""

    simulate: Callable
    targets: dict
    shows: str = '"process": {'
    space: object = field(default_factory=lambda: SQUARE)
    options: dict = field(default_factory=dict)
    own: dict = field(default_factory=dict)
    sizes: tuple = (24, 16, 8)
    replicates: int = 1
    then: Callable = lambda study: None

    def study(self, path):
        quick = {"sampler": hm.samplers.SubsetSimulation(chains=100, correlation=0.5)}
        space = hm.Space(self.space, self.own.get("constraint"))
        options = quick | {"samples": 50, "emulator": self.own.get("emulator")} | self.options
        return hm.Study(space, self.targets, path=path, **options)

    def build(self, path):
        study = self.study(path)
        study.run(self.simulate, *self.sizes, 0, progress=False, replicates=self.replicates)
        self.then(study)
        return study


SERIES = {"y": hm.Target(series(0.5, 0.5)["y"], sd=0.1)}
CASES = {
    "jump": Case(jump, {"y": hm.Target(23, sd=0.2)}, '"sides"', sizes=(44, 36, 8)),
    "crashes": Case(crashing, PAIR, '"crashes": {', sizes=(38, 30, 8)),
    "noise": Case(noisy, PAIR, '"squares"', sizes=(72, 48, 24), replicates=3),
    "noise_without_replicates": Case(noisy, PAIR, '"squares"', sizes=(40, 30, 10)),
    "components": Case(series, SERIES, '"axes"'),
    "noisy_components": Case(
        noisy_series, SERIES, '"noises": [[', sizes=(56, 40, 16), replicates=2
    ),
    "mixed": Case(
        mixed,
        {"y": hm.Target.between(2.0, 2.3)},
        space={
            "a": stats.norm(1, 0.5),
            "b": hm.LogUniform(0.1, 10),
            "c": hm.Categorical(["x", "y", "z"]),
            "k": hm.Integer(1, 4),
        },
        own={"constraint": light},
        sizes=(32, 24, 8),
    ),
    "oblique": Case(
        ridge,
        {"y": hm.Target(0.5, sd=0.02)},
        '"ridges": [[',
        space=SQUARE | {"c": (0, 1)},
        sizes=(48, 40, 8),
    ),
    "multivariate": Case(
        lambda a, b: series(a, b) | {"f": smooth(a, b)["f"]},
        SERIES | {"f": PAIR["f"]},
        '"axes"',
        options={
            "measure": "multivariate",
            "discrepancy_covariance": 0.002 * 0.5 ** np.abs(np.subtract.outer(*[range(15)] * 2)),
        },
    ),
    "many_targets": Case(
        lambda a, b: {"y": a + np.sin(b * np.linspace(0, 2, 40))},
        {"y": hm.Target(0.5 + np.sin(np.linspace(0, 1, 40)), sd=0.1)},
        '"axes"',
        sizes=(16, 12, 4),
    ),
    "textbook": Case(smooth, PAIR, options={"textbook": True}),
    "left_out": Case(smooth, PAIR, "more informative", options={"max_outputs": 1}),
    "empty": Case(smooth, PAIR | {"f": hm.Target(9, sd=0.05)}, '"unreachable"'),
    "revised": Case(smooth, PAIR, then=revise),
    "pending": Case(smooth, PAIR, then=lambda study: study.ask(4)),
    "own_emulator": Case(smooth, PAIR, '"process": null', own={"emulator": Cubic()}),
    "swapped_emulator": Case(smooth, PAIR, own={"emulator": Cubic()}, then=swap_emulator),
    "joint": Case(
        smooth,
        PAIR,
        '"model": {}',
        options={"measure": "multivariate"},
        own={"emulator": JointCubic()},
    ),
    "many_runs": Case(
        lambda a, b: {"y": round(np.sin(a * b / 600) + a / 70, 2)},
        {"y": hm.Target(1, sd=0.02)},
        "2,000 of",
        space={"a": hm.Integer(0, 69), "b": hm.Integer(0, 69)},
        sizes=(2050, 2050, 8),
    ),
}


def observed(study, points):
    """Return what a user can read from a study, as JSON values."""

    def listed(table):
        return table.astype(object).where(table.notna(), None).to_dict("list")

    return {
        "points": listed(points),
        "runs": listed(study.runs.reset_index()),
        "status": study.summary().status,
        "waves": [
            {
                "run_ids": wave.run_ids,
                "cutoff": wave.nroy.cutoff,
                "volume": list(wave.nroy.volume),
                "sample": listed(wave.nroy.points.head(3)),
                "precision": wave.precision,
                "scores": wave.nroy.implausibility(points).tolist(),
                "by_output": listed(wave.nroy.implausibility(points, by_output=True).iloc[:, :3]),
                "validation": listed(wave.validation.reset_index().head(3)),
                "tests": len(wave.errors),
                "errors": listed(wave.errors[:: max(len(wave.errors) // 25, 1)]),
            }
            for wave in study.waves
        ],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", hm.HistmatchWarning)
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            study = case.build(Path(scratch, "study.db"))
            stored = study.path.read_bytes()
        if case.shows.encode() not in stored:
            sys.exit(f"{name} no longer holds {case.shows}; change the case until it does")
        parts = [study.space.sample(20, seed=1), study.runs[study.space.names].head(3)]
        points = pd.concat([*parts, *(wave.nroy.points.head(8) for wave in study.waves)])
        expected = json.dumps(observed(study, points.infer_objects())).encode()
        Path(sys.argv[1], f"{name}.db.xz").write_bytes(lzma.compress(stored))
        Path(sys.argv[1], f"{name}.json.xz").write_bytes(lzma.compress(expected))
