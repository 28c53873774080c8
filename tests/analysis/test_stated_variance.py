"""For every kind of model, each analysis draws the variance that the wave states."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import histmatch as hm
from histmatch.analysis._posterior.emulated import EmulatedLikelihood
from histmatch.analysis._posterior.envelopes import _emulate
from histmatch.analysis._robust.forecast import Forecast
from histmatch.analysis._shared.sources import Source
from histmatch.matching.wave import state_of

pytestmark = pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")

SQUARE = hm.Space({"a": (0, 1), "b": (0, 1)})
TIMES = np.linspace(0.2, 2, 14)
NEAR_ONE = {"y": hm.Target(1, sd=0.05)}


class Plane:
    """A user's emulator, of one output or of several."""

    def fit(self, X, y):
        terms = np.column_stack([np.ones(len(X)), X])
        self.weights = np.linalg.lstsq(terms, y)[0]
        self.residuals = y - terms @ self.weights

    def predict(self, X):
        mean = self.weights[0] + X @ self.weights[1:]
        return mean, np.ones_like(mean) * self.residuals.var(axis=0)


class JointPlane(Plane):
    correlated = True

    def output_covariance(self, X):
        return np.tile(np.cov(self.residuals.T), (len(X), 1, 1))


def smooth(table):
    return table.assign(
        y=table.a + table.b + 0.1 * np.sin(6 * table.a * table.b), z=table.a - table.b**2
    )


def fitted(simulate, count, targets=NEAR_ONE, **settings):
    return hm.Wave(SQUARE, targets, simulate(SQUARE.sample(count, seed=1)), samples=50, **settings)


def transformed():
    return fitted(lambda t: t.assign(y=np.exp(6 * t.a - 3 * t.b + 0.3 * np.sin(5 * t.b))), 24)


def has_distance_nugget():
    space = hm.Space(dict.fromkeys("abcd", (0, 1)))
    targets = {"y": hm.Target(2.05, sd=0.01)}
    runs = space.sample(160, seed=1)
    total = runs.sum(axis=1)
    rough = 0.7 * np.maximum(np.abs(total - 2) - 0.3, 0) * np.sin(90 * runs.b)
    runs["y"] = total + 0.1 * np.sin(3 * runs.a) + rough
    first = hm.Wave(space, targets, runs[:100], samples=50)
    return hm.Wave(space, targets, runs, previous=first, samples=50)


def regimes():
    targets = {"y": hm.Target(23, sd=0.2)}
    return fitted(lambda t: t.assign(y=np.exp(t.a + t.b) + 20 * (t.a > 0.45)), 44, targets)


def noise():
    scatter = np.random.default_rng(0).normal(0, 0.1, 40)
    return fitted(lambda t: t.assign(y=t.a - t.b + scatter), 40, stochastic=True)


def components():
    def curve(a, b):
        return np.exp(-3 * TIMES * a) + np.sin(2 * TIMES * b)

    def simulate(table):
        curves = curve(table[["a"]].to_numpy(), table[["b"]].to_numpy())
        return table.join(pd.DataFrame(curves, columns=[f"y[{k}]" for k in range(len(TIMES))]))

    return fitted(simulate, 24, {"y": hm.Target(curve(0.5, 0.5), sd=0.1)})


def joint():
    targets = NEAR_ONE | {"z": hm.Target(0, sd=0.1)}
    return fitted(smooth, 20, targets, emulator=JointPlane(), measure="multivariate")


def cells():
    return fitted(lambda t: t.assign(y=t.a + t.b + 0.02 * np.sin(300 * t.a * t.b)), 2100)


def informed():
    study = hm.Study(SQUARE, NEAR_ONE, samples=50)
    fine, coarse = study.ask(12), study.ask(50, coarse=True)
    study.tell(fine.eval("y = a + b + sin(9 * a) * b + 0.1 * a * b"))
    study.tell(coarse.eval("y = a + b + sin(9 * a) * b"), coarse=True)
    return study.advance()


KINDS = {
    "plain": (lambda: fitted(smooth, 16), lambda group: group.model.native),
    "transformed": (transformed, lambda group: group.model.transform.name != "identity"),
    "sharpened": (has_distance_nugget, lambda group: group.model.has_distance_nugget),
    "regimes": (regimes, lambda group: "two regimes" in group.model.describe()),
    "noise": (noise, lambda group: any(group.noises)),
    "components": (components, lambda group: "components" in group.model.describe()),
    "joint": (joint, lambda group: "joint" in group.model.describe()),
    "cells": (cells, lambda group: group.model.emulator.cut is not None),
    "informed": (informed, lambda group: "coarse" in group.model.describe()),
    "own": (lambda: fitted(smooth, 16, emulator=Plane()), lambda group: not group.model.native),
}


@cache
def wave_with(kind):
    build, is_of_kind = KINDS[kind]
    wave = build()
    assert is_of_kind(state_of(wave).emulator_set.groups[0])
    return wave


@pytest.fixture(params=KINDS)
def wave(request):
    return wave_with(request.param)


def first_output(wave):
    return next(iter(wave.emulators.items()))


