"""What stands behind a `Wave`. `FittedWave.make` fits, validates, cuts, samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from histmatch._errors import HistmatchError, InputError, warn
from histmatch._messages import Phrase
from histmatch._threads import one_blas_thread
from histmatch._types import Floats
from histmatch.emulators._process.fitted import processes_in
from histmatch.learning.joint_errors import fit_joint_errors
from histmatch.learning.validation import Verdict
from histmatch.matching import cut
from histmatch.matching.coarse_gain import CoarseGain
from histmatch.matching.emptiness import Explanation
from histmatch.matching.error_estimates import ErrorEstimate
from histmatch.matching.error_estimation import estimate_errors
from histmatch.matching.extrapolation import nearer
from histmatch.matching.fitting import WaveFit, fit_wave
from histmatch.matching.modes import ModeSplit
from histmatch.matching.pooling import RunCounts, finished, pool
from histmatch.matching.run_diagnostics import RunDiagnostics
from histmatch.matching.sampling import (
    WaveSample,
    hints_for,
    pool_of,
    sample_region,
    sample_with_sites,
    tempered,
)
from histmatch.matching.scoring import CHUNK, Scorer
from histmatch.matching.settings import Settings
from histmatch.matching.sites.findings import SiteFindings
from histmatch.matching.sites.weights import moved_on
from histmatch.matching.solving import MANY_INPUTS, solve_cut
from histmatch.matching.stopping import Progress, borne_out
from histmatch.matching.validation import WaveValidation, validate
from histmatch.models.emulator_set import EmulatorSet
from histmatch.models.validation_errors import FRESH, ValidationErrors
from histmatch.problem.designs import prior_draws
from histmatch.problem.estimate import Estimate
from histmatch.samplers._draws import MOST_POINTS, draw
from histmatch.samplers._pool import Pool
from histmatch.samplers._protocol import Findings, LevelSet
from histmatch.samplers._subset.simulation import LARGE
from histmatch.samplers._tempering import draw_from

_PROBES = 8  # from the region, and as many from the prior


class EmptyRegionError(HistmatchError, ValueError):
    """Points were asked of a region that has none."""


@dataclass(frozen=True, eq=False)
class WaveRecord:
    """What a wave found, which can be read without its models.

    Attributes
    ----------
    draws, explanation
        The sample of the region, and why it is empty if it is.
    noisy, crashes
        Whether the wave models any output as stochastic, and where the simulator crashes.
    rough
        The outputs whose runs were taken as exact, yet scatter.
    mode_split
        Tells the runs of the observed mode from those that were left out.
    landmarks
        Points of the region that its ranges must hold besides the sample: the matching runs, and
        the ends of their small pieces.
    unvisited
        The settings still to be run in ranges that a revision added, if those have had too few
        runs for the emulators to judge them.
    likely
        Points of the region in proportion to their chance of a match, some of them copies. Waves
        stored before format 3 have none.
    error_estimates
        One for each target that has unknown errors.
    sites
        What was found of each site, if they were judged apart.
    """

    number: int
    seed: int
    run_counts: RunCounts
    draws: Findings
    explanation: Explanation | None
    progress: Progress
    verdicts: tuple[Verdict, ...]
    notes: tuple[str, ...]
    noisy: bool
    crashes: bool
    rough: tuple[str, ...]
    run_diagnostics: RunDiagnostics = RunDiagnostics()  # noqa: RUF009
    coarse_gain: CoarseGain = CoarseGain()  # noqa: RUF009
    mode_split: ModeSplit | None = None
    landmarks: Floats | None = None
    unvisited: Floats | None = None
    likely: Floats | None = None
    error_estimates: tuple[ErrorEstimate, ...] = ()
    sites: SiteFindings | None = None


@dataclass(frozen=True, eq=False)
class WaveModels:
    """A wave's models with their tests. In a file, also the `scores` that they gave at `probes`."""

    emulator_set: EmulatorSet
    validation_errors: tuple[ValidationErrors, ...]
    probes: Floats | None = None
    scores: Floats | None = None


