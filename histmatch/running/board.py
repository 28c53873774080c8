"""Which runs are under way."""

import time
from collections import deque
from collections.abc import Collection


class Board:
    """An executor does not say when it starts a run, so runs are taken to start in their order.

    Attributes
    ----------
    started
        The time since the epoch at which each run under way began.
    width, open, ended
        The numbers of workers, of runs queued or under way, and of runs that have ended.
    """

    def __init__(self) -> None:
        self.started: dict[int, float] = {}
        self.queue: deque[int] = deque()
        self.width: int | None = None
        self.open = 0
        self.ended = 0

    def start(self, waiting: Collection[int], width: int | None, *, together: bool) -> None:
        """Give free workers the next of the runs that are `waiting`, or all of them `together`."""
        self.width = width
        self.open = len(waiting)
        room = len(waiting) if together or width is None else width
        while self.queue and len(self.started) < room:
            if (run := self.queue.popleft()) in waiting:
                self.started[run] = time.time()

    def end(self, run: int) -> None:
        """Note that a run has ended."""
        self.started.pop(run, None)
        self.ended += 1

    def clear(self) -> None:
        """Forget the runs of a batch that is over."""
        self.started = {}
        self.queue = deque()
        self.open = 0
