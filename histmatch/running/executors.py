"""Calls made by a `concurrent.futures.Executor` or a Dask client."""

import sys
import time
import uuid
from collections import deque
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import Any

from histmatch._errors import HistmatchError, InputTypeError, SimulatorError, warn
from histmatch._messages import Argument, Message
from histmatch.running.calls import Backend, Call, CallOutcome, Job, died
from histmatch.running.dask_client import DaskLink, Shipped
from histmatch.running.folders import Recipe
from histmatch.running.jobqueue import JobQueue
from histmatch.running.parcel import Parcel
from histmatch.running.processes import GRACE
from histmatch.running.programs import Lease
from histmatch.running.serial import perform_here
from histmatch.running.shortages import LOST
from histmatch.running.workers import Workers

_WINDOW = 10_000
"""Calls handed at once to an executor of unknown size."""
_AHEAD = 16
"""Calls that Dask gets beyond two for each thread, by which a cluster that scales sees demand."""


@dataclass(eq=False)
class _SubmittedCall:
    """One call, as an object that Dask neither looks into nor takes for an earlier one."""

    parcel: Parcel | Shipped
    call: Call
    lease: Lease | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.token

    def histmatch_run(self) -> CallOutcome:
        if isinstance(self.parcel, Shipped) and self.parcel.apart:
            return self.parcel.perform_apart(self.call)
        return perform_here(
            self.parcel.open(), self.call, self.lease, remote=isinstance(self.parcel, Shipped)
        )


def _is(thing: object, module: str, name: str) -> bool:
    """Test for a class of a library without importing it."""
    return isinstance(thing, getattr(sys.modules.get(module), name, ()))


def _stopped_working(cause: str) -> SimulatorError:
    return SimulatorError(
        f"the executor stopped working ({cause}). Finished runs are kept; run again with a new "
        "executor for the rest."
    )


def _check(executor: Any) -> None:
    """Refuse what cannot work. A `submit` alone may start a job, and then return no future."""
    methods = (getattr(executor, name, None) for name in ("submit", "shutdown"))
    if isinstance(executor, type) or not all(map(callable, methods)):
        raise InputTypeError(
            "executor must be a concurrent.futures.Executor, like ThreadPoolExecutor(4), or a "
            f"Dask Client(cluster); got {executor!r:.80}. For local processes use workers=4."
        )
    if any(getattr(executor, flag, None) is True for flag in ("_shutdown", "_shutdown_thread")):
        raise _stopped_working("it was shut down")
    if isinstance(cause := getattr(executor, "_broken", None), str):
        raise _stopped_working(cause)


