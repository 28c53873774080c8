"""Calls made in local processes that can be ended one by one.

A pool, loky's included, gives up all its work when one process dies, and cannot stop a single
task. So each worker here is a loky process with a pipe of its own.
"""

import gc
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing import Pipe, current_process
from multiprocessing.connection import Connection, wait

from histmatch._errors import InputError, SimulatorError
from histmatch._messages import Argument
from histmatch.running.calls import Call, CallOutcome, Job, died
from histmatch.running.parcel import Parcel
from histmatch.running.processes import GRACE, Group, describe_exit, excuse_for_exit
from histmatch.running.shortages import LOST, failed
from histmatch.running.windows import WINDOWS

_READY = "ready"
_MOST_HANDLES = 60  # Windows can wait for only 63 at once
_LOOK = 0.1  # seconds between looks for a call that is past its time limit


def _serve(pipe: Connection, parcel: Parcel, group: int | None, path: list[str]) -> None:
    # loky takes "" for the folder where the parent began, but a notebook may have moved since.
    sys.path[:] = path
    if group is not None:
        os.setpgid(0, group)
        os.set_inheritable(pipe.fileno(), False)
        # Outside the terminal's own group, reading from the terminal would suspend the process.
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    # What is loaded so far lasts as long as the worker, and searching it would slow the exit.
    gc.freeze()
    with suppress(EOFError, ConnectionError):
        try:
            job = parcel.open()
        except SimulatorError as error:
            pipe.send(error)
            return
        pipe.send(_READY)
        while (call := pipe.recv()) is not None:
            outcome = job.perform(call)
            with suppress(AttributeError, OSError, ValueError):
                sys.stdout.flush()
            pipe.send(outcome)


def _wait_for_any(pipes: list[Connection], patience: float) -> None:
    """Return when one of the pipes can be read, or after `patience` seconds."""
    if not WINDOWS or len(pipes) <= _MOST_HANDLES:
        wait(pipes, patience)
        return
    shares = [pipes[k : k + _MOST_HANDLES] for k in range(0, len(pipes), _MOST_HANDLES)]
    for share in shares:
        if wait(share, patience / len(shares)):
            return


class _Worker:
    def __init__(self, parcel: Parcel, environment: Mapping[str, str]) -> None:
        from loky.backend.process import LokyProcess

        self.ready = False
        self.call: Call | None = None
        self.since = 0.0
        self._group = Group()
        self.pipe, far_end = Pipe()
        try:
            path = [entry or os.getcwd() for entry in sys.path]
            arguments = far_end, parcel, self._group.id, path
            self.process = LokyProcess(target=_serve, args=arguments, env=dict(environment))
            self.process.start()
        except BaseException:
            self.pipe.close()
            self._group.end()
            raise
        finally:
            far_end.close()

    def end(self) -> None:
        self._group.end(self.process.pid, self.process.is_alive)
        self.process.join()
        self.pipe.close()


class Workers:
    """The backend of ``workers=n``. Processes start when there is work, and stay for more."""

    def __init__(self, job: Job, count: int) -> None:
        if current_process().daemon:
            raise InputError(
                "a worker of Dask or multiprocessing.Pool may not start processes of its own. "
                "Leave out workers= here, or pass executor=ThreadPoolExecutor(n)."
            )
        self._job = job
        self._parcel = Parcel(job)
        self._parcel.pack()
        self._count = count
        self._workers: list[_Worker] = []
        self._queue: deque[Call] = deque()
        self._ended: list[tuple[Call, CallOutcome]] = []
        self._false_starts = 0
        self._abandoned = threading.Event()
        self._turn = threading.Lock()

    def width(self) -> int:
        return self._count

    def submit(self, call: Call, *, first: bool = False) -> None:
        self._queue.insert(0 if first else len(self._queue), call)

    def collect(self, patience: float) -> list[tuple[Call, CallOutcome]]:
        self._dispatch()
        _wait_for_any([worker.pipe for worker in self._workers], patience)
        for worker in list(self._workers):
            self._check(worker)
        ended = self._ended
        self._ended = []
        return ended

    def perform(self, call: Call) -> CallOutcome:
        """Make one call, with no other under way, and return its outcome."""
        self.submit(call)
        while not self._abandoned.is_set():
            with self._turn:
                if not self._abandoned.is_set() and (ended := self.collect(_LOOK)):
                    return ended[0][1]
        return CallOutcome(error=failed("the run was cancelled", LOST), stopped=True)

    def abandon(self) -> None:
        """End the processes, even while another thread is in `perform`."""
        self._abandoned.set()
        with self._turn:
            self.close()

    def _dispatch(self) -> None:
        for worker in self._workers:
            if self._queue and worker.ready and worker.call is None and worker.process.is_alive():
                with suppress(ConnectionError):
                    worker.pipe.send(self._queue[0])
                    worker.call = self._queue.popleft()
                    worker.since = time.perf_counter()
        busy = sum(worker.call is not None for worker in self._workers)
        while len(self._workers) < min(self._count, busy + len(self._queue)):
            self._workers.append(_Worker(self._parcel, self._job.environment))

    def _receive(self, worker: _Worker) -> None:
        try:
            message = worker.pipe.recv() if worker.pipe.poll() else None
        except (EOFError, OSError):
            worker.process.join(GRACE)
            return
        if isinstance(message, SimulatorError):
            raise message
        if message == _READY:
            worker.ready = True
            self._false_starts = 0
        elif isinstance(message, CallOutcome) and worker.call is not None:
            self._ended.append((worker.call, self._job.judged(message)))
            worker.call = None

    def _check(self, worker: _Worker) -> None:
        # Looking in this order, a result sent just before a death is not missed.
        alive = worker.process.is_alive()
        self._receive(worker)
        seconds = time.perf_counter() - worker.since
        limit = self._job.timeout
        if alive and (worker.call is None or limit is None or seconds <= limit):
            return
        self._dismiss(worker)
        fate = f"The worker {describe_exit(worker.process.exitcode)}"
        if worker.call is not None:
            excuse = excuse_for_exit(worker.process.exitcode)
            outcome = self._job.overdue(seconds) if alive else died(seconds, f"{fate}.", excuse)
            self._ended.append((worker.call, outcome))
        elif not worker.ready:
            self._false_starts += 1
            if self._false_starts > self._count + 1:
                raise SimulatorError(
                    f"worker processes keep dying before their first run. {fate}; check that the "
                    "simulator's module can be imported, and that memory is enough for ",
                    Argument("workers", self._count),
                    ".",
                )

    def _dismiss(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        worker.end()

    def cancel(self) -> list[tuple[Call, CallOutcome]]:
        self._queue.clear()
        for worker in list(self._workers):
            if worker.call is not None:
                self._receive(worker)
            if worker.call is not None:
                self._dismiss(worker)
        ended = self._ended
        self._ended = []
        return ended

    def close(self) -> None:
        try:
            self.cancel()
            # An idle worker is let go gently, so that a simulator's exit handlers run.
            idle = [worker for worker in self._workers if worker.ready]
            for worker in idle:
                with suppress(OSError):
                    worker.pipe.send(None)
            deadline = time.monotonic() + GRACE
            for worker in idle:
                worker.process.join(max(0.0, deadline - time.monotonic()))
        finally:
            for worker in list(self._workers):
                self._dismiss(worker)
