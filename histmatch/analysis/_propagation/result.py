"""The cases of a Monte Carlo study, and what can be said from them."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import (
    InputError,
    InputTypeError,
    SimulatorError,
    check_count,
    listing,
    warn,
)
from histmatch._types import Floats, Ints, Seed
from histmatch._words import percent
from histmatch.analysis._propagation import files, order
from histmatch.analysis._propagation.bootstrap import bootstrap_interval
from histmatch.analysis._propagation.errors import MEASUREMENTS, REALITY, SIMULATOR, ForecastErrors
from histmatch.analysis._propagation.journal import Journal
from histmatch.analysis._shared.arrays import (
    differing,
    distinct_titles,
    partly_missing,
    titles_among,
)
from histmatch.analysis._shared.checks import Outputs, check_share, choose_outputs
from histmatch.analysis._shared.doubt import Doubt
from histmatch.analysis._shared.labelling import Captioned, labels_among
from histmatch.analysis._shared.simulator import (
    BARE,
    Simulator,
    as_numbers,
    comparable,
    open_runner,
    outputs_table,
    own_labels,
    simulate,
)
from histmatch.problem.captions import with_row_captions
from histmatch.problem.elements import array_name
from histmatch.problem.runs import Run
from histmatch.problem.space import Space, as_space
from histmatch.problem.targets import Target
from histmatch.running.runner import Runner
from histmatch.tables import write_table


@dataclass(frozen=True, eq=False, repr=False)
class Propagation(Captioned):
    """Cases drawn from uncertain inputs, with their outputs. `propagate` makes one.

    Attributes
    ----------
    space
        The inputs.
    inputs, outputs
        Tables by case. The outputs are of what the forecast `shows`. An array has a column for each
        element, and NaN marks a missing output. One whose labels differ between cases is a single
        column, with a Series in each cell.
    shows
        ``"the simulator"``; ``"reality"``, where the outputs that have a discrepancy include it; or
        ``"measurements"``, where those with a target also include their error.
    over
        The distribution of the inputs, in words.
    emulator_share
        For emulated outputs, the share of each one's variance that is the emulator's uncertainty.
    notes
        The warnings that were given about the emulators, and about arrays that cases lack.
    region_limits
        For outputs emulated over a study's likely inputs, the `low` and `high` that each reaches
        on a sample of the whole region.
    """

    space: Space
    inputs: pd.DataFrame
    outputs: pd.DataFrame
    _details: pd.DataFrame
    over: str
    _worth: float = 1.0
    emulator_share: "pd.Series[float] | None" = None
    _bare_name: str = BARE
    _doubt: Doubt = field(default_factory=Doubt)
    notes: tuple[str, ...] = ()
    _targets: Mapping[str, Target] = field(default_factory=dict)
    region_limits: pd.DataFrame | None = None
    shows: str = SIMULATOR
    _errors: ForecastErrors | None = None
    _simulated: pd.DataFrame | None = None
    _variances: pd.DataFrame | None = None

    @property
    def simulated(self) -> pd.DataFrame:
        """The `outputs` before any discrepancy or error was added."""
        return self.outputs if self._simulated is None else self._simulated

    def shares(self, outputs: Outputs = None) -> pd.DataFrame:
        """Return each source's share of each output's variance.

        The columns are `inputs`, `emulators`, `scatter`, `discrepancy` and `measurement`. In
        simulated cases a stochastic simulator's scatter counts with the inputs.
        """
        plain = self.simulated[counted(self)].select_dtypes("number")
        table = pd.DataFrame({"inputs": plain.var(), "emulators": 0.0, "scatter": 0.0})
        table = table if self._variances is None else self._variances.copy()
        reality = self.simulated if self._errors is None else self._errors.added(self.simulated)[0]
        table["discrepancy"] = (reality[plain.columns] - plain).var()
        table["measurement"] = (self.outputs[plain.columns] - reality[plain.columns]).var()
        table = table[table.index.isin(chosen_outputs(self, outputs))]
        return with_titles(self, table.div(table.sum(axis=1), axis=0), outputs)

    @property
    def input_doubt(self) -> float | None:
        """For inputs that come from a study, the share of them that is the emulators' doubt."""
        return self._doubt.share

    @property
    def points(self) -> pd.DataFrame:
        """The inputs of the cases that count, by which this can stand for their distribution."""
        return self.inputs[counted(self)]

    @property
    def cases(self) -> pd.DataFrame:
        """The whole table: `inputs`, `outputs`, and how each case was drawn and how it ended.

        `status` is ``"ok"``, ``"failed"`` or ``"pending"``, with any `error`. `case_seed` is what a
        stochastic simulator gets. No statistic counts the case `drawn_by` ``"median"``.
        """
        return pd.concat([self.inputs, self.outputs, self._details], axis=1)

    @property
    def failed(self) -> pd.DataFrame:
        """The rows of `cases` that failed."""
        return self.cases[self._details["status"] == "failed"]

    @property
    def effective_size(self) -> float:
        """How many independent draws the cases are worth: fewer than their number for chains."""
        return self._worth * int(counted(self).sum())

    def summary(self, outputs: Outputs = None) -> pd.DataFrame:
        """Return each output's mean, sd and percentiles, and how many cases are `missing`.

        A categorical output has a row ``name=choice`` for each choice, whose mean is its share.
        Here and in the other statistics, an element's row is named by its labels, as in
        ``flow[2020-03]``, unless `outputs` names it by position.
        """
        values = _numbers(self, outputs)
        table = pd.DataFrame({"mean": values.mean(), "sd": values.std()})
        table[["5%", "50%", "95%"]] = values.quantile([0.05, 0.5, 0.95]).to_numpy().T
        table["missing"] = values.isna().sum()
        if self.emulator_share is not None:
            table["emulator_share"] = self.emulator_share
        table.attrs["shows"] = self.shows
        return with_titles(self, table, outputs)

    def statistic(
        self,
        function: Callable[[Floats], float],
        outputs: Outputs = None,
        *,
        confidence: float = 0.95,
        resamples: int = 2000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Return `function`, such as ``numpy.mean``, of each output, with a bootstrap interval.

        The interval is widened for correlated draws. For Latin hypercube, Sobol and Halton draws
        it is that of as many random ones, so usually too wide. It does not suit a minimum or
        maximum: use `tolerance`.
        """
        if not callable(function):
            raise InputTypeError(f"function must be a function, such as np.mean; got {function!r}.")
        confidence = check_share("confidence", confidence)
        resamples = check_count("resamples", resamples, least=100, most=1_000_000)
        values = _numbers(self, outputs)
        rng = np.random.default_rng(seed)
        rows = {}
        if missing := int(values.dropna(axis=1, how="all").isna().sum().to_numpy().max(initial=0)):
            warn(
                f"{missing} of {len(values)} cases have no result. The statistic describes only "
                "the others, and is biased if failure depends on the inputs; try rerun."
            )
        for name, column in values.items():
            sample = column.dropna().to_numpy()
            value, low, high = bootstrap_interval(function, sample, confidence, resamples, rng)
            ends = value + (np.array([low, high]) - value) / np.sqrt(self._worth)
            rows[name] = (value, *ends, len(values) - len(sample))
        columns = ["value", "low", "high", "missing"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return with_titles(self, table, outputs)

    def percentile(
        self, share: float, outputs: Outputs = None, *, confidence: float = 0.95, side: str = "both"
    ) -> pd.DataFrame:
        """Return the `value` below which `share` of outcomes lie, with distribution-free limits.

        `side` and missing results are treated as in `tolerance`.
        """
        table = self._limits("percentile", share, outputs, confidence, side)
        table.insert(0, "value", _numbers(self, outputs).quantile(share))
        return with_titles(self, table, outputs)

    def tolerance(
        self,
        share: float = 0.95,
        outputs: Outputs = None,
        *,
        confidence: float = 0.95,
        side: str = "both",
    ) -> pd.DataFrame:
        """Return limits `low` and `high` that hold at least `share` of each output's outcomes.

        `side` is ``"both"``, ``"upper"`` or ``"lower"``. A case without a result counts as lying
        beyond the limits, so they hold whatever it would have given.
        """
        table = self._limits("tolerance", share, outputs, confidence, side)
        return with_titles(self, table, outputs)

    def _limits(
        self, kind: str, share: float, outputs: Outputs, confidence: float, side: str
    ) -> pd.DataFrame:
        needed = order.runs_needed(share, confidence=confidence, side=side, kind=kind)
        table = _numbers(self, outputs)
        n = round(len(table) * self._worth)
        found = order.ranks(n, share, confidence, side, kind) if n else None
        if found is None:
            have = f"{n}" if n == len(table) else f"{len(table)} correlated ones, worth {n}"
            raise InputError(
                f"this {kind} interval needs {needed} independent cases, and there are {have}. "
                "Draw more, or ask for less confidence."
            )
        if self._details["drawn_by"].isin(["lhs", "sobol", "halton"]).any():
            warn(
                "the stated confidence is only guaranteed for independent draws, and these are "
                "stratified. Use method='random' for a guarantee."
            )
        values = table.to_numpy()[np.linspace(0, len(table) - 1, n).round().astype(int)]
        limits = pd.DataFrame(index=table.columns.rename("output"))
        for name, rank, worst in (("low", found[0], -np.inf), ("high", found[1], np.inf)):
            ordered = np.sort(np.where(np.isnan(values), worst, values), axis=0)
            limits[name] = ordered[rank - 1] if 1 <= rank <= n else worst
        filled = limits[table.notna().any()]
        open_ends = 0 if side == "both" else len(filled)
        if np.isinf(filled.to_numpy()).sum() > open_ends:
            warn("so many cases have no result that a limit is infinite; try rerun.")
        return limits.assign(missing=table.isna().sum())

    def rerun(
        self, simulator: Simulator, cases: Iterable[int] | int | None = None, **options: object
    ) -> "Propagation":
        """Return a copy in which the failed and pending cases, or `cases`, have been run again.

        They keep their inputs and seeds. `options` are as in `propagate`.
        """
        if self.emulator_share is not None:
            raise InputError("these cases were emulated; pass over=result.inputs to propagate.")
        if self.shows != SIMULATOR and self._errors is None:
            raise InputError(
                "these cases include errors that their file does not describe; pass "
                "over=result.inputs to propagate, with the study."
            )
        undone = self._details.index[self._details["status"] != "ok"]
        chosen = undone if cases is None else case_ids(self, cases)
        seeds = self._details.loc[chosen, "case_seed"].tolist()
        with _runner(self, simulator, options) as runner:
            runs = simulate(runner, self.inputs.loc[chosen], seeds, self._targets)
            return _with_runs(self, _until_stopped(runs, len(chosen)))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the cases to a ``.csv``, ``.tsv``, ``.json``, ``.xlsx`` or ``.parquet`` file."""
        emulated = int(self.emulator_share is not None)
        facts = {"drawn_over": self.over, "worth": self._worth, "emulated": emulated}
        facts |= {} if self.shows == SIMULATOR else {"forecast_of": self.shows}
        table = pd.concat([flat_cases(self), pd.DataFrame(facts, self.inputs.index)], axis=1)
        write_table(table, path)

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], space: Space | Mapping[str, object]
    ) -> "Propagation":
        """Read exported cases, to which outputs may have been added, or any table of cases."""
        space = as_space(space)
        return cls(space, **files.read(path, space), _labels=space.labels)

    def __repr__(self) -> str:
        return f"<Propagation: {heading(self)}>"

    def __str__(self) -> str:
        return printed(self)


