"""What every problem promises, and the brute force behind it."""

import inspect
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from histmatch import testbed
from histmatch._errors import InputError
from histmatch.problem.inputs import Integer
from histmatch.problem.space import Space
from histmatch.problem.target_table import TargetTable
from histmatch.problem.targets import Target
from histmatch.testbed._truth import corners

# Every problem the package offers, so that a new one is checked without being listed here.
OFFERED = (getattr(testbed, name) for name in testbed.__all__)
EVERY = [make() for make in OFFERED if inspect.isfunction(make)]
PROBLEMS = [problem for problem in EVERY if "large" not in problem.traits]  # whose truth is quick
BOXED = [problem for problem in PROBLEMS if len(problem.boxes) == 1 and problem.boxes[0]]


def over(problems):
    return pytest.mark.parametrize("problem", problems, ids=lambda problem: problem.name)


def identity(x, y):
    return {"x_out": x, "y_out": y}


def square(targets, constraint=None, **options):
    space = Space({"x": (0, 1), "y": (0, 1)}, constraint)
    return testbed.Problem("square", space, targets, identity, **options)


def agrees(estimate, value, error=0.0):
    return abs(estimate.value - value) <= 4 * np.hypot(estimate.standard_error, error)


def test_the_benchmark_sets_are_apart_and_named_after_their_problems():
    both = testbed.DEVELOPMENT | testbed.HELD_OUT
    assert [len(testbed.DEVELOPMENT), len(testbed.HELD_OUT), len(both)] == [16, 8, 24]
    assert all(make().name == name for name, make in both.items())


@over([problem for problem in EVERY if "noise" not in problem.traits])
def test_the_simulator_agrees_with_evaluate(problem):
    simulator = pickle.loads(pickle.dumps(problem)).simulator
    assert list(inspect.signature(simulator).parameters) == problem.space.names
    points = problem.space.sample(12, seed=0)
    expected = problem.evaluate(points)
    assert set(TargetTable.of(problem.targets).columns) <= set(expected)
    for point, row in zip(points.to_dict("records"), expected.to_numpy(), strict=True):
        if np.isnan(row).any():
            with pytest.raises(FloatingPointError):
                simulator(**point)
        else:
            outputs = pickle.loads(pickle.dumps(simulator))(**point)
            np.testing.assert_allclose(np.hstack(list(outputs.values())), row, rtol=1e-10)


@over(PROBLEMS)
def test_the_region_is_where_the_targets_are_met(problem):
    truth = problem.truth(30)
    points = pd.concat([truth, problem.space.sample(3000, seed=1)], ignore_index=True)
    targets = TargetTable.of(problem.targets)
    y = problem.evaluate(points)[list(targets.columns)].to_numpy()
    variance = targets.total_variance
    if "noise" in problem.traits:
        noise = replace(problem, model=problem.ensemble_variance).evaluate(points)
        variance = variance + noise[list(targets.columns)].to_numpy()
    slack = 3 * np.sqrt(variance)
    met = ((y >= targets.low - slack) & (y <= targets.high + slack)).all(axis=1)
    assert met[:30].all()
    np.testing.assert_array_equal(problem.contains(points), met)

    score, crashed = problem.score(points), np.isnan(y).any(axis=1)
    assert crashed.any() == ("crashes" in problem.traits)
    np.testing.assert_array_equal(np.isinf(score), crashed)
    # A sampler needs a slope to follow. Saturated outputs make a few ties.
    outside = score[~met & ~crashed]
    assert len(np.unique(outside)) > 0.9 * len(outside)


@over([problem for problem in PROBLEMS if problem.known_volume is None])
def test_the_volume_agrees_with_counting_over_the_whole_prior(problem):
    volume = problem.volume
    assert volume is problem.volume
    assert volume.standard_error < 0.011 * volume.value
    draws = int(min(100 / volume.value, 400_000))
    points, batch = problem.space.sample(draws, seed=2), 2**14  # a batch fits in the cache
    hits = sum(problem.contains(points[i : i + batch]).sum() for i in range(0, draws, batch))
    assert stats.binomtest(int(hits), draws, volume.value).pvalue > 1e-4


def least_score(problem, low, high):
    """Minimise the score over a part of the cube, by the cross-entropy method."""
    rng = np.random.default_rng(0)
    unit = rng.uniform(low, high, (400, len(low)))
    for jitter in np.geomspace(0.1, 0.001, 20):
        score = problem.score(problem.space.from_unit(unit))
        elite = unit[np.argsort(score)[:40]]
        spread = 2 * np.cov(elite.T) + jitter**2 * np.eye(len(low))
        unit = rng.multivariate_normal(elite.mean(axis=0), spread, 400).clip(low, high)
    return score.min()


def clips(problem):
    """Tell whether a search beyond any face of the problem's box finds an acceptable point."""
    (low,), (high,) = corners(problem.space, problem.boxes)
    axes = np.eye(len(low))
    slabs = [(0 * axis, 1 - axis * (1 - low)) for axis in axes[low > 1e-9]]
    slabs += [(axis * high, 1 + 0 * axis) for axis in axes[high < 1 - 1e-9]]
    return any(least_score(problem, *slab) <= problem.threshold for slab in slabs)


