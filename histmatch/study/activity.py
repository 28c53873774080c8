"""What a process that runs a simulator lets other processes know."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from histmatch.study.ledger import Ledger
from histmatch.study.storage.lock import driver_sign


@contextmanager
def announced(ledger: Ledger) -> Iterator[None]:
    """Keep a sign beside the study's file. The study goes on if that cannot be written."""
    if ledger.file is None:
        yield
        return
    sign = driver_sign(ledger.file.path)
    try:
        with suppress(OSError):
            sign.touch()
        yield
    finally:
        with suppress(OSError):
            sign.unlink()
