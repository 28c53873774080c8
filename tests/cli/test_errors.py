"""Unknown errors, counts, the posterior and the best fit from the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import histmatch as hm
from histmatch.cli.problem_file.entries import make_target

T = np.arange(20.0)
SEEN = 0.3 + 0.06 * T + 0.1 * np.random.default_rng(0).normal(size=20)


@pytest.mark.parametrize(
    ("entry", "target"),
    [
        ({"counts": [1, 4], "trials": 9}, hm.Target.counts([1, 4], 9)),
        ({"counts": 3, "dispersion": 2}, hm.Target.counts(3, dispersion=2)),
        ({"value": 3, "sd": 1, "tails": 4}, hm.Target(3, sd=1, tails=4)),
        (
            {"value": 3, "sd": {"low": 1, "high": 9, "kind": "log"}},
            hm.Target(3, sd=hm.LogUniform(1, 9)),
        ),
        (
            {"value": SEEN.tolist(), "sd": 1, "bias": {"distribution": "norm", "scale": 2}},
            hm.Target(SEEN, sd=1, bias=stats.norm(0, 2)),
        ),
        (
            {"value": SEEN.tolist(), "sd": "estimate", "correlation_length": "estimate"},
            hm.Target(SEEN, sd="estimate", correlation_length="estimate"),
        ),
    ],
)
def test_the_problem_file_states_every_kind_of_error(entry, target):
    assert make_target(entry) == target


def test_counts_and_their_trials_are_read_from_columns(tmp_path):
    file = tmp_path / "survey.csv"
    file.write_text("day,positive,tested\n1,2,10\n2,5,20\n")
    target = make_target({"file": str(file), "counts": "positive", "trials": "tested"}, "y")
    days = pd.Index([1, 2], name="day")
    assert target == hm.Target.counts(pd.Series([2, 5], days), [10, 20])


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"counts": 3, "sd": 1}, "take no 'sd'"),
        ({"value": 3, "trials": 9}, "write counts ="),
        ({"value": 3, "sd": {"low": 1}}, "in the prior of sd, a range needs low and high"),
    ],
)
def test_errors_that_do_not_go_together_are_refused(entry, message):
    with pytest.raises(hm.HistmatchError, match=message):
        make_target(entry)


def test_from_an_empty_region_to_a_posterior_and_a_best_fit(cli, problem):
    pd.DataFrame({"y": SEEN}).to_csv("seen.csv", index=False)
    Path("model.py").write_text(
        "def simulate(a, b):\n    return [a + b * t / 10 for t in range(20)]\n"
    )
    problem("value = 1.0, sd = 0.05", 'file = "seen.csv", sd = 0.01')
    said = " ".join(cli("run --max-runs 30", code=3).out.split())
    assert 'discrepancy_sd = "estimate"; `histmatch revise`' in said

    problem("sd = 0.01", 'sd = 0.01, discrepancy_sd = "estimate"')
    cli("revise")
    slope, start = np.polyfit(T / 10, SEEN, 1)
    fit = cli("best-fit --runs 5 --json").data
    assert fit["point"] == pytest.approx({"a": start, "b": slope}, abs=0.01)
    (row,) = cli("status --json").data["estimated_errors"]
    assert row["discrepancy_sd_low"] < 0.1 < row["discrepancy_sd_high"]

    found = cli("posterior -n 500 --evidence -o draws.csv --json").data
    draws = pd.read_csv("draws.csv")
    assert list(draws) == ["a", "b", "y.discrepancy_sd"]
    assert draws["b"].mean() == pytest.approx(slope, abs=4 * draws["b"].std() / 100**0.5)
    assert found["log_evidence"]["standard_error"] < 0.1
