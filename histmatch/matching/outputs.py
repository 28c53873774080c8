"""A wave's emulator of one output, as users see it."""

from typing import Any

import numpy as np

from histmatch._types import Floats
from histmatch.models.panel import Block, Panel
from histmatch.problem.space import Space, cube_of

_CHUNK = 65_536


class OutputEmulator:
    """Predicts one output from a table of inputs, in the user's units."""

    def __init__(self, space: Space, panel: Panel, block: Block, column: int) -> None:
        self._space, self._panel, self._block, self._column = space, panel, block, column

    def predict(self, points: Any) -> tuple[Floats, Floats]:
        """Return the prediction and its calibrated variance at each row.

        For a stochastic simulator these describe the mean over replicates.
        """
        unit = self._space.to_unit(points)
        mean, variance = np.empty(len(unit)), np.empty(len(unit))
        for start in range(0, len(unit), _CHUNK):
            rows = slice(start, start + _CHUNK)
            features = cube_of(self._space).features(unit[rows])
            both = self._block.predict(features, self._panel.remoteness(features))
            mean[rows], variance[rows] = (part[:, self._column] for part in both)
        return mean, variance

    def ensemble_variance(self, points: Any) -> Floats:
        """Return the variance between runs at each row: zero for a deterministic output."""
        features = cube_of(self._space).features(self._space.to_unit(points))
        return self._block.ensemble(features)[:, self._column]

    def __repr__(self) -> str:
        return f"<OutputEmulator: {self._block.model.describe()}>"
