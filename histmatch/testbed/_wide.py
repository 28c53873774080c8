"""Simulators with many inputs, many outputs, many scales or many kinds of input."""

import numpy as np
import pandas as pd

from histmatch._types import Bools, Floats
from histmatch.problem.inputs import Categorical, Integer, LogUniform
from histmatch.problem.space import Space
from histmatch.problem.targets import Target
from histmatch.testbed._ode import runge_kutta
from histmatch.testbed._problem import Problem, observe, planted

_STREAMS = tuple(f"stream_{i}" for i in range(1, 12))
_FISH = tuple(f"fish_{i}" for i in range(1, 13))


def _lake(
    river: Floats,
    flushing: Floats,
    depth: Floats,
    settling: Floats,
    temperature: Floats,
    acidity: Floats,
    wind: Floats,
    **others: Floats,
) -> dict[str, Floats]:
    load = river + sum(6 * 0.7**i * others[name] for i, name in enumerate(_STREAMS))
    phosphorus = load / (flushing + settling / depth)
    # Acidity acts alike at both ends of its range, so runs at the extremes cannot see it.
    growth = 1.06 ** (temperature - 20) * np.exp(-0.06 * (acidity - 7.5) ** 2)
    algae = 60 * growth * phosphorus / (80 + phosphorus)
    demand = 0.02 * algae * depth / (1 + 0.03 * wind)
    oxygen = 14.6 * np.exp(-0.023 * temperature - demand / 10)
    return {"phosphorus": phosphorus, "algae": algae, "oxygen": oxygen}


def lake_nutrients() -> Problem:
    """The water quality of a lake: 30 inputs, 3 outputs.

    Five inputs are strong; acidity, wind and eleven streams are weak; twelve fish stocks are idle.
    """
    space = Space(
        {
            "river": (30, 150),
            "flushing": (0.3, 2),
            "depth": (5, 25),
            "settling": (5, 20),
            "temperature": (10, 25),
            "acidity": (6.5, 8.5),
            "wind": (2, 8),
        }
        | dict.fromkeys(_STREAMS + _FISH, (0, 1))
    )
    point = [110, 0.8, 16, 10, 20, 7.9, 4] + [0.5] * 23
    return planted(
        "lake_nutrients",
        space,
        _lake,
        point,
        {"weak inputs"},
        relative_sd=0.015,
        boxes=({"depth": (12.5, 21), "temperature": (18, 22.6)},),
    )


def _rates(
    prefactor: Floats, barrier: Floats, adsorption: Floats, binding: Floats, order: Floats
) -> dict[str, Floats]:
    def rate(kelvin: float, pressure: float) -> Floats:
        thermal = 8.314e-3 * kelvin
        held = adsorption * pressure * np.exp(binding * (1 / thermal - 1 / (8.314e-3 * 450)))
        return np.asarray(prefactor * np.exp(-barrier / thermal) * (held / (1 + held)) ** order)

    return {"cool": rate(400, 1), "hot": rate(520, 1), "dilute": rate(450, 0.05)}


def catalyst_rates() -> Problem:
    """A surface reaction under three conditions: 5 inputs, 3 rates that each span ten decades."""
    space = Space(
        {
            "prefactor": LogUniform(1e5, 1e10),
            "barrier": (50, 100),
            "adsorption": LogUniform(0.05, 50),
            "binding": (10, 50),
            "order": (0.5, 2),
        }
    )
    point = (3e7, 72.0, 2.0, 30.0, 1.2)
    return planted("catalyst_rates", space, _rates, point, {"magnitudes"}, relative_sd=0.1)


def _outbreak(
    reproduction: Floats, latent: Floats, infectious: Floats, imported: Floats, reporting: Floats
) -> dict[str, Floats]:
    people = 100_000

    def slope(state: Floats) -> Floats:
        susceptible, exposed, ill = state
        infections = reproduction / infectious * susceptible * ill / people
        onsets = exposed / latent
        return np.array([-infections, infections - onsets, onsets - ill / infectious])

    states = [np.array([people - imported, imported, np.zeros(len(imported))])]
    for _ in range(20):
        states.append(runge_kutta(slope, states[-1], 5, 4))
    not_yet_ill = np.array([state[0] + state[1] for state in states])
    return {"cases": (-np.diff(not_yet_ill, axis=0) * reporting).T}


def epidemic_curve() -> Problem:
    """Cases of an SEIR epidemic in 20 five-day periods: 5 inputs, one array output with 4 gaps."""
    space = Space(
        {
            "reproduction": (1.5, 3),
            "latent": (2, 5),
            "infectious": (3, 7),
            "imported": LogUniform(20, 400),
            "reporting": (0.2, 0.8),
        }
    )
    point = dict(zip(space, (2.2, 3.2, 4.5, 90.0, 0.45), strict=True))
    whole = observe(_outbreak, point, sd=20, relative_sd=0.05)["cases"]
    observed = whole.value.copy()
    observed[[0, 6, 7, 14]] = np.nan
    return Problem(
        "epidemic_curve",
        space,
        {"cases": Target(observed, sd=whole.sd)},
        _outbreak,
        traits=frozenset({"time series"}),
        boxes=({"imported": (23, 310), "reporting": (0.32, 0.66)},),
    )


# Conductivity in W/(m K) and density in g/mm³.
_METALS = {"aluminium": (205, 2.7e-3), "copper": (390, 8.96e-3), "magnesium": (75, 1.8e-3)}


def _sink(
    fins: Floats, metal: Floats, thickness: Floats, height: Floats, convection: Floats
) -> dict[str, Floats]:
    chosen = np.stack([metal == name for name in _METALS], axis=1)
    conductivity, density = (chosen @ np.array(list(_METALS.values()))).T
    # The base is 60 mm square and 2 mm thick. Close fins choke the flow of air between them.
    bare = 60 - fins * thickness
    cooling = convection * bare**2 / (bare**2 + (2 * (fins - 1)) ** 2)
    reach = np.sqrt(2000 * cooling / (conductivity * thickness)) * height / 1000
    area = 60e-6 * (np.abs(bare) + 2 * fins * height * np.tanh(reach) / reach)
    return {
        "conductance": cooling * area,
        "mass": density * 60 * (120 + fins * thickness * height),
    }


def _fins_fit(table: pd.DataFrame) -> Bools:
    return np.asarray(table["fins"] * table["thickness"] <= 24)


def heat_sink() -> Problem:
    """A finned heat sink: 5 inputs (integer, categorical, uniform, normal), with a constraint."""
    from scipy.stats import norm

    space = Space(
        {
            "fins": Integer(4, 18),
            "metal": Categorical(list(_METALS)),
            "thickness": (0.5, 3),
            "height": (10, 50),
            "convection": norm(40, 4),
        },
        constraint=_fins_fit,
    )
    return Problem(
        "heat_sink",
        space,
        {"conductance": Target(1.4, sd=0.015), "mass": Target.between(110, 125)},
        _sink,
        traits=frozenset({"mixed inputs", "constraint", "intervals"}),
    )
