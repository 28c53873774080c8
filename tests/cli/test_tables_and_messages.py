import csv
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import histmatch as hm
from histmatch._messages import Argument, Message, Phrase, Step
from histmatch.cli.problem_file import ProblemError, ProblemFile
from histmatch.cli.wording import worded

OWN = "bad entry: missing=-1, encoding='ascii', strict=True, max_runs=3"


def column(cli, name):
    return [row[name] for row in cli("export --json").data["rows"]]


def test_labels_renamed_columns_and_failures(cli, problem):
    Path("x.csv").write_text("ID,alpha,b\np,0.1,0.2\nq,0.3,0.4\nr,0.5,0.6\n")
    Path("y.csv").write_text("ID,r,p\nflow,1.5,2.5\n")
    line = "tell y.csv --inputs x.csv --on ID --rename alpha=a --rename flow=y --failed q"
    cli(f"{line} --transpose")
    assert (column(cli, "a"), column(cli, "y")) == ([0.5, 0.1, 0.3], [1.5, 2.5, None])
    Path("cost.csv").write_text("ID,value\np,7\n")
    cli("tell hours=cost.csv --on ID")
    assert column(cli, "hours") == [None, 7, None]


def test_arrays_and_numbers_of_failed_rows(cli, problem):
    np.save("x.npy", [[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]])
    np.save("out.npy", [1.5, 2.5])
    Path("failed.txt").write_text("2\n")
    line = "tell y=out.npy --inputs x.npy --by-position --failed failed.txt"
    assert "pass --input-names a,b,c" in cli(line, 1).err
    assert "--count-from 0 or --count-from 1" in cli(f"{line} --input-names a,b", 1).err
    cli(f"{line} --input-names a,b --count-from 1")
    assert column(cli, "y") == [1.5, None, 2.5]


def test_a_design_has_its_choices_as_they_are(cli, problem):
    choices = [".true.", "01", "NA", "-1", "'rk4'", "#2", "1.10"]
    problem("b = [0, 1]", f"b = {{ choices = {choices} }}")
    cli("ask -n 14 -o design.csv")
    with open("design.csv") as stream:
        assert {row["b"] for row in csv.DictReader(stream)} == set(choices)
    header, *lines = cli("ask --pending").out.splitlines()
    assert {line.split(",")[2] for line in lines} == set(choices)
    Path("out.csv").write_text("\n".join([f"{header},y", *(f"{line},1" for line in lines)]))
    assert len(cli("tell out.csv --json").data["recorded"]) == 14


def test_a_simulators_own_words_are_kept(cli, problem):
    Path("model.py").write_text(
        f"import warnings\ndef simulate(a, b):\n    warnings.simplefilter('always')\n"
        f"    warnings.warn({OWN!r})\n    raise ValueError({OWN!r})\n"
    )
    said = cli("run --max-runs 12", 4).err
    assert said.count("bad entry") == said.count(OWN) >= 3
    assert "`histmatch ask`" in said


def test_a_summary_keeps_a_runs_error(cli, problem):
    Path("out.csv").write_text(f'a,b,y,status,error\n0.1,0.2,,failed,"{OWN}"\n')
    cli("tell out.csv")
    assert any(OWN in warning for warning in cli("status --json").data["warnings"])


@pytest.mark.parametrize(
    ("term", "python", "shell"),
    [
        (Step("withdraw", (3, 7)), "study.withdraw([3, 7])", "`histmatch withdraw 3 7`"),
        (Argument("replace", True), "replace=True", "--replace"),
        (Argument("stochastic", True), "stochastic=True", "stochastic = true under [study]"),
        (Argument("missing", [], of="run"), "run(missing=[])", "missing = [] under [run]"),
        (Argument("missing", [-999.0]), "missing=[-999]", "--missing=-999"),
        (Argument("rename", {"z (m)": "z"}), "rename={'z (m)': 'z'}", "--rename 'z (m)=z'"),
        (Argument("input_names", ...), "input_names=[...]", "--input-names a,b,c"),
        (Argument("decimal", ","), "decimal=','", "--decimal ','"),
        (Argument("skip"), "skip=", "--skip"),
    ],
)
def test_each_front_end_words_a_term_and_leaves_plain_text_alone(term, python, shell):
    error = hm.HistmatchError("a cell holds skip=3; pass ", term)
    wrapped = pickle.loads(pickle.dumps(hm.HistmatchError("line 2: ", error)))
    assert str(wrapped) == f"line 2: a cell holds skip=3; pass {python}"
    shell = shell.replace("'", '"') if sys.platform == "win32" else shell
    assert worded(wrapped) == f"line 2: a cell holds skip=3; pass {shell}"


