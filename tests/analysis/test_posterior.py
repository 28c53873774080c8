"""Posteriors of log densities and of models with data, against closed forms and quadrature."""

import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import histmatch as hm
from histmatch._errors import HistmatchWarning
from histmatch.analysis import posterior, predictive

KNOWN = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "posterior.py"))
on_table, quadrature, errors = KNOWN["on_table"], KNOWN["quadrature"], KNOWN["errors"]
S, POSITIVE, ANY = hm.samplers, (0, np.inf), (-np.inf, np.inf)
SAMPLERS = [S.Metropolis, S.Gibbs, S.AdaptiveMetropolis, S.DelayedRejection, S.Dram]
SAMPLERS += [S.DifferentialEvolution, S.Dream, S.MetropolisHastings]
X = np.linspace(0, 1, 12)
Y = 1 + 2 * X + np.random.default_rng(1).normal(0, 0.1, 12)
DESIGN = np.column_stack([np.ones(12), X])
BEST, SQUARES = np.linalg.lstsq(DESIGN, Y)[:2]
UNIT_SD = np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())
LINE = {"space": {"a": ANY, "b": ANY}, "start": {"a": 0, "b": 0}, "data": Y, "vectorized": True}


def line(a, b):
    return np.asarray(a)[..., None] + np.multiply.outer(b, X)


def normal(table):
    return -(table.to_numpy() ** 2).sum(axis=1) / 2


def agrees(result, mean, sd):
    return np.abs(errors(result, np.asarray(mean), np.asarray(sd))).max() < 4.5


@pytest.fixture(scope="module")
def fitted():
    return posterior(line, n=2000, sd=0.1, **LINE)


@pytest.mark.parametrize("target", KNOWN["TARGETS"])
@pytest.mark.parametrize("kind", SAMPLERS)
def test_every_sampler_recovers_the_known_targets(kind, target):
    function, space = KNOWN["TARGETS"][target]
    mean, sd = quadrature(function, space)
    sampler = KNOWN["drifting"](sd) if kind is S.MetropolisHastings else kind(chains=200)
    result = posterior(on_table(function), n=1200, space=space, sampler=sampler)
    assert result.points.shape == (1200, 2)
    assert agrees(result, mean, sd)


def test_the_weibull_posterior_by_an_exponential_proposal_and_by_a_conditional():
    hastings = S.MetropolisHastings(
        lambda table, rng: table * rng.exponential(size=table.shape),
        lambda new, old: -(np.log(old.to_numpy()) + new.to_numpy() / old.to_numpy()).sum(axis=1),
        chains=200,
    )

    def eta(table, rng):
        return rng.gamma(5, 1 / (2 + sum(x ** table["alpha"] for x in (0.2, 0.1, 0.25))))

    space, start = {"alpha": POSITIVE, "eta": POSITIVE}, {"alpha": 1, "eta": 1}
    for sampler in (hastings, S.Gibbs({"eta": eta}, chains=200)):
        result = posterior(on_table(KNOWN["weibull"]), space=space, start=start, sampler=sampler)
        assert agrees(result, [0.895, 1.841], np.sqrt([0.137, 0.759]))


@pytest.mark.parametrize(
    ("sampler", "width", "start"),
    [
        (S.Dream(), 1, None),
        (S.Dream(tries=3), 0.4, None),
        # No draw of the prior comes near so fine a needle: it has to be pointed out.
        (S.Dream(), 0.05, {name: [-5, 5] for name in "abcd"}),
    ],
)
def test_dream_weighs_distant_modes(sampler, width, start):
    def log_density(table):
        far = normal((table - 5) / width) + np.log(2 / width**4)
        return np.logaddexp(normal(table + 5), far)

    space = dict.fromkeys("abcd", (-10, 10))
    result = posterior(log_density, space=space, start=start, sampler=sampler)
    assert abs((result.points.a < 0).mean() - 1 / 3) < 0.04


