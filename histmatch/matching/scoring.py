"""A wave's implausibility at points of the unit cube."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from histmatch._threads import WORTH_A_THREAD, one_blas_thread, spread, thread_count
from histmatch._types import Bools, Floats, Ints
from histmatch.learning.joint_errors import fit_joint_errors
from histmatch.matching.chance import MatchChance, log_chance_of_ending
from histmatch.matching.chance_slope import ChanceSlope
from histmatch.matching.constraints import FittedConstraints
from histmatch.matching.cut import CHANCE_REACH, chance_score, far_off, gate_score
from histmatch.matching.settings import Settings
from histmatch.matching.surfaces import Surfaces
from histmatch.matching.target_comparison import TargetComparison
from histmatch.models.emulator_set import EmulatorSet, OutputGroup
from histmatch.models.misfit import Misfit
from histmatch.models.mixture import BranchMixture
from histmatch.models.predictive import Predictive
from histmatch.models.validation_errors import ValidationErrors
from histmatch.problem.covariance import Covariance
from histmatch.samplers._protocol import ConstrainedLevelSet, LevelSet
from histmatch.samplers._tempering import Weight

CHUNK = 16_384
_WORTH_BOUNDING = 5e7  # points × runs², below which bounds cost more in calls than they save


def _worst(worst: Floats, each: Floats) -> Floats:
    """Merge more outputs into each point's few greatest implausibilities, in rising order."""
    if worst.shape[1] == each.shape[1] == 1:
        return np.maximum(worst, each)
    return np.sort(np.hstack([worst, each]), axis=1)[:, -worst.shape[1] :]


