"""Correcting a study, and changing its inputs, from the command line."""

from pathlib import Path

import pandas as pd
import pytest

from histmatch.cli import main

PROBLEM = """[inputs]
a = [0, 1]
b = [0, 1]
[targets]
y = { value = 1.0, sd = 0.02 }
[study]
samples = 100
"""


@pytest.fixture
def said(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def say(line, code=0):
        assert main(line.split()) == code
        return " ".join("".join(capsys.readouterr()).split())

    Path("problem.toml").write_text(PROBLEM + '[constraint]\nrequire = "a + b < 1.9"\n')
    say("ask -n 16 -o d.csv")
    pd.read_csv("d.csv").eval("y = a + b**2").to_csv("r.csv", index=False)
    say("tell r.csv")
    assert "histmatch run" not in say("advance")
    return say


def edit(old, new):
    Path("problem.toml").write_text(Path("problem.toml").read_text().replace(old, new))


def test_runs_are_withdrawn_restored_and_replaced_on_record(said):
    assert "Withdrew 2 runs" in said("withdraw 3 4 --reason stale")
    assert "2 more withdrawn" in said("status")
    assert "Restored 1 run" in said("restore 4")
    Path("fix.csv").write_text("run,y\n5,0.25\n")
    assert "--replace" in said("tell fix.csv", 1)
    said("tell fix.csv --replace")
    said("history -o h.csv")
    history = pd.read_csv("h.csv")
    assert history["action"].tolist() == ["withdrawn", "withdrawn", "restored", "replaced"]
    assert history["y"][3] == pd.read_csv("r.csv")["y"][5]


def test_edits_to_the_inputs_and_the_constraint_are_revisions(said):
    edit("b = [0, 1]", "b = [0, 2]\nc = [0, 1]")
    edit("< 1.9", "< 2.5")
    assert "histmatch revise" in said("advance", 1)
    assert "previously = 0.5" in said("revise", 1)
    edit("c = [0, 1]", "c = { low = 0, high = 1, previously = 0.2 }")
    assert "'c' is new" in said("revise")
    edit("a = [0, 1]\n", "")
    edit("a + b", "b")
    assert "{ fixed = 0.5 }" in said("revise", 1)
    edit("[inputs]\n", "[inputs]\na = { fixed = 0.4 }\n")
    said("revise")
    said("ask -n 5 -o e.csv")
    said("export -o all.csv")
    runs = pd.read_csv("all.csv")
    assert (runs["c"][:16] == 0.2).all()
    assert (runs["a"][16:] == 0.4).all()


def test_the_mean_of_a_lognormal_is_not_mistaken_for_its_shift(said):
    edit("b = [0, 1]", 'b = { distribution = "lognorm", s = 1, mean = 2 }')
    assert "its median" in said("status", 1)


def test_a_new_target_is_screened_for_codes_and_a_new_fixed_input_is_asked_about(said):
    runs = pd.read_csv("r.csv")
    runs["z"] = runs["a"].mask(runs["run"] == 2, -9999)
    runs[["run", "z"]].to_csv("z.csv", index=False)
    said("tell z.csv")
    edit("[study]", "z = { value = 0.5, sd = 0.1 }\n[study]")
    edit("[targets]", "c = { fixed = 7 }\n[targets]")
    assert "{ fixed = 0.3, previously = 0.5 }" in said("revise", 1)
    edit("fixed = 7", "fixed = 7, previously = 7")
    assert "--missing=-9999" in said("revise", 1)
    said("revise --missing=-9999")
    said("export -o all.csv")
    assert pd.read_csv("all.csv")["z"].isna().tolist() == (runs["run"] == 2).tolist()
