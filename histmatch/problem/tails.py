"""Errors with Student-t tails, by way of the normal errors that are equally rare."""

import numpy as np
from scipy import special

from histmatch._types import Floats


def normal_score(errors: Floats, degrees: Floats | float) -> Floats:
    """Return the normal score of each error, which is given in units of its scale."""
    tail = special.stdtr(degrees, -np.abs(errors))
    return np.asarray(np.copysign(special.ndtri(np.maximum(tail, 1e-300)), errors))


def error_at(scores: Floats, degrees: Floats | float) -> Floats:
    """Return the inverse of `normal_score`."""
    tail = np.maximum(special.ndtr(-np.abs(scores)), 1e-100)
    return np.asarray(np.copysign(special.stdtrit(degrees, tail), scores))


def log_slope(errors: Floats, scores: Floats, degrees: Floats | float) -> Floats:
    """Return the log derivative of `normal_score`, given both the errors and their scores."""
    peak = special.gammaln((degrees + 1) / 2) - special.gammaln(degrees / 2)
    peak = peak - np.log(degrees / 2) / 2
    return np.asarray(peak - deviance_residual(errors, degrees) ** 2 / 2 + scores**2 / 2)


def deviance_residual(errors: Floats, degrees: Floats | float) -> Floats:
    """Return the signed root of twice the log density that each error loses against none."""
    squares = np.minimum(np.abs(errors), 1e100) ** 2
    return np.asarray(np.copysign(np.sqrt((degrees + 1) * np.log1p(squares / degrees)), errors))