class Executing:
    """The backend of ``executor=``, which it shuts down only if `owned`."""

    def __init__(self, job: Job, executor: Any, *, owned: bool = False) -> None:
        if _is(executor, "distributed", "Client"):
            executor = executor.get_executor(pure=False)
        _check(executor)
        self._job = job
        self._executor = executor
        self._owned = owned
        self._parcel = Parcel(job)
        self._local = isinstance(executor, futures.ProcessPoolExecutor) or _is(
            executor, "loky", "ProcessPoolExecutor"
        )
        if self._local:
            self._parcel.pack()
        client = getattr(executor, "_client", None)
        self._dask = None
        if _is(client, "distributed", "Client"):
            apart = isinstance(executor, JobQueue) and not isinstance(job.simulator, Recipe)
            self._dask = DaskLink(client, self._parcel, apart=apart)
        # A pool is given no more than it can start, since it cannot take back what it has queued.
        sized = self._local or isinstance(executor, futures.ThreadPoolExecutor)
        self._size: int | None = getattr(executor, "_max_workers", None) if sized else None
        self._queue: deque[Call] = deque()
        self._flying: dict[futures.Future[CallOutcome], tuple[Call, float]] = {}
        self._landed: SimpleQueue[futures.Future[CallOutcome]] = SimpleQueue()
        self._suspects: deque[Call] = deque()
        self._alone: Call | None = None
        self._lease: Lease | None = None
        self._fault: BaseException | None = None
        self._rescue: Backend | None = None

    def width(self) -> int | None:
        return self._size if self._dask is None else self._dask.threads()

    def submit(self, call: Call, *, first: bool = False) -> None:
        if self._rescue is not None:
            self._rescue.submit(call, first=first)
        else:
            self._queue.insert(0 if first else len(self._queue), call)

    def collect(self, patience: float) -> list[tuple[Call, CallOutcome]]:
        if self._fault is not None and (not self._flying or not self._broken()):
            self._recover()
        if self._rescue is not None:
            return self._rescue.collect(patience)
        if isinstance(self._executor, JobQueue):
            self._executor.check()
        self._dispatch()
        return self._gather(patience)

    def _dispatch(self) -> None:
        if self._alone is not None or self._fault is not None:
            return
        if self._suspects and not self._queue and not self._flying:
            self._alone = self._suspects.popleft()
            self._queue.append(self._alone)
        if self._lease is None and isinstance(self._job.simulator, Recipe):
            self._lease = Lease.take(self._job.simulator.folder)
        window = 2 * self._dask.threads() + _AHEAD if self._dask else self._size or _WINDOW
        parcel = self._dask.shipped if self._dask else self._parcel
        while self._queue and len(self._flying) < window:
            task = _SubmittedCall(parcel, self._queue[0], self._lease)
            try:
                future = self._executor.submit(task.histmatch_run)
            except Exception as error:
                self._fault = error
                return
            self._flying[future] = self._queue.popleft(), time.perf_counter()
            future.add_done_callback(self._landed.put)

    def _gather(self, patience: float) -> list[tuple[Call, CallOutcome]]:
        landed = []
        with suppress(Empty):
            landed.append(self._landed.get(timeout=patience))
            while True:
                landed.append(self._landed.get_nowait())
        ended = []
        for future in filter(self._flying.__contains__, landed):
            call, since = self._flying.pop(future)
            error = futures.CancelledError() if future.cancelled() else future.exception()
            if error is None:
                ended.append((call, future.result()))
            elif isinstance(error, KeyboardInterrupt):
                ended.append((call, CallOutcome(interrupted=True)))
            elif not _is(error, "distributed", "KilledWorker"):
                self._queue.appendleft(call)
                self._fault = self._fault or error
            elif call is self._alone:
                # Dask does not say why a worker died. Most often it is for memory, or a job's end.
                ended.append((call, died(time.perf_counter() - since, str(error), LOST)))
            else:
                # Dask blames every task that a dead worker held, so this one is tried alone.
                self._suspects.append(call)
            if call is self._alone:
                self._alone = None
        return ended

    def _broken(self) -> bool:
        return self._local and isinstance(self._fault, futures.BrokenExecutor)

    def _recover(self) -> None:
        """Carry on without a pool that has lost a process; any other fault stops the batch."""
        # Our own workers would lack whatever an initializer sets up.
        replaceable = self._broken() and getattr(self._executor, "_initializer", None) is None
        fault = self._fault
        self._fault = None
        if isinstance(fault, HistmatchError):
            raise fault
        if not replaceable:
            raise _stopped_working(repr(fault)) from fault
        self._rescue = local_backend(self._job, self._size or 1)
        while self._queue:
            self._rescue.submit(self._queue.popleft())
        warn(
            Message(
                "a process of the executor died, which leaves the executor unusable; continuing "
                "with ",
                Argument("workers", self._size),
                ".",
            )
        )

    def cancel(self) -> list[tuple[Call, CallOutcome]]:
        ended = self._gather(0) if self._rescue is None else self._rescue.cancel()
        lease = self._lease
        self._lease = None
        if lease is not None:
            lease.release()
        running = [future for future in self._flying if not future.cancel()]
        if lease is not None:
            futures.wait(running, timeout=3 * GRACE)
        for future in running:
            if future.done() and future.exception() is None and not future.result().stopped:
                ended.append((self._flying[future][0], future.result()))
        for held in (self._queue, self._flying, self._suspects):
            held.clear()
        self._alone = None
        self._fault = None
        return ended

    def close(self) -> None:
        self.cancel()
        if self._rescue is not None:
            self._rescue.close()
        if self._dask is not None:
            self._dask.close()
        if self._owned:
            self._executor.shutdown()


def local_backend(job: Job, workers: int) -> Backend:
    """Make calls on this machine, `workers` at a time, in a way that can end each of them."""
    if isinstance(job.simulator, Recipe):
        # The program is a process already, so a thread is enough to wait for it.
        return Executing(job, futures.ThreadPoolExecutor(workers, "histmatch"), owned=True)
    return Workers(job, workers)
