import pickle
import random

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import histmatch as hm
from histmatch.matching.settings import Settings
from histmatch.study.budget import Budget


def test_a_study_stops_once_it_has_converged(kit, capsys):
    study = kit.make()
    summary = study.run(kit.curve, max_runs=60, initial_runs=14, runs_per_wave=5)
    assert (summary.status, summary.runs) == ("converged", len(study.runs))
    assert summary.runs < 60
    assert summary.variance_ratio < 1
    kit.assert_finds(study, lambda t: abs(t.a + t.b**2 - 1) <= 0.09, precision=0.95)
    printed = capsys.readouterr()
    assert not printed.out
    assert "/60 runs" in printed.err
    assert all(repr(wave) in printed.err for wave in study.waves)
    assert study.run(kit.curve, max_runs=60, progress=False).runs == summary.runs


def test_the_same_seed_gives_the_same_study_and_leaves_global_state_alone(kit, finished, capsys):
    def state():
        return random.getstate(), pickle.dumps(np.random.get_state())  # noqa: NPY002

    before, study = state(), kit.make()
    kit.run(study)
    assert study.nroy.sample(20, seed=3).equals(finished.nroy.sample(20, seed=3))
    assert state() == before
    assert capsys.readouterr() == ("", "")
    kit.assert_same(study, finished)


def test_a_larger_budget_continues(kit, stored, finished):
    summary = kit.run(stored, max_runs=19, runs_per_wave=3)
    assert (summary.status, summary.runs) == ("budget", 19)
    assert stored.runs.head(14).equals(finished.runs)
    assert stored.runs["wave"].tolist()[14:] == [2, 2, 2, 3, 3]


def test_pending_runs_come_first_but_stay_within_the_budget(kit):
    study = kit.make()
    design = study.ask(15)
    summary = kit.run(study, max_runs=12)
    assert (summary.runs, summary.pending, summary.waves) == (12, 3, 1)
    assert study.runs[["a", "b"]].equals(design)


@given(st.integers(1, 30), st.integers(1, 5), st.integers(0, 3000))
def test_default_sizes_spend_the_budget(dim, replicates, spare):
    space = hm.Space({f"x{k}": (0, 1) for k in range(dim)})
    budget = (dim + 4) * replicates + spare
    settings = Settings(space, {"y": hm.Target(0, sd=1)})
    plan, spent = Budget.of(settings, budget, None, None, replicates, 1.0, "even"), 0
    while (size := plan.batch(spent, started=spent > 0)) > 0:
        # A kill between a batch and its wave must not change the size of the next.
        assert not spent or size == plan.batch(spent, started=False)
        spent += size * replicates
    assert budget - replicates < spent <= budget


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_runs": 3}, "too few runs: max_runs=3"),
        ({"initial_runs": 2}, "too few runs: initial_runs=2"),
        ({"max_runs": 10, "replicates": 5}, "too few runs.*5 replicates"),
        ({"max_runs": 10, "initial_runs": 20}, "more than max_runs"),
        ({"runs_per_wave": 0}, "runs_per_wave must be at least 1"),
        ({"variance_ratio": -1}, "variance_ratio must be at least 0"),
        ({"next_runs": "maxmin"}, "Did you mean 'maximin'"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"simulator": lambda a, c: 0}, "'b'|'c'"),
        ({"simulator": "model.exe"}, "Command"),
    ],
)
def test_mistakes_are_refused_before_any_run(kit, options, message):
    study = kit.make()
    with pytest.raises(hm.HistmatchError, match=message):
        study.run(**{"simulator": kit.curve} | options)
    assert study.runs.empty


def test_one_input_and_one_bare_output_with_two_pieces(kit):
    study = kit.make({"x": (-2, 2)}, {"y": hm.Target(1, sd=0.1)})
    kit.run(study, lambda x: x * x)
    kit.assert_finds(study, lambda t: abs(t.x**2 - 1) <= 0.3)
    assert study.nroy.pieces.nunique() == 2