def printed(result: Propagation, outputs: Outputs = None) -> str:
    """Return the text that shows a forecast: of these `outputs`, or of all."""
    lines = [heading(result)]
    if result._worth < 0.95:
        lines.append(f"The draws are correlated, and worth {result.effective_size:,.0f}.")
    if result.input_doubt is not None and not result._doubt.notes:
        share = percent(result.input_doubt).capitalize()
        lines.append(f"{share} of the inputs' spread is the emulators' doubt about the targets.")
    if result.outputs.shape[1] > len(own_labels(result.outputs)):
        table = with_row_captions(summary_with_limits(result, outputs), labels_among(result))
        lines.append(table.to_string(float_format="{:.4g}".format, max_rows=20))
    return "\n".join([*lines, *result.notes])


def as_seen_in(result: Propagation, outputs: Outputs) -> Propagation:
    """Return the cases, said to show the simulator if none of these `outputs` has any error."""
    columns = chosen_outputs(result, outputs)
    plain = result.outputs[columns].equals(result.simulated[columns])
    return replace(result, shows=SIMULATOR) if plain else result


def summary_with_limits(result: Propagation, outputs: Outputs = None) -> pd.DataFrame:
    """Return the summary, with any limits over the region as further columns."""
    table = result.summary(outputs)
    if result.region_limits is None:
        return table
    limits = with_titles(result, result.region_limits, outputs)
    return table.join(limits.add_prefix("region_"))


