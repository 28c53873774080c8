"""Runs that share their inputs."""

from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Groups:
    """Rows grouped by equal inputs, in order of first appearance."""

    first: Ints
    member: Ints
    counts: Ints

    @classmethod
    def of(cls, inputs: Floats) -> "Groups":
        """Group the equal rows of `inputs`."""
        rows = np.ascontiguousarray(inputs + 0.0)  # without negative zeros, equal means equal bytes
        whole = np.ndarray(len(rows), (np.void, rows.shape[1] * rows.itemsize), rows.data)
        _, first, member = np.unique(whole, return_index=True, return_inverse=True)
        member = np.argsort(np.argsort(first))[member]
        return cls(np.sort(first), member, np.bincount(member))

    def moments(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each group's mean and sample variance (exactly 0 if its values are equal)."""
        shifted = values - values[self.first][self.member]
        means = np.bincount(self.member, shifted) / self.counts
        squares = np.bincount(self.member, (shifted - means[self.member]) ** 2)
        return means + values[self.first], squares / np.maximum(self.counts - 1, 1)

    def pooled(self, variances: Floats) -> float:
        """Return the variance within groups, taken as common to all."""
        return float(variances @ (self.counts - 1) / max((self.counts - 1).sum(), 1))
