"""Stochastic simulators whose mean and variance are known exactly."""

import numpy as np

from histmatch._types import Floats
from histmatch.problem.inputs import LogUniform
from histmatch.problem.space import Space
from histmatch.testbed._problem import Problem, numbered, planted, planted_inside, stacked

_TOWN = 5000
_RAREST = 0.05  # an observed outbreak that is less likely rules an input out


def _weeks(growth: Floats, cut: Floats, turn: Floats, season: Floats) -> Floats:
    """Return the mean number of cases that each case gives rise to, a row a week."""
    weeks = np.arange(24)[:, None]
    controlled = 1 - cut / (1 + np.exp(turn - weeks))
    return np.asarray(growth * controlled * (1 + season * np.sin(weeks / 2)))


def _weekly_moments(imported: Floats, reported: Floats, **rates: Floats) -> tuple[Floats, Floats]:
    mean = 20.0 + 0 * imported
    variance = 0 * imported
    found = []
    for rate in _weeks(**rates):
        variance = rate**2 * variance + rate * mean + imported
        mean = rate * mean + imported
        found.append([reported * mean, reported**2 * variance + reported * (1 - reported) * mean])
    means, variances = np.transpose(found, (1, 2, 0))
    return means, variances


def _weekly_mean(**given: Floats) -> dict[str, Floats]:
    return {"cases": _weekly_moments(**given)[0]}


def _weekly_variance(**given: Floats) -> dict[str, Floats]:
    return {"cases": _weekly_moments(**given)[1]}


def _weekly_run(
    rng: np.random.Generator, imported: Floats, reported: Floats, **rates: Floats
) -> dict[str, Floats]:
    cases = np.full(len(imported), 20)
    counts = []
    for rate in _weeks(**rates):
        cases = rng.poisson(rate * cases + imported)
        counts.append(rng.binomial(cases, reported))
    return {"cases": np.transpose(counts).astype(float)}


def weekly_cases() -> Problem:
    """A branching epidemic brought under control: 6 inputs, 24 counts with correlated scatter."""
    space = Space(
        {
            "growth": (1.05, 1.5),
            "cut": (0.2, 0.6),
            "turn": (5, 14),
            "season": (0, 0.15),
            "imported": (1, 10),
            "reported": (0.3, 0.9),
        }
    )
    return planted_inside(
        "weekly_cases",
        space,
        _weekly_mean,
        {"noise"},
        sd=1,
        relative_sd=0.05,
        ensemble_variance=_weekly_variance,
        realisation=_weekly_run,
    )


def _outbreak(
    contacts: Floats, immune: Floats, seeds: Floats, severe: Floats
) -> tuple[Floats, ...]:
    """Return the chance of an outbreak, and its size's mean and variance in a large town."""
    spread = contacts * (1 - immune)
    share = np.ones(len(contacts))
    for _ in range(200):
        share = 1 - np.exp(-spread * share)
    open_ = _TOWN * (1 - immune)
    variance = open_ * share * (1 - share) * (1 + spread**2 * (1 - share))
    variance /= np.maximum(1 - spread * (1 - share), 0.05) ** 2
    return np.maximum(1 - spread**-seeds, 0), open_ * share, variance


def _outbreak_mean(**given: Floats) -> dict[str, Floats]:
    chance, size, _ = _outbreak(**given)
    size = np.where(chance < _RAREST, given["seeds"] * given["contacts"], size)  # the first few
    return {"infected": size, "admitted": given["severe"] * size}


def _outbreak_variance(**given: Floats) -> dict[str, Floats]:
    chance, size, variance = _outbreak(**given)
    severe = given["severe"]
    variance = np.where(chance < _RAREST, 0, variance)
    return {"infected": variance, "admitted": severe**2 * variance + severe * (1 - severe) * size}


def _outbreak_run(rng: np.random.Generator, **given: Floats) -> dict[str, Floats]:
    chance, size, variance = _outbreak(**given)
    minor = rng.geometric(1 / (1 + 3 * given["seeds"]))
    major = np.maximum(rng.normal(size, variance**0.5), 0).astype(int)
    infected = np.where(rng.random(len(size)) < chance, major, minor)
    return {
        "infected": infected.astype(float),
        "admitted": rng.binomial(infected, given["severe"]).astype(float),
    }


def dying_outbreak() -> Problem:
    """An epidemic that dies out early about half the time, observed when it did not: 4 inputs.

    The truth goes by the mean and variance of the outbreaks alone.
    """
    space = Space(
        {"contacts": (0.8, 4), "immune": (0, 0.5), "seeds": (0.5, 2), "severe": (0.01, 0.15)}
    )
    return planted(
        "dying_outbreak",
        space,
        _outbreak_mean,
        (2.4, 0.2, 1.0, 0.06),
        {"noise", "modes"},
        relative_sd=0.03,
        ensemble_variance=_outbreak_variance,
        realisation=_outbreak_run,
    )


