"""Dates as people and programs write them."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

Reading: TypeAlias = pd.DatetimeIndex | pd.PeriodIndex

_MONTHS = (  # in English, German, French and Spanish
    "january januar jänner janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_FIELD = r"(\d{1,4}|[^\W\d_]{3,10})(?:st|nd|rd|th)?"
_BREAK = r"(?:[./,-] ?| |(?<=\d)(?=[a-z]{3})|(?<=[a-z]{3})(?=\d))"
_WRITTEN = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"{_FIELD}(?P<mark>{_BREAK}){_FIELD}(?:{_BREAK}{_FIELD})?\.?"
    r"(?:(?:,? |t| at )(?P<hour>\d{1,2})(?=:| ?[ap]\.?m)"
    r"(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?)?)?"
)
_LONGEST = 60
# Where the year, the month and the day stand.
_ORDERS = {"year first": (0, 1, 2), "day first": (2, 1, 0), "month first": (2, 0, 1)}
_MONTH_ORDERS = {"year first": (0, 1), "month first": (1, 0)}
_FIRST_YEAR = 69  # POSIX reads the years 69 to 99 as 1969 to 1999, and 00 to 68 as 2000 to 2068


class _Written(NamedTuple):
    """A date's two or three fields, the mark after the first, its time and its offset from UTC."""

    fields: tuple[str, ...]
    mark: str
    time: datetime.timedelta
    offset: datetime.timedelta | None


def month_number(name: str) -> int | None:
    """Return 1 to 12 for a month's name or its abbreviation, and None for any other text."""
    return _MONTH_NUMBERS.get(name.strip(" .").lower())


def looks_like_date(text: str) -> bool:
    """Tell whether a text has the form of a date or a month, whether or not there is such a day."""
    return _written(text) is not None


def readings(texts: Sequence[str]) -> dict[str, Reading]:
    """Return each different way to read all the texts as dates, by its order of day and month.

    There is none if some text is no date, and one if the dates are beyond doubt. Months, such as
    ``03/2020``, are read as periods.
    """
    dates = _all_written(texts)
    found: dict[str, Reading] = {}
    for order in _ORDERS:
        reading = _read(dates, order)
        if reading is not None and not any(reading.equals(other) for other in found.values()):
            found[order] = reading
    if len(found) > 1 and "year first" in found and _year_is_last(dates):
        del found["year first"]
    return found


def reading_in(order: str, texts: Sequence[str]) -> Reading | None:
    """Return the texts as dates in one of the orders of `readings`, or None if they are not."""
    return _read(_all_written(texts), order)


def _all_written(texts: Sequence[str]) -> list[_Written]:
    """Return the parts of every text, or nothing unless they are all dates of one form."""
    dates = []
    for text in texts:
        date = _written(text)
        if date is None:
            return []
        dates.append(date)
    forms = {(len(date.fields), date.offset is None) for date in dates}
    return dates if len(forms) == 1 else []


def _written(text: str) -> _Written | None:
    match = _WRITTEN.fullmatch(" ".join(text.lower().split())) if len(text) < _LONGEST else None
    if match is None:
        return None
    fields = tuple(field for field in match.group(1, 3, 4) if field)
    words = [field for field in fields if not field.isdecimal()]
    if len(words) > 1 or (words and month_number(words[0]) is None):
        return None
    if len(fields) == 2 and not words:
        # 2020.03 is a number, and 10-20 a range.
        lengths = [len(field) for field in fields]
        if 4 not in lengths or min(lengths) > 2 or match["mark"] not in ("/", "-", "."):
            return None
        if match["mark"] == "." and lengths != [2, 4]:
            return None
    hour = int(match["hour"] or 0)
    if hour > (12 if match["half"] else 24) or (match["hour"] and len(fields) == 2):
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = float((match["second"] or "0").replace(",", "."))
    time = datetime.timedelta(hours=hour, minutes=int(match["minute"] or 0), seconds=seconds)
    return _Written(fields, match["mark"], time, _offset(match))


def _offset(match: re.Match[str]) -> datetime.timedelta | None:
    if not (match["utc"] or match["sign"]):
        return None
    size = datetime.timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    return -size if match["sign"] == "-" else size


def _read(dates: list[_Written], order: str) -> Reading | None:
    if not dates:
        return None
    places = (_ORDERS if len(dates[0].fields) == 3 else _MONTH_ORDERS).get(order)
    if places is None:
        return None
    years, months, *days = ([date.fields[place] for date in dates] for place in places)
    if not days and not _are_months(years, months, order):
        return None
    try:
        parts = zip(_years(years), months, days[0] if days else ["1"] * len(dates), strict=True)
        stamps = [
            datetime.datetime(year, month_number(month) or int(month), int(day)) + date.time
            for (year, month, day), date in zip(parts, dates, strict=True)
        ]
    except (ValueError, OverflowError):
        return None
    index = pd.DatetimeIndex(np.array(stamps, dtype="datetime64[us]"))
    if not days:
        return index.to_period("M")
    offsets = [date.offset for date in dates if date.offset is not None]
    if len(set(offsets)) == 1:
        return index.tz_localize(datetime.timezone(offsets[0]))
    return (index - pd.TimedeltaIndex(offsets)).tz_localize("UTC") if offsets else index


def _are_months(years: list[str], months: list[str], order: str) -> bool:
    """Tell ``Jan-20, Feb-20`` from days without a year, such as ``Mar-20, Mar-21``."""
    if all(len(year) == 4 for year in years):
        return True
    return order == "month first" and len(set(months)) >= len(set(years))


def _years(texts: list[str]) -> list[int]:
    """Return whole years, or raise ValueError. Those of two digits are kept close together."""
    years = [int(text) for text in texts]
    lengths = {len(text) for text in texts}
    if lengths == {4}:
        return years
    if lengths != {2}:
        raise ValueError("a year has two digits or four")
    first = _FIRST_YEAR
    if min(years) < _FIRST_YEAR <= max(years):
        distinct = sorted(set(years))
        gaps = np.diff(distinct, prepend=distinct[-1] - 100)
        first = distinct[int(gaps.argmax())]
    return [year + (1900 if year >= first else 2000) for year in years]


def _year_is_last(dates: list[_Written]) -> bool:
    """Tell whether dates such as ``13/03/20`` show that their year is in its usual place."""
    if dates[0].mark.startswith(".") or not dates[0].fields[1].isdecimal():
        return True
    firsts = {date.fields[0] for date in dates}
    lasts = {date.fields[-1] for date in dates}
    # A series changes its day more often than its year, unless it keeps to the 1st of the month.
    return len(lasts) < len(firsts) and lasts != {"01"}
