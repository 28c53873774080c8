"""Advice to withdraw runs: never for a random simulator's valid ones, always for copies."""

import numpy as np
import pandas as pd
import pytest

import histmatch as hm
from histmatch.matching.pooling import pool
from histmatch.matching.settings import Settings
from histmatch.matching.stale import stale_results

SPACE = hm.Space({"contact": (0.4, 0.9), "recovery": (0.05, 0.2)})
TOWN = 763


def epidemics(size, seed, infected=1):
    """Return inputs, and the number who are ill on each day of a chain-binomial epidemic."""
    rng, inputs = np.random.default_rng(seed), SPACE.sample(size, seed=seed)
    ill, healthy = [np.full(size, infected)], np.full(size, TOWN - infected)
    for _ in range(40):
        new = rng.binomial(healthy, 1 - np.exp(-inputs["contact"] * ill[-1] / TOWN))
        ill.append(ill[-1] + new - rng.binomial(ill[-1], 1 - np.exp(-inputs["recovery"])))
        healthy = healthy - new
    return inputs, np.transpose(ill)


def notes_on(inputs, outputs, **options):
    settings = Settings(SPACE, {name: hm.Target(0.3, sd=0.02) for name in outputs}, **options)
    return stale_results(pool(settings, inputs.assign(**outputs))[0], SPACE)


@pytest.mark.parametrize("seed", range(5))
def test_counts_given_as_rates_may_tie_by_chance(seed):
    inputs, ill = epidemics(150, seed)
    peak, burden = ill.max(axis=1) / TOWN, ill.mean(axis=1) / TOWN
    assert pd.DataFrame([peak, burden]).T.duplicated().any()
    assert not notes_on(inputs, {"peak": peak})
    assert not notes_on(inputs, {"peak": peak, "burden": burden})
    assert not notes_on(inputs, {"peak": np.log(peak), "burden": np.log(burden)}, stochastic=True)


def test_a_copied_epidemic_is_still_named():
    inputs, ill = epidemics(150, 0)
    row = np.flatnonzero(ill.max(axis=1) > 100)[10]
    ill[row + 1] = ill[row]
    (note,) = notes_on(inputs, {f"day{day}": ill[:, day] / TOWN for day in range(10, 40, 5)})
    assert f"study.withdraw([{row + 1}])" in note


def test_a_plateau_is_no_copy_but_a_stuck_result_file_is():
    inputs = SPACE.sample(40, seed=0)
    smooth = (inputs["contact"] / inputs["recovery"]).to_numpy()
    assert not notes_on(inputs, {"y": np.minimum(smooth, 2 * np.pi)})
    assert notes_on(inputs, {"y": np.full(40, smooth[0])})


def test_epidemics_that_die_out_are_no_outliers_in_a_series_with_a_fixed_start():
    rng = np.random.default_rng(0)
    inputs = SPACE.sample(60, seed=0)
    inputs = pd.concat([inputs, inputs[:6]], ignore_index=True)
    growth = (inputs["contact"] - inputs["recovery"]).to_numpy()[:, None]
    cases = 2 + rng.poisson(500 * np.arange(14) * (1 + growth))
    cases[[20, 40]] = 2 + np.minimum(np.arange(14), [[1], [3]])
    runs = inputs.join(pd.DataFrame(cases, columns=[f"cases[{k}]" for k in range(14)]))
    wave = hm.Wave(SPACE, {"cases": hm.Target(cases[0], sd=20)}, runs, samples=50)
    assert not wave.notes
