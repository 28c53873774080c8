"""Sending a job to another process."""

import io
import marshal
import pickle
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any

from histmatch._errors import InputTypeError, SimulatorError
from histmatch._messages import Phrase
from histmatch.running.calls import Job


def _loaded_by_path(module: ModuleType) -> bool:
    """Whether a module came from a source file that importing its name would not find."""
    top = module.__name__.partition(".")[0]
    if top == "__main__" or not str(getattr(module, "__file__", "")).endswith(".py"):
        return False
    return not any(finder.find_spec(top, None) for finder in sys.meta_path)


def _dumps(job: Job | None) -> bytes:
    import cloudpickle

    seen = set(cloudpickle.list_registry_pickle_by_value())
    whole: list[ModuleType] = []

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, thing: object) -> Any:
            # cloudpickle drops the name of a function's file, which its tracebacks need.
            if isinstance(thing, CodeType):
                return marshal.loads, (marshal.dumps(thing),)
            if isinstance(thing, FunctionType | type) and thing.__module__ not in seen:
                seen.add(thing.__module__)
                module = sys.modules.get(thing.__module__)
                if module is not None and _loaded_by_path(module):
                    cloudpickle.register_pickle_by_value(module)
                    whole.append(module)
            return super().reducer_override(thing)

    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(job)
    finally:
        for module in whole:
            cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


class Parcel:
    """A job that travels by cloudpickle, whichever pickler carries it, and is packed only once.

    Unpacking waits for `open`, because an error while a pool reads its queue breaks the pool.
    """

    def __init__(self, job: Job | None, packed: bytes = b"") -> None:
        self._job = job
        self._packed = packed

    def pack(self) -> bytes:
        """Serialise the job."""
        if not self._packed:
            try:
                self._packed = _dumps(self._job)
            except Exception as error:
                raise InputTypeError(
                    f"the simulator cannot be sent to another process: {error}. Open files, locks "
                    "and connections inside the function",
                    Phrase.OR_THREADS,
                    ".",
                ) from error
        return self._packed

    def open(self) -> Job:
        """Return the job."""
        if self._job is None:
            try:
                self._job = pickle.loads(self._packed)
            except Exception as error:
                raise SimulatorError(
                    f"a worker could not load the simulator: {type(error).__name__}: {error}. "
                    "Its module must be importable on every worker."
                ) from error
        return self._job

    def __reduce__(self) -> tuple[object, ...]:
        return Parcel, (None, self.pack())
