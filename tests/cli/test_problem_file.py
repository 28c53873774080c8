import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import histmatch as hm
from histmatch.cli.problem_file import ProblemError, ProblemFile
from histmatch.cli.problem_file.expressions import Inequality

INPUTS = "[inputs]\na = [0, 1]\n"
TARGETS = "[targets]\ny = { value = 1, sd = 0.1 }\n"
BASE = INPUTS + TARGETS
OBSERVED = {"y": hm.Target(1.5, sd=0.1), "z": hm.Target(20, sd=2)}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def read(text, table=None, encoding="utf-8"):
        if table is not None:
            (tmp_path / "t.csv").write_text(table)
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return ProblemFile(tmp_path / "p.toml")

    return read


def test_every_kind(read, tmp_path):
    problem = read("""
        [inputs]
        a = [0, 1]
        b = { low = 1e-3, high = 1, kind = "log" }
        c = { low = 1, high = 5, kind = "integer" }
        d = { choices = ["x", "y"] }
        e = { distribution = "beta", a = 2, b = 5 }
        [targets]
        p = { value = [1, nan, 3], variance = 4, discrepancy_sd = 1 }
        q = { low = 1, high = 2 }
        r = { low = 1 }
        s.high = 2
        [study]
        cutoff = 2.5
        [sampler]
        kind = "Dream"
        chains = 30
    """)
    settings = problem.settings()
    kinds = [(0, 1), hm.LogUniform(1e-3, 1), hm.Integer(1, 5), hm.Categorical(["x", "y"])]
    assert settings.space == hm.Space(dict(zip("abcde", [*kinds, stats.beta(2, 5)], strict=True)))
    assert list(settings.targets.values()) == [
        hm.Target([1, np.nan, 3], sd=2, discrepancy_sd=1),
        hm.Target.between(1, 2),
        hm.Target.above(1),
        hm.Target.below(2),
    ]
    assert (settings.cutoff, settings.sampler) == (2.5, hm.samplers.Dream(chains=30))
    assert problem.path == tmp_path / "p.db"


def test_the_commented_examples_of_the_first_problem_are_valid(read):
    text = (Path(hm.__file__).parent / "cli" / "starter" / "problem.toml").read_text()
    text = re.sub(r"(?s)# \[input_table\].*?(?=# \[sampler\])", "", text)
    problem = read(re.sub(r'(?m)^# (?=\w+ = |"leaf|\[)', "", text))
    assert (len(problem.inputs), len(problem.targets), len(problem.run_options)) == (6, 4, 9)
    assert problem.settings().space.constraint is not None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_saved_again(read, encoding, end):
    text = BASE.replace("a =", '"débit" =').replace("\n", end)
    assert list(read(text, encoding=encoding).inputs) == ["débit"]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("z = { value = 1,5, sd = 1 }", "decimal comma"),
        ("z = { value = [1,5, 2,5], sd = 1 }", "decimal commas"),
        ('z = { value = "1,5", sd = 1 }', "decimal comma"),
        ("z = { value = .5, sd = 1 }", "both sides"),
        ("z = { value = −5, sd = 1 }", "plain minus"),
        ("z =\xa0{ low = 1 }", "invisible"),
        ("“z” = { low = 1 }", "curly"),
        ("leaf area = { low = 1 }", "in quotes"),
        ("y = { low = 1 }", "twice"),
        ("z = { valeu = 1, sd = 1 }", "Did you mean 'value'"),
        ("z = { value = 1 }", "needs its error"),
        ("z = { value = 1, sd = 1, low = 0 }", "either"),
        ("z = [1, 2]", "expected"),
        ("cutoff = 2", r"belongs under \[study\]"),
        ("[simulater]", "Did you mean 'simulator'"),
        ("[run]\nmax_run = 5", "Did you mean 'max_runs'"),
        ("[run]\nstrict = True", "lower case"),
        ("[run]\nworkers = true", "whole number"),
        ("[study]\nseed = 1\nmeasure = 'maxx'", "Did you mean 'max'"),
        ('[study]\npath = "C:\\Users\\a.db"', "single quotes"),
        ('[study]\npath = "old\\new.db"', "single quotes"),
        ("[inputs.b]\nlow = 2\nhigh = 1\n#", None),
        ("[constraint]\nrequire = 'aa < 1'", "Did you mean 'a'"),
        ("[sampler]\nchain = 30", "Did you mean 'chains'"),
    ],
)
def test_mistakes_name_their_line(read, line, said):
    number = 5 + line.count("\n") if said else 5
    with pytest.raises(ProblemError, match=f"line {number}: .*{said or 'reversed'}"):
        read(f"{BASE}{line}\n")


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        ("", "Name;Mean;Std dev;Unit\ny;1,5;0,1;m\nz;20;2;s\n"),
        ("", ",value,sd\ny,1.5,0.1\nz,20,2\n"),
        ("columns = { name = 'Site', sd = 'Error' }", "Site,obs,Error\ny,1.5,0.1\nz,20,2\n"),
        ("ignore = ['w', 'year']", "name,value,sd,year\ny,1.5,0.1,1\nw,,,1\nz,20,2,1\n"),
        ("rows = ['value', 'sd']", "y,z\n1.5,20\n0.1,2 \n\n"),
        ("rows = ['sd', 'ignore', 'value']", "what,y,z\nsd,0.1,2\nn,3,3\nmean,1.5,20\n"),
    ],
)
def test_layouts(read, keys, table):
    assert read(f"{INPUTS}[target_table]\nfile = '.\\t.csv'\n{keys}", table).targets == OBSERVED


