"""The observation operator: a labelled output in, the observed elements out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from histmatch._types import Bools, Floats
from histmatch.problem.labels import Axes, Labelled, meaningful
from histmatch.problem.observation.coordinates import require_order
from histmatch.problem.observation.factors import time_dimension
from histmatch.problem.observation.plan import plan_for
from histmatch.problem.observation.weights import PairingError, Rules
from histmatch.problem.units import Conversion, conversion, is_rate

AGGREGATES = ("mean", "sum", "min", "max")


class Observed(NamedTuple):
    """An output's `values` in the shape and units of its target.

    `ended` names the output's last label if that came before the last observation; later values are
    NaN. `spare` marks the output's elements that are not among the values as they are.
    """

    values: Floats
    ended: str | None
    spare: Bools


@dataclass(frozen=True)
class ObservationOperator:
    """All that a target says about how an output is observed.

    Attributes
    ----------
    axes
        The target's labels.
    bare
        The target is a plain array or a number, so its axes only count positions.
    at
        Labels that hold for the whole target, such as its depth. They choose among the output's.
    units
        The target's, if stated.
    rules
        What is allowed beyond equal labels.
    """

    axes: Axes
    bare: bool = False
    at: Axes = ()
    units: str = ""
    rules: Rules = Rules()  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the target."""
        return tuple(map(len, self.axes))

    @property
    def labels(self) -> Axes | None:
        """The axes that the target came with; None if it is bare."""
        return None if self.bare else self.axes

    def __call__(self, output: Labelled, needed: Bools, *, partly: bool = False) -> Observed:
        """Return what the target observes of an output, or raise a `PairingError`.

        Elements that are not `needed` may be absent, and are then NaN. So may all, if `partly`.
        """
        if not output.values.size and self.shape:
            nothing = np.full(self.shape, np.nan)
            return Observed(nothing, "its start", np.zeros(output.values.shape, dtype=bool))
        if (self.bare and not self.at) or not (
            meaningful(output.axes) or self._can_name(output.axes)
        ):
            return self._by_position(output)
        plan = plan_for(output.axes, self.axes, self.at, self.rules)
        ended = plan.refuse(needed.ravel() & (not partly))
        values = _last_held(output) if self.rules.hold else output.values
        change, over_time = self.conversion(output.units)
        found = plan.apply(values.ravel() * change.factor + change.offset, over_time=over_time)
        return Observed(found.reshape(self.shape), ended, plan.spare.reshape(values.shape))

    def conversion(self, units: str) -> tuple[Conversion, bool]:
        """Return how to convert an output's values, and whether they are rates to be integrated."""
        change = conversion(units, self.units)
        if self.rules.aggregate == "sum" and change != Conversion():
            if change is None and (per_day := conversion(units, f"({self.units}) / day")):
                return per_day, True
            if change is not None and is_rate(units):
                raise PairingError(
                    f"is a rate in {units!r}, whose sum is no rate in {self.units!r}. State the "
                    "target as an amount, or use aggregate='mean'"
                )
        if change is None:
            raise PairingError(
                f"is in the units {units!r}, which cannot be converted to its target's "
                f"{self.units!r}. Convert one of them, and state the same units for both"
            )
        return change, False

    def _can_name(self, own: Axes) -> bool:
        """Tell whether dimensions without labels may be paired by name, or by pandas' numbers."""
        if len(own) == len(self.axes) == 1:
            return self.axes[0].kind == "number" and self.axes[0].name == own[0].name == ""
        return len(self.axes) > 1 and all(axis.name for axis in (*own, *self.axes))

    def _by_position(self, output: Labelled) -> Observed:
        """Take an array in the order in which it comes. A series may end early."""
        for axis in self.axes:
            require_order(axis)
        for axis in (each for each in output.axes if each.dated):
            require_order(axis, whose="its own")
        values = _last_held(output) if self.rules.hold else output.values
        ended = None
        if values.squeeze().shape == tuple(size for size in self.shape if size != 1):
            values = values.reshape(self.shape)
        elif values.ndim == len(self.shape) == 1 and 0 < len(values) < self.shape[0]:
            rest = values[-1] if self.rules.hold else np.nan
            ended = None if self.rules.hold else f"value {len(values)} of {self.shape[0]}"
            values = np.append(values, np.full(self.shape[0] - len(values), rest))
        else:
            raise PairingError(
                f"has {_size(values.shape)} where its target has {_size(self.shape)}, and no "
                "labels by which to match them. Label both, or return only what was observed"
            )
        change, over_time = self.conversion(output.units)
        if over_time:
            raise PairingError("is a rate, and has no times over which to sum it")
        spare = np.zeros(output.values.shape, dtype=bool)
        return Observed(values * change.factor + change.offset, ended, spare)


def _size(shape: tuple[int, ...]) -> str:
    if len(shape) > 1:
        return f"the shape {shape}"
    return f"{shape[0]} values" if shape else "a single number"


def _last_held(output: Labelled) -> Floats:
    """Return the values with each series' last number in the gaps that follow it."""
    j = time_dimension(output.axes)
    if j is None:
        return output.values
    axis = output.axes[j]
    order = np.argsort(axis.places, kind="stable") if axis.timed else np.arange(len(axis))
    series = np.moveaxis(output.values, j, -1)[..., order]
    steps = np.arange(len(axis))
    last = np.where(np.isnan(series), 0, steps).max(axis=-1, keepdims=True, initial=0)
    held = np.take_along_axis(series, np.minimum(steps, last), axis=-1)
    return np.moveaxis(held[..., np.argsort(order)], -1, j)
