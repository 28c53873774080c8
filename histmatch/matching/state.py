"""What stands behind a `Wave` and its `Region`: how it is made, and all that it found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from histmatch._errors import HistmatchError, InputError, listing, warn
from histmatch._threads import one_blas_thread
from histmatch._types import Floats
from histmatch.emulators.process.fitted import processes_in
from histmatch.learning.panels import fit_panel
from histmatch.learning.validation import Verdict, verdicts
from histmatch.matching.assistance import Assistance, fit_coarse
from histmatch.matching.chances import Chances
from histmatch.matching.edge import widened
from histmatch.matching.emptiness import Explanation
from histmatch.matching.exploration import explore, include_matches
from histmatch.matching.extrapolation import nearer
from histmatch.matching.matches import matches
from histmatch.matching.modes import Divide, find_modes
from histmatch.matching.patterns import judged_part, unattainable
from histmatch.matching.pooling import Census, finished, pool
from histmatch.matching.scoring import Scorer
from histmatch.matching.settings import Settings
from histmatch.matching.stopping import Progress
from histmatch.matching.survey import Survey
from histmatch.matching.suspect_runs import suspect_runs
from histmatch.models.panel import Panel
from histmatch.models.trials import FRESH, Trial
from histmatch.problem.designs import prior_draws
from histmatch.problem.estimate import Estimate
from histmatch.samplers.draws import draw
from histmatch.samplers.protocol import Findings, LevelSet

_PROBES = 8  # from the region, and as many from the prior


class EmptyRegionError(HistmatchError, ValueError):
    """Points were asked of a region that has none."""


@dataclass(frozen=True, eq=False)
class Record:
    """What a wave found, which can be read without its models.

    `rough` names the outputs whose runs were taken as exact, yet scatter. `divide` tells the runs
    of the observed mode from those that were left out. `landmarks` are points of the region that
    its ranges must hold besides the sample: the matching runs, and the ends of their small pieces.
    `unvisited` has the settings still to be run on ground that a revision added, if that has had
    too few runs for the emulators to judge it.
    """

    number: int
    seed: int
    census: Census
    draws: Findings
    explanation: Explanation | None
    progress: Progress
    verdicts: tuple[Verdict, ...]
    notes: tuple[str, ...]
    noisy: bool
    crashes: bool
    rough: tuple[str, ...]
    survey: Survey = Survey()  # noqa: RUF009
    assistance: Assistance = Assistance()  # noqa: RUF009
    divide: Divide | None = None
    landmarks: Floats | None = None
    unvisited: Floats | None = None


@dataclass(frozen=True, eq=False)
class Models:
    """A wave's models with their tests. In a file, also the `scores` that they gave at `probes`."""

    panel: Panel
    trials: tuple[Trial, ...]
    probes: Floats | None = None
    scores: Floats | None = None


