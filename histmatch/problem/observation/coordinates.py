"""Which of an output's labels meet which of its target's, and which of those decide."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from histmatch._errors import listing
from histmatch.problem.labels import Axes, Axis, every_coordinate
from histmatch.problem.observation.lines import equal
from histmatch.problem.observation.scales import on_one_scale
from histmatch.problem.observation.weights import Fault, PairingError


class Coordinate(NamedTuple):
    """A set of labels, and the dimensions of its array over which it runs."""

    axis: Axis
    dimensions: tuple[int, ...]


class Pair(NamedTuple):
    """The output's `own` labels, and the target's that are `wanted` of them."""

    own: Coordinate
    wanted: Coordinate


def deciding_pairs(own: Axes, wanted: Axes) -> list[list[Pair]]:
    """Return the pairs of labels that decide, grouped by the output's dimensions that they share.

    Axes that one side leaves without labels are paired as positions.
    """
    have = [Coordinate(*each) for each in every_coordinate(own)]
    want = [Coordinate(*each) for each in every_coordinate(wanted)]
    groups = [_deciding(group) for group in _grouped(_by_name(have, want))]
    pairs = [pair for group in groups for pair in group]
    pairs += _by_labels(own, wanted, pairs)
    pairs += _by_elimination(own, wanted, pairs)
    _require_levels(want, pairs)
    return _grouped(pairs)


def _by_name(have: Sequence[Coordinate], want: Sequence[Coordinate]) -> list[Pair]:
    """Pair the labels of the same name, and then any lone station ids and dates."""
    pairs = [Pair(a, b) for a in have for b in want if a.axis.key and a.axis.key == b.axis.key]
    for alike in (_is_id, _is_dated):
        own, wanted = ([c for c in side if alike(c.axis)] for side in (have, want))
        taken = any(alike(pair.own.axis) or alike(pair.wanted.axis) for pair in pairs)
        if len(own) == len(wanted) == 1 and not taken:
            pairs.append(Pair(own[0], wanted[0]))
    for own_id in (c for c in have if _names_points(c.axis)):
        for wanted_id in (c for c in want if _names_points(c.axis)):
            taken = any(own_id is pair.own or wanted_id is pair.wanted for pair in pairs)
            if not taken and _overlap(own_id.axis, wanted_id.axis) == 1:
                pairs.append(Pair(own_id, wanted_id))
    return pairs


def _is_id(axis: Axis) -> bool:
    return axis.role == "id"


def _is_dated(axis: Axis) -> bool:
    return axis.dated


def _names_points(axis: Axis) -> bool:
    return axis.role == "id" or axis.kind == "text"


def _grouped(pairs: Sequence[Pair]) -> list[list[Pair]]:
    groups: list[list[Pair]] = []
    for pair in pairs:
        linked = [g for g in groups if set(pair.own.dimensions) & _dimensions(g, "own")]
        groups = [g for g in groups if not any(g is other for other in linked)]
        groups.append([*(each for group in linked for each in group), pair])
    return groups


def _dimensions(pairs: Sequence[Pair], side: str) -> set[int]:
    return {j for pair in pairs for j in getattr(pair, side).dimensions}


def _is_counter(axis: Axis) -> bool:
    """Tell whether the labels only number the entries, from 0 or from 1."""
    return axis.kind == "number" and any(
        axis.labels == tuple(range(first, first + len(axis))) for first in (0, 1)
    )


def _rank(pair: Pair) -> int:
    """Say how surely a pair of labels tells which entry is which; the surest have the least."""
    sides = pair.own.axis, pair.wanted.axis
    if any(axis.role == "id" for axis in sides):
        return 0
    if any(axis.dated for axis in sides):
        return 1
    if any(axis.kind == "text" for axis in sides):
        return 2
    if sides[0].key in ("lat", "lon"):
        return 3
    if any(map(_is_counter, sides)) and not sides[0].timed:
        return 5
    whole = all(label % 1 == 0 for label in sides[0].labels)
    return 4 if whole or sides[0].timed or sides[0].coordinates else 6


def _deciding(group: Sequence[Pair]) -> list[Pair]:
    """Return all levels of an index, and the surest other labels that tell the entries apart."""
    chosen = [pair for pair in group if "level" in (pair.own.axis.role, pair.wanted.axis.role)]
    whole = _dimensions(group, "own")
    for rank in sorted(set(map(_rank, group))):
        if _dimensions(chosen, "own") == whole and _distinct([pair.own for pair in chosen]):
            break
        chosen += [p for p in group if _rank(p) == rank and not any(p is c for c in chosen)]
    return chosen


def _distinct(coordinates: Sequence[Coordinate]) -> bool:
    """Tell whether no two entries have the same labels. A grid's are taken to differ."""
    if len({each.dimensions for each in coordinates}) > 1 or coordinates[0].axis.across:
        return True
    rows = list(zip(*(each.axis.labels for each in coordinates), strict=True))
    return len(set(rows)) == len(rows)


