"""Sequential Monte Carlo against closed forms, in few inputs and in many."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

from histmatch.samplers._chains.driver import Chains
from histmatch.samplers._pool import Pool, by_weight
from histmatch.samplers._tempering import Walker, Weight, draw_from, temper
from histmatch.samplers._warm_start import temper_from

DEGREES = 6


@dataclass(frozen=True)
class Bump:
    """A Student-t density with a top of 1, turned and stretched, in the middle of the cube.

    Its gradient is that of a bump `astray` scales away.
    """

    dim: int
    astray: float = 0.0

    @property
    def scales(self):
        return np.geomspace(0.002, 0.02, self.dim)

    def standardised(self, points):
        return (points - 0.5) @ turn(self.dim) / self.scales

    def at_radius(self, radius):
        return -(DEGREES + self.dim) / 2 * np.log1p(radius**2 / DEGREES)

    def log(self, points):
        return self.at_radius(np.linalg.norm(self.standardised(points), axis=1))

    def slope(self, points):
        z = self.standardised(points) - self.astray
        squares = (z**2).sum(axis=1)
        by_z = -(DEGREES + self.dim) * z / (DEGREES + squares[:, None])
        return self.at_radius(squares**0.5), by_z / self.scales @ turn(self.dim).T

    def weight(self, radius=np.inf):
        """Return the weight on the set within a `radius`."""

        def log(points):
            logs = self.log(points)
            return np.where(logs >= self.at_radius(radius), logs, -np.inf)

        return Weight(log, np.ones(self.dim, dtype=bool), lambda _: self.slope)

    def radius_holding(self, share):
        return math.sqrt(self.dim * stats.f.ppf(share, self.dim, DEGREES))

    @property
    def log_integral(self):
        top = stats.multivariate_t(shape=np.eye(self.dim), df=DEGREES).logpdf(np.zeros(self.dim))
        return np.log(self.scales).sum() - top

    def log_volume(self, radius):
        ball = self.dim / 2 * math.log(math.pi) - gammaln(self.dim / 2 + 1)
        return ball + np.log(radius * self.scales).sum()


@cache
def turn(dim):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]


def pool_of(weight, seed):
    rng = np.random.default_rng(seed)
    points = rng.random((2500, len(weight.smooth)))
    return temper(Walker(weight, points), Chains(points, weight.log(points)), rng)


@cache
def climbed(bump, seed):
    return pool_of(bump.weight(), seed)


def within(bump, pool, radius):
    return pool.take(pool.logs >= bump.at_radius(radius))


def assert_unbiased(estimates, truth):
    """Judge independent estimates by their own scatter, at a level of 0.1%."""
    assert stats.ttest_1samp(estimates, truth).pvalue > 0.001


def assert_within_stated_error(log_misses, pools):
    """Hold the stated error to the manual's word: too small by a factor of 1.5 at the most."""
    errors = np.array([pool.error for pool in pools])
    # The logarithm of an unbiased estimate lies half its variance too low.
    z = (log_misses + errors**2 / 2) / (1.5 * errors)
    assert z @ z < stats.chi2.ppf(0.999, len(pools))


BUMPS = [Bump(2), Bump(5), Bump(24), Bump(12, astray=0.3)]
SEEDS = range(6)


@pytest.mark.parametrize("bump", BUMPS, ids=repr)
def test_the_integral_and_the_volumes_are_within_their_stated_error(bump):
    pools = [climbed(bump, seed) for seed in SEEDS]
    assert max(pool.error for pool in pools) < 0.7
    integrals = np.array([logsumexp(pool.logs + pool.log_volumes) for pool in pools])
    assert_within_stated_error(integrals - bump.log_integral, pools)
    for radius in map(bump.radius_holding, (0.9, 0.998)):
        volumes = [within(bump, pool, radius).volume for pool in pools]
        assert_within_stated_error(np.log(volumes) - bump.log_volume(radius), pools)


def test_the_stand_in_is_not_fitted_to_the_points_that_it_steers():
    bump = Bump(24)
    shares = []

    def slope(around):
        fitted = set(around[:, 0].round(12))

        def at(points):
            shares.append(np.mean([x in fitted for x in points[:, 0].round(12)]))
            return bump.slope(points)

        return at

    pool_of(Weight(bump.log, np.ones(24, dtype=bool), slope), seed=0)
    # Each stage calls it on the fitted points themselves too, to find its offset.
    steered = np.array([share for share in shares if share < 1])
    assert (steered > 0.2).mean() < 0.01


def test_a_start_from_earlier_points_that_lie_astray_gives_the_same_volumes():
    bump = Bump(24)
    radius = bump.radius_holding(0.9)
    pools = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        earlier = 0.5 + (rng.normal(0.5, 2, (1000, 24)) * bump.scales) @ turn(24).T
        pools.append(temper_from(bump.weight(), earlier, 1250, rng))
    assert len(pools[0].logs) < len(climbed(bump, 0).logs) / 2
    integrals = np.array([logsumexp(pool.logs + pool.log_volumes) for pool in pools])
    assert_within_stated_error(integrals - bump.log_integral, pools)
    volumes = [within(bump, pool, radius).volume for pool in pools]
    assert_within_stated_error(np.log(volumes) - bump.log_volume(radius), pools)