def with_titles(result: Propagation, table: pd.DataFrame, outputs: Outputs) -> pd.DataFrame:
    """Return a table by output, with elements named by their labels, or as `outputs` has them."""
    asked = {outputs} if isinstance(outputs, str) else set(() if outputs is None else outputs)
    titles = distinct_titles(result.outputs.columns, result._targets)
    titles = {column: title for column, title in titles.items() if column not in asked}
    return table.rename(index=titles).rename_axis("output")


def heading(result: Propagation) -> str:
    """Return in words how many cases there are, what they show, and what they were drawn over."""
    counts = result._details["status"].value_counts()
    rest = "".join(f", {counts[key]} {key}" for key in ("failed", "pending") if key in counts)
    how = "" if result.emulator_share is None else " emulated"
    return f"{len(result._details):,}{how} cases{of(result)} over {result.over}{rest}"


def of(result: Propagation) -> str:
    """Return the words for what the cases show, unless that is plainly the simulator."""
    if result.shows == SIMULATOR:
        return ""
    return " of reality (with discrepancy)" if result.shows == REALITY else " of measurements"


def _runner(result: Propagation, simulator: Simulator, options: Mapping[str, object]) -> Runner:
    how: dict[str, Any] = {"bare_name": result._bare_name, "targets": result._targets}
    return open_runner(simulator, result.space, options, **how)


