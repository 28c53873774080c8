"""The chance that the simulator meets the targets, by the errors that the emulators really made."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from histmatch._types import Floats
from histmatch.matching.scoring import Scorer
from histmatch.models.trials import LEFT_OUT, Trial
from histmatch.problem.designs import prior_draws
from histmatch.samplers.draws import draw
from histmatch.samplers.protocol import Findings
from histmatch.samplers.subset.simulation import SubsetSimulation

_DRAWS = 12
_BLUR = 0.25  # in the logarithm of an error's size, so that one may pass the largest yet seen


class Chances:
    """Draws outputs by adding to the predictions the standardised errors of one left-out run.

    Those errors have the true size, tails and correlation between outputs, whereas the variance
    of the cuts is wide on purpose. Runs near the targets are drawn most often.
    """

    def __init__(self, scorer: Scorer, trials: Sequence[Trial]) -> None:
        self.scorer, training = scorer, scorer.training
        errors = np.zeros_like(scorer.runs.means)
        for trial in trials:
            if trial.basis == LEFT_OUT:
                wild = False if trial.wild is None else trial.wild
                errors[trial.rows, trial.column] = np.where(
                    wild, 0, trial.errors * trial.shares**0.5
                )
        self._errors = errors[training.rows]
        self._weights = training.weights**2 / (training.weights**2).sum()

    def __call__(self, unit: Floats, rng: np.random.Generator) -> Floats:
        """Estimate the chance at each point, from a few draws. Every output needs a model."""
        scorer, runs, size = self.scorer, self.scorer.runs, len(unit)
        features, passed = scorer.cube.features(unit), np.zeros(size)
        rows, ensemble = runs.index.find(features), scorer.ensemble(features)
        known = (rows >= 0)[:, None] & ~runs.noisy
        predictions = [(b.columns, b.model.branches(features)) for b in scorer.panel.blocks]
        for _ in range(_DRAWS):
            stretch = rng.choice([-1, 1], size) * rng.lognormal(-(_BLUR**2), _BLUR, size)
            errors = self._errors[rng.choice(len(self._errors), size, p=self._weights)]
            errors, values = errors * stretch[:, None], runs.means[rows]
            for columns, branches in predictions:
                pick = rng.random((size, 1))
                for branch in branches:
                    drawn = branch.mean + np.sqrt(branch.variance) * errors[:, columns]
                    taken = (pick >= 0) & ~known[:, columns]
                    values[:, columns] = np.where(
                        taken, branch.transform.inverse(drawn), values[:, columns]
                    )
                    pick = pick - ndtr(branch.margin)
            passed += scorer.criterion.combine(values, ensemble) <= scorer.criterion.cutoff
        if scorer.panel.crashes is not None:
            passed *= np.where(rows >= 0, 1, ndtr(scorer.panel.crashes.margin(features)))
        return passed / _DRAWS

    def outside(self, draws: Findings, rng: np.random.Generator) -> float:
        """Return the volume expected to be acceptable yet ruled out, as a multiple of the region's.

        Subset simulation's nested levels hold points of ever wider shells around the region.
        """
        scorer, levels = self.scorer, draws.levels
        assert draws.volume is not None
        if not levels and draws.volume.value < 0.02:
            levels = draw(SubsetSimulation(chains=200), scorer.level_set(None), 50, rng).levels
        inner, volume, lost = scorer.criterion.cutoff, draws.volume.value, 0.0
        shares = np.cumprod([level.share for level in levels])
        shells = [
            (level.threshold, share, level.points)
            for level, share in zip(levels, shares, strict=True)
            if level.threshold > inner
        ]
        for threshold, share, points in [*shells[::-1], (np.inf, 1.0, None)]:
            points = prior_draws(scorer.cube, 2000, rng) if points is None else points
            shell = points[scorer.score(points) > inner]
            found = self(shell, rng).sum() if len(shell) else 0.0
            if not found and len(shell) > len(points) / 3:
                break
            lost, inner = lost + share * found / len(points) / volume, threshold
        return float(lost)
