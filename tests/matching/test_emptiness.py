from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import histmatch as hm

SQUARE = {"a": (0, 1), "b": (0, 1)}


def outputs(t):
    return {"up": t.a, "down": 1 - t.a, "other": t.b}


def test_an_unreachable_target_is_named_with_its_remedy(wave_of):
    targets = {"up": hm.Target(2, sd=0.1), "other": hm.Target(0.5, sd=0.1)}
    region = wave_of(SQUARE, targets, outputs).nroy
    found = region.explanation
    assert (region.empty, region.volume.value, found.verdict) == (True, 0, "empty")
    assert found.lowest == pytest.approx(10, rel=0.01)
    assert found.point["a"] == pytest.approx(1, abs=0.01)
    assert found.unreachable == {"up": pytest.approx(1, abs=0.01)}
    assert found.discrepancy_sd == {"up": pytest.approx((1 / 9 - 0.01) ** 0.5, rel=0.03)}
    with pytest.raises(hm.HistmatchError, match="'up' cannot be met"):
        region.sample(5)


@pytest.mark.parametrize("measure", ["max", "multivariate"])
def test_a_conflict_is_named_and_the_discrepancy_reconciles_it(wave_of, measure):
    values = {"up": 0.8, "other": 0.5, "down": 0.8}
    targets = {name: hm.Target(value, sd=0.02) for name, value in values.items()}
    found = wave_of(SQUARE, targets, outputs, measure=measure).nroy.explanation
    assert (found.conflict, found.unreachable) == (["up", "down"], {})
    assert "conflict" in str(found)
    for name, sd in found.discrepancy_sd.items():
        targets[name] = hm.Target(values[name], sd=0.02, discrepancy_sd=sd)
    assert not wave_of(SQUARE, targets, outputs, measure=measure).nroy.empty


def test_a_near_miss_is_not_called_empty(wave_of):
    targets = {"up": hm.Target(0.807, sd=0.1), "down": hm.Target(0.807, sd=0.1)}
    assert wave_of(SQUARE, targets, outputs).nroy.explanation.verdict == "none found"


def decay(table, size):
    times = np.linspace(0, 1, size)
    return 1 + np.exp(3 * table["a"].to_numpy()[:, None] * np.cos(9 * np.outer(table["b"], times)))


@pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")
@pytest.mark.parametrize(
    ("size", "measure", "options"),
    [
        (30, "max", {}),
        (30, "second_max", {"log": True}),
        (30, "max", {"share": 0.8}),
        (30, "multivariate", {"correlation_length": 3}),
    ],
)
def test_the_advice_for_an_array_is_one_size_that_works_by_the_simulator(size, measure, options):
    columns = [f"y[{k}]" for k in range(size)]
    seen = decay(pd.DataFrame({"a": [0.3], "b": [0.2]}), size)[0]
    seen *= np.exp(np.random.default_rng(0).normal(0, 0.4, size))

    def study_of(runs, **more):
        target = hm.Target(seen, sd=0.002, **options, **more)
        study = hm.Study(SQUARE, {"y": target}, measure=measure, samples=100)
        study.tell(runs.join(pd.DataFrame(decay(runs, size), columns=columns)))
        return study

    runs = hm.Space(SQUARE).sample(30, seed=0)
    found = study_of(runs).advance().nroy.explanation
    assert list(found.discrepancy_sd) == ["y"]
    point, sd = pd.DataFrame([found.point]), found.discrepancy_sd["y"]
    assert len(study_of(point, discrepancy_sd=sd).matches) == 1
    assert len(study_of(point, discrepancy_sd=sd / 2).matches) == 0
    region = study_of(runs, discrepancy_sd=sd).advance().nroy
    assert not region.empty
    assert found.point in region


def test_stored_advice_that_no_run_supports_is_not_promised_to_work(wave_of):
    found = wave_of(SQUARE, {"up": hm.Target(2, sd=0.1)}, outputs).nroy.explanation
    assert "would pass with a discrepancy_sd of 0.32" in str(found)
    assert "no run has shown that to be enough" in str(replace(found, supported=False))
