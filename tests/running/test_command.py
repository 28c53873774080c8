import os
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from histmatch._errors import HistmatchError, SimulatorError
from histmatch.running import Command
from histmatch.running.readers import name_values, read_outputs
from histmatch.running.runner import Runner
from histmatch.running.templates import Template, check_fields

PYTHON = [sys.executable, "-S", "-c"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@given(st.floats(allow_nan=False))
def test_a_number_survives_the_round_trip(x):
    text = Template("y = {x}", "test").fill({"x": x})
    assert name_values(text) == name_values(text.replace("e", "D")) == {"y": x}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ('{"a": {"b": {rate}}, "c": {}}', '{"a": {"b": 0.5}, "c": {}}'),
        ("f() { echo ${HOME} ${rate} {a,b} {rate}; }", "f() { echo ${HOME} ${rate} {a,b} 0.5; }"),
        ("awk '{print}' {rate:7.3f}|", "awk '{print}'   0.500|"),
        ("{{rate}} {{rates}} {rate}", "{rate} {rates} 0.5"),
    ],
)
def test_other_braces_are_left_alone(text, filled):
    template = Template(text, "test")
    assert check_fields([template], ["rate"]) == {"rate"}
    assert template.fill({"rate": 0.5}) == filled


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        (["echo", "{rtae}"], {}, "{rtae} in the arguments.*Did you mean 'rate'"),
        (["echo", "{rate}", "{Rate}"], {}, "Did you mean 'rate'"),
        (["echo", "{rate}", "{sed}"], {}, "Did you mean 'seed'"),
        (["echo", "${rate}"], {}, "'rate' never reaches the program"),
        ("echo {rate}", {}, "takes a list"),
        (["./absent", "{rate}"], {}, "neither on the PATH nor in"),
        (["./plain.txt", "{rate}"], {}, "not executable"),
        (["echo"], {"templates": ["plane.txt"]}, "does not exist.*'plain.txt'"),
        (["echo"], {"templates": {"../in": "plain.txt"}}, "inside the run's own folder"),
        (["echo"], {"outputs": "../out"}, "inside the run's own folder"),
        (["echo"], {"copy": ["."]}, "holds the runs' own folder"),
        (["echo"], {"format": "jsno"}, "Did you mean 'json'"),
    ],
)
def test_mistakes_are_refused_before_any_run(tmp_path, args, options, message):
    (tmp_path / "plain.txt").touch()
    with pytest.raises(HistmatchError, match=message):
        Runner(Command(args, **options), inputs=["rate"], required=["y"])
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("name", "text", "outputs"),
    [
        (
            "o.json",
            '{"y": 1.5D+03, "s": "1D3", "a": [.5,2]}',
            {"y": 1500, "s": "1D3", "a": [0.5, 2]},
        ),
        ("o.log", 'step 1\n{"y": 1}\n{\n"y": 2\n}\ndone', {"y": 2}),
        ("o.csv", "y,z\n1.0D+03,2\n", {"y": 1000, "z": 2}),
        ("o.csv", "t,y\n0,5\n1,6\n", {"t": [0, 1], "y": [5, 6]}),
        ("o.csv", "name,value\ny,1.5\nsolver,rk4\n", {"y": 1.5, "solver": "rk4"}),
        ("o.txt", "Model v2 starting up\ny 1\ny  2.5d-1 ! last\n", {"y": 0.25}),
        ("o.txt", "peak flow: 12.5 m/s\r\nz = 0.1-100\r\n", {"peak flow": 12.5, "z": 1e-101}),
        ("o.txt", "a=1, b = 2 c=3", {"a": 1, "b": 2, "c": 3}),
        ("o.txt", "&OUT\n A= 2*1.5, 2,\n 3,\n B=*****,\n /", {"A": [1.5, 1.5, 2, 3], "B": "*****"}),
        ("o.txt", "y = 1,5 m", {"y": "1,5 m"}),
        ("o.txt", "  1.0D+03\n", 1000),
        ("o.txt", "1\n2\n", [1, 2]),
    ],
)
def test_outputs_are_read(tmp_path, name, text, outputs):
    (tmp_path / name).write_bytes(text.encode())
    assert read_outputs(tmp_path / name, None) == outputs


@pytest.mark.posix("sh")
def test_templates_copies_and_paths_hold_after_a_change_of_folder(kit, tmp_path, monkeypatch):
    (tmp_path / "in.nml.template").write_bytes(b"! caf\xe9\r\ny={x} r={run} s={seed}\r\n")
    (tmp_path / "data.txt").write_text("d = 4 # {x}\n")
    (tmp_path / "model").write_text('#!/bin/sh\ncat in.nml data.txt > out\necho "e=$E" >> out\n')
    (tmp_path / "model").chmod(0o755)
    command = Command(
        ["./model"], templates="in.nml.template", copy=["data.txt"], outputs="out", env={"E": "{x}"}
    )
    monkeypatch.chdir(tmp_path.parent)
    assert kit.run_all(command, [7, 8])[1].outputs == {"y": 8, "r": 1, "s": 101, "d": 4, "e": 8}
    assert (tmp_path / "runs/run-00001/in.nml").read_bytes() == b"! caf\xe9\r\ny=8 r=1 s=101\r\n"


def test_text_reaches_the_program_as_it_is():
    text = "a b; $HOME `date` * {run} 'q'"
    echo = "import json, sys; print(json.dumps(dict(got=sys.argv[1:])))"
    assert Command([sys.executable, "-S", "-c", echo, "{a b}"])(**{"a b": text}) == {"got": [text]}


def test_each_attempt_has_a_fresh_folder_with_its_logs(kit, model, tmp_path):
    kit.run_all(Command(model), [-1], retries=1)
    logs = sorted(tmp_path.glob("runs/*/stderr.log"))
    assert [log.parent.name for log in logs] == ["run-00000", "run-00000-2"]
    assert {log.read_text() for log in logs} == {"matrix is singular\n"}


def test_an_old_result_is_not_taken_for_a_new_one(tmp_path):
    (tmp_path / "out.txt").write_text("y = 1")
    with pytest.raises(SimulatorError, match=r"did not write 'out\.txt'"):
        Command([*PYTHON, "{x}"], copy="out.txt", outputs="out.txt")(x=1)


def test_a_truncated_file_fails_its_run(kit):
    (run,) = kit.run_all(Command([*PYTHON, """print('{"y": {x}')"""], format="json"), [1])
    assert run.error.startswith("'stdout.log' could not be read")


def test_only_logs_are_kept_on_request():
    command = Command([*PYTHON, "open('out', 'w').write('y {x}')"], outputs="out", keep="logs")
    assert command(x=2) == {"y": 2}
    assert sorted(os.listdir(command.folder / "trial")) == ["stderr.log", "stdout.log"]


@pytest.mark.posix("process groups")
def test_what_a_finished_program_left_in_the_background_is_ended(kit):
    outputs = Command(["sh", "-c", "sleep 120 & echo pid $!", "{x}"])(x=0)
    assert kit.eventually(lambda: kit.gone(int(outputs["pid"])))
