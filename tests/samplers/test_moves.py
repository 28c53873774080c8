from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from histmatch.samplers import LevelSet
from histmatch.samplers._chains import moves
from histmatch.samplers._chains.clustering import fit_mixture
from histmatch.samplers._chains.driver import Chains, region_rule

MOVES = {
    "modified Metropolis": moves.modified_metropolis,
    "conditional": moves.conditional,
    "leap": moves.leap,
    "differential": moves.differential,
    "subspace": partial(moves.differential, crossover=0.4, pairs=3),
    "snooker": moves.snooker,
    "Gaussian": moves.gaussian_walk,
}


def lumpy(rng):
    """An oblique ridge and a blob in a corner."""
    along = rng.uniform(0.1, 0.5, 400)
    ridge = np.column_stack([along, 0.6 - along + rng.normal(0, 0.03, 400), rng.random(400)])
    return np.clip(np.vstack([ridge, rng.beta(1, 12, (200, 3))]), 1e-3, 1)


@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_a_uniform_sample_uniform_however_wrong_its_guide(name):
    rng, n = np.random.default_rng(0), 20_000
    guide, points = moves.Guide(lumpy(rng)), rng.dirichlet(np.ones(4), n)[:, :3]
    rule = region_rule(LevelSet(lambda u, limit: u.sum(axis=1), 3, 1.0), 1.0)
    chains = Chains(points, points.sum(axis=1))
    for _ in range(10):
        chains, _ = rule(chains, MOVES[name](chains.points, guide, 0.7, rng), rng)
    assert (chains.points != points).any(axis=1).mean() > 0.3
    assert np.array_equal(chains.scores, chains.points.sum(axis=1))
    assert stats.kstest(chains.scores, stats.beta(3, 1).cdf).pvalue > 1e-4
    for column in chains.points.T:
        assert stats.kstest(column, stats.beta(1, 3).cdf).pvalue > 1e-4


def test_the_mixtures_density_is_that_of_its_draws():
    rng, n = np.random.default_rng(0), 200_000
    mixture = fit_mixture(lumpy(rng))
    assert len(mixture.components) > 1
    assert any(component.straight.any() for component in mixture.components)
    uniform, drawn = rng.random((n, 3)), mixture.sample(n, rng)
    for low, high in [(0.02, 0.15), (0.1, 0.4), (0.3, 0.9)]:
        density = np.exp(mixture.log_density(low + (high - low) * uniform)) * (high - low) ** 3
        share = ((drawn > low) & (drawn < high)).all(axis=1).mean()
        assert abs(density.mean() - share) < 4 * np.sqrt((density.var() + share) / n)


@given(st.integers(1, 60), st.integers(1, 8), st.integers(1, 60), st.booleans())
def test_a_mixture_can_be_fitted_to_any_points(n, dim, grid, thorough):
    rng = np.random.default_rng(0)
    points = np.round(rng.random((n, dim)) * grid) / grid
    mixture = fit_mixture(points, thorough=thorough)
    assert sum(component.weight for component in mixture.components) == pytest.approx(1)
    assert np.isfinite(mixture.log_density(np.vstack([points, mixture.sample(5, rng)]))).all()


def test_a_chain_outside_takes_only_moves_that_are_no_worse():
    rule = region_rule(LevelSet(lambda u, limit: u[:, 0], 1, 0.2), 0.2)
    start = np.array([[0.1], [0.1], [0.6], [0.6], [0.6]])
    proposal = moves.Proposal(np.array([[0.19], [0.3], [0.5], [0.7], [-0.1]]))
    chains, moved = rule(Chains(start, start[:, 0]), proposal, np.random.default_rng(0))
    assert moved.tolist() == [True, False, True, False, False]
    assert chains.scores.tolist() == [0.19, 0.1, 0.5, 0.6, 0.6]