def _clinic_mean(**given: Floats) -> dict[str, Floats]:
    exposure = stacked(given, "exposure")
    seeking = stacked(given, "seeking")
    force = given["force"] * (
        given["mixing"] * exposure.mean(axis=0) + (1 - given["mixing"]) * exposure
    )
    ever = 1 - np.exp(-np.cumsum(force, axis=0))
    visits = 400 * force * (1 - ever * given["immunity"]) * seeking
    return {"visits": visits.T, "positive": 150 * given["sensitivity"][:, None] * ever[1::2].T}


def _clinic_run(rng: np.random.Generator, **given: Floats) -> dict[str, Floats]:
    return {name: rng.poisson(mean).astype(float) for name, mean in _clinic_mean(**given).items()}


def clinic_visits() -> Problem:
    """Poisson counts of visits and of positive tests in six age groups: 16 inputs, 9 outputs."""
    shared = {
        "force": LogUniform(0.08, 0.5),
        "mixing": (0.1, 0.7),
        "immunity": (0.2, 0.8),
        "sensitivity": (0.7, 1),
    }
    space = Space(shared | numbered(6, exposure=(0.5, 1.5), seeking=(0.4, 1)))
    return planted_inside(
        "clinic_visits",
        space,
        _clinic_mean,
        {"noise"},
        relative_sd=0.03,
        ensemble_variance=_clinic_mean,
        realisation=_clinic_run,
    )


def _flasks(**given: Floats) -> dict[str, Floats]:
    hours = np.array([2.0, 4, 8])[:, None]
    rate = given["growth"] - given["kill"] / (1 + (given["half_dose"] / 4) ** 2)
    tolerant = given["tolerant"] * np.exp(-given["waking"] * hours)
    return {"colonies": (300 * (np.exp(rate * hours) + tolerant)).T}


def _flask_variance(**given: Floats) -> dict[str, Floats]:
    mean = _flasks(**given)["colonies"]
    return {"colonies": mean + mean**2 / 50}


def _flask_run(rng: np.random.Generator, **given: Floats) -> dict[str, Floats]:
    return {"colonies": rng.poisson(rng.gamma(50, _flasks(**given)["colonies"] / 50)).astype(float)}


def colony_counts() -> Problem:
    """Bacteria plated after an antibiotic, with errors of pipetting: 5 inputs, 3 random counts."""
    space = Space(
        {
            "growth": (0.1, 0.4),
            "kill": (0.3, 1.5),
            "half_dose": (1, 6),
            "tolerant": LogUniform(0.003, 0.2),
            "waking": (0.02, 0.3),
        }
    )
    return planted_inside(
        "colony_counts",
        space,
        _flasks,
        {"noise"},
        sd=1,
        ensemble_variance=_flask_variance,
        realisation=_flask_run,
    )


def _pool_steps(**given: Floats) -> tuple[Floats, Floats]:
    """Return each month's inflow, and the share of the water that stays."""
    phase = 2 * np.pi * (np.arange(18)[:, None] - given["wettest"]) / 12
    return given["inflow"] * (1 + given["season"] * np.cos(phase)), 1 - given["outflow"]


def _pool_mean(**given: Floats) -> dict[str, Floats]:
    inflows, stays = _pool_steps(**given)
    levels = [np.full(len(given["inflow"]), 20.0)]
    for inflow in inflows:
        levels.append(stays * levels[-1] + inflow)
    return {"level": np.transpose(levels[1:])}


def _pool_variance(**given: Floats) -> dict[str, Floats]:
    inflows, stays = _pool_steps(**given)
    variances = [np.zeros(len(given["inflow"]))]
    for inflow in inflows:
        variances.append(stays**2 * variances[-1] + inflow**2 / 16)
    return {"level": np.transpose(variances[1:])}


def _pool_run(rng: np.random.Generator, **given: Floats) -> dict[str, Floats]:
    inflows, stays = _pool_steps(**given)
    levels = [np.full(len(given["inflow"]), 20.0)]
    for inflow in inflows:
        levels.append(stays * levels[-1] + rng.gamma(16, inflow / 16))
    return {"level": np.transpose(levels[1:])}


def rainy_reservoir() -> Problem:
    """A reservoir that is fed by random rain: 4 inputs, 18 monthly levels."""
    space = Space({"inflow": (2, 15), "season": (0, 0.9), "wettest": (0, 6), "outflow": (0.1, 0.6)})
    return planted_inside(
        "rainy_reservoir",
        space,
        _pool_mean,
        {"noise"},
        sd=0.5,
        ensemble_variance=_pool_variance,
        realisation=_pool_run,
    )
