"""The likelihood that a wave's emulators give, with the variances of its implausibility."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from histmatch._errors import InputError, listing
from histmatch._messages import Phrase
from histmatch._normal import log_between
from histmatch._types import Floats, Ints
from histmatch.analysis._posterior.error_parameters import ErrorParameters
from histmatch.matching.fitted_wave import FittedWave
from histmatch.matching.implausibility import MATRIX_ENTRIES
from histmatch.matching.scoring import CHUNK, Scorer
from histmatch.models.emulator_set import OutputGroup
from histmatch.models.misfit import Misfit
from histmatch.samplers._density.coordinates import Columns

_LOG_ROOT_TAU = np.log(2 * np.pi) / 2
_FAR = 1e100  # standard deviations: its square is finite


class EmulatedLikelihood:
    """The log likelihood of a wave's targets.

    An observation gives its density; an interval, the probability of lying in it. Both are
    multiplied by the probability that the simulator does not crash, and gives the observed mode.
    This is the density of outputs that lie at the targets, so it rests on `Predictive.at_targets`.

    The emulators' error is integrated out as if all errors were normal, at the wave's sizes. That
    is then corrected at the likeliest outputs, so it is exact once the emulators are. The unknown
    errors are its `parameters`, except where a simulator's scatter could not be told from them.
    """

    def __init__(self, scorer: Scorer) -> None:
        # The allowance that keeps the region's edge is no part of a likelihood.
        plain = replace(scorer.emulator_set, edge=0.0, inflation=1.0)
        self._scorer = Scorer(scorer.settings, plain, scorer.outer)
        self._rest = self._scorer.besides(self._scorer.misfits)
        self._table = table = scorer.criterion.table
        groups = self._rest.emulator_set.groups
        self._separate = np.sort([k for group in groups for k in group.columns]).astype(np.intp)
        ties = (np.isin(tie.columns, self._separate).any() for tie in table.ties)
        related = self._rest.emulator_set.correlated or any(ties)
        self._tied = related and not scorer.criterion.spared
        self.parameters = ErrorParameters(
            {
                name: likelihood
                for name, likelihood in scorer.settings.likelihoods.items()
                if not scorer.runs.noisy[table.arrays[name]].any()
            }
        )

    def __call__(self, unit: Floats, errors: Columns) -> Floats:
        """Return it at points of the cube, each with its own value of the unknown `errors`."""
        scorer = self._scorer
        features = scorer.cube.features(unit)
        logs = np.zeros(len(unit))
        size = len(self._table) ** (2 if self._tied else 1)
        step = min(max(MATRIX_ENTRIES // size, 1), CHUNK)
        for rows in (slice(start, start + step) for start in range(0, len(unit), step)):
            own = {name: values[rows] for name, values in errors.items()}
            for group, misfit in scorer.misfits:
                logs[rows] += self._of_components(group, misfit, features[rows], own)
            if len(self._separate):
                logs[rows] += self._of_separate(features[rows], own)
        for gate in scorer.emulator_set.gates():
            margin = gate.margin(features)
            logs += np.where(margin < -gate.sure, -np.inf, log_ndtr(margin))
        if scorer.outer is not None:
            # Under final cuts, later emulators know nothing of what was ruled out before them.
            logs[~scorer.outer.inside(unit)] = -np.inf
        return logs

    def _of_components(
        self, group: OutputGroup, misfit: Misfit, features: Floats, errors: Columns
    ) -> Floats:
        logs, nearest = misfit.log_doubt(*group.model.latent(features))
        name = self._table.parents[group.columns[0]]
        if name in self.parameters.likelihoods:
            return logs + self.parameters.log_density(name, group.model.at(nearest), errors)
        distance = misfit.exact(nearest) + self._scorer.curvature(group, misfit, nearest)
        logs -= (distance + (misfit.log_determinant or 0)) / 2
        if misfit.curved and self._table.shapes is not None:
            logs += self._table.log_ratios(group.model.at(nearest), group.columns).sum(axis=1)
        return logs

    def _of_separate(self, features: Floats, errors: Columns) -> Floats:
        table = self._table
        mean, variance = self._rest.moments(features)
        logs, gaps = _as_normal(
            self._rest, features, mean, variance, self._separate, tied=self._tied
        )
        if table.shapes is None and not self.parameters.likelihoods:
            return logs
        # An output that sat the wave out is as in the best run.
        nearest = self._scorer.runs.means[self._scorer.training.distance.argmin()]
        values = np.where(gaps == 0, mean, table.value_at(gaps))
        values = np.where(np.isinf(variance), nearest, values)
        for name, columns in table.arrays.items():
            modelled = np.intersect1d(columns, self._separate)
            if not len(modelled):
                continue
            if name not in self.parameters.likelihoods:
                logs += table.log_ratios(values[:, modelled], modelled).sum(axis=1)
                continue
            normal = table.covariance(modelled)
            assert normal is not None
            logs += self.parameters.log_density(name, values[:, columns], errors)
            logs -= normal.log_density(gaps[:, modelled])
        return logs


def require_whole(fitted: FittedWave) -> None:
    """Refuse a wave whose likelihood lacks a term, as no evidence may."""
    if left_out := fitted.emulator_set.left_out:
        raise InputError(
            f"{listing(left_out, 3)} has no emulator in this wave, so the evidence would leave out "
            "its observations. Run the study further, without max_outputs."
        )
    if any(misfit.log_determinant is None for _, misfit in fitted.scorer.misfits):
        raise InputError(
            "this wave was stored without what the evidence needs; ", Phrase.ADVANCE, "."
        )


def _as_normal(
    scorer: Scorer, features: Floats, mean: Floats, own: Floats, columns: Ints, *, tied: bool
) -> tuple[Floats, Floats]:
    """Return the log likelihood of these columns, whose errors are correlated if `tied`.

    Also return the observations' likeliest gaps from the simulator's true outputs.
    """
    criterion = scorer.criterion
    table = scorer.criterion.table
    signed, variance = criterion.standardised(mean, own)
    order = columns[np.argsort((table.low < table.high)[columns], kind="stable")]  # observed first
    seen = int((table.low == table.high)[order].sum())
    observed = order[:seen]
    sd = np.sqrt(variance + criterion.error_variance)[:, order]
    low, high = ((end - mean)[:, order] / sd for end in (table.low, table.high))
    low[:, :seen] = -signed[:, observed]
    low, high = np.clip([low, high], -_FAR, _FAR)
    logs = -(np.log(sd[:, :seen]) + _LOG_ROOT_TAU).sum(axis=1)
    gaps = np.zeros(mean.shape)
    if not tied:  # where only a share need be met, the worst have no say
        costs = np.zeros(mean.shape)
        costs[:, observed] = low[:, :seen] ** 2 / 2
        costs[:, order[seen:]] = -log_between(low[:, seen:], high[:, seen:])
        gaps[:, observed] = -low[:, :seen] / sd[:, :seen] * table.total_variance[observed]
        return logs - criterion.forgive(costs).sum(axis=1), gaps
    cells = np.ix_(order, order)
    share = np.sqrt(variance[:, order]) / sd
    matrix = scorer.correlation(features, own, slice(None))[:, cells[0], cells[1]]
    matrix *= share[:, :, None] * share[:, None, :]
    matrix += table.matrix[cells] / sd[:, :, None] / sd[:, None, :]
    matrix[:, np.arange(len(order)), np.arange(len(order))] = 1 + 1e-7
    solved = np.linalg.solve(matrix[:, :seen, :seen], low[:, :seen, None])[:, :, 0]
    gaps[:, observed] = -(solved / sd[:, :seen]) @ table.matrix[np.ix_(observed, observed)]
    return logs + correlated(low, high, matrix, seen), gaps


def correlated(low: Floats, high: Floats, matrix: Floats, seen: int) -> Floats:
    """Return the log likelihood of standardised targets, of which the first `seen` are observed.

    Intervals are conditioned on the observations exactly, and on each other by treating each
    truncated normal as normal (Mendell and Elston 1974).
    """
    factor = np.linalg.cholesky(matrix[:, :seen, :seen])
    white = np.linalg.solve(factor, np.dstack([low[:, :seen, None], matrix[:, :seen, seen:]]))
    errors = white[:, :, 0]
    links = white[:, :, 1:]
    logs = -(errors**2 / 2 + np.log(factor.diagonal(axis1=1, axis2=2))).sum(axis=1)
    mean = np.einsum("ns,nsk->nk", errors, links)
    rest = matrix[:, seen:, seen:] - links.transpose(0, 2, 1) @ links
    for k in range(mean.shape[1]):
        sd = np.sqrt(np.maximum(rest[:, k, k], 1e-12))
        ends = (np.stack([low[:, seen + k], high[:, seen + k]]) - mean[:, k]) / sd
        mass = log_between(*ends)
        logs += mass
        heights = np.exp(np.minimum(-(ends**2) / 2 - _LOG_ROOT_TAU - mass, 20))
        shift = heights[0] - heights[1]
        lost = np.clip(shift**2 - ends[0] * heights[0] + ends[1] * heights[1], 0, 1)
        slope = rest[:, :, k] / sd[:, None]
        mean = mean + slope * shift[:, None]
        rest = rest - lost[:, None, None] * slope[:, :, None] * slope[:, None, :]
    return np.asarray(logs)