def doubtful_points(wave):
    """The 20 of 200 settings with the largest stated variance, a hundred times each."""
    points = wave.space.sample(200, seed=2)
    rows = np.argsort(first_output(wave)[1].predict(points)[1])[-20:]
    return points.iloc[np.tile(rows, 100)].reset_index(drop=True)


def assert_stated_variance(wave, points, drawn, *, scatter=True):
    emulator = first_output(wave)[1]
    mean, variance = emulator.predict(points)
    if scatter:
        variance = variance + emulator.ensemble_variance(points)
    squares = (np.asarray(drawn) - mean) ** 2 / variance
    assert squares.mean() == pytest.approx(1, abs=4 * squares.std() / len(squares) ** 0.5)


def test_a_forecast_draws_the_stated_variance(wave):
    points, name = doubtful_points(wave), first_output(wave)[0]
    forecast = hm.analysis.propagate(wave, over=points)
    assert_stated_variance(wave, forecast.inputs, forecast.outputs[name])


def test_predictive_envelopes_draw_the_stated_variance(wave):
    points = doubtful_points(wave)
    drawn = _emulate(Source.open(wave), points, np.random.default_rng(0), noisy=False)
    assert_stated_variance(wave, points, drawn[:, 0], scatter=False)


def test_robust_design_draws_the_stated_variance_and_its_chances_agree(wave):
    points, forecast = doubtful_points(wave), Forecast(Source.open(wave).fitted)
    unit, luck = wave.space.to_unit(points), np.random.default_rng(0).random((len(points), 3))
    mean, variance = first_output(wave)[1].predict(points[:1])
    limit = float(mean[0] + variance[0] ** 0.5)
    forecast.low = np.full_like(forecast.low, -np.inf)
    forecast.high = np.full_like(forecast.high, limit)
    assert_stated_variance(wave, points, limit + forecast.misses(unit, luck)[:, 0])

    within = forecast.misses(np.tile(unit[0], (len(luck), 1)), luck)[:, 0] <= 0
    chance = np.exp(forecast.log_chances(unit[:1])[0][0, 0])
    assert chance == pytest.approx(within.mean(), abs=4 * 0.5 / len(luck) ** 0.5)


def test_sensitivity_and_slices_report_the_stated_variance(wave):
    (name, emulator), points = first_output(wave), wave.space.sample(200, seed=3)
    mean, variance = emulator.predict(points)
    share = hm.analysis.sensitivity(wave, name, over=points).emulator_share[name]
    assert share == pytest.approx(variance.mean() / (variance.mean() + mean.var()), rel=1e-3)

    table = hm.analysis.slices(wave, ["a"], name, n=5)
    along = pd.DataFrame(table.attrs["at"] | {"a": table["value"]})
    np.testing.assert_allclose(table["sd"] ** 2, emulator.predict(along)[1], rtol=1e-3)


def test_a_forecast_near_a_jump_lands_on_one_side_or_the_other():
    wave = wave_with("regimes")
    drawn = hm.analysis.propagate(wave, over=doubtful_points(wave)).outputs["y"]
    assert (drawn < 8).any()
    assert (drawn > 20).any()
    assert not drawn.between(8, 20).any()


def test_a_forecast_at_a_run_is_that_run():
    wave = wave_with("sharpened")
    runs = state_of(wave).emulator_set.runs
    forecast = hm.analysis.propagate(wave, over=wave.space.from_unit(runs.unit))
    np.testing.assert_allclose(forecast.outputs["y"], runs.means[:, 0])


def test_what_to_observe_counts_the_spread_that_an_emulator_misses():
    study = hm.Study(SQUARE, {"y": hm.Target(0.5, sd=0.1)}, samples=50, emulator=Plane())
    study.tell(study.ask(40).eval("y = a").eval("z = b + 0.3 * sin(40 * a)"))
    study.advance()
    points = SQUARE.sample(1000, seed=0)
    found = hm.analysis.next_observations(study, {"z": 0.02}, over=points).table
    true = points.eval("b + 0.3 * sin(40 * a)").to_numpy()
    remaining = np.mean(np.abs(true[:, None] - true) <= 3 * 0.02)
    # Best guesses alone would leave a sixth more. The emulator's variance is cautious.
    assert 0.7 * remaining < found.loc["z", "remaining"] < 1.1 * remaining


def test_the_chance_of_the_observed_mode_counts_in_designs_and_likelihoods():
    rng, runs = np.random.default_rng(0), SQUARE.sample(200, seed=0)
    takes_off = rng.random(200) < 0.15 + 0.8 * runs.a
    runs["y"] = np.where(takes_off, 100 + 5 * runs.b + rng.normal(size=200), rng.random(200))
    wave = hm.Wave(SQUARE, {"y": hm.Target.between(90, 115)}, runs, stochastic=True, samples=50)
    unit = np.array([[0.2, 0.5], [0.8, 0.5]])
    true = 0.15 + 0.8 * unit[:, 0]
    error = 3 * 0.5 / 80**0.5  # some 80 runs lie near each setting
    np.testing.assert_allclose(
        np.exp(Forecast(Source.open(wave).fitted).log_runs(unit)), true, atol=error
    )
    np.testing.assert_allclose(
        np.exp(EmulatedLikelihood(state_of(wave).scorer)(unit, {})), true, atol=error
    )
