"""Learning how much a stochastic output scatters."""

import numpy as np
from scipy.special import digamma, polygamma

from histmatch._types import Floats
from histmatch.emulators.process.fitting import fit_process
from histmatch.emulators.process.gaussian_process import GaussianProcess
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.models.noise import Noise

_SMOOTH = GaussianProcess(trend="constant", warp=False, restarts=0)


def fit_noise(inputs: Floats, means: Floats, scatter: Floats, counts: Floats) -> Noise:
    """Learn from each setting's mean, sample variance and number of replicates."""
    dof, squares = counts - 1.0, scatter.astype(float)
    single = counts == 1
    if (~single).sum() < max(2 * LEAST_RUNS, len(counts) / 4):
        # With few replicates, a run's distance from what the others predict stands in.
        rough = fit_process(_SMOOTH, inputs, means)
        mean, variance, _ = rough.leave_one_out()
        nugget = rough.kriging.nugget_variance * rough.spread**2
        share = np.maximum(nugget / (variance + 1e-300), 0.25)
        squares[single], dof[single] = (share * (means - mean) ** 2)[single], 1.0
    inputs, squares, dof = inputs[dof > 0], squares[dof > 0], dof[dof > 0]
    if (squares > 0).sum() < LEAST_RUNS:
        return Noise(None, float(dof @ squares / dof.sum()))
    # The log of a sample variance is biased low, by an amount and with a spread that are known.
    floor = np.quantile(squares[squares > 0], 0.1) / 4
    logs = np.log(np.maximum(squares, floor)) - digamma(dof / 2) + np.log(dof / 2)
    process = fit_process(_SMOOTH, inputs, logs, polygamma(1, dof / 2) + 0.02)
    # Outputs that are not normal bias it further; the mean ratio puts that right.
    return Noise(process, max(float(np.mean(squares / Noise(process, 1.0)(inputs))), 1.0))
