"""Smooth simulators kept out of the default method's development, to test it."""

import numpy as np

from histmatch._types import Floats
from histmatch.problem.inputs import LogUniform
from histmatch.problem.space import Space
from histmatch.problem.targets import Target
from histmatch.testbed._ode import runge_kutta
from histmatch.testbed._problem import Problem, observe, planted


def _torsions(phi: Floats, psi: Floats) -> dict[str, Floats]:
    a = np.radians(phi)
    b = np.radians(psi)
    karplus = np.cos(a - np.pi / 3)
    return {
        "coupling": 6.5 * karplus**2 - 1.8 * karplus + 1.6,
        "energy": 1.5 * np.cos(2 * b + 0.6) + 0.9 * np.cos(a + b) + 0.5 * np.sin(a),
    }


def peptide_angles() -> Problem:
    """Two torsion angles of a peptide, in degrees: an NMR coupling and a ceiling on the energy.

    Both outputs are periodic, and the answer is four short strips.
    """
    return Problem(
        "peptide_angles",
        Space({"phi": (-180, 0), "psi": (-180, 180)}),
        {"coupling": Target(7.5, sd=0.05), "energy": Target.below(-1.0, discrepancy_sd=0.05)},
        _torsions,
        traits=frozenset({"pieces", "one-sided", "discrepancy"}),
    )


def _warming(
    feedback: Floats, uptake: Floats, upper: Floats, deep: Floats, aerosol: Floats
) -> dict[str, Floats]:
    # Greenhouse forcing rises steadily for 150 years; aerosols act in the last 60.
    half = ((feedback + uptake) / upper + uptake / deep) / 2
    gap = np.sqrt(half**2 - feedback * uptake / (upper * deep))
    fast = half + gap
    slow = half - gap
    share = (feedback / upper - slow) / (fast - slow)
    response = sum(
        weight * (0.02 * (150 + np.expm1(-150 * rate) / rate) - aerosol * np.expm1(-60 * rate))
        for weight, rate in ((share, fast), (1 - share, slow))
    )
    return {"warming": response / feedback}


def ocean_warming() -> Problem:
    """A two-layer energy balance: 5 inputs, one output that can have either sign.

    Feedback, heat uptake and aerosol cooling trade off along a thin ridge.
    """
    space = Space(
        {
            "feedback": (0.5, 2.5),
            "uptake": (0.3, 1.2),
            "upper": (5, 15),
            "deep": (40, 200),
            "aerosol": (-3.2, 0),
        }
    )
    return Problem(
        "ocean_warming",
        space,
        {"warming": Target(1.1, sd=0.002, discrepancy_sd=0.002)},
        _warming,
        traits=frozenset({"ridge", "weak inputs", "discrepancy"}),
    )


def _cycle(
    growth: Floats,
    capacity: Floats,
    attack: Floats,
    handling: Floats,
    conversion: Floats,
    mortality: Floats,
) -> dict[str, Floats]:
    def slope(state: Floats) -> Floats:
        prey, predators = state
        eaten = attack * prey * predators / (1 + attack * handling * prey)
        born = growth * prey * (1 - prey / capacity)
        return np.array([born - eaten, conversion * eaten - mortality * predators])

    states = [np.outer([30.0, 5.0], np.ones(len(growth)))]
    for _ in range(10):
        states.append(runge_kutta(slope, states[-1], 1, 2))
    prey, predators = np.stack(states[1:], axis=-1)
    return {"prey": prey, "predators": predators}


def predator_prey() -> Problem:
    """About one Rosenzweig-MacArthur cycle, counted yearly: 6 inputs, two series of 10."""
    space = Space(
        {
            "growth": (0.5, 1.1),
            "capacity": (80, 200),
            "attack": (0.04, 0.1),
            "handling": (0.05, 0.25),
            "conversion": (0.25, 0.55),
            "mortality": (0.4, 0.9),
        }
    )
    point = dict(zip(space, (0.85, 130.0, 0.06, 0.12, 0.42, 0.7), strict=True))
    targets = {
        name: Target(seen.value, sd=seen.sd, discrepancy_sd=0.5)
        for name, seen in observe(_cycle, point, relative_sd=0.07).items()
    }
    return Problem(
        "predator_prey",
        space,
        targets,
        _cycle,
        traits=frozenset({"time series", "discrepancy"}),
    )


def _survivors(
    growth: Floats,
    killing: Floats,
    potency: Floats,
    steepness: Floats,
    dormant: Floats,
    waking: Floats,
    inoculum: Floats,
) -> dict[str, Floats]:
    outputs = {}
    for dose, hours in ((1, 6), (3, 3), (8, 2), (8, 10)):
        net = growth - killing / (1 + (potency / dose) ** steepness)
        active = (1 - dormant) / (np.exp(-net * hours) * (1 - inoculum / 1e9) + inoculum / 1e9)
        outputs[f"dose{dose}_{hours}h"] = inoculum * (active + dormant * np.exp(-waking * hours))
    return outputs


def antibiotic_kill() -> Problem:
    """Bacteria left after four treatments: 7 inputs, 4 counts over up to nine decades.

    Growth levels off at a ceiling, and killing at a floor of dormant cells. The answer is in the
    corner where the drug is strong and dormancy rare.
    """
    space = Space(
        {
            "growth": (0.5, 1.5),
            "killing": (1, 4),
            "potency": LogUniform(0.8, 8),
            "steepness": (1, 3),
            "dormant": LogUniform(1e-5, 1e-2),
            "waking": (0.02, 0.25),
            "inoculum": LogUniform(3e5, 3e6),
        }
    )
    point = (0.65, 3.7, 1.1, 2.2, 2.5e-5, 0.2, 6e5)
    return planted(
        "antibiotic_kill",
        space,
        _survivors,
        point,
        {"corner", "magnitudes"},
        relative_sd=0.15,
        boxes=({"killing": (2.8, 4), "potency": (0.8, 1.5), "dormant": (1e-5, 1.5e-4)},),
    )
