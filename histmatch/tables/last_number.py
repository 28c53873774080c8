"""Whether a text table stops in the middle of its last number.

Many whole files lack a final line break, so that alone proves nothing. The numbers above must
show that digits are missing too.
"""

import re

from histmatch.tables.text import TruncatedError

_ROWS_ABOVE = 4  # fewer do not show how the column is written
_LEAST_DECIMALS = 6  # numbers that are shorter may have been typed, to any precision
_MISSING_DIGITS = 3  # trailing zeros shorten one whole number in a thousand by so many

_DECIMALS = re.compile(r"\d\.(\d*(?:[eEdD][-+]?\d*)?)$")
_EXPONENT = re.compile(r"[eEdD][-+]\d\d+$")


def check_last_number(text: str, source: str) -> None:
    """Refuse a text that ends without a line break, in a number far shorter than those above."""
    if text[-1:].isspace():
        return
    lines = text.rsplit("\n", 50)[1:]
    found = [_DECIMALS.search(line.rstrip()[-60:]) for line in lines]
    decimals = [match[1] for match in found if match]
    if len(decimals) <= _ROWS_ABOVE or found[-1] is None:
        return
    *above, last = decimals
    shortest = min(map(len, above))
    if last == "0" or shortest < _LEAST_DECIMALS or len(last) >= shortest:
        return
    lacks_exponent = all(map(_EXPONENT.search, above)) and not _EXPONENT.search(last)
    if lacks_exponent or len(last) <= shortest - _MISSING_DIGITS:
        raise TruncatedError(
            f"{source} seems truncated: it stops without a line break, in a number much shorter "
            "than those above it. Write it again; or, if it is whole, end it with a line break."
        )