@dataclass(frozen=True, eq=False)
class State:
    """`source` is the models, or a function that rebuilds them when they are first needed."""

    settings: Settings
    record: Record
    source: Models | Callable[[], Models]
    previous: "State | None"

    @classmethod
    def make(
        cls,
        settings: Settings,
        table: pd.DataFrame,
        previous: "State | None",
        seed: int,
        *,
        afresh: bool = False,
        coarse: pd.DataFrame | None = None,
    ) -> "State":
        """Fit, validate, cut, sample. Unless `afresh`, go on from the previous wave's choices."""
        number = previous.record.number + 1 if previous else 1
        rng = np.random.default_rng([seed, number])
        runs, census = pool(settings, table)
        afresh |= previous is not None and not previous.settings.same_learning(settings)
        with one_blas_thread():
            modes = find_modes(settings, table, runs, census)
            runs = modes.runs if modes else runs
            before, training = earlier_panel(settings, previous), judged_part(settings, runs)
            whole, judged = training.whole or training, settings.judging(training.table.columns)
            summed = training.whole and not settings.criterion.rank  # which takes no such help
            aid = fit_coarse(judged, None if summed else coarse, before, afresh=afresh)
            panel, trials = fit_panel(training, before, afresh=afresh, coarse=aid)
            panel = replace(panel, mode=modes.chance) if modes else panel
            same = previous is not None and previous.settings.same_inputs(settings)
            earlier = previous.record.draws.points if previous and same else None
            scorer = widened(Scorer(settings, panel, _outer(settings, previous)), trials, earlier)
            panel = scorer.panel
            draws, explanation = explore(scorer, earlier, rng, settings.criterion, whole)
            matched = settings.cube.place(matches(settings, finished(table), panel))
            draws, landmarks = include_matches(scorer, draws, matched, rng.spawn(1)[0])
            progress = Progress.of(Chances(scorer, trials), draws, rng)
            survey = Survey.of(scorer, settings, whole, finished(table))
            beyond = unattainable(settings.criterion, whole)
            assistance = Assistance.of(panel, coarse, settings.cube.features(draws.points[:300]))
        if not settings.textbook:  # whose earlier emulators stay in use
            for process in processes_in(before) - processes_in(panel):
                process.shed()
        notes = [
            *settings.criterion.notes(),
            *beyond,
            *_failed_fits(panel),
            *suspect_runs(settings.space, runs, panel, trials),
        ]
        record = Record(
            number,
            seed,
            census,
            replace(draws, levels=(), state=None),
            explanation,
            progress,
            verdicts(panel, trials, training.tolerances),
            (*notes, *draws.notes * bool(len(draws.points))),
            noisy=any(any(block.noises) for block in panel.blocks),
            crashes=panel.crashes is not None,
            rough=tuple(panel.outputs(b)[0] for b in panel.blocks if b.model.scatters),
            survey=survey,
            assistance=assistance,
            divide=modes.divide if modes else None,
            landmarks=landmarks,
        )
        return cls(settings, record, Models(panel, trials), previous)

    @cached_property
    def models(self) -> Models:
        """The models and their tests."""
        with one_blas_thread():
            return self.source if isinstance(self.source, Models) else self.source()

    @property
    def panel(self) -> Panel:
        """The models."""
        return self.models.panel

    @cached_property
    def scorer(self) -> Scorer:
        """The implausibility. Models from a file must first reproduce their stored scores."""
        models = self.models
        scorer = Scorer(self.settings, models.panel, _outer(self.settings, self.previous))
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
            if self.panel.native
            else "Its emulator is fitted again on opening: give it the same options and seed"
        )
        return (
            f"wave {self.record.number} does not reproduce the scores stored with it: they differ "
            f"by up to {gap:.2g}, so its region is not the one that was recorded. {cause}. The "
            "runs are unaffected, and the next wave is fitted afresh."
        )

    def probed(self) -> Models:
        """Return the models with their scores at a few points, to be stored."""
        space, inside = self.settings.cube, self.record.draws.points[:_PROBES]
        probes = np.vstack([inside, prior_draws(space, _PROBES, np.random.default_rng(0))])
        return Models(self.panel, self.models.trials, probes, self.scorer.probe(probes))

    @cached_property
    def chances(self) -> Chances:
        """The chance of meeting the targets."""
        return Chances(self.scorer, self.models.trials)

    @property
    def empty(self) -> bool:
        """Whether no point of the region was found."""
        return not len(self.record.draws.points)

    @property
    def volume(self) -> Estimate:
        """The region's share of the prior."""
        assert self.record.draws.volume is not None
        return self.record.draws.volume

    @cached_property
    def level_set(self) -> LevelSet:
        """The region as a sampler sees it."""
        draws = self.record.draws
        hints = [part for part in (draws.points[:200], draws.strays) if part is not None]
        return self.scorer.level_set(np.vstack(hints))

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """Draw new uniform points of the region."""
        self.require_points()
        draws = draw(self.settings.sampler, self.level_set, n, rng, need_volume=False)
        for note in draws.notes:
            warn(note)
        return draws.points

    def require_points(self, remedy: str = "") -> None:
        """Refuse an empty region."""
        if self.empty:
            raise EmptyRegionError(
                f"there are no points to draw. {self.record.explanation}{remedy}"
            )

    def require_visited(self, unit: Floats | None = None) -> None:
        """Refuse to speak of ground that has had too few runs: at `unit`, or of the whole space."""
        planned, cube = self.record.unvisited, self.settings.cube
        if planned is None:
            return
        if unit is not None:
            runs = np.vstack([self.panel.runs.features, self.panel.runs.failed])
            if not nearer(cube.features(unit), cube.features(planned), runs).any():
                return
        raise InputError(
            f"the revised space has new ground that wave {self.record.number} had too few runs "
            "on, so the emulators cannot know what lies there. Run the study further: its next "
            f"{len(planned)} runs go there. Then advance the study."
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
        means, misses = self.panel.runs.means, self.scorer.training.misses
        flat = (means == np.median(means, axis=0)).mean(axis=0) > 0.5
        return self.confirmed() and not (flat & (np.median(misses, axis=0) > 0)).any()

    def converged(self, variance_ratio: float) -> bool:
        """Tell whether the stopping rule holds, and new runs have confirmed it."""
        progress, before = self.record.progress, self.previous
        if not variance_ratio or self.empty or not progress.precise(variance_ratio):
            return False
        if self.settings.textbook:
            return bool(progress.variance_ratios) or progress.settled(variance_ratio)
        if self.record.survey.unexplored:
            return False
        if before is None or not before.settings.same_inputs(self.settings):
            return False
        if before.empty or not before.record.progress.precise(variance_ratio):
            return False
        return self.confirmed() and progress.settled(variance_ratio, noisy=self.record.noisy)


def earlier_panel(settings: Settings, previous: State | None) -> Panel | None:
    """Return the previous wave's models, unless they have other inputs, labels or emulator."""
    if previous is None or type(previous.settings.emulator) is not type(settings.emulator):
        return None
    ours, theirs = (each.criterion.table.axes for each in (settings, previous.settings))
    moved = any(theirs.get(name, axes) != axes for name, axes in ours.items())
    return previous.panel if previous.settings.same_inputs(settings) and not moved else None


def _outer(settings: Settings, previous: State | None) -> Scorer | None:
    """Under the textbook's final cuts, return the scorer whose cuts still stand."""
    if previous is not None and settings.textbook and previous.settings.same_rule(settings):
        return previous.scorer if previous.settings.same_inputs(settings) else None
    return None


def _failed_fits(panel: Panel) -> list[str]:
    return [
        f"{listing(n for n, w in panel.left_out.items() if w == why)} sat this wave out, and rules "
        f"nothing out: {why}."
        for why in dict.fromkeys(panel.left_out.values())
        if "fit failed" in why
    ]
