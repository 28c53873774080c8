"""What a Dask client needs beyond an executor's `submit`."""

import threading
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from histmatch._errors import InputError, InputTypeError, SimulatorError
from histmatch.problem.records import Cause
from histmatch.running.calls import Call, CallOutcome, Job
from histmatch.running.parcel import Parcel
from histmatch.running.processes import GRACE
from histmatch.running.workers import Workers

_RECOUNT = 1.0  # seconds for which a count of threads is believed
_TRIES = 3


@dataclass(frozen=True)
class Shipped:
    """Stands in a task for the job that its worker already has.

    If it is to be called `apart`, each thread has a process of its own for that. Compiled code
    that held the worker's interpreter lock would silence the worker, and Dask would kill it.
    """

    name: str
    apart: bool = False

    def open(self) -> Job:
        """Return this thread's own copy of the job."""
        from distributed import get_worker

        plugin = get_worker().plugins[self.name]
        parcel = plugin.copies.setdefault(threading.get_ident(), Parcel(None, plugin.packed))
        job: Job = parcel.open()
        return job

    def perform_apart(self, call: Call) -> CallOutcome:
        """Make a call in this thread's own process."""
        from distributed import get_worker

        children = get_worker().plugins[self.name].children
        thread = threading.get_ident()
        if thread not in children:
            children[thread] = Workers(self.open(), 1)
        outcome: CallOutcome = children[thread].perform(call)
        if outcome.cause is Cause.LOST:
            time.sleep(GRACE)  # if the whole job is ending, Dask makes the run again elsewhere
        return outcome


class DaskLink:
    """Gives a job to every worker that a client has or will have.

    A plugin does that. Scattered data would die with its workers, and draw all tasks to them.
    """

    def __init__(self, client: Any, parcel: Parcel, *, apart: bool = False) -> None:
        from distributed import WorkerPlugin

        if client.asynchronous:
            raise InputTypeError("executor must be a Dask client without asynchronous=True.")
        if client.status in ("closing", "closed"):
            raise InputError("the Dask client is closed; run inside its `with` block.")

        # A local class travels whole, so a worker that lacks histmatch can still start, and say so.
        class Carrier(WorkerPlugin):  # type: ignore[misc]
            def __init__(self, packed: bytes) -> None:
                self.packed = packed
                self.copies: dict[int, Any] = {}
                self.children: dict[int, Any] = {}

            def teardown(self, worker: object) -> None:
                for child in list(self.children.values()):
                    child.abandon()

        self.shipped = Shipped(f"histmatch-{uuid.uuid4().hex}", apart)
        self._client = client
        self._threads = 0
        self._counted = -float("inf")
        for left in reversed(range(_TRIES)):  # a worker may be leaving just now
            try:
                client.register_plugin(Carrier(parcel.pack()), name=self.shipped.name)
                break
            except OSError as error:
                if not left:
                    raise SimulatorError(
                        f"the Dask cluster does not answer ({error}); start it again."
                    ) from error

    def threads(self) -> int:
        """Return how many runs the present workers can make at once."""
        if time.monotonic() - self._counted > _RECOUNT:
            with suppress(OSError):  # the tasks will tell if the scheduler is gone for good
                self._threads = sum(self._client.nthreads().values())
            self._counted = time.monotonic()
        return self._threads

    def close(self) -> None:
        """Take the job back, from a cluster that may be gone."""
        if self._client.status == "running":
            with suppress(Exception):
                self._client.unregister_worker_plugin(self.shipped.name)
