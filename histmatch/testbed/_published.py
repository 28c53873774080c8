"""Simulators with as many inputs and outputs as published history matches have."""

import numpy as np

from histmatch._types import Floats
from histmatch.problem.inputs import LogUniform
from histmatch.problem.space import Space
from histmatch.testbed._problem import Problem, numbered, planted_inside, stacked

_AGEING = (1 / 15, 1 / 20, 1 / 25, 0.0)
_DYING = (0.004, 0.003, 0.01, 0.07)


def _endemic(**given: Floats) -> dict[str, Floats]:
    exposure = np.insert(stacked(given, "exposure"), 2, 1, axis=0) * given["transmission"]
    progress = stacked(given, "progress")
    waking = stacked(given, "waking")[[0, 0, 1, 1]]
    found = stacked(given, "detection")[[0, 1, 1, 2]]
    fatal = stacked(given, "fatality")[[0, 0, 0, 1]]
    cure = given["recovery"] + given["success"] * found
    people, latent, ill = np.empty((3, *progress.shape))
    force = np.full(progress.shape, 0.03)
    for _ in range(25):  # each pass is a generation of infections, at the ages' steady state
        born, young_latent, young_ill = np.eye(3, 1)
        for age, (ageing, dying) in enumerate(zip(_AGEING, _DYING, strict=True)):
            leaving = ageing + dying
            well = born / (force[age] + leaving)
            infected = force[age] * well
            relapse = waking[age] + progress[age] * given["reinfection"] * force[age]
            first = young_latent + (1 - progress[age]) * infected
            second = young_ill + progress[age] * infected
            stay = relapse + leaving
            end = cure[age] + fatal[age] + leaving
            ill[age] = (stay * second + relapse * first) / (stay * end - relapse * cure[age])
            latent[age] = (first + cure[age] * ill[age]) / stay
            people[age] = well + latent[age] + ill[age]
            born = ageing * well
            young_latent = ageing * latent[age]
            young_ill = ageing * ill[age]
        spreading = np.vstack([given["child_spread"] * ill[0], ill[1:]])
        everyone = spreading.sum(axis=0) / people.sum(axis=0)
        force = exposure * (everyone + given["own_age"] * (spreading / people - everyone))
    rate = 1e5 * ill / people
    lasts = rate.max(axis=0) > 1
    return {
        "notified": (lasts * found * rate).T,
        "deaths": (lasts * fatal * rate).T,
        "latent": (lasts * latent / people).T,
    }


def endemic_disease() -> Problem:
    """A disease like tuberculosis in four age groups: 20 inputs, 12 outputs.

    It dies out in part of the space, and there every output is 0.
    """
    space = Space(
        {
            "transmission": LogUniform(4, 30),
            "own_age": (0.1, 0.6),
            "child_spread": (0, 0.4),
            "reinfection": (0.2, 0.7),
            "recovery": (0.1, 0.3),
            "success": (0.6, 0.95),
        }
        | numbered(3, exposure=(0.5, 1.5), detection=(0.3, 1.5))
        | numbered(4, progress=(0.04, 0.2))
        | numbered(2, waking=LogUniform(3e-4, 3e-3), fatality=(0.08, 0.35))
    )
    traits = {"dies out", "large"}
    return planted_inside("endemic_disease", space, _endemic, traits, relative_sd=0.06)


# The peptide's expression, the receptor's strength, and the feed of each of three hormones.
_EXPERIMENTS = np.array(
    [
        [1, 1, 0, 0, 0],
        [0, 1, 0, 0, 0],
        [5, 1, 0, 0, 0],
        [1, 0.1, 0, 0, 0],
        [1, 1, 1, 0, 0],
        [1, 1, 0, 1, 0],
        [1, 1, 0, 0, 1],
    ]
).T[..., None]


def _network(**given: Floats) -> dict[str, Floats]:
    made, lost, fed, half = (stacked(given, kind) for kind in ("made", "lost", "fed", "half"))
    expression, strength, *feeds = _EXPERIMENTS
    state = np.ones((3, len(expression), made.shape[1]))
    for _ in range(12):
        auxin, cytokinin, ethylene = state
        sensed = auxin / (half[0] + auxin)
        peptide = expression * made[0] * sensed / (1 + ethylene / half[1]) / lost[0]
        active = strength * (made[1] + made[2] * peptide)
        signal = 1 - active / (active + lost[1] * ethylene + lost[2])
        carrier = made[3] * sensed * signal / (1 + cytokinin / half[2]) / lost[3]
        induced = made[4] * ethylene / (1 + cytokinin / half[3]) * peptide / (half[4] + peptide)
        paired = made[5] * auxin / (half[5] + auxin) * cytokinin / (half[6] + cytokinin)
        steady = (
            (made[6] + induced + fed[0] * feeds[0]) / (lost[4] + lost[5] * carrier),
            (made[7] / (1 + auxin / half[7]) + made[8] * signal + fed[1] * feeds[1]) / lost[6],
            (made[9] + paired + made[10] * signal + fed[2] * feeds[2])
            / (lost[7] + lost[8] * peptide / (half[8] + peptide)),
        )
        state = np.sqrt(state * steady)
    changes = (state[:, 1:] / state[:, :1] - 1).transpose(0, 2, 1)
    return dict(zip(("auxin", "cytokinin", "ethylene"), changes, strict=True))


def reaction_network() -> Problem:
    """Three plant hormones that regulate each other: 32 log-uniform rates, 18 outputs.

    Each output is a hormone's relative change under a mutation or a feed: signed and heavy-tailed.
    """
    rate = LogUniform(0.15, 7)
    space = Space(
        numbered(11, made=rate) | numbered(9, lost=rate, half=rate) | numbered(3, fed=rate)
    )
    traits = {"magnitudes", "large"}
    return planted_inside("reaction_network", space, _network, traits, sd=0.01, relative_sd=0.07)


