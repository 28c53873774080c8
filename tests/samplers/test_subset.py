import numpy as np
import pytest
from scipy import special, stats

from histmatch.samplers import LevelSet, SubsetSimulation
from histmatch.samplers._draws import draw
from histmatch.samplers._subset.levels import next_threshold


def run(function, dim, threshold, *, n=1000, seed=0, hints=None, **options):
    def score(points, limit=np.inf):
        scores = function(points)
        return np.where(scores > limit, np.inf, scores)

    region = LevelSet(score, dim, threshold, hints=hints)
    return draw(SubsetSimulation(**options), region, n, np.random.default_rng(seed))


def ball(dim, radius):
    return np.pi ** (dim / 2) / special.gamma(dim / 2 + 1) * radius**dim


def distance(points, centre):
    return np.linalg.norm(points - centre, axis=1)


def errors_off(draws, truth):
    return abs(draws.volume.value - truth) / draws.volume.standard_error


def test_the_standard_error_is_honest_and_the_volume_unbiased():
    # A deep corner, where chains guided by light tails would stick.
    truth, seeds = 0.5**6 / 720, 25
    volumes = np.array(
        [run(lambda u: u.sum(axis=1), 6, 0.5, n=1, seed=s, chains=400).volume for s in range(seeds)]
    )
    z = (volumes[:, 0] - truth) / volumes[:, 1]
    assert abs(z.mean()) < 4 / np.sqrt(seeds)
    assert stats.chi2(seeds).ppf(1e-4) < z @ z < stats.chi2(seeds).isf(1e-4)


def test_a_thin_rotated_ellipsoid():
    axes = np.geomspace(0.004, 0.4, 12)
    turn = stats.ortho_group.rvs(12, random_state=0)

    def radius(u):
        return np.linalg.norm((u - 0.5) @ turn / axes, axis=1)

    draws = run(radius, 12, 1.0)
    truth = ball(12, 1) * axes.prod()
    assert errors_off(draws, truth) < 4
    assert stats.kstest(radius(draws.points) ** 12, "uniform").pvalue > 1e-4
    # The levels' own product has a relative error near 0.25 here.
    assert abs(np.log(np.prod([level.share for level in draws.levels]) / truth)) < 1


def test_levels_are_nested_and_recorded():
    levels = run(lambda u: distance(u, 0.5), 4, 0.05).levels
    thresholds = [level.threshold for level in levels]
    assert thresholds == sorted(set(thresholds), reverse=True)
    assert thresholds[-1] == 0.05
    for level in levels:
        assert 100 <= len(level.points) <= 300
        assert distance(level.points, 0.5).max() <= level.threshold


@pytest.mark.parametrize(
    "score",
    [
        lambda u: np.ceil(10 * distance(u, 0.5)),
        lambda u: np.maximum(distance(u, 0.5) - 0.1, 0) * 1e9,
        lambda u: np.where(distance(u, 0.5) < 0.17, 10 * distance(u, 0.5), np.inf),
        lambda u: np.where(distance(u, 0.5) <= 0.1, -np.inf, 7.0),
    ],
    ids=["staircase", "zero inside", "mostly infinite", "no slope"],
)
def test_ties_and_plateaus(score):
    draws = run(score, 4, 1.0)
    assert errors_off(draws, ball(4, 0.1)) < 4
    assert stats.kstest((10 * distance(draws.points, 0.5)) ** 4, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("score", "options", "reason"),
    [
        (lambda u: np.full(len(u), np.inf), {}, "flat at inf"),
        (lambda u: np.maximum(20 * distance(u, 0.5), 4), {}, "flat at 4"),
        (lambda u: 4 + distance(u, 0.5), {}, "stalled"),
        (lambda u: 1e6 * distance(u, 0.5), {"max_levels": 3}, "Raise max_levels"),
    ],
)
def test_failure_says_why(score, options, reason):
    draws = run(score, 3, 3.0, chains=200, **options)
    assert not len(draws.points)
    assert reason in draws.notes[0]


def test_a_piece_with_a_narrow_basin_is_found():
    def score(u):
        return np.minimum(distance(u, 0.3) / 0.04, 1 + 80 * (distance(u, 0.7) - 0.04))

    for seed in range(3):
        draws = run(score, 5, 1.0, seed=seed)
        assert abs(np.mean(draws.points[:, 0] > 0.5) - 0.5) < 4 * 0.5 / np.sqrt(1000)
        assert errors_off(draws, 2 * ball(5, 0.04)) < 4


@pytest.mark.parametrize(("radius", "share"), [(0.02, 0.5), (0.03, 1.5**6 / (1 + 1.5**6))])
def test_a_piece_known_only_from_a_hint_gets_its_true_share(radius, share):
    def score(u):
        return np.where(distance(u, 0.7) < radius, 0, distance(u, 0.3) / 0.02)

    draws = run(score, 6, 1.0, hints=np.full((500, 6), 0.705))
    assert abs(np.mean(draws.points[:, 0] > 0.5) - share) < 4 * np.sqrt(share * (1 - share) / 1000)
    assert errors_off(draws, ball(6, 0.02) + ball(6, radius)) < 4
    assert not len(draws.strays)


def test_a_hint_in_a_negligible_piece_is_a_stray():
    def score(u):
        return np.where(distance(u, 0.7) < 1e-4, 0, distance(u, 0.3) / 0.05)

    hints = np.array([[0.7] * 3, [0.3] * 3, [0.9] * 3, [np.nan] * 3, [1.5] * 3])
    draws = run(score, 3, 1.0, hints=hints)
    assert np.array_equal(draws.strays, hints[:1])
    assert draws.points.max() < 0.5


def test_a_region_of_one_point_is_not_empty_but_is_doubted():
    draws = run(lambda u: 9.0 * (u != 0.5).any(axis=1), 2, 3.0, hints=np.full((1, 2), 0.5))
    assert (draws.points == 0.5).all()
    assert draws.effective_size < 50
    assert "mixed poorly" in draws.notes[0]


def test_poor_mixing_is_reported_and_the_volume_stays_honest():
    draws = run(lambda u: np.abs(distance(u, 0.5) - 0.4), 4, 1e-5, chains=300)
    assert "mixed poorly" in draws.notes[0]
    assert errors_off(draws, ball(4, 0.40001) - ball(4, 0.39999)) < 4


def test_cost_is_linear_in_the_points_and_the_rough_draw_is_cheap():
    def cost(n, **options):
        draws = run(lambda u: distance(u, 0.5), 4, 0.05, n=n, **options)
        assert len(np.unique(draws.points, axis=0)) > 0.8 * n
        return draws.evaluations

    usual = cost(1000)
    assert usual < 150_000
    assert cost(1000, chains=250, correlation=0.5) < usual / 2
    assert cost(100_000) < usual + 30 * 100_000


def test_a_threshold_steps_off_a_plateau():
    scores = np.array([1.0] + [5.0] * 99)
    assert 1 <= next_threshold(scores, 0.1, np.inf, 0.0) < 5
    assert next_threshold(scores[1:], 0.1, np.inf, 0.0) is None
    assert next_threshold(scores, 0.1, np.inf, 6.0) == 6
