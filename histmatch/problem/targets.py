"""What the simulator's outputs should be."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from histmatch._errors import InputError, InputTypeError, check_number, hinted, listing
from histmatch._types import Bools, Floats
from histmatch.problem.alignment import within
from histmatch.problem.labels import Axes, Axis, Labelled, axes_data, axes_from, axes_of
from histmatch.problem.lengths import Lengths, check_lengths

_ARRAYS = ("low", "high", "variance", "discrepancy_variance")
_PERCENT = re.compile(r"\s*(\d+\.?\d*)\s*%\s*")


def _numbers(name: str, given: Any) -> Floats:
    try:
        if isinstance(given, str | bool) or given is None:
            raise TypeError
        if np.iscomplexobj(given):
            raise TypeError
        if isinstance(given, np.ma.MaskedArray):  # a masked entry is a gap, not its fill value
            given = np.ma.filled(given.astype(float), np.nan)
        if isinstance(given, pd.Series | pd.DataFrame):  # pandas has gaps of its own
            given = np.where(given.isna(), np.nan, given.to_numpy(dtype=object))
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputTypeError(
            f"{name} must be a number or an array of them; got {given!r}."
        ) from None


@dataclass(frozen=True, eq=False)
class _Layout:
    """A target's values and their labels, by which its other arrays are put in the same order."""

    values: Floats
    axes: Axes | None

    def read(self, name: str, given: Any) -> Floats:
        values, own = _numbers(name, given), axes_of(given)
        if own is None or self.axes is None:
            return values
        # An error may vary along only some of the axes.
        keys = [axis.key for axis in self.axes]
        if len(own) < len(keys) and all(axis.key in filter(None, keys) for axis in own):
            own = (*(a for a in self.axes if a.key not in [each.key for each in own]), *own)
            values = np.broadcast_to(values, [len(axis) for axis in own])
        try:
            return within(Labelled(values, own), self.axes, ~np.isnan(self.values))
        except InputError as error:
            raise InputError(f"{name} {str(error).partition('; for labels')[0]}.") from None


def _variance(prefix: str, sd: Any, variance: Any, layout: _Layout, *, log: bool = False) -> Floats:
    if sd is not None and variance is not None:
        raise InputError(f"give {prefix}sd or {prefix}variance, not both.")
    name, given = (f"{prefix}sd", sd) if sd is not None else (f"{prefix}variance", variance)
    if isinstance(sd, str) and (percent := _PERCENT.fullmatch(sd)):
        values = np.asarray(float(percent[1]) / 100 * (1 if log else np.abs(layout.values)))
    else:
        values = layout.read(name, 0.0 if given is None else given)
    if (values < 0).any() or np.isinf(values).any():
        raise InputError(f"{name} must be finite and not negative; got {given!r}.")
    if sd is None:
        return values
    if ((values > 1e150) | ((values > 0) & (values < 1e-150))).any():
        raise InputError(f"{name} must be 0 or from 1e-150 to 1e150; change the output's units.")
    return np.asarray(values**2)


def _refuse_vanishing(
    values: Floats, errors: tuple[Floats, Floats], sds: Mapping[str, Any]
) -> None:
    """Refuse a relative error that leaves an observed zero with no error at all."""
    exact = (values == 0) & (errors[0] + errors[1] == 0)
    for name, sd in sds.items():
        if isinstance(sd, str) and exact.any():
            where = f"{exact.sum()} of the observations are" if exact.ndim else "the observation is"
            other = "discrepancy_sd" if name == "sd" else "sd"
            raise InputError(
                f"{name}={sd!r} is relative, and {where} zero, which only an output of exactly 0 "
                f"could then meet. Add a {other} in the output's units, such as the least amount "
                f"that can be detected, or give {name} as numbers."
            )


