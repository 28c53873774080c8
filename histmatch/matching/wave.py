"""One wave: fit, validate, cut, sample."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError, listing, warn
from histmatch._notebook import card
from histmatch._threads import one_blas_thread
from histmatch.matching import emptiness, validation
from histmatch.matching.exploration import explore
from histmatch.matching.outputs import OutputEmulator
from histmatch.matching.panel import Panel
from histmatch.matching.region import Region
from histmatch.matching.scoring import Scorer
from histmatch.matching.settings import Settings
from histmatch.matching.stale import stale_results
from histmatch.matching.stopping import Progress
from histmatch.matching.training import Training
from histmatch.problem.space import Space
from histmatch.problem.targets import Target
from histmatch.samplers.protocol import Findings


@dataclass(frozen=True, eq=False)
class Record:
    """All that a wave found, as plain data and arrays. With the runs, it rebuilds the wave."""

    number: int
    seed: int
    ok_ids: list[int]
    failed_ids: list[int]
    finished: list[int]
    recipe: dict[str, Any]
    draws: Findings
    explanation: emptiness.Explanation | None
    progress: Progress
    verdicts: list[dict[str, Any]]
    notes: list[str]


class Wave:
    """Emulators fitted to all the runs so far, and the region that they do not rule out.

    A wave never changes. `Study.advance` makes one, but it can be built alone too.

    Parameters
    ----------
    space, targets
        As for `Study`.
    runs
        A table with a column for each input and each target. A row with NaN is a failed run.
    previous
        The wave before. Its emulators are tested on the runs that it had not seen (told apart by
        the table's index), and start the search for the new ones.
    seed
        The source of the wave's randomness.
    **settings
        Any of the settings of `Study`, such as `emulator`, `sampler`, `measure` and `cutoff`.
    """

    _settings: Settings
    _record: Record
    _previous: "Wave | None"
    _runs: Callable[[], pd.DataFrame]

    def __init__(
        self,
        space: Space,
        targets: Mapping[str, Target],
        runs: pd.DataFrame,
        previous: "Wave | None" = None,
        *,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        if not isinstance(runs, pd.DataFrame):
            raise InputTypeError(
                f"runs must be a DataFrame; got {type(runs).__name__}. For a file, use "
                "hm.read_table."
            )
        if previous is not None and not isinstance(previous, Wave):
            raise InputTypeError(f"previous must be a Wave or None; got {previous!r}.")
        chosen = Settings.of(space, targets, **settings)
        if previous is not None and repr(previous.space) != repr(chosen.space):
            raise InputError("the previous wave has other inputs or ranges; leave it out.")
        self._build(chosen, runs, previous, seed)
        for note in self.notes:
            warn(note)

    def _build(
        self, settings: Settings, runs: pd.DataFrame, previous: "Wave | None", seed: int
    ) -> None:
        number = previous.number + 1 if previous else 1
        rng = np.random.default_rng([seed, number])
        training = Training.of(settings, runs)
        vars(self).update(_settings=settings, _previous=previous)
        with one_blas_thread():
            panel = vars(self)["_panel"] = Panel.fit(training, self._earlier_panel)
            verdicts = validation.verdicts(panel, self._errors)
            earlier = previous._record.draws.points if previous else None
            draws, explanation = explore(self._scorer, earlier, rng)
            progress = Progress.of(self._scorer, draws.points, rng)
        ids = training.ok_ids.tolist(), training.failed_ids.tolist()
        notes = [*_notes(panel), *draws.notes * bool(len(draws.points))]
        record = Record(
            number,
            seed,
            *ids,
            training.finished,
            panel.recipe(),
            draws,
            explanation,
            progress,
            verdicts,
            notes,
        )
        vars(self)["_record"] = record

    @classmethod
    def _make(
        cls, settings: Settings, runs: pd.DataFrame, previous: "Wave | None", seed: int
    ) -> "Wave":
        wave = cls.__new__(cls)
        wave._build(settings, runs, previous, seed)
        return wave

    @classmethod
    def _restore(
        cls,
        settings: Settings,
        record: Record,
        previous: "Wave | None",
        runs: Callable[[], pd.DataFrame],
    ) -> "Wave":
        """Rebuild a wave from its record. Its emulators are rebuilt when first needed."""
        wave = cls.__new__(cls)
        vars(wave).update(_settings=settings, _record=record, _previous=previous, _runs=runs)
        return wave

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Wave cannot be changed; make a new one with study.advance().")

    @cached_property
    def _panel(self) -> Panel:
        record, table = self._record, self._runs()
        table = table[table.index.isin(record.ok_ids + record.failed_ids)]
        # A run that had failed then may have been repeated since.
        table = table.assign(status=np.where(table.index.isin(record.ok_ids), "ok", "failed"))
        with one_blas_thread():
            return Panel.restore(Training.of(self._settings, table), record.recipe)

    @cached_property
    def _scorer(self) -> Scorer:
        outer = self._previous if self._settings.textbook else None
        final = outer is not None and outer._settings.same_rule(self._settings)
        return Scorer(self._panel, outer._scorer if outer and final else None)

    @property
    def _earlier_panel(self) -> Panel | None:
        """The previous wave's models, unless they are of another kind."""
        previous = self._previous
        if previous is None or type(previous._settings.emulator) is not type(
            self._settings.emulator
        ):
            return None
        return previous._panel

    @cached_property
    def _errors(self) -> pd.DataFrame:
        return validation.prediction_errors(self._panel, self._earlier_panel)

    def _get_scorer(self) -> Scorer:
        return self._scorer

    @cached_property
    def nroy(self) -> Region:
        """The region not ruled out yet."""
        record = self._record
        seed = np.random.SeedSequence([record.seed, record.number], spawn_key=(0,))
        return Region(self._settings, self._get_scorer, record.draws, record.explanation, seed)

    @property
    def number(self) -> int:
        """The wave's place in its study, from 1."""
        return self._record.number

    @property
    def space(self) -> Space:
        """The inputs."""
        return self._settings.space

    @property
    def targets(self) -> Mapping[str, Target]:
        """The targets as they stood for this wave."""
        return MappingProxyType(self._settings.targets)

    @property
    def run_ids(self) -> list[int]:
        """The runs that the wave learned from, failed ones included."""
        return sorted(self._record.ok_ids + self._record.failed_ids)

    @property
    def emulators(self) -> Mapping[str, OutputEmulator]:
        """The emulator of each output that has one."""
        names, blocks = self._settings.criterion.table.columns, self._panel.blocks
        found = {
            names[k]: OutputEmulator(self.space, b, j)
            for b in blocks
            for j, k in enumerate(b.columns)
        }
        return MappingProxyType(found)

    @property
    def validation(self) -> pd.DataFrame:
        """A row of diagnostics for each output, with a `verdict`.

        The test is how the previous wave's emulators predicted this wave's new runs or, without
        those, leave-one-out; `basis` says which.
        """
        table = pd.DataFrame(self._record.verdicts).set_index("output")
        ratios = self._record.progress.variance_ratios
        return table.assign(variance_ratio=[ratios.get(name, np.nan) for name in table.index])

    @property
    def errors(self) -> pd.DataFrame:
        """The predictions behind `validation`, with 95% intervals and standardised errors."""
        return self._errors.copy()

    @property
    def variance_ratio(self) -> float:
        """The largest emulator variance over the region, as a multiple of the targets' errors."""
        return self._record.progress.variance_ratio

    @property
    def precision(self) -> float:
        """The share of the region that the emulators expect to be truly acceptable."""
        return self._record.progress.precision

    @property
    def notes(self) -> list[str]:
        """Whatever needs the user's attention."""
        return list(self._record.notes)

    def _confirmed(self) -> bool:
        """Tell whether new runs have tested the previous wave's emulators, and found no fault."""
        tested = [v for v in self._record.verdicts if v["verdict"] != "left out"]
        faults = sum(
            v["basis"] != validation.FRESH or v["verdict"] == "overconfident" for v in tested
        )
        return faults <= len(tested) // 20  # among many outputs, some fail by chance

    def _surely_empty(self) -> bool:
        """Tell whether runs where the last wave came closest have left the region empty again.

        An output that is flat in most runs gives no clue to where it is not.
        """
        if not (self.nroy.empty and self._previous and self._previous.nroy.empty):
            return False
        training = self._panel.training
        flat = (training.means == np.median(training.means, axis=0)).mean(axis=0) > 0.5
        return self._confirmed() and not (flat & (np.median(training.misses, axis=0) > 0)).any()

    def _converged(self, variance_ratio: float) -> bool:
        """Tell whether the stopping rule holds, and new runs have confirmed it."""
        progress, before = self._record.progress, self._previous
        if not variance_ratio or self.nroy.empty or not progress.precise(variance_ratio):
            return False
        if self._settings.textbook:
            return bool(progress.variance_ratios) or progress.settled(variance_ratio)
        if (
            before is None
            or before.nroy.empty
            or not before._record.progress.precise(variance_ratio)
        ):
            return False
        noisy = any(any(block["noises"]) for block in self._record.recipe["blocks"])
        return self._confirmed() and progress.settled(variance_ratio, noisy=noisy)

    def _repr_html_(self) -> str:
        columns = ["verdict", "basis", "coverage", "rms_error", "variance_ratio", "model"]
        lines = str(self.nroy.explanation or "").splitlines()
        return card(repr(self), lines, self.validation[columns].reset_index(), self.notes)

    def __repr__(self) -> str:
        size = "empty" if self.nroy.empty else f"volume {self.nroy.volume}"
        ratio = (
            "" if np.isnan(self.variance_ratio) else f", variance ratio {self.variance_ratio:.2g}"
        )
        return f"Wave {self.number}: {len(self.run_ids)} runs, {size}{ratio}"


def _notes(panel: Panel) -> list[str]:
    training = panel.training
    notes = [
        f"{listing(n for n, w in panel.left_out.items() if w == why)} sat this wave out, and rules "
        f"nothing out: {why}."
        for why in dict.fromkeys(panel.left_out.values())
        if "fit failed" in why
    ]
    if len(training.rows) < len(training.ids):
        notes.append(
            f"The emulators learned from {len(training.rows):,} of {len(training.ids):,} distinct "
            "runs: "
            "those nearest the targets and a spread of the rest. hm.emulators.TorchProcess uses "
            "all."
        )
    return notes + stale_results(training)
