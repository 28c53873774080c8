"""One execution of an external program: its logs, its time limit and its end."""

import errno
import io
import os
import platform
import shutil
import subprocess
import threading
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from histmatch._errors import InputError, printable
from histmatch._messages import Argument
from histmatch.running.calls import ProgramError, Stopped
from histmatch.running.disks import passing, patiently
from histmatch.running.processes import Group, describe_exit, excuse_for_exit
from histmatch.running.shortages import TIMED_OUT, Excuse, failed, shortage_in_log, shortage_on_disk
from histmatch.running.windows import WINDOWS, command_line

STDOUT = "stdout.log"
STDERR = "stderr.log"

_POLL = 0.1
_TAIL = 20  # lines of a log that are kept with a failure
_LOOKS = (1.0, 15.0)  # the least and the most seconds between looks at a lease's file
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.ENOMEM)
_SHELLS = ("sh", "bash", "dash", "ksh", "zsh", "csh", "tcsh")


@dataclass(frozen=True)
class Lease:
    """A file that exists while the results of a batch are wanted.

    An executor cannot stop a task that has begun, but a task that waits for a program can watch
    this file, from any process or machine that sees the folder. In the process that took the
    lease, `ended` says the same without troubling the disk.
    """

    path: Path
    host: str
    ended: threading.Event | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Lease, (self.path, self.host)

    @classmethod
    def take(cls, folder: Path) -> Self:
        """Create the file."""
        lease = cls(folder / f".running-{uuid.uuid4().hex}", platform.node(), threading.Event())
        try:
            patiently(lambda: folder.mkdir(parents=True, exist_ok=True))
            patiently(lease.path.touch)
        except OSError as error:
            raise InputError(
                f"cannot write in {str(folder)!r} ({error.strerror}); give the Command another ",
                Argument("folder"),
                ".",
            ) from None
        return lease

    def release(self) -> None:
        """Remove the file."""
        if self.ended is not None:
            self.ended.set()
        with suppress(OSError):
            patiently(self.path.unlink)

    def visible(self) -> bool:
        """Whether the file's absence means anything here; another machine may never see it."""
        return self.host == platform.node() or os.path.exists(self.path)

    def released(self) -> bool:
        """Whether the lease has surely ended. A disk that does not answer ends no run."""
        if self.ended is not None:
            return self.ended.is_set()
        try:
            self.path.stat()
        except OSError as error:
            return isinstance(error, FileNotFoundError) and os.path.isdir(self.path.parent)
        return False


def last_lines(path: Path, lines: int) -> list[str]:
    """Return the end of a log, without blank lines; nothing if it cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4000))
        text = printable(file.read(4000).decode("utf-8", "replace"))
        return [line for line in text.splitlines() if line.strip()][-lines:]
    return []


def failure(what: str, folder: Path, excuse: Excuse | None = None) -> ProgramError:
    """Make the error for a failed run, quoting the end of its logs.

    It begins with the `excuse`, or with any shortage that the logs or the disk show.
    """
    tails = {name: last_lines(folder / name, _TAIL) for name in (STDERR, STDOUT)}
    if excuse is None:
        # Standard output may speak of memory in passing, so only its very end counts.
        last_words = "\n".join(tails[STDERR] + tails[STDOUT][-3:])
        excuse = shortage_in_log(last_words) or shortage_on_disk(folder)
    log = f"Run folder: {folder}\n"
    for name, lines in tails.items():
        log += "\n".join([f"End of {name}:", *lines, ""]) if lines else ""
    name = STDERR if tails[STDERR] else STDOUT
    quote = " | ".join(line.strip() for line in tails[name][-3:])[-300:]
    return ProgramError(failed(f"{what}; {name} ends: {quote}" if quote else what, excuse), log)


def _opening(path: Path) -> bytes:
    with suppress(OSError, ValueError), path.open("rb") if path.is_file() else io.BytesIO() as file:
        return file.readline(1000)
    return b""


def _script_fault(args: Sequence[str], folder: Path, error: OSError | None = None) -> str:
    """Explain a failure that the form of a script may have caused, for which the system cannot."""
    if WINDOWS:
        unstartable = error is not None and error.errno == errno.ENOEXEC
        return " (put a script's interpreter first in the list)" if unstartable else ""
    program = folder / (args[0] if os.path.dirname(args[0]) else shutil.which(args[0]) or "")
    first = _opening(program)
    scripts = [program] if first.startswith(b"#!") else []
    if program.name in _SHELLS:
        scripts += [folder / arg for arg in args[1:] if not arg.startswith("-")][:1]
    for script in scripts:
        if _opening(script).endswith(b"\r\n"):
            return (
                f" ({script.name} has Windows line ends; save it with Unix ones, or run dos2unix "
                "on it)"
            )
    if error is not None and error.errno == errno.ENOEXEC:
        return " (a script must begin with a line such as #!/bin/sh, with no byte-order mark)"
    if error is not None and error.errno == errno.ENOENT and first.startswith(b"#!"):
        named = first[2:].decode("utf-8", "replace").strip()
        return f" (its first line names the interpreter {named!r}, which does not exist here)"
    return ""


def _start(args: Sequence[str], folder: Path, **options: Any) -> "subprocess.Popen[bytes]":
    if WINDOWS:
        args, options["env"] = command_line(args, folder, options["env"])
    with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
        options |= {"cwd": folder, "stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
        for _ in range(20):
            try:
                return subprocess.Popen(args, **options)
            except OSError as error:
                # A script just written is busy while another thread's new process holds it open.
                if error.errno != errno.ETXTBSY:
                    raise
                time.sleep(_POLL)
        return subprocess.Popen(args, **options)


def execute(
    args: Sequence[str],
    folder: Path,
    environment: Mapping[str, str],
    timeout: float | None,
    lease: Lease | None,
) -> None:
    """Run a program in `folder` until it ends, and leave nothing of it running."""
    watched = lease if lease is not None and lease.visible() else None
    name = os.path.basename(args[0])
    group = Group()
    try:
        process = patiently(lambda: _start(args, folder, env=environment, process_group=group.id))
    except BaseException as error:
        group.end()
        if isinstance(error, OSError) and not (passing(error) or error.errno in _FULL):
            reason = f"{error.strerror}{_script_fault(args, folder, error)}"
            raise failure(f"{name} could not be started: {reason}", folder) from None
        raise
    start = time.monotonic()
    next_look = _LOOKS[0]
    try:
        while process.poll() is None:
            seconds = time.monotonic() - start
            if watched is not None and (watched.ended is not None or seconds >= next_look):
                if watched.released():
                    raise Stopped
                next_look = seconds + min(max(seconds / 10, _LOOKS[0]), _LOOKS[1])
            if timeout is not None and seconds > timeout:
                raise failure(f"after {timeout:g} s", folder, TIMED_OUT)
            time.sleep(min(_POLL, 0.001 + seconds / 50))  # short at first, for quick programs
    finally:
        group.end(process.pid, lambda: process.poll() is None)
        process.wait()
    if process.returncode:
        reason = f"{describe_exit(process.returncode)}{_script_fault(args, folder)}"
        raise failure(f"{name} {reason}", folder, excuse_for_exit(process.returncode))
