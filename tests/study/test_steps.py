import math

import numpy as np
import pandas as pd
import pytest

import histmatch as hm
from histmatch.problem.runs import run_seed


def test_ask_tell_and_advance_make_the_study_that_run_does(kit, finished):
    study = kit.make()
    for n in (10, 4):
        design = study.ask(n, probe=True)
        assert (design.index.name, list(design.columns)) == ("run", ["a", "b"])
        assert study.summary().pending == n
        assert sorted(study.tell(kit.results(design).iloc[::-1])) == design.index.tolist()
        wave = study.advance()
    assert study.advance() is wave is study.waves[-1]
    assert study.runs.equals(finished.runs)
    assert study.runs["wave"].tolist() == [0] * 10 + [1] * 4
    assert study.nroy.points.equals(finished.nroy.points)


@pytest.mark.parametrize("design", ["lhs", "sobol", "halton"])
def test_asking_again_gives_new_ids_and_settings(kit, design):
    study = kit.make(design=design)
    both = pd.concat([study.ask(8), study.ask(8)])
    assert both.index.tolist() == list(range(16))
    assert not both.duplicated().any()
    assert not both.head(8).equals(kit.make(design=design, seed=1).ask(8))


@pytest.mark.parametrize(
    ("rule", "n"), [("even", 9), ("variance", 9), ("maximin", 9), ("even", 3000)]
)
def test_later_designs_are_distinct_points_of_the_region(stored, rule, n):
    stored.ask(n, next_runs=rule)
    design = stored.ask(n, next_runs=rule)
    assert stored.nroy.contains(design).sum() == n
    assert not stored.runs[["a", "b"]].duplicated().any()


def test_replicates_share_inputs_but_not_seeds(kit):
    study = kit.make()
    design = study.ask(4, replicates=3, seeds=True)
    assert design.groupby(["a", "b"]).size().tolist() == [3] * 4
    assert design["seed"].nunique() == 12
    assert design["seed"].tolist() == study.run_details["seed"].tolist()


def test_run_seeds_never_repeat_and_fit_a_signed_integer():
    seeds = {run_seed(7, i) for i in range(100_000)}  # random ones would collide twice
    assert len(seeds) == 100_000
    assert 0 < min(seeds) < max(seeds) < 2**31


def test_a_small_space_gives_what_it_has(kit):
    study = kit.make({"k": hm.Integer(1, 3)})
    for found in (3, 0):
        with pytest.warns(hm.HistmatchWarning, match=f"only {found} of the 5"):
            assert len(study.ask(5)) == found


def test_partial_results_make_a_wave_and_late_ones_another(kit):
    study = kit.make()
    results = kit.results(study.ask(12))
    results.loc[3, "y"] = math.nan
    study.tell(results.head(9))
    assert study.runs["status"].value_counts().to_dict() == {"ok": 8, "pending": 3, "failed": 1}
    assert study.advance().run_ids == list(range(9))
    assert study.tell(results) == [9, 10, 11]
    assert "advance the study" in str(study.summary())
    assert study.advance().run_ids == list(range(12))


def test_a_series_will_do_for_a_single_target(kit):
    study = kit.make()
    design = study.ask(5)
    study.tell((design.a + design.b).iloc[::-1])
    assert study.runs.y.equals(design.a + design.b)


def test_refused_or_repeated_results_change_nothing(kit, stored):
    results = kit.results(stored.ask(3))
    stored.tell(results.head(1))
    before = stored.runs, stored.path.read_bytes()
    assert stored.tell(results.head(1)) == []
    for bad in (results + 1, results.rename(index={16: 99}), results.rename(columns={"y": "yy"})):
        with pytest.raises(hm.HistmatchError):
            stored.tell(bad)
    assert stored.runs.equals(before[0])
    assert stored.path.read_bytes() == before[1]


