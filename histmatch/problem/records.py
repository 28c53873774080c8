"""What a run's record may hold, and how its error is read.

Workers import this module as they start, so it loads no numerical library.
"""

import re

MOST_EXTRA_ELEMENTS = 10_000
"""Of an array's elements that have no target, no more become columns."""

MOST_KEPT = 500_000
"""Of the arrays that a run gave, no more values are kept beside its columns."""

TIMED_OUT = "timed out"
LOST = "lost"
"""How the error of a run begins if the simulator is not to blame."""

_LACKING = re.compile(r"no finite value for |output '.*' is -?(nan|inf), not ")
ENDED = ", where the output ends"
"""How the error of a run ends if a curve stopped before its last observation."""
# Studies stored by release 0.2, and tables that users tell, report a lack of memory unmarked.
_NO_MEMORY = re.compile(r"\w*MemoryError\b|\S+ (was killed by SIGKILL|exited with code 137)\b")


def blameless(error: object) -> bool:
    """Tell whether a run with this error met a time limit, or was lost by the machine."""
    if not isinstance(error, str):
        return False
    return error.startswith((TIMED_OUT, f"{LOST}:")) or bool(_NO_MEMORY.match(error))


def incomplete(error: object) -> bool:
    """Tell whether a run with this error ended normally, with only some outputs missing."""
    return isinstance(error, str) and bool(_LACKING.match(error))


def ended_early(error: object) -> bool:
    """Tell whether a run with this error gave a curve that stops before its last observation."""
    return isinstance(error, str) and error.endswith(ENDED)