@over(BOXED)
def test_the_box_does_not_clip_the_region(problem):
    assert not clips(problem)
    # The search is strong enough to notice a face that shaves off the outermost of 200 points.
    name = next(iter(problem.boxes[0]))
    shaved = {name: (problem.space[name].bounds[0], problem.truth(200)[name].max())}
    assert clips(replace(problem, boxes=(shaved,)))


def test_overlapping_boxes_of_unequal_size_give_uniform_truth():
    boxes = ({"x": (0.1, 0.6)}, {"x": (0.4, 0.75), "y": (0, 0.9)})
    targets = {"x_out": Target.between(0.2, 0.7), "y_out": Target.below(0.8)}
    problem = square(targets, boxes=boxes)
    truth = problem.truth(2000)
    assert stats.kstest(truth["x"], stats.uniform(0.2, 0.5).cdf).pvalue > 1e-3
    assert stats.kstest(truth["y"], stats.uniform(0, 0.8).cdf).pvalue > 1e-3
    assert agrees(problem.volume, 0.4)


def test_a_box_holds_whole_cells_of_an_integer():
    problem = replace(
        square({"x_out": Target.between(2.5, 5.5)}, boxes=({"x": (3, 5)},)),
        space=Space({"x": Integer(1, 10), "y": (0, 1)}),
    )
    assert problem.volume.value == pytest.approx(0.3)


def test_volume_is_a_share_of_what_the_constraint_allows():
    problem = square({"y_out": Target.below(0.5)}, lambda table: table["x"] < table["y"])
    assert agrees(problem.volume, 0.25)
    assert problem.truth(200).eval("x < y").all()
    assert problem.contains({"x": [0.1, 0.3, -1], "y": [0.2] * 3}).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (Target(0.5, sd=0.03, discrepancy_sd=0.04), [0, 4, 10]),
        (Target.between(0.4, 0.6), [0, 6, 15]),
        (Target.below(0.6, discrepancy_sd=0.1), [0, 1, 4]),
        (Target.below(0.5), [3, 4.2, 6]),
        (Target.below(0), [4.5, 5.1, 6]),
    ],
)
def test_scores_by_hand(target, expected):
    score = square({"x_out": target}).score({"x": [0.5, 0.7, 1], "y": [0, 0, 0]})
    np.testing.assert_allclose(score, expected, atol=1e-12)


def test_truth_depends_only_on_the_seed():
    problem = testbed.four_islands()
    assert problem.truth(20).equals(problem.truth(20, seed=0))
    assert not problem.truth(20).equals(problem.truth(20, seed=1))


def test_tables_are_read_by_name_and_keep_their_index():
    problem = testbed.epidemic_curve()
    points = problem.space.sample(3, seed=0).set_axis([7, 3, 5])
    outputs = problem.evaluate(points.iloc[:, ::-1].assign(note="extra"))
    assert outputs.equals(problem.evaluate(points))
    assert outputs.index.tolist() == [7, 3, 5]
    assert list(outputs) == [f"cases[{i}]" for i in range(20)]
    assert problem.contains(points[:0]).shape == (0,)


def test_bad_requests_are_refused():
    problem = testbed.four_islands()
    with pytest.raises(InputError, match="'x2'"):
        problem.score({"x1": [0.5]})
    with pytest.raises(InputError, match="'x2' is missing"):
        problem.score({"x1": [0.5], "x2": [np.nan]})
    with pytest.raises(TypeError, match="x2"):
        problem.simulator(x1=0.5)
    with pytest.raises(InputError, match="at most"):
        problem.truth(10**9)
    with pytest.raises(InputError, match="met the targets"):
        square({"x_out": Target.above(2)}).truth(1)
    with pytest.raises(InputError, match="Did you mean 'tilted'"):
        testbed.barrels("tilt")
    with pytest.raises(InputError, match="6 or 50"):
        testbed.barrels("large", inputs=3)


def test_chains_find_the_truth_that_rejection_finds():
    exact = testbed.decay_chain()
    walked = replace(exact, traits=frozenset({"large"}), known_volume=None)
    assert walked.volume.value == pytest.approx(exact.volume.value, rel=0.4)
    ours, theirs = walked.truth(1000), exact.truth(1000)
    assert exact.contains(ours).all()
    assert min(stats.ks_2samp(ours[name], theirs[name]).pvalue for name in ours) > 0.001


def test_the_large_problems_have_the_sizes_and_habits_of_published_studies():
    problems = [make() for make in testbed.LARGE.values()]
    outputs = [each.evaluate(each.space.sample(500, seed=0)) for each in problems]
    sizes = [
        (len(each.space), table.shape[1]) for each, table in zip(problems, outputs, strict=True)
    ]
    assert sizes == [(20, 12), (32, 18), (50, 25), (100, 50), (23, 18), (40, 24)]
    assert 0.1 < (outputs[0] == 0).all(axis=1).mean() < 0.3
    assert (outputs[1].min() * outputs[1].max() < 0).sum() > 5
    assert outputs[1].kurt().median() > 10
