"""Simulators with kinks, a jump, crashes or noise, kept out of the default method's development."""

import numpy as np

from histmatch._types import Floats
from histmatch.problem.inputs import LogUniform
from histmatch.problem.space import Space
from histmatch.problem.targets import Target
from histmatch.testbed._problem import Problem, observe, planted

# Each month's rain and potential evaporation in mm, and temperature in °C, from October.
_RAIN = (90, 110, 100, 90, 70, 70, 60, 55, 45, 35, 40, 65)
_DEMAND = (35, 15, 8, 8, 15, 35, 60, 90, 110, 120, 100, 65)
_TEMPERATURE = (8, 3, -1, -3, -2, 2, 6, 11, 15, 18, 17, 13)
_GAUGES = tuple(f"rain_{i}" for i in range(1, 13))


def _catchment(
    capacity: Floats,
    wetness: Floats,
    crop: Floats,
    stress: Floats,
    freezing: Floats,
    melting: Floats,
    recharge: Floats,
    recession: Floats,
    **gauges: Floats,
) -> dict[str, Floats]:
    soil = wetness * capacity
    snow = 0 * capacity
    ground = 0 * capacity + 40
    flows = []
    for gauge, usual, demand, degrees in zip(_GAUGES, _RAIN, _DEMAND, _TEMPERATURE, strict=True):
        rain = usual * gauges[gauge]
        frozen = rain * np.clip(0.5 + (freezing - degrees) / 6, 0, 1)
        melt = np.minimum(snow + frozen, melting * np.maximum(degrees - freezing, 0))
        snow = snow + frozen - melt
        soil = soil + rain - frozen + melt
        soil = soil - np.minimum(soil, crop * demand * np.minimum(soil / (stress * capacity), 1))
        spill = np.maximum(soil - capacity, 0)
        soil = soil - spill
        ground = ground + recharge * spill
        flows.append((1 - recharge) * spill + recession * ground)
        ground = (1 - recession) * ground
    seasons = np.reshape(flows, (4, 3, -1)).sum(axis=1)
    return dict(zip(("autumn", "winter", "spring", "summer"), seasons, strict=True)) | {
        "soil": soil
    }


def snowy_catchment() -> Problem:
    """A year of snow, soil and groundwater: 20 inputs; four seasons' flows and the last soil water.

    Stores fill and empty, so the outputs have kinks. The twelve errors in monthly rain are weak.
    """
    space = Space(
        {
            "capacity": (80, 250),
            "wetness": (0.3, 0.9),
            "crop": (0.7, 1.3),
            "stress": (0.5, 1),
            "freezing": (-1.5, 1.5),
            "melting": (15, 60),
            "recharge": (0.2, 0.8),
            "recession": (0.1, 0.5),
        }
        | dict.fromkeys(_GAUGES, (0.9, 1.1))
    )
    point = dict(zip(space, [170, 0.6, 0.95, 0.8, 0.4, 30, 0.55, 0.25] + [1.0] * 12, strict=True))
    seen = observe(_catchment, point, relative_sd=0.06)
    soil = seen["soil"].value
    return Problem(
        "snowy_catchment",
        space,
        seen | {"soil": Target.between(0.7 * soil, 1.3 * soil)},
        _catchment,
        traits=frozenset({"kinks", "weak inputs", "intervals"}),
    )


def _arch(
    rise: Floats, stiffness: Floats, spring: Floats, load: Floats, support: Floats
) -> dict[str, Floats]:
    outputs = {}
    for name, force in (("half", load / 2), ("full", load)):
        # The crown's height solves z³ - 3 p z + 2 q = 0, and loading from rest finds the top root.
        p = (rise**2 - spring / stiffness) / 3
        q = (force - spring * rise) / (2 * stiffness)
        root = np.sqrt(np.abs(q**2 - p**3))
        three = 2 * np.sqrt(np.abs(p)) * np.cos(np.arctan2(root, -q) / 3)
        height = np.where(q**2 < p**3, three, np.cbrt(root - q) - np.cbrt(root + q))
        outputs[f"height_{name}"] = height - force / support
    return outputs | {"thrust": stiffness * (rise**2 - height**2)}


