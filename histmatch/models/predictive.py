"""The distribution of a model's outputs at some points, with the whole of the emulator's error."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from histmatch._types import Floats
from histmatch.models.protocol import Branch, Model


@dataclass(frozen=True, eq=False)
class Predictive:
    """A mixture of `branches`, each normal on its own scale.

    Whatever states or draws an emulator's error starts here, because a model's own branches lack
    the variance that grows with the distance from the targets. The variance between a stochastic
    simulator's runs is not included. Results have a row a point and a column an output.
    """

    branches: tuple[Branch, ...]

    @classmethod
    def of(cls, model: Model, features: Floats, remoteness: Floats | float) -> "Predictive":
        """Predict at points whose outputs are expected to have this `remoteness`."""
        branches = (
            replace(
                branch,
                variance=branch.variance + branch.distance_nugget * remoteness,
                distance_nugget=0.0,
            )
            for branch in model.branches(features)
        )
        return cls(tuple(branches))

    def moments(self) -> tuple[Floats, Floats]:
        """Return the likeliest branch's guess and its mean squared error, on the user's scale."""
        parts = [branch.unscaled() for branch in self.branches]
        if len(parts) == 1:
            return parts[0]
        chances = [ndtr(branch.margin) for branch in self.branches]
        mean = np.choose(np.argmax(chances, axis=0), [guess for guess, _ in parts])
        squares = [variance + (guess - mean) ** 2 for guess, variance in parts]
        return mean, np.sum(np.multiply(chances, squares), axis=0)

    def draw(self, errors: Floats, choice: Floats) -> Floats:
        """Return possible outputs on the user's scale.

        `errors` are standard normal. `choice` is a column of uniform numbers that pick the branch.
        """
        values = np.zeros_like(self.branches[0].mean)
        for branch in self.branches:
            drawn = branch.transform.inverse(branch.mean + np.sqrt(branch.variance) * errors)
            values = np.where(choice >= 0, drawn, values)
            choice = choice - ndtr(branch.margin)
        return values
