"""Each rule must leave exact draws exact: far more telling than a long chain, and quicker."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import histmatch as hm
from histmatch.samplers._chains.driver import Chains, Driver, Move
from histmatch.samplers._chains.moves import differential, gaussian_walk, snooker
from histmatch.samplers._density.coordinates import Coordinates, open_space
from histmatch.samplers._density.targets import (
    OpenGuide,
    delayed_rule,
    metropolis_rule,
    multiple_try_rule,
    open_leap,
)

DELAYED, TRIES = partial(delayed_rule, shrink=0.7), partial(multiple_try_rule, tries=3)


def plain(score, driver):
    return metropolis_rule(score)


def score(points):
    """Independent gamma(2) variables: skewed, and with a wall."""
    safe = np.maximum(points, 1e-300)
    return np.where((points > 0).all(axis=1), (safe - np.log(safe)).sum(axis=1), np.inf)


@pytest.mark.parametrize(
    ("propose", "rule"),
    [
        (gaussian_walk, plain),
        (differential, plain),
        (snooker, plain),
        (open_leap, plain),
        (gaussian_walk, DELAYED),
        (differential, TRIES),
        (snooker, TRIES),
        (open_leap, TRIES),
    ],
)
def test_a_rule_keeps_its_target(propose, rule):
    rng = np.random.default_rng(0)
    start = rng.gamma(2, size=(40_000, 2))
    driver = Driver([Move(propose, None, None)], [OpenGuide(rng.normal(3, 1, (300, 2)))])
    chains = Chains(start, score(start))
    for _ in range(8):
        chains = driver.step(chains, rule(score, driver), rng)
    assert (chains.points != start).any(axis=1).mean() > 0.5
    np.testing.assert_allclose(chains.scores, score(chains.points))
    assert min(stats.kstest(x, stats.gamma(2).cdf).pvalue for x in chains.points.T) > 1e-4


@given(seed=st.integers(0, 1000), linear=st.booleans())
def test_coordinates_lead_back_to_the_same_values(seed, linear):
    space = hm.Space(
        {
            "a": (1e-20, 3e-20),
            "b": hm.LogUniform(1e-3, 10),
            "c": hm.Integer(-2, 5),
            "d": hm.Categorical(["x", "y", "z"]),
        }
    )
    table, axes = space.sample(5, seed=seed), Coordinates(space, None, linear=linear)
    pd.testing.assert_frame_equal(axes.table(axes.points(table)), table, atol=0, rtol=1e-9)
    assert np.isfinite(axes.log_prior(axes.points(table))).all()


def test_an_improper_prior_cannot_be_drawn_from():
    with pytest.raises(ValueError, match="cannot be drawn"):
        open_space({"a": (0, np.inf)}).sample(3)


def test_a_density_sampler_is_refused_for_a_region():
    with pytest.raises(TypeError, match="samples densities"):
        hm.sample_region(lambda t: t.x, {"x": (0, 1)}, 10, sampler=hm.samplers.Dram())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Metropolis", {"step": 0.1}),
        ("Metropolis", {"step": {"a": 0}}),
        ("Dram", {"shrink": 2}),
        ("Dram", {"chains": 1}),
        ("Dream", {"tries": 0}),
        ("Gibbs", {"conditionals": {"a": 1}}),
        ("MetropolisHastings", {"propose": None, "log_proposal": None}),
    ],
)
def test_bad_options_are_refused(name, options):
    with pytest.raises(hm.HistmatchError):
        getattr(hm.samplers, name)(**options)