def test_a_constant_and_an_exactly_linear_output(kit):
    study = kit.make(targets={"flat": hm.Target(5, sd=1), "line": hm.Target.between(1, 2)})
    summary = kit.run(study, lambda a, b: {"flat": 5, "line": 2 * a + b}, 30, variance_ratio=1)
    assert summary.status == "converged"
    kit.assert_finds(study, lambda t: (2 * t.a + t.b).between(1, 2), 0.999, 0.999)


def test_duplicate_runs_teach_nothing_new(kit, finished):
    once = finished.runs[["a", "b", "y"]]
    regions = []
    for table in (once, pd.concat([once, once.head(6)])):
        study = kit.make()
        study.tell(table.reset_index(drop=True))
        regions.append(study.advance().nroy.implausibility(study.space.sample(200, seed=0)))
    np.testing.assert_allclose(*regions, rtol=1e-6)


@pytest.mark.parametrize("simulator", [lambda a, b: a + b * b, lambda a, b: 1.0])
def test_a_region_that_is_the_whole_space(kit, simulator):
    study = kit.make(targets={"y": hm.Target(1, sd=10)})
    summary = kit.run(study, simulator, 30, variance_ratio=1)
    assert (summary.status, summary.volume.value) == ("converged", 1)
    assert "Nothing lies just outside" in str(study.audit(simulator, runs=4))


@pytest.mark.parametrize(("simulator", "flat"), [(lambda a, b: a + b * b, 0), (lambda a, b: 1, 1)])
def test_an_empty_region(kit, path, simulator, flat):
    study = kit.make(targets={"y": hm.Target(5, sd=0.03)}, path=path)
    summary = kit.run(study, simulator, 60, runs_per_wave=4)
    assert (summary.status, summary.volume.value) == ("empty", 0)
    assert (summary.runs == 60) == flat  # a flat output may yet vary where no run has been
    assert "y" in summary.explanation.unreachable
    assert not study.nroy.contains(study.space.sample(500, seed=0)).any()
    for request in (study.ask, study.nroy.sample):
        with pytest.raises(ValueError, match="no points to draw"):
            request(5)
    kit.assert_same(study, hm.Study.open(path))


def test_every_kind_of_input_with_a_constraint(kit, path):
    def formula(area, rate, layers, scheme, mass):
        return area + np.log10(rate) / 3 + layers / 5 + (scheme == "b") + mass / 10

    def simulate(**inputs):
        assert list(map(type, inputs.values())) == [float, float, int, str, float]
        return formula(**inputs)

    inputs = {
        "area": (0, 1),
        "rate": hm.LogUniform(1e-3, 1),
        "layers": hm.Integer(1, 5),
        "scheme": hm.Categorical(["a", "b", "c"]),
        "mass": stats.norm(10, 2),
    }
    space = hm.Space(inputs, constraint=lambda t: t.area > t.rate)
    study = kit.make(space, {"y": hm.Target(2.8, sd=0.05)}, path=path)
    summary = kit.run(study, simulate, 36, initial_runs=28, runs_per_wave=8, strict=True)
    assert space.contains(study.runs).all()
    kit.assert_finds(study, lambda t: abs(formula(**t) - 2.8) <= 0.15)
    assert "norm(loc=10.0, scale=2.0)" in str(summary)
    kit.assert_same(study, hm.Study.open(path, constraint=space.constraint))


@pytest.mark.parametrize("top", [2, 8])
def test_a_discrete_space_ends_when_its_region_has_been_run(kit, top):
    space = {"k": hm.Integer(1, top), "c": hm.Categorical([True, False])}
    study = kit.make(space, {"y": hm.Target(4, sd=0.1)})
    summary = kit.run(study, lambda k, c: k * k if c else 2 * k, 60)
    assert summary.status == "converged"
    assert "has been run" in summary.reason
    assert not study.runs[["k", "c"]].duplicated().any()
    assert set(study.nroy.points.itertuples(index=False)) == {(2, True), (2, False)}


