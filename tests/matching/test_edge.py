"""The allowance at the edge grows only where many outputs would together lose the answer."""

import numpy as np
import pytest

import histmatch as hm
from histmatch.matching import cut
from histmatch.matching.wave import state_of

NAMES = [f"x{k}" for k in range(12)]


def simulate(x, count, roughness):
    """Each output follows one input, with narrow spikes that no emulator can learn."""
    return x[:, :count] + roughness * np.sin(997 * np.roll(x, 1, axis=1)[:, :count]) ** 15


def wave(count, roughness, **others):
    runs = hm.Space(dict.fromkeys(NAMES, (0, 1))).sample(100, seed=0)
    outputs = simulate(runs.to_numpy(), count, roughness)
    runs = runs.assign(**{f"y{k}": column for k, column in enumerate(outputs.T)}, **others)
    targets = dict.fromkeys(runs.columns[len(NAMES) :], hm.Target(0.5, sd=0.1))
    return hm.Wave(dict.fromkeys(NAMES, (0, 1)), targets, runs, samples=100)


def test_many_rough_outputs_get_more_and_expect_to_lose_less(monkeypatch):
    wide = state_of(wave(12, 0.2))
    monkeypatch.setattr(cut, "_TOLERATED_LOSS", 1.0)
    narrow = state_of(wave(12, 0.2))
    assert wide.emulator_set.edge > narrow.emulator_set.edge
    assert wide.record.progress.recall > narrow.record.progress.recall
    points = np.random.default_rng(1).random((1000, 12))  # not the runs, which are known exactly
    assert (wide.scorer.score(points) < narrow.scorer.score(points)).all()


def least_allowance(emulator_set):
    return cut.with_edge_allowance(emulator_set).edge


@pytest.mark.parametrize(("count", "roughness"), [(12, 0), (4, 0.2)])
def test_smooth_or_few_outputs_get_no_more(count, roughness):
    emulator_set = state_of(wave(count, roughness)).emulator_set
    assert emulator_set.edge == least_allowance(emulator_set) > 0


def test_an_output_that_sits_out_does_not_hide_the_loss_to_the_others():
    emulator_set = state_of(wave(12, 0.2, noise=np.random.default_rng(2).random(100))).emulator_set
    assert list(emulator_set.left_out) == ["noise"]
    assert emulator_set.edge > least_allowance(emulator_set)
