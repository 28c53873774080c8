"""Correcting a study, and changing its inputs."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import histmatch as hm
from histmatch._errors import InputError
from histmatch.matching.wave import state_of

QUICK = {"sampler": hm.samplers.SubsetSimulation(chains=100, correlation=0.5), "samples": 200}
SPACE, TARGETS = {"a": (0, 1), "b": (0, 1)}, {"y": hm.Target(1, sd=0.02)}
pytestmark = pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")


def results(table):
    return table.assign(y=table["a"] + table["b"] ** 2 + 0.3 * table.get("c", 0))


def begun(path=None, space=SPACE, targets=TARGETS, n=20, simulate=results, **options):
    study = hm.Study(space, targets, path=path, **QUICK, **options)
    study.tell(simulate(study.ask(n)))
    study.advance()
    return study


def kept(study, simulate=results):
    points = simulate(study.space.sample(20_000, seed=1))
    return study.nroy.contains(points[(points["y"] - 1).abs() < 0.06]).mean()


def test_a_corrected_study_has_the_region_of_a_clean_one(tmp_path):
    study = hm.Study(SPACE, TARGETS, path=tmp_path / "s.db", **QUICK)
    right = results(study.ask(20))
    study.tell(right.assign(y=right["y"].where(right.index != 3, 1000)))
    study.advance()
    with pytest.raises(InputError, match="replace=True"):
        study.tell(right)
    assert study.tell(right, replace=True) == [3]
    study.advance()
    again, probes = hm.Study.open(study.path), study.space.sample(4000, seed=0)
    assert (again.nroy.contains(probes) != begun().nroy.contains(probes)).mean() < 0.002
    assert again.history[["run", "action", "y"]].to_numpy().tolist() == [[3, "replaced", 1000]]
    assert abs(pd.Timestamp.now("UTC") - again.history["time"][0]) < pd.Timedelta("1h")


def test_withdrawn_runs_are_kept_but_not_learned_from_until_restored():
    study = begun()
    before, waiting = study.runs, study.ask(2).index.tolist()
    assert study.withdraw([3, waiting[0]], "wrong units") == [3, waiting[0]]
    assert study.withdraw(3) == []
    assert study.runs.loc[3, ["status", "error"]].tolist() == ["withdrawn", "wrong units"]
    assert study.runs["y"][3] == before["y"][3]
    assert (study.summary().runs, study.summary().pending, study.summary().withdrawn) == (19, 1, 2)
    assert 3 in study.waves[0].run_ids
    assert 3 not in study.advance().run_ids
    with pytest.warns(hm.HistmatchWarning, match=r"restore\(\[20\]\)"):
        study.tell(results(study.runs[["a", "b"]]))
    study.tell(results(study.runs[["a", "b"]]), replace=True)
    assert study.runs["status"][[3, 20]].tolist() == ["withdrawn"] * 2
    assert study.restore([3, 20, 5]) == [3, 20]
    assert study.advance().run_ids == list(range(22))
    with pytest.raises(InputError, match="no run 99"):
        study.withdraw([4, 99])
    assert study.runs["status"][4] == "ok"


def test_a_withdrawn_result_stays_so_when_told_again_without_ids_or_to_another_study():
    study = begun()
    study.withdraw(3, "stale")
    assert study.tell(results(study.runs[["a", "b"]]).reset_index(drop=True)) == []
    other = hm.Study(SPACE, TARGETS)
    other.tell(study.runs, ignore_ids=True)
    assert other.runs["status"].value_counts().to_dict() == {"ok": 19, "withdrawn": 1}
    fix = study.runs.loc[[4], ["a", "b"]].assign(y=7.0).reset_index(drop=True)
    assert study.tell(fix, replace=True) == [4]


def test_cancelled_runs_rule_nothing_out_and_cost_no_budget():
    study = hm.Study(SPACE, TARGETS, **QUICK)
    study.withdraw(study.ask(30).index)
    summary = study.run(lambda a, b: a + b * b, 20, variance_ratio=0, progress=False)
    assert (summary.runs, summary.failed, summary.withdrawn) == (20, 0, 30)


def test_the_warning_on_stale_results_has_the_call_that_withdraws_them_all():
    def stale(table):
        table = results(table)
        table.loc[[5, 9, 14], "y"] = table["y"][[4, 8, 13]].to_numpy()
        return table

    assert "study.withdraw([5, 9, 14])" in " ".join(begun(simulate=stale).waves[0].notes)


def bent(table):
    """Beyond the first range the output falls back to the target."""
    return table.assign(y=table["a"] + table["b"] ** 2 - 3 * np.maximum(table["a"] - 1.2, 0))


def test_new_ground_gets_the_next_runs_and_bars_convergence(tmp_path):
    study = begun(tmp_path / "s.db", simulate=bent)
    study.revise(space=hm.Space(SPACE | {"a": (0, 2)}))
    study = hm.Study.open(study.path)
    summary = study.summary()
    assert (summary.status, np.isnan(summary.recall)) == ("unfinished", True)
    assert "new prior" in " ".join(str(summary).split())
    assert [wave.space["a"].high for wave in study.waves] == [1, 2]
    assert hm.analysis.progress(study)["prior"].tolist() == [1, 2]
    first = study.ask(6)
    assert (first["a"] > 1).all()
    study.tell(bent(first))
    for _ in range(3):
        study.tell(bent(study.ask(12)))
        study.advance()
    assert kept(study, bent) > 0.98


@pytest.mark.parametrize(
    "narrower",
    [(0.4, 0.6), stats.truncnorm(-1, 1, 0.5, 0.1), hm.LogUniform(0.4, 0.6), hm.Fixed(0.5)],
)
def test_runs_outside_a_narrowed_range_still_teach(tmp_path, narrower):
    study = begun(tmp_path / "s.db")
    study.revise(space=SPACE | {"a": narrower})
    study = hm.Study.open(study.path)
    assert len(study.waves[-1].run_ids) == 20
    new = results(study.ask(8))
    assert new["a"].between(0.4, 0.6).all()
    np.testing.assert_allclose(study.waves[-1].emulators["y"].predict(new)[0], new["y"], atol=0.03)
    assert len(study.tell(results(study.runs[["a", "b"]]))) == 8
    study.advance()
    assert kept(study) > 0.98


def test_a_fixed_input_is_passed_to_the_simulator_and_suits_every_analysis(tmp_path):
    space = SPACE | {"c": hm.Fixed(0.5), "mode": hm.Fixed("wet")}
    study = hm.Study(space, TARGETS, **QUICK)
    study.run(lambda a, b, c, mode: a + b * b + 0.3 * c + (mode != "wet"), 24, progress=False)
    assert kept(study) > 0.98
    assert not study.nroy.contains(study.nroy.points.assign(c=0.6)).any()
    assert hm.analysis.optical_depth(study, n=200).inputs == ["a", "b"]
    assert "could not" not in hm.report(study, tmp_path / "r.html").read_text("utf-8")


def test_an_added_input_needs_its_earlier_value_and_a_varied_one_cannot_be_dropped(tmp_path):
    study = begun(tmp_path / "s.db")
    with pytest.raises(InputError, match=r"previously=\{'c'"):
        study.revise(space=SPACE | {"c": (0, 1)})
    with pytest.raises(InputError, match=r"varied the input 'b'.*Fixed"):
        study.revise(space={"a": (0, 1)})
    assert len(study.waves) == 1
    study.revise(space=SPACE | {"c": (0, 1)}, previously={"c": 0})
    assert (study.runs["c"] == 0).all()
    study.run(lambda a, b, c: a + b * b + 0.3 * c, 60, progress=False)
    assert kept(study) > 0.98
    assert hm.Study(SPACE, TARGETS, path=study.path, **QUICK).space.names == ["a", "b", "c"]


def test_choices_can_be_added_and_removed():
    def simulate(table):
        return results(table).assign(y=lambda t: t["y"] + 0.2 * (t["kind"] == "z"))

    study = begun(space=SPACE | {"kind": hm.Categorical(["x", "y"])}, simulate=simulate)
    study.revise(space=SPACE | {"kind": hm.Categorical(["x", "y", "z"])})
    assert (study.ask(6)["kind"] == "z").all()
    study.tell(simulate(study.runs[["a", "b", "kind"]]))
    with pytest.warns(hm.HistmatchWarning, match="teach nothing"):
        study.revise(space=SPACE | {"kind": hm.Categorical(["x", "z"])})
    assert study.tell(simulate(study.runs[["a", "b", "kind"]])) == []
    assert set(study.ask(10)["kind"]) <= {"x", "z"}


def test_a_constraint_can_change_and_only_the_newest_is_needed_to_open(tmp_path):
    study = begun(tmp_path / "s.db", hm.Space(SPACE, lambda t: t["a"] < 0.5))
    study.revise(space=hm.Space(SPACE, lambda t: t["a"] < 0.9))
    study = hm.Study.open(study.path, constraint=lambda t: t["a"] < 0.9)
    assert study.ask(5)["a"].between(0.5, 0.9).all()
    assert hm.analysis.progress(study)["prior"].tolist() == [1, 2]
    with pytest.raises(InputError, match="constraint"):
        hm.Study.open(study.path, constraint=lambda t: t["a"] < 0.5)


def test_the_summary_names_the_end_that_the_region_presses_against():
    text = " ".join(str(begun(targets={"y": hm.Target(2, sd=0.03)}).summary()).split())
    assert "upper end of 'a', the upper end of 'b'" in text
    assert "presses" not in str(begun().summary())


def test_a_run_that_lacks_one_output_teaches_the_others_and_is_no_crash():
    def gappy(table):
        return results(table).assign(z=lambda t: (t["a"] - t["b"]).where(t["a"] < 0.6))

    study = begun(targets=TARGETS | {"z": hm.Target(0, sd=0.2)}, n=30, simulate=gappy)
    wave = study.waves[-1]
    assert wave.validation["runs"].tolist() == [30, 18]
    assert state_of(wave).emulator_set.crashes is None
    assert study.nroy.contains({"a": 0.75, "b": 0.5})
    study.tell(gappy(study.ask(10)))
    assert study.advance().errors["actual"].isin(study.runs[["y", "z"]].stack()).all()


@pytest.mark.parametrize("rule_out", [False, True])
def test_time_limits_rule_nothing_out_unless_the_user_says_so(rule_out):
    def slow(table):
        late = table["a"] > 0.6
        table = results(table)
        return table.assign(y=table["y"].mask(late), status=np.where(late, "TIMEOUT", "ok"))

    study = begun(n=40, simulate=slow, timeouts_rule_out=rule_out)
    assert study.summary().failed == 16
    assert study.nroy.contains({"a": 0.96, "b": 0.2})[0] != rule_out


STEPS = (
    "ask",
    "tell",
    "replace",
    "withdraw",
    "restore",
    "widen",
    "add",
    "fix",
    "reopen",
    "advance",
)


@settings(max_examples=12)
@given(st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 99)), min_size=5, max_size=10))
def test_any_sequence_of_changes_loses_nothing_and_leaves_earlier_waves_alone(steps):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        study = begun(Path(folder, "s.db"), n=16)
        told, seen = set(study.runs["y"].items()), {}

        def tell(table, **options):
            study.tell(table[["y"]], **options)
            told.update(table["y"].items())

        for step, number in [*steps, ("reopen", 0), ("advance", 0)]:
            runs, space = study.runs, dict(study.space)
            one = runs.iloc[[number % len(runs)]]
            match step:
                case "ask":
                    study.ask(3, probe=True)
                case "tell":
                    tell(results(runs[runs["status"] == "pending"]))
                case "replace":
                    tell(one.assign(y=one["y"].fillna(1) + 0.01), replace=True)
                case "withdraw" | "restore":
                    getattr(study, step)(one.index)
                case "widen":
                    study.revise(space=space | {"a": (0, 1 + number / 100)})
                case "add":
                    study.revise(space=space | {"c": (0, 1)}, previously={"c": 0.0})
                case "fix":
                    study.revise(space=space | {"b": hm.Fixed(number / 100)})
                case "reopen":
                    study = hm.Study.open(study.path)
                case "advance":
                    study.advance()
            for wave in study.waves:
                scores = wave.nroy.implausibility(wave.space.sample(5, seed=0)).tolist()
                state = wave.run_ids, scores, wave.nroy.volume
                assert seen.setdefault(wave.number, state) == state
        runs, history = study.runs, study.history.reindex(columns=["run", "y"])
        assert told <= {*runs["y"].items(), *history.itertuples(index=False, name=None)}
        good, learned = runs[runs["status"] == "ok"], state_of(study.waves[-1]).emulator_set.runs
        assert study.waves[-1].run_ids == good.index.tolist()
        np.testing.assert_array_equal(learned.means[:, 0], good["y"])


def test_replacing_other_values_leaves_a_crash_as_it_was():
    study = hm.Study(SPACE, TARGETS)
    table = results(study.ask(3)).assign(status=["ok", "failed", "ok"], error="boom", cost=1.0)
    study.tell(table)
    assert study.tell(study.runs, replace=True) == []
    study.tell(table[["cost"]] * 2, replace=True)
    assert study.runs[["status", "cost"]].loc[1].tolist() == ["failed", 2.0]
    assert study.history["cost"].tolist() == [1.0] * 3


@pytest.mark.parametrize(
    ("first", "meanwhile", "status", "error", "value"),
    [
        ({"y": np.nan}, {"y": 0.7}, "ok", None, 0.7),
        ({"status": "failed"}, {"y": 0.7}, "ok", None, 0.7),
        ({"status": "timeout"}, {"y": 0.7}, "ok", None, 0.7),
        (None, {"status": "timeout"}, "failed", "timed out: timeout", np.nan),
        (None, {"status": "failed", "y": 0.7}, "failed", "marked as failed", 0.7),
        (None, {"y": np.nan}, "failed", "no finite value for 'y'", np.nan),
        ({"y": 0.7}, {"y": np.nan}, "ok", None, 0.7),
    ],
)
def test_a_restored_run_has_what_was_told_while_it_was_withdrawn(
    path, first, meanwhile, status, error, value
):
    study = hm.Study(SPACE, TARGETS, path=path)
    study.ask(1)
    if first:
        study.tell([{"run": 0, **first}])
    study.withdraw(0, "the node died")
    study.tell([{"run": 0, **meanwhile}])
    assert study.runs.loc[0, ["status", "error"]].tolist() == ["withdrawn", "the node died"]
    study = hm.Study.open(path)
    study.restore(0)
    assert study.runs.loc[0, ["status", "error"]].tolist() == [status, error]
    np.testing.assert_equal(study.runs["y"][0], value)


def test_another_value_for_a_withdrawn_run_is_not_dropped():
    study = begun()
    study.withdraw(3, "stale file")
    with pytest.raises(InputError, match="replace=True"):
        study.tell([{"run": 3, "y": 5.0}])
    assert study.tell(study.runs) == []


def test_a_code_among_imported_withdrawn_runs_is_screened_when_they_are_restored():
    table = begun().runs
    table.loc[3, ["y", "status"]] = -9999.0, "withdrawn"
    study = hm.Study(SPACE, TARGETS)
    study.tell(table)
    with pytest.warns(hm.HistmatchWarning, match="-9999"):
        study.restore(3)
    assert study.runs["status"][3] == "failed"


def with_codes(table):
    return results(table).assign(z=np.where(table["a"] > 0.8, -9999, 1 + table["a"] * table["b"]))


def test_an_output_that_gains_a_target_is_screened_for_codes():
    study = begun(simulate=with_codes)
    targets = TARGETS | {"z": hm.Target(1.25, sd=0.02)}
    with pytest.raises(InputError, match=r"'z' is -9999 in the runs .* missing=\[-9999\]"):
        study.revise(targets)
    assert list(study.targets) == ["y"]

    study.revise(targets, missing=[-9999])
    coded = study.runs["a"] > 0.8
    assert study.runs["z"].isna().equals(coded)
    assert study.history["z"].tolist() == [-9999] * coded.sum()
    # The answer is where a + b² = 1 and ab = 0.25.
    assert study.nroy.contains({"a": [0.2985, 0.9273], "b": [0.8376, 0.2696]}).all()
    assert study.nroy.volume.value < 0.1


def test_a_value_that_looks_like_a_code_can_be_declared_real():
    study = begun(simulate=with_codes)
    study.revise(TARGETS | {"z": hm.Target(1.25, sd=0.02)}, missing=[])
    assert study.runs["z"].min() == -9999


def test_run_stops_at_once_if_the_simulator_lacks_an_output_that_was_told_later():
    study = hm.Study(SPACE, TARGETS, **QUICK)
    study.run(lambda a, b: {"y": a + b**2}, 14, progress=False)
    study.tell((study.runs["a"] - study.runs["b"]).to_frame("gap"))
    study.revise(TARGETS | {"gap": hm.Target(0.0, sd=0.05)})
    with pytest.raises(InputError, match=r"does not fit the targets.*'gap'"):
        study.run(lambda a, b: {"y": a + b**2}, 80, progress=False)
    assert study.summary().failed == 1
    summary = study.run(lambda a, b: {"y": a + b**2, "gap": a - b}, 20, progress=False)
    assert summary.failed == 0


def test_a_new_fixed_input_needs_the_value_that_earlier_runs_had():
    study = begun()
    with pytest.raises(InputError, match=r"previously=\{'c': 7\}"):
        study.revise(space=SPACE | {"c": hm.Fixed(7)})
    study.revise(space=SPACE | {"c": hm.Fixed(7)}, previously={"c": 0})
    assert set(study.runs["c"]) == {0}


def test_run_stops_if_an_edited_simulator_never_gives_a_targeted_output():
    study = hm.Study(SPACE, TARGETS, **QUICK)
    study.run(lambda a, b: {"y": a + b**2}, 14, progress=False)
    with pytest.raises(InputError, match="does not fit the targets"):
        study.run(lambda a, b: {"Y2": a + b**2}, 200, variance_ratio=0, progress=False)
    assert study.summary().failed == 8
    summary = study.run(lambda a, b: {"y": a + b**2}, 30, progress=False)
    assert summary.failed == 0


def test_an_emulated_forecast_does_not_learn_from_codes_in_an_output_without_a_target():
    study = begun(simulate=with_codes)
    at = pd.DataFrame({"a": [0.5, 0.75], "b": [0.7, 0.5]})
    with pytest.warns(hm.HistmatchWarning, match="'z' is -9999 were left out"):
        forecast = hm.analysis.propagate(study, outputs="z", over=at)
    np.testing.assert_allclose(forecast.outputs["z"], 1 + at["a"] * at["b"], atol=0.02)


def test_a_run_that_the_scheduler_reports_out_of_memory_is_lost():
    study = begun()
    (run,) = study.ask(1).index
    study.tell([{"run": run, "status": "OUT_OF_MEMORY"}])
    assert study.runs["error"][run].startswith("lost:")
