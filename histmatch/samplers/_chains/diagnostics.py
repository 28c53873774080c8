"""Whether long chains agree, and how many independent points they are worth."""

import numpy as np

from histmatch._types import Floats

_MOST_DRAWS = 20_000  # ranking more than this costs much and tells nothing new


def convergence(trace: Floats) -> tuple[float, float]:
    """Return the worst R-hat and bulk effective size of a trace shaped (draws, chains, axes)."""
    from arviz_stats.base import array_stats

    length, chains, _ = trace.shape
    recent = trace[-max(_MOST_DRAWS // chains, 10) :].transpose(2, 1, 0)
    # Chains that never move have no variance to divide by: they count as not mixed at all.
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = float(np.max(array_stats.rhat(recent)))
        size = float(np.min(array_stats.ess(recent))) * length / recent.shape[2]
    if not np.isfinite(r_hat):
        return np.inf, 1.0
    return r_hat, min(size, float(length * chains))


def agreement(trace: Floats) -> tuple[float, float]:
    """Return the worst R-hat of a trace, and the most draws that make one independent draw.

    An axis on which every draw is the same, such as a settled category, has no say.
    """
    varied = np.ptp(trace, axis=(0, 1)) > 1e-12 * np.abs(trace).max(axis=(0, 1))
    if not varied.any():
        return np.inf, np.inf
    r_hat, size = convergence(trace[:, :, varied])
    return r_hat, trace.shape[0] * trace.shape[1] / size
