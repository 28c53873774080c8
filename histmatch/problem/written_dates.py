"""Dates as people and programs write them."""

import re
from collections.abc import Sequence

import pandas as pd

_NUMERIC = re.compile(r"(\d{1,4})[./-](\d{1,2})[./-](\d{1,4})\.?(?:[ T]+(\d{1,2}:.*))?")
_ORDERS = {"year first": (1, 2, 3), "day first": (3, 2, 1), "month first": (3, 1, 2)}


def readings(texts: Sequence[str]) -> dict[str, pd.DatetimeIndex]:
    """Return each different way to read all the texts as dates, by its order of day and month.

    There is none if some text is no date, and one if the dates are beyond doubt.
    """
    if not len(texts) or not _NUMERIC.fullmatch(texts[0].strip()):
        return {}
    matches = [match for text in texts if (match := _NUMERIC.fullmatch(text.strip()))]
    if len(matches) < len(texts):
        return {}
    found: dict[str, pd.DatetimeIndex] = {}
    for order, (year, month, day) in _ORDERS.items():
        if any(len(match[year]) != 4 for match in matches):
            continue
        iso = [f"{m[year]}-{m[month]:0>2}-{m[day]:0>2} {m[4] or ''}".strip() for m in matches]
        dates = pd.DatetimeIndex(pd.to_datetime(iso, format="ISO8601", errors="coerce"))
        if not dates.hasnans and not any(dates.equals(other) for other in found.values()):
            found[order] = dates
    return found
