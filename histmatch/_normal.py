"""The normal distribution, far into its tails."""

import numpy as np
from scipy.special import log_ndtr

from histmatch._types import Floats


def log_between(low: Floats, high: Floats) -> Floats:
    """Return log(Φ(high) − Φ(low)), accurately in both tails."""
    near = log_ndtr(np.minimum(high, -low))
    far = log_ndtr(np.minimum(low, -high))
    return np.asarray(near + np.log(np.maximum(-np.expm1(np.minimum(far - near, 0)), 1e-300)))