def _overlap(own: Axis, wanted: Axis) -> float:
    """Return the share of the wanted labels that the output has."""
    try:
        have, want = on_one_scale(own, wanted)
    except PairingError:
        return 0.0
    return float(np.mean(equal(have, want).faults != Fault.ABSENT)) if len(want) else 0.0


def _open(axes: Axes, pairs: Sequence[Pair], side: str) -> list[int]:
    return [j for j in range(len(axes)) if j not in _dimensions(pairs, side)]


def _by_labels(own: Axes, wanted: Axes, pairs: Sequence[Pair]) -> list[Pair]:
    """Pair axes whose names say nothing by the labels that they share."""
    found = list(pairs)

    def candidates(axes: Axes, side: str) -> list[Coordinate]:
        free = _open(axes, found, side)
        every = (Coordinate(*each) for each in every_coordinate(axes))
        used = [getattr(pair, side).axis for pair in found]
        return [
            c
            for c in every
            if (c.axis is axes[c.dimensions[0]] and c.dimensions[0] in free)
            or (c.axis.role == "level" and not any(c.axis is axis for axis in used))
        ]

    while True:
        options = [
            (_overlap(a.axis, b.axis), a.dimensions == b.dimensions, Pair(a, b))
            for a in candidates(own, "own")
            for b in candidates(wanted, "wanted")
            if not _at_odds(a.axis, b.axis)
        ]
        best = max(options, key=lambda option: option[:2], default=None)
        if best is None or best[0] < 0.5:
            return found[len(pairs) :]
        found.append(best[2])


def _at_odds(own: Axis, wanted: Axis) -> bool:
    """Tell whether two axes are plainly of different things, whatever labels they share."""
    keys = {own.key, wanted.key}
    geographic = len(keys & {"lat", "lon"})
    return geographic == 2 or (geographic == 1 and (own.timed or wanted.timed))


def _by_elimination(own: Axes, wanted: Axes, pairs: Sequence[Pair]) -> list[Pair]:
    """Pair the axes that are left by their names, and then in their order."""
    have = _open(own, pairs, "own")
    want = _open(wanted, pairs, "wanted")
    matches = [(i, j) for i in have for j in want if own[i].key and own[i].key == wanted[j].key]
    have = [i for i in have if i not in dict(matches)]
    want = [j for j in want if j not in dict(matches).values()]
    if len(have) != len(want):  # an axis of length 1 offers no choice
        have = [i for i in have if len(own[i]) != 1]
        want = [j for j in want if len(wanted[j]) != 1]
    if len(have) != len(want):
        raise PairingError(
            f"has the dimensions {_shape(own)} where its target has {_shape(wanted)}; return only "
            "what was observed"
        )
    return [_last_resort(own, i, wanted, j) for i, j in [*matches, *zip(have, want, strict=True)]]


def _shape(axes: Axes) -> str:
    return " × ".join(f"{axis.name} ({len(axis)})".strip() for axis in axes) or "none"


