import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import histmatch as hm
from histmatch._errors import InputError, SimulatorError
from histmatch.cli import main
from histmatch.study.storage.file import StudyFile
from histmatch.study.study import store_of
from histmatch.tables.netcdf import xarray_module

xarray_module()

DAYS = pd.date_range("2020-12-28", periods=8, name="time")
FLOW = pd.Series(np.arange(8.0), DAYS, name="flow")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "made").mkdir()
    return tmp_path / "made"


def write(series, path, **said):
    if path.suffix == ".nc":
        series.to_xarray().to_dataset().assign_attrs(said).to_netcdf(path)
    else:
        series.to_frame().assign(**said).to_csv(path)
    return path


def study_of(**targets):
    targets = {
        name: hm.Target(seen, sd=1) for name, seen in (targets or {"flow": FLOW[2:]}).items()
    }
    return hm.Study({"a": (0, 1)}, targets)


COPY = "import glob, shutil; [shutil.copy(f, '.') for f in glob.glob('{base}/made/*')] # {a}"


def copying(outputs):
    return hm.Command([sys.executable, "-S", "-c", COPY], outputs=outputs)


def one_run(study, command):
    """Make a run by trying a failed one again."""
    study.ask(1)
    study.tell({"run": [0], "status": ["failed"]})
    return study.retry(command).loc[0]


@pytest.mark.parametrize("ending", ["nc", "csv"])
@pytest.mark.parametrize("known", ["key", "id", "inputs"])
def test_told_files_of_one_run_are_joined_in_time(ending, known, folder):
    study = study_of()
    a = study.ask(1).loc[0, "a"]
    said = {"key": {}, "id": {"run": 0}, "inputs": {"a": a}}[known]
    files = [
        write(FLOW[4:], folder / f"2021.{ending}", **said),
        write(FLOW[:5], folder / f"2020.{ending}", **said),
    ]
    told = {0: files} if known == "key" else files
    assert study.tell(told) == [0]
    assert study.tell(told) == []
    study.revise({"flow": hm.Target(FLOW, sd=1)})
    assert study.array("flow").to_numpy().tolist() == [FLOW.tolist()]


@pytest.mark.parametrize("ending", ["nc", "csv"])
def test_pieces_that_disagree_are_refused(ending, folder):
    files = [write(FLOW[:5], folder / f"1.{ending}"), write(FLOW[4:] + 1, folder / f"2.{ending}")]
    study = study_of()
    study.ask(1)
    with pytest.raises(InputError, match="different values at 2021-01-01"):
        study.tell({0: files})
    with pytest.raises(SimulatorError, match="different values at 2021-01-01"):
        copying(f"*.{ending}")(a=1)


@pytest.mark.parametrize("ending", ["nc", "csv"])
@pytest.mark.parametrize("listed", [False, True])
def test_a_programs_yearly_files_are_joined_and_other_files_stay_apart(ending, listed, folder):
    for place, factor in (("river", 1), ("lake", 2)):
        write(factor * FLOW[:5], folder / f"{place}_2020.{ending}")
        write(factor * FLOW[4:], folder / f"{place}_2021.{ending}")
    years = ["2021", "2020"] if listed else ["*"]
    command = copying([f"{place}_{year}.{ending}" for place in ("river", "lake") for year in years])
    study = study_of(**{"flow": FLOW[2:], "lake.flow": FLOW[2:]})
    assert one_run(study, command)["status"] == "ok"
    assert study.array("flow").loc[0].tolist() == FLOW[2:].tolist()
    assert study.array("lake.flow").loc[0].tolist() == (2 * FLOW[2:]).tolist()


def test_each_table_is_labelled_by_its_own_times(folder):
    (folder / "river.csv").write_text("time,flow\n1,10\n2,20\n3,30\n")
    (folder / "lake.csv").write_text("time,level\n2,5\n3,6\n4,7\n")
    seen = pd.Series(0.0, pd.Index([2, 3], name="time"))
    study = study_of(flow=seen, level=seen)
    run = one_run(study, copying(["river.csv", "lake.csv"]))
    assert run[["flow[0]", "flow[1]", "level[0]", "level[1]"]].tolist() == [20, 30, 5, 6]
    assert run["lake.time[0]"] == 2


def test_a_pattern_leaves_the_programs_inputs_alone(folder, tmp_path):
    write(FLOW, folder / "out.csv")
    write(2 * FLOW, tmp_path / "forcing.csv")
    script = f"open('forcing.csv').close(); {COPY}"
    command = hm.Command([sys.executable, "-S", "-c", script], outputs="*.csv", copy="forcing.csv")
    assert command(a=1)["flow"] == FLOW.tolist()
    with pytest.raises(SimulatorError, match=r"did not write '\*\.csv'"):
        hm.Command([sys.executable, "-S", "-c", "{a}"], outputs="*.csv")(a=1)


def test_reading_folders_again_restores_labels_that_a_study_lost(folder, tmp_path):
    write(FLOW, folder / "out.csv")
    (folder / "y.json").write_text('{"peak": 7}')
    (tmp_path / "problem.toml").write_text(
        """
        inputs.a = [0, 1]
        targets.peak = { value = 7, sd = 1 }
        simulator.command = ["{python}", "-S", "-c", "COPY"]
        simulator.outputs = ["out.csv", "y.json"]
        """.replace("COPY", COPY)
    )
    study = hm.Study({"a": (0, 1)}, {"peak": hm.Target(7, sd=1)}, path="problem.db")
    one_run(study, copying(["out.csv", "y.json"]))
    store = store_of(study)
    with store.writing():
        positional = {f"flow[{k}]": value for k, value in enumerate(FLOW)}
        old = replace(store.runs[0], outputs={"peak": 7.0, **positional}, arrays={})
        store.correct([old], [])
    file = StudyFile("problem.db")
    contents = file.read()
    earlier = contents.documents["study", 0] | {"keeps_labels": False}
    file.write(contents.revision, documents={("study", 0): earlier})
    assert main(["collect", "--reread"]) == 0
    study = hm.Study.open("problem.db")
    assert "flow[0]" not in study.runs
    study.revise({"flow": hm.Target(FLOW[::-1], sd=1)})
    assert study.array("flow").loc[0].tolist() == FLOW[::-1].tolist()
