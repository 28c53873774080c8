import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import histmatch as hm


@pytest.fixture
def advanced(cli, problem):
    cli("ask -n 12 -o design.csv")
    design = hm.read_table("design.csv")
    design.assign(y=design.a + design.b)[["run", "y"]].to_csv("results.csv", index=False)
    cli("tell results.csv")
    return cli("advance --json").data


def test_the_first_problem_runs_as_it_stands(cli):
    cli("init first")
    written = Path("first/problem.toml").read_bytes()
    assert "left as it is" in cli("init first", 1).err
    assert Path("first/problem.toml").read_bytes() == written
    assert cli("run -f first/problem.toml --json").data["status"] == "converged"
    points = pd.read_csv(io.StringIO(cli("sample -n 50 -f first/problem.db").out))
    sd = np.hypot(0.5, 0.3)
    assert (abs(points.volume * points.rate - 12) < 3.1 * sd).all()


def test_init_keeps_a_simulator_that_was_edited(cli):
    Path("example_model.py").write_text("mine")
    cli("init", 1)
    assert [path.name for path in Path().iterdir()] == ["example_model.py"]
    assert Path("example_model.py").read_text() == "mine"


def test_the_external_example(cli):
    source = Path(__file__).parents[2] / "examples" / "external_model"
    shutil.copytree(source, "copy", ignore=shutil.ignore_patterns("runs", "*.db*"))
    data = cli("run -f copy --max-runs 10 --initial-runs 10 --workers 1 --json").data
    assert (data["runs"], data["failed"]) == (10, 0)
    assert len(list(Path("copy/runs").iterdir())) == 10


def test_hand_off_needs_no_simulator(cli, advanced):
    Path("model.py").write_text("raise SystemExit('imported')")
    assert (advanced["runs"], advanced["waves"]) == (12, 1)
    assert advanced["volume"]["value"] == pytest.approx(1 - 0.85**2, abs=0.07)
    assert cli("tell results.csv --json").data["recorded"] == []
    assert "no new one" in cli("advance").err
    assert "verdict" in cli("status --validation").out
    Path("points.csv").write_text("site;A;b\nx;0,5;0,5\ny;0,1;0,1\nz;2;-1\n")
    rows = cli("score points.csv --by-output --json").data["rows"]
    assert [(row["site"], row["in_region"]) for row in rows] == [
        ("x", True),
        ("y", False),
        ("z", False),
    ]
    assert rows[1]["implausibility y"] == pytest.approx(0.8 / 0.05, rel=0.1)
    assert rows[2]["implausibility"] == "Infinity"
    cli("export -o runs.json --details")
    assert hm.read_table("runs.json")["y"].tolist() == hm.read_table("results.csv")["y"].tolist()
    assert "imported" in cli("run", 4).err


@pytest.mark.parametrize("name", ["old.csv", "nowhere/design.csv", "design.doc", ".", "problem.db"])
def test_a_bad_destination_adds_no_runs(cli, problem, name):
    Path("old.csv").write_text("precious")
    cli(f"ask -n 3 -o {name}", 1)
    assert cli("status --json").data["pending"] == 0
    assert Path("old.csv").read_text() == "precious"


def test_pending_runs_can_be_written_again(cli, problem):
    first = cli("ask -n 3 --seeds").out
    Path("design.csv").write_text("old")
    cli("ask --pending --seeds -o design.csv --force")
    assert Path("design.csv").read_text() == first
    assert "already had 3 pending" in cli("ask -n 1").err
    assert len(cli("export --details --json").data["rows"]) == 4


def test_refusals_name_flags_that_work(cli, problem):
    cli("ask -n 3")
    Path("out.txt").write_text("1.5\n-999\n0.5\n")
    assert "--names" in cli("tell out.txt", 1).err
    assert "--by-position" in cli("tell out.txt --names y --no-missing", 1).err
    assert "--missing=-999" in cli("tell out.txt --names y --by-position", 1).err
    data = cli("tell out.txt --names y --by-position --missing=-999 --json").data
    assert (data["recorded"], data["failed"]) == ([0, 1, 2], 1)


def test_an_edit_is_refused_until_it_is_accepted(cli, problem, advanced):
    problem("samples", "cutoff = 2\nsamples")
    assert "histmatch revise" in cli("ask -n 2", 1).err
    assert "histmatch revise" in cli("status").err
    revised = cli("revise --json").data
    assert (revised["runs"], revised["waves"]) == (12, 2)
    assert revised["volume"]["value"] < advanced["volume"]["value"]
    problem("cutoff = 2\n", "")  # going back is an edit too
    cli("sample", 1)
    problem("value = 1.0", "value = 9.0")
    assert cli("revise --json", 3).data["explanation"]["unreachable"].keys() == {"y"}
    cli("sample", 3)
    problem("samples", "seed = 5\nsamples")
    assert "new study" in cli("revise", 1).err


def test_a_refused_first_step_does_not_fix_the_problem(cli, problem):
    Path("runs.csv").write_text("a,c,y\n0.1,0.2,0.3\n")
    cli("tell runs.csv", 1)
    problem("b = ", "c = ")
    assert cli("tell runs.csv --json").data["runs"] == 1


def test_a_constraint_holds_across_commands(cli, problem):
    problem("[study]", '[constraint]\nrequire = "a < b"\n[study]')
    for _ in range(2):
        assert all(row["a"] < row["b"] for row in cli("ask -n 8 --json").data["rows"])
    assert "--file" in cli("ask -n 1 -f problem.db", 1).err
    problem("a < b", "a > b")
    assert "constraint" in cli("ask -n 1", 1).err


def test_a_broken_simulator_shows_its_traceback_and_can_be_mended(cli, problem):
    Path("model.py").write_text("def simulate(a, b):\n    return dict(names=1)[a]\n")
    assert "return dict(names=1)[a]" in cli("run", 4).err
    cli("retry 0", 4)
    Path("model.py").write_text("def simulate(a, b):\n    return a + b\n")
    assert cli("retry --json").data["retried"] == 8
    cli("advance")
    assert len(cli("audit -n 4 --json").data["run_ids"]) == 4


def test_report(cli, problem):
    cli("report")
    assert "No wave has been made yet" in Path("report.html").read_text("utf-8")
    cli("run --max-runs 20")
    assert cli("report -o page.html --title <mine> --json").data["output"].endswith("page.html")
    page = Path("page.html").read_text("utf-8")
    assert all(text in page for text in ("&lt;mine&gt;", "Boxes in the", "Which inputs matter"))
    assert "could not be made" not in page
    assert ".html" in cli("report -o problem.toml", code=1).err


def test_matches_probabilities_and_the_best_points(cli, advanced):
    runs = pd.read_csv(io.StringIO(cli("export").out))
    matches = pd.read_csv(io.StringIO(cli("export --matches --details").out))
    assert matches["run"].tolist() == runs["run"][abs(runs["y"] - 1) <= 0.15].tolist() != []
    cli("sample --best -n 10 -o best.csv")
    scored = pd.read_csv(io.StringIO(cli("score best.csv --probability").out))
    assert (abs(scored.a + scored.b - 1) <= 0.15).sum() == 10
    assert scored["probability"].min() > 0.9
    assert advanced["recall"] > 0.98
