"""An output with a jump: a model on each side, and a classifier for the side."""

from dataclasses import dataclass, replace

from histmatch._types import Floats
from histmatch.models.classifier import Classifier
from histmatch.models.protocol import Branch, Model, Sum
from histmatch.models.scaled import Memory, Scaled


@dataclass(frozen=True, eq=False)
class Regimes(Model):
    """Models for where `gate` is false and true. `rival` is the single model that they beat."""

    sides: tuple[Scaled, Scaled]
    gate: Classifier
    rival: Memory | None = None

    def branches(self, features: Floats, *, rough: bool = False) -> list[Branch]:
        both = [side.branches(features, rough=rough)[0] for side in self.sides]
        if rough:
            return both
        margin = self.gate.margin(features)[:, None]
        return [
            replace(branch, margin=own, possible=own > -self.gate.sure)
            for branch, own in zip(both, (-margin, margin), strict=True)
        ]

    def summed(self, branch: int) -> Sum | None:
        return self.sides[branch].summed(0)

    @property
    def has_distance_nugget(self) -> bool:
        return any(side.has_distance_nugget for side in self.sides)

    def covariance(self, features: Floats, branch: int | None = None) -> Floats | None:
        return None if branch is None else self.sides[branch].covariance(features)

    @property
    def native(self) -> bool:
        return all(side.native for side in self.sides)

    @property
    def cost(self) -> float:
        runs, dim = self.gate.latent.data.inputs.shape
        return float(2 * runs * (dim + 10 + runs / 4))

    def describe(self) -> str:
        return "two regimes: " + " | ".join(side.describe() for side in self.sides)
