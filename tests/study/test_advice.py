"""The summary says what is true, and advises what would help."""

import numpy as np
import pandas as pd
import pytest

import histmatch as hm
from histmatch._words import about, percent, portion

SQUARE = {"a": (0, 1), "b": (0, 1)}


def said(study):
    return " ".join(str(study.summary()).split())


def told(kit, targets, function, n=60, **options):
    study = kit.make(targets=targets, **options)
    design = study.space.design(n, seed=0)
    study.tell(design.assign(**function(design)))
    study.advance()
    return study


def chaos(t):
    return np.sin(900 * (t.a + 2 * t.b))


def test_recall_and_precision_stand_in_the_summary_and_the_progress_line(finished):
    summary, wave = finished.summary(), finished.waves[-1]
    assert (summary.recall, summary.precision) == (wave.recall, wave.precision)
    assert 0.98 < summary.recall <= 1
    assert f"is kept): {percent(wave.recall)}" in said(finished)
    assert f"recall {percent(wave.recall)}, precision {percent(wave.precision)}" in repr(wave)


def test_they_are_unknown_while_an_output_has_no_emulator(kit):
    targets = {"y": hm.Target(1, sd=0.03), "w": hm.Target(0, sd=0.2)}
    study = told(kit, targets, lambda t: {"y": t.a + t.b, "w": chaos(t)})
    assert np.isnan([study.summary().recall, study.summary().precision]).all()
    assert said(study).count("unknown") == 2


def test_the_best_run_and_its_miss_are_named(kit):
    study = told(kit, {"y": hm.Target(1.97, sd=0.001)}, lambda t: {"y": t.a + t.b}, 20)
    miss = 1.97 - study.runs["y"].max()
    best = f"best run, {study.runs['y'].idxmax()}, misses most on 'y': it is {about(miss)} below"
    assert best in said(study)
    assert f"({about(miss / 0.001)} sd)" in said(study)


@pytest.mark.parametrize(("west", "opposed"), [(0.4, True), (0.7, False)])
def test_targets_that_pull_against_each_other_are_named(kit, west, opposed):
    def tied(t):
        shared = 0.2 + 0.3 * (t.a + t.b) + 0.1 * chaos(t)
        return {"east": shared, "west": shared + 0.01 * t.b, "free": t.a - t.b}

    values = {"east": 0.7, "west": west, "free": 0.1}
    study = told(kit, {name: hm.Target(z, sd=0.002) for name, z in values.items()}, tied)
    assert not study.nroy.empty
    assert ("pull against each other: 'east' and 'west'." in said(study)) == opposed
    assert ("More runs would tighten" in said(study)) != opposed


def test_a_region_that_has_stalled_is_not_promised_to_shrink(kit):
    study = kit.make(targets={"y": hm.Target(1, sd=0.003)})
    kit.run(study, lambda a, b: a + b + 0.05 * np.sin(900 * (a + 2 * b)), 150, initial_runs=60)
    assert "has stalled" in said(study)
    assert "More runs would tighten" not in said(study)


def test_a_region_that_grew_is_remarked_and_unexplored_ground_bars_convergence(kit):
    def simulate(t):
        return pd.DataFrame({"y": t.a + 0.1 * t.b - 2 * np.maximum(t.a - 0.5, 0) ** 1.5})

    study = kit.make(targets={"y": hm.Target(0.35, sd=0.02)})
    half = study.space.design(20, seed=0).eval("a = a / 2")
    study.tell(half.join(simulate(half)))
    for _ in range(3):
        study.advance()
        study.tell(simulate(study.ask(4)))
    wave = study.advance()
    assert wave.precision > 0.98
    assert study.summary().status == "unfinished"
    assert "of 'a', from about 0.5 to 1" in said(study)

    design = study.ask(12, probe=True)
    assert (design["a"] > 0.5).sum() >= 4
    study.tell(simulate(design))
    study.advance()
    assert "The region grew" in said(study)


def test_a_precise_measurement_beside_a_large_discrepancy_converges(kit):
    targets = hm.Target(1, sd=0.1), hm.Target(1, sd=1e-5, discrepancy_sd=0.1)
    ends = [kit.run(kit.make(targets={"y": t}), max_runs=40, variance_ratio=1) for t in targets]
    assert [end.status for end in ends] == ["converged"] * 2
    assert ends[0].runs == ends[1].runs


