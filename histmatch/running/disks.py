"""Outlasting the passing errors of a network disk."""

import errno
import os
import stat
import time
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")

PAUSES = (0.1, 0.5, 2.0, 8.0, 20.0)
"""Seconds before each further try."""

# What NFS and Lustre report while a server fails over or has evicted the client.
_PASSING = ("ESTALE", "EIO", "EAGAIN", "ETIMEDOUT", "ENOTCONN", "ESHUTDOWN", "EREMOTEIO")


def passing(error: BaseException | None) -> bool:
    """Tell whether an error, or one that led to it, may be gone at the next try."""
    if isinstance(error, OSError):
        return any(error.errno == getattr(errno, name, -1) for name in _PASSING)
    return error is not None and passing(error.__context__)


def patiently(action: Callable[[], _Result]) -> _Result:
    """Return the result of an action that is safe to repeat."""
    for pause in PAUSES:
        try:
            return action()
        except Exception as error:
            if not passing(error):
                raise
        time.sleep(pause)
    return action()


def is_file(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file exists, without taking a disk's silence for a no."""
    try:
        return stat.S_ISREG(patiently(lambda: os.stat(path)).st_mode)
    except (OSError, ValueError) as error:
        if passing(error):
            raise
        return False
