"""The scales worth trying for an output."""

import math

import numpy as np

from histmatch._errors import InputError, check_choice, check_number
from histmatch._types import Floats
from histmatch.models.transforms import NAMES, Transform


def check_transform(name: object) -> str | float:
    """Return a user's choice of transform if it is valid."""
    if isinstance(name, str):
        return check_choice("a transform", name, ("auto", *NAMES))
    return check_number("the exponent of a power transform", name)


def _build(name: str | float, y: Floats, focus: tuple[float, float]) -> Transform | None:
    """Suit a transform to outputs and to the range that matters, or None if it cannot hold them."""
    if name == "identity":
        return Transform()
    ends = np.array([end for end in focus if math.isfinite(end)])
    largest = max(np.abs(y).max(), np.abs(ends).max(initial=0)) or 1.0
    if name == "asinh":
        size = np.abs(ends).max(initial=0) or (np.median(np.abs(y[y != 0])) if y.any() else 1.0)
        return Transform(name, float(max(size / 2, 1e-30 * largest)), -1e40, 1e40)
    if name == "logit":
        if y.min() < 0 or y.max() > 1:
            return None
        nearest = np.minimum(y, 1 - y)
        margin = float(np.clip(nearest[nearest > 0].min(initial=1) / 2, 1e-9, 1e-3))
        return Transform(name, 1.0, margin, 1 - margin)
    scale = math.copysign(largest, 1 if y.max() > 0 else -1)
    x = np.append(y, ends) / scale
    if x[: len(y)].min() < 0 or not y.any():
        return None
    return Transform(name, scale, max(float(x[x > 0].min()) / 4, 1e-30), 4.0)


def candidates(choice: str | float, y: Floats, focus: tuple[float, float]) -> list[Transform]:
    """List the transforms worth trying for `y`, or just the one that the user chose."""
    if choice != "auto":
        chosen = _build(choice, y, focus)
        if chosen is None:
            needs = "from 0 to 1" if choice == "logit" else "of one sign"
            raise InputError(
                f"the {choice!r} transform needs values {needs}, but the runs give {y.min():g} to "
                f"{y.max():g}; choose another transform, or 'auto'."
            )
        return [chosen]
    names: list[str | float] = ["identity"]
    # The runs only suggest a bound at 0 or 1. A focus beyond it says that there is none.
    if (y.min() >= 0 and focus[1] > 0) or (y.max() <= 0 and focus[0] < 0):
        names += ["log", "sqrt"]
        if np.abs(y).min() > 1e-3 * np.abs(y).max():
            names += ["reciprocal", -2.0]
        names.append(2.0)
        if y.min() >= 0 and 0.6 < y.max() <= 1 and focus[0] < 1:
            names.append("logit")
    ends = [abs(end) for end in focus if math.isfinite(end)]
    if np.abs(y).max() > 5 * max(ends, default=math.inf):
        names.append("asinh")
    return [t for name in names if (t := _build(name, y, focus)) is not None]
