"""Why an output has no emulator in a wave."""

from dataclasses import dataclass
from enum import Enum, auto


class Reason(Enum):
    """The kinds of `Omission`."""

    NOT_NEEDED = auto()
    NOT_READY = auto()
    NEARLY_FLAT = auto()
    FAILED_FIT = auto()


@dataclass(frozen=True)
class Omission:
    """The `reason` for which an output sat a wave out, and the `text` that tells the user."""

    reason: Reason
    text: str
