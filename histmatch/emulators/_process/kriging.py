"""A Gaussian process conditioned on runs, with its hyperparameters given."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import blas, lapack

from histmatch._threads import one_blas_thread
from histmatch._types import Bools, Floats, Ints
from histmatch.emulators._process.kernels import KERNELS
from histmatch.emulators._process.warping import curved, warp
from histmatch.emulators._protocol import FitError

if TYPE_CHECKING:
    from histmatch.emulators._process.predictor import Predictor

JITTERS = (1e-12, 1e-10, 1e-8, 1e-6)
"""What is added to the correlation matrix's diagonal: the first at which it factorises."""

LEAST_MISFIT = 1e-26  # a trend that fits exactly leaves only rounding, whose log must be finite


@dataclass(frozen=True, eq=False)
class Data:
    """Standardised runs, and the form of the model for them.

    `trend` lists the columns of `inputs` with a linear term. `noise` is each run's known variance.
    `remoteness` is how far each run is from mattering, which a fit may treat as further noise.
    """

    inputs: Floats
    outputs: Floats
    kernel: str
    trend: Ints
    noise: Floats | None = None
    remoteness: Floats | None = None

    def rows(self, rows: Ints) -> "Data":
        """Return some of the runs."""
        each = (None if part is None else part[rows] for part in (self.noise, self.remoteness))
        return Data(self.inputs[rows], self.outputs[rows], self.kernel, self.trend, *each)


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """Lengths, bends of the axes, and the nugget as a share of the process variance.

    With known noise, `nugget` multiplies it: it is then one over the process variance. Each
    row of `ridges` is an oblique direction along which the output varies, over its length.
    `shrinkage`, unless empty, adds a linear and a square term in every input to the trend, and
    holds the prior precision of each coefficient as a multiple of the process's. `distance_nugget`
    times a run's remoteness is added to its nugget. An input with an infinite length is not
    `active`: it has no bend, square term or part in a ridge.
    """

    lengths: Floats
    bends: Floats
    nugget: float
    ridges: Floats = field(default_factory=lambda: np.empty((0, 0)))
    shrinkage: Floats = field(default_factory=lambda: np.empty(0))
    distance_nugget: float = 0.0

    @property
    def active(self) -> Bools:
        """Which inputs the correlation depends on."""
        return np.isfinite(self.lengths)

    def scale(self, centred: Floats) -> Floats:
        """Return coordinates, a row each, in which distance decides correlation.

        `centred` has a row for each warped input and a column for each point.
        """
        oblique = [np.einsum("i,ij", ridge, centred) for ridge in self.ridges]
        return np.vstack([centred[self.active] / self.lengths[self.active, None], *oblique])