@dataclass(frozen=True, eq=False)
class FittedWave:
    """A wave's settings, what it found, its models, and the wave before it.

    `source` is the models, or a function that rebuilds them when they are first needed.
    """

    settings: Settings
    record: WaveRecord
    source: WaveModels | Callable[[], WaveModels]
    previous: "FittedWave | None"

    @classmethod
    def make(
        cls,
        settings: Settings,
        table: pd.DataFrame,
        previous: "FittedWave | None",
        seed: int,
        *,
        afresh: bool = False,
        coarse: pd.DataFrame | None = None,
    ) -> "FittedWave":
        """Return the next wave. Unless `afresh`, it goes on from the previous wave's choices."""
        number = previous.record.number + 1 if previous else 1
        rng = np.random.default_rng([seed, number])
        if previous is not None and not previous.settings.same_learning(settings):
            afresh = True
        before = earlier_emulators(settings, previous)
        with one_blas_thread():
            if settings.likelihoods:
                estimates = estimate_errors(settings.stated, pool(settings, table)[0])
                settings = settings.with_estimates(estimates)
            fit = fit_wave(settings, table, coarse, before, afresh=afresh)
            validation = validate(settings, fit, before)
            unsolved = _unsolved(settings, fit, validation, previous)
            if unsolved.sites:
                sample = sample_with_sites(settings, unsolved, fit.whole, table, rng)
            else:
                hints = hints_for(unsolved, _earlier_points(settings, previous))
                earlier = previous.record.draws if previous and fit.continued else None
                own_rng = np.random.default_rng([seed, number, 1])
                solved = solve_cut(unsolved, validation.errors, hints, own_rng, earlier)
                sample = sample_region(settings, solved, fit.whole, table, hints, rng)

            scorer = sample.scorer
            emulator_set = scorer.emulator_set
            draws = sample.draws
            region_features = settings.cube.features(draws.points[:300])
            record = WaveRecord(
                number=number,
                seed=seed,
                run_counts=fit.run_counts,
                draws=replace(draws, levels=(), state=None),
                explanation=sample.explanation,
                progress=_progress(sample, previous),
                verdicts=validation.verdicts,
                notes=(*cut.cutoff_notes(settings.criterion), *validation.notes, *sample.notes),
                noisy=any(any(group.noises) for group in emulator_set.groups),
                crashes=emulator_set.crashes is not None,
                rough=_scattering_outputs(emulator_set),
                run_diagnostics=RunDiagnostics.of(scorer, settings, fit.whole, finished(table)),
                coarse_gain=CoarseGain.of(emulator_set, coarse, region_features),
                mode_split=fit.mode_split,
                landmarks=sample.landmarks,
                likely=sample.likely,
                error_estimates=settings.estimates,
                sites=sample.sites,
            )
        if not settings.textbook:  # whose earlier emulators stay in use
            _free_memory(before, emulator_set)
        return cls(settings, record, WaveModels(emulator_set, validation.errors), previous)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle no caches, and no earlier wave unless its cuts still stand."""
        previous = self.previous if self.settings.textbook else None
        return FittedWave, (self.settings, self.record, self.models, previous)

    @cached_property
    def models(self) -> WaveModels:
        """The models and their tests."""
        with one_blas_thread():
            return self.source if isinstance(self.source, WaveModels) else self.source()

    @property
    def emulator_set(self) -> EmulatorSet:
        """The models."""
        return self.models.emulator_set

    @cached_property
    def scorer(self) -> Scorer:
        """The implausibility. Models from a file must first reproduce their stored scores."""
        models = self.models
        outer = _outer(self.settings, self.previous)
        scorer = Scorer(self.settings, models.emulator_set, outer, tests=models.validation_errors)
        if models.probes is not None and models.scores is not None:
            # Another machine rounds differently, and far outside the region that decides nothing.
            most = 10 * self.settings.criterion.cutoff
            then, now = np.minimum([models.scores, scorer.probe(models.probes)], most)
            if not np.allclose(now, then, rtol=0.02, atol=0.01):
                warn(self._unreproduced(float(np.abs(now - then).max())))
        return scorer

    def _unreproduced(self, gap: float) -> str:
        cause = (
            "Use the versions of histmatch and numpy that wrote it, and report this"
            if self.emulator_set.native
            else "Its emulator is fitted again on opening: give it the same options and seed"
        )
        return (
            f"wave {self.record.number} does not reproduce the scores stored with it: they differ "
            f"by up to {gap:.2g}, so its region is not the one that was recorded. {cause}. The "
            "runs are unaffected, and the next wave is fitted afresh."
        )

    def probed(self) -> WaveModels:
        """Return the models with their scores at a few points, to be stored."""
        space = self.settings.cube
        inside = self.record.draws.points[:_PROBES]
        probes = np.vstack([inside, prior_draws(space, _PROBES, np.random.default_rng(0))])
        return WaveModels(
            self.emulator_set, self.models.validation_errors, probes, self.scorer.probe(probes)
        )

    def probability(self, unit: Floats) -> Floats:
        """Return the chance of a match. An output without a model fits as often as in the runs."""
        scorer = self.scorer
        chance = np.exp(scorer.log_chance(unit))
        if not self.emulator_set.left_out:
            return chance
        columns = [scorer.criterion.table.positions[name] for name in self.emulator_set.left_out]
        fitting = scorer.training.misses[:, columns].max(axis=1) == 0
        share = np.average(fitting, weights=scorer.training.weights**2)
        rows = scorer.runs.index.find(scorer.cube.features(unit))
        return np.asarray(chance * np.where(rows >= 0, fitting[rows], share))

    @cached_property
    def pool(self) -> Pool:
        """An importance sample of the region, for the chance of a match."""
        uniform = self.record.draws.points[:2000]
        likely = self.record.likely
        with one_blas_thread():
            if likely is None:
                return tempered(self.scorer, uniform, np.random.default_rng(self.record.seed))
            return pool_of(self.scorer, uniform, likely)

    @property
    def empty(self) -> bool:
        """Whether no point of the region was found."""
        return not len(self.record.draws.points)

    @property
    def volume(self) -> Estimate:
        """The region's share of the prior."""
        assert self.record.draws.volume is not None
        return self.record.draws.volume

    @property
    def level_set(self) -> LevelSet:
        """The region as a sampler sees it."""
        draws = self.record.draws
        hints = [part for part in (draws.points[:200], draws.strays) if part is not None]
        return self.scorer.level_set(np.vstack(hints))

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """Draw new uniform points of the region."""
        self.require_points()
        small = self.volume.value < LARGE
        many = small and self.settings.cube.dim >= MANY_INPUTS
        if self.settings.sampler is None and (many or self.record.sites):
            return self.by_chance(n, 0, rng)
        draws = draw(self.settings.sampler, self.level_set, n, rng, need_volume=False)
        for note in draws.notes:
            warn(note)
        return draws.points

    def likely(self, n: int, rng: np.random.Generator) -> Floats:
        """Draw new points of the region in proportion to their chance of a match."""
        self.require_points()
        if self.record.sites:
            return self.by_chance(n, 1, rng)
        share = self.pool.mean_weight
        if share < 0.25 or self.settings.cube.dim >= MANY_INPUTS:
            return self.by_chance(n, 1, rng)
        points = self.sample(min(int(1.1 * n / share) + 50, MOST_POINTS), rng)
        points = points[np.log(rng.random(len(points))) < self.scorer.log_chance(points)][:n]
        if len(points) < n:
            points = np.vstack([points, self.by_chance(n - len(points), 1, rng)])
        return points

    def by_chance(self, n: int, power: float, rng: np.random.Generator) -> Floats:
        """Move the wave's own points on, to new ones in proportion to the chance to a `power`."""
        sizes = [min(n - start, CHUNK) for start in range(0, n, CHUNK)]
        with one_blas_thread():
            return np.vstack([self._moved_on(size, power, rng) for size in sizes])

    def _moved_on(self, n: int, power: float, rng: np.random.Generator) -> Floats:
        if not self.record.sites:
            return draw_from(self.pool, self.scorer.weight(), n, power, rng).chains.points
        starts = self.record.likely if power else self.record.draws.points[:2000]
        assert starts is not None
        return moved_on(self.scorer, starts, n, power, rng)

    def require_points(self, remedy: str = "") -> None:
        """Refuse an empty region."""
        if self.empty:
            raise EmptyRegionError(
                f"there are no points to draw. {self.record.explanation}", remedy
            )

    def require_visited(self, unit: Floats | None = None) -> None:
        """Refuse to speak of ground that has had too few runs: at `unit`, or of the whole space."""
        planned = self.record.unvisited
        cube = self.settings.cube
        if planned is None:
            return
        if unit is not None:
            runs = np.vstack([self.emulator_set.runs.features, self.emulator_set.runs.failed])
            if not nearer(cube.features(unit), cube.features(planned), runs).any():
                return
        raise InputError(
            f"the revision added a part of the space in which wave {self.record.number} had too "
            "few runs, so the emulators cannot know what lies there. Run the study further: its "
            f"next {len(planned)} runs go there. Then ",
            Phrase.ADVANCE,
            ".",
        )

    def confirmed(self) -> bool:
        """Tell whether new runs have tested the previous wave's emulators, and found no fault."""
        tested = [v for v in self.record.verdicts if v.verdict != "left out"]
        faults = sum(v.basis != FRESH or v.verdict == "overconfident" for v in tested)
        return faults <= len(tested) // 20  # among many outputs, some fail by chance

    def surely_empty(self) -> bool:
        """Tell whether runs where the last wave came closest have left the region empty again.

        An output that is flat in most runs gives no clue to where it is not.
        """
        if not (self.empty and self.previous and self.previous.empty):
            return False
        means = self.emulator_set.runs.means
        misses = self.scorer.training.misses
        flat = (means == np.median(means, axis=0)).mean(axis=0) > 0.5
        return self.confirmed() and not (flat & (np.median(misses, axis=0) > 0)).any()

    def errors_settled(self) -> bool:
        """Tell whether the last runs, which sought a better fit, left the estimates in place."""
        estimates = self.record.error_estimates
        before = self.previous
        if not estimates:
            return True
        if before is None or not before.settings.same_rule(self.settings):
            return False
        return all(map(ErrorEstimate.near, estimates, before.record.error_estimates))

    def converged(self, variance_ratio: float) -> bool:
        """Tell whether the stopping rule holds, and new runs have confirmed it."""
        progress = self.record.progress
        before = self.previous
        if not variance_ratio or self.empty or not progress.precise(variance_ratio):
            return False
        if not self.errors_settled():
            return False
        if self.settings.textbook:
            return bool(progress.variance_ratios) or progress.settled(variance_ratio)
        if self.record.run_diagnostics.unexplored:
            return False
        if before is None or not before.settings.same_inputs(self.settings):
            return False
        if before.empty or not before.record.progress.precise(variance_ratio):
            return False
        if self.record.sites is not None and progress.precision >= 0.5:
            # Each site need only be as settled as a study of its own, or many would never be.
            progress = replace(progress, precision=float(self.record.sites.precisions.min()))
        return self.confirmed() and progress.settled(variance_ratio, noisy=self.record.noisy)


