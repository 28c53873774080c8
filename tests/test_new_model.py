"""A new kind of model takes this one file: the rest of the package uses it without knowing it."""

from dataclasses import dataclass

import numpy as np
import pytest

import histmatch as hm
from histmatch.learning.cross_validation import CalibratedCrossValidation
from histmatch.learning.outputs import learn
from histmatch.models.protocol import Branch, Model
from histmatch.study.storage import schema


def terms(features):
    a, b = features.T
    return np.column_stack([np.ones_like(a), a, b, a * a, a * b, b * b])


@dataclass(frozen=True, eq=False)
class Quadratic(Model):
    weights: np.ndarray
    variance: float

    def branches(self, features, *, rough=False):
        mean = terms(features) @ self.weights[:, None]
        return [Branch(mean, np.full_like(mean, self.variance))]

    def describe(self):
        return "a quadratic"


class QuadraticEmulator:
    def fit(self, *_):
        pytest.fail("the registered way of learning must be used")

    predict = fit


@learn.register
def _(emulator: QuadraticEmulator, task):
    (training_data,) = task.training_data
    basis, values = terms(training_data.inputs), training_data.outputs
    inverse = np.linalg.pinv(basis)
    misses = (values - basis @ inverse @ values) / (1 - np.diag(basis @ inverse))
    model = Quadratic(inverse @ values, 2 * float(np.mean(misses**2)))
    left_out = Branch((values - misses)[:, None], np.full((len(values), 1), model.variance))
    return task.learned(model, CalibratedCrossValidation(left_out))


def simulate(a, b):
    return a + b * b + 0.01 * np.sin(9 * a)


def test_a_study_runs_stores_analyses_and_plots_a_new_kind_of_model(tmp_path, monkeypatch):
    kind = schema.stored(Quadratic, weights="weights", variance="variance")
    monkeypatch.setitem(schema.KINDS, "quadratic", kind)
    space, targets = {"a": (0, 1), "b": (0, 1)}, {"y": hm.Target(1, sd=0.03)}
    study = hm.Study(space, targets, path=tmp_path / "study.db", emulator=QuadraticEmulator())
    study.run(simulate, 30, 20, 10, progress=False)
    assert study.waves[-1].validation.loc["y", ["model", "basis"]].tolist() == [
        "a quadratic",
        "new runs",
    ]
    points = study.space.sample(4000, seed=0)
    true, kept = np.abs(simulate(points.a, points.b) - 1) < 0.09, study.nroy.contains(points)
    assert kept[true].mean() > 0.97
    assert true[kept].mean() > 0.85

    again = hm.Study.open(study.path, emulator=QuadraticEmulator())
    np.testing.assert_array_equal(again.nroy.contains(points), kept)
    draws = hm.analysis.posterior(again, n=2000).points
    assert simulate(draws.a, draws.b).mean() == pytest.approx(1, abs=0.01)
    assert hm.analysis.robust_design(again, scatter={"a": 0.005}).shortlist.shape[0] > 0
    assert hm.analysis.propagate(again, over="region", n=200).outputs["y"].between(0.8, 1.2).all()
    assert hm.plot.validation(again).axes
