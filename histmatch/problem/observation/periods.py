"""Labels that stand for periods: meeting each other, meeting instants, and taking means or sums."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from histmatch._errors import InputError
from histmatch._types import Bools, Floats, Ints
from histmatch.problem.indexes import as_months, axis_of
from histmatch.problem.labels import Axis, Periods
from histmatch.problem.observation.scales import Line, least_step
from histmatch.problem.observation.weights import Fault, Rules, Weights, spans

_EVEN = 0.12  # steps that differ by less are equal, as the months of 28 and 31 days are


def as_periods(axis: Axis, frequency: pd.DateOffset | None = None) -> Axis:
    """Return the periods that a target's plain dates stand for, if that is beyond doubt.

    Dates that are plainly days, months, quarters or years say so themselves. Others need the
    `frequency` that pandas gives the result of `resample`.
    """
    if axis.periods or (axis.time_unit == "year" and axis.kind == "number"):
        return axis
    found = None
    if axis.dated and not axis.bounds_lost:
        found = _calendar_periods(axis)
        if found is None and frequency is not None:
            found = _resampled(axis, frequency)
    if found is None:
        raise InputError(
            f"aggregate needs the period that each observation covers, and labels such as "
            f"{axis.say(0)} do not show it. Give a PeriodIndex, as in series.to_period('M'), or an "
            "IntervalIndex; in a problem file, set period."
        )
    return found


def _resampled(axis: Axis, frequency: pd.DateOffset) -> Axis:
    """Return the bins of `resample`, which labels weeks and the like by their last day."""
    dates = pd.DatetimeIndex(axis.index)
    offsets = pd.offsets
    if isinstance(
        frequency, offsets.Week | offsets.MonthEnd | offsets.QuarterEnd | offsets.YearEnd
    ):
        starts = dates - frequency + offsets.Day()
        ends = dates + offsets.Day()
    else:
        starts = dates
        ends = dates + frequency
    return replace(axis, periods=Periods(axis_of(starts).labels, axis_of(ends).labels))


def _calendar_periods(axis: Axis) -> Axis | None:
    dates = axis.dates
    months = np.unique(dates.month)
    if len(set(axis.labels)) < 2:
        return None
    if len(months) == len(set(axis.labels)):
        first = (dates.day == 1).all()
        last = (dates.day >= np.minimum(dates.month_lengths(axis.own_calendar), 30)).all()
        length = int(np.gcd.reduce(np.diff(months)))
        if length == 1 and (first or last or (np.abs(dates.day - 15) <= 2).all()):
            return as_months(axis)
        if length in (3, 12) and first and not (months % length).any():
            return as_months(axis, length)
        if length in (3, 12) and last and not ((months + 1) % length).any():
            return as_months(axis, length, before=length - 1)
        return None
    if axis.calendar or np.ptp(dates.time) or least_step(dates.days("", local=True)) != 1:
        return None
    days = dates._replace(time=np.zeros(len(axis))).days("", local=True).astype("datetime64[D]")
    return replace(axis, periods=Periods(axis_of(days).labels, axis_of(days + 1).labels))


def _holding(periods: Line, instants: Floats) -> Ints:
    """Return the period that holds each instant, or -1."""
    assert periods.starts is not None
    assert periods.ends is not None
    order = np.argsort(periods.starts, kind="stable")
    moved = instants + _nudge(periods)
    before = np.searchsorted(periods.starts[order], moved, side="right") - 1
    found = order[np.maximum(before, 0)]
    return np.where((before >= 0) & (moved < periods.ends[found]), found, -1)


def _nudge(periods: Line) -> float:
    """Return what takes an instant on a boundary, even if rounded, into the period that has it."""
    size = periods.slack or 1e-9
    return -size if periods.closed_right else size


def matched(own: Line, wanted: Line, *, interpolate: bool) -> Weights:
    """Give each label the one entry for the same period, where either side has periods."""
    if wanted.starts is None or wanted.ends is None:
        return _in_own_periods(own, wanted, interpolate=interpolate)
    order = np.argsort(own.middles().places, kind="stable")
    middles = own.middles().places[order]
    first = np.searchsorted(middles + _nudge(wanted), wanted.starts)
    count = np.searchsorted(middles + _nudge(wanted), wanted.ends) - first
    first = np.minimum(first, len(own) - 1)
    found = order[first]
    lengths = wanted.ends - wanted.starts
    if own.starts is None or own.ends is None:
        steps = np.diff(middles, prepend=-np.inf, append=np.inf)
        finer = np.minimum(steps[first], steps[first + 1]) < lengths / 2
        other = np.zeros(len(wanted), dtype=bool)
    else:
        # A month may be said to end on its last day, or on the first of the next.
        slack = np.minimum(0.04 * lengths, 1) + own.slack
        other = (
            np.abs([own.starts[found] - wanted.starts, own.ends[found] - wanted.ends]).max(0)
            > slack
        )
        finer = other & (own.ends[found] - own.starts[found] < lengths / 2)
    twice = (count > 1) & (middles[first] == middles[np.maximum(first + count - 1, 0)])
    faults = np.select(
        [count == 0, twice, (count > 1) | finer, other],
        [Fault.ABSENT, Fault.TWICE, Fault.FINER, Fault.PARTIAL],
    )
    return Weights.picking(found, faults)


def _in_own_periods(own: Line, wanted: Line, *, interpolate: bool) -> Weights:
    """Let each plain date name the output's period that holds it."""
    assert own.starts is not None
    assert own.ends is not None
    found = _holding(own, wanted.places)
    faults = np.where(found < 0, Fault.ABSENT, Fault.NONE)
    pairs = np.unique(np.column_stack([found, wanted.places])[found >= 0], axis=0)
    periods, counts = np.unique(pairs[:, 0], return_counts=True)
    length = float(np.median(own.ends - own.starts))
    in_step = abs(least_step(wanted.places) / length - 1) < _EVEN and (counts == 1).all()
    if interpolate and not in_step:
        faults[np.abs(own.middles().places[found] - wanted.places) > own.slack] = Fault.ABSENT
    else:
        faults[np.isin(found, periods[counts > 1])] = Fault.COARSER
    starts, copies = np.unique(own.starts, return_counts=True)
    faults[(found >= 0) & np.isin(own.starts[found], starts[copies > 1])] = Fault.TWICE
    return Weights.picking(found, faults)