@pytest.mark.parametrize(("cutoff", "effect"), [(30, "miss the targets"), (1, "well be ruled out")])
def test_an_extreme_cutoff_is_remarked(stored, cutoff, effect):
    assert "cutoff" not in said(stored)
    stored.revise(cutoff=3.5)
    assert "The cutoff is 3.5." in said(stored)
    with pytest.warns(hm.HistmatchWarning, match=effect):
        stored.revise(cutoff=cutoff)
    assert effect in said(stored)


def test_a_stored_study_keeps_its_default_cutoff(kit, path, monkeypatch):
    def series(length):
        return {"y": hm.Target(np.ones(length), sd=1)}

    assert "is 3.55, the default for 100 observations" in said(
        kit.make(targets=series(100), path=path)
    )
    monkeypatch.setattr("histmatch.matching.cut.usual_cutoff", lambda *_: 4.0)
    study = kit.make(targets=series(100), path=path)
    study.revise(samples=300)
    assert "The cutoff is 3.55" in said(hm.Study.open(path))
    study.revise(series(200))
    assert "The cutoff is 4" in said(study)


def test_numbers_are_as_a_person_would_say_them():
    assert list(map(about, [0.01234, 12.6, 1234, 2.5e6])) == ["0.012", "13", "1,200", "2.5 million"]
    assert list(map(percent, [0.999, 0.5, 0.001])) == ["over 99%", "50%", "under 1%"]
    assert list(map(portion, [0.123, 2e-6])) == ["12%", "1 in 500,000"]


@pytest.mark.parametrize("progress", [True, False])
def test_a_wave_shows_its_stages(kit, monkeypatch, capsys, progress):
    monkeypatch.setattr("histmatch._stages._DELAY", 0)
    kit.run(kit.make(), progress=progress)
    shown = capsys.readouterr().err
    assert ("Wave 2: fitting emulators" in shown) == progress
    assert ("Wave 2: sampling the region" in shown) == progress


def test_a_fit_that_has_not_been_found_is_not_called_a_conflict():
    # The signal is saturated or absent almost everywhere, and decays only in a narrow band.
    def signal(t):
        early = 100 / (1 + np.exp(-25 * (t.a - 0.5)))
        return {"early": early, "late": early * (1 - 0.6 * np.exp(-(((t.b - 0.5) / 0.002) ** 2)))}

    targets = {"early": hm.Target(60, sd=2), "late": hm.Target(24, sd=2)}
    assert signal(pd.Series({"a": 0.5162, "b": 0.5})) == pytest.approx(
        {"early": 60, "late": 24}, abs=0.1
    )
    study = hm.Study(SQUARE, targets, samples=100)
    design = study.space.design(40, seed=0)
    outputs = signal(design)
    study.tell(design.assign(**{name: y + 9 * chaos(design) for name, y in outputs.items()}))
    study.advance()
    assert not study.nroy.empty
    assert "conflict" not in said(study)
    assert "No fit has been found yet" in study.summary().reason
    assert "A fit may still lie where no run has been" in said(study)


def test_the_summary_follows_each_change_to_the_runs(kit):
    study = told(kit, {"y": hm.Target(1, sd=0.05)}, lambda t: {"y": t.a + t.b}, n=30)
    count, first = len(study.matches), study.matches.index[0]

    def check(matches, warning):
        assert study.summary().status == "unfinished"
        assert said(study).startswith("Out of date")
        assert f"Runs that meet the targets: {matches}." in said(study)
        assert warning in said(study)
        study.advance()
        assert "since the last wave" not in said(study)

    study.tell(pd.DataFrame({"a": [0.5], "b": [0.5], "y": [1.0]}))
    check(count + 1, "Runs have finished")
    study.withdraw(first)
    assert "Expected recall" not in said(study)
    check(count, "withdrawn, restored or corrected")
    study.restore(first)
    check(count + 1, "withdrawn, restored or corrected")
    study.tell(study.runs.loc[[first], ["y"]] + 0.001, replace=True)
    check(count + 1, "withdrawn, restored or corrected")
    study.declare_coarse()
    assert "declared coarse" in said(study)
    for stale in ("meet the targets", "Expected recall", "precise"):
        assert stale not in said(study)


def test_a_region_that_grew_because_runs_were_withdrawn_is_not_blamed_on_the_emulators(kit):
    study = told(kit, {"y": hm.Target(0.5, sd=0.002)}, lambda t: {"y": np.sin(5 * t.a) * t.b})
    study.withdraw(range(12, 60))
    assert study.advance().nroy.volume.value > 2 * study.waves[0].nroy.volume.value
    assert "too sure" not in said(study)
