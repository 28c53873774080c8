"""What reaches a program, and what comes back, is what the study records."""

import sys
from pathlib import Path

import pytest
from scipy import stats

import histmatch as hm
from histmatch._errors import InputError, SimulatorError
from histmatch.running.runner import Runner
from histmatch.study.driver import RunDriver, open_runner
from histmatch.study.study import store_of


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def prepare(kind, *fields):
    with Runner(
        hm.Command([sys.executable, *fields]), inputs=hm.Space({"k": kind}), required=["y"]
    ) as r:
        return r


@pytest.mark.parametrize(
    ("kind", "field"),
    [
        (hm.LogUniform(1e-7, 4e-5), "{k:8.4f}"),
        (hm.LogUniform(1e-6, 1), "{k:.4f}"),
        ((0, 1), "{k:.1f}"),
        ((1000, 1001), "{k:.3e}"),
        (stats.norm(0, 1e-3), "{k:.3f}"),
        (hm.Integer(1000, 1010), "{k:.3g}"),
        (hm.Categorical([0.001, 0.5]), "{k:.2f}"),
        (hm.Categorical(["rk4", "rk45"]), "{k:.3s}"),
    ],
)
def test_a_format_that_erases_an_input_is_refused(kind, field):
    with pytest.raises(InputError, match="in the arguments changes the input 'k'"):
        prepare(kind, field)


@pytest.mark.parametrize(
    ("kind", "field"),
    [
        (hm.LogUniform(1e-7, 4e-5), "{k:10.3e}"),
        ((0, 1), "{k:.3f}"),
        (stats.norm(0, 1), "{k:.4f}"),
        (hm.Integer(0, 9), "{k:5.1f}"),
        (hm.Categorical([True, False]), "{k:d}"),
        (hm.Categorical(["euler", "rk4"]), "{k:>8}"),
    ],
)
def test_a_format_with_enough_digits_passes(kind, field, recwarn):
    prepare(kind, field)
    assert not recwarn


@pytest.mark.parametrize("fields", [["{k:.2f}"], ["{k}", "title {k:.0f}"]])
def test_a_doubtful_format_gets_a_warning(fields):
    with pytest.warns(hm.HistmatchWarning, match=r"changes the input 'k' by up to (0\.5|50)%"):
        prepare((0, 1), *fields)


def test_a_study_checks_its_templates_before_any_run():
    Path("in.tpl").write_text("{k:8.4f}\n")
    study = hm.Study({"k": hm.LogUniform(1e-7, 4e-5)}, {"y": hm.Target(0.5, sd=0.01)})
    with pytest.raises(InputError, match=r"in\.tpl.*written as 0\.0000"):
        study.run(hm.Command([sys.executable, "in"], templates=["in.tpl"]))
    assert study.runs.empty


@pytest.mark.parametrize(
    ("args", "script", "said"),
    [
        (["./model.sh"], b"#!/bin/sh\r\necho y = $1\r\n", "model.sh has Windows line ends"),
        (["./model.sh"], b"#!/usr/bin/env sh\r\necho y = $1\r\n", "Windows line ends"),
        (["sh", "model.sh"], b"if true; then\r\necho y = $1\r\nfi\r\n", "Windows line ends"),
        (["./model.sh"], b"#!/absent/python\n", "the interpreter '/absent/python'"),
        (["./model.sh"], b"\xef\xbb\xbf#!/bin/sh\n", "byte-order mark"),
    ],
)
@pytest.mark.posix("sh")
def test_a_script_that_cannot_start_says_why(args, script, said):
    Path("model.sh").write_bytes(script)
    Path("model.sh").chmod(0o755)
    with pytest.raises(SimulatorError, match=said):
        hm.Command([*args, "{a}"])(a=1)


@pytest.mark.posix("sh")
def test_errors_lose_zero_bytes_and_terminal_codes(kit):
    def raising(x):
        raise ValueError("no file\0\0 \x1b[1;31mhere\x1b[0m")

    script = r"printf 'no file\000\000 \033[1;31mhere\033[0m' >&2; exit 1"
    for simulator in (raising, hm.Command(["sh", "-c", script, "{x}"])):
        (run,) = kit.run_all(simulator, [1])
        assert run.error.endswith(": no file here")
        assert run.traceback.replace("\n", "").isprintable()


def finish(study, code, **options):
    """Make the pending runs, without a wave."""
    store = store_of(study)
    strict = options.pop("strict", False)
    with open_runner(store, lambda a: code if a > 0.7 else a, **options) as runner:
        RunDriver(store, runner).run(store.with_status("pending"), strict=strict)
    return study.runs[study.runs["a"] > 0.7]


@pytest.fixture
def study():
    study = hm.Study({"a": (0, 1)}, {"y": hm.Target(0.5, sd=0.01)})
    study.ask(10)
    return study


@pytest.mark.parametrize("code", [-9999.0, 9.96921e36, 9999.0])
def test_a_fill_value_is_set_aside_until_it_is_declared_real(study, code):
    with pytest.warns(hm.HistmatchWarning, match=r"count as failed.*run\(missing=\[\]\)"):
        coded = finish(study, code)
    assert (coded["status"].tolist(), coded["y"].tolist()) == (["failed"] * 3, [code] * 3)
    assert study.summary().failed == 3
    assert finish(study, code, missing=[])["status"].tolist() == ["ok"] * 3


def test_a_declared_code_is_a_missing_value(study):
    coded = finish(study, -1.0, missing=[-1])
    assert coded["y"].isna().all()
    assert coded["error"].tolist() == ["output 'y' is nan, not a finite number (the code -1)"] * 3


def test_a_fill_value_stops_a_strict_study(study):
    with pytest.warns(hm.HistmatchWarning), pytest.raises(SimulatorError, match="is -999, which"):
        finish(study, -999.0, strict=True)
