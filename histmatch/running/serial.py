"""Calls made one after another, in this process."""

import ctypes
import threading
import time
from collections import deque
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path

from histmatch.running.calls import Call, CallOutcome, Job, Stopped
from histmatch.running.folders import Recipe, run_label
from histmatch.running.interrupts import Interrupts
from histmatch.running.programs import Lease
from histmatch.running.tasks import Ending, leave_ending
from histmatch.running.values import FileColumn


def perform_here(
    job: Job, call: Call, lease: Lease | None = None, *, remote: bool = False
) -> CallOutcome:
    """Make a call under the job's time limit, in a process that is not ours to kill."""
    if isinstance(recipe := job.simulator, Recipe):
        (run,) = call.ids
        began = time.perf_counter()

        def keep(folder: Path, outputs: object) -> None:
            if remote and job.study is not None:
                seconds = time.perf_counter() - began
                # JSON cannot hold netCDF's labels, or say which file a column came from, so these
                # are read again from the folder.
                parts = outputs.values() if isinstance(outputs, dict) else ()
                plain = not any(
                    hasattr(part, "dims") or isinstance(part, FileColumn) for part in parts
                )
                if plain or recipe.keep == "all":
                    leave_ending(
                        folder, Ending(job.study, run, seconds, outputs=outputs if plain else None)
                    )

        def program(**inputs: object) -> object:
            return recipe.run(
                {"run": run} | inputs,
                run_label(run),
                timeout=job.timeout,
                lease=lease,
                defaults=job.environment,
                then=keep,
                study=job.study,
            )

        return job.perform(call, program)
    if job.timeout is None:
        return job.perform(call)
    outcomes: list[CallOutcome] = []

    def work() -> None:
        with suppress(Stopped):
            outcomes.append(job.perform(call))

    thread = threading.Thread(target=copy_context().run, args=(work,), daemon=True)
    start = time.perf_counter()
    thread.start()
    try:
        thread.join(min(job.timeout, threading.TIMEOUT_MAX))
        in_time = outcomes[:]
    finally:
        if not outcomes and thread.ident is not None:
            # Python code stops at this; compiled code runs on until it returns.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident), ctypes.py_object(Stopped)
            )
    return job.judged(in_time[0]) if in_time else job.overdue(time.perf_counter() - start)


class Serial:
    """The backend that makes each call when its result is asked for."""

    def __init__(self, job: Job, interrupts: Interrupts) -> None:
        self._job = job
        self._interrupts = interrupts
        self._queue: deque[Call] = deque()

    def width(self) -> int:
        return 1

    def submit(self, call: Call, *, first: bool = False) -> None:
        self._queue.insert(0 if first else len(self._queue), call)

    def collect(self, patience: float) -> list[tuple[Call, CallOutcome]]:
        call = self._queue.popleft()
        outcome = CallOutcome(interrupted=True)
        in_process = not isinstance(self._job.simulator, Recipe)
        with suppress(KeyboardInterrupt), self._interrupts.allowed(fatal=in_process):
            outcome = perform_here(self._job, call)
        return [(call, outcome)]

    def cancel(self) -> list[tuple[Call, CallOutcome]]:
        self._queue.clear()
        return []

    def close(self) -> None:
        self.cancel()
