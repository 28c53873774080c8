"""Errors that are to be estimated: how users ask for that, and the priors that they get."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from histmatch._errors import InputError, listing
from histmatch._messages import Argument, Phrase
from histmatch._types import Floats
from histmatch.problem.declarations import as_input, input_from
from histmatch.problem.distributions import AbsentPrior, Distribution
from histmatch.problem.inputs import Input, LogUniform, describe
from histmatch.problem.labels import Axes
from histmatch.problem.lengths import Lengths, check_lengths, unit_lengths

ESTIMATE = "estimate"
SIZES = ("sd", "discrepancy_sd")
LENGTHS = ("correlation_length", "discrepancy_correlation_length")
BIAS = "bias"
BIAS_SD = "bias_sd"

MOST_OBSERVATIONS = 5000
OBSERVATIONS_EACH = 4
"""So many give an estimated sd a 90% interval of about a factor four; fewer leave it unbounded."""


class Unknown(NamedTuple):
    """The `prior` of something to be estimated, and whether the user `stated` that prior."""

    prior: Input
    stated: bool

    @property
    def reach(self) -> tuple[float, float]:
        """The least and the greatest value that the prior leaves believable."""
        low, high = self.prior.from_unit(np.array([1e-4, 1 - 1e-4]))
        return float(low), float(high)


def is_unknown(given: object) -> bool:
    """Tell whether an argument asks for an estimate: by that word, or by a prior."""
    if isinstance(given, str):
        return given.strip().lower() == ESTIMATE
    return isinstance(given, Input) or hasattr(given, "cdf")


def stated_prior(name: str, given: object) -> Input:
    """Return the prior that a user gave for one of a target's errors."""
    prior = as_input(given)
    if prior.discrete:
        raise InputError(f"the prior of {name} must be continuous; got {given!r}.")
    if isinstance(input_from(describe(prior)), AbsentPrior):
        raise InputError(
            f"the prior of {name} must be one that a study's file can hold: Uniform, LogUniform "
            "or a distribution that scipy.stats has by name."
        )
    if name != BIAS and prior.bounds[0] < 0:
        raise InputError(f"the prior of {name} must not allow negative values; got {given!r}.")
    return prior


def read_lengths(name: str, given: object, axes: Axes) -> tuple[Lengths, Lengths, object]:
    """Return the stated lengths, `unit_lengths` for an unknown one, and how that was asked for."""
    if is_unknown(given):
        return (), unit_lengths(name, None, axes), given
    if not isinstance(given, Mapping) or not any(map(is_unknown, given.values())):
        return check_lengths(name, given, axes), (), None
    keys = [key for key, length in given.items() if is_unknown(length)]
    stated = {key: length for key, length in given.items() if key not in keys}
    units = unit_lengths(name, keys, axes)
    if len(keys) > 1 and not any(isinstance(unit, str) for unit in units):
        raise InputError(f"{name} can be estimated along one axis, or for lat and lon together.")
    return check_lengths(name, stated or None, axes), units, given[keys[0]]


def with_priors(
    asked: Mapping[str, object], values: Floats, stated_sd: float, distances: Floats, *, log: bool
) -> dict[str, Unknown]:
    """Give a prior to all that is `asked` for, and refuse what the observations cannot tell.

    `values` are the observations, `stated_sd` is the typical size of any error that is known, and
    `distances` has their places in the units of an unknown length.
    """
    if asked and len(values) > MOST_OBSERVATIONS:
        raise InputError(
            f"errors can be estimated from at most {MOST_OBSERVATIONS:,} values, and the target "
            f"has {len(values):,}. Average or thin them, or state the errors."
        )
    if log and BIAS in asked:
        raise InputError(
            "a bias cannot be estimated with ",
            Argument("log", True),
            "; give the simulator an input that scales this output.",
        )
    if all(name in asked for name in LENGTHS):
        raise InputError(
            "only one of the two correlation lengths can be estimated; state the other."
        )
    vague = [name for name, given in asked.items() if isinstance(given, str)]
    if len(values) < OBSERVATIONS_EACH * len(vague):
        count = f"{len(values)} observations are" if len(values) > 1 else "one observation is"
        raise InputError(
            f"{count} too few to estimate {listing(vague)}: an error could not be told from a "
            "misfit. ",
            Phrase.GIVE_A_PRIOR,
            ".",
        )
    magnitude = 1.0 if log else float(np.abs(values).max()) or stated_sd or 1.0
    return {
        name: Unknown(_vague_prior(name, magnitude, stated_sd, distances), False)
        if name in vague
        else Unknown(stated_prior(name, given), True)
        for name, given in asked.items()
    }


def _vague_prior(name: str, magnitude: float, stated_sd: float, distances: Floats) -> Input:
    """Return a prior that allows whatever observations of this `magnitude` could show."""
    from scipy.spatial import KDTree
    from scipy.stats import norm

    if name == BIAS:
        return Distribution(norm(0, magnitude))
    if name in SIZES:  # from where it would be lost beside the other error
        return LogUniform(stated_sd / 10 or 1e-7 * magnitude, 100 * max(magnitude, stated_sd))
    distinct = np.unique(distances, axis=0)
    if len(distinct) < 3:
        raise InputError(f"{name} cannot be estimated from fewer than three places or times.")
    spacing = float(np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]))
    extent = float(np.linalg.norm(np.ptp(distinct, axis=0)))
    # Shorter lengths all mean independence, and a longer one cannot be told from a bias.
    return LogUniform(spacing / 5, extent / 2)


def unknown_data(unknown: Mapping[str, Unknown]) -> dict[str, object]:
    """Return plain data from which `unknown_from` rebuilds them."""
    return {name: [describe(prior), stated] for name, (prior, stated) in unknown.items()}


def unknown_from(data: Mapping[str, tuple[dict[str, object], bool]]) -> dict[str, Unknown]:
    """Rebuild a target's unknown errors."""
    return {name: Unknown(input_from(prior), stated) for name, (prior, stated) in data.items()}