def test_steps_out_of_order_say_what_comes_first(kit):
    study = kit.make()
    assert study.summary().status == "unfinished"
    assert "No wave" in str(study.summary())
    with pytest.raises(ValueError, match="no region before the first wave"):
        study.audit(kit.curve)
    with pytest.raises(ValueError, match="too few runs: there are none"):
        study.advance()
    design = study.ask(10)
    with pytest.raises(ValueError, match=r"too few runs.*there are 0"):
        study.advance()
    study.tell(kit.results(design.head(2)))
    with pytest.raises(ValueError, match=r"too few runs.*there are 2"):
        study.advance()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": "study.db"}, "seed must be a whole number"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"path": 3}, "path must name a file"),
        ({"measure": "second max"}, "Did you mean 'second_max'"),
        ({"measure": "third_max"}, "at least 3 targets"),
        ({"cutoff": 0}, "cutoff must be above 0"),
        ({"design": "latin"}, "'lhs', 'sobol', 'halton'"),
        ({"emulator": hm.GaussianProcess}, "with brackets"),
        ({"sampler": "dream"}, "sampler must be an object"),
        ({"targets": {"a": hm.Target(1, sd=1)}}, "both an input and a target"),
        ({"space": {"y": hm.Target(1, sd=1)}}, "input 'y'"),
    ],
)
def test_a_bad_study_is_refused_and_makes_no_file(kit, path, options, message):
    with pytest.raises(hm.HistmatchError, match=message):
        kit.make(**{"path": path} | options)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(
    "options", [{"n": 0}, {"n": 10**7}, {"replicates": 0}, {"next_runs": "best"}]
)
def test_a_bad_request_records_nothing(kit, options):
    study = kit.make()
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        study.ask(**{"n": 5} | options)
    assert study.runs.empty


@pytest.mark.parametrize("ending", ["csv", "json"])
def test_exported_runs_can_be_told_to_another_study(kit, finished, tmp_path, ending):
    finished.export(tmp_path / f"runs.{ending}")
    other = kit.make()
    with pytest.warns(hm.HistmatchWarning, match="'gap' are neither inputs nor targets"):
        other.tell(tmp_path / f"runs.{ending}", ignore_ids=True)
    assert other.runs.drop(columns="wave").equals(finished.runs.drop(columns="wave"))


def test_export_spares_the_study_itself(stored):
    with pytest.raises(ValueError, match="own file"):
        stored.export(stored.path)


def test_the_table_of_runs_is_a_copy(stored):
    table = stored.runs
    table.loc[0, "y"] = -1.0
    assert stored.runs.loc[0, "y"] > 0


def test_the_summary_reads_as_a_report(finished):
    summary, points = finished.summary(), finished.nroy.points
    assert (summary.status, summary.runs, summary.failed, summary.waves) == ("budget", 14, 0, 2)
    low, high = summary.ranges.loc["a", ["low", "high"]]
    assert 0 <= low <= points.a.min() < points.a.max() <= high <= 1
    for part in ("budget of runs is spent", str(finished.nroy.volume), f"{low:.3g} to {high:.3g}"):
        assert part in str(summary)


def test_revised_targets_get_a_new_wave_from_the_same_runs(kit, stored, finished):
    targets = {"y": hm.Target(0.5, sd=0.05), "gap": hm.Target.above(-0.3)}
    for _ in range(2):
        stored.revise(targets)
    assert [dict(wave.targets) for wave in stored.waves] == [dict(finished.targets)] * 2 + [targets]
    assert len(stored.runs) == 14
    kit.assert_finds(stored, lambda t: (abs(t.a + t.b**2 - 0.5) < 0.15) & (t.a - t.b > -0.3), 0.9)
    kit.assert_same(stored, hm.Study.open(stored.path))
    with pytest.warns(hm.HistmatchWarning, match="was revised.*target 'gap'"):
        assert kit.make(path=stored.path).targets == targets


def test_a_cutoff_does_not_carry_over_to_another_kind_of_measure(kit):
    study = kit.make(cutoff=2)
    study.revise(measure="multivariate")
    study.tell(kit.results(study.ask(10)))
    assert study.advance().nroy.cutoff == pytest.approx(7.879, abs=1e-3)


def test_an_output_that_arrives_late_calls_for_a_new_wave(kit):
    study = kit.make()
    results = kit.results(study.ask(12))
    study.tell(results[["y"]])
    study.tell(results.head(9))
    study.revise({"gap": hm.Target(0, sd=0.1)})
    assert len(study.advance().run_ids) == 9
    study.tell(results)
    assert len(study.advance().run_ids) == 12


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"targets": {"gaps": hm.Target(0, sd=1)}}, "no run has an output 'gaps'. Did you mean"),
        ({"cutof": 2}, "Did you mean 'cutoff'"),
        ({"space": {"a": (0, 2)}}, "varied the input 'b'"),
    ],
)
def test_a_refused_revision_changes_nothing(kit, stored, finished, changes, message):
    with pytest.raises(hm.HistmatchError, match=message):
        stored.revise(**changes)
    assert stored.targets == finished.targets
    assert stored.path.read_bytes() == finished.path.read_bytes()


def test_no_seed_draws_one_that_reproduces_the_study(kit):
    first, second = kit.make(seed=None), kit.make(seed=None)
    assert first.seed != second.seed
    assert np.array_equal(first.ask(3), kit.make(seed=first.seed).ask(3))
