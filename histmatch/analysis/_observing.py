"""Which observation to make next."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, check_count, check_number, warn
from histmatch._types import Bools, Floats, Seed
from histmatch.analysis._shared.arrays import distinct_titles
from histmatch.analysis._shared.draws import draw_cases
from histmatch.analysis._shared.emulating import Emulated, emulated_names
from histmatch.analysis._shared.labelling import Captioned, keeping_labels
from histmatch.analysis._shared.sources import Sample, Source
from histmatch.matching.implausibility import THREE_SIGMA
from histmatch.problem.captions import with_row_captions
from histmatch.study.study import Study

_TRUTHS = 500
_MOST_CANDIDATES = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Observations(Captioned):
    """Possible observations, ranked by `next_observations`. Print it for a summary.

    Attributes
    ----------
    table
        For each output, best first: the `sd` of its measurement, the share that is expected to be
        `remaining` after it alone, and the `emulator_share` of the output's variance.
    together
        The share that remains after each of the best few, with those before it.
    of
        What the shares are of, in words.
    notes
        The warnings that were given.
    """

    table: pd.DataFrame
    together: "pd.Series[float]"
    of: str
    notes: tuple[str, ...]
    _titles: Mapping[str, str]

    def __repr__(self) -> str:
        shown = self.table.head(12).rename(index=self._titles).rename_axis(None)
        shown = with_row_captions(shown, self._labels)
        forms: Any = dict.fromkeys(shown.columns, "{:.0%}".format) | {"sd": "{:.3g}".format}
        lines = [f"Expected share of {self.of} that remains:", shown.to_string(formatters=forms)]
        if len(self.together) > 1:
            names = ", ".join(map(repr, self.together.rename(self._titles).index))
            lines.append(f"Best together: {names}, which leave {self.together.iloc[-1]:.0%}.")
        return "\n".join([*lines, *self.notes])


def untargeted(source: Source) -> list[str]:
    """Return the recorded numbers that vary, and have no target."""
    targeted = source.settings.criterion.table.positions
    values = source.recorded()[1]
    names = [name for name in emulated_names(source, None, quiet=True) if name not in targeted]
    return [name for name in names if values[name].nunique() > 1]


def _sd(name: str, given: float | str, values: Floats) -> Floats:
    if isinstance(given, str) and (share := re.fullmatch(r"\s*(\d+\.?\d*)\s*%\s*", given)):
        return (
            np.abs(values) * check_number(f"the error of {name!r}", float(share[1]), above=0) / 100
        )
    return np.full(len(values), check_number(f"the error of {name!r}", given, above=0))


@keeping_labels
def next_observations(
    study: Study,
    errors: Mapping[str, float | str] | float | str = "5%",
    *,
    forecast: str | None = None,
    together: int = 3,
    over: str | Sample = "likely",
    n: int = 2000,
    seed: Seed = 0,
) -> Observations:
    """Rank outputs by how much observing each is expected to narrow the answer, or a forecast.

    Each draw of the inputs in turn stands for the truth. Its output is measured with error, and
    the points within three sds of that remain.

    Parameters
    ----------
    study
        A study whose runs recorded outputs that have no target.
    errors
        The sd with which each could be measured, or a share such as ``"5%"``. A dict names the
        outputs to consider; an array's name stands for its elements.
    forecast
        An output. The shares are then of its standard deviation.
    together
        How many to choose as a set, each the best addition to those before.
    over, n, seed
        The distribution of the inputs, and how many points are drawn from it, as in `propagate`.
    """
    source = Source.open(study)
    cube = source.fitted.settings.cube
    rng = np.random.default_rng(seed)
    together = check_count("together", together)
    n = check_count("n", n, least=100, most=20_000)
    if forecast is not None:
        if len(meant := emulated_names(source, forecast)) > 1:
            raise InputError(f"forecast must be one number, such as {meant[0]!r}.")
        forecast = meant[0]
    if isinstance(errors, Mapping):
        stated = {k: sd for name, sd in errors.items() for k in emulated_names(source, name)}
    else:
        stated = {name: errors for name in untargeted(source) if name != forecast}
    if not 0 < len(stated) <= _MOST_CANDIDATES:
        raise InputError(
            f"there are {len(stated):,} outputs to choose from; from 1 to {_MOST_CANDIDATES:,} are "
            "needed. Let the simulator return what could be observed, and name it in errors."
        )
    names = list(dict.fromkeys([*stated, *filter(None, [forecast])]))
    drawn = draw_cases(cube, source, over, n, rng, at_most=True)
    model = Emulated(source, names, near=True)
    unit, extrapolated = model.place(drawn.points)
    unit = rng.permutation(unit)
    # Best guesses vary less than the outputs do, so each point has a draw of the emulators' error.
    outputs, mean, variance = model.draw(unit, rng, scatter=False)
    scatter = model.scatter(unit)
    count = min(_TRUTHS, len(unit))
    normals = rng.standard_normal((len(stated), _TRUTHS))
    sds = {name: _sd(name, stated[name], outputs[:count, k]) for k, name in enumerate(stated)}

    def kept(k: int) -> Bools:
        """A row for each truth, a column for each point."""
        own = sds[names[k]] ** 2
        seen = outputs[:count, k] + np.sqrt(own + scatter[:count, k]) * normals[k, :count]
        squares = (outputs[:, k] - seen[:, None]) ** 2
        return np.asarray(squares <= THREE_SIGMA**2 * (own[:, None] + scatter[:, k]))

    def remaining(mask: Bools) -> float:
        if forecast is None:
            return float((mask.sum() - np.trace(mask)) / (count * (len(unit) - 1)))
        values = outputs[:, names.index(forecast)]
        values = (values - values.mean()) / (values.std() + 1e-300)
        size, first, second = (mask @ np.column_stack([values**0, values, values**2])).T
        spread = (second - first**2 / np.maximum(size, 1)) / np.maximum(size - 1, 1)
        return float(np.sqrt(np.maximum(spread, 0))[size > 0].mean()) if values.any() else 1.0

    alone = [remaining(kept(k)) for k in range(len(stated))]
    shares = alone
    chosen: dict[int, float] = {}
    mask = np.ones((count, len(unit)), dtype=bool)
    while len(chosen) < min(together, len(stated)):
        if chosen:
            shares = [
                np.inf if k in chosen else remaining(mask & kept(k)) for k in range(len(stated))
            ]
        best = int(np.argmin(shares))
        chosen[best] = shares[best]
        mask = mask & kept(best)
    share = model.share(mean, variance)
    notes = (*drawn.doubt.notes, *extrapolated, *model.notes(share, prior=False))
    warn(*notes)
    table = pd.DataFrame(
        {"sd": [np.median(sd) for sd in sds.values()], "remaining": alone, "emulator_share": share},
        pd.Index(list(stated), name="output"),
    )
    return Observations(
        table.sort_values("remaining", kind="stable"),
        pd.Series(list(chosen.values()), [names[k] for k in chosen], name="remaining"),
        drawn.over if forecast is None else f"the sd of {forecast!r} over {drawn.over}",
        notes,
        distinct_titles(table.index, source.settings.targets),
    )
