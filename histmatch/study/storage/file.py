"""The SQLite file of a study. The manual's page on it gives the format."""

import json
import os
import re
import secrets
import sqlite3
import threading
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from histmatch._errors import HistmatchError, InputTypeError
from histmatch.problem.labels import Labelled
from histmatch.problem.records import stored_cause, stored_failure
from histmatch.problem.runs import Run
from histmatch.study.storage import arrays as labelled_arrays
from histmatch.study.storage.outputs import decode, encode

FORMAT = 3
_APPLICATION = 0x48_4D_53_54  # "HMST"
_COARSE = "coarse "  # goes before the status of a coarse run
_PATIENCE = 60.0  # seconds to wait for a reader or a commit to finish
_MOMENT = 0.5  # seconds after which the disk's locks are tested
_FORMAT_1 = f"""
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = 1;
CREATE TABLE revision (number INTEGER NOT NULL);
INSERT INTO revision VALUES (0);
CREATE TABLE documents (
    kind TEXT NOT NULL, number INTEGER NOT NULL, body TEXT NOT NULL, checksum INTEGER NOT NULL,
    PRIMARY KEY (kind, number)
);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, wave INTEGER NOT NULL, status TEXT NOT NULL, inputs TEXT NOT NULL,
    outputs TEXT NOT NULL, error TEXT, traceback TEXT, seconds REAL, seed INTEGER,
    checksum INTEGER NOT NULL
);
"""
_ADDED_TABLES = {
    2: [
        """CREATE TABLE arrays (
            kind TEXT NOT NULL, number INTEGER NOT NULL, data BLOB NOT NULL,
            checksum INTEGER NOT NULL, PRIMARY KEY (kind, number)
        )"""
    ],
    3: [
        """CREATE TABLE labelled (
            run INTEGER PRIMARY KEY, body TEXT NOT NULL, data BLOB NOT NULL,
            checksum INTEGER NOT NULL
        )""",
        "CREATE TABLE axes (key TEXT PRIMARY KEY, body TEXT NOT NULL, checksum INTEGER NOT NULL)",
        """CREATE TABLE causes (
            run INTEGER PRIMARY KEY, cause TEXT NOT NULL, checksum INTEGER NOT NULL
        )""",
    ],
}

# Closing any descriptor of a file frees all the POSIX locks that the process holds on it, so one
# thread must not look at a header while another is in a transaction.
_ONE_THREAD = threading.RLock()

Documents = Mapping[tuple[str, int], Any]
"""JSON values or `Packed` ones, each under a kind, such as ``settings``, and a number."""


class Packed(NamedTuple):
    """A JSON value, and the bytes of the arrays that it refers to."""

    body: Any
    arrays: bytes


class StudyFileError(HistmatchError, OSError):
    """A study's file cannot be read or written."""


def taken(path: Path) -> StudyFileError:
    """Return the error for a second writer."""
    return StudyFileError(
        f"another process is writing to {path}. Wait for it to finish; reading the study "
        "meanwhile is fine."
    )


def newer(what: str) -> StudyFileError:
    """Return the error for sound contents that this version does not know."""
    return StudyFileError(
        f"the study holds {what}, which this histmatch does not know. The file is sound; upgrade "
        "histmatch to use it."
    )


def create_empty(path: Path) -> None:
    """Make a file as the umask allows. SQLite would never let the group write to it."""
    os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o666))


def check_locks(folder: Path) -> None:
    """Refuse a disk without locks, on which SQLite finds even a file of its own to be in use."""
    trial = folder / f".lock-test-{secrets.token_hex(8)}"
    try:
        with closing(sqlite3.connect(trial, timeout=0, isolation_level=None)) as connection:
            connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        if re.match(r"SQLITE_(BUSY|IOERR_\w*LOCK)", getattr(error, "sqlite_errorname", "")):
            raise StudyFileError(
                f"the disk of {folder} has no working locks, as with NFS without its lock service "
                "or Lustre without flock. Keep the study's file on another disk, such as your home "
                "folder's; the runs' folders need no locks."
            ) from error
    finally:
        with suppress(OSError):
            trial.unlink()


@dataclass(frozen=True)
class Contents:
    """All that a file holds. Each commit draws a new `revision`."""

    revision: int
    documents: Documents
    runs: list[Run]

    def numbered(self, kind: str, first: int = 0) -> list[Any]:
        """Return the documents of one kind in order. A gap among them is a KeyError."""
        count = sum(key[0] == kind for key in self.documents)
        return [self.documents[kind, first + k] for k in range(count)]


def _sealed(*row: object) -> tuple[object, ...]:
    """Append a checksum: SQLite notices damage to its pages' structure, but not to the values."""
    return (*row, zlib.crc32(json.dumps(row, default=zlib.crc32).encode()))


def _encodable(text: str | None) -> str | None:
    return text and text.encode(errors="backslashreplace").decode()


