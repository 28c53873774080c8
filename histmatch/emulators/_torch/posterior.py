"""`TorchProcess` conditioned on its runs, exactly or sparsely. Importing this loads torch.

The covariance of output i at x and output j at x′ is Bᵢⱼ c(x, x′), so that one factorisation serves
every output. The sparse form is the fully independent training conditional (Snelson and
Ghahramani): the runs' correlation matrix C has low rank plus a diagonal. That is itself an exact
process, so both forms share their formulas, leave-one-out included. GPyTorch's models would give
neither that nor the doubt about the level.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from histmatch._types import Floats, Ints
from histmatch.emulators._torch.search import (
    LEAST_NUGGET,
    CorrelationKernel,
    Tensor,
    cholesky,
    threads_for,
)

_BLOCK = 1024


@dataclass(frozen=True, eq=False)
class _Basis:
    """The points that predictions are built on, and the factors that give the variance.

    `factor` is the Cholesky factor of their correlation matrix. `inner` is that of the precision of
    their whitened values given the runs, or None if they are the runs themselves.
    """

    prior: CorrelationKernel
    centres: Tensor
    factor: Tensor
    inner: Tensor | None = None

    def groups(self, points: Floats) -> Iterator[tuple[slice, Tensor]]:
        """Yield rows of `points` and their correlations with the centres, whitened by `factor`."""
        for start in range(0, len(points), _BLOCK):
            rows = slice(start, start + _BLOCK)
            cross = self.prior.correlation(self.centres, self.prior.tensor(points[rows]))
            yield rows, _solve(self.factor, cross)

    def unexplained(self, whitened: Tensor) -> Tensor:
        """Return the share of the variance that would remain if the centres' values were known."""
        return (1 - whitened.square().sum(0)).clamp_min(0) + self.prior.nugget

    @classmethod
    def of(cls, prior: CorrelationKernel, points: Floats, nugget: float) -> "_Basis":
        centres = prior.tensor(points)
        matrix = prior.correlation(centres, centres)
        matrix.diagonal().fill_(1 + nugget)
        return cls(prior, centres, cholesky(matrix))


@dataclass(frozen=True, eq=False)
class ConditionedProcess:
    """All that prediction needs. A variance is given as a share, by which to multiply `between`.

    Attributes
    ----------
    weights
        What interpolates a column of ones, then each output, from whitened correlations.
    level, level_share
        Each output's constant trend, and the doubt about it.
    between
        The outputs' covariance matrix B.
    left_out
        Each run's mean and share when it is left out.
    """

    basis: _Basis
    weights: Tensor
    level: Tensor
    level_share: float
    between: Floats
    left_out: tuple[Floats, Floats]

    @classmethod
    def exact(cls, prior: CorrelationKernel, unit: Floats, values: Floats) -> "ConditionedProcess":
        """Condition on every run, in time n³ and memory n²."""
        basis = _Basis.of(prior, unit, prior.nugget)
        columns = _with_ones(prior, values)
        solved = torch.cholesky_solve(columns, basis.factor)
        precision = torch.cholesky_inverse(basis.factor).diagonal()
        return cls._of(basis, _solve(basis.factor, columns), columns, solved, precision)

    @classmethod
    def sparse(
        cls, prior: CorrelationKernel, unit: Floats, values: Floats, centres: Ints
    ) -> "ConditionedProcess":
        """Condition through the m runs `centres`, in time nm² and memory m², by two passes."""
        basis = _Basis.of(prior, unit[centres], LEAST_NUGGET)
        columns = _with_ones(prior, values)
        inner = torch.diag(columns.new_ones(len(centres)))
        projected = columns.new_zeros(len(centres), columns.shape[1])
        for rows, whitened in basis.groups(unit):
            scaled = whitened / basis.unexplained(whitened)
            inner += scaled @ whitened.T
            projected += scaled @ columns[rows]
        basis = _Basis(prior, basis.centres, basis.factor, cholesky(inner))
        weights = torch.cholesky_solve(projected, basis.inner)
        solved = torch.empty_like(columns)
        precision = columns.new_empty(len(unit))
        for rows, whitened in basis.groups(unit):
            own = basis.unexplained(whitened)
            leverage = _solve(basis.inner, whitened).square().sum(0) / own
            solved[rows] = (columns[rows] - whitened.T @ weights) / own[:, None]
            precision[rows] = (1 - leverage).clamp_min(LEAST_NUGGET) / own
        posterior = cls._of(basis, weights, columns, solved, precision)
        # Had a run really been left out, it could not have been an inducing point.
        alone = 1 / torch.cholesky_inverse(basis.factor).diagonal().cpu().numpy()
        share = posterior.left_out[1]
        share[centres] = np.maximum(share[centres], alone)
        return posterior

    @classmethod
    def _of(
        cls, basis: _Basis, weights: Tensor, columns: Tensor, solved: Tensor, precision: Tensor
    ) -> "ConditionedProcess":
        """Finish from `columns` [1, Y], `solved` C⁻¹[1, Y] and the diagonal `precision` of C⁻¹."""
        values = columns[:, 1:]
        ones = solved[:, :1]
        n, k = values.shape
        level_share = 1 / float(ones.sum())
        level = (ones * values).sum(0) * level_share
        errors = solved[:, 1:] - ones * level
        squares = ((values - level).T @ errors).cpu().numpy()
        # With few runs for each output, sample correlations would be singular, and claim that some
        # combinations of the outputs are known exactly.
        kept = n / (n + k)
        between = kept * (squares + squares.T) / 2
        np.fill_diagonal(between, np.abs(np.diag(squares)))
        share = 1 / (precision - ones[:, 0] ** 2 * level_share)
        mean = values - errors * share[:, None]
        left_out = mean.cpu().numpy(), share.cpu().numpy()
        return cls(basis, weights, level, level_share, between / (n - 3), left_out)

    def predict(self, unit: Floats) -> tuple[Floats, Floats]:
        """Return the means, with a column for each output, and the share of `between`."""
        means = np.empty((len(unit), len(self.level)))
        shares = np.empty(len(unit))
        with threads_for(len(self.basis.centres)):
            for rows, whitened in self.basis.groups(unit):
                fitted = whitened.T @ self.weights
                missing = 1 - fitted[:, :1]
                share = self.basis.unexplained(whitened) + missing[:, 0] ** 2 * self.level_share
                if self.basis.inner is not None:
                    share += _solve(self.basis.inner, whitened).square().sum(0)
                means[rows] = (fitted[:, 1:] + missing * self.level).cpu().numpy()
                shares[rows] = share.cpu().numpy()
        return means, shares


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def _with_ones(prior: CorrelationKernel, values: Floats) -> Tensor:
    return prior.tensor(np.column_stack([np.ones(len(values)), values]))
