"""Sites that disagree with the rest about the shared inputs."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from histmatch._types import Bools, Floats
from histmatch.learning.comparison import FALSE_ALARM
from histmatch.matching.scoring import Scorer
from histmatch.matching.sites.solving import SiteCut, unmet_sites
from histmatch.matching.sites.weights import factors_of
from histmatch.samplers._pool import by_weight
from histmatch.samplers._sites.integration import NestedSample, in_cube, integrate

_MOST_NAMED = 3


class Conflict(NamedTuple):
    """The numbers of some `sites`, and likely values of the shared axes `without` them."""

    sites: tuple[int, ...]
    without: Floats


def find_conflict(cut: SiteCut, rng: np.random.Generator) -> Conflict | None:
    """Return the sites without which the others agree, if a minority is to blame."""
    with_inputs = np.array([len(axes) > 0 for axes in cut.sample.factors.own])
    most = min((with_inputs.sum() - 1) // 2, _MOST_NAMED)
    if not most or not len(cut.sample.factors.shared):
        return None
    if cut.unmet.any():
        return _blocking(cut, most, rng)
    pulls = _pulls(cut.sample) * with_inputs
    if pulls.max() < 1:
        return None
    suspect = (int(pulls.argmax()),)
    rest = _without(cut.scorer, cut.sample, suspect, rng)
    settings = _likely_settings(rest, rng)
    shift = softmax(cut.sample.setting_log_weights) @ cut.sample.settings - settings.mean(axis=0)
    distance = shift @ np.linalg.pinv(np.atleast_2d(np.cov(settings.T))) @ shift
    return (
        Conflict(suspect, in_cube(settings)) if distance > chdtri(len(shift), FALSE_ALARM) else None
    )


def _blocking(cut: SiteCut, most: int, rng: np.random.Generator) -> Conflict | None:
    """Leave out sites in turn until the others can all be met.

    The one to blame may be unmet itself, or may pull the shared inputs to where others are.
    """
    left_out: tuple[int, ...] = ()
    sample = cut.sample
    unmet = cut.unmet
    while len(left_out) < most:
        pulls = _pulls(sample)
        trials = []
        for suspect in dict.fromkeys([pulls.argmax(), np.where(unmet, pulls, -1).argmax()]):
            sites = (*left_out, int(suspect))
            rest = _without(cut.scorer, sample, sites, rng)
            trials.append((sites, rest, _unmet(cut.scorer, rest, sites)))
        left_out, sample, unmet = min(trials, key=lambda trial: trial[2].sum())
        if not unmet.any():
            return Conflict(left_out, in_cube(_likely_settings(sample, rng)))
    return None


def _pulls(sample: NestedSample) -> Floats:
    """Return how far each site moves the mean of the shared axes, to first order, in their sds."""
    weights = softmax(sample.setting_log_weights)
    offsets = sample.settings - weights @ sample.settings
    shifts = (weights * offsets.T) @ sample.log_integrals
    precision = np.linalg.pinv((weights * offsets.T) @ offsets)
    return np.asarray(np.sqrt(np.abs(np.einsum("is,ij,js->s", shifts, precision, shifts))))


def _without(
    scorer: Scorer, sample: NestedSample, sites: tuple[int, ...], rng: np.random.Generator
) -> NestedSample:
    """Return a sample by the chance that all but some `sites` match."""
    return integrate(factors_of(scorer, None, without=sites), sample.proposals, rng)


def _likely_settings(sample: NestedSample, rng: np.random.Generator) -> Floats:
    """Return draws of the shared axes' normal scores, pooled over further samples like this one.

    Proposals that have only just arrived from where a site had pulled them miss the far tail.
    """
    draws = []
    for _ in range(4):
        sample = integrate(sample.factors, sample.proposals, rng)
        draws.append(sample.settings[by_weight(sample.setting_log_weights, 250, rng)])
    return np.concatenate(draws)


def _unmet(scorer: Scorer, sample: NestedSample, left_out: tuple[int, ...]) -> Bools:
    inside = np.isfinite(factors_of(scorer, 0, without=left_out).logs(sample.points))
    return unmet_sites(sample.masses, inside)
