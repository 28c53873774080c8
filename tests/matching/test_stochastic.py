"""Two modes, replicates chosen by the study, and series that scatter."""

import numpy as np
import pytest

import histmatch as hm
from histmatch.matching.wave import state_of

ROUGH = {"samples": 200, "sampler": hm.samplers.Rejection()}
SPACE = {"size": (100, 1000), "chance": (0.3, 0.9)}


def outbreak(size, chance, seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size, 20) if rng.random() < chance else rng.exponential(5)


def test_extinct_runs_do_not_swell_the_scatter_of_an_outbreak():
    study = hm.Study(SPACE, {"y": hm.Target(600, sd=10)}, **ROUGH)
    summary = study.run(outbreak, 150, progress=False)
    reach = 3 * np.hypot(20, 10)
    assert "two modes" in str(summary)
    assert study.nroy.contains(
        {"size": [600 - 0.8 * reach, 600 + 0.8 * reach], "chance": 0.6}
    ).all()
    assert study.nroy.volume.value < 1.5 * 2 * reach / 900
    # Runs just outside match by luck, and extinct ones say nothing of the region.
    audit = study.audit(outbreak, 200)
    assert audit.precision.trials < 85
    assert audit.precision.low < audit.by_chance[0] < audit.precision.high
    assert audit.excluded.count
    assert "wrongly ruled out" not in str(audit)
    assert "By the simulator's scatter" in str(audit)


def test_an_input_is_ruled_out_where_the_observed_mode_does_not_occur():
    study = hm.Study(SPACE | {"chance": (-1, 0.8)}, {"y": hm.Target(600, sd=60)}, **ROUGH)
    study.run(outbreak, 250, initial_runs=150, progress=False)
    assert study.nroy.contains({"size": 600, "chance": [-0.8, 0.3]}).tolist() == [False, True]


def test_a_gap_that_the_inputs_decide_leaves_no_run_out():
    def step(size, chance, seed):
        return np.random.default_rng(seed).normal(size if chance > 0.5 else 0, 20)

    study = hm.Study(SPACE | {"size": (500, 700)}, {"y": hm.Target(600, sd=10)}, **ROUGH)
    study.run(step, 150, initial_runs=150, progress=False)
    assert not state_of(study.waves[-1]).record.mode_split


@pytest.mark.parametrize(("options", "repeats"), [({}, True), ({"replicates": 1}, False)])
def test_the_study_replicates_unless_told_how_often(options, repeats):
    problem = hm.testbed.mark_recapture()
    study = hm.Study(problem.space, problem.targets, samples=200)
    study.run(problem.simulator, 70, runs_per_wave=15, progress=False, **options)
    assert study.runs.duplicated(problem.space.names).any() == repeats


def test_a_series_scatter_is_correlated_in_the_multivariate_measure():
    def drift(level, seed):
        rng = np.random.default_rng(seed)
        return level + rng.normal() + 0.2 * rng.normal(size=20)

    seen = {"y": hm.Target(5 + 2 * np.ones(20), sd=0.05)}
    study = hm.Study({"level": (-10, 25)}, seen, measure="multivariate", **ROUGH)
    study.run(drift, 80, initial_runs=80, progress=False)
    # The shared shift counts once. Counted twenty times, three sds of it would be ruled out.
    assert study.nroy.contains({"level": [4, 10, -5]}).tolist() == [True, True, False]


@pytest.mark.parametrize("name", list(hm.testbed.NOISY)[2:])
def test_a_noisy_problem_has_the_moments_that_its_truth_uses(name):
    problem, rng = getattr(hm.testbed, name)(), np.random.default_rng(0)
    point = {k: np.repeat(v.to_numpy(), 6000) for k, v in problem.truth(1).items()}
    drawn = problem.realisation(rng, **point)
    kept = drawn["infected"] > 300 if "modes" in problem.traits else slice(None)
    for key, values in drawn.items():
        mean, variance = (f(**point)[key][0] for f in (problem.model, problem.ensemble_variance))
        errors = (values[kept] - mean) / variance**0.5
        assert np.abs(errors.mean(axis=0)).max() < 4.5 / len(errors) ** 0.5
        assert (
            np.abs(errors.var(axis=0) - 1).max()
            < 4.5 * (errors**2).std(axis=0).max() / len(errors) ** 0.5
        )
