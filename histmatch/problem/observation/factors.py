"""The weights along those of an output's dimensions that share their deciding labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from histmatch._types import Ints
from histmatch.problem.labels import Axes, Axis, entries
from histmatch.problem.observation import lines
from histmatch.problem.observation.coordinates import Pair
from histmatch.problem.observation.globe import on_globe
from histmatch.problem.observation.scales import Line, on_one_scale
from histmatch.problem.observation.weights import Rules, Weights


@dataclass(frozen=True, eq=False)
class Factor:
    """The `weights` along some of the output's dimensions.

    Each of the target's elements is one of their `rows`, and each of their columns lies at one of
    the `offsets` in the flattened output.
    """

    pairs: Sequence[Pair]
    weights: Weights
    rows: Ints
    offsets: Ints
    entries: list[Ints]

    def label(self, row: int) -> str:
        sides = zip(self.pairs, self.entries, strict=True)
        return " ".join(pair.wanted.axis.say(int(own[row])) for pair, own in sides)

    def extreme(self, *, last: bool) -> str:
        """Write the output's first or last label."""
        axis = self.pairs[-1].own.axis
        return axis.say(int(np.nanargmax(axis.places) if last else np.nanargmin(axis.places)))


def time_dimension(axes: Axes) -> int | None:
    """Return the dimension along which a run goes on: that of time, or a curve's only one."""
    timed = [j for j, axis in enumerate(axes) if axis.timed]
    if timed:
        return timed[0]
    curve = len(axes) == 1 and axes[0].kind in ("number", "position")
    return 0 if curve and axes[0].key not in ("lat", "lon") else None


def factor_of(own: Axes, wanted: Axes, pairs: Sequence[Pair], rules: Rules) -> Factor:
    """Work out the weights along the output's dimensions that some pairs of labels share."""
    # Only the last labels can be read between; a time goes there, or else the place.
    pairs = sorted(pairs, key=lambda p: (p.own.axis.timed, p.own.axis.kind != "text"))
    own_shape = tuple(map(len, own))
    wanted_shape = tuple(map(len, wanted))
    have = sorted({j for pair in pairs for j in pair.own.dimensions})
    want = sorted({j for pair in pairs for j in pair.wanted.dimensions})

    def part(shape: Sequence[int], dimensions: Sequence[int]) -> list[int]:
        return [size if j in dimensions else 1 for j, size in enumerate(shape)]

    own_entries = [entries(part(own_shape, have), pair.own.dimensions) for pair in pairs]
    wanted_entries = [entries(part(wanted_shape, want), pair.wanted.dimensions) for pair in pairs]
    scales = []
    for pair, mine, theirs in zip(pairs, own_entries, wanted_entries, strict=True):
        line, other = _lines(pair, curve=len(own) == len(pairs) == 1)
        scales.append((line.take(mine), other.take(theirs)))
    geographic = [pair.own.axis.key for pair in pairs[-2:]]
    if all(pair.own.axis.kind == pair.wanted.axis.kind == "position" for pair in pairs):
        weights = Weights.identity(len(own_entries[0]))
    elif sorted(geographic) == ["lat", "lon"]:
        if geographic[0] == "lon":
            scales[-2:] = scales[:-3:-1]
        weights = _in_groups(scales[:-2], scales[-2:], rules)
    else:
        weights = _in_groups(scales[:-1], scales[-1:], rules)
    corners = np.indices(part(own_shape, have)).reshape(len(own_shape), -1)
    offsets = np.ravel_multi_index(tuple(corners), np.maximum(own_shape, 1))
    return Factor(pairs, weights, entries(wanted_shape, want), offsets, wanted_entries)


def _lines(pair: Pair, *, curve: bool) -> tuple[Line, Line]:
    """Put a pair on one scale. The one axis of a `curve` may end early, whatever it is called."""
    own, wanted = on_one_scale(pair.own.axis, pair.wanted.axis)
    axis: Axis = pair.own.axis
    counting = "position" in (axis.kind, pair.wanted.axis.kind)
    if not curve or counting or own.timed or time_dimension((axis,)) is None or axis.role:
        return own, wanted
    steps = np.diff(own.places)
    if len(steps) and (steps < 0).all() and own.starts is None and wanted.starts is None:
        own = lines.falling(own)
        wanted = lines.falling(wanted)
    elif (steps < 0).any():
        return own, wanted
    return replace(own, timed=True), wanted


def _in_groups(
    exact: Sequence[tuple[Line, Line]], last: Sequence[tuple[Line, Line]], rules: Rules
) -> Weights:
    """Read along the `last` labels, within each group of entries that agree in the `exact` ones."""
    own_groups: dict[tuple[float, ...], list[int]] = {}
    wanted_groups: dict[tuple[float, ...], list[int]] = {}
    own_keys = []
    wanted_keys = []
    for own, wanted in exact:
        _, firsts, codes = np.unique(own.places, return_index=True, return_inverse=True)
        found = lines.along(own.take(firsts), wanted, Rules())
        theirs = np.full(len(wanted), -1)
        theirs[found.rows] = found.columns
        own_keys.append(codes.tolist())
        wanted_keys.append(theirs.tolist())
    if not exact:
        return _read(last, rules)
    for groups, keys in ((own_groups, own_keys), (wanted_groups, wanted_keys)):
        for k, key in enumerate(zip(*keys, strict=True)):
            groups.setdefault(key, []).append(k)
    parts = []
    for key in wanted_groups.keys() & own_groups.keys():
        rows = np.array(wanted_groups[key])
        columns = np.array(own_groups[key])
        within = [(own.take(columns), wanted.take(rows)) for own, wanted in last]
        parts.append((rows, columns, _read(within, rules)))
    return Weights.combined(len(last[0][1]), parts)


def _read(scales: Sequence[tuple[Line, Line]], rules: Rules) -> Weights:
    """Read along one set of labels, or at latitudes and longitudes."""
    if len(scales) == 1:
        return lines.along(*scales[0], rules)
    own, wanted = (
        np.column_stack([line.places for line in side]) for side in zip(*scales, strict=True)
    )
    return on_globe(own, wanted, interpolate=rules.interpolate)
