"""A simulator's outputs, as a multiple of a coarse simulator's plus a difference."""

from dataclasses import dataclass, replace

import numpy as np

from histmatch._types import Floats
from histmatch.models.protocol import Branch, Model, Sum
from histmatch.models.transforms import Transform


def on_one_scale(branches: list[Branch]) -> list[Branch]:
    """Bring several branches to the user's scale. A single one keeps its own."""
    if len(branches) == 1:
        return branches
    return [Branch(*b.unscaled(), Transform(), b.margin, b.possible) for b in branches]


@dataclass(frozen=True, eq=False)
class MultiFidelity(Model):
    """`factor` × `coarse` + `difference`, on the coarse model's scale, with both their variances.

    `rival` is the model of the fine runs alone that this one beat. No prediction depends on it.
    """

    coarse: Model
    factor: float
    difference: Model
    branched: bool = False
    rival: Model | None = None

    def branches(self, features: Floats, *, rough: bool = False) -> list[Branch]:
        (own,) = self.difference.branches(features, rough=rough)
        return [
            replace(
                each,
                mean=self.factor * each.mean + own.mean,
                variance=self.factor**2 * each.variance + own.variance,
            )
            for each in on_one_scale(
                self.coarse.branches(features, rough=rough and not self.branched)
            )
        ]

    def summed(self, branch: int) -> Sum | None:
        if self.branched:
            return None
        coarse = self.coarse.summed(0)
        own = self.difference.summed(0)
        return coarse.times(self.factor).plus(own) if coarse and own else None

    @property
    def native(self) -> bool:
        return self.coarse.native and self.difference.native

    @property
    def cost(self) -> float:
        return self.coarse.cost + self.difference.cost

    @property
    def correlated(self) -> bool:
        return self.coarse.correlated

    def correlation(self, features: Floats) -> Floats:
        parts = (self.coarse, self.factor**2), (self.difference, 1.0)
        variances = [weight * part.branches(features)[0].variance for part, weight in parts]
        shares = np.sqrt(variances / (np.sum(variances, axis=0) + 1e-300))
        matrices = np.array([part.correlation(features) for part, _ in parts])
        return np.asarray((matrices * shares[..., :, None] * shares[..., None, :]).sum(axis=0))

    def covariance(self, features: Floats, branch: int | None = None) -> Floats | None:
        coarse = self.coarse.covariance(features)
        own = self.difference.covariance(features)
        return None if coarse is None or own is None else self.factor**2 * coarse + own

    def describe(self) -> str:
        return (
            f"{self.factor:.2g} × coarse ({self.coarse.describe()}) + difference "
            f"({self.difference.describe()})"
        )