@pytest.mark.parametrize(
    ("keys", "table", "said"),
    [
        ("", "y,z\n1.5,20\n0.1,2\n", "state what the rows mean"),
        ("rows = ['value', 'sd']", "y,z\n1.5,20\n0.1,2\n3,4\n", "has 3"),
        ("rows = ['value', 'sd']", "what,y\nsd,0.1\nvalue,2\n", "says 'sd'"),
        ("rows = ['value', 'sd']", ",y\nsd,0.1\nvalue,2\n", "says 'sd'"),
        ("", "name,value,sd\ny,1,1\ny,2,1\n", "line 3: 'y' is given twice"),
        ("", "name,value,sd\ny,1,1\nz,2,\n", "line 3.*needs its error"),
        ("", "name,value,sd\ny,1,1\nz,-999,1\n", "line 3.*missing value"),
        ("", "name,value,sd\ny,1,1\nz,2,1\nTotal,3,2\n", "line 4 is the sum"),
        ("", "name,value,sd,discrepancy sd\ny,1,1,1\nz,2,NA,1\n", "line 3.*sd is missing"),
        ("", "name,value,sd\ny,1,1\nz,NA,1\n", "line 3.*value is missing"),
        ("", "name,value,mean,sd\ny,1,2,1\n", "Say which"),
    ],
)
def test_tables_are_not_guessed_at(read, keys, table, said):
    with pytest.raises(ProblemError, match=said):
        read(f"{INPUTS}[target_table]\nfile = 't.csv'\n{keys}", table)


def test_a_table_and_the_file_add_up(read):
    table = "parameter,min,max,default\na,0,1,0.5\nb,1,9,2\n"
    text = f"[input_table]\nfile = 't.csv'\n[inputs]\nb.kind = 'log'\nc = [2, 3]\n{TARGETS}"
    with pytest.warns(hm.HistmatchWarning, match="'default'.* not used"):
        space = read(text, table).settings().space
    assert space == hm.Space({"a": (0, 1), "b": hm.LogUniform(1, 9), "c": (2, 3)})


SPACE = hm.Space({"a": (-1, 1), "lambda": (0, 1), "x y": (0, 1), "c": hm.Categorical(["on", "no"])})


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("-a + 2 * lambda**2 <= 0.5", lambda a, b, x, c: -a + 2 * b**2 <= 0.5),
        ("0 < a < `x y` / 2", lambda a, b, x, c: 0 < a < x / 2),
        ("a > 0 and log(a) < -1", lambda a, b, x, c: a > 0 and np.log(a) < -1),
        ("c == 'on' or not max(a, lambda) > .5", lambda a, b, x, c: c == "on" or max(a, b) <= 0.5),
    ],
)
def test_comparisons(text, same):
    table = SPACE.sample(200, seed=0)
    assert Inequality(text, SPACE)(table).tolist() == [same(*row) for row in table.to_numpy()]


@pytest.mark.parametrize(
    "text",
    ["open('f') > 1", "a.real > 0", "a", "a ^ 2 > 0", "b > 0", "c == 'of'", "c > 1", "a = 1",
     "sqrt(a) > 0", "[a][0] > 0", "-" * 1900 + "a > 0", ""],
    ids=lambda text: text[:20],
)  # fmt: skip
def test_other_expressions_are_refused(text):
    with pytest.raises(hm.HistmatchError):
        Inequality(text, SPACE)(SPACE.sample(50, seed=0))


def test_a_function_does_not_displace_a_module_of_its_name(read, tmp_path):
    (tmp_path / "re.py").write_text("def allowed(table):\n    return table.a < 0.5\n")
    space = read(f"{BASE}[constraint]\nfunction = 're.py:allowed'").settings().space
    assert space.contains(pd.DataFrame({"a": [0.2, 0.7]})).tolist() == [True, False]
    assert sys.modules["re"] is re
