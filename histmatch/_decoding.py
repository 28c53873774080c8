"""From bytes to text. Workers use this too, so it loads no numerical library."""

import math
from collections.abc import Sequence

# UTF-16 and UTF-32 need their byte-order mark: without one, "1.5\n" is also two Chinese letters.
ENCODINGS = ("utf_8", "utf_16", "utf_32", "cp1252")


def text_of(data: bytes, encodings: Sequence[str] = ENCODINGS) -> str | None:
    """Return the text in the likeliest of some encodings, or None if it is in none of them."""
    from charset_normalizer import from_bytes

    # The library ranks encodings by how much a sample looks like prose, which a table does not:
    # it would take the UTF-8 of "°C" for Windows' "Â°C". With a sample of one byte, what decides
    # is the byte-order mark, and which encodings fit the whole file.
    best = from_bytes(
        data,
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        cp_isolation=list(encodings),
        preemptive_behaviour=False,
    ).best()
    return None if best is None else str(best)
