"""Showing which stage a long step is in, without passing a bar down through every layer."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DELAY = 1.0  # seconds: a shorter stage is not worth a flicker
_title: ContextVar[str | None] = ContextVar("title", default=None)
_said: set[str] = set()


@contextmanager
def shown(title: str | None) -> Iterator[None]:
    """Show the stages within this block on standard error, unless `title` is None."""
    token = _title.set(title)
    try:
        yield
    finally:
        _title.reset(token)


def say_once(text: str) -> None:
    """Write a line above the stages, if they are shown and this process has not written it."""
    if _title.get() is not None and text not in _said:
        from tqdm import tqdm

        _said.add(text)
        tqdm.write(text, file=sys.stderr)


@contextmanager
def stage(name: str, unit: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts work done. Without a `total`, no time left is claimed."""
    if (title := _title.get()) is None:
        yield lambda _: None
        return
    from tqdm import tqdm

    lock = threading.Lock()
    with tqdm(
        desc=f"{title}: {name}",
        total=total,
        unit=f" {unit}",
        unit_scale=total is None,
        smoothing=0,
        delay=_DELAY,
        leave=False,
    ) as bar:

        def count(done: int) -> None:
            with lock:
                bar.update(done)

        yield count
