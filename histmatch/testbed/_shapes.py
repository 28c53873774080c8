"""Regions of known shape, for judging samplers and scenario discovery."""

from functools import partial

import numpy as np

from histmatch._errors import InputError, check_choice, check_count
from histmatch._types import Floats
from histmatch.problem.estimate import Estimate
from histmatch.problem.space import Space
from histmatch.problem.targets import Target
from histmatch.testbed._problem import Problem
from histmatch.testbed._truth import Box

# Weight, mean, and the covariance's entries 11, 12 and 22.
_MIXTURE = (
    (0.327, 0.04, 0.04, 0.030, 0.020, 0.025),
    (0.096, 0.98, 0.70, 0.020, 0.0, 0.003),
    (0.143, 0.75, 0.85, 0.010, -0.015, 0.030),
    (0.038, 0.71, 0.32, 0.002, 0.0, 0.002),
    (0.161, 0.33, 0.83, 0.020, -0.010, 0.010),
    (0.023, 0.43, 0.73, 0.005, 0.0, 0.005),
    (0.026, 0.23, 0.93, 0.005, 0.0, 0.005),
    (0.104, 1.00, 0.00, 0.008, 0.0, 0.008),
    (0.081, 0.12, 0.57, 0.005, 0.0, 0.005),
)


def _mixture(x1: Floats, x2: Floats) -> dict[str, Floats]:
    density = np.zeros(len(x1))
    for weight, mean1, mean2, c11, c12, c22 in _MIXTURE:
        u = x1 - mean1
        v = x2 - mean2
        determinant = c11 * c22 - c12**2
        distance = (c22 * u**2 - 2 * c12 * u * v + c11 * v**2) / determinant
        density += weight * np.exp(-distance / 2) / (2 * np.pi * np.sqrt(determinant))
    return {"g": density}


def four_islands() -> Problem:
    """Where a mixture of nine normal densities on the unit square exceeds 2.75: four pieces."""
    return Problem(
        "four_islands",
        Space({"x1": (0, 1), "x2": (0, 1)}),
        {"g": Target.above(2.75)},
        _mixture,
        traits=frozenset({"pieces", "one-sided"}),
        known_volume=Estimate(0.009455, 1e-6),
    )


_VOLUMES = {
    "upright": Estimate(0.1800, 1e-4),
    "tilted": Estimate(0.2805, 1e-4),
    "crossed": Estimate(0.1628, 1e-4),
    "disjoint": Estimate(0.2042, 1e-4),
    "small": Estimate(0.1938, 1e-4),
    "large": Estimate(2.234e-4, 1e-7),
}


def _second_axes(inputs: int) -> list[str]:
    """Name the three inputs that the second barrel depends on."""
    first = {3: 1, 6: 4, 50: 47}[inputs]
    return [f"x{first + i}" for i in range(3)]


def _barrels(name: str, /, **inputs: Floats) -> dict[str, Floats]:
    x = inputs["x1"]
    y = inputs["x2"]
    z = inputs["x3"]
    a, b, c = (inputs[axis] for axis in _second_axes(len(inputs)))
    if name == "upright":
        return {"form": 16 * x**2 + 16 * y**2 + z**2}
    if name == "tilted":
        return {"form": 6.25 * x**2 + 16 * y**2 + 25 / 9 * z**2 + 5 * (x * y + x * z + y * z)}
    shift, gap = {"crossed": (0, 0.0), "large": (2, 2.25)}.get(name, (0, 0.25))
    first = 25 * (x - shift) ** 2 + 25 * (y - gap) ** 2 + 2.25 * (z - shift) ** 2
    second = 2.25 * (a + shift) ** 2 + 25 * (b + gap) ** 2 + 25 * (c + shift) ** 2
    return {"form": np.minimum(first, second)}


def barrels(name: str = "upright", *, inputs: int | None = None) -> Problem:
    """One or two ellipsoids, after Lempert et al. (2008) and van Droffelaar (2020).

    The inputs are ``x1``, ``x2`` and so on. The output ``form`` is the least of the ellipsoids'
    quadratic forms, and is below 1 in the region.

    Parameters
    ----------
    name
        ``"upright"``, ``"tilted"``, ``"crossed"``, ``"disjoint"``, ``"small"`` or ``"large"``.
    inputs
        6 (the default) or 50 for ``"small"`` and ``"large"``. The others have 3.
    """
    check_choice("name", name, _VOLUMES)
    sizes = (6, 50) if name in ("small", "large") else (3,)
    inputs = sizes[0] if inputs is None else check_count("inputs", inputs)
    if inputs not in sizes:
        raise InputError(
            f"the {name} barrels have {' or '.join(map(str, sizes))} inputs; got inputs={inputs}."
        )
    reach = 5 if name == "large" else 0.5
    boxes: tuple[Box, ...] = ({},)
    if name == "large":
        a, b, c = _second_axes(inputs)
        boxes = (
            {"x1": (1.75, 2.25), "x2": (2.0, 2.5), "x3": (1.25, 2.75)},
            {a: (-2.75, -1.25), b: (-2.5, -2.0), c: (-2.25, -1.75)},
        )
    traits = {"one-sided": True, "pieces": name == "disjoint", "weak inputs": inputs == 50}
    return Problem(
        f"{name}_barrels",
        Space({f"x{i + 1}": (-reach, reach) for i in range(inputs)}),
        {"form": Target.below(1)},
        partial(_barrels, name),
        traits=frozenset(word for word, applies in traits.items() if applies),
        boxes=boxes,
        known_volume=_VOLUMES[name],
    )