def test_a_space_too_small_for_an_emulator_is_judged_by_its_runs(kit):
    study = kit.make({"c": hm.Categorical(["x", "z"])})
    summary = kit.run(study, lambda c: 1 if c == "x" else 2)
    assert (summary.status, summary.runs, summary.warnings) == ("converged", 2, [])
    assert summary.ranges.loc["c", "choices"] == ["x"]


def test_a_noisy_discrete_space_gets_further_replicates(kit):
    def simulate(k, seed):
        return k / 3 + np.random.default_rng(seed).normal(0, 0.1)

    summary = kit.run(
        kit.make({"k": hm.Integer(1, 5)}), simulate, 24, initial_runs=21, replicates=3
    )
    assert (summary.status, summary.runs) == ("budget", 24)


def test_an_array_target_with_a_gap(kit):
    times = np.arange(1.0, 4.0)
    study = kit.make(targets={"curve": hm.Target([0.75, np.nan, 1.25], sd=0.1)})
    kit.run(study, lambda a, b: a + b * b * times, 18, initial_runs=14)
    assert list(study.waves[-1].emulators) == ["curve[0]", "curve[2]"]
    assert study.runs["curve[1]"].notna().all()
    kit.assert_finds(
        study, lambda t: (abs(t.a + t.b**2 - 0.75) <= 0.3) & (abs(t.a + 3 * t.b**2 - 1.25) <= 0.3)
    )


def test_a_stochastic_simulator_gets_its_seeds(kit, path):
    def simulate(a, b, seed):
        return {"y": a + b + np.random.default_rng(seed).normal(0, 0.05), "used": seed}

    study = kit.make(path=path)
    summary = kit.run(study, simulate, 61, initial_runs=40, runs_per_wave=21, replicates=3)
    runs = study.runs
    assert (summary.runs, summary.waves) == (60, 2)
    assert set(runs.groupby(["a", "b"]).size()) == {3}
    assert runs["used"].tolist() == study.run_details["seed"].tolist()
    # With 40 degrees of freedom, an estimate of a variance is good to a factor of two.
    assert 0.5 < study.waves[-1].emulators["y"].ensemble_variance(runs).mean() / 0.05**2 < 2
    kit.assert_finds(study, lambda t: abs(t.a + t.b - 1) <= 3 * np.hypot(0.03, 0.05), 0.85, 0.7)
    kit.assert_same(study, kit.make(path=path))


@pytest.mark.parametrize(
    ("measure", "sampler"),
    [
        ("max", hm.samplers.SubsetSimulation(chains=100, correlation=0.5)),
        ("max", hm.samplers.Dream(chains=50)),
        ("max", hm.samplers.Rejection()),
        ("second_max", None),
        ("third_max", None),
        ("multivariate", None),
    ],
)
def test_the_decay_chain(kit, measure, sampler):
    problem, chosen = hm.testbed.decay_chain(), {"sampler": sampler} if sampler else {}
    study = kit.make(problem.space, problem.targets, measure=measure, samples=60, **chosen)
    kit.run(study, problem.simulator, 60, initial_runs=30, runs_per_wave=15)

    def score(table):
        outputs = problem.evaluate(table)
        misses = np.column_stack(
            [abs(outputs[k] - t.value) / t.sd for k, t in study.targets.items()]
        )
        rank = {"max": 1, "second_max": 2, "third_max": 3}.get(measure)
        return np.sort(misses)[:, -rank] if rank else (misses**2).sum(axis=1)

    cutoff, coarse = study.nroy.cutoff, hm.samplers.SubsetSimulation(chains=300, correlation=0.5)
    truth = hm.sample_region(score, problem.space, 300, threshold=cutoff, sampler=coarse).points
    assert study.nroy.contains(truth).mean() >= 0.9
    assert (score(study.nroy.points) <= cutoff).mean() >= 0.5
