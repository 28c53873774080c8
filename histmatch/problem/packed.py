"""The outputs of a run that has very many, held as one array."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np

from histmatch._types import Floats, Ints

MANY = 1000


class OutputNames:
    """The names of some outputs. Runs with the same names share one."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self.places = {name: k for k, name in enumerate(names)}


output_names = lru_cache(maxsize=16)(OutputNames)


class PackedOutputs(Mapping[str, float | str]):
    """Reads like a dict. `numbers` has NaN in the places of the `texts`."""

    def __init__(self, layout: OutputNames, numbers: Floats, texts: dict[str, str]) -> None:
        self.layout = layout
        self.numbers = numbers
        self.texts = texts

    @classmethod
    def of(cls, outputs: Mapping[str, float | str]) -> "PackedOutputs":
        """Pack a dict."""
        texts = {name: value for name, value in outputs.items() if isinstance(value, str)}
        numbers = {**outputs, **dict.fromkeys(texts, math.nan)} if texts else outputs
        return cls(output_names(tuple(outputs)), np.array(list(numbers.values()), float), texts)

    def __getitem__(self, name: str) -> float | str:
        text = self.texts.get(name)
        return float(self.numbers[self.layout.places[name]]) if text is None else text

    def __contains__(self, name: object) -> bool:
        return name in self.layout.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.layout.names)

    def __len__(self) -> int:
        return len(self.numbers)

    def __repr__(self) -> str:
        return repr(dict(self))


def numbers_in(each: Sequence[Mapping[str, float | str]], names: Sequence[str]) -> Floats:
    """Return a row of the named outputs for each run, with NaN for any that is no number."""
    found = np.full((len(each), len(names)), np.nan)
    places: dict[OutputNames, Ints] = {}
    for row, outputs in zip(found, each, strict=True):
        if isinstance(outputs, PackedOutputs):
            if (layout := outputs.layout) not in places:
                places[layout] = np.array([layout.places.get(name, -1) for name in names], np.intp)
            row[:] = np.where(places[layout] < 0, np.nan, outputs.numbers[places[layout]])
        elif outputs:
            row[:] = [v if isinstance(v := outputs.get(n), int | float) else np.nan for n in names]
    return found