def _unsolved(
    settings: Settings, fit: WaveFit, validation: WaveValidation, previous: FittedWave | None
) -> Scorer:
    """Return the implausibility of the literature, with the gates and the errors that it needs."""
    emulator_set = fit.emulator_set
    if emulator_set.sites and settings.judges_sites_apart:
        sites = tuple(
            replace(site, errors=fit_joint_errors(fit.training.at_site(site), validation.errors))
            for site in emulator_set.sites
        )
        emulator_set = replace(emulator_set, sites=sites)
    else:
        errors = fit_joint_errors(fit.training, validation.errors)
        emulator_set = replace(emulator_set, errors=errors)
    if settings.textbook:
        return Scorer(settings, emulator_set, _outer(settings, previous))
    return Scorer(settings, cut.with_gate_margins(emulator_set))


def _progress(sample: WaveSample, previous: FittedWave | None) -> Progress:
    """Return what the chance leads one to expect of the region, as far as the runs bear it out."""
    scorer = sample.scorer
    if sample.pool is None:
        return Progress({}, np.nan)
    earlier = None
    if previous is not None and previous.settings.same_inputs(scorer.settings):
        same = previous.scorer.settings.same_rule(scorer.settings) and not scorer.settings.estimates
        earlier = previous.scorer if same and not previous.emulator_set.left_out else None
    precision = sample.pool.mean_weight * borne_out(scorer, earlier)
    return Progress.of(scorer, sample.draws.points, precision, sample.recall)


