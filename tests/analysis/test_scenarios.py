from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import histmatch as hm
from histmatch._errors import HistmatchWarning
from histmatch.analysis import cart, prim, scenarios
from histmatch.analysis._scenarios.axes import BoxAxes, roundest
from histmatch.analysis._scenarios.box_fitter import Fitter
from histmatch.analysis._scenarios.evidence import ScoredRegion
from histmatch.analysis._shared.region_view import RegionView
from histmatch.problem.space import cube_of

METHODS = pytest.mark.parametrize("method", [scenarios, prim, cart])


def cube(dim, constraint=None):
    return hm.Space({f"x{i}": (0, 1) for i in range(dim)}, constraint)


def discover(method, score, space, threshold=1.0, **options):
    sample = hm.sample_region(score, space, 3000, threshold=threshold)
    return method(sample, **options)


def on(problem, method=scenarios, **options):
    return discover(method, problem.score, problem.space, problem.threshold, **options)


def inputs_of(found):
    return sorted(sorted(box.limits) for box in found.boxes)


def agrees(estimate, flags):
    error = np.hypot(estimate.standard_error, flags.std() / np.sqrt(len(flags)))
    return abs(estimate.value - flags.mean()) <= 4 * error


@cache
def labelled():
    problem = hm.testbed.barrels("disjoint")
    runs = problem.space.sample(2000, seed=1)
    return runs.assign(hit=problem.contains(runs))


def test_the_large_barrels_are_two_scenarios_on_their_own_inputs():
    found = on(hm.testbed.barrels("large", inputs=50))
    assert inputs_of(found) == [["x1", "x2", "x3"], ["x47", "x48", "x49"]]
    assert set(found.ranking.index[:6]) == {"x1", "x2", "x3", "x47", "x48", "x49"}


@pytest.mark.parametrize("method", [scenarios, prim])
def test_the_disjoint_barrels_give_the_published_boxes(method):
    found = on(hm.testbed.barrels("disjoint"), method)
    lower, upper = sorted(found.boxes, key=lambda box: box.limits["x2"].low)
    published = [
        (upper, {"x1": (-0.16, 0.16), "x2": (0.08, 0.41)}),
        (lower, {"x2": (-0.38, -0.10), "x3": (-0.14, 0.14)}),
    ]
    for box, ends in published:
        assert list(box.limits) == list(ends)
        for name, limit in box.limits.items():
            # The barrels' own edges lie up to 0.07 beyond the published boxes.
            assert (limit.low, limit.high) == pytest.approx(ends[name], abs=0.07)


@METHODS
def test_coverage_and_density_match_brute_force_where_boxes_overlap_under_a_constraint(method):
    problem = hm.testbed.barrels("crossed")
    space = hm.Space(problem.space, constraint=lambda t: t.x1 + t.x3 < 0.3)
    found = discover(method, problem.score, space, problem.threshold)
    points = space.sample(100_000, seed=5)
    truth = problem.contains(points)
    assert found.fresh
    for box in (*found.boxes, found):
        assert agrees(box.coverage, box.contains(points)[truth])
        assert agrees(box.density, truth[box.contains(points)])


def test_fresh_points_are_not_those_of_the_sample_with_the_same_seed():
    problem = hm.testbed.barrels("upright")
    sample = hm.sample_region(problem.score, problem.space, 3000, seed=0)
    found = scenarios(sample, seed=0)
    assert not found.points.x1.isin(sample.points.x1).any()
    assert len(found.boxes) == 1
    assert found.table.equals(scenarios(sample, seed=0).table)


@pytest.mark.parametrize("seed", range(3))
def test_random_barrels_each_get_a_box(seed):
    rng, count = np.random.default_rng(seed), seed + 2
    axes = rng.permutation(12).reshape(4, 3)[:count]
    centres, radii = rng.uniform(0.15, 0.85, (count, 3)), rng.uniform(0.09, 0.12, (count, 3))

    def score(table):
        return (((table.to_numpy()[:, axes] - centres) / radii) ** 2).sum(axis=2).min(axis=1)

    expected = sorted(sorted(f"x{j}" for j in row) for row in axes)
    assert inputs_of(discover(scenarios, score, cube(12))) == expected


