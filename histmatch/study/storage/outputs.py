"""A run's outputs as JSON, in which a large array is one entry."""

import base64
import json
import zlib
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from itertools import compress

import numpy as np

from histmatch._types import Ints
from histmatch.problem.elements import element_index, element_names, parent_name
from histmatch.problem.packed import MANY, OutputNames, PackedOutputs


def _text(raw: bytes) -> str:
    return base64.b64encode(zlib.compress(raw, 1)).decode()


def _bytes(text: str) -> bytes:
    return zlib.decompress(base64.b64decode(text))


@lru_cache(maxsize=16)
def _entries(layout: OutputNames) -> dict[str, tuple[Ints, dict[str, object]] | None]:
    """Return the places of each large array with its shape and mask, and None for other names."""
    groups = defaultdict(list)
    for k, name in enumerate(layout.names):
        groups[parent_name(name), len(element_index(name))].append(k)
    arrays: dict[str, tuple[Ints, dict[str, object]]] = {}
    hidden = set()
    for (parent, _), places in groups.items():
        if len(places) <= MANY or parent in layout.places or parent in arrays:
            continue
        indices = np.array([element_index(layout.names[k]) for k in places])
        shape = tuple((indices.max(axis=0) + 1).tolist())
        if np.prod(shape, dtype=float) > 100 * len(places):
            continue
        flat = np.ravel_multi_index(tuple(indices.T), shape)
        present = np.zeros(shape, dtype=bool)
        present.flat[flat] = True
        order = np.array(places)[np.argsort(flat)]
        if [layout.names[k] for k in order] == [
            *compress(element_names(parent, shape), present.flat)
        ]:
            arrays[parent] = order, {"shape": shape, "present": _text(present.tobytes())}
            hidden.update(places)
    keys = (parent_name(name) if k in hidden else name for k, name in enumerate(layout.names))
    return {key: arrays.get(key) for key in keys}


def encode(outputs: Mapping[str, float | str]) -> str:
    """Write the outputs."""
    if not isinstance(outputs, PackedOutputs) or any(map(element_index, outputs.texts)):
        return json.dumps(dict(outputs))
    entries: dict[str, object] = {}
    for name, array in _entries(outputs.layout).items():
        if array is None:
            entries[name] = outputs[name]
        else:  # with the numbers' first bytes together, then their second, more can be compressed
            planes = outputs.numbers[array[0]].astype("<f8").view(np.uint8).reshape(-1, 8).T
            entries[name] = array[1] | {"numbers": _text(planes.tobytes())}
    return json.dumps(entries)


def decode(text: str) -> dict[str, float | str]:
    """Read what `encode` wrote."""
    outputs: dict[str, float | str] = {}
    for name, entry in json.loads(text).items():
        if not isinstance(entry, dict):
            outputs[name] = entry
            continue
        names = compress(element_names(name, tuple(entry["shape"])), _bytes(entry["present"]))
        planes = np.frombuffer(_bytes(entry["numbers"]), np.uint8).reshape(8, -1)
        outputs.update(zip(names, planes.T.copy().view("<f8").ravel().tolist(), strict=True))
    return outputs
