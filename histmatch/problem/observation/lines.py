"""Reading an output along one set of labels: at them, between them, or past their end."""

from dataclasses import replace

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.problem.observation import periods
from histmatch.problem.observation.scales import Line
from histmatch.problem.observation.weights import Fault, Rules, Weights


def along(own: Line, wanted: Line, rules: Rules) -> Weights:
    """Return the weights that give each `wanted` label from the output's `own`."""
    if not len(own):
        faults = np.full(len(wanted), int(Fault.ABSENT))
        return Weights.picking(faults, faults)
    if wanted.starts is not None and rules.aggregate:
        return periods.aggregated(own, wanted, rules)
    if own.starts is None and wanted.starts is None:
        found = equal(own, wanted)
    else:
        found = periods.matched(own, wanted, interpolate=rules.interpolate)
    lacking = np.flatnonzero(found.faults == Fault.ABSENT)
    if not len(lacking) or not own.ordered:
        return found
    if rules.interpolate:
        found = found.filled(_between(own.middles(), wanted.middles()), lacking)
    return _past_the_end(found, own, wanted, hold=rules.hold) if own.timed else found


def equal(own: Line, wanted: Line) -> Weights:
    """Give each label the one entry that has it."""
    order = np.argsort(own.places, kind="stable")
    have = own.places[order]
    found = np.zeros(len(wanted), dtype=np.intp)
    faults = np.full(len(wanted), int(Fault.ABSENT))
    for turn in (0, 360, -360) if own.circular else (0,):
        first = np.searchsorted(have, wanted.places + turn - own.slack)
        count = np.searchsorted(have, wanted.places + turn + own.slack, side="right") - first
        new = (faults == Fault.ABSENT) & (count > 0) & np.isfinite(wanted.places)
        found[new] = order[first[new]]
        faults[new] = np.where(count[new] > 1, Fault.TWICE, Fault.NONE)
    return Weights.picking(found, faults)


def _between(own: Line, wanted: Line) -> Weights:
    """Interpolate linearly, and never beyond the output's labels."""
    order = np.argsort(own.places, kind="stable")
    order = order[np.isfinite(own.places[order])]
    have = own.places[order]
    want = wanted.places
    if own.circular:
        order, have = _unwrapped(order, have)
        want = have[0] + (want - have[0]) % 360
    after = np.searchsorted(have, want)
    inside = (after > 0) & (after < len(have))
    rows = np.flatnonzero(inside)
    right = after[rows]
    share = (want[rows] - have[right - 1]) / (have[right] - have[right - 1])
    return Weights(
        np.tile(rows, 2),
        np.append(order[right - 1], order[right]),
        np.append(1 - share, share),
        np.where(inside, Fault.NONE, Fault.ABSENT),
    )


def _unwrapped(order: Ints, longitudes: Floats) -> tuple[Ints, Floats]:
    """Return longitudes rising from the edge of their region, or once round if they have none."""
    turned, firsts = np.unique(longitudes % 360, return_index=True)
    gaps = np.diff(turned, append=turned[0] + 360)
    edge = int(gaps.argmax()) + 1
    order = np.roll(order[firsts], -edge)
    turned = np.append(turned[edge:], turned[:edge] + 360)
    if len(gaps) < 3 or gaps.max() > 1.5 * np.sort(gaps)[-2]:
        return order, turned
    return np.append(order, order[0]), np.append(turned, turned[0] + 360)


def _past_the_end(found: Weights, own: Line, wanted: Line, *, hold: bool) -> Weights:
    """Mark the labels that come after the output's last, or `hold` its last value for them."""
    have = own.middles().places
    want = wanted.middles().places
    last = len(have) - 1 - int(np.nanargmax(have[::-1]))
    later = np.flatnonzero((found.faults == Fault.ABSENT) & (want > have[last]))
    faults = np.full(len(wanted), int(Fault.NONE if hold else Fault.ENDED))
    return found.filled(Weights.picking(np.full(len(wanted), last), faults), later)


def falling(line: Line) -> Line:
    """Return the line the other way round, for a curve whose labels fall as it goes on."""
    return replace(line, places=-line.places)