def test_prim_parts_pieces_that_lie_in_a_row():
    def score(t):
        return np.hypot(np.minimum(abs(t.x0 - 0.2), abs(t.x0 - 0.8)), t.x1 - 0.3) / 0.1

    found = discover(prim, score, cube(3))
    centres = {"x0": [0.2, 0.8], "x1": [0.3, 0.3], "x2": [0.5, 0.5]}
    assert sorted(box.contains(centres).tolist() for box in found.boxes) == [[0, 1], [1, 0]]


def test_four_boxes_go_one_to_each_island():
    problem = hm.testbed.four_islands()
    found = on(problem, max_boxes=4)
    centres = pd.DataFrame({"x1": [0.04, 0.31, 0.71, 0.83], "x2": [0.04, 0.84, 0.32, 0.72]})
    assert sorted(np.flatnonzero(b.contains(centres)).item() for b in found.boxes) == [0, 1, 2, 3]


def test_a_corner_has_one_sided_limits_on_the_strong_inputs():
    problem = hm.testbed.wing_weight()
    found = on(problem, max_boxes=1)
    (box,) = found.boxes
    assert {"Sw", "A", "tc", "Nz", "Wdg"} <= set(box.limits)
    assert not {"Wfw", "q"} & set(box.limits)
    assert "Nz is at most" in str(box)
    assert "tc is at least" in str(box)
    assert agrees(box.coverage, box.contains(problem.truth(2000)))
    assert "where to look" in found.notes[0]


def test_an_oblique_ridge_is_a_staircase_or_one_rotated_box():
    space = hm.Space({"a": (0, 10), "b": hm.LogUniform(1, np.exp(5)), "idle": (0, 1)})

    def score(table):
        return abs(table.a - 2 * np.log(table.b)) / 0.2

    stairs = discover(scenarios, score, space)
    assert len(stairs.boxes) > 1
    assert stairs.density.value > 2 * 0.04  # the ridge's share of the space
    turned = discover(prim, score, space, rotate=True)
    (limit,) = turned.boxes[0].limits.values()
    weights = {term.input: term.weight for term in limit.terms}
    assert weights["b"] / weights["a"] == pytest.approx(-2, rel=0.02)
    assert "ln(b)" in str(turned)
    points = space.sample(100_000, seed=3)
    assert agrees(turned.density, (score(points) <= 1)[turned.contains(points)].to_numpy())
    assert min(turned.coverage.value, turned.density.value) > 0.8


@METHODS
def test_one_input_in_two_stretches(method):
    found = discover(method, lambda t: abs(abs(t.x0 - 0.5) - 0.2) / 0.01, cube(1))
    ends = sorted((box.limits["x0"].low, box.limits["x0"].high) for box in found.boxes)
    assert np.ravel(ends) == pytest.approx([0.29, 0.31, 0.69, 0.71], abs=0.003)


@METHODS
@pytest.mark.parametrize("constraint", [None, lambda t: t.x0 < t.x1])
def test_a_region_that_is_everything_has_no_limits(method, constraint):
    found = discover(method, lambda t: 0 * t.x0, cube(3, constraint))
    assert [str(box) for box in found.boxes] == [
        "any allowed setting of the inputs (coverage 100%, density 100%)."
    ]
    assert found.ranking.max() < 0.05


