"""The lock that gives a study's file one writer at a time."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from histmatch.study.storage.file import StudyFileError, create_empty, taken

_TRIES = 5


def _identity(lock: Path) -> int | None:
    try:
        return lock.stat().st_ino
    except OSError:
        return None


@contextmanager
def _held(lock: Path, path: Path) -> Iterator[None]:
    try:
        with suppress(FileExistsError):
            create_empty(lock)
        connection = sqlite3.connect(lock, timeout=0, isolation_level=None, check_same_thread=False)
    except (sqlite3.Error, OSError) as error:
        raise StudyFileError(
            f"cannot write in {lock.parent}. Create that folder, or mend its permissions."
        ) from error
    with closing(connection):
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise taken(path) from None
            raise StudyFileError(
                f"cannot lock {lock}: {error}. Keep the study on a disk with working locks."
            ) from error
        yield


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Be the only writer of `path`. The operating system frees the lock if the process dies.

    The lock is a transaction on a second, empty database: that works on every platform, also
    between threads, and unlike flock it does not pass to forked workers.
    """
    lock = path.with_name(path.name + ".lock")
    for _ in range(_TRIES):
        before = _identity(lock)
        with _held(lock, path):
            # A writer that was just leaving may have deleted the file that we opened, and a lock
            # on a deleted file keeps nobody out. A file that we have just made takes a second try.
            if before is None or _identity(lock) != before:
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    lock.unlink()
            return
    raise taken(path)
