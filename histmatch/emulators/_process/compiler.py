"""Compiling with numba, and keeping the code on disk safely.

numba's cache notices a change only in a function's own file. It also numbers its files without a
lock, so two kinds of processor that share a disk can each be left with the other's code. Both
troubles end when the files' names tell apart everything that shapes the code.
"""

import gc
import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, event
from numba.core.compiler_lock import global_compiler_lock

from histmatch._stages import say_once
from histmatch.emulators._process.linking import Signature, offer_to_compiled_code

_CHOSEN = numba.config.CPU_FEATURES
FEATURES: str = codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN
"""The features of the processor that numba compiles for."""

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_SHARED = [
    Path(__file__).with_name(name)
    for name in (
        "compiler.py",
        "linking.py",
        "lanes.py",
        "compiled.py",
        "linear.py",
        "objective.py",
        "derivatives.py",
        "kriging.py",
        "warping.py",
    )
]


def _fingerprint(function: Callable[..., object]) -> str:
    """Sum up the sources, the constants that numba freezes into the code, and the target."""
    sources = [path.read_bytes() for path in (*_SHARED, Path(function.__code__.co_filename))]
    named = (value for name, value in function.__globals__.items() if name.isupper())
    constants = [value for value in named if isinstance(value, int | float | tuple)]
    target = numba.__version__, numba.config.CPU_NAME or binding.get_host_cpu_name(), FEATURES
    return hashlib.sha256(repr((sources, constants, target)).encode()).hexdigest()[:12]


@contextmanager
def _enabled() -> Iterator[None]:
    """Compile despite NUMBA_DISABLE_JIT, set to debug a simulator: vectors have no Python form."""
    before = numba.config.DISABLE_JIT
    numba.config.DISABLE_JIT = 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = before


class _Announcer(event.Listener):  # type: ignore[misc]
    """Tells the user why a first fit is slow. numba calls it only if the disk has no code."""

    def on_start(self, _: object) -> None:
        say_once("Compiling for this processor. That takes some seconds, and only the first time.")

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def _uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would search the compiler's objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _machine_code(function: Callable[..., object], arguments: Signature) -> Any:
    """Return a function's code from the disk, or compile it and keep it there."""
    with suppress(RuntimeError, OSError):  # nowhere to keep it: a read-only or a full disk
        try:
            return numba.njit([arguments], cache=True, **_OPTIONS)(function)
        except (EOFError, pickle.UnpicklingError):  # a crash left a file incomplete
            numba.njit(cache=True)(function).recompile()  # which empties its cache
            return numba.njit([arguments], cache=True, **_OPTIONS)(function)
    return numba.njit([arguments], **_OPTIONS)(function)


def compiled(*arguments: numba.types.Type) -> Callable[[Callable[..., object]], Any]:
    """Compile a function for these argument types alone, when Python first calls it."""

    def decorate(function: Callable[..., object]) -> Any:
        code = None

        @wraps(function)
        def call(*values: object) -> object:
            nonlocal code
            if code is None:
                announcing = event.install_listener("numba:compile", _Announcer())
                with global_compiler_lock, announcing, _enabled(), _uncollected():
                    code = code or _machine_code(function, arguments)
            return code(*values)

        with suppress(OSError):  # an installation may have no sources
            function.__qualname__ += f"_{_fingerprint(function)}"
        offer_to_compiled_code(call, function, arguments)
        return call

    return decorate


def inlined(function: Callable[..., object]) -> Any:
    """Mark a function that only compiled code calls."""
    offer_to_compiled_code(function, function)
    return function
