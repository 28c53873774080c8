"""A forecast's step from the simulator's outputs to reality, or to measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from histmatch._threads import one_blas_thread
from histmatch._types import Floats, Ints
from histmatch.analysis._shared.arrays import axes_named, labelled_columns
from histmatch.analysis._shared.emulating import Emulated
from histmatch.analysis._shared.sources import Source
from histmatch.matching.reality import MOST_RELATED, NO_EXTENSION, Extension, TargetErrors
from histmatch.problem.elements import element_names
from histmatch.problem.labels import meaningful
from histmatch.problem.targets import Target
from histmatch.problem.titles import titles
from histmatch.study.withheld import target_errors

SIMULATOR = "the simulator"
REALITY = "reality"
MEASUREMENTS = "measurements"


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """The `errors` of some targets, to be added to a table of cases in the same way every time.

    `fitted` has each case's outputs under the conditions that were observed. With `measured`, the
    error of a measurement is added too.
    """

    errors: Mapping[str, TargetErrors]
    fitted: pd.DataFrame
    measured: bool
    seed: int

    @classmethod
    def of(
        cls, source: Source, cases: pd.DataFrame, measured: bool, rng: np.random.Generator
    ) -> "ForecastErrors | None":
        """Return a wave's errors for cases before any intervention; None if it has none to add."""
        errors = target_errors(source.fitted.settings)
        errors = {name: own for name, own in errors.items() if measured or own.has_discrepancy}
        if not errors:
            return None
        conditioned = [
            name
            for name, own in errors.items()
            if own.target.correlation_lengths[1] or own.estimate is not None
        ]
        return cls(
            errors, _fitted(source, conditioned, cases, rng), measured, int(rng.integers(2**63))
        )

    def added(self, outputs: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the `outputs` with the discrepancy, and with all errors that are to be added."""
        reality = outputs.copy()
        shown = outputs.copy()
        labelled = labelled_columns(outputs.columns)
        for number, (name, errors) in enumerate(self.errors.items()):
            own = list(element_names(name, np.shape(errors.target.low)))
            further = labelled.get(name, []) if _extends(errors.target) else []
            present = outputs.columns.intersection([*own, *further])
            if present.empty:
                continue
            values = outputs.reindex(columns=[*own, *further]).to_numpy(dtype=float)
            fitted = self.fitted.reindex(outputs.index, columns=own).to_numpy(dtype=float)
            more = _extension(name, errors.target, further) if further else NO_EXTENSION
            with one_blas_thread():
                drawn = errors.draw(
                    values, fitted, np.random.default_rng([self.seed, number]), more
                )
            for table, part in ((reality, drawn.reality), (shown, drawn[self.measured])):
                table[present] = pd.DataFrame(part, outputs.index, [*own, *further])[present]
        return reality, shown

    def notes(self, outputs: pd.DataFrame) -> list[str]:
        """Say where an output could not be given its target's errors in full."""
        notes = []
        labelled = labelled_columns(outputs.columns)
        for name, errors in self.errors.items():
            target = errors.target
            further = len(labelled.get(name, ()))
            if further and not _extends(target):
                notes.append(
                    f"The errors of {name!r} are those of its observed periods, so its other "
                    "elements show the simulator alone."
                )
            elif target.correlation_lengths[1] and np.size(target.low) + further > MOST_RELATED:
                notes.append(
                    f"{name!r} has over {MOST_RELATED:,} elements, so each has its discrepancy "
                    "alone. Bands hold element by element, and a sum over them varies too little."
                )
        return notes


def _extends(target: Target) -> bool:
    """Tell whether an output's further elements are of the same kind as those observed."""
    return meaningful(target.operator.axes) and target.aggregate is None


def _fitted(
    source: Source, names: Sequence[str], cases: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """Return emulated values of these targets' observed elements, for each case.

    The simulator in hand may be that of a scenario, so its own outputs would not do. A case that
    is ruled out says nothing of reality, and takes a likely input's place.
    """
    fitted = source.fitted
    table = fitted.settings.criterion.table
    having = source.wave.emulators
    columns = [table.columns[k] for name in names for k in table.arrays.get(name, ())]
    columns = [column for column in columns if column in having]
    if not columns or fitted.empty:
        return cases[[]]
    space = fitted.settings.space
    likely = fitted.record.draws.points if fitted.record.likely is None else fitted.record.likely
    unit = likely[rng.integers(len(likely), size=len(cases))]
    within = np.flatnonzero(space.contains(cases))
    own = space.to_unit(cases.iloc[within])
    inside = fitted.scorer.inside(own)
    unit[within[inside]] = own[inside]
    values = Emulated(source, columns, near=True).draw(unit, rng)[0]
    return pd.DataFrame(values, cases.index, columns)


def _extension(name: str, target: Target, further: Sequence[str]) -> Extension:
    """Place an output's `further` elements among the target's, by the labels in their names."""
    count = np.size(target.low)
    (axis,) = axes_named([*titles(name, target.operator.axes), *further])
    levels = axis.coordinates if axis.kind == "points" else (axis,)
    texts = [np.unique(own.labels, return_inverse=True)[1] for own in levels if own.kind == "text"]
    series = np.unique(np.column_stack([np.zeros(len(axis)), *texts]), axis=0, return_inverse=True)[
        1
    ].ravel()
    numbers = np.column_stack(
        [np.zeros(len(axis)), *(own.places for own in levels if own.kind != "text")]
    )
    scaled = numbers / (numbers.std(axis=0) + 1e-300)
    nearest = np.array(
        [
            (((scaled[:count] - row) ** 2).sum(axis=1) + 1e9 * (series[:count] != own)).argmin()
            for row, own in zip(scaled[count:], series[count:], strict=True)
        ]
    )
    return Extension(nearest, partial(_extended_places, numbers, series, nearest))


def _extended_places(numbers: Floats, series: Ints, nearest: Ints, places: Floats) -> Floats:
    """Go on from each nearest element as the `places` go with the `numbers` within a series."""
    count = len(places)
    first = np.array([np.argmax(series == own) for own in series[:count]])
    slopes = np.linalg.lstsq(numbers[:count] - numbers[first], places - places[first])[0]
    found = places[nearest] + (numbers[count:] - numbers[nearest]) @ slopes
    # A series that was never observed is independent of all the others.
    strangers = series[count:] != series[nearest]
    return np.asarray(found + (1e6 * strangers * (1 + series[count:]))[:, None])
