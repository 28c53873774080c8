"""An input that is held at one value, though runs may have varied it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from histmatch._errors import InputTypeError
from histmatch._types import Bools, Floats
from histmatch.problem.inputs import (
    Categorical,
    Input,
    LogUniform,
    Uniform,
    describe,
    features,
    place,
)

_ASIDE = 1000.0  # all of [0, 1] is the value, so others lie this far beyond it


@dataclass(frozen=True, init=False, repr=False)
class Fixed(Categorical):
    """An input that is held at `value`: a number, a text or a boolean.

    The simulator still gets it, and runs that gave it other values still inform the emulators.
    """

    _varied: Input | None = field(compare=False)

    def __init__(self, value: object) -> None:
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, str | int | float) or value != value or value in (np.inf, -np.inf):
            raise InputTypeError(
                f"Fixed takes a finite number, a text or a boolean; got {value!r}."
            )
        object.__setattr__(self, "choices", (value,))
        object.__setattr__(self, "_varied", None)

    @property
    def value(self) -> Any:
        """The value."""
        return self.choices[0]

    @cached_property
    def _axis(self) -> Input:
        if self._varied is not None:
            return self._varied
        if isinstance(self.value, str | bool):
            return Categorical([self.value, not self.value if self.value in (True, False) else " "])
        return Uniform(self.value - (abs(self.value) or 1), self.value + (abs(self.value) or 1))

    def to_unit(self, values: NDArray[Any]) -> Floats:
        if not isinstance(self._axis, Categorical):
            values = np.asarray(pd.to_numeric(values, errors="coerce"), dtype=float)
        own = place(self._axis, values)
        return np.where(np.abs(own - self._held) < 1e-9, 0.5, _ASIDE + own)

    _place = to_unit

    @cached_property
    def _held(self) -> float:
        kind = object if isinstance(self._axis, Categorical) else float
        return float(self._axis.to_unit(np.array([self.value], dtype=kind))[0])

    def _supports(self, values: NDArray[Any]) -> Bools:
        return np.asarray(self.to_unit(values) == 0.5)

    def _features(self, unit: Floats) -> Floats:
        return features(self._axis, np.where(np.abs(unit) <= 1, self._held, unit - _ASIDE))

    def _describe(self) -> dict[str, Any]:
        varied = {} if self._varied is None else {"varied": describe(self._varied)}
        return {"kind": "fixed", "value": self.value, **varied}

    def __repr__(self) -> str:
        return f"Fixed({self.value!r})"


def fixed_along(value: object, varied: Input | None) -> Fixed:
    """Return a fixed input whose other values the emulators see as those of `varied`."""
    fixed = Fixed(value)
    object.__setattr__(fixed, "_varied", varied)
    return fixed


def fixed_among(value: Any, seen: Sequence[Any], before: Input | None) -> Fixed:
    """Return a fixed input whose axis spans the values `seen` in runs, as it was `before`."""
    values = list(dict.fromkeys([value, *seen]))
    before = axis_of(before) if before else None
    if len(values) == 1:
        return Fixed(value)
    if isinstance(before, Categorical) or any(isinstance(each, str | bool) for each in values):
        return fixed_along(value, Categorical(values))
    kind = LogUniform if before and before.log and min(values) > 0 else Uniform
    return fixed_along(value, kind(min(values), max(values)))


def axis_of(kind: Input) -> Input:
    """Return the input itself or, for a fixed one, an input that can take other values too."""
    return kind._axis if isinstance(kind, Fixed) else kind