def simulated(
    planned: Sequence[Propagation],
    simulator: Simulator,
    options: Mapping[str, object],
    study: str | os.PathLike[str] | None,
    *,
    noisy: bool,
) -> list[Propagation]:
    """Run the pending cases of some forecasts together, saving them beside any `study`'s file."""
    count = len(planned[0].inputs)
    # Each case's scenarios are neighbours, so that whole pairs are left after a stop.
    order = np.arange(count * len(planned)).reshape(len(planned), count).T.ravel()
    cases = pd.concat([each.inputs for each in planned], ignore_index=True).loc[order]
    seeds = pd.concat([each._details["case_seed"] for each in planned], ignore_index=True)[order]
    targets = planned[0]._targets
    with _runner(planned[0], simulator, options) as runner:
        ended = simulate(runner, cases, seeds.tolist(), targets)
        if study is not None:
            journal = Journal(Path(study), simulator, cases, seeds, targets)
            ended = journal.run(runner, repeatable=runner.takes_seed or not noisy)
        runs = _until_stopped(ended, len(cases))
    return [
        _with_runs(each, [replace(run, id=run.id % count) for run in runs if run.id // count == k])
        for k, each in enumerate(planned)
    ]


def _until_stopped(ended: Iterable[Run], count: int) -> list[Run]:
    """Return all `count` runs, or with a warning those that ended before an interruption."""
    runs: list[Run] = []
    try:
        for run in ended:
            runs.append(run)
    except (KeyboardInterrupt, SimulatorError) as error:
        if not runs:
            raise
        warn(f"stopped by {error!r} after {len(runs)} of {count} cases; rerun finishes.")
    return runs


def _with_runs(result: Propagation, runs: Sequence[Run]) -> Propagation:
    """Return the cases with these runs' results."""
    ids = [run.id for run in runs]
    details = result._details.copy()
    details.loc[ids, "status"] = [run.status for run in runs]
    details.loc[ids, "error"] = np.array([run.error for run in runs], dtype=object)
    kept = result.simulated.drop(index=ids).dropna(how="all")
    rows = _rows(kept) | {run.id: run.outputs for run in runs}
    outputs = outputs_table(rows, result.space).reindex(details.index)
    outputs = outputs.loc[:, outputs.notna().any().groupby(array_name).transform("any")]
    if failed := [run for run in runs if run.status == "failed"]:
        first = min(failed, key=lambda run: run.id)
        message = f"{len(failed)} of {len(runs)} cases failed. Case {first.id}: {first.error}"
        if outputs.empty:
            raise SimulatorError(message)
        warn(message)
    earlier = _remarks(result)
    kept_notes = tuple(note for note in result.notes if note not in earlier)
    return with_outputs(replace(result, _details=details, notes=kept_notes), outputs)


def with_outputs(
    result: Propagation, outputs: pd.DataFrame, *, all_ok: bool = False
) -> Propagation:
    """Return the cases with the simulator's `outputs`, to which their errors are added."""
    details = result._details.assign(status="ok") if all_ok else result._details
    result = replace(result, outputs=outputs, _details=details)
    if result._errors is not None:
        shown = result._errors.added(outputs)[1]
        shown.loc[~counted(result)] = outputs.loc[~counted(result)]
        if not shown.equals(outputs):
            shows = MEASUREMENTS if result._errors.measured else REALITY
            result = replace(result, outputs=shown, _simulated=outputs, shows=shows)
    remarks = _remarks(result)
    warn(*remarks)
    return replace(result, notes=(*result.notes, *remarks))


def counted(result: Propagation) -> "pd.Series[bool]":
    """Tell which cases the statistics count: all but the median one."""
    return result._details["drawn_by"] != "median"


def _rows(outputs: pd.DataFrame) -> dict[int, Mapping[str, object]]:
    """Return each case's outputs: those that it has, and the gaps that all cases have."""
    held = (outputs.notna() | outputs.isna().all()).to_numpy()
    rows = zip(outputs.index.tolist(), outputs.to_numpy(object), held, strict=True)
    return {k: dict(zip(outputs.columns[own], row[own], strict=True)) for k, row, own in rows}


def _remarks(result: Propagation) -> list[str]:
    """Say which outputs of the successful cases cannot be summarised, or only in part."""
    good = result.outputs[result._details["status"] == "ok"]
    about_errors = [] if result._errors is None else result._errors.notes(good)
    return [*map(differing, own_labels(good)), *partly_missing(good), *about_errors]


def flat_cases(result: Propagation) -> pd.DataFrame:
    """Return the cases as a file can hold them, with the labels of the targets' elements."""
    if uneven := own_labels(result.outputs):
        warn(f"{listing(uneven)} is left out of the file: {differing(uneven[0])}")
    labels = pd.DataFrame(files.labels_column(result._targets, len(result.inputs)))
    labels = labels.set_axis(result.inputs.index[: len(labels)])
    return pd.concat([result.cases.drop(columns=uneven), labels], axis=1)


def targets_in(result: Propagation) -> Mapping[str, Target]:
    """Return the targets with which the outputs were paired."""
    return result._targets


def titles_in(result: Propagation) -> dict[str, str]:
    """Return the name by its labels of each column that is an element of a target."""
    return titles_among(result.outputs.columns, result._targets)


def chosen_outputs(result: Propagation, outputs: Outputs) -> list[str]:
    """Return the columns that are named, by position or by label."""
    return choose_outputs(result.outputs.columns, outputs, titles_in(result))


def with_errors_redrawn(result: Propagation, columns: list[str], times: int) -> pd.DataFrame:
    """Return some outputs with each case repeated so many `times`, each with errors of its own."""
    cases = result.simulated.reindex(columns=columns)[counted(result)]
    repeated = cases.loc[cases.index.repeat(times)].astype(float)
    drawn = repeated if result._errors is None else result._errors.added(repeated)[1]
    return drawn.reset_index(drop=True)


def _numbers(result: Propagation, outputs: Outputs) -> pd.DataFrame:
    table = result.outputs.loc[counted(result), chosen_outputs(result, outputs)]
    return as_numbers(comparable(table, named=outputs is not None))


def sample_of(result: Propagation, outputs: Outputs) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """Return the counted cases' inputs, their outputs as numbers, and what each is worth.

    The outputs are the simulator's, since no input explains an error.
    """
    plain = replace(result, outputs=result.simulated)
    return result.inputs[counted(result)], _numbers(plain, outputs), result._worth


def case_ids(result: Propagation, cases: Iterable[int] | int) -> Ints:
    """Return the cases that are named by number, or marked in a mask."""
    given = np.atleast_1d(list(cases) if isinstance(cases, Iterable) else cases)
    if given.dtype == bool and len(given) == len(result._details):
        return np.asarray(result._details.index[given], dtype=np.intp)
    known = set(result._details.index.tolist())
    if strangers := [k for k in given.tolist() if k not in known or isinstance(k, bool)]:
        raise InputError(f"there is no case {listing(strangers)}; see the index of `cases`.")
    return np.unique(given).astype(np.intp)
