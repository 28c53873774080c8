"""A wave's record and models as JSON beside a block of arrays, and back, by the `schema`."""

import dataclasses
import math
import zlib
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from histmatch._messages import Argument, Message, Phrase, Step, Term
from histmatch.emulators._protocol import Emulator
from histmatch.problem.estimate import Estimate
from histmatch.study.storage.file import Packed, newer
from histmatch.study.storage.schema import KINDS

_NUMBERS = {"f": "<f8", "i": "<i8", "b": "|b1"}


def _term_data(part: str | Term) -> str | dict[str, object]:
    """Write one part of a note. A phrase is stored as Python words it."""
    if isinstance(part, Argument):
        return {"argument": [part.name, None if part.value is ... else part.value]}
    if isinstance(part, Step):
        return {"step": [part.name, list(part.runs)]}
    return {"phrase": part.value} if isinstance(part, Phrase) else str(part)


def _term_from(data: object) -> str | Term:
    """Read what `_term_data` wrote. A phrase that has since been reworded stays plain text."""
    match data:
        case {"argument": [name, value]}:
            return Argument(name, value)
        case {"step": [name, runs]}:
            return Step(name, tuple(runs))
        case {"phrase": text}:
            return next((phrase for phrase in Phrase if phrase.value == text), str(text))
    return str(data)


def pack(whole: object) -> Packed:
    """Write out plain data. Equal arrays are kept once."""
    names = {kind.working: name for name, kind in KINDS.items()}
    places: dict[bytes, int] = {}
    end = 0

    def array(values: NDArray[np.generic]) -> list[object]:
        nonlocal end
        # Sums round by the order in memory, and a reopened study must go on to the same bits.
        order: Literal["C", "F"] = (
            "F" if values.ndim == 2 and values.strides[0] < values.strides[1] else "C"
        )
        flat = values.astype(_NUMBERS[values.dtype.kind]).ravel(order)
        # With the numbers' first bytes together, then their second, there is more to compress.
        raw = flat.view(np.uint8).reshape(-1, flat.itemsize).T.tobytes()
        if raw not in places:
            places[raw] = end
            end = end + len(raw)
        return [places[raw], values.dtype.kind, order, *values.shape]

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray):
            return {"array": array(value)}
        if isinstance(value, Estimate):
            return {"estimate": list(value)}
        if isinstance(value, Message):
            return {"message": [_term_data(part) for part in value.parts]}
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        if isinstance(value, list | dict):
            return {"json": value}
        if dataclasses.is_dataclass(value):
            name = names[type(value)]
            kind = KINDS[name]
            fields = {key: getattr(value, own) for key, own in kind.attributes.items()}
            for key, converter in kind.converters.items():
                fields[key] = converter.write(fields[key])
            return {name: {key: plain(field) for key, field in fields.items()}}
        return value.item() if isinstance(value, np.generic) else value

    body = plain(whole)
    return Packed(body, zlib.compress(b"".join(places), 1))


def unpack(packed: Packed, emulator: Emulator | None = None) -> Any:
    """Rebuild what `pack` wrote, with the study's `emulator` wherever one was left out."""
    raw = zlib.decompress(packed.arrays)

    def array(start: int, kind: str, order: Literal["C", "F"], *shape: int) -> NDArray[np.generic]:
        numbers = np.dtype(_NUMBERS[kind])
        size = math.prod(shape) * numbers.itemsize
        planes = np.frombuffer(raw, np.uint8, size, start).reshape(numbers.itemsize, -1)
        return planes.T.copy().view(numbers).reshape(-1).reshape(shape, order=order)

    def rebuilt(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(rebuilt, value))
        if not isinstance(value, dict):
            return value
        ((name, body),) = value.items()
        if name in ("array", "estimate", "json"):
            return body if name == "json" else (array if name == "array" else Estimate)(*body)
        if name == "message":
            return Message(*map(_term_from, body))
        if name not in KINDS:
            raise newer(f"a model of the kind {name!r}")
        kind = KINDS[name]
        if unknown := body.keys() - kind.attributes.keys():
            raise newer(f"the field {min(unknown)!r} of {name!r}")
        fields = {kind.attributes[key]: rebuilt(item) for key, item in body.items()}
        for key, converter in kind.converters.items():
            fields[kind.attributes[key]] = converter.read(fields[kind.attributes[key]])
        if kind.emulator is not None:
            fields[kind.emulator] = emulator
        return kind.working(**fields)

    return rebuilt(packed.body)