@pytest.mark.parametrize("physical", [False, True])
def test_priors_of_every_kind_are_kept(physical):
    sampler = (
        S.Dram(step=dict.fromkeys("abcde", 1), chains=400, max_burn_in=400) if physical else None
    )
    space = {
        "a": stats.norm(),
        "b": hm.LogUniform(1, 20),
        "c": stats.poisson(3),
        "d": hm.Categorical(["x", "y"]),
        "e": stats.lognorm(0.3),
    }
    result = posterior(lambda t: np.log(3) * (t.d == "y"), n=1500, space=space, sampler=sampler)
    points, error = result.points, 4.5 / np.sqrt(min(result.effective_size, 1500))
    assert abs((points.d == "y").mean() - 0.75) < error * 0.44
    assert abs(np.log(points.b).mean() / np.log(20) - 0.5) < error * 0.29
    assert abs(points.c.mean() - 3) < error * 3**0.5
    assert abs(np.log(points.e).mean()) < error * 0.3


def test_a_posterior_far_out_in_the_priors_tail_and_under_a_constraint():
    space = hm.Space({"a": stats.norm(), "b": (0, 1), "c": (0, 1)}, lambda t: t.b < t.c)
    result = posterior(lambda t: -((t.a - 24) ** 2) / 2, space=space)
    assert agrees(result, [12, 1 / 3, 2 / 3], np.sqrt([1 / 2, 1 / 18, 1 / 18]))


def test_a_distant_start_with_parameters_of_unlike_sizes():
    mean, sd = np.array([3e-15, 4e8]), np.array([1e-16, 1e3])
    options = {"space": {"a": ANY, "b": ANY}, "start": {"a": 1e-15, "b": 3.99e8}}
    result = posterior(lambda t: normal((t - mean) / sd), sampler=S.Dram(chains=100), **options)
    assert agrees(result, mean, sd)


def test_steps_are_in_physical_units():
    sampler = S.Metropolis(step={"a": 60}, chains=200)
    result = posterior(lambda t: normal(t / 30), space={"a": (-900, 900)}, sampler=sampler)
    assert result.acceptance_rate == pytest.approx(2 / np.pi * np.arctan(2 * 30 / 60), abs=0.015)


def test_a_line_with_a_known_error(fitted):
    np.testing.assert_allclose(fitted.least_squares, BEST, rtol=1e-5)
    assert agrees(fitted, BEST, 0.1 * UNIT_SD)
    assert "converged" in str(fitted)


def test_a_line_with_a_sampled_error():
    result = posterior(line, sampler=S.Dream(), **LINE)
    variance = stats.invgamma(5, scale=SQUARES[0] / 2)
    mean_sd = variance.expect(np.sqrt)
    spreads = [*variance.mean() ** 0.5 * UNIT_SD, np.sqrt(variance.mean() - mean_sd**2)]
    assert agrees(result, [*BEST, mean_sd], spreads)
    assert list(result.points) == result.space.names == ["a", "b"]
    assert list(result.draws) == ["a", "b", "sd"]


def test_least_squares_finds_both_signs():
    options = {"space": {"a": (-3, 3)}, "data": 4.0, "sd": 0.1, "sampler": S.Dream()}
    result = posterior(lambda a: a**2, vectorized=True, **options)
    assert abs((result.points.a > 0).mean() - 0.5) < 0.04


def test_the_draws_do_not_depend_on_how_the_model_is_called():
    options = LINE | {"sd": 0.1, "thinning": 1, "sampler": S.Dram(chains=4, max_burn_in=20)}
    with ThreadPoolExecutor(1) as pool, pytest.warns(HistmatchWarning, match="not converged"):
        first, *others = [
            posterior(line, n=20, **options | way).points
            for way in ({}, {"vectorized": False}, {"executor": pool})
        ]
    for other in others:
        pd.testing.assert_frame_equal(first, other)


