"""A study's state, kept equal in memory and in its file."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd

from histmatch._errors import HistmatchError
from histmatch.matching.fitted_wave import FittedWave
from histmatch.matching.settings import Settings
from histmatch.matching.wave import Wave, state_of
from histmatch.problem.runs import Run, Status, runs_table
from histmatch.problem.space import Space
from histmatch.study.storage.file import Contents, StudyFile, StudyFileError
from histmatch.study.storage.lock import locked, turn
from histmatch.study.storage.settings import PLUGINS, load_settings, settings_document
from histmatch.study.storage.waves import load_waves, upgraded, wave_documents

_ENDED = ("ok", "failed")
_PAUSES = (0.1, 0.5, 2.0)  # seconds before a result is offered to the file again


@dataclass(frozen=True)
class Change:
    """What was done to a run, when and why; then its status, error and outputs before that."""

    run: int
    time: str
    action: str
    reason: str
    status: Status
    error: str | None
    outputs: dict[str, float | str]


class StudyStore:
    """Runs and their `changes`, waves, every version of the settings, and `facts` such as the seed.

    `coarse` runs share the ids of the others, and are kept apart so that none is ever judged.
    Every random number is a function of the seed and of how many runs or waves exist, so these
    are also the random state. Change them only through `commit`, inside `writing`, `working` or
    `telling`.
    """

    def __init__(
        self, file: StudyFile | None, own: Mapping[str, Any], readonly: bool = False
    ) -> None:
        self.file = file
        self.readonly = readonly
        self.facts: dict[str, Any] = {}
        self.versions: list[Settings] = []
        self.runs: dict[int, Run] = {}
        self.coarse: dict[int, Run] = {}
        self.waves: list[Wave] = []
        self.changes: list[Change] = []
        self._own = dict(own)
        self._revision = 0
        self._unsaved: list[Run] = []
        self._outdated: dict[int, int] = {}  # waves of format 1, and the number of their settings
        self._table: pd.DataFrame | None = None
        self._writer: int | None = None
        self._our_turn = self._working = False

    def load(self, contents: Contents) -> None:
        """Take on what a file holds."""
        assert self.file is not None
        with self.file.decoding():
            versions = load_settings(contents, self._own)
            waves, outdated = load_waves(self.file, contents, versions, self._as_first_told)
            if not versions:
                raise self.file.damaged("its settings are missing")
            self._outdated = outdated
            self.versions = versions
            self.waves = waves
            self._load_runs(contents)

    def _load_runs(self, contents: Contents) -> None:
        """Take on all that a teller can change."""
        # Of two results for one run, the good one that reached the file stands.
        runs = {run.id: run for run in contents.runs}
        unsaved = [r for r in self._unsaved if r.id in runs and runs[r.id].status != "ok"]
        unsaved = [
            replace(r, status="withdrawn") if runs[r.id].status == "withdrawn" else r
            for r in unsaved
        ]
        self.changes = [Change(**c) for c in contents.numbered("change")]
        self.facts = contents.documents["study", 0]
        every = (runs | {run.id: run for run in unsaved}).values()
        self.runs, self.coarse = ({r.id: r for r in every if r.coarse == c} for c in (False, True))
        self._unsaved = unsaved
        self._revision = contents.revision
        self._table = None

    def unlock(self, space: Space) -> None:
        """Let a study that was opened to be read be revised to `space`, whatever it now lacks."""
        assert self.file is not None
        self.readonly = False
        self._own["spaces"] = [space]
        self.load(self.file.read())

    def _catch_up(self, file: StudyFile) -> None:
        if file.revision() == self._revision:
            return
        contents = file.read()
        with file.decoding():
            if contents.documents["study", 0]["identity"] != self.facts["identity"]:
                raise StudyFileError(f"{file.path} now holds another study; open it again.")
            counts = [len(contents.numbered("settings")), len(contents.numbered("wave", first=1))]
            # The work in hand is built on these very settings and waves, so they must not be
            # replaced by copies.
            if self._working and counts == [len(self.versions), len(self.waves)]:
                return self._load_runs(contents)
        self.load(contents)

    @property
    def settings(self) -> Settings:
        """The settings now in force."""
        return self.versions[-1]

    @property
    def last(self) -> FittedWave | None:
        """The last wave, if there is one."""
        return state_of(self.waves[-1]) if self.waves else None

    @property
    def steering(self) -> FittedWave | None:
        """The last wave, unless runs that it took for fine ones have been declared coarse."""
        last = self.last
        return (
            last if last and self.coarse.keys().isdisjoint(last.record.run_counts.ok_ids) else None
        )

    @property
    def every(self) -> dict[int, Run]:
        """The fine and the coarse runs together."""
        return self.runs | self.coarse

    def of(self, *, coarse: bool) -> dict[int, Run]:
        """Return the runs of one kind."""
        return self.coarse if coarse else self.runs

    def _hold(self, run: Run) -> None:
        self.of(coarse=not run.coarse).pop(run.id, None)
        self.of(coarse=run.coarse)[run.id] = run

    @property
    def next_id(self) -> int:
        """The id of the next run. Runs are never removed, so no id is used twice."""
        return max(max(self.runs, default=-1), max(self.coarse, default=-1)) + 1

    def with_status(self, status: str) -> list[Run]:
        """Return the runs that have one status, by id."""
        return [self.runs[i] for i in sorted(self.runs) if self.runs[i].status == status]

    def table(self, *, coarse: bool = False) -> pd.DataFrame:
        """Return the table of runs. It is shared: do not change it."""
        if coarse:
            return tabulated(self.coarse, self.settings)
        if self._table is None:
            self._table = tabulated(self.runs, self.settings)
        return self._table

    def _as_first_told(self, settings: Settings) -> pd.DataFrame:
        """Return the runs before any change. A wave of format 1 is rebuilt from these."""
        first = {change.run: change.outputs for change in reversed(self.changes)}
        runs = (
            replace(r, outputs={**r.outputs, **first.get(r.id, {})}) for r in self.every.values()
        )
        names = settings.space.names
        having = (run for run in runs if all(name in run.inputs for name in names))
        return runs_table(having, names, settings.criterion.table.columns)

    @property
    def spent(self) -> int:
        """How many runs count towards the budget: all that are not withdrawn."""
        return sum(run.status != "withdrawn" for run in self.runs.values())

    def up_to_date(self) -> bool:
        """Tell whether the last wave has seen every finished run, under the present settings."""
        if self.last is None or self.last.settings is not self.settings:
            return False
        record = self.last.record
        coarse = sum(r.status in _ENDED for r in self.coarse.values())
        seen = (
            record.run_counts.finished == self.finished_counts()
            and record.coarse_gain.runs == coarse
        )
        return seen and not self.facts["amended"]

    def finished_counts(self) -> list[int]:
        """Return the numbers of good and of failed runs."""
        statuses = [run.status for run in self.runs.values()]
        return [statuses.count("ok"), statuses.count("failed")]

    @contextmanager
    def _step(self, *, alone: bool) -> Iterator[None]:
        if self.readonly:
            raise StudyFileError("this study was opened with readonly=True; open it again without.")
        if self._writer == threading.get_ident():
            yield
            return
        if self._writer is not None:
            raise HistmatchError("another thread is changing this study; wait for it to finish.")
        self._writer = threading.get_ident()
        try:
            if self.file is not None:
                self.file.check_header()
            with locked(self.file.path, wait=True) if self.file and alone else nullcontext():
                yield
        finally:
            self._writer = None
            self._working = False

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Within a step, catch up with what others have written, and keep them from adding more."""
        if self._our_turn or self.file is None:
            yield
            return
        with turn(self.file.path):
            try:
                self._our_turn = True
                self._catch_up(self.file)
                if self._unsaved:
                    self._commit()
                yield
            finally:
                self._our_turn = False

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Take a short step, as the only writer."""
        with self._step(alone=True), self.turn():
            yield

    @contextmanager
    def telling(self) -> Iterator[None]:
        """Take a short step that changes only runs, even while another process is `working`."""
        with self._step(alone=False), self.turn():
            yield

    @contextmanager
    def working(self) -> Iterator[None]:
        """Take a long step. Outside a `turn`, others may be `telling` results."""
        with self._step(alone=True):
            with self.turn():
                self._working = True
            yield

    def commit(self, runs: Iterable[Run] = (), **parts: Any) -> None:
        """Record runs, `settings`, a `wave`, `changes` and facts: all of them, or none."""
        with self.turn():
            self._commit(runs, **parts)

    def _commit(
        self,
        runs: Iterable[Run] = (),
        *,
        settings: Settings | None = None,
        wave: Wave | None = None,
        changes: Sequence[Change] = (),
        **facts: Any,
    ) -> None:
        runs = [*self._unsaved, *runs]
        if runs or settings or wave:
            facts = {"status": None, **facts}
        if wave is not None:
            facts = {"amended": False, **facts}
        facts = {**self.facts, **facts}
        revision = self._revision
        if self.file is not None:
            documents: dict[tuple[str, int], Any] = {}
            if facts != self.facts:
                documents["study", 0] = facts
            for number, change in enumerate(changes, len(self.changes)):
                documents["change", number] = asdict(change)
            if settings is not None:
                documents["settings", len(self.versions)] = settings_document(settings)
            if wave is not None:
                documents |= wave_documents(wave, len(self.versions) - (settings is None))
            if runs or documents:
                documents |= upgraded(self.waves, self._outdated)
                revision = self.file.write(revision, runs, documents)
                self._outdated = {}
        for run in runs:
            self._hold(run)
        self.facts = facts
        self._unsaved = []
        self._table = None
        self.changes += changes
        if settings is not None:
            self.versions.append(settings)
            self._own |= {role: getattr(settings, role) for role in PLUGINS}
            self._own["spaces"] = [*self._own["spaces"], settings.space]
        if wave is not None:
            self.waves.append(wave)
        # Last, so that after a Ctrl-C on the way here the next step reads the file again.
        self._revision = revision

    def correct(self, runs: Sequence[Run], changes: Sequence[Change]) -> None:
        """Commit runs. If what a wave could learn from has changed, the next one starts afresh."""
        every = self.every
        pairs = ((every[run.id].status, run.status) for run in runs if run.id in every)
        # A good run that gains an output changes no count, yet calls for a new wave.
        amended = any(old == "ok" or (old != "pending" and new != "pending") for old, new in pairs)
        facts = {"amended": True, "amendments": self.amendments + 1} if amended else {}
        self.commit(runs, changes=changes, **facts)

    @property
    def keeps_labels(self) -> bool:
        """Whether every run has kept its outputs' labels, as those of formats 1 and 2 did not."""
        return bool(self.facts.get("keeps_labels"))

    @property
    def amendments(self) -> int:
        """How often finished runs have changed, by which a wave notices a change during its fit."""
        return int(self.facts.get("amendments", 0))

    def upgrade(self) -> None:
        """Upgrade the file now, so that no finished run has to wait for that."""
        if self.file is not None and self._outdated:
            with self.turn():
                documents = upgraded(self.waves, self._outdated)
                self._revision = self.file.write(self._revision, (), documents)
                self._outdated = {}

    def record(self, run: Run) -> None:
        """Commit a result. If the file refuses it, it stays in memory for the next commit."""
        if self.of(coarse=run.coarse)[run.id].status == "ok":
            return  # it was told while it ran
        self._unsaved.append(run)
        self._hold(run)
        self._table = None
        # An error here ends every run under way, and those of a network disk often pass.
        for pause in _PAUSES:
            with suppress(StudyFileError):
                return self.commit()
            time.sleep(pause)
        self.commit()


def tabulated(runs: Mapping[int, Run], settings: Settings) -> pd.DataFrame:
    """Return a table of runs, in the order of their ids."""
    columns = settings.space.names, settings.criterion.table.columns
    return runs_table((runs[i] for i in sorted(runs)), *columns)
