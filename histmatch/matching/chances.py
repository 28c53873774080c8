"""The chance that the simulator meets the targets, by the errors that the emulators really made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from histmatch._threads import one_blas_thread
from histmatch._types import Floats, Ints
from histmatch.matching.scoring import Scorer
from histmatch.models.predictive import Predictive
from histmatch.models.validation_errors import LEFT_OUT, ValidationErrors
from histmatch.problem.designs import prior_draws
from histmatch.samplers._draws import draw
from histmatch.samplers._protocol import Findings, with_levels
from histmatch.samplers._subset.simulation import SubsetSimulation

_FEW_DRAWS = 12
_PAIRS = 100
_BLUR = 0.25  # in the logarithm of an error's size, so that one may pass the largest yet seen


class _Draw(NamedTuple):
    """Left-out runs, a factor for their errors, and uniform numbers for a branch and a scatter."""

    rows: Ints
    stretch: Floats
    luck: Floats
    scatter: Floats


class Chances:
    """Draws outputs by adding to the predictions the standardised errors of one left-out run.

    Those errors have the true size, tails and correlation between outputs, whereas the variance
    of the cuts is wide on purpose. Runs near the targets are drawn most often.
    """

    def __init__(self, scorer: Scorer, validation_errors: Sequence[ValidationErrors]) -> None:
        self.scorer = scorer
        training = scorer.training
        errors = np.zeros_like(scorer.runs.means)
        tested = np.zeros(len(scorer.runs.ids))
        for output_errors in validation_errors:
            if output_errors.basis == LEFT_OUT:
                tested[output_errors.rows] = 1
                outliers = False if output_errors.outliers is None else output_errors.outliers
                errors[output_errors.rows, output_errors.column] = np.where(
                    outliers, 0, output_errors.errors * output_errors.shares**0.5
                )
        self._errors = errors
        weights = training.weights**2 * (tested if tested.any() else 1)
        self._weights = weights / weights.sum()

    def _draw(self, rows: Ints, rng: np.random.Generator) -> _Draw:
        stretch = rng.choice([-1, 1], len(rows)) * rng.lognormal(-(_BLUR**2), _BLUR, len(rows))
        return _Draw(rows, stretch[:, None], *rng.random((2, len(rows), 1)))

    def _share(self, unit: Floats, draws: Sequence[_Draw]) -> Floats:
        """Return the share of `draws` that meet the targets. Each is for one point, or for all."""
        scorer = self.scorer
        runs = self.scorer.runs
        emulator_set = self.scorer.rest.emulator_set
        features = scorer.cube.features(unit)
        passed = np.zeros(len(unit))
        threads = scorer.worth_sharing(len(unit))
        predictive = Predictive.at_targets(emulator_set, features, threads=threads)
        rows = predictive.run_rows
        ensemble = emulator_set.replicate_variance(features)
        latents = [group.model.latent(features) for group, _ in scorer.summed]
        doubt = None  # one standard error of the scatter, as a factor
        if runs.noisy.any():
            doubt = (emulator_set.replicate_variance(features, generous=True) + 1e-300) / (
                ensemble + 1e-300
            )
        for left_out, stretch, luck, scatter in draws:
            score = np.zeros(len(unit))
            for (group, misfit), (mean, variance) in zip(scorer.summed, latents, strict=True):
                scores = mean + np.sqrt(variance) * stretch * misfit.errors[left_out]
                own = misfit.exact(scores) + scorer.curvature(group, misfit, scores)
                run = (rows >= 0) & (not any(group.noises))
                score += np.where(run, misfit.at_runs[rows], own + misfit.remainders[left_out])
            if np.isfinite(scorer.unsummed).any():
                errors = stretch * self._errors[left_out]
                # An output without a model is known only by its values in the runs.
                values = predictive.draw(errors, luck, unmodelled=runs.means[left_out])
                replicate_variance = (
                    ensemble if doubt is None else ensemble * doubt ** ndtri(scatter)
                )
                score += scorer.criterion.combine(values, replicate_variance + scorer.unsummed)
            passed += score <= scorer.criterion.cutoff
        if emulator_set.crashes is not None:
            passed *= np.where(rows >= 0, 1, ndtr(emulator_set.crashes.margin(features)))
        if emulator_set.mode is not None:
            passed *= emulator_set.mode.margin(features) > -emulator_set.mode.sure
        return passed / len(draws)

    def rough(self, unit: Floats, rng: np.random.Generator) -> Floats:
        """Estimate each point's chance from a few draws of its own, which suits a mean of many."""
        rows = rng.choice(len(self._errors), (_FEW_DRAWS, len(unit)), p=self._weights)
        return self._share(unit, [self._draw(each, rng) for each in rows])

    def probability(self, unit: Floats) -> Floats:
        """Return each point's chance, from draws that are the same for all points and all calls."""
        rng = np.random.default_rng(0)
        evenly = (np.arange(_PAIRS) + 0.5) / _PAIRS
        rows, stretch, luck, scatter = self._draw(
            np.searchsorted(np.cumsum(self._weights), evenly), rng
        )
        draws = [
            _Draw(rows[[k]], sign * stretch[[k]], (luck[[k]] + shift) % 1, scatter[[k]])
            for k in range(_PAIRS)
            for sign, shift in ((1, 0), (-1, 0.5))
        ]
        with one_blas_thread():
            return self._share(unit, draws)

    def outside(self, draws: Findings, rng: np.random.Generator) -> float:
        """Return the volume expected to be acceptable yet ruled out, as a multiple of the region's.

        Subset simulation's nested levels hold points of ever wider shells around the region.
        """
        scorer = self.scorer
        levels = draws.levels
        assert draws.volume is not None
        if not levels and draws.volume.value < 0.02:
            region = with_levels(scorer.level_set(None))
            levels = draw(SubsetSimulation(chains=200), region, 50, rng).levels
        inner = scorer.criterion.cutoff
        volume = draws.volume.value
        lost = 0.0
        shares = np.cumprod([level.share for level in levels])
        shells = [
            (level.threshold, share, level.points)
            for level, share in zip(levels, shares, strict=True)
            if level.threshold > inner
        ]
        for threshold, share, points in [*shells[::-1], (np.inf, 1.0, None)]:
            points = prior_draws(scorer.cube, 2000, rng) if points is None else points
            shell = points[scorer.score(points) > inner]
            found = self.rough(shell, rng).sum() if len(shell) else 0.0
            if not found and len(shell) > len(points) / 3:
                break
            lost = lost + share * found / len(points) / volume
            inner = threshold
        return float(lost)

    def edge_loss(self, unit: Floats, rng: np.random.Generator) -> float:
        """Return the share of the answer lost, if its outputs fill their ranges evenly.

        Where matches are rare, the shells hold too few to count. `unit` are points of the region.
        """
        scorer = self.scorer
        criterion = self.scorer.criterion
        low, high = self.scorer.training.focus
        features = scorer.cube.features(unit)
        bounded = np.isfinite(high - low)
        variance = scorer.moments(features)[1]
        ensemble = scorer.emulator_set.replicate_variance(features)
        allowance = scorer.emulator_set.edge * np.sqrt(ensemble + criterion.table.total_variance)
        sd = np.sqrt(np.maximum(variance - ensemble, 0) + allowance**2) - allowance
        sd[np.isinf(sd)] = 0  # an output without a model loses nothing, wherever it is guessed
        start, width = np.where(bounded, [low, high - low], [np.clip(0, low, high), 0 * bounded])
        lost = 0.0
        for rows in rng.choice(len(self._errors), (_FEW_DRAWS, len(unit)), p=self._weights):
            errors = self._errors[rows] * self._draw(rows, rng).stretch
            guesses = start + width * rng.random(sd.shape) + bounded * sd * errors
            lost += np.mean(criterion.combine(guesses, variance) > criterion.cutoff)
        return float(lost / _FEW_DRAWS)
