"""The posterior of a study."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import histmatch as hm
from histmatch._normal import log_between
from histmatch.analysis import posterior, predictive
from histmatch.analysis._posterior.emulated import EmulatedLikelihood, correlated
from histmatch.matching.wave import Wave, state_of

QUICK = {"samples": 300, "sampler": hm.samplers.SubsetSimulation(chains=200, correlation=0.5)}
SQUARE = hm.Space({"a": (0, 1), "b": (0, 1)})
UNIT = np.random.default_rng(0).random((20, 2))


def wave_of(targets, model, runs=30, **settings):
    design = SQUARE.design(runs, seed=0)
    return Wave(SQUARE, targets, design.assign(**model(design.a, design.b)), **QUICK | settings)


def planes(a, b):
    return {"x": a + b, "y": a - b, "z": a}


def test_the_decay_chain_matches_the_exact_posterior():
    problem = hm.testbed.decay_chain()
    observed = pd.Series({name: target.value for name, target in problem.targets.items()})
    box = hm.Space({**problem.space, **problem.boxes[0]}).design(2**16, method="sobol", seed=0)
    weights = stats.norm.pdf(problem.evaluate(box) - observed, scale=0.01).prod(axis=1)
    mean = weights @ box / weights.sum()
    sd = np.sqrt(weights @ (box - mean) ** 2 / weights.sum())
    study = hm.Study(problem.space, problem.targets, **QUICK)
    study.run(problem.simulator, max_runs=80, progress=False)
    result = posterior(study)
    assert ((result.points.mean() - mean) / sd).abs().max() < 0.2
    assert (result.points.std() / sd - 1).abs().max() < 0.15
    table = predictive(result)
    assert table["observed"].between(table["low 50%"], table["high 50%"]).all()
    assert (table["high 95%"] - table["low 95%"]).between(0.039, 0.06).all()
    with pytest.raises(ValueError, match="does not apply"):
        posterior(study, start=mean)


class Vague:
    """An exact mean, with a variance that grows along the second input."""

    def fit(self, X, y):
        self.weights = np.linalg.lstsq(X, y)[0]

    def predict(self, X):
        return X @ self.weights, 0.01 * X[:, 1]


def test_the_likelihood_of_each_kind_of_target():
    targets = {
        "x": hm.Target(1, sd=0.1, discrepancy_sd=0.2),
        "y": hm.Target.between(-0.1, 0.2, discrepancy_sd=0.3),
        "z": hm.Target.above(0.4, discrepancy_sd=0.1),
    }
    wave = wave_of(targets, planes, emulator=Vague())
    moments = {k: e.predict(SQUARE.from_unit(UNIT)) for k, e in wave.emulators.items()}
    x, y, z = (
        stats.norm(moments[name][0], np.sqrt(moments[name][1] + extra))
        for name, extra in zip("xyz", (0.05, 0.09, 0.01), strict=True)
    )
    assert np.ptp(x.std()) > 1e-3
    exact = x.logpdf(1) + np.log(y.cdf(0.2) - y.cdf(-0.1)) + z.logsf(0.4)
    np.testing.assert_allclose(
        EmulatedLikelihood(state_of(wave).scorer)(UNIT, {}), exact, atol=1e-6
    )


def test_correlated_errors():
    errors = np.array([[0.04, 0.03], [0.03, 0.09]])
    targets = {"x": hm.Target(1, sd=0.2), "y": hm.Target(0, sd=0.3)}
    wave = wave_of(targets, planes, measurement_covariance=errors, emulator=Vague())
    mean, variance = np.array(
        [wave.emulators[k].predict(SQUARE.from_unit(UNIT)) for k in "xy"]
    ).transpose(1, 2, 0)
    exact = [
        stats.multivariate_normal(m, errors + np.diag(v)).logpdf([1, 0])
        for m, v in zip(mean, variance, strict=True)
    ]
    found = EmulatedLikelihood(state_of(wave).scorer)(UNIT, {})
    np.testing.assert_allclose(found, exact, rtol=1e-5, atol=1e-5)


def test_correlated_intervals_against_scipy():
    matrix = np.array([[1, 0.5, 0.3], [0.5, 1, 0.6], [0.3, 0.6, 1]])
    low, high, link = np.array([0.7, -0.5, 0.2]), np.array([0.7, 1, 1e100]), matrix[0, 1:]
    rest = stats.multivariate_normal(0.7 * link, matrix[1:, 1:] - np.outer(link, link), seed=0)
    exact = -(0.7**2) / 2 + np.log(rest.cdf([1, 50], lower_limit=low[1:]))
    assert correlated(low[None], high[None], matrix[None], 1) == pytest.approx(exact, abs=0.01)
    assert log_between(np.array([40.0]), np.array([1e100])) == pytest.approx(stats.norm.logsf(40))


def test_the_ensembles_variance_widens_the_posterior():
    rng, design = np.random.default_rng(0), SQUARE.design(60, seed=0)
    runs = pd.concat([design] * 10, ignore_index=True)
    runs["x"] = rng.normal(runs.a, 0.1)
    wave = Wave(SQUARE, {"x": hm.Target(0.5, sd=0.01)}, runs, **QUICK)
    # 600 runs give the ensemble's sd within 3%, and leave the emulator's own doubt small.
    assert posterior(wave).points.a.std() == pytest.approx(0.1, rel=0.16)


def test_pieces_are_weighed_by_their_likelihood_and_not_their_volume():
    def model(a, b):
        return {"x": (a - 0.5) ** 2, "y": a}

    wave = wave_of({"x": hm.Target(0.09, sd=0.002), "y": hm.Target(0.8, sd=0.4)}, model)
    assert (wave.nroy.points.a < 0.5).mean() == pytest.approx(0.5, abs=0.12)
    weight = 1 / (1 + np.exp(1.5**2 / 2))
    assert (posterior(wave).points.a < 0.5).mean() == pytest.approx(weight, abs=0.03)


def test_the_crash_zone_gets_no_draws():
    wave = wave_of({"x": hm.Target(0.5, sd=0.05)}, lambda a, b: {"x": a.where(b < 0.6)}, runs=60)
    points = posterior(wave).points
    assert (points.b > 0.7).mean() < 0.002
    assert points.b.mean() == pytest.approx(0.3, abs=0.03)


def test_sources_without_points_are_refused():
    with pytest.raises(ValueError, match="no points"):
        posterior(wave_of({"x": hm.Target(9, sd=0.01)}, planes))
    with pytest.raises(TypeError, match="Study"):
        posterior(SimpleNamespace())
