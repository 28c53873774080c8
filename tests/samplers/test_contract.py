"""What every sampler promises, on regions with hard boundaries and known answers."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import stats

import histmatch as hm
from histmatch.samplers import (
    AdaptiveMetropolis,
    DifferentialEvolution,
    Dream,
    LevelSet,
    Rejection,
    SubsetSimulation,
)
from histmatch.samplers._draws import draw

SAMPLERS = [
    SubsetSimulation(),
    Rejection(max_evaluations=1_000_000),
    Dream(),
    DifferentialEvolution(),
    AdaptiveMetropolis(),
]
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda s: type(s).__name__)


def level_set(function, dim, threshold, **options):
    """A region whose score, like an emulator's, tells nothing above the limit."""

    def score(points, limit=np.inf):
        assert len(points)
        assert ((points >= 0) & (points <= 1)).all()
        scores = function(points)
        return np.where(scores > limit, np.inf, scores)

    return LevelSet(score, dim, threshold, **options)


def run(sampler, region, n=1000, seed=0):
    return draw(sampler, region, n, np.random.default_rng(seed))


def assert_follows(values, cdf, size):
    # The Kolmogorov distribution exceeds 2.3 once in 20,000.
    assert stats.kstest(values, cdf).statistic < 2.3 / np.sqrt(size)


def assert_near(estimate, truth):
    assert abs(estimate.value - truth) <= 4 * estimate.standard_error
    assert estimate.standard_error < 0.1 * truth


def assert_share(flags, share, size):
    assert abs(np.mean(flags) - share) < 4 * np.sqrt(share * (1 - share) / size)


@every_sampler
def test_a_simplex_in_the_cubes_corner(sampler):
    draws = run(sampler, level_set(lambda u: u[:, :3].sum(axis=1), 5, 0.25))
    assert draws.points.shape == (1000, 5)
    assert not draws.notes
    assert draws.effective_size > 700
    assert len(np.unique(draws.points, axis=0)) > 950
    assert_near(draws.volume, 0.25**3 / 6)
    assert draws.points[:, :3].sum(axis=1).max() <= 0.25
    assert_follows(draws.points[:, :3].sum(axis=1) / 0.25, stats.beta(3, 1).cdf, 700)
    assert_follows(draws.points[:, 0] / 0.25, stats.beta(1, 3).cdf, 700)
    assert_follows(draws.points[:, 4], "uniform", 700)


@every_sampler
def test_unequal_pieces_get_their_shares(sampler):
    def boxes(u):
        return np.minimum(np.abs(u - 0.2).max(axis=1) / 0.08, np.abs(u - 0.8).max(axis=1) / 0.04)

    draws = run(sampler, level_set(boxes, 3, 1.0))
    assert_share(draws.points[:, 0] > 0.5, 1 / 9, draws.effective_size)
    assert_near(draws.volume, 0.16**3 + 0.08**3)


@every_sampler
def test_the_whole_of_one_axis(sampler):
    draws = run(sampler, level_set(lambda u: np.zeros(len(u)), 1, 3.0), 500)
    assert draws.volume == (1, 0)
    assert draws.share_inside == 1
    assert_follows(draws.points[:, 0], "uniform", draws.effective_size)


@every_sampler
def test_an_empty_region(sampler):
    draws = run(sampler, level_set(lambda u: 4 + ((u - 0.3) ** 2).sum(axis=1), 2, 3.0))
    assert draws.points.shape == (0, 2)
    assert draws.volume.value == 0 < draws.volume.standard_error < 1e-4
    assert np.abs(draws.best - 0.3).max() < 0.05
    assert len(draws.notes) == 1


@every_sampler
def test_a_region_that_only_a_hint_knows(sampler):
    def needle(u):
        return np.where(np.abs(u - 0.7).max(axis=1) < 5e-4, 0, 5 + u[:, 0])

    draws = run(sampler, level_set(needle, 3, 3.0, hints=np.full((1, 3), 0.7004)))
    assert_near(draws.volume, 1e-9)
    assert_follows(draws.points[:, 1], stats.uniform(0.6995, 1e-3).cdf, draws.effective_size)


@every_sampler
def test_discrete_inputs_priors_and_a_constraint(sampler):
    inputs = {"k": hm.Integer(1, 10), "kind": hm.Categorical(["a", "b", "c"]), "z": stats.norm()}
    space = hm.Space({**inputs, "x": (0, 1), "y": (0, 1)}, constraint=lambda t: t.x < t.y)

    def score(t):
        assert (t.x < t.y).all()
        return np.maximum.reduce([t.k - 2, 1 - t.z, np.where(t.kind == "b", 1, 0), t.y - 0.7])

    sample = hm.sample_region(score, space, 800, threshold=0, sampler=sampler)
    points, size = sample.points, sample.effective_size
    assert_near(sample.volume, 0.2 * (2 / 3) * stats.norm.sf(1) * 0.49)
    assert set(points.kind) == {"a", "c"}
    assert_share(points.kind == "a", 0.5, size)
    assert_share(points.k == 1, 0.5, size)
    assert_follows(points.z, stats.truncnorm(1, np.inf).cdf, size)
    assert_follows(points.y / 0.7, stats.beta(2, 1).cdf, size)


@every_sampler
def test_one_point_the_seed_and_the_count_of_evaluations(sampler):
    sizes = []

    def counted(u):
        sizes.append(len(u))
        return np.abs(u[:, 0] - 0.5)

    region = level_set(counted, 2, 0.005)
    first = run(sampler, region, 1)
    assert first.points.shape == (1, 2)
    assert first.evaluations == sum(sizes)
    assert np.array_equal(first.points, run(sampler, region, 1).points)
    assert not np.array_equal(first.points, run(sampler, region, 1, seed=1).points)


@every_sampler
def test_settings_survive_json(sampler):
    assert type(sampler)(**json.loads(json.dumps(dataclasses.asdict(sampler)))) == sampler


@pytest.mark.parametrize(
    "sampler",
    [SubsetSimulation(chains=20), *(type(s)(chains=8) for s in SAMPLERS[2:])],
    ids=lambda s: type(s).__name__,
)
def test_more_inputs_than_chains(sampler):
    region = level_set(lambda u: u[:, 0] + u[:, 1], 24, 0.15)
    draws = draw(sampler, region, 400, np.random.default_rng(0), need_volume=False)
    assert np.linalg.matrix_rank(draws.points - draws.points.mean(axis=0)) == 24
    assert draws.effective_size > 100
    assert_follows(draws.points[:, :2].sum(axis=1) / 0.15, stats.beta(2, 1).cdf, 100)
    for column in draws.points[:, 2:].T:
        assert_follows(column, "uniform", 100)


@pytest.mark.parametrize(
    ("kind", "option", "value"),
    [
        (SubsetSimulation, "chains", 5),
        (SubsetSimulation, "level_share", 0.9),
        (SubsetSimulation, "correlation", float("nan")),
        (SubsetSimulation, "max_levels", 0),
        (Rejection, "max_evaluations", 0.5),
        (Dream, "chains", 2),
        (Dream, "leaps", "no"),
        (AdaptiveMetropolis, "max_thinning", 0),
    ],
)
def test_a_bad_option_is_named(kind, option, value):
    with pytest.raises(hm.HistmatchError, match=option):
        kind(**{option: value})
