"""Starting processes so that they, and all they start, can be ended together."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from histmatch.running.shortages import LOST, Excuse, shortage_in_exit

if TYPE_CHECKING:
    import psutil

GRACE = 1.0
"""Seconds between SIGTERM and SIGKILL, in which a launcher like mpirun can end its own work."""

# A thread cannot do this watching: compiled code that holds the interpreter lock would starve it.
# The pipe closes however the parent dies; the parent's id covers a fork that still holds the pipe.
_GUARD = f"""
import os, select, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
signal.signal(signal.SIGINT, signal.SIG_IGN)
while os.getppid() == int(sys.argv[1]) and not select.select([0], [], [], 0.5)[0]:
    pass
os.killpg(os.getpid(), signal.SIGTERM)
time.sleep({GRACE})
os.killpg(os.getpid(), signal.SIGKILL)
"""

_STOPS = ("SIGINT", "SIGTERM", "SIGHUP")
_WINDOWS_CTRL_C = 0xC000013A

THREAD_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def thread_limits(workers: int) -> dict[str, str]:
    """Environment variables that share the cores among workers, where the user has set none."""
    if workers == 1:
        return {}
    from loky import cpu_count

    # The libraries fall back on OpenMP's setting, so a user who chose that has chosen for all.
    share = os.environ.get("OMP_NUM_THREADS", "").split(",")[0] or max(1, cpu_count() // workers)
    return {name: str(share) for name in THREAD_SETTINGS if name not in os.environ}


def describe_exit(code: int) -> str:
    """Say how a process ended, given its return code."""
    if code >= 2**31:  # a status of Windows, which its manuals list in hexadecimal
        return f"exited with code 0x{code:X}"
    if code >= 0:
        return f"exited with code {code}"
    try:
        return f"was killed by {signal.Signals(-code).name}"
    except ValueError:
        return f"was killed by signal {-code}"


def excuse_for_exit(code: int) -> Excuse | None:
    """Return the excuse for a return code, if it is the machine's doing.

    A signal counts whether it is direct or reported by a shell.
    """
    stops = [getattr(signal, name) for name in _STOPS if hasattr(signal, name)]
    if code == _WINDOWS_CTRL_C or any(code in (-number, 128 + number) for number in stops):
        return LOST
    return shortage_in_exit(code)


def _descendants(pid: int) -> list["psutil.Process"]:
    """Return the processes that a process has started, and those that they have."""
    import psutil

    try:
        return list(psutil.Process(pid).children(recursive=True))
    except psutil.Error:
        return []


def _groups_below(pid: int) -> set[int]:
    """Return the process groups of a process's descendants."""
    groups = set()
    for process in _descendants(pid):
        with suppress(ProcessLookupError, PermissionError):
            groups.add(os.getpgid(process.pid))
    return groups - {0, os.getpgrp()}


def _kill_tree(pid: int) -> None:
    """End a process and its descendants, on a system without process groups."""
    import psutil

    with suppress(psutil.Error):
        for process in [psutil.Process(pid), *_descendants(pid)]:
            with suppress(psutil.Error):
                process.kill()


def _signal_groups(groups: set[int], number: int) -> None:
    for group in groups:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, number)


class Group:
    """A process group, led by a small guard that ends the group if this process dies.

    Attributes
    ----------
    id
        The group for a new process to join; None on Windows, which has no such groups.
    """

    def __init__(self) -> None:
        self.id: int | None = None
        self._guard: subprocess.Popen[bytes] | None = None
        if os.name == "posix":
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _GUARD, str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                process_group=0,
            )
            self.id = self._guard.pid

    def end(self, pid: int | None = None, alive: Callable[[], bool] = lambda: False) -> None:
        """End every member, and the main process `pid` with its descendants if it is `alive`."""
        if os.name != "posix":
            if pid is not None and alive():
                _kill_tree(pid)
            return
        guard = self._guard
        self._guard = None
        if guard is None:
            return
        groups = {guard.pid}
        try:
            if pid is not None and alive():
                groups |= _groups_below(pid)
                # A worker that is still starting has not joined the group yet.
                with suppress(ProcessLookupError):
                    if os.getpgid(pid) not in groups:
                        os.kill(pid, signal.SIGTERM)
                _signal_groups(groups, signal.SIGTERM)
                deadline = time.monotonic() + GRACE
                while alive() and time.monotonic() < deadline:
                    time.sleep(0.005)
        finally:
            _signal_groups(groups, signal.SIGKILL)
            if pid is not None and alive():
                os.kill(pid, signal.SIGKILL)
            guard.communicate()