def test_in_few_inputs_the_stated_error_is_neither_too_small_nor_too_large():
    bump = Bump(3)
    pools = [climbed(bump, seed) for seed in range(30)]
    radius = bump.radius_holding(0.9)
    volumes = np.array([within(bump, pool, radius).volume for pool in pools])
    ratios = volumes / math.exp(bump.log_volume(radius))
    assert_unbiased(ratios, 1)
    squares = ((np.log(ratios) / [pool.error for pool in pools]) ** 2).sum()
    assert stats.chi2.ppf(0.001, len(pools)) < squares < stats.chi2.ppf(0.999, len(pools))


@pytest.mark.parametrize("bump", BUMPS, ids=repr)
def test_the_mass_in_the_far_tail_is_right(bump):
    floor = bump.at_radius(bump.radius_holding(0.998))
    pools = [climbed(bump, seed) for seed in SEEDS]
    assert_unbiased([pool.masses[pool.logs < floor].sum() for pool in pools], 0.002)


@pytest.mark.parametrize("power", [0, 1])
@pytest.mark.parametrize("bump", BUMPS, ids=repr)
def test_draws_follow_the_weight_to_a_power_up_to_a_hard_edge(bump, power):
    radius = bump.radius_holding(0.9)
    ranks, shares = [], []
    for seed in SEEDS:
        pool = within(bump, climbed(bump, seed), radius)
        mixed = draw_from(pool, bump.weight(radius), 400, power, np.random.default_rng(seed))
        z = bump.standardised(mixed.chains.points)
        squares = (z**2).sum(axis=1)
        assert len(z) == 400
        assert squares.max() <= radius**2
        if power:
            ranks.append(stats.f.cdf(squares / bump.dim, bump.dim, DEGREES).mean() / 0.9)
        else:
            ranks.append(((squares / radius**2) ** (bump.dim / 2)).mean())
        shares.append((z**2 / squares[:, None]).mean(axis=0))
    assert_unbiased(ranks, 1 / 2)
    for axis in (0, -1):  # the narrowest and the widest
        assert_unbiased(np.array(shares)[:, axis], 1 / bump.dim)


@pytest.mark.parametrize(("dim", "smooth"), [(3, 3), (20, 20), (20, 17)])
def test_a_weight_in_a_corner_of_the_cube(dim, smooth):
    rate = 30.0

    def slope(points):
        return -rate * points.sum(axis=1), np.full(points.shape, -rate)

    weight = Weight(lambda points: slope(points)[0], np.arange(dim) < smooth, lambda _: slope)
    pools = [pool_of(weight, seed) for seed in SEEDS]
    misses = [logsumexp(pool.logs + pool.log_volumes) + dim * math.log(rate) for pool in pools]
    assert_within_stated_error(misses, pools)
    means = np.array([pool.masses @ pool.points for pool in pools])
    assert_unbiased(means.mean(axis=1), 1 / rate)
    assert_unbiased(means[:, -1], 1 / rate)


def test_separate_peaks_get_their_shares():
    centres = np.array([[0.25, 0.3], [0.75, 0.7]])
    sds = np.array([0.01, 0.02])

    def log(points):
        squares = ((points[:, None] - centres) ** 2).sum(axis=2)
        return (-squares / (2 * sds**2)).max(axis=1)

    pools = [pool_of(Weight(log, np.ones(2, dtype=bool)), seed) for seed in range(12)]
    shares = np.array([pool.masses[pool.points[:, 0] < 0.5].sum() for pool in pools])
    assert shares.min() > 0
    assert_unbiased(shares, 1 / 5)


def test_a_flat_weight_needs_no_stage():
    weight = Weight(lambda points: np.full(len(points), -3.0), np.ones(4, dtype=bool))
    pool = pool_of(weight, 0)
    assert (len(pool.points), pool.error) == (2500, 0)
    assert (pool.volume, pool.mean_weight) == pytest.approx((1, math.exp(-3)))


def test_a_thinned_pool_stands_for_the_same_volume_and_mass():
    bump = Bump(5)
    pool = within(bump, climbed(bump, 0), bump.radius_holding(0.998))
    thinned = [pool.thinned(300, np.random.default_rng(seed)) for seed in range(20)]
    assert max(len(each.points) for each in thinned) <= 300 < len(pool.points)
    assert_unbiased([each.volume / pool.volume for each in thinned], 1)
    assert_unbiased([each.mean_weight / pool.mean_weight for each in thinned], 1)


def test_a_uniform_and_a_weighted_sample_give_the_mean_weight():
    rate = 50.0
    means = []
    for rng in map(np.random.default_rng, range(20)):
        samples = rng.random((500, 1)), rng.exponential(1 / rate, (200, 1))
        means.append(Pool.of_two(*(Chains(x, -rate * x[:, 0]) for x in samples)).mean_weight)
    assert_unbiased(means, 1 / rate)


def test_resampling_gives_each_row_its_due_to_within_one():
    weights = np.random.default_rng(0).dirichlet(np.ones(40))
    rows = by_weight(np.log(weights) - 800, 1000, np.random.default_rng(1))
    assert np.abs(np.bincount(rows, minlength=40) - 1000 * weights).max() < 1
