"""A forecast of the observations that were withheld, and its scores."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from histmatch._errors import InputError, listing, warn, without_warnings
from histmatch._messages import Argument
from histmatch._types import Seed
from histmatch.analysis._posterior.chains import posterior
from histmatch.analysis._posterior.result import Posterior, notes_for_borrower
from histmatch.analysis._propagation.monte_carlo import propagate
from histmatch.analysis._propagation.result import Propagation, heading, with_errors_redrawn
from histmatch.analysis._shared.draws import USUAL
from histmatch.analysis._shared.labelling import Captioned, keeping_labels
from histmatch.analysis._shared.simulator import Simulator
from histmatch.analysis._shared.sources import Sample, Source
from histmatch.matching.forecast_scores import ForecastScore, score_forecast
from histmatch.problem.captions import with_row_captions
from histmatch.problem.elements import element_names
from histmatch.problem.targets import Target
from histmatch.study.study import Study

_LEAST_DRAWS = 5000  # the default chains are this long in any case, for R-hat's sake
_MOST_DOUBLINGS = 3  # bounds the wait for chains that will not converge
_BAND_DRAWS = 8000  # which place each end of a 95% band to 0.03 of its sd
_MOST_VALUES = 2_000_000  # in the draws of one target, which bounds the time and the memory


@dataclass(frozen=True, eq=False, repr=False)
class Hindcast(Captioned):
    """A forecast tested on withheld observations, as `hindcast` returns it. Print it for a verdict.

    Attributes
    ----------
    forecast
        The cases, with the discrepancy and the error of a measurement.
    cautions
        The warnings about the forecast itself: its inputs, its emulators and values left unscored.
    """

    forecast: Propagation
    cautions: tuple[str, ...]
    _scores: Mapping[str, ForecastScore]
    _draws: Mapping[str, pd.DataFrame]

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each target.

        `count` values were withheld, of which the share `coverage` lies in the 95% band. `bias` is
        the mean of the forecast's median less the value. `crps` is a proper score, of which less is
        better, and `naive_crps` that of forecasting by the spread of the fitted observations.
        `p_value` is how often the forecast expects misses so large. A band has `failed` if that is
        under 1%, or the coverage under 80%. `further_sd` is the discrepancy that it lacks.
        """
        rows = {name: asdict(own) | {"failed": own.failed} for name, own in self._scores.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("target")

    @property
    def coverage(self) -> "pd.Series[float]":
        """By target, the share of the withheld values that lie in the 95% band."""
        return self.scores["coverage"]

    @property
    def verdicts(self) -> dict[str, str]:
        """By target, a few sentences on whether its band passed, and how many values it holds."""
        return {name: _verdict(name, score) for name, score in self._scores.items()}

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that were given: one for each band that failed, and the `cautions`."""
        return (*_failures(self._scores), *self.cautions)

    def __repr__(self) -> str:
        scores = with_row_captions(self.scores, self._labels)
        table = scores.to_string(float_format="{:.3g}".format)
        lines = [f"Hindcast from {heading(self.forecast)}", table, *self.verdicts.values()]
        return "\n".join([*lines, *self.cautions])


def _verdict(name: str, score: ForecastScore) -> str:
    return f"The hindcast {'failed' if score.failed else 'passed'}. {score.sentence(name)}"


def _failures(scores: Mapping[str, ForecastScore]) -> list[str]:
    return [score.sentence(name) for name, score in scores.items() if score.failed]


def scored_draws(result: Hindcast) -> Mapping[str, pd.DataFrame]:
    """Return, by target, the draws that were scored, with a column for each of its elements."""
    return result._draws


def _repeats(forecast: Propagation, target: Target) -> int:
    """Return how many draws of its errors each case gets. They are cheaper than more cases."""
    wanted = min(_BAND_DRAWS, _MOST_VALUES // np.size(target.low))
    return max(wanted // len(forecast.inputs), 1)


def _draws(forecast: Propagation, name: str, target: Target) -> pd.DataFrame:
    """Return draws of a target's measurements, from the cases that reach its withheld values."""
    columns = list(element_names(name, np.shape(target.low)))
    draws = with_errors_redrawn(forecast, columns, _repeats(forecast, target))
    finite = np.isfinite(draws.to_numpy())
    given = ~np.isnan(np.ravel(target.withheld)) & finite.any(axis=0)
    complete = np.flatnonzero(finite[:, given].all(axis=1))
    return draws.take(complete)


def _posterior(study: Study, n: int, rng: np.random.Generator) -> Posterior:
    """Return at least `n` draws, doubling the chains while they have not converged."""
    with without_warnings():
        found = posterior(study, n=n, seed=rng)
        for doubled in range(_MOST_DOUBLINGS):
            if found.converged:
                break
            found = found.extend(n * 2**doubled)
    return found


@keeping_labels
def hindcast(
    study: Study,
    simulator: Simulator | None = None,
    *,
    over: str | Sample = "posterior",
    n: int | None = None,
    seed: Seed = 0,
    **options: object,
) -> Hindcast:
    """Forecast the observations that `holdout=` kept out of the match, and score the forecast.

    Parameters
    ----------
    study
        A study with a target that has a `holdout`.
    simulator
        Runs the cases. Without one they are emulated from the study's runs.
    over
        The inputs: ``"posterior"``, which gives the narrowest band and so the sternest test, or
        whatever `propagate` takes.
    n
        The number of cases: by default 1000, or 200 with a simulator.
    seed
        The source of all randomness.
    **options
        For a simulator, as in `propagate`.
    """
    targets = Source.open(study).fitted.settings.targets
    targets = {name: target for name, target in targets.items() if target.withheld is not None}
    if not targets:
        raise InputError(
            "no observation is withheld. Give a target ",
            Argument("holdout"),
            ", and revise the study.",
        )
    rng = np.random.default_rng(seed)
    if n is None and not isinstance(over, pd.DataFrame):
        n = USUAL if simulator is None else 200
    about_inputs: tuple[str, ...] = ()
    if isinstance(over, str) and over == "posterior":
        over = _posterior(study, max(n or 0, _LEAST_DRAWS), rng)
        about_inputs = notes_for_borrower(over)
        warn(*about_inputs)
    outputs = list(targets) if simulator is None else None
    how: dict[str, object] = {"over": over, "outputs": outputs, "n": n, "seed": rng, **options}
    forecast = propagate(study, simulator, errors=True, **how)  # type: ignore[arg-type]

    draws = {name: _draws(forecast, name, target) for name, target in targets.items()}
    scores = {}
    for name, target in targets.items():
        own = draws[name].to_numpy()
        score = score_forecast(target, own, _repeats(forecast, target)) if len(own) else None
        if score is not None:
            scores[name] = score
    if lacking := targets.keys() - scores.keys():
        raise InputError(
            f"the output {listing(sorted(lacking))} has none of the withheld values. "
            "Let the simulator run on over them, and pass it here."
        )
    gaps = []
    for name, score in scores.items():
        if unscored := int((~np.isnan(targets[name].withheld)).sum()) - score.count:
            gaps.append(f"The output {name!r} lacks {unscored:,} withheld values, left unscored.")
    warn(*_failures(scores), *gaps)
    cautions = dict.fromkeys([*gaps, *about_inputs, *forecast.notes])
    return Hindcast(forecast, tuple(cautions), scores, draws)
