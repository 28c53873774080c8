"""The best fit, against least squares on the simulator itself."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import histmatch as hm
from histmatch.analysis import best_fit

pytestmark = pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")

T = np.geomspace(0.1, 30, 10)
DECADES = dict.fromkeys(("size", "rise", "fall"), hm.LogUniform(1e-5, 1e5))
NOISE = 0.02 * np.random.default_rng(0).normal(size=10)


def pulse(size, rise, fall):
    return {"y": size / (1 + size) * rise * T / (1 + rise * T) * np.exp(-fall * T)}


SEEN = pulse(4, 2, 0.1)["y"] + NOISE
LEAST = 2 * least_squares(lambda x: (pulse(*np.exp(x))["y"] - SEEN) / 0.02, [1, 1, -2]).cost


def ran(space=DECADES, simulator=pulse, runs=30, target=None):
    study = hm.Study(space, {"y": target or hm.Target(SEEN, sd=0.02)}, samples=200)
    study.run(simulator, runs, progress=False)
    return study


def test_few_runs_find_the_best_fit_in_ten_decades_and_join_the_study():
    study = ran()
    fit = best_fit(study, pulse, runs=60)
    assert fit.chi_squared == pytest.approx(LEAST, abs=0.2)
    assert len(study.runs) == 30 + fit.runs <= 90
    assert fit.run in study.waves[-1].run_ids
    assert fit.point == study.runs.loc[fit.run, list(DECADES)].to_dict()
    np.testing.assert_allclose(fit.residuals["residual"], (pulse(**fit.point)["y"] - SEEN) / 0.02)
    assert f"run {fit.run}" in str(fit)


def test_without_a_simulator_it_is_the_emulators_best():
    study = ran({"size": (1, 9), "rise": (1, 4), "fall": (0.05, 0.2)})
    fit = best_fit(study.waves[-1])
    assert (fit.run, fit.runs) == (None, 0)
    assert (((pulse(**fit.point)["y"] - SEEN) / 0.02) ** 2).sum() == pytest.approx(LEAST, abs=0.5)


def test_the_search_keeps_to_the_constraint_and_survives_crashes():
    def fragile(size, rise, fall, scheme):
        if rise > 1.8:
            raise ValueError("too stiff")
        return pulse(size, rise, fall * (1 if scheme == "good" else 30))

    inputs = {"size": (1, 9), "rise": (1, 4), "fall": (0.05, 0.2)}
    inputs["scheme"] = hm.Categorical(["good", "poor"])
    study = ran(hm.Space(inputs, lambda table: table["size"] > 5), fragile, 50)
    before = best_fit(study, fragile, runs=1).chi_squared
    fit = best_fit(study, fragile, runs=30)
    assert (study.runs["size"] > 5).all()
    assert fit.point["scheme"] == "good"
    assert LEAST < fit.chi_squared <= before


def test_counts_are_fitted_by_their_likelihood():
    seen = np.array([0, 0, 1, 0, 3, 2, 9, 4])
    shape = np.arange(1.0, 9)

    def expected(rate):
        return {"y": rate * shape}

    study = ran({"rate": (0.1, 2)}, expected, 12, hm.Target.counts(seen))
    fit = best_fit(study, expected, runs=10)
    assert fit.point["rate"] == pytest.approx(seen.sum() / shape.sum(), rel=0.02)


def test_a_stochastic_simulator_is_not_judged_by_its_luckiest_run():
    def noisy(a, seed):
        return {"y": a + np.random.default_rng(seed).normal(0, 0.1)}

    study = ran({"a": (0, 1)}, noisy, 40, hm.Target(0.4, sd=0.01))
    fit = best_fit(study, noisy, runs=60)
    assert (fit.run, fit.runs) == (None, 60)
    assert fit.point["a"] == pytest.approx(0.4, abs=4 * 0.1 / 60**0.5)


def test_a_wave_cannot_take_runs():
    with pytest.raises(hm.HistmatchError, match="give the study"):
        best_fit(ran(runs=12).waves[-1], pulse)