# The temperature, rain in metres and light of five sites, and the warmth that five plants prefer.
_SITES = np.array([[26, 22, 14, 8, 1], [2.2, 0.7, 0.9, 0.6, 0.4], [1, 1.1, 0.8, 0.6, 0.5]])
_PREFERRED = np.array([27, 23, 16, 11, 6])[:, None]


def _land(**given: Floats) -> dict[str, Floats]:
    warmth, rain, light = _SITES[..., None, None]
    kinds = "capacity", "optimum", "leaves", "roots", "opening", "upkeep", "wood", "lifetime"
    capacity, optimum, leaves, roots, opening, upkeep, wood, lifetime = (
        stacked(given, kind) for kind in kinds
    )
    comfort = 1 / (1 + ((warmth - _PREFERRED - optimum) / given["tolerance"]) ** 2)
    shade = 1 - np.exp(-given["extinction"] * leaves)
    demand = opening * shade * light * (1 + warmth / 30)
    supply = rain * roots / (roots + given["drainage"])
    water = supply * demand / np.hypot(supply, demand)
    gross = comfort * shade * water / demand / (1 / capacity + 1 / (given["quantum"] * light))
    net = gross / (1 + upkeep * leaves * given["plant_q10"] ** (warmth / 10 - 2))
    vigour = net ** given["rivalry"]
    cover = vigour / vigour.sum(axis=1, keepdims=True)
    burning = given["fire"] * np.exp(-rain)
    wetness = rain / (rain + given["drought"])
    decay = given["decay"] * given["soil_q10"] ** (warmth / 10 - 2) * wetness
    fields = {
        "uptake": gross,
        "leaf_area": leaves * water / demand,
        "evaporation": water,
        "biomass": net * wood / (1 / lifetime + burning),
        "soil": net / decay,
    }
    return {name: (cover * field).sum(axis=1).T for name, field in fields.items()}


def land_surface() -> Problem:
    """Five kinds of plant that compete at five sites: 50 inputs, 25 outputs of carbon and water."""
    shared = {
        "tolerance": (6, 14),
        "extinction": (0.35, 0.7),
        "drainage": (0.2, 1.2),
        "quantum": (4, 10),
        "plant_q10": (1.4, 2.4),
        "rivalry": (1.5, 4),
        "fire": LogUniform(0.005, 0.1),
        "drought": (0.1, 0.8),
        "decay": LogUniform(0.03, 0.2),
        "soil_q10": (1.4, 2.6),
    }
    each = numbered(
        5,
        capacity=(3, 10),
        optimum=(-4, 4),
        leaves=(2, 7),
        roots=(0.4, 3),
        opening=(0.4, 1.2),
        upkeep=(0.1, 0.35),
        wood=(0.1, 0.5),
        lifetime=LogUniform(10, 80),
    )
    return planted_inside("land_surface", Space(shared | each), _land, {"large"}, relative_sd=0.05)


def _circulation(**given: Floats) -> dict[str, Floats]:
    kinds = "radius", "length", "vein", "tone", "demand", "reserve", "slack", "stretch", "leak"
    radius, length, vein, tone, demand, reserve, slack, stretch, leak = (
        stacked(given, kind) for kind in kinds
    )
    oxygen = given["haemoglobin"] * given["saturation"]
    flow = demand / 2
    pressure = np.ones(demand.shape[1])
    for _ in range(10):  # each organ widens its arteries as it runs short of oxygen
        used = 1 - np.exp(-0.2 * demand / (oxygen * flow))
        arteries = given["viscosity"] * length / radius**4 * (1 + tone) / (1 + reserve * used)
        conductance = 1 / (arteries + given["viscosity"] * vein)
        filling = given["blood"] / (slack + stretch * pressure).mean(axis=0)
        beat = given["rate"] * (1 + given["reflex"] / (1 + pressure**2))
        stroke = np.tanh(filling / given["stiffness"])
        load = 1 / conductance.mean(axis=0)
        pressure = np.sqrt(pressure * beat * stroke / (1 / load + beat / given["contraction"]))
        flow = np.sqrt(flow * pressure * conductance)
    capillary = given["venous"] + flow * given["viscosity"] * vein
    fields = {
        "flow": flow,
        "pressure": capillary,
        "oxygen": given["saturation"] * (1 - used),
        "volume": filling * (slack + stretch * capillary),
        "lymph": leak * np.log1p(np.exp(8 * (capillary - 0.2 * given["protein"]))),
    }
    return {name: field.T for name, field in fields.items()}


def circulation() -> Problem:
    """A heart that supplies ten self-regulating organs: 100 inputs, 50 outputs."""
    usual = "haemoglobin", "viscosity", "blood", "rate", "reflex", "stiffness", "protein"
    heart = {"saturation": (0.88, 1), "contraction": (2, 6), "venous": (0.02, 0.1)}
    organs = numbered(
        10,
        radius=(0.85, 1.2),
        length=(0.7, 1.4),
        vein=(0.1, 0.35),
        tone=(0, 0.6),
        demand=(0.5, 2),
        reserve=(0.5, 4),
        slack=(0.4, 1),
        stretch=(0.2, 0.8),
        leak=(0.5, 1.5),
    )
    space = Space(dict.fromkeys(usual, (0.7, 1.4)) | heart | organs)
    return planted_inside("circulation", space, _circulation, {"large"}, relative_sd=0.06)