def _run_row(run: Run) -> tuple[object, ...]:
    """Return a run's row of the table `runs`."""
    return _sealed(
        run.id,
        run.wave,
        _COARSE + run.status if run.coarse else run.status,
        json.dumps(dict(run.inputs)),
        encode(run.outputs),
        _encodable(run.error),
        _encodable(run.traceback),
        None if run.seconds is None else float(run.seconds),
        run.seed,
    )


def _row_run(row: Sequence[Any], arrays: Mapping[str, Labelled], cause: str | None) -> Run:
    """Return the run in a row of the table `runs`, with what the other tables hold of it."""
    number, wave, status, inputs, outputs, error, traceback, seconds, seed, _ = row
    return Run(
        id=number,
        inputs=json.loads(inputs),
        wave=wave,
        status=status.removeprefix(_COARSE),
        outputs=decode(outputs),
        error=error if cause is None else stored_failure(error, cause),
        traceback=traceback,
        seconds=seconds,
        seed=seed,
        coarse=status.startswith(_COARSE),
        arrays=arrays,
    )


def _format(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def _rows(connection: sqlite3.Connection, table: str, *, since: int) -> list[Any]:
    """Return all of a table that files have from one format on."""
    if _format(connection) < since:
        return []
    return connection.execute(f"SELECT * FROM {table}").fetchall()


def _upgrade(connection: sqlite3.Connection) -> None:
    """Give a file of an earlier format the tables that it lacks."""
    for version in range(_format(connection) + 1, FORMAT + 1):
        for statement in _ADDED_TABLES[version]:
            connection.execute(statement)
        connection.execute(f"PRAGMA user_version = {version}")


def _write_runs(connection: sqlite3.Connection, runs: Iterable[Run]) -> None:
    """Replace the rows of some runs. Labels that runs share are written once."""
    for run in runs:
        connection.execute(f"REPLACE INTO runs VALUES ({', '.join('?' * 10)})", _run_row(run))
        connection.execute("DELETE FROM causes WHERE run = ?", (run.id,))
        if cause := stored_cause(run.error):
            connection.execute("INSERT INTO causes VALUES (?, ?, ?)", _sealed(run.id, cause))
        connection.execute("DELETE FROM labelled WHERE run = ?", (run.id,))
        if not run.arrays:
            continue
        body, data, axes = labelled_arrays.encode(run.arrays)
        connection.execute("INSERT INTO labelled VALUES (?, ?, ?, ?)", _sealed(run.id, body, data))
        for key, text in axes.items():
            if not connection.execute("SELECT 1 FROM axes WHERE key = ?", (key,)).fetchone():
                connection.execute("INSERT INTO axes VALUES (?, ?, ?)", _sealed(key, text))


def uri_of(address: str, mode: str = "rw") -> str:
    """Open without creating. SQLite refuses a host, so a Windows share goes in the path."""
    rest = address.removeprefix("file://")
    return f"file://{'' if rest.startswith('/') else '//'}{rest}?mode={mode}"


class StudyFile:
    """Reads and writes one file. No connection stays open between calls."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"path must name a file, like 'study.db'; got {path!r:.80}.")
        self.path = Path(path).expanduser().resolve()

    def exists(self) -> bool:
        """Tell whether there is anything at the path, an empty file aside."""
        return self.path.exists() and (not self.path.is_file() or self.path.stat().st_size > 0)

    def create(self, documents: Documents) -> None:
        """Make the file whole, or not at all. It must be the caller's turn."""
        draft = StudyFile(self.path.with_name(f".{self.path.name}.draft"))
        try:
            # SQLite would replay the journal of a killed and then deleted study into the new one.
            for stale in (draft.path, f"{draft.path}-journal", f"{self.path}-journal"):
                Path(stale).unlink(missing_ok=True)
            create_empty(draft.path)
            with closing(sqlite3.connect(draft.path)) as connection:
                connection.executescript(f"BEGIN; {_FORMAT_1} COMMIT;")
            draft.write(0, documents=documents)
            os.replace(draft.path, self.path)
        except (sqlite3.Error, OSError) as error:
            raise StudyFileError(
                f"cannot create {self.path}: {error}. Is the disk full?"
            ) from error
        finally:
            with suppress(OSError):
                draft.path.unlink()

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[sqlite3.Connection]:
        uri = uri_of(self.path.as_uri())
        connect = partial(sqlite3.connect, timeout=_MOMENT, uri=True, isolation_level=None)
        with _ONE_THREAD, closing(connect(uri)) as connection:
            connection.execute("PRAGMA trusted_schema = OFF")
            try:
                connection.execute("PRAGMA schema_version")
            except sqlite3.OperationalError:  # any other fault shows again below
                check_locks(self.path.parent)
            connection.execute(f"PRAGMA busy_timeout = {1000 * _PATIENCE:.0f}")
            connection.execute("PRAGMA synchronous = EXTRA")
            # On macOS an ordinary sync leaves a commit in the drive's own cache.
            connection.execute("PRAGMA fullfsync = ON")
            connection.execute(begin)
            yield connection
            connection.execute("COMMIT")

    def check_header(self) -> None:
        """Refuse a foreign or newer file before SQLite has a chance to touch it."""
        try:
            with _ONE_THREAD, self.path.open("rb") as stream:
                header = stream.read(100)
        except OSError as error:
            raise StudyFileError(f"cannot open the study {self.path}: {error.strerror}.") from error
        if not header.startswith(b"SQLite format 3\0") or header[68:72] != _APPLICATION.to_bytes(4):
            raise StudyFileError(
                f"{self.path} is not a histmatch study. It was left as it is; choose another path."
            )
        if (version := int.from_bytes(header[60:64])) > FORMAT:
            raise StudyFileError(
                f"{self.path} has format {version}, and this histmatch reads up to {FORMAT}. "
                "Upgrade histmatch to open it."
            )

    def damaged(self, cause: object) -> StudyFileError:
        """Return the error for a file that is ours but cannot be understood."""
        return StudyFileError(
            f"{self.path} is damaged ({cause}). It was left as it is. Restore a backup, or salvage "
            "its runs table from a copy with the sqlite3 tool's .recover."
        )

    @contextmanager
    def decoding(self) -> Iterator[None]:
        """Report contents that are missing or unreadable as damage. Other errors are our own."""
        try:
            yield
        except HistmatchError:
            raise
        except (KeyError, json.JSONDecodeError) as error:
            raise self.damaged(repr(error)) from error

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        self.check_header()
        try:
            with self._transaction("BEGIN") as connection:
                yield connection
        except (sqlite3.Error, UnicodeDecodeError) as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith(
                ("SQLITE_BUSY", "SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR")
            ):
                raise StudyFileError(
                    f"cannot read {self.path}: {error}. Check its permissions and its disk, and "
                    "try again."
                ) from error
            raise self.damaged(error) from error

    def revision(self) -> int:
        """Return the number that the last commit drew."""
        with self._reading() as connection:
            return self._revision(connection)

    def _revision(self, connection: sqlite3.Connection) -> int:
        rows = connection.execute("SELECT number FROM revision").fetchall()
        if len(rows) != 1 or not isinstance(rows[0][0], int):
            raise self.damaged("its revision is missing")
        return rows[0][0]

    def read(self) -> Contents:
        """Return everything, as of one moment."""
        with self._reading() as connection:
            if (state := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise self.damaged(" ".join(state.split()))
            revision = self._revision(connection)
            documents = connection.execute("SELECT * FROM documents").fetchall()
            rows = connection.execute("SELECT * FROM runs ORDER BY id").fetchall()
            arrays = _rows(connection, "arrays", since=2)
            labelled = _rows(connection, "labelled", since=3)
            axis_rows = _rows(connection, "axes", since=3)
            cause_rows = _rows(connection, "causes", since=3)
        # Outside the transaction, so that a reader keeps the writer waiting only briefly.
        with self.decoding():
            tables = {
                "record": documents + arrays,
                "run": rows + labelled + cause_rows,
                "axis": axis_rows,
            }
            for kind, table in tables.items():
                for row in table:
                    if _sealed(*row[:-1]) != row:
                        raise self.damaged(f"{kind} {row[0]!r} does not match its checksum")
            axes = {key: labelled_arrays.decode_axis(body) for key, body, _ in axis_rows}
            kept = {
                run: labelled_arrays.decode(body, data, axes) for run, body, data, _ in labelled
            }
            causes = {run: cause for run, cause, _ in cause_rows}
            runs = [_row_run(row, kept.get(row[0], {}), causes.get(row[0])) for row in rows]
            bodies = {(kind, number): json.loads(body) for kind, number, body, _ in documents}
            bodies |= {
                (k, number): Packed(bodies[k, number], data) for k, number, data, _ in arrays
            }
            return Contents(revision, bodies, runs)

    def write(
        self, revision: int, runs: Iterable[Run] = (), documents: Documents | None = None
    ) -> int:
        """Commit runs and documents together, if the file is still at `revision`.

        The same commit gives a file of an earlier format the tables that it lacks.
        """
        bodies = []
        arrays = []
        for key, body in (documents or {}).items():
            if isinstance(body, Packed):
                arrays.append(_sealed(*key, body.arrays))
                body = body.body
            bodies.append(_sealed(*key, json.dumps(body)))
        # A count would not tell this file from another that had been copied over it.
        fresh = secrets.randbits(63)
        try:
            with self._transaction("BEGIN IMMEDIATE") as connection:
                # The lock can fail on some network disks. This check holds wherever SQLite does.
                step = "UPDATE revision SET number = ? WHERE number = ?"
                if connection.execute(step, (fresh, revision)).rowcount != 1:
                    raise taken(self.path)
                _upgrade(connection)
                connection.executemany("REPLACE INTO arrays VALUES (?, ?, ?, ?)", arrays)
                connection.executemany("REPLACE INTO documents VALUES (?, ?, ?, ?)", bodies)
                _write_runs(connection, runs)
        except sqlite3.Error as error:
            raise StudyFileError(
                f"cannot write to {self.path}: {error}. All that was recorded before is safe. Free "
                "some disk space or mend the permissions, then repeat the step."
            ) from error
        return fresh
