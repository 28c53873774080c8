"""The cases of a Monte Carlo study, and what can be said from them."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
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
from histmatch.analysis._shared.checks import Outputs, check_share, choose_outputs
from histmatch.analysis._shared.simulator import (
    BARE,
    as_numbers,
    open_runner,
    outputs_table,
    simulate,
)
from histmatch.problem.elements import bare_label, element_index
from histmatch.problem.indexes import axis_of
from histmatch.problem.labels import Axis
from histmatch.problem.runs import Run
from histmatch.problem.space import Space, as_space
from histmatch.problem.targets import Target, labels_of
from histmatch.problem.titles import titles_of
from histmatch.tables import write_table


@dataclass(frozen=True, eq=False, repr=False)
class Propagation:
    """Cases drawn from uncertain inputs, with their outputs. `propagate` makes one.

    Attributes
    ----------
    space
        The inputs.
    inputs, outputs
        Tables by case. An array has a column for each element, and NaN marks a missing output.
    over
        The distribution of the inputs, in words.
    emulator_share
        For emulated outputs, the share of each one's variance that is the emulator's uncertainty.
    notes
        The warnings that were given about the emulators.
    """

    space: Space
    inputs: pd.DataFrame
    outputs: pd.DataFrame
    _details: pd.DataFrame
    over: str
    _worth: float = 1.0
    emulator_share: "pd.Series[float] | None" = None
    _bare_name: str = BARE
    _doubt: tuple[float | None, tuple[str, ...]] = (None, ())
    notes: tuple[str, ...] = ()
    _targets: Mapping[str, Target] = field(default_factory=dict)

    @property
    def input_doubt(self) -> float | None:
        """Over a study's region or posterior, the share of it that is the emulators' doubt."""
        return self._doubt[0]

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
        """
        values = _numbers(self, outputs)
        table = pd.DataFrame({"mean": values.mean(), "sd": values.std()})
        table[["5%", "50%", "95%"]] = values.quantile([0.05, 0.5, 0.95]).to_numpy().T
        table["missing"] = values.isna().sum()
        if self.emulator_share is not None:
            table["emulator_share"] = self.emulator_share
        return table.rename_axis("output")

    def statistic(
        self,
        function: Callable[..., Any],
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
        values, rng, rows = _numbers(self, outputs), np.random.default_rng(seed), {}
        if missing := int(values.isna().sum().max()):
            warn(
                f"{missing} of {len(values)} cases have no result. The statistic describes only "
                "the others, and is biased if failure depends on the inputs; try rerun."
            )
        for name, column in values.items():
            sample = column.dropna().to_numpy()
            value, low, high = _bootstrap(function, sample, confidence, resamples, rng)
            ends = value + (np.array([low, high]) - value) / np.sqrt(self._worth)
            rows[name] = (value, *ends, len(values) - len(sample))
        columns = ["value", "low", "high", "missing"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("output")

    def percentile(
        self, share: float, outputs: Outputs = None, *, confidence: float = 0.95, side: str = "both"
    ) -> pd.DataFrame:
        """Return the `value` below which `share` of outcomes lie, with distribution-free limits.

        `side` and missing results are treated as in `tolerance`.
        """
        table = self._limits("percentile", share, outputs, confidence, side)
        table.insert(0, "value", _numbers(self, outputs).quantile(share))
        return table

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
        return self._limits("tolerance", share, outputs, confidence, side)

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
        if np.isinf(limits.to_numpy()).sum() > len(limits) * (side != "both"):
            warn("so many cases have no result that a limit is infinite; try rerun.")
        return limits.assign(missing=table.isna().sum())

    def rerun(
        self, simulator: Any, cases: Iterable[int] | int | None = None, **options: Any
    ) -> "Propagation":
        """Return a copy in which the failed and pending cases, or `cases`, have been run again.

        They keep their inputs and seeds. `options` are as in `propagate`.
        """
        if self.emulator_share is not None:
            raise InputError("these cases were emulated; pass over=result.inputs to propagate.")
        undone = self._details.index[self._details["status"] != "ok"]
        chosen = undone if cases is None else case_ids(self, cases)
        runs: list[Run] = []
        try:
            known: dict[str, Any] = {"bare_name": self._bare_name, "targets": self._targets}
            with open_runner(simulator, self.space, options, **known) as runner:
                seeds = self._details.loc[chosen, "case_seed"].tolist()
                for run in simulate(runner, self.inputs.loc[chosen], seeds):
                    runs.append(run)
        except (KeyboardInterrupt, SimulatorError) as error:
            if not runs:
                raise
            warn(f"stopped by {error!r} after {len(runs)} of {len(chosen)} cases; rerun finishes.")
        ids, details = [run.id for run in runs], self._details.copy()
        details.loc[ids, "status"] = [run.status for run in runs]
        details.loc[ids, "error"] = np.array([run.error for run in runs], dtype=object)
        kept = self.outputs.drop(index=ids).dropna(how="all")
        parts = [p.dropna(axis=1, how="all") for p in (kept, outputs_table(runs, self.space))]
        outputs = pd.concat([part for part in parts if part.size] or [pd.DataFrame()])
        if failed := [run for run in runs if run.status == "failed"]:
            first = min(failed, key=lambda run: run.id)
            message = f"{len(failed)} of {len(runs)} cases failed. Case {first.id}: {first.error}"
            if outputs.empty:
                raise SimulatorError(message)
            warn(message)
        return replace(self, outputs=outputs.reindex(details.index), _details=details)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the cases to a ``.csv``, ``.tsv``, ``.json``, ``.xlsx`` or ``.parquet`` file."""
        emulated = int(self.emulator_share is not None)
        facts = {"drawn_over": self.over, "worth": self._worth, "emulated": emulated}
        write_table(pd.concat([self.cases, pd.DataFrame(facts, self.inputs.index)], axis=1), path)

    @classmethod
    def read(cls, path: str | os.PathLike[str], space: Space | Mapping[str, Any]) -> "Propagation":
        """Read exported cases, to which outputs may have been added, or any table of cases."""
        space = as_space(space)
        return cls(space, *files.read(path, space))

    def __repr__(self) -> str:
        counts = self._details["status"].value_counts()
        rest = "".join(f", {counts[key]} {key}" for key in ("failed", "pending") if key in counts)
        how = "" if self.emulator_share is None else " emulated"
        return f"<Propagation: {len(self._details):,}{how} cases over {self.over}{rest}>"

    def __str__(self) -> str:
        lines = [repr(self)[len("<Propagation: ") : -1]]
        if self._worth < 0.95:
            lines.append(f"The draws are correlated, and worth {self.effective_size:,.0f}.")
        if self.input_doubt is not None and not self._doubt[1]:
            share = percent(self.input_doubt).capitalize()
            lines.append(
                f"{share} of the inputs' spread is the emulators' doubt about the targets."
            )
        if self.outputs.size:
            table = self.summary().rename(index=titles_of(self._targets))
            lines.append(table.to_string(float_format="{:.4g}".format, max_rows=20))
        return "\n".join([*lines, *self.notes])


def counted(result: Propagation) -> "pd.Series[bool]":
    """Tell which cases the statistics count: all but the median one."""
    return result._details["drawn_by"] != "median"


def chosen_outputs(result: Propagation, outputs: Outputs) -> list[str]:
    """Return the columns that are named, by position or by label."""
    return choose_outputs(result.outputs.columns, outputs, titles_of(result._targets))


def along(result: Propagation, name: str) -> tuple[list[str], Axis | None]:
    """Return an array's columns, in the order of their dates or coordinates if they have any."""
    columns, titles = chosen_outputs(result, name), titles_of(result._targets)
    named = [titles.get(column, column) for column in columns]
    texts = pd.Index([bare_label(title) for title in named])
    if any(map(element_index, named)) or texts.str.contains(",").any():
        return columns, None
    numbers = pd.to_numeric(texts.str.removesuffix(" days").tolist(), errors="coerce")
    labels = texts if np.isnan(numbers).any() else pd.Index(numbers)
    own = labels_of(result._targets[name]) if name in result._targets else None
    rows = np.argsort(axis_of(labels).places, kind="stable")
    return [columns[k] for k in rows], axis_of(labels[rows], own[0].name if own else "")


def _numbers(result: Propagation, outputs: Outputs) -> pd.DataFrame:
    names = chosen_outputs(result, outputs)
    return as_numbers(result.outputs.loc[counted(result), names])


def sample_of(result: Propagation, outputs: Outputs) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """Return the counted cases' inputs, their outputs as numbers, and what each is worth."""
    return result.inputs[counted(result)], _numbers(result, outputs), result._worth


def case_ids(result: Propagation, cases: Any) -> Ints:
    """Return the cases that are named by number, or marked in a mask."""
    given = np.atleast_1d(list(cases) if isinstance(cases, Iterable) else cases)
    if given.dtype == bool and len(given) == len(result._details):
        return np.asarray(result._details.index[given], dtype=np.intp)
    known = set(result._details.index.tolist())
    if strangers := [k for k in given.tolist() if k not in known or isinstance(k, bool)]:
        raise InputError(f"there is no case {listing(strangers)}; see the index of `cases`.")
    return np.unique(given).astype(np.intp)


def _bootstrap(
    function: Callable[..., Any],
    sample: Floats,
    confidence: float,
    resamples: int,
    rng: np.random.Generator,
) -> tuple[float, float, float]:
    from scipy.stats import bootstrap, norm, t

    if len(sample) < 2:
        return np.nan, np.nan, np.nan
    value = np.asarray(function(sample), dtype=float)
    if value.ndim:
        raise InputError(f"the statistic must be one number; got an array of shape {value.shape}.")
    # Hesterberg's expansion: plain percentiles are too narrow in small samples.
    n = len(sample)
    level = 1 - 2 * norm.sf(np.sqrt(n / (n - 1)) * t.isf((1 - confidence) / 2, n - 1))
    low, high = (
        (value, value)
        if np.ptp(sample) == 0
        else bootstrap(
            (sample,),
            function,
            n_resamples=resamples,
            batch=max(2**22 // n, 1),
            confidence_level=min(level, 1 - 1e-12),
            method="percentile",
            rng=rng,
        ).confidence_interval
    )
    if low == high and float(value) in (0, 1) and (np.ptp(sample) or sample[0] in (0, 1)):
        # A probability of what was never seen, or always: Clopper and Pearson's limit.
        unseen = 1 - ((1 - confidence) / 2) ** (1 / n)
        low, high = (0, unseen) if value == 0 else (1 - unseen, 1)
    elif low == high:
        warn("a statistic is the same in every resample, so its bootstrap interval has no width.")
    return float(value), float(low), float(high)