@METHODS
def test_every_kind_of_input_reads_in_its_own_units(method):
    space = hm.Space(
        {
            "rate": hm.LogUniform(1e-4, 1),
            "layers": hm.Integer(1, 6),
            "scheme": hm.Categorical(["a", "b", "c"]),
            "mass": stats.norm(10, 2),
            "faults": stats.poisson(3),
            "idle": (0, 1),
        }
    )

    def score(t):
        inside = (t.rate < 0.01) & t.layers.between(2, 5) & (t.scheme != "b")
        return 2.0 - 2 * (inside & (t.mass > 9) & (t.faults <= 3))

    found = discover(method, score, space)
    (box,) = found.boxes
    assert list(box.limits) == space.names[:-1]
    assert "layers is from 2 to 5, scheme is 'a' or 'c', mass is at least " in str(box)
    assert "and faults is at most 3 (" in str(box)
    assert box.limits["rate"].high == pytest.approx(0.01, rel=0.2)
    assert box.limits["mass"].low == pytest.approx(9, abs=0.15)
    points = space.sample(50_000, seed=2)
    assert agrees(box.density, (score(points) <= 1)[box.contains(points)].to_numpy())
    setting = {"rate": 1e-3, "layers": 2, "scheme": "c", "mass": 11, "faults": 0, "idle": 0.5}
    changes = [{}, {"scheme": "b"}, {"layers": 6}, {"idle": 2}]
    assert [box.contains(setting | c).item() for c in changes] == [True, False, False, False]


def test_weighted_cases_stand_for_the_prior():
    space = cube(2, lambda t: t.x0 < t.x1)
    sample = hm.sample_region(
        lambda t: np.hypot(t.x0 - 0.2, t.x1 - 0.7), space, 3000, threshold=0.01
    )
    cases = ScoredRegion.of(RegionView.open(sample), 1000, np.random.default_rng(0)).cases()
    distance = np.hypot(cases.axes.values[0] - 0.2, cases.axes.values[1] - 0.7)
    for radius in (0.01, 0.03, 0.15):
        weights = cases.weights[distance <= radius]
        error = np.hypot(np.linalg.norm(weights), weights.sum() * 0.02)  # 2%: the region's volume
        assert weights.sum() == pytest.approx(2 * np.pi * radius**2, abs=4 * error)


@METHODS
def test_labelled_runs_are_counted_and_the_result_says_so(method):
    runs = labelled()
    found = method(runs, labels="hit")
    assert not found.fresh
    assert "counted on the runs given" in str(found)
    if method is not cart:  # whose boxes inherit the cuts above them in the tree
        assert inputs_of(found) == [["x1", "x2"], ["x2", "x3"]]
    assert min(found.coverage.value, found.density.value) > 0.6
    for box, row in zip(found.boxes, found.table.itertuples(), strict=True):
        assert row.coverage == box.contains(runs)[runs.hit].mean()
        assert row.density == runs.hit[box.contains(runs)].mean()
    assert found.ranking["x2"] == pytest.approx(stats.ks_2samp(runs.x2[runs.hit], runs.x2)[0])
    shuffled = method(runs.drop(columns="hit"), labels=runs.hit[::-1])
    assert shuffled.table.equals(found.table)


def test_peeling_trades_coverage_for_density():
    loose, tight = (prim(labelled(), labels="hit", density=d, max_boxes=1) for d in (0.25, 0.95))
    assert loose.coverage.value > tight.coverage.value
    assert loose.density.value < tight.density.value
    path = tight.trajectory
    assert path.iloc[0][["coverage", "density"]].tolist() == pytest.approx(
        [1, labelled().hit.mean()]
    )
    assert path.coverage.is_monotonic_decreasing
    assert path.density.iloc[-1] >= 0.95


def test_a_study_and_its_wave():
    study = hm.Study(cube(3), {"y": hm.Target(0.09, sd=0.01)}, samples=300)
    with pytest.raises(ValueError, match="no wave"):
        scenarios(study)
    design = study.ask(30)
    study.tell(design.assign(y=(design.x0 - 0.5) ** 2))
    wave = study.advance()
    found = scenarios(study)
    ends = sorted((box.limits["x0"].low, box.limits["x0"].high) for box in found.boxes)
    exact = 0.5 + np.array([-1, -1, 1, 1]) * np.sqrt([0.12, 0.06, 0.06, 0.12])
    assert np.ravel(ends) == pytest.approx(exact, abs=0.01)
    assert scenarios(wave).table.equals(found.table)