def _has_labels(axes: Axes, j: int) -> bool:
    return any(j in dimensions for _, dimensions in every_coordinate(axes))


def _last_resort(own_axes: Axes, i: int, wanted_axes: Axes, j: int) -> Pair:
    """Pair two axes by their labels if both have any, and else by position."""
    own = own_axes[i]
    wanted = wanted_axes[j]
    if _has_labels(own_axes, i) and _has_labels(wanted_axes, j):
        sides = [_as_one_set(axis, other) for axis, other in ((own, wanted), (wanted, own))]
        if any(side.kind in ("points", "position") for side in sides) or _at_odds(own, wanted):
            raise PairingError(
                f"is labelled by {_names(own_axes, i)}, and its target by "
                f"{_names(wanted_axes, j)}; give both a coordinate of the same name"
            )
        own, wanted = sides
    elif not _counted_alike(own, wanted):
        require_order(wanted)
        if own.dated:
            require_order(own, whose="its own")
        if len(own) != len(wanted):
            raise PairingError(
                f"has {len(own)} values where its target has {len(wanted)}, and no labels by which "
                "to match them"
            )
        own = wanted = Axis("", "position", tuple(range(len(own))))
    return Pair(Coordinate(own, (i,)), Coordinate(wanted, (j,)))


def _as_one_set(axis: Axis, other: Axis) -> Axis:
    """Return the one set of labels that points have, or their levels joined to meet texts."""
    if axis.kind != "points":
        return axis
    if len(axis.naming) == 1:
        return axis.naming[0]
    joined = tuple(map(axis.say, range(len(axis))))
    return replace(axis, kind="text", labels=joined) if other.kind == "text" else axis


def _names(axes: Axes, j: int) -> str:
    names = (axis.name for axis, dimensions in every_coordinate(axes) if j in dimensions)
    return listing(name or "its index" for name in names)


def _counted_alike(own: Axis, wanted: Axis) -> bool:
    """Tell whether pandas' 0, 1, 2, … are labels here, as they are beside a part of themselves."""
    if own.kind == wanted.kind or not {own.kind, wanted.kind} <= {"number", "position"}:
        return False
    counting, numbers = (own, wanted) if own.kind == "position" else (wanted, own)
    if counting is wanted and numbers.labels[: len(counting)] == counting.labels:
        return not counting.name
    whole = all(isinstance(label, int) for label in numbers.labels)
    shared = bool(set(numbers.labels) & set(counting.labels))
    return whole and shared and not numbers.name and not counting.name


def require_order(axis: Axis, whose: str = "its target's") -> None:
    """Refuse to pair by position along dates or numbers that do not rise."""
    levels = [each for each in axis.coordinates if each.dated or each.role == "level"]
    for each in levels if axis.kind == "points" else [axis]:
        if each.kind in ("text", "position") or (axis.kind == "points" and not each.timed):
            continue
        others = [other.labels for other in levels if other is not each and axis.kind == "points"]
        latest: dict[tuple[object, ...], float] = {}
        for k, place in enumerate(each.places.tolist()):
            group = tuple(labels[k] for labels in others)
            if place < latest.get(group, -np.inf):
                raise PairingError(
                    f"cannot be paired by position, since {whose} labels are out of order "
                    f"({each.say(k)} follows a later one). Label both, or sort them"
                )
            latest[group] = place


def _require_levels(want: Sequence[Coordinate], pairs: Sequence[Pair]) -> None:
    """Refuse to give one value to observations that a level of their index tells apart."""
    used = [pair.wanted for pair in pairs]
    for level in (c for c in want if c.axis.role == "level" and len(set(c.axis.labels)) > 1):
        beside = [c for c in used if c.dimensions == level.dimensions]
        if beside and not any(c.axis is level.axis for c in beside) and not _distinct(beside):
            raise PairingError(f"has no labels for {level.axis.name!r}, which its target has")