def test_a_problem_file_has_keys_where_a_command_has_flags():
    message = Message(Argument("decimal", ","), " or ", Argument("sheet"))
    assert worded(message, problem_file=True) == 'decimal = "," or the key sheet'


@pytest.mark.parametrize("phrase", Phrase)
def test_no_phrase_speaks_python_on_the_command_line(phrase):
    assert not re.search(r"\w\(|\b(hm|study|wave|Target)\.", worded(Message(phrase)))


def test_status_speaks_in_words(cli, problem):
    problem(
        "b = [0, 1]",
        'b = { low = 1e-3, high = 10, kind = "log" }\nn = { low = 1, high = 5, kind = "integer" }\n'
        'c = { choices = ["x", true] }\nd = { distribution = "norm", loc = 2, scale = 0.5 }',
    )
    problem(
        "[simulator]",
        "s = { value = [4, nan, 6.5], sd = [1, 1, 2] }\nt = { low = 2, discrepancy_sd = 0.5 }\n"
        f"u = {{ value = {list(range(100))}, sd = 1 }}\n[simulator]",
    )
    lines = cli("status").out.splitlines()
    assert lines[:9] == [
        "Input a: 0 to 1",
        "Input b: 0.001 to 10, on a log scale",
        "Input n: 1 to 5, whole numbers",
        "Input c: one of x, true",
        "Input d: norm distribution with loc 2, scale 0.5",
        "Target y: 1, sd 0.05",
        "Target s[0]: 4, sd 1",
        "Target s[2]: 6.5, sd 2",
        "Target t: above 2, discrepancy sd 0.5",
    ]
    assert lines[19:21] == [
        "... and 89 more values of u, from 10 to 98 ...",
        "Target u[99]: 99, sd 1",
    ]


def targets(keys, table):
    Path("seen.txt").write_text(table)
    Path("p.toml").write_text(f"[inputs]\na = [0, 1]\n[target_table]\nfile = 'seen.txt'\n{keys}")
    return ProblemFile(Path("p.toml")).targets


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        ("sd = 0.5", "name,value\ny,1\nz,20\n"),
        ("variance = 0.25", "name,value\ny,1\nz,20\n"),
        ("sd = 0.5", "name,value,sd\ny,1,\nz,20,0.5\n"),
        ("sd = 9", "name,value,variance\ny,1,0.25\nz,20,0.25\n"),
        ("sd = 0.5\nrows = ['value']", '{"y": 1, "z": 20}'),
        ("", '{"y": {"mean": 1, "var": 0.25}, "z": {"mean": 20, "var": 0.25}}'),
        ("", '{"mean": {"y": 1, "z": 20}, "sd": {"y": 0.5, "z": 0.5}}'),
        ("", '{"targets": {"y": {"val": 1, "sigma": 0.5}, "z": {"val": 20, "sigma": 0.5}}}'),
    ],
)
def test_tables_of_targets(cli, keys, table):
    assert targets(keys, table) == {"y": hm.Target(1, sd=0.5), "z": hm.Target(20, sd=0.5)}


def test_one_error_for_a_table_leaves_limits_alone(cli):
    table = '{"y": {"value": 1}, "z": {"low": 2, "high": 3}}'
    assert targets("sd = 0.5\ndiscrepancy_sd = 2", table) == {
        "y": hm.Target(1, sd=0.5, discrepancy_sd=2),
        "z": hm.Target.between(2, 3, discrepancy_sd=2),
    }
    for keys, said in (("sd = -1", "line 5.*at least 0"), ("sd = 1\nvariance = 1", "not both")):
        with pytest.raises(ProblemError, match=said):
            targets(keys, table)


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: hm.Target(1, std=0.1), "sd"),
        (lambda: hm.Target(1, sigma=0.1), "sd"),
        (lambda: hm.Target(1, var=0.1), "variance"),
        (lambda: hm.Target.between(1, upper=2), "high"),
        (lambda: hm.Command(["true"], template="in"), "templates"),
        (lambda: hm.read_table("a.csv", sep=";"), "separator"),
    ],
)
def test_a_misspelt_keyword_gets_a_hint(call, meant):
    with pytest.raises(TypeError, match=f"has no argument .* Did you mean '{meant}'"):
        call()
