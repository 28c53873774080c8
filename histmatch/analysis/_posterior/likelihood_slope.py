"""A quick stand-in for the emulated log likelihood, whose gradient steers Hamiltonian moves."""

import numpy as np

from histmatch._types import Floats
from histmatch.analysis._posterior.error_parameters import ErrorParameters, title
from histmatch.matching.constraints import Trend
from histmatch.matching.scoring import Scorer
from histmatch.matching.sketches import Sketch
from histmatch.problem.unknown_errors import BIAS
from histmatch.samplers._chains.mixture import normal_scores


class LikelihoodSlope:
    """The likelihood around some `points`, whose columns are the inputs and then unknown errors.

    The `parameters` are those errors. A bias moves its outputs. The others are taken to be apart
    from the inputs, and normal as the points have them.
    """

    def __init__(self, scorer: Scorer, parameters: ErrorParameters, points: Floats) -> None:
        self._inputs = scorer.cube.dim
        surfaces = scorer.surfaces(points[:, : self._inputs])
        features = scorer.cube.features(surfaces.points)
        groups = [judged.group for judged in surfaces.comparisons]
        self._columns = np.concatenate([group.columns for group in groups])
        self._table = scorer.settings.estimated_table(scorer.emulator_set.names)
        self._means = Sketch(surfaces, surfaces.limits(1.0))
        self._scales = [
            (group.columns, branch.transform)
            for group, branch in zip(groups, surfaces.branches, strict=True)
        ]
        doubts = []
        for group, branch in zip(groups, surfaces.branches, strict=True):
            stretch = branch.transform.slope(branch.transform.inverse(branch.mean))
            # The elements of a long array err together, so their doubts do not add up.
            own = 0 * branch.variance if group.misfit else branch.variance
            doubts.append(own + group.replicate_variance(features) * stretch**2)
        logs = np.log(np.hstack(doubts) + 1e-200)
        # The variance dips to nothing at each run, which no trend should follow.
        self._log_doubts = Trend(surfaces.points, np.maximum(logs, np.quantile(logs, 0.1, axis=0)))
        self._least = 1e-4 * scorer.training.tolerances**2

        titles = list(parameters.priors)
        self._biases = [
            (self._inputs + titles.index(bias), parameters.priors[bias], estimate)
            for estimate in scorer.settings.estimates
            if (bias := title(estimate.target, BIAS)) in titles
        ]
        biases = [axis for axis, _, _ in self._biases]
        self._others = np.setdiff1d(np.arange(self._inputs, points.shape[1]), biases)
        scores = normal_scores(points[:, self._others])
        self._centre = scores.mean(axis=0)
        centred = scores - self._centre
        covariance = centred.T @ centred / len(centred) + 1e-9 * np.eye(len(self._centre))
        self._precision = np.linalg.inv(covariance)

    def __call__(self, unit: Floats) -> tuple[Floats, Floats]:
        """Return the log likelihood at each point, and its gradient."""
        table = self._table
        shifts = np.zeros((len(unit), len(table)))
        stretches = []
        for axis, prior, estimate in self._biases:
            own = unit[:, axis].clip(1e-9, 1 - 2e-9)
            bias = prior.from_unit(own)
            shifts[:, table.arrays[estimate.target]] = bias[:, None] - estimate.medians[BIAS]
            stretches.append((prior.from_unit(own + 1e-9) - bias) / 1e-9)
        gradient = np.zeros_like(unit)
        logs, by_inputs, by_values = self._of_inputs(unit[:, : self._inputs], shifts)
        gradient[:, : self._inputs] = by_inputs
        for (axis, _, estimate), stretch in zip(self._biases, stretches, strict=True):
            gradient[:, axis] = -stretch * by_values[:, table.arrays[estimate.target]].sum(axis=1)

        scores = normal_scores(unit[:, self._others])
        pulls = (scores - self._centre) @ self._precision
        logs += ((scores**2).sum(axis=1) - (pulls * (scores - self._centre)).sum(axis=1)) / 2
        gradient[:, self._others] = (scores - pulls) * np.exp(scores**2 / 2) * (2 * np.pi) ** 0.5
        return logs, gradient

    def _of_inputs(self, unit: Floats, shifts: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log likelihood of the outputs less `shifts`, and its gradient by each."""
        table = self._table
        means, pull_means = self._means.at(unit)
        log_doubts, pull_doubts = self._log_doubts.at(unit)
        values = np.tile(np.clip(0, table.low, table.high), (len(unit), 1))
        stretch = np.zeros_like(values)  # of the output, by its emulator's scale
        doubts = np.zeros_like(values)
        values[:, self._columns] = means
        doubts[:, self._columns] = np.exp(np.clip(log_doubts, -500, 200))
        for columns, transform in self._scales:
            values[:, columns] = transform.inverse(values[:, columns])
            stretch[:, columns] = 1 / np.maximum(transform.slope(values[:, columns]), 1e-50)

        values -= shifts
        gaps = np.clip(table.gap(values), -1e50, 1e50)
        steepness = table.slope(values)
        slopes = steepness * stretch
        doubts = np.minimum(doubts * slopes**2, 1e100)
        errors = table.total_variance + self._least
        variance = errors + doubts
        weighted = gaps / variance
        for columns, covariance in table.ties:
            weighted[:, columns] = covariance.solve(gaps[:, columns])
            doubts[:, columns] = 0
        observed = table.low == table.high
        logs = -(gaps * weighted + observed * np.log1p(doubts / errors)).sum(axis=1) / 2
        by_doubts = (gaps * weighted - observed) * doubts / variance / 2
        gradient = pull_means(-(weighted * slopes)[:, self._columns])
        return logs, gradient + pull_doubts(by_doubts[:, self._columns]), -weighted * steepness
