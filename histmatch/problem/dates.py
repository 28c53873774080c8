"""Dates as ISO texts, and their distances in the calendars that models use."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from histmatch._types import Floats, Ints

_ISO = re.compile(
    r"(\d{4,})-(\d\d)-(\d\d)(?:T(\d\d):(\d\d):([\d.]+))?(?:([+-])(\d\d):(\d\d)(?::\d\d)?)?"
)
_COMMON_YEAR = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
FIXED_CALENDARS = {
    "noleap": _COMMON_YEAR,
    "all_leap": (31, 29, *_COMMON_YEAR[2:]),
    "360_day": (30,) * 12,
}
"""The lengths of the months in each calendar whose years are all alike."""


class Dates(NamedTuple):
    """Dates as a wall clock shows them: `month` since January 1970, `day` from 1, `time` in days.

    The clock is `offset` days ahead of UTC.
    """

    month: Ints
    day: Ints
    time: Floats
    offset: Floats

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Dates":
        """Take apart texts such as ``2020-03-01`` or ``2020-03-01T06:00:00+01:00``."""
        rows = []
        for text in texts:
            match = _ISO.fullmatch(text)
            assert match is not None, text
            year, month, day, hour, minute, second, sign, hours, minutes = match.groups("0")
            seconds = 3600 * int(hour) + 60 * int(minute) + float(second)
            ahead = (3600 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)
            rows.append((12 * (int(year) - 1970) + int(month) - 1, int(day), seconds, ahead))
        months, days, times, offsets = np.array(rows, dtype=float).reshape(-1, 4).T
        return cls(months.astype(np.intp), days.astype(np.intp), times / 86400, offsets / 86400)

    def month_lengths(self, calendar: str) -> Ints:
        """Return the number of days in each date's month."""
        return _first_day(self.month + 1, calendar) - _first_day(self.month, calendar)

    def days(self, calendar: str, *, local: bool = False, bounds: bool = False) -> Floats:
        """Return the days since 1970 in a calendar, by UTC or else by the `local` clock.

        A date that the calendar lacks, such as 29 February, is NaN. Among the `bounds` of periods
        it stands for the end of its month.
        """
        lengths = self.month_lengths(calendar)
        beyond = lengths if bounds else np.nan
        within = np.where(self.day > lengths, beyond, self.day - 1 + self.time)
        days = _first_day(self.month, calendar) + within
        return np.asarray(days if local else days - self.offset)


def _first_day(months: Ints, calendar: str) -> Ints:
    if calendar not in FIXED_CALENDARS:
        return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.intp)
    before = np.cumsum([0, *FIXED_CALENDARS[calendar]])
    years, within = np.divmod(months, 12)
    return np.asarray(years * before[-1] + before[within])


def month_start(month: int) -> str:
    """Write the first day of a month, counted from January 1970."""
    years, within = divmod(int(month), 12)
    return f"{1970 + years:04}-{within + 1:02}-01"


def shortened(text: str) -> str:
    """Leave out the parts of an ISO text that are zero."""
    return text.removesuffix(".000").removesuffix("T00:00:00")
