"""Laying an array's elements out along an x axis."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from histmatch._types import Ints
from histmatch.problem.labels import Axes, Axis, entries, every_coordinate, meaningful, say


class Curves(NamedTuple):
    """An `axis` with a label for each element, and the elements of each curve from left to right.

    `rows` has a curve for each site, or one without a name. Stations are not `joined` by lines.
    """

    axis: Axis
    rows: dict[str, Ints]
    joined: bool = True


def curves_of(axes: Axes) -> Curves:
    """Return a curve for each series in an array. What has no times is laid out flat."""
    shape = tuple(map(len, axes))
    count = int(np.prod(shape))
    running = _running(axes)
    if running is None:
        if len(axes) > 1 or not meaningful(axes):
            return Curves(Axis("Element", "position", tuple(range(count))), {"": np.arange(count)})
        stations = tuple(say(axes, [k]) for k in range(count))
        title = axes[0].name or ", ".join(each.name for each in axes[0].naming if each.name)
        return Curves(Axis(title, "text", stations), {"": np.arange(count)}, joined=False)
    along, j = running
    sites = [(each, j) for each in axes[j].naming if each is not along and along is not axes[j]]
    sites += [(axis, k) for k, axis in enumerate(axes) if k != j and len(axis) > 1]
    levels = [np.array([a.say(i) for i in range(len(a))])[entries(shape, [k])] for a, k in sites]
    names = np.array([", ".join(parts) for parts in zip(*levels, strict=True)] or [""] * count)
    axis = replace(along.take(entries(shape, [j]).tolist()), coordinates=())
    order = np.argsort(axis.places, kind="stable")
    rows: dict[str, list[int]] = {str(name): [] for name in names}
    for k in order:
        rows[names[k]].append(k)
    return Curves(axis, {name: np.array(own) for name, own in rows.items()})


def _running(axes: Axes) -> tuple[Axis, int] | None:
    """Return the labels that curves run along, and their dimension: times, or else a quantity."""
    found = [(axis, over[0]) for axis, over in every_coordinate(axes) if len(over) == 1]
    timed = [(axis, j) for axis, j in found if axis.timed and len(set(axis.labels)) > 1]
    if timed or len(axes) > 1:
        return timed[0] if timed else None
    own = axes[0]
    levels = own.naming if own.kind == "points" else (own,)
    numbers = [a for a in levels if a.kind == "number" and a.role != "id"]
    numbers = [a for a in numbers if len(levels) == 1 or a.key not in ("lat", "lon", "x", "y")]
    return (numbers[0], 0) if len(numbers) == 1 else None
