"""The volume of a region from a uniform sample of it, by bridge sampling."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from histmatch._types import Floats, Ints
from histmatch.problem.estimate import Estimate
from histmatch.samplers._chains.mixture import Mixture
from histmatch.samplers._chains.moves import in_cube
from histmatch.samplers._protocol import LevelSet, is_inside

_LEAST_OVERLAP = 30  # points' worth; with less, the error of the error is too large


def relative_variance(values: Floats, families: Ints) -> float:
    """Return the squared relative error of a mean, allowing for dependence within families."""
    sums = np.bincount(families, values - values.mean())
    return float(sums @ sums / values.sum() ** 2)


def bridge_volume(
    region: LevelSet,
    sample: Floats,
    families: Ints,
    mixtures: Sequence[Mixture],
    tries: int,
    rng: np.random.Generator,
) -> Estimate | None:
    """Return the region's share of the cube, or None if the `mixtures` barely overlap it.

    With n uniform points and m draws from the density q, let r = n / (n + m V q). The optimal
    bridge (Meng and Wong 1996) is the V at which Σ r over the draws inside the region equals
    Σ (1 − r) over the uniform points. Every term is bounded, so unlike importance sampling it
    stays honest where q is too thin. The sample is divided evenly among the mixtures, and each
    part must have had no hand in fitting its own.
    """
    outer = []
    inner = []
    for mixture, part in zip(mixtures, np.array_split(sample, len(mixtures)), strict=True):
        drawn = mixture.sample(tries // len(mixtures), rng)
        drawn = drawn[in_cube(drawn)]
        if len(drawn):
            drawn = drawn[is_inside(region, drawn)]
        outer.append(mixture.log_density(drawn))
        inner.append(mixture.log_density(part))
    return bridge(np.concatenate(outer), np.concatenate(inner), families, tries)


def bridge(
    at_drawn: Floats, at_sample: Floats, families: Ints, tries: int, least: int = _LEAST_OVERLAP
) -> Estimate | None:
    """Solve for V, given log q at those of the `tries` draws that are inside, and at the sample."""
    if len(at_drawn) < least:
        return None
    at_drawn, at_sample = (part + np.log(tries / len(at_sample)) for part in (at_drawn, at_sample))

    def imbalance(log_volume: float) -> float:
        return float(expit(-at_drawn - log_volume).sum() - expit(at_sample + log_volume).sum())

    both = np.concatenate([at_drawn, at_sample])
    log_volume = brentq(imbalance, -both.max() - 40, -both.min() + 40, xtol=1e-6, maxiter=500)
    outward = expit(-at_drawn - log_volume)
    inward = expit(at_sample + log_volume)
    if outward.sum() < least:
        return None
    variance = outward @ outward / outward.sum() ** 2 - 1 / tries
    variance += relative_variance(inward, families)
    volume = float(np.exp(log_volume))
    return Estimate(volume, volume * float(np.sqrt(max(variance, 0))))
