"""The default emulator."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from histmatch._errors import InputError, check_choice, check_count, check_number
from histmatch._threads import one_blas_thread
from histmatch._types import Floats
from histmatch.emulators.process.kernels import KERNELS
from histmatch.emulators.process.kriging import Data, Hyperparameters, Kriging
from histmatch.emulators.process.likelihood import Search
from histmatch.emulators.process.preparation import (
    LEAST_RUNS,
    linear_terms,
    noise_of_means,
    searched,
)
from histmatch.emulators.protocol import as_points, as_runs, check_finite
from histmatch.emulators.replicates import Groups

if TYPE_CHECKING:
    from histmatch.emulators.process.predictor import Predictor

MOST_RUNS = 10_000
_FIRST_NUGGET = 1e-4


@dataclass(frozen=True, eq=False)
class _Fit:
    model: Kriging
    groups: Groups
    low: Floats
    width: Floats
    centre: float
    spread: float

    @cached_property
    def predictor(self) -> "Predictor":
        from histmatch.emulators.process.predictor import Predictor

        units = (self.low, self.width), (self.centre, self.spread)
        return Predictor.of(self.model, *units, self.model.nugget_variance)


@dataclass(kw_only=True, eq=False)
class GaussianProcess:
    """A Student-t process emulator of one output, with a length for each input.

    Parameters
    ----------
    kernel
        ``"matern52"``, ``"matern32"`` or ``"squared_exponential"``.
    trend
        ``"constant"`` or ``"linear"``, with flat priors; or ``"auto"``, which has a linear and a
        square term in every input, each shrunk towards zero as far as the runs allow. With fixed
        `lengthscales`, ``"auto"`` is constant.
    lengthscales
        Fixed lengths in the units of X, in place of fitted ones.
    nugget
        Scatter about the process, as a share of its variance. By default it is fitted where the
        runs ask for one, and is zero when `lengthscales` are fixed. Predictions include it.
    warp
        Let each input's axis bend, for outputs that change faster at one end of a range.
    cautious
        Keep a weak input's length as short as the runs allow. If false, the lengths are those of
        plain restricted likelihood.
    ridges
        The most oblique directions to add, each with its own length, for outputs that depend on
        combinations of inputs. One is kept only if the likelihood clearly gains. By default
        there are none, except in a study, which tries two.
    restarts
        Further starting points for the search, beyond the first.
    """

    kernel: str = "matern52"
    trend: str = "auto"
    lengthscales: ArrayLike | None = None
    nugget: float | None = None
    warp: bool = True
    cautious: bool = True
    ridges: int | None = None
    restarts: int = 1
    _fit: _Fit | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("trend", self.trend, ("auto", "constant", "linear"))
        check_count("restarts", self.restarts, least=0, most=1000)
        if self.ridges is not None:
            check_count("ridges", self.ridges, least=0, most=10)
        if self.nugget is not None:
            check_number("nugget", self.nugget, least=0)
        if self.lengthscales is not None:
            given = np.ravel(self.lengthscales).tolist()
            self.lengthscales = [check_number("a lengthscale", x, above=0) for x in given]

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        noise: ArrayLike | None = None,
        bounds: tuple[ArrayLike, ArrayLike] | None = None,
        start: "GaussianProcess | None" = None,
    ) -> Self:
        """Learn from runs, and return this emulator.

        Parameters
        ----------
        X, y
            A row of inputs and an output for each run, in any units. Equal rows are averaged.
        noise
            The known variance of each y. Predictions are then of the noise-free output.
        bounds
            The inputs' lower and upper limits, if they are wider than the runs.
        start
            An emulator fitted to similar runs, whose hyperparameters start the search.
        """
        return self._learn(X, y, noise, bounds, None if start is None else start._recipe(), True)

    def _learn(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None,
        bounds: tuple[ArrayLike, ArrayLike] | None,
        recipe: dict[str, Any] | None,
        search: bool,
    ) -> Self:
        """Fit, starting from a `_recipe`; without `search`, take that recipe as it is."""
        inputs, outputs = as_runs(X, y)
        groups = Groups.of(inputs)
        _check_size(len(groups.first))
        means, scatter = groups.moments(outputs)
        ends = (inputs.min(axis=0), inputs.max(axis=0)) if bounds is None else bounds
        low, high = (np.broadcast_to(np.asarray(end, float), inputs.shape[1]) for end in ends)
        width = np.where(high > low, high - low, np.maximum(np.abs(low), 1))
        centre = float(np.median(means))
        largest = float(np.abs(means - centre).max())
        spread = largest * float(np.std((means - centre) / largest)) if largest else 0.0
        spread = max(spread, 1e-13 * abs(centre)) or 1.0
        known = noise_of_means(noise, groups, scatter)
        unit = (inputs[groups.first] - low) / width
        data = Data(
            unit,
            (means - centre) / spread,
            self.kernel,
            linear_terms(unit) if self.trend == "linear" else np.empty(0, dtype=np.intp),
            None if known is None else known / spread**2,
        )
        with one_blas_thread():
            if recipe is not None and not search:
                model = Kriging(data, _hyperparameters(recipe))
            else:
                model = self._search(data, width, recipe)
        self._fit = _Fit(model, groups, low, width, centre, spread)
        return self

    def _search(self, data: Data, width: Floats, recipe: dict[str, Any] | None) -> Kriging:
        n, dim = data.inputs.shape
        if n < len(data.trend) + LEAST_RUNS:
            raise InputError(
                f"too few runs for a linear trend in {len(data.trend)} inputs: got {n}, need "
                f"{len(data.trend) + LEAST_RUNS}. Add runs, or use trend='auto'."
            )
        free = self.lengthscales is None
        search = Search(
            lengths=free,
            bends=self.warp and free,
            nugget=data.noise is not None or (self.nugget is None and free),
            caution=0.5 * self.cautious,
        )
        part = searched(data)
        starts = self._starts(width, recipe)
        if search.nugget:
            starts = [_open_nugget(part, start) for start in starts]
        else:
            starts = [replace(start, nugget=self.nugget or 0.0) for start in starts]
        model = search.best(part, starts)
        while free and len(model.hyper.ridges) < min(self.ridges or 0, dim - 1, n // (2 * dim) - 1):
            if (richer := search.with_ridge(model)) is None:
                break
            model = richer
        return Kriging(data, model.hyper)

    def _starts(self, width: Floats, recipe: dict[str, Any] | None) -> list[Hyperparameters]:
        dim = len(width)
        if self.lengthscales is not None:
            if np.size(self.lengthscales) not in (1, dim):
                raise InputError(f"give one lengthscale, or one for each of the {dim} inputs.")
            return [Hyperparameters(np.asarray(self.lengthscales) / width, np.zeros(dim), 0.0)]
        shrinkage = np.repeat([1.0, 30.0], dim) if self.trend == "auto" else np.empty(0)
        lengths = np.full(dim, 0.6 * dim**0.5)
        starts = [Hyperparameters(lengths, np.zeros(dim), _FIRST_NUGGET, shrinkage=shrinkage)]
        rng = np.random.default_rng(0)  # a fit is a function of its runs alone
        for k in range(self.restarts):
            factors = np.exp(rng.normal(k % 2 - 1, 0.5, dim))
            starts.append(replace(starts[0], lengths=lengths * factors))
        if self.restarts:
            # A square term can claim a symmetric effect before the process has found it, which
            # leaves the input's length infinite and its interactions lost. So one start has none.
            starts[0] = replace(starts[0], shrinkage=1e4 * shrinkage)
        if recipe is None:
            return starts
        warm = _hyperparameters(recipe)
        if len(warm.lengths) != dim:
            raise InputError(f"start was fitted to {len(warm.lengths)} inputs, not {dim}.")
        if len(warm.shrinkage) != len(shrinkage):
            warm = replace(warm, shrinkage=shrinkage)
        return [replace(warm, bends=warm.bends * self.warp), *starts[:-1]]

    def predict(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """Return the mean and the variance at each row of `X`."""
        return self._predict(X, bound=False)

    def _predict(self, X: ArrayLike, *, bound: bool) -> tuple[Floats, Floats]:
        """Predict; with `bound`, settle for a variance that may be too large."""
        fit = self._fitted()
        points = as_points(X, len(fit.low))
        check_finite("X", points)
        return fit.predictor(points, bound=bound)

    def covariance(self, X: ArrayLike) -> Floats:
        """Return the covariance matrix of the predictions at the rows of `X`."""
        fit = self._fitted()
        points = as_points(X, len(fit.low))
        check_finite("X", points)
        check_count("the number of points", len(points), most=MOST_RUNS)
        with one_blas_thread():
            latent = fit.model.covariance((points - fit.low) / fit.width)
        return np.asarray(
            fit.spread**2 * (latent + fit.model.nugget_variance * np.eye(len(points)))
        )

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each run's mean and variance as predicted from the runs at other inputs."""
        fit = self._fitted()
        with one_blas_thread():
            mean, variance = fit.model.leave_one_out()
        member = fit.groups.member
        return (fit.centre + fit.spread * mean)[member], (fit.spread**2 * variance)[member]

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """What the fit found, in the units of X and y."""
        fit = self._fitted()
        return {
            "lengthscales": fit.model.hyper.lengths * fit.width,
            "bends": fit.model.hyper.bends.copy(),
            "ridges": fit.model.hyper.ridges.reshape(-1, len(fit.width)) / fit.width,
            "variance": fit.model.variance * fit.spread**2,
            "nugget_variance": fit.model.nugget_variance * fit.spread**2,
            "jitter": fit.model.jitter,
            "degrees_of_freedom": fit.model.dof,
        }

    def _recipe(self) -> dict[str, Any]:
        """Return plain data from which `_learn` repeats this fit exactly."""
        model = self._fitted().model
        return {
            "shrinkage": model.hyper.shrinkage.tolist(),
            "lengths": model.hyper.lengths.tolist(),
            "bends": model.hyper.bends.tolist(),
            "nugget": model.hyper.nugget,
            "ridges": model.hyper.ridges.tolist(),
        }

    def _with(self, **changes: Any) -> "GaussianProcess":
        """Return an unfitted copy with some settings changed."""
        other = copy.copy(self)
        vars(other).update(changes, _fit=None)
        return other

    def _fitted(self) -> _Fit:
        if self._fit is None:
            raise InputError("this GaussianProcess has not been fitted; call fit(X, y) first.")
        return self._fit


def _check_size(distinct: int) -> None:
    if distinct < LEAST_RUNS:
        raise InputError(f"too few runs: got {distinct} at distinct inputs, need {LEAST_RUNS}.")
    if distinct > MOST_RUNS:
        raise InputError(
            f"GaussianProcess takes at most {MOST_RUNS:,} distinct runs; got {distinct:,}. "
            "Use a subset, or hm.emulators.TorchProcess."
        )


def _hyperparameters(recipe: dict[str, Any]) -> Hyperparameters:
    lengths, bends, ridges = (np.array(recipe[key]) for key in ("lengths", "bends", "ridges"))
    return Hyperparameters(
        lengths,
        bends,
        recipe["nugget"],
        ridges.reshape(-1, len(lengths)),
        np.array(recipe["shrinkage"]),
    )


def _open_nugget(data: Data, start: Hyperparameters) -> Hyperparameters:
    """Give a start without a nugget one that is small, yet large enough to have a gradient."""
    if data.noise is not None and start.nugget in (0.0, _FIRST_NUGGET):
        return replace(start, nugget=1.0)
    if start.nugget > 0:
        return start
    return replace(start, nugget=0.01 * float(np.median(np.diag(Kriging(data, start).factor) ** 2)))