def test_predictive_envelopes(fitted):
    leverage = (DESIGN @ np.linalg.pinv(DESIGN)).diagonal()
    for noise in (True, False):
        table, sd = predictive(fitted, errors=noise), 0.1 * np.sqrt(leverage + noise)
        # The standard error of this quantile is 0.07 sd.
        assert np.abs((table["high 95%"] - DESIGN @ BEST) / sd - 1.96).max() < 0.3
    assert list(table)[1::2] == ["low 50%", "low 80%", "low 95%", "low 99%", "observed"]
    other = predictive(fitted, lambda a, b: {"slope": b})
    assert other.loc["slope", "median"] == pytest.approx(fitted.points.b.median())
    flat = posterior(normal, space={"a": (-50, 50)})
    wide = predictive(flat, lambda a: a, over="prior")
    assert wide["high 80%"].item() == pytest.approx(40, abs=3)


def test_chains_continue_and_go_to_arviz(fitted):
    longer = fitted.extend(1000)
    pd.testing.assert_frame_equal(longer.points.head(2000), fitted.points)
    pd.testing.assert_frame_equal(longer.points, fitted.extend(1000).points)
    assert len(longer.points) == 3000
    assert longer.evaluations > fitted.evaluations
    assert agrees(longer, BEST, 0.1 * UNIT_SD)
    chains = longer.to_dict()["posterior"]["b"]
    np.testing.assert_array_equal(chains[3], longer.draws.loc[3, "b"])
    assert array_stats.rhat(chains) == pytest.approx(longer.summary().loc["b", "r_hat"], abs=1e-3)
    assert array_stats.mcse(chains) == pytest.approx(longer.summary().loc["b", "standard_error"])


def test_chains_that_disagree_are_reported():
    sampler = S.Metropolis(step={"a": 1}, max_burn_in=100, max_thinning=2)
    with pytest.warns(HistmatchWarning, match="not converged"):
        result = posterior(lambda t: normal(t.abs() - 20), space={"a": (-30, 30)}, sampler=sampler)
    assert not result.converged
    assert result.autocorrelation().a.min() > 0.9


def test_failed_runs_are_counted_aloud():
    def model(a):
        if a > 0:
            raise ArithmeticError("too hot")
        return a

    with pytest.warns(HistmatchWarning, match="failed .* times.*too hot"):
        result = posterior(model, n=500, space={"a": (-9, 9)}, data=0.0, sd=1)
    assert agrees(result, [-stats.halfnorm.mean()], [stats.halfnorm.std()])


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (lambda t: t.a.where(t.a < 0.9), {}, "returned NaN"),
        (lambda t: t.a + np.inf, {}, r"\+inf"),
        (lambda t: t.a - np.inf, {}, "density is zero"),
        (lambda t: 0.0, {}, "one number for each"),
        (normal, {"space": None}, "space="),
        (normal, {"space": {"a": POSITIVE}}, "start="),
        (normal, {"start": {"a": 2}}, "within the ranges"),
        (normal, {"sd": 1}, "data="),
        (normal, {"sampler": S.Rejection()}, "samples densities"),
        (normal, {"sampler": S.Metropolis(step={"b": 1})}, "step must name"),
        (normal, {"sampler": S.Gibbs({"a": lambda t, rng: t.a * np.nan})}, "drew NaN"),
        (normal, {"sampler": S.MetropolisHastings(lambda t, _: t, lambda t, _: t * np.nan)}, "NaN"),
        (lambda a: {"x": a}, {"data": {"y": 1.0}, "sd": 1}, "'y'"),
        (lambda a: [a, a], {"data": [1, 2, 3], "sd": 1}, "value 2 of 3"),
        (lambda a: np.nan, {"data": 1.0, "sd": 1}, "every start"),
        (lambda a: a, {"data": 1.0, "sd": 0}, "above 0"),
    ],
)
def test_bad_input_is_explained(source, options, words):
    with pytest.raises(hm.HistmatchError, match=words):
        posterior(source, **{"space": {"a": (0, 1)}} | options)
