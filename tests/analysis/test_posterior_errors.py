"""Posteriors and evidences under each kind of error, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import histmatch as hm
from histmatch.analysis import posterior, predictive

pytestmark = pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")

GRID = np.linspace(0.5, 3, 500)
SIZES = np.geomspace(0.03, 3, 200)


def wave_for(space, target, model, runs=40):
    table = hm.Space(space).design(runs, seed=0)
    outputs = pd.DataFrame(model(table.to_numpy())).add_prefix("y[").add_suffix("]")
    return hm.Wave(space, {"y": target}, table.join(outputs), samples=300)


def assert_posterior(found, name, grid, logs):
    """Compare the mean and the sd with those of a log density on an even `grid`."""
    weights = np.exp(logs - logsumexp(logs))
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2) ** 0.5
    own = found.summary().loc[name]
    assert own["mean"] == pytest.approx(mean, abs=4 * own["standard_error"])
    assert own["sd"] == pytest.approx(sd, rel=4 / own["effective_size"] ** 0.5)


def assert_evidence(found, exact):
    value, error = found.log_evidence
    assert error < 0.05
    assert value == pytest.approx(exact, abs=4 * error + 0.02)


@pytest.mark.parametrize("size", [5, 20])
@pytest.mark.parametrize("kind", ["counts", "tails", "sd", "log sd"])
@pytest.mark.parametrize("emulated", [True, False])
def test_each_kind_of_error_gives_the_exact_posterior_and_evidence(kind, size, emulated):
    shape = np.linspace(0.2, 3, size)
    rng = np.random.default_rng(0)
    means = GRID[:, None] * shape
    seen = 1.5 * shape * np.exp(0.2 * rng.normal(size=size))
    if kind == "counts":
        seen = rng.poisson(1.5 * shape)
        target = hm.Target.counts(seen)
        logs = stats.poisson.logpmf(seen, means).sum(axis=1)[:, None]
    elif kind == "tails":
        seen[1] += 5
        target = hm.Target(seen, sd=0.4, tails=3)
        logs = stats.t.logpdf(seen, 3, means, 0.4).sum(axis=1)[:, None]
    else:
        target = hm.Target(seen, sd=hm.LogUniform(0.03, 3), log=kind == "log sd")
        sds = SIZES[:, None, None]
        family = stats.lognorm(sds, scale=means) if target.log else stats.norm(means, sds)
        logs = family.logpdf(seen).sum(axis=2).T

    space = {"a": (0.5, 3)}
    if emulated:
        found = posterior(wave_for(space, target, lambda x: x * shape), n=2000)
    else:
        data = {"y": target}
        found = posterior(
            lambda a: {"y": a[:, None] * shape}, space=space, data=data, n=2000, vectorized=True
        )
    assert_posterior(found, "a", GRID, logsumexp(logs, axis=1))
    if target.unknown:
        assert_posterior(found, "y.sd", SIZES, logsumexp(logs, axis=0))
    assert_evidence(found, logsumexp(logs) - np.log(logs.size))
    bands = predictive(found)
    assert bands["observed"].between(bands["low 99%"], bands["high 99%"]).mean() >= 0.8


def test_a_correlation_length_and_a_bias_are_integrated_over():
    shape = np.sin(np.arange(30) / 2)
    apart = np.abs(np.subtract.outer(range(30), range(30)))
    noise = np.linalg.cholesky(np.exp(-apart / 3)) @ np.random.default_rng(0).normal(size=30)
    seen = 1.5 * shape + 0.3 * noise - 1
    errors = {"correlation_length": hm.LogUniform(0.5, 20), "bias": stats.norm(0, 2)}
    wave = wave_for({"a": (0.5, 3)}, hm.Target(seen, sd=0.3, **errors), lambda x: x * shape)
    lengths = np.geomspace(0.5, 20, 100)
    families = (stats.multivariate_normal(cov=0.09 * np.exp(-apart / each) + 4) for each in lengths)
    logs = np.array([family.logpdf(GRID[:, None] * shape - seen) for family in families])
    found = posterior(wave, n=2000)
    assert_posterior(found, "a", GRID, logsumexp(logs, axis=0))
    assert_posterior(found, "y.correlation_length", lengths, logsumexp(logs, axis=1))
    assert_evidence(found, logsumexp(logs) - np.log(logs.size))


@pytest.mark.parametrize(("dim", "outputs"), [(2, 4), (10, 12), (10, 30)])
def test_a_linear_model_has_its_closed_form_posterior_and_evidence(dim, outputs):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(outputs, dim))
    seen = matrix @ rng.normal(size=dim) + 0.3 * rng.normal(size=outputs)
    space = {f"x{k}": stats.norm() for k in range(dim)}
    wave = wave_for(space, hm.Target(seen, sd=0.3), lambda x: x @ matrix.T, 8 * dim + 10)
    found = posterior(wave, n=3000)
    assert found.converged
    assert ("Hamiltonian" in str(found)) == (dim == 10)
    covariance = np.linalg.inv(np.eye(dim) + matrix.T @ matrix / 0.09)
    summary = found.summary()
    misses = (summary["mean"] - covariance @ matrix.T @ seen / 0.09) / summary["standard_error"]
    assert misses.abs().max() < 4.5
    np.testing.assert_allclose(
        summary["sd"], np.diag(covariance) ** 0.5, 4 / found.effective_size**0.5
    )
    marginal = stats.multivariate_normal(cov=matrix @ matrix.T + 0.09 * np.eye(outputs))
    assert_evidence(found, marginal.logpdf(seen))


def test_the_evidence_counts_every_kind_of_prior_and_a_constraint():
    inputs = {
        "a": (2, 7),
        "b": hm.LogUniform(0.1, 10),
        "c": hm.Integer(1, 4),
        "d": hm.Categorical(["x", "y"]),
        "e": stats.lognorm(0.5),
        "f": stats.poisson(3),
    }
    space = hm.Space(inputs, lambda table: table["a"] > 4)
    found = posterior(lambda table: np.where(table["d"] == "x", 3.0, 1.0), space=space, n=1000)
    assert_evidence(found, np.logaddexp(3, 1) - np.log(2))


def test_an_improper_prior_has_no_evidence():
    found = posterior(lambda t: -(t["a"] ** 2), space={"a": (0, np.inf)}, start={"a": 1}, n=200)
    with pytest.raises(hm.HistmatchError, match="'a' is improper"):
        _ = found.log_evidence
