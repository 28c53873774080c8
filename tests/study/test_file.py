import math
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import histmatch as hm
from histmatch.problem.runs import Run
from histmatch.study.storage.file import StudyFile, StudyFileError, uri_of
from histmatch.study.storage.lock import locked

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and limits")


def sql(statement):
    def change(path):
        with closing(sqlite3.connect(path)) as connection, connection:
            connection.execute(statement)

    return change


def edit(function):
    return lambda path: path.write_bytes(function(path.read_bytes()))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (sql("PRAGMA user_version = 4"), "format 4.*Upgrade"),
        (sql("PRAGMA application_id = 0"), "not a histmatch study"),
        (edit(lambda _: b"a,b,y\n1,2,3\n"), "not a histmatch study"),
        (edit(lambda data: data[:50]), "not a histmatch study"),
        (edit(lambda data: data[:100]), "damaged"),
        (edit(lambda data: data[: len(data) // 2]), "damaged"),
        (edit(lambda data: data[:4096] + bytes(len(data) - 4096)), "damaged"),
        (edit(lambda data: data.replace(b'"a": 0.', b'"a": 1.')), "run 0 does not match"),
        (sql("UPDATE documents SET body = '{}' WHERE kind = 'settings'"), "checksum"),
        (sql("DELETE FROM documents WHERE kind = 'wave' AND number = 1"), "damaged"),
        (sql("DELETE FROM documents"), "damaged"),
        (sql("DELETE FROM runs WHERE id = 3"), "run 3 is missing"),
        (sql("UPDATE arrays SET data = x'00' WHERE kind = 'models'"), "checksum"),
        (sql("DELETE FROM arrays WHERE kind = 'wave'"), "damaged"),
        (sql("DELETE FROM arrays WHERE kind = 'models'"), "damaged"),
        (sql("DELETE FROM revision"), "damaged"),
        (sql("DROP TABLE runs"), "damaged"),
    ],
)
def test_a_file_that_cannot_be_understood_is_left_untouched(kit, stored, path, spoil, message):
    spoil(path)
    before = path.read_bytes()
    for take_up in (hm.Study.open, lambda path: kit.make(path=path)):
        with pytest.raises(StudyFileError, match=message):
            take_up(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_random_damage_is_noticed_or_harmless(finished, path):
    original, rng, noticed = finished.path.read_bytes(), np.random.default_rng(0), 0
    expected = StudyFile(finished.path).read()
    # Pages begin with their structure, which a uniform choice would seldom hit.
    starts = [
        page + k for page in range(0, len(original), 4096) for k in rng.integers(120, size=12)
    ]
    for position in [*starts, *rng.integers(len(original), size=150)]:
        data = bytearray(original)
        data[position] ^= 1 << rng.integers(8)
        path.write_bytes(data)
        try:
            hm.Study.open(path)
        except StudyFileError:
            noticed += 1
        else:
            found = StudyFile(path).read()
            assert (found.runs, found.documents) == (expected.runs, expected.documents)
        assert path.read_bytes() == data
    assert noticed > 50


def test_paths_that_hold_no_study(kit, tmp_path):
    with pytest.raises(StudyFileError, match="No such file"):
        hm.Study.open(tmp_path / "typo.db")
    with pytest.raises(StudyFileError, match="Create that folder"):
        kit.make(path=tmp_path / "absent" / "study.db")
    with pytest.raises(StudyFileError, match="cannot open"):
        kit.make(path=tmp_path)
    assert not list(tmp_path.iterdir())


def test_an_empty_file_with_an_odd_name_becomes_a_study(kit, tmp_path, monkeypatch):
    name = "50% é #1 &mode=ro.db"
    monkeypatch.chdir(tmp_path)
    Path(name).touch()
    study = kit.make(path=name)
    monkeypatch.chdir(tmp_path.parent)
    study.ask(2)
    assert len(hm.Study.open(tmp_path / name).runs) == 2


def test_awkward_values_come_back_exactly(path):
    inputs = {"x'); DROP TABLE runs;--": 0.1 + 0.2, "é": 5e-324, "k": 10**15, "on": True}
    outputs = {"y": -math.inf, "z": math.nan, "text": "a\0b\n"}
    run = Run(2**40, inputs, 0, "failed", outputs, "a\0b", "line\r\n", 0.0, 2**31 - 2)
    file = StudyFile(path)
    file.create({})
    file.write(file.revision(), [run])
    assert repr(file.read().runs) == repr([run])


def test_two_handles_take_turns_without_reusing_ids(kit, path):
    first, second = kit.make(path=path), kit.make(path=path)
    design = first.ask(3)
    assert second.ask(2).index.tolist() == [3, 4]
    second.tell(kit.results(design))
    assert first.ask(1).index.tolist() == [5]
    assert first.summary().runs == 3


def test_a_writer_that_slipped_past_the_lock_is_refused(stored):
    file = StudyFile(stored.path)
    revision = file.revision()
    stored.ask(1)
    with pytest.raises(StudyFileError, match="another process"):
        file.write(revision, [Run(14, {"a": 0, "b": 0}, 0)])


@posix
def test_the_lock_holds_when_taken_just_as_another_writer_leaves(path, monkeypatch):
    leaving, connect = locked(path), sqlite3.connect
    leaving.__enter__()

    def connect_as_it_leaves(*arguments, **options):
        monkeypatch.setattr(sqlite3, "connect", connect)
        connection = connect(*arguments, **options)
        leaving.__exit__(None, None, None)
        return connection

    monkeypatch.setattr(sqlite3, "connect", connect_as_it_leaves)
    with locked(path), pytest.raises(StudyFileError, match="another process"), locked(path):
        pass


@posix
def test_sqlite_accepts_the_address_of_a_windows_share(stored):
    # The first folder stands in for the server, since POSIX reads //tmp as /tmp.
    share = stored.path.as_uri().replace("file:///", "file://")
    with closing(sqlite3.connect(uri_of(share), uri=True)) as connection:
        assert connection.execute("SELECT count(*) FROM revision").fetchone() == (1,)


def test_a_handle_does_not_write_into_the_study_that_replaced_its_own(kit, path):
    old = kit.make(path=path)
    path.unlink()
    kit.make(path=path, seed=1)
    with pytest.raises(StudyFileError, match="now holds another study"):
        old.ask(1)


def test_the_journal_of_a_deleted_study_does_not_harm_a_new_one(kit, stored, path, tmp_path):
    journal = Path(f"{path}-journal")
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA synchronous = OFF")  # the journal is then valid from the start
        connection.execute("DELETE FROM documents")
        shutil.copy(journal, tmp_path / "copy")
    path.unlink()
    shutil.move(tmp_path / "copy", journal)
    assert len(kit.make(path=path, seed=1).ask(2)) == len(hm.Study.open(path).runs) == 2


def test_readers_see_each_result_as_it_arrives_and_writers_are_refused(kit, path):
    study, seen = kit.make(path=path), []

    def intrude():
        other = hm.Study.open(path)
        seen.append(other.summary().runs)
        for writer in (other, study):
            with pytest.raises(hm.HistmatchError, match=r"another (process|thread)"):
                writer.ask(1)

    def simulate(a, b):
        pool.submit(intrude).result()
        return a + b

    with ThreadPoolExecutor(1) as pool:
        kit.run(study, simulate, 10, strict=True)
    assert seen == list(range(10))


STALLING = """
import sys
import histmatch as hm
calls = []
def simulate(a, b):
    calls.append(a)
    if len(calls) == 3:
        print("stalled", flush=True)
        sys.stdin.read()
    return a + b * b
study = hm.Study.open(sys.argv[1])
study.retry(simulate) if sys.argv[2] == "retry" else study.audit(simulate, runs=6)
"""


@posix
@pytest.mark.parametrize("step", ["retry", "audit"])
def test_a_killed_step_loses_nothing_and_frees_the_lock(kit, stored, path, tmp_path, step):
    if step == "retry":
        stored.tell(stored.ask(6).assign(y=math.nan))
    unbroken, calls = hm.Study.open(shutil.copy(path, tmp_path / "unbroken.db")), []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", STALLING, path, step], **pipes) as child:
        assert child.stdout.readline() == "stalled\n"
        with pytest.raises(StudyFileError, match="another process is writing"):
            stored.ask(1)
        assert hm.Study.open(path).runs["status"].tolist().count("ok") == 16
        child.kill()
    assert child.returncode == -signal.SIGKILL

    def simulate(a, b):
        calls.append(a)
        return a + b * b

    options = {"runs": 6} if step == "audit" else {}
    reports = [getattr(s, step)(simulate, **options) for s in (stored, unbroken)]
    assert len(calls) == 4 + 6
    assert step == "retry" or reports[0] == reports[1]
    kit.assert_same(stored, unbroken)


FULL_DISK = """
import os, resource, sys
import histmatch as hm
path, calls = sys.argv[1], []
def simulate(a, b):
    calls.append(a)
    return {"y": a + b * b, "log": "x" * 3000}
def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
def refused(step):
    try:
        step()
    except hm.HistmatchError as error:
        print(error)
study = hm.Study.open(path)
study.ask(40)
limit(1000)
refused(lambda: hm.Study(study.space, study.targets, path=path + ".new"))
limit(os.path.getsize(path) + 20_000)
refused(lambda: study.ask(5000))
refused(lambda: study.run(simulate, 54, progress=False))
recorded = hm.Study.open(path).summary().runs - 14
limit(resource.getrlimit(resource.RLIMIT_FSIZE)[1])
study.ask(1)
print(len(calls), recorded)
"""


@posix
def test_a_full_disk_loses_nothing(stored, path):
    command = [sys.executable, "-B", "-c", FULL_DISK, path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    creating, asking, running, counts = done.stdout.splitlines()
    assert "cannot create" in creating
    assert "recorded before is safe" in asking
    assert "recorded before is safe" in running
    calls, recorded = map(int, counts.split())
    assert 0 < recorded == calls - 1
    # The result that did not fit was kept in memory, and written once there was room.
    runs = hm.Study.open(path).runs
    assert runs["status"].tolist() == ["ok"] * (14 + calls) + ["pending"] * (41 - calls)
    assert runs[stored.runs.columns].head(14).equals(stored.runs)
    assert list(path.parent.iterdir()) == [path]


@posix
def test_a_study_killed_at_random_moments_ends_as_an_unbroken_one():
    script = Path(__file__).parents[2] / "benchmarks" / "durability.py"
    command = [sys.executable, script, "--kills", "4", "--runs", "0"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("4 kills")


@posix
@pytest.mark.parametrize("umask", [0o002, 0o077])
def test_the_file_and_its_lock_follow_the_umask(kit, path, umask):
    before = os.umask(umask)
    try:
        kit.make(path=path)
        with locked(path):
            modes = [file.stat().st_mode & 0o777 for file in path.parent.iterdir()]
    finally:
        os.umask(before)
    assert modes == [0o666 & ~umask] * 2


def test_sqlite_gets_its_options_by_keyword(kit, path, monkeypatch):
    real = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda database, **options: real(database, **options))
    kit.make(path=path).ask(3)
    assert len(hm.Study.open(path).runs) == 3


@pytest.mark.parametrize("place", ["sqlite3.connect", "histmatch.study.store.load_settings"])
def test_a_fault_of_our_own_is_not_called_damage(stored, path, monkeypatch, place):
    monkeypatch.setattr(place, lambda: None)
    with pytest.raises(TypeError):
        hm.Study.open(path)
