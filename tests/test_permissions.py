"""What is made for a user follows the umask, so that a group can share a folder."""

import os
import sys
from pathlib import Path

import pandas as pd
import pytest

import histmatch as hm
from histmatch.cli import main
from histmatch.tables.write import SUFFIXES, write_table

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs a umask")


@pytest.fixture(params=[0o002, 0o077], ids=oct)
def umask(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = os.umask(request.param)
    yield request.param
    os.umask(before)


def assert_follow(umask, paths, programs=()):
    found = {str(path): oct(path.stat().st_mode & 0o777) for path in paths}
    full = {str(path): 0o777 if path.is_dir() or path.name in programs else 0o666 for path in paths}
    assert found
    assert found == {name: oct(mode & ~umask) for name, mode in full.items()}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_tables(umask, suffix):
    write_table(pd.DataFrame({"x": [1.5]}), f"table{suffix}")
    assert_follow(umask, list(Path().iterdir()))


def test_a_replaced_table_keeps_the_mode_that_its_owner_chose(umask):
    path = Path("table.csv")
    path.touch()
    path.chmod(0o640)
    write_table(pd.DataFrame({"x": [1.5]}), path)
    assert path.stat().st_mode & 0o777 == 0o640


def test_the_files_of_the_command_line(umask):
    assert main(["init", "new"]) == 0
    assert_follow(umask, list(Path().rglob("*")))
    os.chdir("new")
    assert main(["ask", "-n", "3", "-o", "design.csv"]) == 0
    assert main(["export", "-o", "runs.csv"]) == 0
    assert main(["report"]) == 0
    assert_follow(umask, [Path(name) for name in ("design.csv", "runs.csv", "report.html")])


@pytest.mark.parametrize("mode", [0o500, 0o755], ids=oct)
def test_run_folders_whatever_the_modes_of_their_sources(umask, mode):
    Path("data").mkdir()
    programs = ("tool", "start.sh")
    for path in map(Path, ("data/grid", "data/tool", "mesh", "input.txt", "start.sh")):
        path.write_text("{x}")
        path.chmod(mode if path.name in programs else mode & 0o666)
    os.utime("data/grid", (1e9, 1e9))
    Path("data").chmod(mode)
    command = hm.Command(
        [sys.executable, "-c", "print('y = 1')"],
        templates=["input.txt", "start.sh"],
        copy=["data", "mesh"],
    )
    assert command(x=2) == {"y": 1}
    assert_follow(umask, [command.folder, *command.folder.rglob("*")], programs)
    assert Path("runs/trial/data/grid").stat().st_mtime == 1e9