def _earlier_points(settings: Settings, previous: FittedWave | None) -> Floats | None:
    """Return the previous wave's sample of its region, unless it has other inputs."""
    if previous is None or not previous.settings.same_inputs(settings):
        return None
    return previous.record.draws.points


def earlier_emulators(settings: Settings, previous: FittedWave | None) -> EmulatorSet | None:
    """Return the previous wave's models, unless they have other inputs, labels or emulator."""
    if previous is None or type(previous.settings.emulator) is not type(settings.emulator):
        return None
    ours, theirs = (each.criterion.table.axes for each in (settings, previous.settings))
    moved = any(theirs.get(name, axes) != axes for name, axes in ours.items())
    return previous.emulator_set if previous.settings.same_inputs(settings) and not moved else None


def _outer(settings: Settings, previous: FittedWave | None) -> Scorer | None:
    """Under the textbook's final cuts, return the scorer whose cuts still stand."""
    if previous is not None and settings.textbook and previous.settings.same_rule(settings):
        return previous.scorer if previous.settings.same_inputs(settings) else None
    return None


def _scattering_outputs(emulator_set: EmulatorSet) -> tuple[str, ...]:
    """Return the first output of each group whose runs were taken as exact, yet scatter."""
    groups = (group for group in emulator_set.groups if group.model.scatters)
    return tuple(emulator_set.outputs(group)[0] for group in groups)


def _free_memory(before: EmulatorSet | None, now: EmulatorSet) -> None:
    """Drop the factorisations of processes no longer in use. They are rebuilt on demand."""
    for process in processes_in(before) - processes_in(now):
        process.shed()