class Kriging:
    """The Student-t process of the methods page, in standardised units."""

    def __init__(self, data: Data, hyper: Hyperparameters) -> None:
        from histmatch.emulators._process import linear

        self.data = data
        self.hyper = hyper
        self.warped = warp(data.inputs, hyper.bends)
        self.scaled = np.ascontiguousarray(hyper.scale(self.warped.T - 0.5).T)
        n = len(self.scaled)
        self.diagonal = hyper.nugget * (np.ones(n) if data.noise is None else data.noise)
        if data.remoteness is not None:
            self.diagonal = self.diagonal + hyper.distance_nugget * data.remoteness
        for self.jitter in JITTERS:
            matrix = self._correlation(self.scaled, self.scaled, upper=True)
            np.fill_diagonal(matrix, 1 + self.diagonal + self.jitter)
            if (factor := linear.cholesky(matrix)) is not None:
                self.factor = factor
                break
        else:
            raise FitError("the runs' correlation matrix is singular; are there NaN among them?")

        # With L⁻¹H = QR, the trend is an ordinary least-squares fit in whitened coordinates.
        # A shrunk coefficient adds a row to it, which observes that coefficient to be zero.
        columns = np.vstack([self.basis(self.warped.T - 0.5), data.outputs]).T
        whitened = linear.solve(self.factor, columns)
        free = 1 + len(data.trend)
        prior = (
            np.eye(len(hyper.shrinkage), columns.shape[1], free) * np.sqrt(hyper.shrinkage)[:, None]
        )
        stacked = np.vstack([whitened, prior])
        self._tall_q, self.r = np.linalg.qr(stacked[:, :-1])
        self.q = self._tall_q[:n]
        projected = self.q.T @ whitened[:, -1]
        residual = stacked[:, -1] - self._tall_q @ projected
        self.beta = blas.dtrsv(self.r, projected)
        self.alpha = blas.dtrsv(self.factor, residual[:n], lower=1, trans=1)
        self.misfit = float(residual @ residual) + LEAST_MISFIT
        self.dof = n - free
        known = data.noise is not None
        self.variance = 1 / hyper.nugget if known else self.misfit / max(self.dof - 2, 1)

    def basis(self, centred: Floats) -> Floats:
        """Return the trend's terms, a row each, from warped and centred inputs, a row each."""
        squares = 4 * centred[self.hyper.active] ** 2 - 1 / 3
        shrunk = [centred, squares] if len(self.hyper.shrinkage) else []
        return np.vstack([np.ones(centred.shape[1]), centred[self.data.trend], *shrunk])

    @property
    def nugget_variance(self) -> float:
        """The scatter of a run about the process, where that was estimated."""
        return self.variance * self.hyper.nugget if self.data.noise is None else 0.0

    @property
    def slopes(self) -> Floats:
        """The derivative of each correlation between two runs by their squared distance."""
        slopes = self._correlation(self.scaled, self.scaled, slopes=True)
        np.fill_diagonal(slopes, 0)
        return slopes

    def precision(self) -> Floats:
        """Return P = C⁻¹ − C⁻¹H(HᵀC⁻¹H)⁻¹HᵀC⁻¹."""
        from histmatch.emulators._process import linear

        inverse = linear.inverse(self.factor)
        trend = inverse.T @ self.q
        return np.asarray(inverse.T @ inverse - trend @ trend.T)

    def leave_one_out(self, rows: Bools | None = None) -> tuple[Floats, Floats]:
        """Return each run's mean and variance given the others, its own noise included."""
        from histmatch.emulators._process import linear

        own = slice(None) if rows is None else rows
        inverse = linear.inverse(self.factor)[:, own]
        outputs = self.data.outputs[own]
        alpha = self.alpha[own]
        along = self.q.T @ inverse
        whole = np.einsum("ij,ij->j", inverse, inverse)
        diagonal = whole - np.einsum("ij,ij->j", along, along)
        if (diagonal < 1e-6 * whole).any():  # too few digits are left of that difference
            rest = self._tall_q @ along
            rest[: len(inverse)] -= inverse
            diagonal = np.einsum("ij,ij->j", rest, rest)
        # A run that alone determines a trend term cannot be predicted from the rest.
        diagonal = np.maximum(diagonal, 1e-12)
        error = alpha / diagonal
        if self.data.noise is not None:
            return outputs - error, self.variance / diagonal
        misfit = np.maximum(self.misfit - alpha * error, LEAST_MISFIT)
        return outputs - error, misfit / max(self.dof - 3, 1) / diagonal

    def predictor(
        self,
        inputs: tuple[Floats | float, Floats | float] = (0.0, 1.0),
        outputs: tuple[float, float] = (0.0, 1.0),
        nugget: float = 0.0,
    ) -> "Predictor":
        """Prepare to predict in other units, each given by origin and width, adding a `nugget`."""
        from histmatch.emulators._process import linear
        from histmatch.emulators._process.predictor import Predictor, panels

        with one_blas_thread():
            spread_q = linear.solve(self.factor, self.q, transposed=True)
            trend = np.hstack([self.inverse_r, -spread_q.T])
        bends = curved(self.hyper.bends) * self.hyper.bends.any()
        axes = np.broadcast_arrays(*inputs, self.hyper.lengths, bends, np.expm1(bends))
        return Predictor(
            np.column_stack(axes),
            np.array(self.hyper.ridges.reshape(-1, len(bends)), dtype=float, order="C"),
            np.array(self.data.trend, dtype=np.intp),
            self.scaled,
            KERNELS.index(self.data.kernel),
            np.concatenate([self.beta, self.alpha]),
            panels(trend, self.factor),
            (*outputs, outputs[1] ** 2 * self.variance, outputs[1] ** 2 * nugget),
        )

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the process, nugget aside."""
        return self.predictor()(np.asarray(points, dtype=float))

    @cached_property
    def inverse_r(self) -> Floats:
        """R⁻ᵀ, where RᵀR = HᵀC⁻¹H plus the shrinkage."""
        return np.ascontiguousarray(lapack.dtrtri(self.r)[0].T)

    def _correlation(
        self, first: Floats, second: Floats, *, slopes: bool = False, upper: bool = False
    ) -> Floats:
        from histmatch.emulators._process import compiled

        points = compiled.blank(second.shape[1], len(second))
        points[:, : len(second)] = second.T
        values = compiled.blank(len(first), len(second))
        wanted = np.empty_like(values) if slopes else values
        runs = np.ascontiguousarray(first.T)
        kernel = KERNELS.index(self.data.kernel)
        compiled.correlate(runs, points, kernel, values, wanted, upper)
        return wanted[:, : len(second)]

    def covariance(self, points: Floats) -> Floats:
        """Return the covariance matrix of the process at `points`, nugget aside."""
        warped = warp(points, self.hyper.bends)
        scaled = self.hyper.scale(warped.T - 0.5).T
        w = blas.dtrsm(1.0, self.factor, self._correlation(self.scaled, scaled), lower=1)
        u = self.inverse_r @ self.basis(warped.T - 0.5) - self.q.T @ w
        prior = self._correlation(scaled, scaled)
        return np.asarray(self.variance * (prior - w.T @ w + u.T @ u))
