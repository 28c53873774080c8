"""The prior of `TorchProcess`, and the search for its lengths. Importing this loads torch."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import gpytorch
import numpy as np
import torch
from scipy.linalg import lapack
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController

from histmatch._threads import one_blas_thread
from histmatch._types import Floats, Ints
from histmatch.emulators._protocol import FitError

Tensor: TypeAlias = torch.Tensor

LEAST_NUGGET = 1e-10  # well above the rounding error of a correlation matrix's eigenvalues
_LENGTHS = (1e-2, 1e2)  # in ranges of the input
_LOG_LENGTH_SD = 1.5  # a weak prior, so that few runs cannot write an input off
_BLOCK_ENTRIES = 2**18  # the kernel makes several temporaries, which should stay in cache
_MOST_SERIAL = 1000


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


@contextmanager
def threads_for(size: int) -> Iterator[None]:
    """Use one thread for small matrices: waiting for a core that a simulator holds costs far more.

    The limit is OpenMP's, and is lifted afterwards. `torch.set_num_threads` cannot be undone fully.
    """
    torch.get_num_threads()  # torch sets itself up at first use, which would lift the limit
    with one_blas_thread(), _openmp().limit(limits=1 if size <= _MOST_SERIAL else None):
        yield


@dataclass(frozen=True, eq=False)
class CorrelationKernel:
    """A GPyTorch correlation kernel, and a nugget as a share of the process's variance."""

    kernel: gpytorch.kernels.Kernel
    nugget: float

    def tensor(self, values: Floats) -> Tensor:
        """Copy an array to the kernel's device."""
        return torch.tensor(np.ascontiguousarray(values), device=self.kernel.device)

    def correlation(self, centres: Tensor, points: Tensor) -> Tensor:
        """Return the matrix of correlations, centres × points."""
        # GPyTorch shifts both sets by the mean of the first. With the centres first, rounding at
        # one point does not depend on the other points.
        blocks = points.split(max(_BLOCK_ENTRIES // len(centres), 1))
        return torch.cat([self.kernel.forward(centres, block) for block in blocks], dim=1)

    def spanning(self, shuffled: Floats, most: int) -> Ints:
        """Choose rows for inducing points, each the least predictable from those before it.

        This is the order of a pivoted Cholesky factorisation, of twice as many runs as are wanted.
        """
        pool = self.tensor(shuffled[: 2 * most])
        matrix = self.correlation(pool, pool).cpu().numpy()
        _, order, rank, _ = lapack.dpstrf(matrix.T, tol=LEAST_NUGGET, overwrite_a=True)
        return np.asarray(order[: min(rank, most)] - 1, dtype=np.intp)


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower factor of a covariance matrix."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        raise FitError(
            "the runs' correlation matrix is singular; leave out runs that nearly repeat."
        )
    return factor


def search(unit: Floats, values: Floats, device: str) -> CorrelationKernel:
    """Find the lengths and nugget of highest posterior density, from two starting points."""
    dim = unit.shape[1]
    usual = np.full(dim, math.log(dim) / 2)
    # The likelihood needs gradients even if the caller has turned them off.
    with torch.inference_mode(False), torch.enable_grad():
        logarithmic = gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
        kernel = gpytorch.kernels.MaternKernel(
            nu=2.5, ard_num_dims=dim, lengthscale_constraint=logarithmic
        ).to(device=device, dtype=torch.float64)
        tensor = CorrelationKernel(kernel, 0.0).tensor
        varying = np.ptp(values, axis=0) > 0
        inputs = tensor(unit)
        outputs = tensor(values[:, varying])

        def loss(logs: Floats) -> tuple[float, Floats]:
            kernel.raw_lengthscale.data = tensor(logs[None, :-1])
            nugget = math.exp(logs[-1])
            matrix = kernel.forward(inputs, inputs)
            value, slope = _restricted_loss(matrix.detach(), nugget, outputs)
            (by_length,) = torch.autograd.grad(matrix, kernel.raw_lengthscale, slope)
            z = (logs[:-1] - usual) / _LOG_LENGTH_SD
            by_log = by_length[0].cpu().numpy() + z / _LOG_LENGTH_SD
            gradient = np.append(by_log, nugget * float(slope.trace()))
            return (value + z @ z / 2) / len(unit), gradient / len(unit)

        best = np.append(usual, math.log(LEAST_NUGGET))
        if varying.any():
            bounds = np.log([_LENGTHS] * dim + [(LEAST_NUGGET, 10.0)])
            starts = (np.append(usual, math.log(1e-6)), np.append(usual - 1.5, math.log(1e-2)))
            options = {"maxiter": 60, "ftol": 1e-6, "gtol": 1e-4}
            ends = [
                minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
                for start in starts
            ]
            best = min(ends, key=lambda end: end.fun).x
        kernel.raw_lengthscale.data = tensor(best[None, :-1])
    return CorrelationKernel(kernel.requires_grad_(False), math.exp(best[-1]))


def _restricted_loss(correlation: Tensor, nugget: float, outputs: Tensor) -> tuple[float, Tensor]:
    """Return minus the log likelihood, with level and scale integrated out, and its slope by C.

    For one output it is (log |C| + log 1ᵀC⁻¹1 + (n − 1) log yᵀPy) / 2, where
    P = C⁻¹ − C⁻¹11ᵀC⁻¹ / 1ᵀC⁻¹1. Several outputs are averaged: their joint likelihood has no
    maximum if one is a sum of others.
    """
    n, k = outputs.shape
    matrix = correlation.clone()
    matrix.diagonal().add_(nugget)
    factor = cholesky(matrix)
    level = torch.cholesky_solve(torch.ones_like(outputs[:, :1]), factor)
    residuals = outputs - level.T @ outputs / level.sum()
    solved = torch.cholesky_solve(residuals, factor)
    squares = (residuals * solved).sum(0)
    value = 2 * factor.diagonal().log().sum() + level.sum().log() + (n - 1) * squares.log().mean()
    projection = torch.cholesky_inverse(factor) - level @ level.T / level.sum()
    return float(value) / 2, (projection - (n - 1) / k * (solved / squares) @ solved.T) / 2
