"""The arrays that a run keeps with their labels, as rows of a study's file."""

import hashlib
import json
import math
import zlib
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from histmatch.problem.labels import Axis, Labelled, axes_data, axes_from


@lru_cache(maxsize=64)
def _stored(axis: Axis) -> tuple[str, str]:
    text = json.dumps(axes_data((axis,))[0])
    return hashlib.sha256(text.encode()).hexdigest()[:24], text


def encode(arrays: Mapping[str, Labelled]) -> tuple[str, bytes, dict[str, str]]:
    """Return the arrays' description, their numbers, and each of their axes under its key."""
    axes: dict[str, str] = {}
    described = {}
    numbers = []
    for name, array in arrays.items():
        own = [_stored(axis) for axis in array.axes]
        axes.update(own)
        described[name] = {"axes": [key for key, _ in own], "units": array.units}
        numbers.append(array.values.astype("<f8").ravel())
    # With the numbers' first bytes together, then their second, there is more to compress.
    planes = np.concatenate(numbers).view(np.uint8).reshape(-1, 8).T
    return json.dumps(described), zlib.compress(planes.tobytes(), 1), axes


def decode_axis(text: str) -> Axis:
    """Read one of the axes that `encode` returned."""
    return axes_from([json.loads(text)])[0]


def decode(text: str, data: bytes, axes: Mapping[str, Axis]) -> dict[str, Labelled]:
    """Read what `encode` wrote."""
    planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(8, -1)
    numbers = planes.T.copy().view("<f8").ravel()
    arrays = {}
    start = 0
    for name, described in json.loads(text).items():
        own = tuple(axes[key] for key in described["axes"])
        shape = tuple(map(len, own))
        end = start + math.prod(shape)
        arrays[name] = Labelled(numbers[start:end].reshape(shape), own, described["units"])
        start = end
    return arrays
