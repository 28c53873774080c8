"""Smooth simulators whose true regions are awkward: thin, in pieces, in a corner, on a peak."""

import numpy as np

from histmatch._types import Floats
from histmatch.problem.space import Space
from histmatch.problem.targets import Target
from histmatch.testbed._problem import Problem, planted


def _projectile(speed: Floats, angle: Floats, height: Floats) -> dict[str, Floats]:
    across = speed * np.cos(np.radians(angle))
    up = speed * np.sin(np.radians(angle))
    return {"distance": across * (up + np.sqrt(up**2 + 2 * 9.81 * height)) / 9.81}


def projectile_range() -> Problem:
    """How far a shot flies: 3 inputs, one output. The answer is a thin, bent sheet."""
    return Problem(
        "projectile_range",
        Space({"speed": (20, 60), "angle": (10, 80), "height": (0, 30)}),
        {"distance": Target(150, sd=0.35)},
        _projectile,
        traits=frozenset({"ridge"}),
    )


def _film(
    thickness: Floats, index: Floats, extinction: Floats, substrate: Floats
) -> dict[str, Floats]:
    film = index + 1j * extinction
    top = (1 - film) / (1 + film)
    bottom = (film - substrate) / (film + substrate)
    passage = np.exp(2j * np.pi * film * thickness / 633)
    echoes = 1 + top * bottom * passage**2
    return {
        "reflected": np.abs((top + bottom * passage**2) / echoes) ** 2,
        "transmitted": substrate * np.abs((1 + top) * (1 + bottom) * passage / echoes) ** 2,
    }


def thin_film() -> Problem:
    """Red light on a coating: 4 inputs, 2 outputs.

    Interference lets three ranges of thickness (in nm) fit, as pieces of unequal size.
    """
    space = Space(
        {
            "thickness": (10, 230),
            "index": (1.9, 2.3),
            "extinction": (0, 0.2),
            "substrate": (1.45, 1.6),
        }
    )
    return Problem(
        "thin_film",
        space,
        {"reflected": Target(0.11, sd=0.003), "transmitted": Target(0.80, sd=0.005)},
        _film,
        traits=frozenset({"pieces"}),
    )


def _antibodies(
    exposure: Floats,
    school: Floats,
    adult: Floats,
    crowding: Floats,
    decline: Floats,
    maternal: Floats,
    vaccinated: Floats,
    sanitation: Floats,
) -> dict[str, Floats]:
    outputs = {}
    for place, factor in (("rural", 1.0), ("urban", crowding * (1 - sanitation))):
        for age in (3, 10, 30):
            years = min(age, 5) - maternal + school * np.clip(age - 5, 0, 10)
            years = years + adult * max(age - 15, 0)
            hazard = exposure * factor * years * np.exp(decline * age / 2)
            missed = 1 - vaccinated if age < 15 else 1.0
            outputs[f"{place}_{age}"] = 1 - missed * np.exp(-hazard)
    return outputs


def seroprevalence() -> Problem:
    """The share with antibodies at three ages in two places: 8 inputs, 6 proportions.

    Over most of the space nearly everyone has been infected, and some outputs reach exactly 1.
    The answer is in the corner where transmission is low.
    """
    space = Space(
        {
            "exposure": (0.03, 0.5),
            "school": (1, 5),
            "adult": (0.4, 2),
            "crowding": (1.5, 4),
            "decline": (0, 0.05),
            "maternal": (0, 1),
            "vaccinated": (0, 0.8),
            "sanitation": (0, 0.3),
        }
    )
    point = (0.05, 1.5, 0.6, 1.9, 0.008, 0.7, 0.1, 0.22)
    box = {
        "exposure": (0.03, 0.1),
        "school": (1, 4),
        "crowding": (1.5, 3.3),
        "vaccinated": (0, 0.22),
    }
    return planted(
        "seroprevalence",
        space,
        _antibodies,
        point,
        {"corner", "proportions"},
        sd=0.015,
        boxes=(box,),
    )


def _oscillator(
    mass: Floats, stiffness: Floats, damping: Floats, force: Floats
) -> dict[str, Floats]:
    return {
        f"amplitude_{rate}": force / np.hypot(stiffness - mass * rate**2, damping * rate)
        for rate in (8, 10)
    }


def driven_oscillator() -> Problem:
    """A mass on a spring, shaken at 8 and 10 rad/s: 4 inputs, 2 outputs.

    The response is flat but for a narrow resonance, and the answer lies high on it.
    """
    space = Space({"mass": (0.6, 2), "stiffness": (40, 240), "damping": (1, 4), "force": (6, 12)})
    point = (1.2, 112.0, 1.7, 9.0)
    return planted("driven_oscillator", space, _oscillator, point, {"peak"}, relative_sd=0.04)
