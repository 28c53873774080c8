"""What a Dask client needs beyond an executor's `submit`."""

import threading
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from histmatch._errors import InputError, InputTypeError, SimulatorError
from histmatch.running.calls import Job
from histmatch.running.parcel import Parcel

_RECOUNT = 1.0  # seconds for which a count of threads is believed
_TRIES = 3


@dataclass(frozen=True)
class Shipped:
    """Stands in a task for the job that its worker already has."""

    name: str

    def open(self) -> Job:
        """Return this thread's own copy of the job."""
        from distributed import get_worker

        plugin = get_worker().plugins[self.name]
        parcel = plugin.copies.setdefault(threading.get_ident(), Parcel(None, plugin.packed))
        job: Job = parcel.open()
        return job


class DaskLink:
    """Gives a job to every worker that a client has or will have.

    A plugin does that. Scattered data would die with its workers, and draw all tasks to them.
    """

    def __init__(self, client: Any, parcel: Parcel) -> None:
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

        self.shipped = Shipped(f"histmatch-{uuid.uuid4().hex}")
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