@dataclass(frozen=True, init=False, eq=False)
class Target:
    """An observation of one output, with its errors.

    Parameters
    ----------
    value
        What was observed: a number, or an array for an array output, with NaN in the gaps. A pandas
        or xarray object is matched to a labelled output by its labels.
    sd, variance
        The measurement error. Give one of them, by name. ``sd="5%"`` is relative to the value.
    discrepancy_sd, discrepancy_variance
        How far the simulator may be from reality even at its best input.
    correlation_length, discrepancy_correlation_length
        The distance over which each error's correlation falls by the factor e: a number in the
        labels' units, ``"10 days"``, ``"300 km"``, or a dict of them by axis. The multivariate
        measure and the posterior use it.
    log
        The errors are those of the natural logarithm.
    bias
        By how much the simulator is known to lie above reality. It is added to the value.
    share
        Of an array, only this share of the elements need be met.
    interpolate
        Read the output linearly between its labels, where it lacks the target's.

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
    _axes: Axes | None = None
    _lengths: tuple[Lengths, Lengths] = ((), ())
    log: bool = False
    share: float = 1.0
    interpolate: bool = False

    @hinted
    def __init__(
        self,
        value: ArrayLike,
        *unnamed: object,
        sd: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        discrepancy_sd: ArrayLike | None = None,
        discrepancy_variance: ArrayLike | None = None,
        correlation_length: Any = None,
        discrepancy_correlation_length: Any = None,
        log: bool = False,
        bias: ArrayLike = 0.0,
        share: float = 1.0,
        interpolate: bool = False,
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
        layout = _Layout(values, axes_of(value))
        errors = (
            _variance("", sd, variance, layout, log=log),
            _variance("discrepancy_", discrepancy_sd, discrepancy_variance, layout, log=log),
        )
        self._fill(values, values, *errors, shift := layout.read("bias", bias))
        if not np.isfinite(np.where(np.isnan(values), 0, shift)).all():
            raise InputError("bias must be finite wherever the value is.")
        self._fill(values + shift, values + shift, *errors)
        if not log:
            _refuse_vanishing(values, errors, {"sd": sd, "discrepancy_sd": discrepancy_sd})
        self._choose(layout.axes, log=log, share=share, interpolate=interpolate)
        if log and np.any(self.low <= 0):
            raise InputError("log=True needs values above 0; put NaN for others, or leave it out.")
        lengths = (
            check_lengths(f"{prefix}correlation_length", length, axes_in(self))
            for prefix, length in (
                ("", correlation_length),
                ("discrepancy_", discrepancy_correlation_length),
            )
        )
        object.__setattr__(self, "_lengths", tuple(lengths))
        for prefix, length, error in zip(("", "discrepancy_"), self._lengths, errors, strict=True):
            if length and not np.any(error > 0):
                raise InputError(f"{prefix}correlation_length needs its error: give {prefix}sd.")

    def _choose(self, axes: Axes | None, **options: Any) -> None:
        options["share"] = check_number("share", options["share"], above=0)
        if options["share"] > 1:
            raise InputError(f"share must be at most 1, as 0.95 is; got {options['share']:g}.")
        if not all(isinstance(options.get(key, True), bool) for key in ("log", "interpolate")):
            raise InputTypeError("log and interpolate must each be True or False.")
        if options["interpolate"] and axes is None:
            raise InputError("interpolate=True needs labels: give a pandas or xarray object.")
        for axis in axes or ():
            if any(label != label or label == "NaT" for label in axis.labels):
                raise InputError("one of the target's labels is missing; drop that element.")
        for key, value in {"_axes": axes, **options}.items():
            object.__setattr__(self, key, value)

    def _fill(self, *parts: Floats) -> None:
        try:
            arrays = [np.broadcast_to(part, np.broadcast(*parts[:2]).shape) for part in parts]
        except ValueError:
            shapes = listing(dict.fromkeys(part.shape for part in parts if part.ndim))
            raise InputError(
                f"a target's errors must be single numbers or have its shape; got shapes {shapes}."
            ) from None
        low, high, variance, discrepancy = arrays = arrays[:4]
        seen = ~(np.isnan(low) | np.isnan(high))
        if not seen.any():
            raise InputError("a target needs at least one value that is not NaN.")
        if np.isnan((variance + discrepancy)[seen]).any():
            raise InputError("a target's error is NaN where its value is not; give each value one.")
        for field, array in zip(_ARRAYS, arrays, strict=True):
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
        share: float = 1.0,
        interpolate: bool = False,
    ) -> "Target":
        """An output that should lie from `low` to `high`."""
        target, (name, first) = cls.__new__(cls), ("low", low) if axes_of(low) else ("high", high)
        layout = _Layout(_numbers(name, first), axes_of(first))
        if isinstance(discrepancy_sd, str):
            raise InputTypeError("an interval's discrepancy_sd must be in the output's units.")
        discrepancy = _variance("discrepancy_", discrepancy_sd, discrepancy_variance, layout)
        target._fill(layout.read("low", low), layout.read("high", high), np.zeros(()), discrepancy)
        target._choose(layout.axes, share=share, interpolate=interpolate)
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
        share: float = 1.0,
        interpolate: bool = False,
    ) -> "Target":
        """An output that should be at least `low`."""
        return cls.between(
            low,
            math.inf,
            discrepancy_sd=discrepancy_sd,
            discrepancy_variance=discrepancy_variance,
            share=share,
            interpolate=interpolate,
        )

    @classmethod
    @hinted
    def below(
        cls,
        high: ArrayLike,
        *,
        discrepancy_sd: ArrayLike | None = None,
        discrepancy_variance: ArrayLike | None = None,
        share: float = 1.0,
        interpolate: bool = False,
    ) -> "Target":
        """An output that should be at most `high`."""
        return cls.between(
            -math.inf,
            high,
            discrepancy_sd=discrepancy_sd,
            discrepancy_variance=discrepancy_variance,
            share=share,
            interpolate=interpolate,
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

    @cached_property
    def _text(self) -> str:
        return json.dumps(target_data(self))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Target) and self._text == other._text)

    def __hash__(self) -> int:
        return hash(self._text)

    def __repr__(self) -> str:
        if np.ndim(self.low):
            spans = (
                f", {a.say(0)} to {a.say(-1)}" for a in self._axes or () if a.kind != "position"
            )
            return f"Target(<array of shape {self.low.shape}{''.join(spans)}>)"
        tail = f", discrepancy_sd={self.discrepancy_sd:g})" if self.discrepancy_variance else ")"
        if self.low == self.high:
            return f"Target({self.low:.10g}, sd={self.sd:g}{', log=True' * self.log}{tail}"
        if math.isinf(self.high):
            return f"Target.above({self.low:.10g}{tail}"
        if math.isinf(self.low):
            return f"Target.below({self.high:.10g}{tail}"
        return f"Target.between({self.low:.10g}, {self.high:.10g}{tail}"


def labels_of(target: Target) -> Axes | None:
    """Return the axes that a target came with."""
    return target._axes


def axes_in(target: Target) -> Axes:
    """Return a target's axes, which count positions if it came with none."""
    return target._axes or tuple(
        Axis("", "position", tuple(range(n))) for n in np.shape(target.low)
    )


