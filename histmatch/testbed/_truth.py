"""Plain rejection sampling from boxes: slow, but with nothing to go wrong."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from histmatch._errors import InputError
from histmatch._types import Bools, Floats
from histmatch.problem.estimate import Estimate
from histmatch.problem.space import Space, cube_of

Box: TypeAlias = Mapping[str, tuple[float, float]]
Test: TypeAlias = Callable[[pd.DataFrame], Bools]

_BATCH = 2**14  # small enough for a model's temporaries to stay in the cache
_HITS = 10_000  # gives a volume to 1%
_PATIENCE = 200  # batches without a hit before giving up


def corners(space: Space, boxes: Sequence[Box]) -> tuple[Floats, Floats]:
    """Return the lower and upper corners of the boxes on the unit cube, a row a box."""
    ends = np.tile([0.0, 1.0], (len(boxes), len(space), 1))
    for i, box in enumerate(boxes):
        for name, bounds in box.items():
            kind = space[name]
            # A discrete value maps to the middle of its cell, and the box must hold all the cell.
            half_cell = np.array([-0.5, 0.5]) / kind.levels
            ends[i, space.names.index(name)] = kind.to_unit(np.array(bounds)) + half_cell
    return ends[..., 0].clip(0, 1), ends[..., 1].clip(0, 1)


def _hits(
    space: Space, boxes: Sequence[Box], meets: Test, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield, for each batch of proposals, those that are allowed and meet the targets."""
    low, high = corners(space, boxes)
    sizes = (high - low).prod(axis=1)
    barren = 0
    while barren < _PATIENCE:
        parts = []
        for i, count in enumerate(rng.multinomial(_BATCH, sizes / sizes.sum())):
            unit = low[i] + (high[i] - low[i]) * rng.random((len(space), count)).T
            unit = unit[meets(space.from_unit(unit))]
            # Where boxes overlap only the first counts, or the overlap would be drawn twice.
            earlier = ((unit[:, None] >= low[:i]) & (unit[:, None] < high[:i])).all(axis=2)
            parts.append(unit[~earlier.any(axis=1) & cube_of(space).allowed(unit)])
        found = rng.permutation(np.concatenate(parts))
        barren = 0 if len(found) else barren + 1
        yield found
    raise InputError(
        f"none of {_PATIENCE * _BATCH:,} draws met the targets; give the problem boxes that fit "
        "its true region more closely, or wider targets."
    )


def draw_truth(
    space: Space, boxes: Sequence[Box], meets: Test, n: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Return `n` independent draws from the prior where `meets` is true."""
    batches = _hits(space, boxes, meets, rng)
    found = []
    count = 0
    while count < n:
        found.append(next(batches))
        count += len(found[-1])
    return space.from_unit(np.concatenate(found)[:n])


def count_volume(space: Space, boxes: Sequence[Box], meets: Test) -> Estimate:
    """Return the share of the allowed prior where `meets` is true, with its binomial error."""
    rng = np.random.default_rng(0)
    batches = _hits(space, boxes, meets, rng)
    hits = 0
    draws = 0
    while hits < _HITS:
        hits = hits + len(next(batches))
        draws = draws + _BATCH
    low, high = corners(space, boxes)
    volume = float((high - low).prod(axis=1).sum()) * hits / draws
    relative_variance = 1 / hits - 1 / draws
    if space.constraint is not None:
        allowed = cube_of(space).allowed(rng.random((16 * _BATCH, len(space))))
        volume /= float(allowed.mean())
        relative_variance += 1 / int(allowed.sum()) - 1 / len(allowed)
    return Estimate(volume, volume * math.sqrt(relative_variance))
