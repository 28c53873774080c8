import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import histmatch as hm
from histmatch._errors import HistmatchWarning, InputError, SimulatorError
from histmatch.analysis import propagate, sensitivity
from histmatch.analysis._sensitivity import dvars
from histmatch.analysis._sensitivity.result import measure_of, title_of

SQUARE = {"a": (0, 1), "b": (0, 1)}
DICE = dict.fromkeys("ab", hm.Integer(1, 6))
QUICK = {"samples": 300, "sampler": hm.samplers.SubsetSimulation(chains=200, correlation=0.5)}


def add(a, b):
    return a + b


def assert_holds(table, measure, exact):
    assert (table[f"{measure}_low"] <= np.add(exact, 1e-9)).all()
    assert (table[f"{measure}_high"] >= np.subtract(exact, 1e-9)).all()


def test_ishigami_indices_from_an_emulator():
    space = hm.Space(dict.fromkeys("abc", (-np.pi, np.pi)))
    runs = space.design(300, method="halton", seed=0)
    runs["y"] = np.sin(runs.a) * (1 + 0.1 * runs.c**4) + 7 * np.sin(runs.b) ** 2
    result = sensitivity(hm.Wave(space, {"y": hm.Target(3, sd=1)}, runs, **QUICK))
    assert title_of(result) == "Sobol indices over the prior"
    for measure, exact in {"first": [0.3139, 0.4424, 0], "total": [0.5576, 0.4424, 0.2437]}.items():
        assert result.table[measure].tolist() == pytest.approx(exact, abs=0.03)
        assert_holds(result.table, measure, exact)


@pytest.mark.parametrize("method", ["sobol", "correlation_ratio", "dvars"])
def test_two_dice_each_explain_half(method):
    result = sensitivity(add, space=DICE, method=method)
    assert result.ranking.tolist() == pytest.approx([0.5, 0.5], abs=0.03)


def test_categories_texts_constants_and_noise():
    def model(a, kind, seed):
        noise = np.random.default_rng(seed).normal(0, (1 / 3) ** 0.5)
        level = {"p": 1, "q": -1, "r": 0}[kind]
        return {"y": level + noise, "side": "left" if a < 0.5 else "right", "fixed": 0.1}

    space = {"a": (0, 1), "kind": hm.Categorical(["p", "q", "r"])}
    for method in ("sobol", "correlation_ratio"):
        result = sensitivity(model, space=space, method=method, n=1024, confidence=0.999)
        assert_holds(result.table.loc["y"], measure_of(result), [0, 2 / 3])
        assert result.matrix["side=left"].tolist() == pytest.approx([1, 0], abs=0.05)
        assert result.matrix["fixed"].isna().all()
        assert "'fixed'" in str(result)


def test_correlation_ratios_of_correlated_normals():
    draws = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 5000)
    space, points = dict.fromkeys("ab", stats.norm()), pd.DataFrame(draws, columns=["a", "b"])
    result = sensitivity(lambda a, b: a + 2 * b, space=space, over=points, confidence=0.999)
    assert title_of(result) == "Correlation ratios over the 5,000 given points"
    assert_holds(result.table, "first", [2.2**2 / 7.4, 2.6**2 / 7.4])
    assert (result.table["first_high"] - result.table["first_low"]).max() < 0.07


def test_a_constraint_rules_sobol_indices_out():
    space = hm.Space(SQUARE, constraint=lambda t: t.a < t.b)
    with pytest.raises(InputError, match="independent inputs"):
        sensitivity(add, space=space, method="sobol")
    result = sensitivity(add, space=space, confidence=0.999)
    assert result.over == "the prior within the constraint"
    assert_holds(result.table, "first", 0.75)


def test_the_prior_and_the_region_tell_different_stories():
    study = hm.Study(SQUARE, {"seen": hm.Target(0.5, sd=0.01)}, **QUICK)
    study.run(lambda a, b: {"seen": a, "later": 3 * a + b}, 20, 20, progress=False)
    assert list(sensitivity(study).matrix) == ["seen"]
    assert sensitivity(study, "later").matrix["later"].tolist() == pytest.approx([0.9, 0.1], 0.02)
    inside = sensitivity(study, "later", over="region", confidence=0.999)
    assert inside.over == "the region"
    assert_holds(inside.table, "first", np.array([0.18**2, 1]) / (1 + 0.18**2))
    assert title_of(sensitivity(study, method="dvars")) == "D-VARS over the 20 runs"


def test_a_single_input_explains_everything():
    study = hm.Study({"k": hm.Integer(1, 3)}, {"y": hm.Target(2, sd=0.1)}, **QUICK)
    study.run(lambda k: k, progress=False)
    assert sensitivity(study, n=2048).table.loc[("y", "k"), "total"] == pytest.approx(1, abs=0.02)


def test_failures_are_refused_or_named():
    def fragile(a, b):
        return np.nan if a + b > 1.5 else a + b

    with pytest.raises(SimulatorError, match="not independent"):
        sensitivity(fragile, space=SQUARE)
    with pytest.warns(HistmatchWarning, match="failed"):
        result = sensitivity(fragile, space=SQUARE, method="correlation_ratio", n=200)
    assert result.over == "the part of the prior where the simulator works"


def test_dvars_ranks_the_wing():
    wing = hm.testbed.wing_weight()
    runs = propagate(wing.simulator, space=wing.space, n=100).cases
    ranking = sensitivity(runs, space=wing.space).ranking
    assert set(ranking.index[:5]) == {"Nz", "A", "tc", "Sw", "Wdg"}
    assert ranking.sum() == pytest.approx(1)


def test_dvars_follows_its_definition():
    unit, phi = np.random.default_rng(0).random((25, 2)), np.array([0.4, 3.0])
    y, apart = np.sin(5 * unit).sum(axis=1), dvars.distances(hm.Space(SQUARE), unit)
    matrix = np.maximum(1 - phi * np.abs(unit[:, None] - unit), 0).prod(axis=2) + 0.01 * np.eye(25)
    errors = y - np.linalg.solve(matrix, y).sum() / np.linalg.solve(matrix, np.ones(25)).sum()
    plain = np.linalg.slogdet(matrix)[1] + 25 * np.log(errors @ np.linalg.solve(matrix, errors))
    logs = np.log([*phi, 0.01])
    value, gradient = dvars.deviance(logs, apart, y)
    assert value == pytest.approx(plain)
    slopes = optimize.approx_fprime(logs, lambda at: dvars.deviance(at, apart, y)[0])
    assert gradient == pytest.approx(slopes, abs=1e-4)
    areas = [integrate.quad(lambda h, p=p: min(1, p * h), 0, 0.5)[0] for p in phi]
    assert dvars.integrals(phi) == pytest.approx(areas)


def test_dvars_warns_of_inputs_with_few_values():
    with pytest.warns(HistmatchWarning, match="overstates.*'b'"):
        sensitivity(add, space={"a": (0, 1), "b": hm.Integer(0, 1)}, method="dvars", n=30)