def snapping_arch() -> Problem:
    """A shallow arch on a spring, under half and all of a load: 5 inputs, 3 outputs.

    Past a limit load it snaps through and its height changes sign. The answer has snapped under
    the full load but not under half, and reaches the jump.
    """
    space = Space(
        {
            "rise": (1, 2),
            "stiffness": (1, 3),
            "spring": (0, 0.8),
            "load": (1, 6),
            "support": (10, 40),
        }
    )
    point = (1.5, 2.0, 0.3, 3.0, 20.0)
    return planted("snapping_arch", space, _arch, point, {"jump"}, sd=0.04)


def _feeder(
    source: Floats,
    resistance: Floats,
    reactance: Floats,
    demand: Floats,
    lag: Floats,
    solar: Floats,
    capacitor: Floats,
) -> dict[str, Floats]:
    outputs = {}
    for time, active, reactive in (
        ("noon", 0.6 * demand - solar, 0.6 * demand * lag - capacitor),
        ("evening", demand, demand * lag - capacitor),
    ):
        half = source**2 / 2 - resistance * active - reactance * reactive
        margin = half**2 - (resistance**2 + reactance**2) * (active**2 + reactive**2)
        squared = half + np.sqrt(np.where(margin < 0, np.nan, margin))
        current = (active**2 + reactive**2) / squared
        outputs[f"voltage_{time}"] = np.sqrt(squared)
        outputs[f"import_{time}"] = active + resistance * current
    collapsed = np.isnan(sum(outputs.values()))
    return {name: np.where(collapsed, np.nan, y) for name, y in outputs.items()}


def power_feeder() -> Problem:
    """Power flow along a weak line at noon and in the evening, per unit: 7 inputs, 4 outputs.

    Under heavy load there is no solution and it raises. The voltage falls ever faster towards that
    zone, and the answer is a sagging line not far from it.
    """
    space = Space(
        {
            "source": (0.98, 1.08),
            "resistance": (0.03, 0.15),
            "reactance": (0.1, 0.4),
            "demand": (0.6, 1.8),
            "lag": (0.2, 0.6),
            "solar": (0, 1.5),
            "capacitor": (0, 0.4),
        }
    )
    targets = {
        "voltage_noon": Target.above(0.95),
        "import_noon": Target(-0.2, sd=0.025),
        "voltage_evening": Target(0.75, sd=0.006, discrepancy_sd=0.008),
        "import_evening": Target(1.5, sd=0.03),
    }
    return Problem(
        "power_feeder",
        space,
        targets,
        _feeder,
        traits=frozenset({"crashes", "one-sided", "discrepancy"}),
        boxes=({"demand": (0.98, 1.55), "solar": (0.7, 1.22)},),
    )


_CELLS = 100


def _transcripts(
    leak: Floats, induced: Floats, affinity: Floats, cooperativity: Floats, burst: Floats
) -> dict[str, Floats]:
    return {
        f"inducer_{dose}": burst * (leak + induced / (1 + (affinity / dose) ** cooperativity))
        for dose in (1, 4, 12, 50)
    }


def _transcript_variance(**inputs: Floats) -> dict[str, Floats]:
    return {name: y * (1 + inputs["burst"]) / _CELLS for name, y in _transcripts(**inputs).items()}


def _count_cells(rng: np.random.Generator, **inputs: Floats) -> dict[str, Floats]:
    # Geometric bursts make each cell's count negative binomial, and so the sum over cells too.
    burst = inputs["burst"]
    return {
        name: rng.negative_binomial(_CELLS * y / burst, 1 / (1 + burst)) / _CELLS
        for name, y in _transcripts(**inputs).items()
    }


def bursting_gene() -> Problem:
    """Mean transcripts in 100 cells at four doses of an inducer: 5 inputs, 4 random outputs.

    The size of the bursts sets the noise as well as the mean.
    """
    space = Space(
        {
            "leak": (0.1, 2),
            "induced": (2, 15),
            "affinity": LogUniform(2, 30),
            "cooperativity": (1, 3.5),
            "burst": (2, 12),
        }
    )
    point = (0.6, 8.0, 7.0, 2.0, 5.0)
    return planted(
        "bursting_gene",
        space,
        _transcripts,
        point,
        {"noise"},
        relative_sd=0.03,
        ensemble_variance=_transcript_variance,
        realisation=_count_cells,
    )
