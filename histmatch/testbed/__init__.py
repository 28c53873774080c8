"""Reference problems with known answers, for examples, tests and benchmarks.

Each function returns a `Problem`. To write another, give `Problem` a space, targets and a
vectorised model; the simulator, the volume and the truth follow from those.
"""

from collections.abc import Callable

from histmatch.testbed._classic import decay_chain, sirs, wing_weight
from histmatch.testbed._geometry import (
    driven_oscillator,
    projectile_range,
    seroprevalence,
    thin_film,
)
from histmatch.testbed._held_out_rough import (
    bursting_gene,
    power_feeder,
    snapping_arch,
    snowy_catchment,
)
from histmatch.testbed._held_out_smooth import (
    antibiotic_kill,
    ocean_warming,
    peptide_angles,
    predator_prey,
)
from histmatch.testbed._noisy import (
    clinic_visits,
    colony_counts,
    dying_outbreak,
    rainy_reservoir,
    weekly_cases,
)
from histmatch.testbed._problem import Problem
from histmatch.testbed._published import (
    circulation,
    endemic_disease,
    land_surface,
    reaction_network,
)
from histmatch.testbed._published_later import drug_in_tissues, zonal_climate
from histmatch.testbed._rough import mark_recapture, pipe_transition, solute_transport, stick_slip
from histmatch.testbed._shapes import barrels, four_islands
from histmatch.testbed._wide import catalyst_rates, epidemic_curve, heat_sink, lake_nutrients

DEVELOPMENT: dict[str, Callable[[], Problem]] = {
    make.__name__: make
    for make in (
        wing_weight,
        decay_chain,
        sirs,
        four_islands,
        projectile_range,
        thin_film,
        seroprevalence,
        lake_nutrients,
        catalyst_rates,
        pipe_transition,
        stick_slip,
        solute_transport,
        mark_recapture,
        epidemic_curve,
        heat_sink,
        driven_oscillator,
    )
}
"""The problems of the accuracy benchmark that the default method is developed against, by name."""

HELD_OUT: dict[str, Callable[[], Problem]] = {
    make.__name__: make
    for make in (
        peptide_angles,
        ocean_warming,
        predator_prey,
        antibiotic_kill,
        snowy_catchment,
        snapping_arch,
        power_feeder,
        bursting_gene,
    )
}
"""The problems of the accuracy benchmark that the first release was not developed against."""

LARGE: dict[str, Callable[[], Problem]] = {
    make.__name__: make
    for make in (
        endemic_disease,
        reaction_network,
        land_surface,
        circulation,
        zonal_climate,
        drug_in_tissues,
    )
}
"""Problems of the size of published studies, by name. The last two were not tuned on."""

NOISY: dict[str, Callable[[], Problem]] = {
    make.__name__: make
    for make in (
        mark_recapture,
        bursting_gene,
        weekly_cases,
        dying_outbreak,
        clinic_visits,
        colony_counts,
        rainy_reservoir,
    )
}
"""Stochastic problems, by name. The last two were not tuned on."""

__all__ = [
    "DEVELOPMENT",
    "HELD_OUT",
    "LARGE",
    "NOISY",
    "Problem",
    "antibiotic_kill",
    "barrels",
    "bursting_gene",
    "catalyst_rates",
    "circulation",
    "clinic_visits",
    "colony_counts",
    "decay_chain",
    "driven_oscillator",
    "drug_in_tissues",
    "dying_outbreak",
    "endemic_disease",
    "epidemic_curve",
    "four_islands",
    "heat_sink",
    "lake_nutrients",
    "land_surface",
    "mark_recapture",
    "ocean_warming",
    "peptide_angles",
    "pipe_transition",
    "power_feeder",
    "predator_prey",
    "projectile_range",
    "rainy_reservoir",
    "reaction_network",
    "seroprevalence",
    "sirs",
    "snapping_arch",
    "snowy_catchment",
    "solute_transport",
    "stick_slip",
    "thin_film",
    "weekly_cases",
    "wing_weight",
    "zonal_climate",
]