class Scorer:
    """Scores points by a wave's emulators. With `outer`, what that rules out stays ruled out.

    `_score` is the whole way. Most of the rest saves work, and changes no score within a limit.
    """

    def __init__(
        self,
        settings: Settings,
        emulator_set: EmulatorSet,
        outer: "Scorer | None" = None,
        *,
        tests: Sequence[ValidationErrors] = (),
    ) -> None:
        settings = settings.judging(emulator_set.names)
        self.settings = settings
        self.emulator_set = emulator_set
        self.outer = outer
        self._tests = tests
        self.cube = settings.cube
        self.criterion = settings.criterion
        self.runs = emulator_set.runs
        self.training = settings.training(emulator_set.runs)
        self._comparisons = [
            TargetComparison(group, self.criterion, emulator_set.edge, emulator_set.inflation)
            for group in emulator_set.groups
        ]
        self._work = min(len(emulator_set.runs.ids), 2000) ** 2  # of one prediction

    def level_set(self, hints: Floats | None, counted: Callable[[int], object] = int) -> LevelSet:
        """Describe the region to a sampler. `counted` is told how many points are scored."""

        def score(unit: Floats, limit: float = np.inf) -> Floats:
            counted(len(unit))
            return self.score(unit, limit)

        allowed = self.cube.allowed if self.cube.constraint else None
        bounded = self.smooth and self.criterion.rank and self.outer is None
        constraints = self._constraints if bounded else None
        cutoff = self.criterion.cutoff
        return ConstrainedLevelSet(score, self.cube.dim, cutoff, allowed, hints, constraints)

    @property
    def smooth(self) -> bool:
        """Whether the means have gradients that are quick to find."""
        emulator_set = self.emulator_set
        return emulator_set.native and bool(emulator_set.groups and self.cube.continuous.any())

    @cached_property
    def chance(self) -> MatchChance:
        """The chance of a match.

        A wave from before format 3 stored no joint errors, so they are fitted to its `tests`. Its
        score needs none, and must not depend on how they are learnt.
        """
        errors = self.emulator_set.errors or fit_joint_errors(self.training, self._tests)
        return MatchChance(self.criterion, self.emulator_set, errors, self.summed, self.curvature)

    def weight(self, counted: Callable[[int], object] = int, *, anywhere: bool = False) -> Weight:
        """Describe to a sampler the chance within the region, or `anywhere` in the space."""

        def log(unit: Floats) -> Floats:
            counted(len(unit))
            if not anywhere:
                return self.log_chance_inside(unit)
            logs = np.full(len(unit), -np.inf)
            allowed = self.cube.allowed(unit)
            logs[allowed] = self.log_chance(unit[allowed])
            return logs

        def slope(points: Floats) -> ChanceSlope:
            return ChanceSlope(self.chance, self.surfaces(points))

        steered = self.smooth and not self.sites and self.chance.in_box
        return Weight(log, self.cube.continuous, slope if steered else None)

    @cached_property
    def sites(self) -> list["Scorer"]:
        """A scorer for each site, if they are judged apart. Each takes all the features."""
        sites = [site for site in self.emulator_set.sites if site.errors is not None]
        return [Scorer(self.settings, self.emulator_set.of_site(site)) for site in sites]

    def log_chance(self, unit: Floats) -> Floats:
        """Return the log chance of a match at each point, inside the region or not."""
        logs = np.empty(len(unit))

        def fill(rows: slice) -> None:
            features = self.cube.features(unit[rows])
            logs[rows] = self._log_chances(features).sum(axis=0)
            if self.sites:
                logs[rows] = np.maximum(logs[rows] + self.log_chance_of_ending(features), -1e7)

        self._in_chunks(fill, len(unit))
        return logs

    def _log_chances(self, features: Floats) -> Floats:
        """Return a row for each site that is judged apart, or else one for the whole."""
        return np.array([own.chance.log(own._at_targets(features)) for own in self.sites or [self]])

    def log_chance_of_ending(self, features: Floats) -> Floats:
        """Return the log chance that a run ends, and does so in the observed mode."""
        return log_chance_of_ending(self.emulator_set, features, self.runs.index.find(features) < 0)

    def chance_if_new(self, features: Floats) -> Floats:
        """Return the chance that a run which ends would match, whether or not it has been made."""
        if self.sites:
            return np.asarray(np.prod([site.chance_if_new(features) for site in self.sites], 0))
        predictive = replace(self._at_targets(features), run_rows=np.full(len(features), -1))
        return np.exp(self.chance.log_if_ended(predictive))

    def log_chance_inside(self, unit: Floats) -> Floats:
        """Return the log chance of a match, or minus infinity at a point that is ruled out."""
        logs = np.full(len(unit), -np.inf)
        others = self.outer is not None or self.emulator_set.earlier_cuts or self.sites
        if not self.criterion.rank or others:
            inside = self.inside(unit)
            logs[inside] = self.log_chance(unit[inside])
            return logs

        def fill(rows: slice) -> None:
            allowed = self.cube.allowed(unit[rows])
            if allowed.any():
                own, inside = self.judge(self.cube.features(unit[rows][allowed]))
                logs[rows][allowed] = np.where(inside, own, -np.inf)

        self._in_chunks(fill, len(unit))
        return logs

    def judge(self, features: Floats) -> tuple[Floats, Bools]:
        """Return the log chances, and which points pass a ranked measure, from one prediction."""
        predictive = self._at_targets(features)
        logs = self.chance.log(predictive)
        score = self.criterion.combine(*self._compared(predictive))
        score = self._gated(score, features, predictive.run_rows >= 0, np.inf, logs)
        return logs, score <= self.criterion.cutoff

    def within_limits(self, features: Floats) -> Bools:
        """Tell which points are not ruled out, constraint aside."""
        return self._score(features, self.criterion.cutoff, False) <= self.criterion.cutoff

    def _at_targets(self, features: Floats) -> Predictive:
        """Predict all that is not `summed`."""
        threads = self.worth_sharing(len(features))
        return Predictive.at_targets(self.rest.emulator_set, features, threads=threads)

    def surfaces(self, points: Floats) -> Surfaces:
        """Return the smooth means that hold around `points`."""
        return Surfaces(self.cube, self._comparisons, points)

    def _constraints(self, points: Floats, level: float) -> FittedConstraints:
        return FittedConstraints(self.surfaces(points), level, self.criterion.spare)

    def probe(self, unit: Floats) -> Floats:
        """Return each output's implausibility and then their combination, constraint aside."""
        with one_blas_thread():
            combined = self._score(self.cube.features(unit), np.inf, True)
        return np.column_stack([self.by_output(unit), combined])

    def predictive(self, features: Floats, only: list[int] | None = None) -> Predictive:
        """Return what the emulators predict for all outputs, or for `only` some columns."""
        threads = self.worth_sharing(len(features))
        return Predictive.of(self.emulator_set, features, only=only, threads=threads)

    def moments(self, features: Floats, *, only: list[int] | None = None) -> tuple[Floats, Floats]:
        """Return each output's mean and variance as the cut takes them; see `TargetComparison`.

        An output without a model, or not among `only`, has infinite variance. At a run of a
        deterministic simulator the run itself is the prediction, so one that meets the targets is
        never ruled out.
        """
        threads = self.worth_sharing(len(features))
        predictive = Predictive.at_targets(self.emulator_set, features, only=only, threads=threads)
        return self._compared(predictive)

    def _compared(self, predictive: Predictive) -> tuple[Floats, Floats]:
        comparisons = {comparison.group: comparison for comparison in self._comparisons}

        def compare(group: OutputGroup, mixture: BranchMixture) -> tuple[Floats, Floats]:
            return comparisons[group].moments(mixture, predictive.features)

        return predictive.moments(compare)

    @cached_property
    def shareable(self) -> bool:
        """Whether threads may score at once. A user's code is only called on the user's thread."""
        own = self.cube.constraint is None and self.emulator_set.native
        return own and (self.outer is None or self.outer.shareable)

    def worth_sharing(self, size: int) -> bool:
        """Tell whether threads should each take some of the groups, for so many points."""
        return size * self._work > WORTH_A_THREAD and self.shareable

    def _in_chunks(self, function: Callable[[slice], None], size: int) -> None:
        pieces = int(size * self._work / WORTH_A_THREAD) if self.shareable else 1
        step = min(-(-size // min(pieces, thread_count())), CHUNK) if pieces > 1 else CHUNK
        chunks = [slice(start, start + step) for start in range(0, size, step)]
        with one_blas_thread():
            spread(function, chunks, share=self.shareable)

    def by_output(self, unit: Floats, only: list[int] | None = None) -> Floats:
        """Return the implausibility of each output (or of `only` some) at each point."""
        each = np.empty((len(unit), len(self.criterion.table)))

        def fill(rows: slice) -> None:
            features = self.cube.features(unit[rows])
            each[rows] = self.criterion.by_output(*self.moments(features, only=only))

        self._in_chunks(fill, len(unit))
        return each if only is None else each[:, only]

    def score(self, unit: Floats, limit: float = np.inf) -> Floats:
        """Return each point's implausibility, or infinity if that is above `limit`."""
        return self._scores(unit, limit, exact=True)

    def implausibility(self, unit: Floats) -> Floats:
        """Return `score`, but with the measure's own value wherever that rules a point out.

        A sampler needs the small chances to count there too, so that its levels close in on both.
        """
        score = self._without_floor.score(unit)
        kept = score <= self.criterion.cutoff
        if self.emulator_set.least_chance:
            score[kept] = self.score(unit[kept])
        return score

    @cached_property
    def _without_floor(self) -> "Scorer":
        return Scorer(self.settings, replace(self.emulator_set, least_chance=0.0), self.outer)

    def inside(self, unit: Floats) -> Bools:
        """Tell which points are not ruled out."""
        return self._scores(unit, self.criterion.cutoff, exact=False) <= self.criterion.cutoff

    def _scores(self, unit: Floats, limit: float, *, exact: bool) -> Floats:
        """Unless it must be `exact`, a score within the limit may be any other that is."""
        score = np.full(len(unit), np.inf)

        def fill(rows: slice) -> None:
            chunk = unit[rows]
            allowed = slice(None) if self.cube.constraint is None else self.cube.allowed(chunk)
            score[rows][allowed] = self._score(self.cube.features(chunk[allowed]), limit, exact)

        self._in_chunks(fill, len(unit))
        return score

    def _score(self, features: Floats, limit: float, exact: bool) -> Floats:
        """Return the greatest of the implausibility, the gates' scores and earlier waves' cuts."""
        if not len(features):
            return np.empty(0)
        run = self.runs.index.find(features) >= 0
        score = self._implausibility(features, run, limit, exact)
        score = self._gated(score, features, run, limit)
        if self._earlier_cuts and len(live := np.flatnonzero((score <= limit) & ~run)):
            live = live[far_off(self.criterion, self.emulator_set, features[live])]
            for earlier in self._earlier_cuts:
                live = live[score[live] <= limit]
                score[live] = np.maximum(score[live], earlier._score(features[live], limit, exact))
        if self.outer is not None:
            live = np.flatnonzero(score <= limit)
            score[live] = np.maximum(score[live], self.outer._score(features[live], limit, exact))
        score[score > limit] = np.inf
        return score

    def _gated(
        self, score: Floats, features: Floats, run: Bools, limit: float, logs: Floats | None = None
    ) -> Floats:
        """Raise the `score` where a run would crash, end in another mode or hardly ever match.

        `run` marks the points that have been run, and `logs` has the log chances if they are known.
        """
        cutoff = self.criterion.cutoff
        for gate in self.emulator_set.gates():
            live = np.flatnonzero((score <= limit) & ~run)
            score[live] = np.maximum(score[live], gate_score(gate, features[live], cutoff))
        least = self.emulator_set.least_chance
        unsettled = ~run | self.runs.noisy.any()
        live = np.flatnonzero((score <= min(limit, CHANCE_REACH * cutoff)) & unsettled)
        if least and len(live):
            own = self._log_chances(features[live]).min(axis=0) if logs is None else logs[live]
            score[live] = np.maximum(score[live], chance_score(own, least, cutoff))
        return score

    def _implausibility(self, features: Floats, run: Bools, limit: float, exact: bool) -> Floats:
        """Return the outputs' combined score. `run` marks the points that have been run."""
        rank = self.criterion.rank
        score = np.full(len(features), np.inf)
        ceilings = None
        rest = np.flatnonzero(~run)
        if self._worth_bounding(len(rest), limit):
            kept, ceilings = self._by_bounds(features[rest] if run.any() else features, limit)
            rest = rest[kept]
        if rank is None or self.criterion.spared:
            rest = np.concatenate([rest, np.flatnonzero(run)])
            if len(rest):
                score[rest] = self._in_full(features[rest])
        else:
            if run.any():
                score[run] = self._in_full(features[run])
            worst = np.full((len(rest), rank), 0.0 if exact else limit)
            score[rest] = self._in_turn(features[rest], limit, worst, ceilings)
        return score

    @cached_property
    def _earlier_cuts(self) -> list["Scorer"]:
        """The scorers of earlier waves' long arrays, from the latest."""
        bare = replace(self.emulator_set, crashes=None, mode=None, earlier_cuts=())
        return [
            Scorer(self.settings, replace(bare, groups=own))
            for own in self.emulator_set.earlier_cuts[::-1]
        ]

    def _worth_bounding(self, size: int, limit: float) -> bool:
        criterion = self.criterion
        groups = self.emulator_set.groups
        if size * self._work < _WORTH_BOUNDING or not groups or not self.emulator_set.native:
            return False
        if criterion.rank is None or criterion.spared:
            # A user's covariance matrix may be a little indefinite, and then nothing is a bound.
            return limit < np.inf and not (criterion.table.ties or criterion.spared or self.summed)
        return self._tight and (limit < np.inf or len(groups) > 2 * criterion.rank)

    @cached_property
    def _tight(self) -> bool:
        """Whether bounds spare enough outputs their full variance, near the targets, to pay."""
        features = self.runs.features[np.argsort(self.training.distance, kind="stable")[:64]]
        features = features + 0.2 * (np.roll(features, 1, axis=0) - features)
        ceilings = np.hstack([judged.bounds(features)[1] for judged in self._comparisons])
        scores = np.hstack([judged.by_output(features) for judged in self._comparisons]).max(axis=1)
        return len(self._comparisons) < 4 or bool(np.mean(ceilings > scores[:, None]) < 0.4)

    def _by_bounds(self, features: Floats, limit: float) -> tuple[Ints, Floats]:
        """Return the points that may be within the limit, and the most each group can give them."""
        size = len(features)
        rank = self.criterion.rank
        # The multivariate score is at least the square of each output's; 0.1% is for rounding.
        bar = limit if rank else 1.001 * max(limit, 0) ** 0.5
        live = np.arange(size)
        low = np.zeros((size, rank or 1))
        ceilings = np.empty((len(self.emulator_set.groups), size))
        for index in self._order:
            lower, upper = self._comparisons[index].bounds(features)
            low = _worst(low, lower)
            keep = np.flatnonzero(low[:, 0] <= bar)
            live = live[keep]
            features = features[keep]
            low = low[keep]
            ceilings[index, live] = upper[keep].max(axis=1)
            if not len(live):
                break
        return live, ceilings[:, live]

    @cached_property
    def misfits(self) -> list[tuple[OutputGroup, Misfit]]:
        """The groups that have a `Misfit`, each with it."""
        return [(group, group.misfit) for group in self.emulator_set.groups if group.misfit]

    @cached_property
    def summed(self) -> list[tuple[OutputGroup, Misfit]]:
        """The long arrays whose part of a multivariate score comes from their components."""
        return [] if self.criterion.rank else self.misfits

    def besides(self, misfits: list[tuple[OutputGroup, Misfit]]) -> "Scorer":
        """Return a scorer in which these groups have no say."""
        taken = [group for group, _ in misfits]
        groups = tuple(group for group in self.emulator_set.groups if group not in taken)
        return (
            Scorer(self.settings, replace(self.emulator_set, groups=groups, earlier_cuts=()))
            if taken
            else self
        )

    @cached_property
    def rest(self) -> "Scorer":
        """The scorer of all that is not `summed`."""
        return self.besides(self.summed)

    @cached_property
    def unsummed(self) -> Floats:
        """A variance to add, by which the columns that are `summed` get no further say."""
        added = np.zeros(len(self.criterion.table))
        for group, _ in self.summed:
            added[group.columns] = np.inf
        return added

    def curvature(self, group: OutputGroup, misfit: Misfit, scores: Floats) -> Floats:
        """Return the true distance at some scores, less what the quadratic form makes of it."""
        if not misfit.curved or (errors := self._errors[group]) is None:
            return np.zeros(len(scores))
        gaps = self.criterion.table.gap(group.model.at(scores), group.columns)
        return np.asarray((errors.whiten(gaps) ** 2).sum(axis=1) - misfit.exact(scores))

    @cached_property
    def _errors(self) -> dict[OutputGroup, Covariance | None]:
        return {group: self.criterion.table.covariance(group.columns) for group, _ in self.misfits}

    def _distance(self, group: OutputGroup, misfit: Misfit, features: Floats) -> Floats:
        """Return a long array's part of the multivariate score, with the emulators' doubt."""
        scores, doubts = group.model.latent(features)
        doubts = doubts * self.emulator_set.inflation
        edge = self.emulator_set.edge
        distance, nearest = misfit.score(scores, doubts, edge, self.criterion.cutoff)
        distance += self.curvature(group, misfit, nearest)
        if misfit.capped and not self.settings.textbook:
            # Far from its centre, the quadratic form may lead to scores that fit worse.
            undoubted = misfit.exact(scores) + self.curvature(group, misfit, scores)
            distance = np.minimum(distance, undoubted - min(misfit.allowance, misfit.floor))
        return np.maximum(distance, 0)

    def _in_full(self, features: Floats) -> Floats:
        """Return the outputs' combined score, from every output's whole variance."""
        rest = self.rest
        score = np.zeros(len(features))
        rows = self.runs.index.find(features)
        for group, misfit in self.summed:
            own = self._distance(group, misfit, features)
            score += np.where((rows >= 0) & (not any(group.noises)), misfit.at_runs[rows], own)
        if np.isinf(self.unsummed).all():
            return score
        mean, variance = rest.moments(features)
        correlation = (
            partial(rest.correlation, features, variance) if rest.emulator_set.correlated else None
        )
        return score + self.criterion.combine(mean, variance + self.unsummed, correlation)

    def correlation(self, features: Floats, variance: Floats, rows: slice) -> Floats:
        """Return the correlations between the outputs' errors at some `rows`, diagonal aside."""
        matrices = np.zeros((len(features[rows]), variance.shape[1], variance.shape[1]))
        for group in self.emulator_set.groups:
            if group.model.correlated:
                # Only the emulator's share of the variance is correlated, not the ensemble's.
                own = 1 - group.replicate_variance(features[rows], generous=True) / (
                    variance[rows][:, group.columns] + 1e-300
                )
                share = np.sqrt(np.clip(own, 0, 1))
                part = (
                    group.model.correlation(features[rows]) * share[:, :, None] * share[:, None, :]
                )
                matrices[:, group.columns[:, None], group.columns] = part
        return matrices

    @cached_property
    def _order(self) -> list[int]:
        """The groups, starting with the one whose outputs miss most often."""
        missed = np.log1p(self.training.misses).mean(axis=0)
        groups = self.emulator_set.groups
        return sorted(range(len(groups)), key=lambda k: -missed[groups[k].columns].max())

    def _in_turn(
        self, features: Floats, limit: float, worst: Floats, ceilings: Floats | None
    ) -> Floats:
        """Go through the outputs, raising `worst`; leave a point once it has passed the limit.

        With `ceilings`, each point starts at its highest, and skips those that cannot matter.
        """
        if not len(features):
            return np.empty(0)
        highest = None if ceilings is None else ceilings.argmax(axis=0)
        for first in (False,) if ceilings is None else (True, False):
            for index in self._order:
                wanted = worst[:, 0] <= limit
                if ceilings is not None:
                    wanted &= (ceilings[index] > worst[:, 0]) & ((highest == index) == first)
                if wanted.any():
                    rows = slice(None) if wanted.all() else np.flatnonzero(wanted)
                    worst[rows] = _worst(
                        worst[rows], self._comparisons[index].by_output(features[rows])
                    )
        return worst[:, 0]
