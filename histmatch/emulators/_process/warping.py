"""A one-parameter bend of each input's axis, for simulators that change faster at one end."""

import numpy as np

from histmatch._types import Floats

STRAIGHT = 1e-4  # below this the closed form cancels, and its series is exact enough


def curved(bends: Floats) -> Floats:
    """Return the bends, each kept far enough from zero to divide by."""
    return np.where(np.abs(bends) < STRAIGHT, np.copysign(STRAIGHT, bends), bends)


def warp(unit: Floats, bends: Floats) -> Floats:
    """Return w = log(1 + (eᵃ − 1) u) / a for each column, continued straight beyond [0, 1].

    The slope at 0 is eᵃ times the slope at 1. A positive range seen on a logarithmic axis is the
    case a = log(high / low).
    """
    if not bends.any():
        return unit
    a = curved(bends)
    k = np.expm1(a)
    inside = np.clip(unit, 0, 1)
    stretched = 1 + k * inside
    return np.asarray((np.log(stretched) + k * (unit - inside) / stretched) / a)
