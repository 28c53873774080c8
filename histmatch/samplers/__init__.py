"""Uniform points from a region that may be tiny, thin or in pieces, and draws from a density."""

from histmatch.samplers._density.metropolis import (
    DelayedRejection,
    Dram,
    Gibbs,
    Metropolis,
    MetropolisHastings,
)
from histmatch.samplers._markov import AdaptiveMetropolis, DifferentialEvolution, Dream
from histmatch.samplers._protocol import Draws, LevelSet, Sampler
from histmatch.samplers._rejection import Rejection
from histmatch.samplers._standalone import RegionSample, sample_region
from histmatch.samplers._subset.simulation import SubsetSimulation

__all__ = [
    "AdaptiveMetropolis",
    "DelayedRejection",
    "DifferentialEvolution",
    "Dram",
    "Draws",
    "Dream",
    "Gibbs",
    "LevelSet",
    "Metropolis",
    "MetropolisHastings",
    "RegionSample",
    "Rejection",
    "Sampler",
    "SubsetSimulation",
    "sample_region",
]
