"""What the simulator's outputs should be."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from histmatch._errors import InputError, InputTypeError, hinted, listing
from histmatch._types import Floats
from histmatch.problem.space import check_name


def _numbers(name: str, given: ArrayLike) -> Floats:
    try:
        if isinstance(given, str | bool) or given is None:
            raise TypeError
        if np.iscomplexobj(given):
            raise TypeError
        if isinstance(given, np.ma.MaskedArray):  # a masked entry is a gap, not its fill value
            given = np.ma.filled(given.astype(float), np.nan)
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputTypeError(
            f"{name} must be a number or an array of them; got {given!r}."
        ) from None


def _variance(prefix: str, sd: ArrayLike | None, variance: ArrayLike | None) -> Floats:
    if sd is not None and variance is not None:
        raise InputError(f"give {prefix}sd or {prefix}variance, not both.")
    name, given = (f"{prefix}sd", sd) if sd is not None else (f"{prefix}variance", variance)
    values = _numbers(name, 0.0 if given is None else given)
    if (values < 0).any() or np.isinf(values).any():
        raise InputError(f"{name} must be finite and not negative; got {given!r}.")
    if sd is None:
        return values
    if ((values > 1e150) | ((values > 0) & (values < 1e-150))).any():
        raise InputError(f"{name} must be 0 or from 1e-150 to 1e150; change the output's units.")
    return values**2


@dataclass(frozen=True, init=False, eq=False)
class Target:
    """An observation of one output, with its errors.

    Parameters
    ----------
    value
        What was observed: a number, or an array for an array output, with NaN in the gaps.
    sd, variance
        The measurement error. Give one of them, by name.
    discrepancy_sd, discrepancy_variance
        How far the simulator may be from reality even at its best input.

    Attributes
    ----------
    low, high
        The ends of the interval; both equal the value for an observation.
    variance, discrepancy_variance
        The two errors as variances.
    """

    low: Any
    high: Any
    variance: Any
    discrepancy_variance: Any

    @hinted
    def __init__(
        self,
        value: ArrayLike,
        *unnamed: object,
        sd: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        discrepancy_sd: ArrayLike | None = None,
        discrepancy_variance: ArrayLike | None = None,
    ) -> None:
        if unnamed:
            raise InputTypeError(
                f"Target({value!r}, {unnamed[0]!r}) is ambiguous: write sd= or variance=, or use "
                "Target.between(low, high) for an interval."
            )
        if all(error is None for error in (sd, variance, discrepancy_sd, discrepancy_variance)):
            raise InputError(
                f"Target({value!r}) needs its error: give sd= or variance=, or use "
                "Target.between(low, high)."
            )
        values = _numbers("a target's value", value)
        if np.isinf(values).any():
            raise InputError("a target's value must be finite; see Target.above and Target.below.")
        discrepancy = _variance("discrepancy_", discrepancy_sd, discrepancy_variance)
        self._fill(values, values, _variance("", sd, variance), discrepancy)

    def _fill(self, *parts: Floats) -> None:
        try:
            arrays = [np.broadcast_to(part, np.broadcast(*parts[:2]).shape) for part in parts]
        except ValueError:
            shapes = listing(dict.fromkeys(part.shape for part in parts if part.ndim))
            raise InputError(
                f"a target's errors must be single numbers or have its shape; got shapes {shapes}."
            ) from None
        low, high, variance, discrepancy = arrays
        seen = ~(np.isnan(low) | np.isnan(high))
        if not seen.any():
            raise InputError("a target needs at least one value that is not NaN.")
        if np.isnan((variance + discrepancy)[seen]).any():
            raise InputError("a target's error is NaN where its value is not; give each value one.")
        for field, array in zip(self.__dataclass_fields__, arrays, strict=True):
            object.__setattr__(self, field, array if array.ndim else float(array))

    @classmethod
    @hinted
    def between(
        cls,
        low: ArrayLike,
        high: ArrayLike,
        *,
        discrepancy_sd: ArrayLike | None = None,
        discrepancy_variance: ArrayLike | None = None,
    ) -> "Target":
        """An output that should lie from `low` to `high`."""
        target = cls.__new__(cls)
        discrepancy = _variance("discrepancy_", discrepancy_sd, discrepancy_variance)
        target._fill(_numbers("low", low), _numbers("high", high), np.zeros(()), discrepancy)
        if np.any(target.low > target.high):
            raise InputError(
                f"the target's bounds ({low!s}, {high!s}) are reversed; give (low, high)."
            )
        if np.any(target.low == target.high):
            raise InputError(
                f"the target's bounds ({low!s}, {high!s}) have zero width; use Target(value, "
                "sd=...)."
            )
        if np.any(np.isinf(target.low) & np.isinf(target.high)):
            raise InputError("a target needs at least one finite bound.")
        return target

    @classmethod
    @hinted
    def above(
        cls,
        low: ArrayLike,
        *,
        discrepancy_sd: ArrayLike | None = None,
        discrepancy_variance: ArrayLike | None = None,
    ) -> "Target":
        """An output that should be at least `low`."""
        return cls.between(
            low, math.inf, discrepancy_sd=discrepancy_sd, discrepancy_variance=discrepancy_variance
        )

    @classmethod
    @hinted
    def below(
        cls,
        high: ArrayLike,
        *,
        discrepancy_sd: ArrayLike | None = None,
        discrepancy_variance: ArrayLike | None = None,
    ) -> "Target":
        """An output that should be at most `high`."""
        return cls.between(
            -math.inf,
            high,
            discrepancy_sd=discrepancy_sd,
            discrepancy_variance=discrepancy_variance,
        )

    @property
    def value(self) -> Any:
        """The observation, the middle of an interval, or the limit of a one-sided target."""
        low = np.where(np.isinf(self.low), self.high, self.low)
        return ((low + np.where(np.isinf(self.high), self.low, self.high)) / 2)[()]

    @property
    def sd(self) -> Any:
        """The measurement error as a standard deviation."""
        return self.variance**0.5

    @property
    def discrepancy_sd(self) -> Any:
        """The discrepancy as a standard deviation."""
        return self.discrepancy_variance**0.5

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Target) and str(target_data(self)) == str(target_data(other))

    def __hash__(self) -> int:
        return hash(str(target_data(self)))

    def __repr__(self) -> str:
        if np.ndim(self.low):
            return f"Target(<array of shape {self.low.shape}>)"
        tail = f", discrepancy_sd={self.discrepancy_sd:g})" if self.discrepancy_variance else ")"
        if self.low == self.high:
            return f"Target({self.low:.10g}, sd={self.sd:g}{tail}"
        if math.isinf(self.high):
            return f"Target.above({self.low:.10g}{tail}"
        if math.isinf(self.low):
            return f"Target.below({self.high:.10g}{tail}"
        return f"Target.between({self.low:.10g}, {self.high:.10g}{tail}"


def target_data(target: Target) -> dict[str, Any]:
    """Return plain data from which `target_from` rebuilds a target."""
    return {key: np.asarray(getattr(target, key)).tolist() for key in Target.__dataclass_fields__}


def target_from(data: Mapping[str, Any]) -> Target:
    """Rebuild a target."""
    target = Target.__new__(Target)
    target._fill(*(np.array(data[key], dtype=float) for key in Target.__dataclass_fields__))
    return target


def element_name(name: str, index: tuple[int, ...]) -> str:
    """Name the column of one element of an array output: ``cases[3]``, ``field[0,2]``."""
    return f"{name}[{','.join(map(str, index))}]" if index else name


@dataclass(frozen=True, eq=False)
class TargetTable:
    """Targets laid flat: an entry for each observed column of the runs, gaps left out."""

    columns: tuple[str, ...]
    parents: tuple[str, ...]
    low: Floats
    high: Floats
    variance: Floats
    discrepancy_variance: Floats

    @classmethod
    def of(cls, targets: Mapping[str, Target]) -> "TargetTable":
        """Check a user's targets and flatten them."""
        example = "{'peak': hm.Target(130, sd=2)}"
        if not isinstance(targets, Mapping):
            raise InputTypeError(f"targets must be a dict like {example}; got {targets!r}.")
        if not targets:
            raise InputError(f"at least one target is needed, as in {example}.")
        columns, parents, rows = [], [], []
        for name, target in targets.items():
            check_name("a target", name)
            if not isinstance(target, Target):
                raise InputTypeError(
                    f"target {name!r} must be hm.Target(value, sd=...) or "
                    f"hm.Target.between(low, high); got {target!r}."
                )
            parts = np.stack([getattr(target, key) for key in target.__dataclass_fields__], axis=-1)
            for index in np.ndindex(parts.shape[:-1]):
                if not np.isnan(parts[index][:2]).any():
                    columns.append(element_name(name, index))
                    parents.append(name)
                    rows.append(parts[index])
        if len(set(columns)) < len(columns):
            twice = next(column for column in columns if columns.count(column) > 1)
            raise InputError(f"{twice!r} has a target of its own and one in its array; keep one.")
        return cls(tuple(columns), tuple(parents), *np.array(rows).T.copy())

    @property
    def total_variance(self) -> Floats:
        """Measurement and discrepancy variance together."""
        return self.variance + self.discrepancy_variance

    def __len__(self) -> int:
        return len(self.columns)
