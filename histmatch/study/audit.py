"""Checking a region with the simulator itself."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from histmatch._messages import Message, Phrase
from histmatch._types import Floats
from histmatch.matching.fitted_wave import FittedWave
from histmatch.matching.matches import matches
from histmatch.matching.pooling import finished
from histmatch.samplers._draws import draw
from histmatch.study.batches import batch_rng
from histmatch.study.driver import RunDriver
from histmatch.study.facts import AuditDesign
from histmatch.study.store import StudyStore

_WIDER = (1.25, 1.5, 2.0, 4.0, 16.0, 256.0, 1e6, 1e100)


@dataclass(frozen=True)
class Share:
    """`count` of `trials`, with an exact 95% interval from `low` to `high`."""

    count: int
    trials: int

    @property
    def value(self) -> float:
        """The observed share; NaN without trials."""
        return self.count / self.trials if self.trials else np.nan

    @property
    def low(self) -> float:
        """The lower limit (Clopper and Pearson)."""
        return (
            float(betaincinv(self.count, self.trials - self.count + 1, 0.025))
            if self.count
            else 0.0
        )

    @property
    def high(self) -> float:
        """The upper limit."""
        return 1 - Share(self.trials - self.count, self.trials).low

    def __str__(self) -> str:
        return f"{self.count} of {self.trials} (95% interval {self.low:.0%} to {self.high:.0%})"


@dataclass(frozen=True)
class Audit:
    """What fresh runs say about a region.

    Attributes
    ----------
    precision
        The runs inside the region that met the targets.
    excluded
        The runs in a shell just outside it that met them, and so were wrongly ruled out.
    shell
        The shell's volume as a multiple of the region's.
    recall, recall_interval
        The share of the acceptable inputs in region and shell together that the region keeps.
        Pieces beyond the shell are not tested.
    run_ids
        The runs, which the study keeps.
    by_chance
        A stochastic run may miss from inside or match from outside. These are the shares that
        should meet the targets in each, if the emulators are right. The recall is then NaN, and
        runs of another mode than the observed one are not counted.
    """

    precision: Share
    excluded: Share
    shell: float
    run_ids: list[int]
    by_chance: tuple[float, float] | None = None

    def _recall(self, inside: float, outside: float) -> float:
        if self.by_chance:
            return np.nan
        lost = outside * self.shell if self.shell else 0.0
        return inside / (inside + lost) if inside + lost else np.nan

    @property
    def recall(self) -> float:
        """The estimate; NaN if no run met the targets."""
        return self._recall(self.precision.value, self.excluded.value)

    @property
    def recall_interval(self) -> tuple[float, float]:
        """Its limits, from the ends of the two 95% intervals."""
        inside = self.precision
        outside = self.excluded
        return self._recall(inside.low, outside.high), self._recall(inside.high, outside.low)

    def __str__(self) -> str:
        lines = [f"Inside the region, runs that met the targets: {self.precision}."]
        if not self.excluded.trials:
            return f"{lines[0]}\nNothing lies just outside it to test."
        if self.by_chance:
            inside, outside = self.by_chance
            lines += [
                f"Just outside it: {self.excluded}.",
                f"By the simulator's scatter, {inside:.0%} and {outside:.0%} were to be expected.",
                Message(
                    "More met them outside than that explains: ",
                    Phrase.ADVANCE,
                    " to learn from them.",
                )
                if self.excluded.low > outside
                else "There is no sign of wrongly excluded inputs.",
            ]
            return Message.joined("\n", lines)
        low, high = self.recall_interval
        return Message.joined(
            "\n",
            [
                *lines,
                f"Just outside it, in a shell of {self.shell:.2g} times its volume: "
                f"{self.excluded}.",
                f"So the region keeps {low:.0%} to {high:.0%} of the acceptable inputs in and "
                "near it.",
                Message(
                    "Some were wrongly ruled out: ", Phrase.ADVANCE, " to learn from these runs."
                )
                if self.excluded.count
                else "There is no sign of wrongly excluded inputs.",
            ],
        )


def _shell(wave: FittedWave, n: int, rng: np.random.Generator) -> tuple[Floats, float]:
    """Return uniform points of the thinnest shell that is a fair part of the region's size."""
    for factor in _WIDER:
        wider = replace(wave.level_set, threshold=wave.settings.criterion.cutoff * factor)
        points = draw(
            wave.settings.sampler, wider, max(10 * n, 1000), rng, need_volume=False
        ).points
        outside = ~wave.scorer.inside(points)
        if outside.mean() > 0.25:
            break
    return points[outside][:n], float(outside.sum() / max((~outside).sum(), 1))


def _met(store: StudyStore, wave: FittedWave, ids: list[int]) -> Share:
    runs = finished(store.table().loc[ids])
    if mode_split := wave.record.mode_split:
        runs = runs.loc[mode_split.observed(runs) | (runs["status"] != "ok")]
    return Share(len(matches(wave.settings, runs, wave.emulator_set)), len(runs))


def _by_chance(store: StudyStore, wave: FittedWave, ids: list[int]) -> float:
    """Return the share of runs at these settings that the emulators expect to match."""
    cube = wave.settings.cube
    rng = np.random.default_rng(0)
    runs = store.table().loc[ids[:500], wave.settings.space.names]
    features = cube.features(cube.place(runs))
    mean, variance = wave.scorer.predictive(features).moments()
    sd = np.sqrt(np.where(np.isinf(variance), 0, variance) + wave.emulator_set.ensemble(features))
    rows = np.arange(1000) % max(len(runs), 1) if len(runs) else np.empty(0, dtype=np.intp)
    drawn = pd.DataFrame(
        mean[rows] + rng.normal(0, sd[rows]), columns=list(wave.emulator_set.names)
    )
    drawn = drawn.join(runs.iloc[rows].reset_index(drop=True))
    return len(matches(wave.settings, drawn, wave.emulator_set)) / 1000


def _begin(store: StudyStore, wave: FittedWave, runs: int) -> AuditDesign:
    """Choose an audit's settings, add them as pending runs, and return its design."""
    rng = batch_rng(store)
    wave.require_points()
    outside, shell = _shell(wave, runs // 2, rng)
    inside = wave.sample(runs - len(outside), rng)
    return store.begin_audit(inside, outside, requested=runs, shell=shell)


def audit(driver: RunDriver, wave: FittedWave, runs: int) -> Audit:
    """Run half of `runs` inside the region and half just outside it, and return what they say."""
    store = driver.store
    design = store.facts.audit
    if design is None or design.wave != len(store.waves) or design.requested != runs:
        design = _begin(store, wave, runs)
    ids = list(design.ids)
    false_starts = store.facts.false_starts
    due = [i for i in ids if store.runs[i].status == ("failed" if i in false_starts else "pending")]
    driver.run([store.runs[i] for i in due], trusted=bool(false_starts))
    inside = ids[: design.inside]
    outside = ids[design.inside :]
    found = Audit(_met(store, wave, inside), _met(store, wave, outside), design.shell, ids)
    if wave.record.noisy:
        found = replace(
            found, by_chance=(_by_chance(store, wave, inside), _by_chance(store, wave, outside))
        )
    store.end_audit(design)
    return found
