"""Models of several outputs at once: by principal components, or by one joint emulator."""

from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats
from histmatch.emulators._plugin import Plugin
from histmatch.models.protocol import Branch, Model, Sum
from histmatch.models.scaled import Scaled
from histmatch.models.transforms import Transform


@dataclass(frozen=True, eq=False)
class Components(Model):
    """Related outputs as `centre` + Σ `scores`ₖ `loadings`ₖ on a transformed scale.

    `truncation` is each output's variance in the components left out, and `inflation` multiplies
    each output's whole variance.
    """

    scores: tuple[Scaled, ...]
    transform: Transform
    centre: Floats
    loadings: Floats
    truncation: Floats
    inflation: Floats | float = 1.0

    def combine(self, parts: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """Turn each score's mean and variance into the outputs'."""
        means, variances = (np.column_stack(part) for part in zip(*parts, strict=True))
        variance = np.einsum("ik,kj->ij", variances, self.loadings**2) + self.truncation
        return self.centre + np.einsum("ik,kj->ij", means, self.loadings), variance * self.inflation

    def branches(self, features: Floats, *, rough: bool = False) -> list[Branch]:
        parts = [score.moments(features, rough=rough) for score in self.scores]
        distance_nugget = (
            np.array([score.distance_nugget for score in self.scores]) @ self.loadings**2
        )
        return [
            Branch(
                *self.combine(parts),
                self.transform,
                distance_nugget=distance_nugget * self.inflation,
            )
        ]

    def latent(self, features: Floats) -> tuple[Floats, Floats]:
        mean, variance = np.transpose([score.moments(features) for score in self.scores], (1, 2, 0))
        return mean, variance

    def at(self, scores: Floats) -> Floats:
        return self.transform.inverse(self.centre + scores @ self.loadings)

    def summed(self, branch: int) -> Sum | None:
        total = Sum((), self.loadings[:0], self.centre)
        for score, loading in zip(self.scores, self.loadings, strict=True):
            if (own := score.summed(0)) is None:
                return None
            total = total.plus(own.times(loading))
        return total

    @property
    def has_distance_nugget(self) -> bool:
        return any(score.has_distance_nugget for score in self.scores)

    @property
    def native(self) -> bool:
        return all(score.native for score in self.scores)

    @property
    def cost(self) -> float:
        return sum(score.cost for score in self.scores)

    @property
    def correlated(self) -> bool:
        return True

    def correlation(self, features: Floats) -> Floats:
        shared = (self.loadings.T * self.latent(features)[1][:, None, :]) @ self.loadings
        return _normalised(shared + np.diag(self.truncation))

    @property
    def by_components(self) -> bool:
        return True

    def describe(self) -> str:
        return f"{len(self.scores)} principal components, {self.transform.label}"


@dataclass(frozen=True, eq=False)
class Joint(Model):
    """One emulator of all outputs: it has ``correlated = True`` and ``output_covariance(X)``."""

    plugin: Plugin
    inflation: Floats | float = 1.0

    def branches(self, features: Floats, *, rough: bool = False) -> list[Branch]:
        mean, variance = self.plugin.predict(features)
        return [Branch(mean, variance * self.inflation)]

    @property
    def cost(self) -> float:
        runs, dim = self.plugin.inputs.shape
        return float(runs * (dim + 10 + runs / 4))

    @property
    def correlated(self) -> bool:
        return True

    def correlation(self, features: Floats) -> Floats:
        return _normalised(self.plugin.emulator.output_covariance(features))

    def describe(self) -> str:
        return "joint with the other outputs"


def _normalised(covariances: Floats) -> Floats:
    sd = np.sqrt(np.einsum("ijj->ij", covariances)) + 1e-150
    return np.asarray(covariances / sd[:, :, None] / sd[:, None, :])
