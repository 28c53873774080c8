"""Holding Ctrl-C and SIGTERM back until no finished run can be lost to them."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

TERMINATED = 128 + signal.SIGTERM


class Terminated(SystemExit, KeyboardInterrupt):
    """SIGTERM arrived. It is handled as Ctrl-C is, and if nothing catches it Python exits."""


def _terminate(*_: object) -> None:
    raise Terminated(TERMINATED)


_USUAL: dict[int, tuple[object, ...]] = {
    signal.SIGINT: (signal.default_int_handler,),
    signal.SIGTERM: (signal.SIG_DFL, _terminate),
}


@contextmanager
def _handling(number: int, handler: Any, instead_of: tuple[object, ...]) -> Iterator[None]:
    """Handle a signal, unless the application does so in a way of its own."""
    before = signal.getsignal(number)
    ours = threading.current_thread() is threading.main_thread() and before in instead_of
    if ours:
        signal.signal(number, handler)
    try:
        yield
    finally:
        if ours and signal.getsignal(number) == handler:
            signal.signal(number, before)


def _forget_in_child() -> None:
    """A pool ends its forked workers by SIGTERM, which they must not hold back."""
    handler = signal.getsignal(signal.SIGTERM)
    if handler is _terminate or isinstance(getattr(handler, "__self__", None), Interrupts):
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)


@contextmanager
def terminable() -> Iterator[None]:
    """Raise `Terminated` at SIGTERM, so that the blocks within can clean up."""
    with _handling(signal.SIGTERM, _terminate, (signal.SIG_DFL,)):
        yield


class Interrupts:
    """Notes a signal in `pending` instead of raising it. A second Ctrl-C is raised at once."""

    def __init__(self) -> None:
        self.pending = False
        self._allowed = self._terminated = False

    def _handle(self, number: int, _: object) -> None:
        # A scheduler's SIGTERM often comes twice: directly, and passed on by the job's shell.
        again = self.pending and number == signal.SIGINT
        self.pending = True
        self._terminated |= number == signal.SIGTERM
        if again or self._allowed:
            self._allowed = False
            raise KeyboardInterrupt

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold both signals back."""
        with (
            _handling(signal.SIGINT, self._handle, _USUAL[signal.SIGINT]),
            _handling(signal.SIGTERM, self._handle, _USUAL[signal.SIGTERM]),
        ):
            yield

    @contextmanager
    def allowed(self, *, fatal: bool = False) -> Iterator[None]:
        """Let both through, to stop a simulator that runs in this thread.

        With `fatal`, SIGTERM ends the process: Python could not handle it inside compiled code.
        """
        self._allowed = True
        try:
            if self.pending:
                raise KeyboardInterrupt
            with _handling(signal.SIGTERM, signal.SIG_DFL, (self._handle,) * fatal):
                yield
        finally:
            self._allowed = False

    def deliver(self) -> None:
        """Raise the signal that was held back, if there is one."""
        if self.pending:
            terminated = self._terminated
            self.pending = False
            self._terminated = False
            raise Terminated(TERMINATED) if terminated else KeyboardInterrupt
