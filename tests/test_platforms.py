"""What differs between Linux, macOS and Windows. `make windows-quick` runs this under Wine."""

import json
import os
import sqlite3
import subprocess
import sys
import tomllib
from multiprocessing import Pipe
from pathlib import Path, PurePosixPath, PureWindowsPath
from xml.etree import ElementTree

import numpy as np
import pytest

import histmatch as hm
from histmatch.cli import main
from histmatch.running import workers
from histmatch.running.templates import Template
from histmatch.study.storage.file import StudyFile, StudyFileError

windows_only = pytest.mark.skipif(os.name != "nt", reason="concerns Windows alone")
not_under_wine = pytest.mark.skipif(
    "UNDER_WINE" in os.environ, reason="Wine's cmd.exe expands a variable's value once more"
)
PROBLEM = "[inputs]\nx = [0, 1]\n[targets]\ny = { value = 0.5, sd = 0.1 }\n"
ECHO = "import json, sys; print(json.dumps(dict(got=sys.argv[1:])))"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """A folder such as users have."""
    (home := tmp_path / "Łucja O'Müller & co").mkdir()
    monkeypatch.chdir(home)
    return home


def study_in(path):
    return hm.Study({"x": (0, 1)}, {"y": hm.Target(0.5, sd=0.1)}, path=path)


@windows_only
@pytest.mark.parametrize(
    ("program", "options"),
    [
        ("tools/solver.bat", {}),
        ("tools/solver", {}),
        ("beside", {}),
        ("model.bat", {"copy": {"model.bat": "beside.cmd"}}),
        ("model", {"copy": {"model.bat": "beside.cmd"}}),
        ("tools/solver", {"copy": ["tools"]}),
        ("run.bat", {"templates": {"run.bat": "beside.cmd"}}),
        ("solver", {"env": {"PATH": "{base}/tools"}}),
    ],
)
def test_a_program_is_found_wherever_cmd_would_find_it(program, options):
    Path("tools").mkdir()
    for name in ("tools/solver.bat", "beside.cmd"):
        Path(name).write_text("@echo y = %1\n")
    assert hm.Command([program, "{x}"], **options)(x=0.5) == {"y": 0.5}


@windows_only
def test_an_executable_starts_from_its_runs_folder():
    copy = {"model.exe": os.environ["COMSPEC"]}
    assert hm.Command(["model", "/c", "echo", "y", "{x}"], copy=copy)(x=0.5) == {"y": 0.5}


@windows_only
@pytest.mark.parametrize(
    "text",
    [
        "a b&echo c>made",
        "(a,b)=c^",
        pytest.param("5%", marks=not_under_wine),
        pytest.param("100%OS%", marks=not_under_wine),
    ],
)
def test_a_batch_file_gets_text_as_it_is(text):
    Path("echo.py").write_text(ECHO)
    Path("model.bat").write_text(f'@"{sys.executable}" -S "%~dp0echo.py" %*\n')
    assert hm.Command(["model.bat", "{x}", "2"])(x=text) == {"got": [text, "2"]}
    assert not list(Path().rglob("made"))


@pytest.mark.parametrize("ending", [".json", ".toml", ".xml", ".py"])
@pytest.mark.parametrize(
    "base", [PureWindowsPath(r"C:\Users\O'Müller & co\new"), PurePosixPath('/a "b"\\n/it\'s')]
)
def test_base_is_read_back_from_a_template(ending, base):
    text, read = {
        ".json": ('{"f": "{base}/f.nc"}', lambda text: json.loads(text.encode("ascii"))["f"]),
        ".toml": ('f = "{base}/f.nc"', lambda text: tomllib.loads(text)["f"]),
        ".xml": ("<a f='{base}/f.nc'/>", lambda text: ElementTree.fromstring(text).get("f")),
        ".py": ("""("it's", '{base}/f.nc')[1]""", eval),
    }[ending]
    assert read(Template(text, "test").fill({"base": base}, ending)) == f"{base.as_posix()}/f.nc"


@pytest.mark.parametrize(
    ("ending", "text", "filled"),
    [
        (".nml", "a = 'x', f = '{base}/f'", "a = 'x', f = 'C:/O''Neil 5%/f'"),
        (".txt", "{base}/f", "C:/O'Neil 5%/f"),
        (".bat", 'copy "{base}\\f" .', 'copy "C:\\O\'Neil 5%%\\f" .'),
    ],
)
def test_base_is_written_as_its_file_needs(ending, text, filled):
    base = PureWindowsPath(r"C:\O'Neil 5%")
    assert Template(text, "test").fill({"base": base}, ending) == filled


@pytest.mark.posix("sh")
def test_base_is_text_in_a_shell_script(home):
    (base := home / '$(touch made) "`').mkdir()
    (base / "data").write_text("y = 1\n")
    (base / "run.sh").write_text("""cat {base}/data "{base}/data" '{base}/data' # {x}\n""")
    command = hm.Command(["sh", "-e", "run.sh"], templates=["run.sh"], base=base)
    assert command(x=0) == {"y": 1}


