"""Each model against published figures or another route, and the difficulty it is there for."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from histmatch import testbed
from histmatch.problem.target_table import TargetTable
from histmatch.testbed._rough import _pulse
from histmatch.testbed._truth import corners

BARRELS = [(name, None) for name in ("upright", "tilted", "crossed", "disjoint")]
BARRELS += [(name, inputs) for name in ("small", "large") for inputs in (6, 50)]


@pytest.mark.parametrize(
    "problem",
    [testbed.four_islands(), *(testbed.barrels(name, inputs=n) for name, n in BARRELS)],
    ids=lambda problem: f"{problem.name}-{len(problem.space)}",
)
def test_counting_gives_the_known_volume(problem):
    counted = replace(problem, known_volume=None).volume
    assert counted.value == pytest.approx(problem.volume.value, abs=4 * counted.standard_error)


def test_wing_weight_volume():
    problem = testbed.wing_weight()
    (low,), (high,) = corners(problem.space, problem.boxes)
    unit = np.random.default_rng(0).uniform(low, high, (1_000_000, 10))
    hits = (problem.score(problem.space.from_unit(unit)) <= 3).sum()
    counted = hits / len(unit) * np.prod(high - low)
    assert counted == pytest.approx(problem.volume.value, rel=4 / np.sqrt(hits))


def test_the_four_islands_have_their_shares():
    centres = np.array([[0.04, 0.04], [0.31, 0.84], [0.71, 0.32], [0.83, 0.72]])
    points = testbed.four_islands().truth(4000).to_numpy()
    counts = np.bincount(np.linalg.norm(points[:, None] - centres, axis=2).argmin(axis=1))
    assert stats.chisquare(counts, 4000 * np.array([0.143, 0.393, 0.127, 0.337])).pvalue > 1e-3


@pytest.mark.parametrize(("inputs", "second"), [(6, [3, 4, 5]), (50, [46, 47, 48])])
def test_the_large_barrels_fit_their_boxes(inputs, second):
    problem = testbed.barrels("large", inputs=inputs)
    ellipsoids = [([0, 1, 2], [2, 2.25, 2], [0.2, 0.2, 2 / 3])]
    ellipsoids += [(second, [-2, -2.25, -2], [2 / 3, 0.2, 0.2])]
    for (axes, centre, radii), *box in zip(
        ellipsoids, *corners(problem.space, problem.boxes), strict=True
    ):
        tips = np.zeros((6, inputs))
        tips[:, axes] = centre + np.vstack([np.diag(radii), -np.diag(radii)])
        table = pd.DataFrame(tips, columns=problem.space.names)
        np.testing.assert_allclose(problem.evaluate(table)["form"], 1)
        unit = problem.space.to_unit(table)
        assert ((unit > box[0]) & (unit < box[1])).all()


def test_decay_chain_matches_the_matrix_exponential_even_at_equal_rates():
    problem = testbed.decay_chain()
    for k1, k2 in [(0.65, 0.14), (0.5, 0.5), (0.05, 1.0)]:
        state = {t: 1.2 * expm(t * np.array([[-k1, 0], [k1, -k2]]))[:, 0] for t in (1, 2, 4, 9)}
        expected = {f"B{t}": state[t][1] + 0.1 for t in (1, 4, 9)} | {"A2": state[2][0]}
        assert problem.simulator(A0=1.2, k1=k1, k2=k2, c=0.1) == pytest.approx(expected)
    assert problem.volume.value == pytest.approx(7.1e-5, rel=3 * np.hypot(0.03, 0.01))


def test_sirs_matches_scipy():
    def slope(_, state, infection, recovery, waning):
        s, i, r = state
        flows = infection * s * i / 1000, recovery * i, waning * r
        return [flows[2] - flows[0], flows[0] - flows[1], flows[1] - flows[2]]

    problem = testbed.sirs()
    points = problem.space.sample(5, seed=0)
    for rates, row in zip(points.to_numpy(), problem.evaluate(points).to_numpy(), strict=True):
        exact = solve_ivp(slope, (0, 10), [950, 50, 0], args=tuple(rates), rtol=1e-10).y[:, -1]
        np.testing.assert_allclose(row, exact, atol=0.01)


def test_sirs_matches_the_published_runs(data):
    problem = testbed.sirs()
    spec = json.loads((data / "sirs" / "spec.json").read_text())
    assert {name: list(kind.bounds) for name, kind in problem.space.items()} == spec["ranges"]
    runs = pd.concat(pd.read_csv(data / "sirs" / f"wave{i}.csv") for i in range(4))
    np.testing.assert_allclose(problem.evaluate(runs), runs[["nS", "nI", "nR"]], atol=0.01)
    assert problem.contains(runs).sum() == 209


def test_the_epidemic_matches_scipy_and_has_gaps():
    def slope(_, state, reproduction, latent, infectious):
        s, e, i, _ = state
        infections = reproduction / infectious * s * i / 1e5
        return [-infections, infections - e / latent, e / latent - i / infectious, e / latent]

    problem = testbed.epidemic_curve()
    for point in problem.space.sample(4, seed=0).to_dict("records"):
        *rates, imported, reporting = point.values()
        start, days = [1e5 - imported, imported, 0, 0], np.arange(0, 101, 5)
        onsets = solve_ivp(slope, (0, 100), start, t_eval=days, args=rates, rtol=1e-9).y[3]
        # The fixed step may cost a tenth of the measurement error.
        np.testing.assert_allclose(
            problem.simulator(**point)["cases"], reporting * np.diff(onsets), rtol=0.005, atol=2
        )
    assert len(TargetTable.of(problem.targets)) == 16


def test_a_clear_film_loses_no_light_and_the_answer_has_three_unequal_pieces():
    problem = testbed.thin_film()
    clear = problem.space.sample(20, seed=0).assign(extinction=0.0)
    np.testing.assert_allclose(problem.evaluate(clear).sum(axis=1), 1)
    thickness = np.sort(problem.truth(2000)["thickness"])
    sizes = np.diff([0, *np.flatnonzero(np.diff(thickness) > 10) + 1, 2000])
    assert len(sizes) == 3
    assert sizes.max() > 2 * sizes.min()


def test_seroprevalence_saturates_away_from_its_corner():
    problem = testbed.seroprevalence()
    outputs = problem.evaluate(problem.space.sample(1000, seed=0)).to_numpy()
    assert outputs.min() > 0
    assert outputs.max() == 1
    assert (outputs > 0.99).mean() > 0.5
    middle = np.median(problem.space.to_unit(problem.truth(100)), axis=0)
    assert (middle < 0.25).sum() >= 4


def test_most_inputs_of_the_lake_are_weak_or_idle():
    problem = testbed.lake_nutrients()
    points, others = problem.space.sample(200, seed=0), problem.space.sample(200, seed=1)
    base = problem.evaluate(points)
    changes = (problem.evaluate(points.assign(**{x: others[x]})) - base for x in problem.space)
    effects = np.array([(change.var() / base.var() / 2).max() for change in changes])
    assert [(effects > 0.02).sum(), (effects == 0).sum(), len(effects)] == [5, 12, 30]


def test_catalyst_rates_span_ten_decades():
    problem = testbed.catalyst_rates()
    decades = np.log10(problem.evaluate(problem.space.sample(2000, seed=0)))
    assert (decades.max() - decades.min() > 10).all()


def test_the_pipe_jumps_at_the_edge_of_its_region():
    problem = testbed.pipe_transition()
    truth = problem.truth(500)
    critical = 2.3 * truth["viscosity"] / truth["diameter"]
    assert 1 < (truth["speed"] / critical).min() < 1.005
    below, above = (problem.evaluate(truth.assign(speed=critical * k)) for k in (0.9999, 1.0001))
    assert (above / below > 1.1).all(axis=None)


def test_the_crate_has_answers_on_both_sides_of_its_jump():
    truth = testbed.stick_slip().truth(2000)
    angle = np.radians(truth["angle"])
    limit = 0.6 * (9.81 * truth["mass"] - truth["pull"] * np.sin(angle))
    load = truth["pull"] * np.cos(angle) / limit
    assert 0.2 < (load > 1).mean() < 0.8
    assert load[load <= 1].max() > 0.99
    assert load[load > 1].min() < 1.01


def test_crashes_take_part_of_what_would_be_acceptable():
    problem = testbed.solute_transport()
    acceptable = replace(problem, model=_pulse).truth(500)
    assert 0.1 < 1 - problem.contains(acceptable).mean() < 0.5


@pytest.mark.parametrize(("abundance", "capture"), [(2000, 0.05), (20000, 0.5)])
def test_surveys_have_the_stated_mean_and_variance(abundance, capture):
    problem = testbed.mark_recapture()
    point = {"abundance": abundance, "capture": capture, "survival": 0.8}
    simulator, n = problem.simulator, 1000
    runs = pd.DataFrame([simulator(**point, seed=seed) for seed in range(n)])
    assert simulator(**point, seed=3) == runs.loc[3].to_dict()
    mean = problem.evaluate(point).iloc[0]
    variance = replace(problem, model=problem.ensemble_variance).evaluate(point).iloc[0]
    assert (abs(runs.mean() - mean) < 4 * np.sqrt(variance / n)).all()
    assert (abs(runs.var() / variance - 1) < 4 * np.sqrt((2 + 1 / mean) / n)).all()


def test_the_heat_sink_has_answers_in_two_metals_that_reach_the_constraint():
    truth = testbed.heat_sink().truth(500)
    assert set(truth["metal"]) == {"aluminium", "magnesium"}
    assert 23.5 < (truth["fins"] * truth["thickness"]).max() <= 24


def test_the_oscillator_answer_is_high_on_the_resonance():
    problem = testbed.driven_oscillator()
    amplitude = problem.evaluate(problem.space.sample(2000, seed=0))["amplitude_10"]
    assert problem.targets["amplitude_10"].value > 3 * amplitude.median()
