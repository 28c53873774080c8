"""The chance that the simulator meets all its targets together, by the emulators' real errors.

The cut, the likely draws, the next runs and the expected precision all follow from this one number.
A stored wave's score depends on it, so a change must leave those scores as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri, stdtr

from histmatch._types import Bools, Floats
from histmatch.matching.implausibility import Criterion
from histmatch.models.emulator_set import EmulatorSet, OutputGroup
from histmatch.models.joint_errors import JointErrors
from histmatch.models.misfit import Misfit
from histmatch.models.predictive import Predictive
from histmatch.models.protocol import Branch


@dataclass(frozen=True, eq=False)
class MatchChance:
    """The chance under a `criterion`, for emulators with these joint `errors`.

    `summed` and `curvature` are those of `Scorer`. An output without a model has no say.
    """

    criterion: Criterion
    emulator_set: EmulatorSet
    errors: JointErrors
    summed: list[tuple[OutputGroup, Misfit]]
    curvature: Callable[[OutputGroup, Misfit, Floats], Floats]

    @property
    def in_box(self) -> bool:
        """Whether a match means that each output, but for one or two, is within its own limits."""
        return self.criterion.rank is not None and not self.criterion.spared

    def log(self, predictive: Predictive) -> Floats:
        """Return the log chance at the points of `predictive`, which leaves out what is summed."""
        new = predictive.run_rows < 0
        log_chance = self.log_if_ended(predictive)
        log_chance += log_chance_of_ending(self.emulator_set, predictive.features, new)
        # Finite, yet below any sum over the outputs: a plateau would give a sampler no direction.
        return np.maximum(log_chance, -1e5)

    def log_if_ended(self, predictive: Predictive) -> Floats:
        """Return `log` for a run that neither crashes nor ends in another mode."""
        return self._of_box(predictive) if self.in_box else self._of_score(predictive)

    def _of_box(self, predictive: Predictive) -> Floats:
        """Integrate the errors over the acceptable box, on each emulator's own scale.

        If a stochastic simulator's scatter is larger than was thought, all limits widen together.
        Three quarters of the doubt's variance is taken so, by Gauss and Hermite's rule.
        """
        limits = {group: self.limits(group, predictive.features) for group in predictive.mixtures}
        if all(len(own) == 2 for own in limits.values()):
            return self._within(predictive, limits)
        logs = [
            np.log(weight)
            + self._within(predictive, {g: _moved(own, sds) for g, own in limits.items()})
            for sds, weight in ((-1.5, 1 / 6), (0.0, 2 / 3), (1.5, 1 / 6))
        ]
        return np.asarray(np.logaddexp.reduce(logs))

    def _within(self, predictive: Predictive, limits: dict[OutputGroup, Floats]) -> Floats:
        """Return the log chance that the outputs lie within each group's `limits`."""
        size = len(predictive.features)
        lower = np.full((size, len(self.criterion.table)), -np.inf)
        upper = np.full_like(lower, np.inf)
        branch_chance = np.zeros(size)
        for group, mixture in predictive.mixtures.items():
            low, high, log_weight = self._likeliest(mixture.branches, limits[group])
            lower[:, group.columns] = low
            upper[:, group.columns] = high
            # Outputs mostly jump at the same place, so one chance serves for all their branches.
            branch_chance = np.minimum(branch_chance, log_weight)

        runs = self.emulator_set.runs
        ran = np.flatnonzero(predictive.run_rows >= 0)
        if len(ran):
            known = ran[:, None], np.flatnonzero(~runs.noisy)
            upper[known] = np.inf
            scores = self.criterion.by_output(runs.means[predictive.run_rows[ran]], 0.0)
            missed = scores[:, ~runs.noisy] > self.criterion.cutoff
            lower[known] = np.where(missed, np.inf, -np.inf)
            branch_chance[ran] = 0
        lower, upper = forgiven(lower, upper, self.criterion.spare)
        branch_chance[np.isposinf(lower).any(axis=1)] = -np.inf
        return branch_chance + self.errors.log_within(lower, upper)

    def _likeliest(
        self, branches: tuple[Branch, ...], limits: Floats
    ) -> tuple[Floats, Floats, Floats | float]:
        """Return the standardised limits and log chance of the branch likeliest to meet them."""
        each = np.array([standardised_limits(branch, limits) for branch in branches])
        if len(branches) == 1:
            return each[0, 0], each[0, 1], 0.0
        log_weights = np.array([log_ndtr(branch.margin)[:, 0] for branch in branches])
        misses = np.clip(0, each[:, 0], each[:, 1]).clip(-1e6, 1e6)
        degrees = self.errors.degrees
        densities = -(degrees + 1) / 2 * np.log1p((misses**2).max(axis=2) / degrees)
        chosen = np.argmax(log_weights + densities, axis=0)
        points = np.arange(len(chosen))
        return each[chosen, 0, points], each[chosen, 1, points], log_weights[chosen, points]

    def limits(self, group: OutputGroup, features: Floats) -> Floats:
        """Return the least and greatest acceptable value of a group's outputs, along a first axis.

        For a stochastic simulator they depend on the point, and a second such pair follows, with
        the scatter taken one standard error higher.
        """
        if not any(group.noises):
            return self.exact_limits[:, None, group.columns]
        table = self.criterion.table.take(group.columns)
        if group.relative:
            sds = np.sqrt(table.total_variance + group.noise_variances(features) * table.low**2)
            return np.concatenate([table.reach(self.criterion.cutoff * sd) for sd in sds])
        limits = []
        for scatter in group.replicate_variances(features):
            for side in (0, 1):
                slope: Floats | float = 1.0
                # On a curved scale, such as a relative error's, the scatter depends on the limit.
                for _ in range(4 if table.curved.any() else 1):
                    sd = np.sqrt(table.total_variance + scatter * slope**2)
                    limit = table.reach(self.criterion.cutoff * sd)[side]
                    slope = table.slope(limit)
                limits.append(limit)
        return np.array(limits)

    @cached_property
    def exact_limits(self) -> Floats:
        """The acceptable ranges. A rounded output meets one until it rounds to a value outside."""
        low, high = self.criterion.focus
        rounded = self.errors.steps > 0
        steps = np.where(rounded, self.errors.steps, 1)
        least = (np.ceil(low / steps - 1e-9) - 0.5) * steps
        greatest = (np.floor(high / steps + 1e-9) + 0.5) * steps
        return np.where(rounded & (least < greatest), [least, greatest], [low, high])

    def _of_score(self, predictive: Predictive) -> Floats:
        """Score the predictions plus some runs' errors, and fit a Student-t to the logarithms."""
        logs = np.log(np.maximum(self._possible_scores(predictive), 1e-3 * self.criterion.cutoff))
        room = np.log(self.criterion.cutoff) - logs.mean(axis=0)
        chance = stdtr(2 * self.errors.degrees, room / (logs.std(axis=0) + 1e-12))
        return np.asarray(np.log(chance + 1e-300))

    def _possible_scores(self, predictive: Predictive) -> Floats:
        """Return the true scores if the emulators erred as at each example run, or oppositely."""
        features = predictive.features
        errors = np.vstack([self.errors.examples, -self.errors.examples])
        scores = np.zeros((len(errors), len(features)))
        for group, misfit in self.summed:
            scores += self._possible_misfits(group, misfit, predictive)
        if not predictive.mixtures:
            return scores

        silent = np.full(len(self.criterion.table), np.inf)
        for group in predictive.mixtures:
            silent[group.columns] = 0
        usual = self.emulator_set.replicate_variance(features)
        generous = self.emulator_set.replicate_variance(features, generous=True)
        doubt = (generous + 1e-300) / (usual + 1e-300)
        unmodelled = self.emulator_set.runs.means.mean(axis=0)
        # Steps of the golden ratio and of √2 spread evenly, and independently of the errors.
        luck = (np.arange(1, len(errors) + 1)[:, None] * [0.5 + 1.25**0.5, 2**0.5]) % 1
        for row, (branch_luck, scatter_luck) in enumerate(luck):
            values = predictive.draw(errors[[row]], np.full((1, 1), branch_luck), unmodelled)
            scatter = usual * doubt ** ndtri(scatter_luck)
            scores[row] += self.criterion.combine(values, scatter + silent)
        return scores

    def _possible_misfits(
        self, group: OutputGroup, misfit: Misfit, predictive: Predictive
    ) -> Floats:
        """Return a long array's part of `_possible_scores`, from its few components."""
        mean, variance = group.model.latent(predictive.features)
        rows = self.errors.rows
        distances = misfit.exact_around(mean, np.sqrt(variance), misfit.errors[rows])
        # As a factor, since where the form is too steep it overstates the errors' effect as well.
        distances *= 1 + self.curvature(group, misfit, mean) / (misfit.exact(mean) + 1e-300)
        distances += np.tile(misfit.remainders[rows], 2)[:, None]
        ran = (predictive.run_rows >= 0) & (not any(group.noises))
        return np.where(ran, misfit.at_runs[predictive.run_rows], distances)


