"""An input whose prior is a scipy distribution."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from histmatch._errors import InputError
from histmatch._messages import Phrase
from histmatch._types import Bools, Floats
from histmatch.problem.inputs import Input, LogUniform, Uniform

_EDGE = 2.0**-53  # keeps the quantiles of an unbounded distribution finite


@dataclass(frozen=True, eq=False)
class Distribution(Input):
    """An input whose prior is a scipy distribution: frozen, or a random variable."""

    prior: Any

    def __post_init__(self) -> None:
        with np.errstate(invalid="ignore"):
            middle = np.asarray(self._quantile(0.5))
        if middle.ndim or not np.isfinite(middle):
            raise InputError(
                "the distribution must be of one number and have valid parameters "
                "(is a scale zero or negative?)."
            )

    def _quantile(self, share: object) -> Any:
        return (self.prior.ppf if hasattr(self.prior, "ppf") else self.prior.icdf)(share)

    @property
    def _family(self) -> str | None:
        return getattr(getattr(self.prior, "dist", None), "name", None)

    @cached_property
    def discrete(self) -> bool:
        prior = self.prior
        middle = self._quantile(0.5)
        # Random variables have both methods, and the pmf of a truncated one recurses without end.
        if hasattr(prior, "pdf") and np.isfinite(prior.pdf(middle)):
            return False
        return hasattr(prior, "pmf") and bool(prior.pmf(middle) > 0)

    @property
    def _listed(self) -> Any:
        """The values of a distribution that was given as a table of them, or None."""
        return getattr(getattr(self.prior, "dist", self.prior), "xk", None)

    @cached_property
    def whole(self) -> bool:
        """Whether its values are all whole numbers."""
        values = self._quantile(0.5) if self._listed is None else self._listed + self._shift
        return self.discrete and not np.any(values % 1)

    @property
    def _shift(self) -> float:
        return float(self.bounds[0] - self._listed.min())

    @property
    def levels(self) -> float:
        if not self.discrete:
            return math.inf
        return self.bounds[1] - self.bounds[0] + 1 if self._listed is None else len(self._listed)

    @property
    def log(self) -> bool:
        return self._family in ("loguniform", "reciprocal", "lognorm") and self.bounds[0] >= 0

    @cached_property
    def bounds(self) -> tuple[float, float]:
        low, high = self.prior.support()
        return float(low), float(high)

    def from_unit(self, unit: Floats) -> NDArray[Any]:
        tail = _EDGE
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            values = np.asarray(self._quantile(np.clip(unit, tail, 1 - tail)), dtype=float)
            # scipy rounds on the way to many quantiles, such as the half-normal's, and gives inf.
            while tail < 0.25 and (lost := ~np.isfinite(values) & ~np.isnan(unit)).any():
                tail *= 2
                values[lost] = self._quantile(np.clip(np.asarray(unit)[lost], tail, 1 - tail))
        return values.astype(np.intp) if self.whole else values

    def to_unit(self, values: NDArray[Any]) -> Floats:
        unit = self.prior.cdf(values) - (self.prior.pmf(values) / 2 if self.discrete else 0)
        return np.where(self._supports(values), unit, np.nan)

    def _place(self, values: NDArray[Any]) -> Floats:
        unit = self.to_unit(values)
        low, high = self.bounds
        if self.discrete or not math.isfinite(high - low):
            return unit
        return np.where(
            np.isnan(unit), (LogUniform if self.log else Uniform)(low, high).to_unit(values), unit
        )

    def _supports(self, values: NDArray[Any]) -> Bools:
        return (
            np.asarray(self.prior.pmf(values) > 0) if self.discrete else super()._supports(values)
        )

    def _features(self, unit: Floats) -> Floats:
        # A simulator is smooth in the input's value, not in its quantile. Normal scores are the
        # value itself for a normal prior and its logarithm for a log-normal, and tame long tails.
        from scipy.special import ndtri

        low, high = self.bounds
        if self.discrete:
            low, high = self._quantile(np.array([1e-3, 1 - 1e-3]))
            return np.asarray(((self.from_unit(unit) - low) / (high - low or 1))[:, None])
        if not math.isfinite(high - low):
            return np.asarray(0.5 + ndtri(np.clip(unit, _EDGE, 1 - _EDGE)) / 5)[:, None]
        if self.log:
            return unit[:, None]
        within = (self.from_unit(unit) - low) / (high - low)
        return np.where((unit < 0) | (unit > 1), unit, within)[:, None]

    def _describe(self) -> dict[str, Any]:
        import scipy.stats

        known = getattr(scipy.stats, self._family or "", None)
        if known is None or type(known) is not type(self.prior.dist):
            deciles = self._quantile(np.linspace(0.1, 0.9, 9))
            return {"kind": "custom", "deciles": [float(f"{q:.10g}") for q in deciles]}
        names = [*(known.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, **({} if self.discrete else {"scale": 1})}
        given |= dict(zip(names, self.prior.args, strict=False)) | self.prior.kwds
        parameters = {key: np.asarray(value, dtype=float).tolist() for key, value in given.items()}
        parameters = {key: parameters[key] for key in names if key in parameters}
        return {"kind": "scipy", "distribution": self._family, "parameters": parameters}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Distribution) and self._describe() == other._describe()

    def __hash__(self) -> int:
        return hash(self.bounds)

    def __repr__(self) -> str:
        data = self._describe()
        if data["kind"] == "custom":
            return repr(AbsentPrior("", data["deciles"]))
        shown = ", ".join(f"{key}={value}" for key, value in data["parameters"].items())
        return f"{data['distribution']}({shown})"


@dataclass(frozen=True, eq=False)
class AbsentPrior(Input):
    """Stands in for a distribution that a file cannot hold, so that the runs can be read."""

    name: str
    deciles: list[float]

    def refuse(self, *_: object, **__: object) -> NoReturn:
        """Say what must be passed again."""
        raise InputError(
            f"the distribution of input {self.name!r} cannot be stored; ", Phrase.PASS_SPACE, "."
        )

    from_unit = to_unit = _features = refuse

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _describe(self) -> dict[str, Any]:
        return {"kind": "custom", "deciles": self.deciles}

    def __repr__(self) -> str:
        return f"distribution(80% in {self.deciles[0]:g} to {self.deciles[-1]:g})"
