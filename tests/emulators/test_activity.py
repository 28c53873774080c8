"""Inputs that an output hardly uses keep only a linear term."""

from dataclasses import replace

import numpy as np
import pytest

import histmatch as hm
from histmatch.emulators._process.activity import confined
from histmatch.emulators._process.fitting import fit_process
from histmatch.emulators._process.kriging import Data, Hyperparameters, Kriging
from histmatch.emulators._process.likelihood import Search
from histmatch.emulators._process.newton import prior
from histmatch.emulators._process.predictor import Pack

X, NEW = np.split(np.random.default_rng(0).random((500, 24)), [200])
FORM = hm.GaussianProcess(restarts=0)


def output(x):
    """Input 3 acts only through input 0, input 5 only as a square, and the last are weak."""
    main = np.exp(x[:, 0] + x[:, 1]) + 2 * (x[:, 0] - 0.5) * (x[:, 3] - 0.5)
    return main + 0.2 * (x[:, 5] - 0.5) ** 2 + 0.01 * x[:, 12:].sum(axis=1)


def test_hidden_effects_are_found_and_weak_ones_are_kept():
    sparse, dense = (fit_process(FORM, X, output(X), sparse=each) for each in (True, False))
    assert {0, 1, 3, 5} <= set(np.flatnonzero(sparse.hyper.active))
    assert (sparse.hyper.active.all(), dense.hyper.active.all()) == (False, True)
    errors = [np.std(fit.mean(NEW) - output(NEW)) for fit in (sparse, dense)]
    assert errors[0] < min(1.5 * errors[1], 0.2 * np.std(0.01 * NEW[:, 12:].sum(axis=1)))


def test_an_input_that_comes_to_matter_joins_an_earlier_fit():
    first = fit_process(FORM, X, output(X), sparse=True)
    later = fit_process(FORM, X, output(X) + X[:, 1] * X[:, 9], None, first.hyper, sparse=True)
    assert (first.hyper.active[9], later.hyper.active[9]) == (False, True)


def test_a_noisy_output_keeps_every_input():
    noisy = X[:, 0] + np.random.default_rng(1).normal(0, 0.3, len(X))
    assert fit_process(FORM, X, noisy, sparse=True).hyper.active.all()


@pytest.mark.parametrize("terms", [0, 12])
def test_an_idle_input_is_the_limit_of_a_long_length(restricted_loss, terms):
    rng, active = np.random.default_rng(2), np.array([0, 1, 1, 0, 1, 0], dtype=bool)
    data = Data(X[:60, :6], output(X[:60]), "matern52", np.empty(0, dtype=np.intp))
    shrinkage, bends, ridges = rng.uniform(1, 3, terms), rng.normal(size=6), rng.normal(size=(1, 6))
    hyper = confined(Hyperparameters(np.full(6, 2.0), bends, 1e-4, ridges, shrinkage), active)
    shrinkage[6:][~active[: terms // 2]] = 1e14
    limit = replace(hyper, lengths=np.minimum(hyper.lengths, 1e8), shrinkage=shrinkage)
    ours, theirs = (Kriging(data, each).predictor() for each in (hyper, limit))
    points = NEW[:, :6]
    np.testing.assert_allclose(ours(points), theirs(points), rtol=1e-6)
    np.testing.assert_allclose(*Pack([ours, theirs])(points)[1].swapaxes(0, 1), atol=1e-6)
    search = Search(bends=True, steps=8)
    found = search.descend(data, hyper)
    logs = np.log(found.hyper.shrinkage)
    x = np.r_[np.zeros(3), found.hyper.bends[active], 0, found.hyper.ridges[0, active], 0, logs]
    penalty = prior(x, 3, len(logs), search.caution, np.empty((2, len(x))))
    expected = restricted_loss(Kriging(data, found.hyper)) + penalty
    assert found.loss == pytest.approx(expected, abs=2e-3)  # `warp` bends by 1e-4 at least
    assert found.loss < replace(search, steps=0).descend(data, hyper).loss - 10
