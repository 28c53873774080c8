"""The default emulator."""

from dataclasses import dataclass, field
from typing import Any, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from histmatch._errors import InputError, check_choice, check_count, check_number
from histmatch._types import Floats, Ints
from histmatch.emulators._process.fitted import Process
from histmatch.emulators._process.fitting import MOST_EXACT, fit_process
from histmatch.emulators._process.kernels import KERNELS
from histmatch.emulators._protocol import as_points, as_runs, check_finite
from histmatch.emulators._replicates import Groups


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
        there are none, except in a study, which tries two once it has ten runs an input.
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
    _fit: tuple[Process, Ints] | None = field(default=None, init=False, repr=False)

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
        inputs, outputs = as_runs(X, y)
        warm = None if start is None else start._fitted().hyper
        self._fit = (
            fit_process(self, inputs, outputs, noise, warm, bounds=bounds, undivided=MOST_EXACT),
            Groups.of(inputs).member,
        )
        return self

    def predict(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """Return the mean and the variance at each row of `X`."""
        return self._fitted().predict(self._points(X))

    def covariance(self, X: ArrayLike) -> Floats:
        """Return the covariance matrix of the predictions at the rows of `X`."""
        points = self._points(X)
        check_count("the number of points", len(points), most=MOST_EXACT)
        return self._fitted().covariance(points)

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each run's mean and variance as predicted from the runs at other inputs."""
        mean, variance, _ = self._fitted().leave_one_out()
        assert self._fit is not None
        return mean[self._fit[1]], variance[self._fit[1]]

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """What the fit found, in the units of X and y."""
        fit = self._fitted()
        kriging = fit.kriging
        return {
            "lengthscales": fit.hyper.lengths * fit.width,
            "bends": fit.hyper.bends.copy(),
            "ridges": fit.hyper.ridges.reshape(-1, len(fit.hyper.lengths)) / fit.width,
            "variance": kriging.variance * fit.spread**2,
            "nugget_variance": kriging.nugget_variance * fit.spread**2,
            "jitter": kriging.jitter,
            "degrees_of_freedom": kriging.dof,
        }

    def _points(self, X: ArrayLike) -> Floats:
        points = as_points(X, len(self._fitted().hyper.lengths))
        check_finite("X", points)
        return points

    def _fitted(self) -> Process:
        if self._fit is None:
            raise InputError("this GaussianProcess has not been fitted; call fit(X, y) first.")
        return self._fit[0]


def is_builtin(emulator: object) -> TypeGuard[GaussianProcess]:
    """Tell our own process from anything else, a user's subclass with its own methods included."""
    return type(emulator) is GaussianProcess
