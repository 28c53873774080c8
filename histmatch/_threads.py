"""Control of threads: BLAS keeps to one, and we share out whole pieces of work ourselves."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
WORTH_A_THREAD = 2e7  # operations, below which threads mostly wait for the interpreter
_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Set within `spread`'s threads. The event says that one of them was interrupted.
_sharing: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "sharing", default=None
)


@cache
def _blas() -> list[Any]:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Hold:
    """How many callers are keeping BLAS to one thread, and what it had before the first."""

    lock = threading.Lock()
    callers = 0
    before: Sequence[int] = ()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_Hold, "lock", threading.Lock()))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread: our matrices are small, and results must not depend on the cores."""
    with _Hold.lock:
        if not _Hold.callers:
            _Hold.before = [library.get_num_threads() or 1 for library in _blas()]
        _Hold.callers += 1
    try:
        for library in _blas():  # at every entry, since some libraries keep a limit for each thread
            if library.get_num_threads() != 1:
                library.set_num_threads(1)
        yield
    finally:
        with _Hold.lock:
            _Hold.callers -= 1
            if not _Hold.callers:
                for library, count in zip(_blas(), _Hold.before, strict=True):
                    library.set_num_threads(count)


def thread_count() -> int:
    """Return how many threads we may use: no more than the cores, or than BLAS is allowed."""
    if _sharing.get() is not None:
        return 1
    with _Hold.lock:
        limits = [*_Hold.before] if _Hold.callers else [b.get_num_threads() or 1 for b in _blas()]
    affinity = getattr(os, "sched_getaffinity", None)
    limits.append(len(affinity(0)) if affinity else os.cpu_count() or 1)
    stated = (os.environ.get(name, "").split(",")[0].strip() for name in _LIMITS)
    return max(min(limits + [int(text) for text in stated if text.isdecimal()]), 1)


def check_interrupted() -> None:
    """End a long piece of shared work at Ctrl-C, which only the main thread hears."""
    if (interrupted := _sharing.get()) is not None and interrupted.is_set():
        raise KeyboardInterrupt


def spread(
    function: Callable[[_Item], _Result], items: Sequence[_Item], *, share: bool = True
) -> list[_Result]:
    """Return `function` of each item, on several threads if `share` and the limits allow.

    The threads end with the call, so none is left to trouble a fork, and calls within them do not
    start more. The error raised is that of the earliest item, as it would be on one thread.
    """
    count = min(thread_count(), len(items)) if share and len(items) > 1 else 1
    if count == 1:
        return [function(item) for item in items]
    results: dict[int, _Result] = {}
    errors: dict[int, BaseException] = {}
    waiting = list(reversed(range(len(items))))
    interrupted = threading.Event()

    def work() -> None:
        _sharing.set(interrupted)
        with one_blas_thread():
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                try:
                    results[index] = function(items[index])
                except BaseException as error:
                    errors.setdefault(index if isinstance(error, Exception) else -1, error)
                    waiting.clear()
                    if -1 in errors:
                        interrupted.set()

    helpers = []
    with one_blas_thread():
        try:
            for _ in range(count - 1):
                helper = threading.Thread(target=contextvars.copy_context().run, args=(work,))
                try:
                    helper.start()
                except RuntimeError:  # the system has no more threads to give
                    break
                helpers.append(helper)
            contextvars.copy_context().run(work)
        finally:
            waiting.clear()
            try:
                for helper in helpers:
                    helper.join()
            finally:
                interrupted.set()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(items))]
