"""Scales on which an output may be easier to emulate."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from histmatch._types import Floats

NAMES = ("identity", "log", "sqrt", "reciprocal", "logit", "asinh")
_POWERS = {"log": 0.0, "sqrt": 0.5, "reciprocal": -1.0}


def _clip(x: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Like `np.clip`, whose checks cost more than the work on the samplers' small batches."""
    return np.asarray(np.minimum(np.maximum(x, low), high))


@dataclass(frozen=True)
class Transform:
    """An increasing map g((y − origin) / scale), continued as a straight line outside [low, high].

    The continuation makes every transform invertible on the whole line, so a run at exactly 0 or
    1, or a target that reaches past them, needs no special case. Its slope is the curve's, or
    `least_slope` if that is more, so that the inverse cannot explode. `name` is one of `NAMES` or
    the exponent of a power. A negative `scale` reflects the curve, for an output bounded above.
    """

    name: str | float = "identity"
    scale: float = 1.0
    low: float = -1e150
    high: float = 1e150
    origin: float = 0.0
    least_slope: float = 0.0

    @property
    def label(self) -> str:
        """The scale in a word or two."""
        name = f"{self.name} scale" if isinstance(self.name, str) else f"power {self.name:g}"
        side = "below" if self.scale < 0 else "above"
        return f"{name} {side} {self.origin:.4g}" if self.origin else name

    @property
    def _power(self) -> float:
        return _POWERS[self.name] if isinstance(self.name, str) else self.name

    def _curve(self, x: Floats) -> Floats:
        if self.name == "logit":
            return np.asarray(logit(x))
        if self.name == "asinh":
            return np.arcsinh(x)
        return x**self._power / self._power if self._power else np.log(x)

    def _slope(self, x: Floats) -> Floats:
        if self.name == "logit":
            return 1 / (x * (1 - x))
        # numpy has quick ways to the powers 1/2, 1 and 2.
        return 1 / (np.hypot(1, x) if self.name == "asinh" else x ** (1 - self._power))

    def _onward(self, x: Floats) -> Floats:
        return np.maximum(self._slope(x), self.least_slope)

    def forward(self, y: Floats) -> Floats:
        """Map outputs to the emulator's scale."""
        if self.name == "identity":
            return y
        x = (y - self.origin) / self.scale
        inside = _clip(x, self.low, self.high)
        return math.copysign(1, self.scale) * (
            self._curve(inside) + self._onward(inside) * (x - inside)
        )

    def inverse(self, t: Floats) -> Floats:
        """Map back to the user's scale."""
        if self.name == "identity":
            return t
        t = math.copysign(1, self.scale) * t
        inside = _clip(t, *self._curve(ends := np.array([self.low, self.high])))
        if self.name == "logit":
            x = expit(inside)
        elif self.name == "asinh":
            x = np.sinh(inside)
        else:
            x = (inside * self._power) ** (1 / self._power) if self._power else np.exp(inside)
        if np.any(beyond := t - inside):
            x = x + beyond / np.where(beyond < 0, *self._onward(ends))
        return np.asarray(self.origin + self.scale * x)

    def slope(self, y: Floats) -> Floats:
        """Return the derivative of `forward`."""
        if self.name == "identity":
            return np.ones_like(y)
        x = (y - self.origin) / self.scale
        inside = _clip(x, self.low, self.high)
        steepest = np.maximum(self._slope(inside), self.least_slope * (x != inside))
        return np.asarray(steepest / abs(self.scale))

    def chord(self, t: Floats, focus: tuple[Floats, Floats] | None) -> tuple[Floats, Floats]:
        """Return `t` on the user's scale, and the factor that takes a variance there.

        The factor is the squared slope of the chord from the value to the nearer end of `focus`,
        which is then as many standard deviations away on both scales. Within the focus, or with
        none, it is that of the tangent.
        """
        value = self.inverse(t)
        if self.name == "identity":
            return value, np.ones_like(value)
        slope = 1 / self.slope(value)
        if focus is not None:
            step = _clip(value, *focus) - value
            rise = _clip(t, *(self.forward(_clip(end, -1e150, 1e150)) for end in focus)) - t
            np.divide(
                step, rise, out=slope, where=(np.abs(step) > 1e-9 * np.abs(value)) & (rise != 0)
            )
        return value, slope**2