def log_chance_of_ending(emulator_set: EmulatorSet, features: Floats, new: Bools) -> Floats:
    """Return the log chance that a run ends in the observed mode; 0 where it is not `new`."""
    log_chance = np.zeros(len(features))
    if (crashes := emulator_set.crashes) is not None:
        log_chance[new] = log_ndtr(crashes.margin(features[new]))
    if (mode := emulator_set.mode) is not None:
        log_chance[new & (mode.margin(features) < -mode.sure)] = -np.inf
    return log_chance


def _moved(limits: Floats, sds: float) -> Floats:
    """Return `MatchChance.limits` for a scatter `sds` higher, and with half of its doubt left."""
    if len(limits) == 2:
        return limits
    usual = limits[:2]
    finite = np.isfinite(usual)
    steps = np.subtract(limits[2:], usual, out=np.zeros(usual.shape), where=finite)
    moved = usual + sds * steps
    return np.concatenate([moved, moved + steps / 2])


def standardised_limits(branch: Branch, limits: Floats) -> Floats:
    """Return how many sds each of `MatchChance.limits` lies above a branch's mean.

    The doubt about a stochastic simulator's limits adds to the emulator's. It is converted along
    the chord from the mean, since a scale may be far steeper beyond a limit, as a logarithm is.
    """
    bounded = np.clip(limits, -1e140, 1e140)
    gaps = np.clip(branch.transform.forward(bounded[:2]) - branch.mean, -1e140, 1e140)
    variance = branch.variance + 1e-300
    if len(limits) > 2:
        stretch = np.array(
            [branch.transform.chord(branch.mean, (end, end))[1] for end in bounded[:2]]
        )
        variance = variance + np.clip(bounded[2:] - bounded[:2], -1e100, 1e100) ** 2 / stretch
    return np.where(np.isfinite(limits[:2]), gaps / np.sqrt(variance), limits[:2])


def forgiven(lower: Floats, upper: Floats, spare: int) -> tuple[Floats, Floats]:
    """Return standardised limits without those of each point's `spare` worst outputs."""
    if not spare:
        return lower, upper
    worst = np.argsort(np.minimum(-lower, upper), axis=1, kind="stable")[:, :spare]
    lifted = np.zeros(lower.shape, dtype=bool)
    np.put_along_axis(lifted, worst, True, axis=1)
    return np.where(lifted, -np.inf, lower), np.where(lifted, np.inf, upper)
