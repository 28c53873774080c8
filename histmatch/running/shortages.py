"""Recognising a run that failed because the machine ran short of something.

Such a run might have matched on a larger machine, so it must rule nothing out. Doubt goes the
same way: excusing a true crash costs a few runs, while blaming the simulator loses the answer.
"""

import errno
import re
import shutil
import signal
import subprocess
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from histmatch.problem.records import Cause, Failure


class Excuse(NamedTuple):
    """A `cause` of failure for which the simulator is not to blame, and how its error begins."""

    cause: Cause
    opening: str


LOST = Excuse(Cause.LOST, "lost: ")
TIMED_OUT = Excuse(Cause.TIMEOUT, "timed out ")
MEMORY = Excuse(Cause.SHORTAGE, "lost: short of memory, it seems: ")
DISK = Excuse(Cause.SHORTAGE, "lost: short of disk space, it seems: ")
_PROCESSOR = Excuse(Cause.SHORTAGE, "lost: short of processor time: ")

_BY_ERRNO = {errno.ENOMEM: MEMORY, errno.ENOSPC: DISK, errno.EDQUOT: DISK}
_BY_SIGNAL = {"SIGKILL": MEMORY, "SIGXFSZ": DISK, "SIGXCPU": _PROCESSOR}
_WINDOWS_NO_MEMORY = (0xC0000017, 0xC000012D)  # STATUS_NO_MEMORY, STATUS_COMMITMENT_LIMIT
# Other people's programs exit with a code that tells nothing, and give the cause only in words.
_BY_WORDS = {
    MEMORY: re.compile(
        r"MemoryError|out.?of.?memory|bad_alloc|oom.kill"  # Python, Java, Julia, CUDA, C++, SLURM
        r"|can(not|'t) allocate (memory|vector)"  # the C library, torch, R
        r"|exceed(ed)? (job )?memory limit|insufficient virtual memory"  # Fortran, SLURM
        r"|(?-i:(^|\d )Killed( {2}|$))|signal 9 \(Killed\)",  # a shell, mpirun
        re.IGNORECASE | re.MULTILINE,
    ),
    DISK: re.compile(r"no space left on device|disk quota exceeded", re.IGNORECASE),
}


def failed(what: str, excuse: Excuse | None) -> Failure:
    """Return the error of a run that ended abnormally: a crash, unless there is an `excuse`."""
    if excuse is None:
        return Failure(what, Cause.CRASH)
    return Failure(excuse.opening + what, excuse.cause)


def shortage_in_exit(code: int | None) -> Excuse | None:
    """Return the shortage behind a return code, direct or as a shell reports it, if any."""
    if code in _WINDOWS_NO_MEMORY:
        return MEMORY
    for name, excuse in _BY_SIGNAL.items():
        number = getattr(signal, name, None)
        if number is not None and code in (-number, 128 + number):
            return excuse
    return None


def shortage_in_log(text: str) -> Excuse | None:
    """Return the shortage in the last words of a failed program, if any."""
    return next((excuse for excuse, words in _BY_WORDS.items() if words.search(text)), None)


def shortage_on_disk(folder: Path) -> Excuse | None:
    """Return the excuse for a failure in `folder`, if its disk is full."""
    with suppress(OSError):
        usage = shutil.disk_usage(folder)
        if usage.total > 0 and usage.free == 0:
            return DISK
    return None


def shortage_in_error(error: BaseException) -> Excuse | None:
    """Return the shortage behind an exception or those that led to it, if any."""
    chain = [error]
    for link in chain:
        if excuse := _shortage_in_link(link):
            return excuse
        members = link.exceptions if isinstance(link, BaseExceptionGroup) else ()
        for earlier in (link.__cause__, link.__context__, *members):
            if earlier is not None and not any(earlier is seen for seen in chain):
                chain.append(earlier)
    return None


def _shortage_in_link(error: BaseException) -> Excuse | None:
    if isinstance(error, MemoryError | BrokenExecutor):
        return MEMORY
    if isinstance(error, OSError) and error.errno in _BY_ERRNO:
        return _BY_ERRNO[error.errno]
    if isinstance(error, subprocess.CalledProcessError):
        return shortage_in_exit(error.returncode) or shortage_in_log(str(error.stderr))
    # Compiled libraries, such as torch, have no class for it that could be imported here.
    words = [word for word in error.args if isinstance(word, str)]
    return shortage_in_log("\n".join([type(error).__name__, *words]))