def test_no_dense_leaf_is_said_plainly_and_names_stay_text():
    runs = pd.DataFrame({"<b>": np.arange(200.0)})
    found = cart(runs, labels=np.arange(200) % 10 == 0)
    assert found.table.empty
    assert not found.contains(runs).any()
    assert "No scenario" in str(found)
    assert "&lt;b&gt; is at most" in cart(runs, labels=runs["<b>"] < 50)._repr_html_()


def test_failed_runs_are_not_taken_as_false_in_silence():
    runs = labelled().assign(status=np.where(labelled().x1 > 0.45, "failed", "ok"))
    with pytest.warns(HistmatchWarning, match="failed runs"):
        cart(runs, labels="hit")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass labels="),
        ({"labels": "hits"}, "Did you mean 'hit'"),
        ({"labels": "x1"}, "True or False"),
        ({"labels": [True]}, "each of the 2000 runs"),
        ({"labels": [np.nan] + [True] * 1999}, "1 labels are missing"),
        ({"labels": pd.Series(True, range(1, 2001))}, "another index"),
        ({"labels": [False] * 2000}, "only 0 of"),
        ({"labels": "hit", "space": {"x1": (0, 1)}}, "outside the space"),
        ({"labels": "hit", "density": 80}, "at most 1"),
        ({"labels": "hit", "patience": 0.9}, "patience"),
        ({"labels": "hit", "rotate": "yes"}, "rotate"),
        ({"labels": "hit", "n": 10**9}, "at most"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(hm.HistmatchError, match=message):
        prim(labelled(), **options)


def test_bad_sources():
    with pytest.raises(TypeError, match="DataFrame of runs"):
        scenarios(np.zeros((9, 2)))
    with pytest.warns(HistmatchWarning):
        empty = hm.sample_region(lambda t: t.x0 + 5, cube(1), 100)
    with pytest.raises(ValueError, match="empty"):
        scenarios(empty)
    with pytest.raises(ValueError, match="only for a table"):
        scenarios(empty, labels="y")


@given(st.floats(-1e9, 1e9), st.floats(-1e9, 1e9))
def test_rounding_stays_within_its_slack(start, stop):
    assert min(start, stop) <= roundest(start, stop) <= max(start, stop)


@given(st.integers(0, 1000))
def test_a_side_is_the_best_interval_by_brute_force(seed):
    values = np.sort(0.3 + 0.4 * np.random.default_rng(seed).beta(2, 2, 60))
    fitter = Fitter(BoxAxes.of(cube_of(cube(1)), pd.DataFrame({"x0": values})))
    low, high = fitter._side(0, np.ones(60, dtype=bool), 100.0)
    best = max(b - a + 1 - 100 * (values[b] - values[a]) for b in range(60) for a in range(b + 1))
    assert ((values >= low) & (values <= high)).sum() - 100 * (high - low) == pytest.approx(best)


@pytest.mark.parametrize("method", [hm.analysis.prim, hm.analysis.cart])
@pytest.mark.parametrize("seed", range(4))
def test_a_box_as_printed_has_the_density_asked_for(method, seed):
    space = hm.Space({"a": (0.05, 0.15), "b": (990, 1110), "c": (1120, 1680), "d": (0, 1)})
    runs = space.sample(600, seed=seed)
    wanted = (runs.eval("a * a * (b - 760) / c") > 0.004).to_numpy()
    found = method(runs, labels=wanted, space=space, density=0.85)
    assert found.boxes
    assert all(wanted[box.contains(runs)].mean() >= 0.85 for box in found.boxes)


def test_a_density_that_no_box_reaches_is_named_in_a_note():
    space = hm.Space({"a": (0, 1), "b": (0, 1)})
    runs = space.sample(1000, seed=0)
    wanted = np.random.default_rng(0).random(1000) < 0.2 + 0.3 * runs.a
    found = hm.analysis.prim(runs, labels=wanted, space=space, density=0.95)
    assert "no box was found that has that density" in found.notes[0]
