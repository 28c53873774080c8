"""A coarse simulator from the command line."""

from pathlib import Path

import pandas as pd

COARSE = '[coarse]\nfunction = "quick.py:simulate"\ncost = 0.05\n\n[study]'


def test_the_problem_file_names_a_coarse_simulator(cli, problem):
    Path("quick.py").write_text("def simulate(a, b):\n    return a + b + 0.1\n")
    problem("[study]", COARSE)
    assert "coarse runs" in cli("run --max-runs 12").out
    cli("export --coarse -o coarse.csv")
    runs = pd.read_csv("coarse.csv")
    assert (runs.y - runs.a - runs.b).round(9).eq(0.1).all()
    assert cli("status --json").data["runs"] + 0.05 * len(runs) <= 12
    problem("cost = 0.05", "")
    assert "cost = 0.02" in cli("run", 1).err


def test_coarse_runs_are_asked_told_and_declared(cli, problem):
    cli("ask -n 6 --coarse -o design.csv")
    pd.read_csv("design.csv").assign(y=1.0).to_csv("results.csv", index=False)
    assert "pass --coarse" in cli("tell results.csv", 1).err
    assert "6 coarse runs" in cli("tell results.csv --coarse").out
    assert cli("declare-coarse 0 1 --undo --json").data["moved"] == [0, 1]
    assert cli("status --json").data["runs"] == 2
