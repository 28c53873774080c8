"""How well draws of a forecast hold the observations that were withheld."""

import math
from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats
from histmatch.learning.comparison import FALSE_ALARM
from histmatch.problem.holdout import series_numbers
from histmatch.problem.targets import Target, observed

LEVEL = 0.95
_LEAST_COVERAGE = 0.8


@dataclass(frozen=True)
class ForecastScore:
    """A forecast of `count` withheld values.

    Attributes
    ----------
    coverage, bias
        The share within the central 95% band, and the mean of the median less the value.
    crps, naive_crps
        The continuous ranked probability score, of which less is better. The naive forecast is the
        spread of the fitted observations of the same series.
    p_value
        How often the forecast expects misses as large as these, in mean square of its own sds.
    further_sd
        The further discrepancy with which the band would hold 95%, on the scale of the errors.
    """

    count: int
    coverage: float
    bias: float
    crps: float
    naive_crps: float
    p_value: float
    further_sd: float

    @property
    def failed(self) -> bool:
        """Whether the band holds under 80%, or the misses are too large to be chance."""
        return self.coverage < _LEAST_COVERAGE or self.p_value < FALSE_ALARM

    def sentence(self, name: str, band: str = "The forecast's 95% band") -> str:
        """Return the verdict on the target of this `name`, which begins with the `band`."""
        inside = round(self.coverage * self.count)
        held = f"{band} holds {inside:,} of {self.count:,} withheld values of {name!r}"
        if not self.failed:
            return f"{held}."
        side = "high" if self.bias > 0 else "low"
        more = f" It would take a further discrepancy of {self.further_sd:.2g} in quadrature."
        return (
            f"{held}, so forecasts are too sure. They lie {abs(self.bias):.2g} too {side} on "
            f"average.{more if self.further_sd else ''} Look for something that the model lacks."
        )


def crps(draws: Floats, values: Floats) -> Floats:
    """Return E|X − y| − E|X − X′|/2 for each column of `draws` and its value."""
    count = len(draws)
    weights = (2 * np.arange(count) - count + 1) / (count * max(count - 1, 1))
    return np.asarray(np.abs(draws - values).mean(axis=0) - weights @ np.sort(draws, axis=0))


def score_forecast(target: Target, draws: Floats, repeats: int = 1) -> ForecastScore | None:
    """Score draws of a measurement of each element; None if they have no withheld one.

    Each case may have given several `repeats`, which differ only in their errors.
    """
    withheld = np.ravel(target.withheld)
    columns = np.flatnonzero(~np.isnan(withheld) & np.isfinite(draws).all(axis=0))
    if not len(columns):
        return None
    values = withheld[columns]
    draws = draws[:, columns]
    # These positions make a band of few draws hold its share of further ones.
    shares = [(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2]
    low, middle, high = np.quantile(draws, shares, axis=0, method="weibull")

    both = np.vstack([values, draws])
    both = np.log(np.maximum(both, 1e-12 * values)) if target.log else both
    misses = both - np.median(both[1:], axis=0)
    sd = misses[1:].std(axis=0) + 1e-150
    squares = ((misses / sd).clip(-1e6, 1e6) ** 2).mean(axis=1)
    lacking = np.sqrt(np.maximum((misses[0] / 1.96) ** 2 - sd**2, 0))
    # The observations count as one more case, so that a few cases cannot make them look rare.
    as_large = int((squares[1:] >= squares[0]).sum()) + repeats
    return ForecastScore(
        count=len(values),
        coverage=float(np.mean((low <= values) & (values <= high))),
        bias=float(np.mean(middle - values)),
        crps=float(crps(draws, values).mean()),
        naive_crps=_naive(target, columns),
        p_value=as_large / (len(draws) + repeats),
        further_sd=float(np.quantile(lacking, LEVEL, method="higher")),
    )


def _naive(target: Target, columns: np.ndarray) -> float:
    """Return the score of forecasting withheld `columns` by their series' fitted observations."""
    if not np.ndim(target.low):
        return math.nan
    fitted = np.ravel(target.low - target.bias)
    series = series_numbers(target.operator.axes)
    scores = []
    for number in np.unique(series[columns]):
        past = fitted[(series == number) & observed(target).ravel()]
        values = np.ravel(target.withheld)[columns[series[columns] == number]]
        if not len(past):
            return math.nan
        scores.append(crps(past[:, None], values))
    return float(np.concatenate(scores).mean())
