"""Uniform points from a region that may be tiny, thin or in pieces, and draws from a density."""

from histmatch.samplers.density.metropolis import (
    DelayedRejection,
    Dram,
    Gibbs,
    Metropolis,
    MetropolisHastings,
)
from histmatch.samplers.markov import AdaptiveMetropolis, DifferentialEvolution, Dream
from histmatch.samplers.protocol import Draws, LevelSet, Sampler
from histmatch.samplers.rejection import Rejection
from histmatch.samplers.standalone import RegionSample, sample_region
from histmatch.samplers.subset.simulation import SubsetSimulation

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