def lengths_of(target: Target) -> tuple[Lengths, Lengths]:
    """Return the correlation lengths of the measurement error and of the discrepancy."""
    return target._lengths


def observed(target: Target) -> Bools:
    """Tell which elements are no gaps."""
    return np.asarray(~(np.isnan(target.low) | np.isnan(target.high)))


def target_data(target: Target) -> dict[str, Any]:
    """Return plain data from which `target_from` rebuilds a target. Defaults are left out."""
    data = {key: np.asarray(getattr(target, key)).tolist() for key in _ARRAYS}
    options = {
        "labels": axes_data(target._axes or ()),
        "lengths": any(target._lengths) and list(map(list, target._lengths)),
        "log": target.log,
        "share": target.share < 1 and target.share,
        "interpolate": target.interpolate,
    }
    return data | {key: value for key, value in options.items() if value}


def target_from(data: Mapping[str, Any]) -> Target:
    """Rebuild a target."""
    target = Target.__new__(Target)
    target._fill(*(np.array(data[key], dtype=float) for key in _ARRAYS))
    target._choose(
        axes_from(data.get("labels", ())) or None,
        _lengths=tuple(map(tuple, data.get("lengths", ((), ())))),
        **{key: data.get(key, getattr(Target, key)) for key in ("log", "share", "interpolate")},
    )
    return target
