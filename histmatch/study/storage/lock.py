"""The locks that keep a study's writers apart.

A step that may change waves or settings holds `locked` throughout. Each commit needs a `turn`,
which is all that a teller takes, so results can be told while another process fits or runs.
"""

import os
import secrets
import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path

from histmatch.study.storage.file import StudyFileError, check_locks, create_empty, taken, uri_of

PATIENCE = 120.0
"""Seconds that a step waits for another."""

_LONGEST_PAUSE = 1.0
_MOST_REFUSALS = 10
_MOMENT = 0.1  # in which a step that has just taken the lock removes a dead driver's sign


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f"{path.name}.{ending}")


def driver_sign(path: Path) -> Path:
    """Return the file by which the holder of `locked` says that it is running a simulator."""
    return _beside(path, "running")


def _identity(lock: Path) -> tuple[int, int] | None:
    try:
        status = lock.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns  # a new file often gets a deleted one's inode


def _take(lock: Path) -> sqlite3.Connection | None:
    """Return a connection that holds the lock, or None if another writer has it.

    The lock is a transaction on an empty database: that works on every platform, also between
    threads, and unlike flock it does not pass to forked workers. The operating system frees it if
    the process dies.
    """
    refusals = 0
    while True:
        try:
            with suppress(FileExistsError):
                create_empty(lock)
            before = _identity(lock)
            connection = sqlite3.connect(
                lock, timeout=0, isolation_level=None, check_same_thread=False
            )
        except (sqlite3.Error, OSError) as error:
            # Windows refuses a file for a moment while its last holder is deleting it.
            if os.name == "nt" and (refusals := refusals + 1) < _MOST_REFUSALS:
                time.sleep(_MOMENT)
                continue
            raise StudyFileError(
                f"cannot write in {lock.parent}. Create that folder, or mend its permissions."
            ) from error
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            connection.close()
            if error.sqlite_errorname.startswith("SQLITE_BUSY") or _identity(lock) != before:
                return None
            check_locks(lock.parent)
            raise StudyFileError(
                f"cannot lock {lock}: {error}. Keep the study on a disk with working locks."
            ) from error
        # A writer that was just leaving may have deleted the file that we opened, and a lock on a
        # deleted file keeps nobody out.
        if before is not None and _identity(lock) == before:
            return connection
        connection.close()


@contextmanager
def _held(path: Path, ending: str, patience: float, sign: Path | None = None) -> Iterator[None]:
    lock = _beside(path, ending)
    start = time.monotonic()
    if (connection := _take(lock)) is None:
        check_locks(lock.parent)
    while connection is None:
        waited = time.monotonic() - start
        if waited >= patience or (waited > _MOMENT and sign is not None and _identity(sign)):
            raise taken(path)
        # At random, so that tasks which began together do not keep trying together.
        time.sleep(min(0.02 + waited / 2, _LONGEST_PAUSE) * secrets.SystemRandom().uniform(0.5, 1))
        connection = _take(lock)
    with closing(connection):
        try:
            yield
        finally:
            # Windows deletes no file that is open, so there the last to close it does.
            if os.name == "nt":
                connection.close()
            with suppress(OSError):
                lock.unlink()


@contextmanager
def locked(path: Path, *, wait: bool = False) -> Iterator[None]:
    """Be the only step on `path`, tellers aside. A driver may take days, so none waits for one."""
    sign = driver_sign(path)
    with _held(path, "lock", PATIENCE * wait, sign):
        with suppress(OSError):
            sign.unlink()
        yield


def is_locked(path: Path) -> bool:
    """Tell whether a living process holds `locked`, without writing anything."""
    try:
        address = uri_of(_beside(path, "lock").as_uri(), "ro")
        with closing(sqlite3.connect(address, timeout=0, uri=True)) as connection:
            connection.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        return error.sqlite_errorname.startswith("SQLITE_BUSY")
    return False


def turn(path: Path) -> AbstractContextManager[None]:
    """Be the only one to commit to `path`, after waiting for those who came first."""
    return _held(path, "turn", PATIENCE)
