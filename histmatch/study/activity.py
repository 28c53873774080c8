"""What a process that runs a simulator lets other processes know."""

import json
import os
import platform
import statistics
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from histmatch._errors import InputError
from histmatch.running.runner import Runner
from histmatch.study.storage.lock import driver_sign, is_locked
from histmatch.study.store import StudyStore
from histmatch.tables.drafts import replacing

# seconds between looks in memory, and after each write to the disk
_LOOK = 0.2
_REST = 2.0


@dataclass(frozen=True)
class Activity:
    """A step that is running the simulator. Times are seconds since the epoch.

    `under_way` pairs run ids with their starts. The step has `made` runs, and may make `left` more.
    """

    host: str
    pid: int
    began: float
    workers: int | None
    under_way: list[tuple[int, float]]
    made: int
    left: int

    def seconds_left(self, store: StudyStore) -> float | None:
        """Estimate the time for all that is `left`, if any run has been timed."""
        now = time.time()
        width = self.workers or len(self.under_way)
        timed = [run.seconds for run in store.runs.values() if run.seconds]
        if not timed or not width:
            return None
        # The first runs to end are the quick ones, so the pace means little until later.
        if self.made >= 2 * width:
            return (now - self.began) / self.made * self.left
        usual = statistics.fmean(timed)
        spent = sum(min(now - start, usual) for _, start in self.under_way)
        return max(usual * self.left - spent, 0) / max(min(width, self.left), 1)


def activity_of(store: StudyStore) -> Activity | None:
    """Return what another process is running for this study, if it is alive."""
    if store.file is None or not is_locked(store.file.path):
        return None
    try:
        return Activity(**json.loads(driver_sign(store.file.path).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


def _write(sign: Path, activity: Activity) -> None:
    with suppress(InputError, OSError), replacing(sign) as draft:
        draft.write_text(json.dumps(asdict(activity)))


@contextmanager
def announced(store: StudyStore, runner: Runner, budget: int | None) -> Iterator[None]:
    """Keep an `Activity` beside the study's file. The study goes on if that cannot be written."""
    if store.file is None:
        yield
        return
    sign = driver_sign(store.file.path)
    began = time.time()
    over = threading.Event()
    room = 0 if budget is None else budget - sum(store.finished_counts())

    def present() -> Activity:
        board = runner.board
        left = board.open if budget is None else max(room - board.ended, 0)
        return Activity(
            host=platform.node(),
            pid=os.getpid(),
            began=began,
            workers=board.width,
            under_way=list(board.started.copy().items()),
            made=board.ended,
            left=left,
        )

    # A thread, because the main one may be inside a run for hours.
    def keep(written: Activity) -> None:
        while not over.wait(_LOOK):
            if written != (now := present()):
                _write(sign, written := now)
                over.wait(_REST)

    keeper = threading.Thread(target=keep, args=(first := present(),), daemon=True)
    _write(sign, first)
    keeper.start()
    try:
        yield
    finally:
        over.set()
        keeper.join()
        with suppress(OSError):
            sign.unlink()
