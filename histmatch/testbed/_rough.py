"""Simulators that jump, crash or give a different answer each time."""

import numpy as np

from histmatch._types import Floats
from histmatch.problem.space import Space
from histmatch.problem.targets import Target
from histmatch.testbed._problem import Problem, observe, planted


def _pipe(
    speed: Floats, diameter: Floats, viscosity: Floats, roughness: Floats
) -> dict[str, Floats]:
    reynolds = 1000 * speed * diameter / viscosity
    prandtl = 7 * viscosity
    turbulent = reynolds > 2300
    # The correlations of Haaland and Gnielinski when turbulent; of Poiseuille and Lévêque when not.
    rough = (1.8 * np.log10((roughness / diameter / 3.7) ** 1.11 + 6.9 / reynolds)) ** -2
    mixed = rough / 8 * (reynolds - 1000) * prandtl
    mixed /= 1 + 12.7 * np.sqrt(rough / 8) * (prandtl ** (2 / 3) - 1)
    layered = 1.86 * np.cbrt(reynolds * prandtl * diameter / 3000)
    return {
        "pressure_drop": np.where(turbulent, rough, 64 / reynolds) * 5e5 * speed**2 / diameter,
        "heat_transfer": np.where(turbulent, mixed, layered) * 600 / diameter,
    }


def pipe_transition() -> Problem:
    """Water in a pipe (m/s, mm, mPa s): 4 inputs, 2 outputs.

    Both outputs jump where the flow turns turbulent, on a curved surface that bounds the answer.
    """
    space = Space(
        {"speed": (0.05, 0.3), "diameter": (10, 30), "viscosity": (0.7, 1.8), "roughness": (0, 0.3)}
    )
    point = (0.16, 18.0, 1.2, 0.1)
    return planted("pipe_transition", space, _pipe, point, {"jump"}, relative_sd=0.03)


def _friction(pull: Floats, mass: Floats, angle: Floats) -> dict[str, Floats]:
    along = pull * np.cos(np.radians(angle))
    pressing = 9.81 * mass - pull * np.sin(np.radians(angle))
    return {"friction": np.where(along <= 0.6 * pressing, along, 0.4 * pressing)}


def stick_slip() -> Problem:
    """The friction on a crate pulled by a rope: 3 inputs, one output.

    Friction follows the pull until the crate slips, then drops and follows the weight. The answer
    has a sheet on each side of that jump, and both reach it.
    """
    return Problem(
        "stick_slip",
        Space({"pull": (10, 100), "mass": (6, 20), "angle": (0, 30)}),
        {"friction": Target(40, sd=0.15)},
        _friction,
        traits=frozenset({"jump", "pieces"}),
    )


def _pulse(mass: Floats, velocity: Floats, dispersion: Floats, decay: Floats) -> dict[str, Floats]:
    def concentration(x: float, t: float) -> Floats:
        spread = 4 * dispersion * t
        fading = np.exp(-((x - velocity * t) ** 2) / spread - decay * t)
        return np.asarray(mass * fading / np.sqrt(np.pi * spread))

    wells = {"near": (5, 10), "middle": (15, 10), "far": (20, 20)}
    return {name: concentration(x, t) for name, (x, t) in wells.items()}


def _fragile_pulse(**inputs: Floats) -> dict[str, Floats]:
    unstable = inputs["velocity"] > 0.2 * inputs["dispersion"]
    return {name: np.where(unstable, np.nan, y) for name, y in _pulse(**inputs).items()}


def solute_transport() -> Problem:
    """A spill seen at three wells: 4 inputs, 3 outputs.

    Like a solver on a fixed grid, it raises when the Péclet number is high. That zone takes away
    part of what would otherwise be acceptable.
    """
    space = Space(
        {"mass": (50, 150), "velocity": (0.5, 1.5), "dispersion": (3, 10), "decay": (0, 0.1)}
    )
    point = {"mass": 100.0, "velocity": 1.0, "dispersion": 5.5, "decay": 0.04}
    return Problem(
        "solute_transport",
        space,
        observe(_pulse, point, relative_sd=0.015),
        _fragile_pulse,
        traits=frozenset({"crashes"}),
    )


def _catches(abundance: Floats, capture: Floats, survival: Floats) -> dict[str, Floats]:
    marked = abundance * capture
    second = survival * capture
    return {
        "marked": marked,
        "recaptured": marked * second,
        "unmarked": (abundance - marked) * second,
    }


def _survey(rng: np.random.Generator, **inputs: Floats) -> dict[str, Floats]:
    # The population is Poisson, so the numbers with each history of capture are independently so.
    means = _catches(**inputs)
    counts = {name: np.asarray(rng.poisson(means[name]), dtype=float) for name in means}
    seen_once = rng.poisson(means["marked"] - means["recaptured"])
    return counts | {"marked": counts["recaptured"] + seen_once}


def mark_recapture() -> Problem:
    """Two fishing surveys: 3 inputs, 3 random counts whose variance equals their mean."""
    space = Space({"abundance": (2000, 20000), "capture": (0.05, 0.5), "survival": (0.4, 1)})
    point = (8000.0, 0.25, 0.7)
    return planted(
        "mark_recapture",
        space,
        _catches,
        point,
        {"noise"},
        relative_sd=0.02,
        ensemble_variance=_catches,
        realisation=_survey,
    )
