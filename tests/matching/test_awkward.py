"""Outputs that are flat, rounded or noisy in ways that mislead a smooth surface."""

import numpy as np
import pytest

import histmatch as hm

SQUARE = {"a": (0, 1), "b": (0, 1)}
POINTS = hm.Space(SQUARE).sample(100_000, seed=1)
ROUGH = {"sampler": hm.samplers.SubsetSimulation(chains=150, correlation=0.6), "samples": 300}


@pytest.mark.parametrize(
    ("function", "target", "budget", "most_volume"),
    [
        (lambda a, b: 100 * np.maximum(0, a + b - 1.75), hm.Target(12, sd=1), 80, 0.02),
        (lambda a, b: np.round(20 * a + 10 * b), hm.Target(12, sd=0.2), 60, 0.25),
        (lambda a, b: np.maximum(0, a + b - 0.8), hm.Target.below(0), 40, 0.32 / 0.6),
    ],
    ids=["mostly zero", "rounded", "flat on the limit"],
)
def test_the_answer_is_kept(function, target, budget, most_volume):
    study = hm.Study(SQUARE, {"y": target}, **ROUGH)
    study.run(function, budget, progress=False)
    true = function(POINTS.a, POINTS.b).between(
        target.low - 3 * target.sd, target.high + 3 * target.sd
    )
    assert study.nroy.contains(POINTS[true]).mean() >= 0.97
    assert study.nroy.volume <= most_volume


def test_an_output_that_never_varied_is_not_given_up_on():
    study = hm.Study(SQUARE, {"y": hm.Target(5, sd=0.1)}, **ROUGH)
    summary = study.run(lambda a, b: 0.0, 24, 12, 4, progress=False)
    assert (summary.status, summary.runs, summary.explanation.verdict) == (
        "empty",
        24,
        "none found",
    )
    assert "Every run gave 'y' = 0" in str(summary)


def test_a_target_in_the_wrong_units_is_told_how_near_the_output_comes(wave_of):
    targets = {"y": hm.Target(250_000, sd=5)}
    wave = wave_of(
        SQUARE, targets, lambda t: {"y": np.exp(3 + 2 * t.a + 2 * t.b) + 5 * np.sin(5 * t.a)}
    )
    assert wave.nroy.explanation.unreachable["y"] == pytest.approx(np.exp(7), rel=0.1)


def test_a_series_with_noise_that_is_correlated_in_time():
    times = np.arange(1, 21)

    def walk(a, b, seed):
        steps = np.random.default_rng(seed).normal(0, 0.2, 20)
        return {"y": 10 * a + b * times + np.cumsum(steps)}

    observed = 5 + 0.5 * times
    study = hm.Study(SQUARE, {"y": hm.Target(observed, sd=0.1)}, **ROUGH)
    study.run(walk, 240, 160, 80, replicates=4, progress=False)
    means = 10 * POINTS.a.to_numpy()[:, None] + POINTS.b.to_numpy()[:, None] * times
    true = (np.abs(means - observed) <= 3 * np.sqrt(0.01 + 0.04 * times)).all(axis=1)
    assert study.nroy.contains(POINTS[true]).mean() >= 0.95
    assert study.nroy.volume <= 2.5 * true.mean()


def test_undeclared_noise_and_a_loose_target_are_pointed_out():
    rng = np.random.default_rng(0)
    study = hm.Study(SQUARE, {"y": hm.Target(1, sd=0.02)}, **ROUGH)
    summary = study.run(lambda a, b: a + b + rng.normal(0, 0.1), 40, 40, progress=False)
    assert "stochastic=True" in " ".join(summary.warnings)
    study.revise({"y": hm.Target(1, sd=20)})
    assert "nothing is ruled out" in " ".join(study.summary().warnings)
    assert {"a": 0.5, "b": 0.5} in study.nroy


def test_an_array_longer_than_its_target_is_refused_at_once():
    study = hm.Study(SQUARE, {"y": hm.Target(np.arange(4.0), sd=0.1)})
    for _ in range(2):
        with pytest.raises(ValueError, match="'y' has 5 values where its target has 4"):
            study.run(lambda a, b: np.arange(5) * a, 20, progress=False)
    made = study.runs[study.runs.status != "pending"]
    assert made["y (unmatched)[4]"].tolist() == (4 * made["a"]).tolist() != []
    assert len(made) == 1
