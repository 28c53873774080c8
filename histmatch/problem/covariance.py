"""The covariance of errors that are related, and residuals made independent by it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from histmatch._types import Floats, Ints

MOST_DENSE = 2000
_NEIGHBOURS = 25
_LEAST = 1e-12  # the share of a variance that is left however well the other errors predict it


@dataclass(frozen=True, eq=False)
class Covariance:
    """A `given` matrix, if any, plus `parts`: each an sd for every error, and where the errors lie.

    Within a part, errors at the distance d have the correlation exp(−d). With None for their
    places, they are independent.
    """

    parts: tuple[tuple[Floats, Floats | None], ...] = ()
    given: Floats | None = None

    def __len__(self) -> int:
        return len(self.parts[0][0] if self.given is None else self.given)

    def among(self, rows: Ints) -> Floats:
        """Return the matrix of some errors; for a table of them, one for each of its rows."""
        down = rows[..., :, None]
        across = rows[..., None, :]
        total = np.zeros((*rows.shape, rows.shape[-1]))
        if self.given is not None:
            total += self.given[down, across]
        for sd, places in self.parts:
            shape: Any = down == across
            if places is not None:
                shape = np.exp(-np.sqrt(sum((x[down] - x[across]) ** 2 for x in places.T)))
            total += shape * sd[down] * sd[across]
        return total

    @cached_property
    def matrix(self) -> Floats:
        """The whole matrix."""
        return self.among(np.arange(len(self)))

    def take(self, rows: Ints) -> "Covariance":
        """Return the covariance of some of the errors."""
        if len(rows) == len(self):
            return self
        parts = tuple((sd[rows], None if at is None else at[rows]) for sd, at in self.parts)
        return Covariance(parts, None if self.given is None else self.given[np.ix_(rows, rows)])

    def plus(self, variance: Floats) -> "Covariance":
        """Add independent errors, or a matrix."""
        if variance.ndim == 2:
            return replace(self, given=variance + (0 if self.given is None else self.given))
        return replace(self, parts=(*self.parts, (np.sqrt(variance), None)))

    def whiten(self, residuals: Floats) -> Floats:
        """Make each row independent, with unit variance."""
        sd, whitener = self._factor
        scaled = residuals / sd
        return scaled if whitener is None else np.asarray((whitener @ scaled.T).T)

    def solve(self, residuals: Floats) -> Floats:
        """Multiply each row by the inverse of the matrix."""
        sd, whitener = self._factor
        white = self.whiten(residuals)
        return (white if whitener is None else np.asarray((whitener.T @ white.T).T)) / sd

    def log_density(self, residuals: Floats) -> Floats:
        """Return the normal log density of each row."""
        return np.asarray(-((self.whiten(residuals) ** 2).sum(axis=1) + self.log_determinant) / 2)

    @cached_property
    def log_determinant(self) -> float:
        """That of 2π times the matrix, as `whiten` has it."""
        sd, whitener = self._factor
        total = np.log(2 * np.pi * sd**2).sum()
        if isinstance(whitener, np.ndarray):  # its rows are at right angles
            return float(total - np.log((whitener**2).sum(axis=1)).sum())
        return float(total if whitener is None else total - 2 * np.log(whitener.diagonal()).sum())

    @cached_property
    def _factor(self) -> tuple[Floats, Any]:
        sd = np.sqrt(self.among(np.arange(len(self))[:, None])[:, 0, 0] + 1e-280)
        places = [at for _, at in self.parts if at is not None]
        if self.given is None and not places:
            return sd, None
        if self.given is None and len(self) > MOST_DENSE:
            return sd, self._by_neighbours(np.hstack(places), sd)
        values, vectors = np.linalg.eigh(self.matrix / sd / sd[:, None])
        return sd, (vectors / np.sqrt(np.maximum(values, _LEAST))).T

    def _by_neighbours(self, places: Floats, sd: Floats) -> Any:
        """Predict each error from its nearest among those before it (Vecchia's method).

        What is left has exactly unit variance, and in a random order is nearly independent.
        """
        from scipy.sparse import csr_array
        from scipy.spatial import KDTree

        size = len(self)
        start = 0
        # numpy promises that the raw stream, unlike a Generator's methods, will never change.
        order = np.argsort(np.random.PCG64(0).random_raw(size))
        columns, weights = np.empty((2, size, _NEIGHBOURS + 1))
        while start < size:
            end = min(max(start + start // 4, 2 * _NEIGHBOURS), size)
            tree = KDTree(places[order[:end]])
            for own in np.array_split(np.arange(start, end), 1 + (end - start) // 250):
                near = tree.query(places[order[own]], 2 * _NEIGHBOURS)[1]
                first = np.argsort(near >= own[:, None], axis=1, kind="stable")[:, :_NEIGHBOURS]
                near = np.take_along_axis(near, first, axis=1)
                rows = order[np.column_stack([near, own])]
                scale = np.column_stack([near < own[:, None], np.ones(len(own))]) / sd[rows]
                matrix = self.among(rows) * scale[:, :, None] * scale[:, None, :]
                np.einsum("ijj->ij", matrix)[:] = 1 + _LEAST
                last = np.linalg.solve(matrix, np.eye(_NEIGHBOURS + 1)[-1])
                columns[order[own]] = rows
                weights[order[own]] = last / np.sqrt(last[:, -1:])
            start = end
        starts = np.arange(size + 1) * (_NEIGHBOURS + 1)
        return csr_array((weights.ravel(), columns.ravel().astype(int), starts), (size, size))
