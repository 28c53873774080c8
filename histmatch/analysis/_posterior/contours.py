"""Contours that hold given shares of a pair of parameters' draws."""

from collections.abc import Sequence

import numpy as np

from histmatch._types import Floats
from histmatch.problem.designs import farthest_first

_CELLS = 256
_SHAPES = 40


def contours(
    x: Floats, y: Floats, shares: Sequence[float]
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return a grid, a kernel density on it, and the heights above which lie `shares` of draws.

    Each draw's kernel has the shape of the draws around it, so a curved ridge stays thin across
    and smooth along.
    """
    from scipy import fft
    from scipy.spatial import KDTree

    pairs = np.column_stack([x, y])[:: 1 + len(x) // 20_000]
    centre = pairs.mean(axis=0)
    root = np.linalg.cholesky(np.cov(pairs.T))
    white = np.linalg.solve(root, (pairs - centre).T).T
    low, high = np.quantile(white, [0.001, 0.999], axis=0)
    step = 1.3 * (high - low) / _CELLS
    low = low - 0.15 * (high - low)
    cells = (white - low) / step
    cells = cells[((cells > 0) & (cells < _CELLS - 1)).all(axis=1)]
    rows = np.round(cells).astype(int)
    tree = KDTree(cells)
    anchors = cells[farthest_first(cells, min(_SHAPES, len(cells)))]
    homes = KDTree(anchors).query(cells)[1]
    count = min(int(7 * len(cells) ** 0.5), len(cells))
    waves = (
        2 * np.pi * np.stack(np.meshgrid(fft.fftfreq(_CELLS), fft.rfftfreq(_CELLS), indexing="ij"))
    )
    spectrum = np.zeros(waves.shape[1:], dtype=complex)
    for k in np.unique(homes):
        counts = np.zeros((_CELLS, _CELLS))
        own = homes == k
        np.add.at(counts, tuple(rows[own].T), 1)
        # Far out, the nearest draws are mostly those of the middle, and the nearer few must do.
        near = tree.query(cells[own].mean(axis=0), min(count, max(4 * own.sum(), 30)))[1]
        shape = np.cov(cells[near].T) + 0.5 * np.eye(2)
        spectrum += fft.rfft2(counts) * np.exp(-np.einsum("i...,ij,j...", waves, shape, waves) / 2)
    heights = fft.irfft2(spectrum, (_CELLS, _CELLS))
    grid = (low + step * np.moveaxis(np.indices(heights.shape), 0, -1)) @ root.T + centre
    levels = np.quantile(heights[tuple(rows.T)], 1 - np.asarray(shares))
    return grid[..., 0], grid[..., 1], heights, np.unique(levels)
