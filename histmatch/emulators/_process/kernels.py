"""Correlation functions in plain numpy: the reference for the compiled loops."""

import numpy as np

from histmatch._types import Floats

KERNELS = ("matern52", "matern32", "squared_exponential")


def correlation(first: Floats, second: Floats, kernel: str) -> Floats:
    """Return the correlation of each row of `first` with each of `second`, both in lengths."""
    squared = np.zeros((len(first), len(second)))
    for j in range(first.shape[1]):
        squared += (first[:, j, None] - second[None, :, j]) ** 2
    if kernel == "squared_exponential":
        return np.exp(-squared / 2)
    if kernel == "matern32":
        s = np.sqrt(3 * squared)
        return np.asarray((1 + s) * np.exp(-s))
    s = np.sqrt(5 * squared)
    return np.asarray((1 + s + s**2 / 3) * np.exp(-s))
