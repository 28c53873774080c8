"""A forecast's finished cases on disk, so that it goes on from them after a kill."""

import inspect
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import pandas as pd

from histmatch._errors import warn
from histmatch.analysis._shared.simulator import settings_of, simulate
from histmatch.problem.runs import Run
from histmatch.problem.targets import Target, target_data
from histmatch.running.runner import Runner
from histmatch.running.stamps import as_stored, digest_of_texts


class Journal:
    """A file beside a `study`'s, with a line for each case that has succeeded.

    Its name is a digest of the cases, their seeds, the targets and the simulator's source. It is
    deleted once every case has ended.
    """

    def __init__(
        self,
        study: Path,
        simulator: object,
        cases: pd.DataFrame,
        seeds: "pd.Series[int]",
        targets: Mapping[str, Target],
    ) -> None:
        source = repr(simulator) if not callable(simulator) else type(simulator).__name__
        with suppress(OSError, TypeError):
            source = inspect.getsource(simulator)  # type: ignore[arg-type]
        made_for = [source, list(map(as_stored, settings_of(cases))), seeds.tolist()]
        digest = digest_of_texts([*made_for, {k: target_data(v) for k, v in targets.items()}])
        self._path = study.with_name(f"{study.name}.cases-{digest[:16]}")
        self._cases = cases
        self._seeds = seeds
        self._targets = targets

    def run(self, runner: Runner, *, repeatable: bool) -> Iterator[Run]:
        """Yield a run for each case: first those that were saved, and then the rest as they end.

        If the simulator is `repeatable`, one saved case is run again to prove that it is unchanged.
        """
        saved = self._read()
        if saved and repeatable:
            (again,) = self._simulate(runner, list(saved)[:1])
            if not _same(again.outputs, saved[again.id].outputs):
                warn(
                    f"The simulator has changed since {len(saved)} cases were saved; all run again."
                )
                saved = {again.id: again} if again.status == "ok" else {}
        yield from saved.values()

        rewritten = self._path.with_name(f"{self._path.name}.new")
        try:
            rewritten.write_text("".join(map(_line, saved.values())), "utf-8")
            rewritten.replace(self._path)
        except OSError as error:
            warn(f"The cases cannot be saved beside the study, and are kept in memory: {error}.")
            yield from self._simulate(runner, self._cases.index.difference(list(saved)).tolist())
            return
        with self._path.open("a", encoding="utf-8") as file:
            for run in self._simulate(runner, self._cases.index.difference(list(saved)).tolist()):
                if run.status == "ok":
                    file.write(_line(run))
                    file.flush()
                    os.fsync(file.fileno())
                yield run
        self._path.unlink(missing_ok=True)

    def _simulate(self, runner: Runner, ids: list[int]) -> Iterator[Run]:
        return simulate(runner, self._cases.loc[ids], self._seeds.loc[ids].tolist(), self._targets)

    def _read(self) -> dict[int, Run]:
        """Return the saved runs. A kill may have cut the last line short."""
        saved = {}
        with suppress(FileNotFoundError, ValueError):
            for line in self._path.read_text("utf-8").splitlines():
                case, outputs = json.loads(line)
                saved[case] = Run(case, {}, 0, "ok", outputs)
        return saved


def _line(run: Run) -> str:
    return json.dumps([run.id, dict(run.outputs)]) + "\n"


def _same(ours: Mapping[str, float | str], theirs: Mapping[str, float | str]) -> bool:
    """Tell whether two runs' numbers agree, but for the rounding of another machine."""
    if ours.keys() != theirs.keys():
        return False
    pairs = ((value, theirs[name]) for name, value in ours.items())
    numbers = [(a, b) for a, b in pairs if not isinstance(a, str) and not isinstance(b, str)]
    return all(math.isclose(a, b, rel_tol=1e-6) or (a != a and b != b) for a, b in numbers)