def aggregated(own: Line, wanted: Line, rules: Rules) -> Weights:
    """Give each period the output's entries within it, which must fill it.

    A mean weighs each entry by how long it lasts, unless the entries are evenly spaced instants.
    """
    assert wanted.starts is not None
    assert wanted.ends is not None
    entries = np.argsort(own.middles().places, kind="stable")
    own = own.take(entries)
    steps = np.diff(own.middles().places)
    step = float(np.median(steps)) if len(steps) else 0.0
    if rules.hold and step:
        entries, own = _held(entries, own, step, float(wanted.ends.max()))
    middles = own.middles().places
    first = np.searchsorted(middles + _nudge(wanted), wanted.starts)
    count = np.searchsorted(middles + _nudge(wanted), wanted.ends) - first
    rows, members = spans(first, count)
    inside = _Inside(
        members,
        opens=members == first[rows],
        closes=members == (first + count - 1)[rows],
        starts=wanted.starts[rows],
        ends=wanted.ends[rows],
    )
    if own.ends is not None:
        days, gaps = _periods_inside(own, inside)
        reach = own.ends[-1] + own.slack
    elif len(steps) and np.mean(np.abs(steps - step) < _EVEN * step) > 0.75:
        days = (inside.ends - inside.starts) / count[rows]
        gaps = _missed_steps(middles, step, inside, closed_right=wanted.closed_right)
        reach = middles[-1] + (1 + _EVEN) * step
    else:
        days = _nearest_stretches(middles, inside)
        gaps = middles[0] > inside.starts + own.slack
        reach = middles[-1] + own.slack
    repeated = ~inside.opens & (middles[members] == middles[members - 1])
    faults = np.select(
        [
            np.bincount(rows, repeated, len(wanted)) > 0,
            wanted.ends > reach,
            count == 0,
            np.bincount(rows, gaps, len(wanted)) > 0,
        ],
        [Fault.TWICE, Fault.ENDED, Fault.ABSENT, Fault.PARTIAL],
    )
    good = faults[rows] == Fault.NONE
    rows = rows[good]
    members = members[good]
    days = days[good]
    weights = np.ones(len(rows))
    if rules.aggregate == "mean":
        weights = days / np.bincount(rows, days, len(wanted))[rows]
    return Weights(rows, entries[members], weights, faults, days)


class _Inside(NamedTuple):
    """The output's entries that lie in a period, each with its place there and the ends."""

    members: Ints
    opens: Bools
    closes: Bools
    starts: Floats
    ends: Floats


def _periods_inside(own: Line, inside: _Inside) -> tuple[Floats, Bools]:
    """Return how long each entry lasts, and whether it leaves a gap or sticks out."""
    assert own.starts is not None
    assert own.ends is not None
    starts = own.starts[inside.members]
    ends = own.ends[inside.members]
    before = np.where(inside.opens, inside.starts, own.ends[inside.members - 1])
    gaps = np.abs(starts - before) > own.slack
    gaps |= inside.closes & (np.abs(ends - inside.ends) > own.slack)
    return ends - starts, gaps


def _missed_steps(instants: Floats, step: float, inside: _Inside, *, closed_right: bool) -> Bools:
    """Tell beside which of some evenly spaced instants one is missing from the period."""
    here = instants[inside.members]
    spacing = np.diff(instants, prepend=-np.inf, append=np.inf) > (1 + _EVEN) * step
    # A step from the first or last instant may just reach the end that the period leaves out.
    lead, tail = (1 + _EVEN, 1 - _EVEN) if closed_right else (1 - _EVEN, 1 + _EVEN)
    room_before = ~inside.opens | (here - inside.starts > lead * step)
    room_after = ~inside.closes | (inside.ends - here > tail * step)
    gaps = (spacing[inside.members] & room_before) | (spacing[inside.members + 1] & room_after)
    return np.asarray(gaps)


def _nearest_stretches(instants: Floats, inside: _Inside) -> Floats:
    """Return the length of the part of its period that lies nearest to each instant."""
    edges = np.concatenate([[-np.inf], (instants[1:] + instants[:-1]) / 2, [np.inf]])
    left = np.where(inside.opens, inside.starts, edges[inside.members])
    return np.asarray(np.where(inside.closes, inside.ends, edges[inside.members + 1]) - left)


def _held(entries: Ints, own: Line, step: float, end: float) -> tuple[Ints, Line]:
    """Repeat the output's last entry, at its usual step, up to the `end`."""
    count = max(int((end - own.middles().places[-1]) / step), 0)
    later = step * np.arange(1, count + 1)
    longer = replace(own, places=np.append(own.places, own.places[-1] + later))
    if own.starts is not None and own.ends is not None:
        starts = np.append(own.starts, own.ends[-1] + later - step)
        longer = replace(longer, starts=starts, ends=np.append(own.ends, own.ends[-1] + later))
    return np.append(entries, np.full(count, entries[-1])), longer