@pytest.mark.parametrize("name", ["in.json", "in.txt"])
def test_a_program_finds_a_file_under_base_in_the_systems_encoding(name):
    Path("data").write_text("y = 1")
    Path(name).write_text('"{base}/data"')
    model = f"import json; print(open(json.load(open('{name}'))).read())"
    assert hm.Command([sys.executable, "-S", "-c", model, "{x}"], templates=name)(x=0) == {"y": 1}


def test_outputs_may_be_a_pattern():
    script = "open('out_1.txt', 'w').write('y {x}')"
    assert hm.Command([sys.executable, "-S", "-c", script], outputs="out_*.txt")(x=2) == {"y": 2}


def test_netcdf_is_written_and_read_in_a_folder_with_accents():
    from histmatch.tables.netcdf import read_netcdf, write_netcdf, xarray_module

    pytest.importorskip("xarray")
    data = xarray_module().Dataset({"y": ("n", [1.0, 2.0])}, {"n": ["a", "b"]})
    write_netcdf(data, Path("out.nc"))
    assert read_netcdf("out.nc").equals(data)


@windows_only
def test_wildcards_are_expanded(monkeypatch):
    Path("problem.toml").write_text(PROBLEM)
    for k in (1, 2):
        Path(f"results[a]{k}.csv").write_text(f"x,y\n0.{k},0.{k}\n")
    monkeypatch.setattr(sys, "argv", ["histmatch", "tell", "results[a]*.csv"])
    assert main() == 0
    assert hm.Study.open("problem.db").runs.y.tolist() == [0.1, 0.2]


@pytest.mark.parametrize("folder", ["first", "my study & it's"])
def test_a_suggested_command_can_be_pasted_into_the_shell(capsys, folder):
    main(["init", folder])
    suggested = capsys.readouterr().out.split("`")[1].removeprefix("histmatch")
    Path("echo.py").write_text(ECHO)
    shown = subprocess.check_output(f'"{sys.executable}" -S echo.py{suggested}', shell=True)
    assert json.loads(shown)["got"] == ["run", "-f", os.path.join(folder, "problem.toml")]


def test_the_last_of_many_workers_is_heard():
    pipes = [Pipe() for _ in range(70)]
    pipes[-1][1].send("done")
    workers._wait_for_any([near for near, _ in pipes], 0.01)
    assert [near.poll() for near, _ in pipes] == [False] * 69 + [True]
    for pair in pipes:
        for end in pair:
            end.close()


def test_a_study_leaves_only_its_file(home):
    study = study_in("study.db")
    study.tell(study.ask(2).eval("y = x"))
    assert os.listdir(home) == ["study.db"]


def test_a_commit_is_flushed_from_the_drives_cache():
    study_in("study.db")
    with StudyFile("study.db")._transaction("BEGIN") as connection:
        assert connection.execute("PRAGMA fullfsync").fetchone() == (1,)


def test_a_disk_without_locks_is_named(monkeypatch):
    class WithoutLocks(sqlite3.Connection):
        """SQLite reports a lock that the system refuses with ENOLCK as one that is taken."""

        def execute(self, statement, *values):
            if statement.startswith(("BEGIN", "PRAGMA schema")):
                error = sqlite3.OperationalError("database is locked")
                error.sqlite_errorname = "SQLITE_BUSY"
                raise error
            return super().execute(statement, *values)

    study_in("old.db")
    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: connect(*a, factory=WithoutLocks, **k))
    for step in (lambda: study_in("new.db"), lambda: hm.Study.open("old.db", readonly=True)):
        with pytest.raises(StudyFileError, match="has no working locks"):
            step()


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("a.npz", "numpy.load"),
        ("a.xlsx", "openpyxl.load_workbook"),
        ("a.nc", "xarray.open_dataset"),
        ("a.parquet", "pyarrow.parquet.ParquetFile"),
    ],
)
def test_a_file_that_does_not_fit_in_memory_is_not_called_unreadable(monkeypatch, name, reader):
    pytest.importorskip(reader.partition(".")[0])
    study = study_in(None)
    study.tell(study.ask(2).eval("y = x"))
    if name == "a.npz":
        np.savez(name, x=[0.5], y=[0.5])
    else:
        study.export(name)

    def out_of_memory(*_, **__):
        raise MemoryError

    monkeypatch.setattr(reader, out_of_memory)
    with pytest.raises(hm.HistmatchError, match="does not fit in the memory"):
        study.tell(name)


def test_a_finished_task_waits_for_a_collector_with_enough_memory(monkeypatch, capsys):
    command = """command = ["{python}", "-S", "-c", "print('y =', {x})"]"""
    Path("problem.toml").write_text(f"{PROBLEM}[simulator]\n{command}")
    main(["prepare", "-n", "1"])
    main(["task", "runs/tasks-1.json", "1"])

    def out_of_memory(*_):
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr("histmatch.running.folders.read_outputs", out_of_memory)
        main(["collect"])
    assert "left for the next" in capsys.readouterr().err
    main(["collect"])
    assert hm.Study.open("problem.db").runs.status.tolist() == ["ok"]
