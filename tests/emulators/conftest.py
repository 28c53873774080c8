"""The likelihood and its gradient in plain numpy, as a reference for the compiled ones."""

import numpy as np
import pytest
from scipy.linalg import blas

from histmatch.emulators._process.warping import STRAIGHT, curved


def loss(model):
    """Return minus the log restricted likelihood, up to a constant."""
    volume = np.log(np.diag(model.factor)).sum() + np.log(np.abs(np.diag(model.r))).sum()
    volume -= np.log(model.hyper.shrinkage).sum() / 2
    if model.data.noise is None:
        return volume + model.dof / 2 * np.log(model.misfit)
    return volume + (model.dof * np.log(model.variance) + model.misfit / model.variance) / 2


def warp_gradient(unit, warped, bends):
    """Return the derivative of `warp` by each column's bend."""
    a = curved(bends)
    inside = np.clip(unit, 0, 1)
    stretched = 1 + np.expm1(a) * inside
    exact = (np.exp(a) * (inside + (unit - inside) / stretched) / stretched - warped) / a
    return np.where(np.abs(bends) < STRAIGHT, inside * (1 - inside) / 2, exact)


def gradient(model):
    """Differentiate `loss` by log lengths, bends, log nugget, ridges, log slack, log shrinkage.

    The loss changes by tr(W dC) / 2, with W = P − ααᵀ/σ². All the derivatives of C pass through
    the scaled inputs, so one matrix product serves every length and bend.
    """
    data, hyper = model.data, model.hyper
    variance = model.misfit / model.dof if data.noise is None else model.variance
    weights = blas.dsyr(-1 / variance, model.alpha, a=model.precision(), lower=1, overwrite_a=1)
    distance_nugget = (
        0 * model.diagonal if data.remoteness is None else hyper.distance_nugget * data.remoteness
    )
    by_nugget, by_slack = (
        np.array([model.diagonal - distance_nugget, distance_nugget]) @ np.diag(weights) / 2
    )
    if data.noise is not None:
        by_nugget += (model.misfit / variance - model.dof) / 2
    weights *= model.slopes.T
    sums = blas.dsymm(1.0, weights, np.column_stack([np.ones(len(weights)), model.scaled]), lower=1)
    by_scaled = 2 * (sums[:, :1] * model.scaled - sums[:, 1:])
    dim = len(hyper.lengths)
    by_warped = by_scaled[:, :dim] / hyper.lengths + by_scaled[:, dim:] @ hyper.ridges.reshape(
        -1, dim
    )
    by_ridges = by_scaled[:, dim:].T @ (model.warped - 0.5)
    shrunk = slice(1 + len(data.trend), None)
    if len(model.beta) > 1:
        spread = blas.dtrsm(1.0, model.factor, model.q, lower=1, trans_a=1)
        by_basis = spread @ model.inverse_r - np.outer(model.alpha / variance, model.beta)
        by_warped[:, data.trend] += by_basis[:, 1 : shrunk.start]
        if len(hyper.shrinkage):
            by_warped += (
                by_basis[:, -2 * dim : -dim] + 8 * (model.warped - 0.5) * by_basis[:, -dim:]
            )
    moments = (model.inverse_r[:, shrunk] ** 2).sum(axis=0) + model.beta[shrunk] ** 2 / variance
    by_shrinkage = (hyper.shrinkage * moments - 1) / 2
    by_bends = (by_warped * warp_gradient(data.inputs, model.warped, hyper.bends)).sum(axis=0)
    return np.concatenate(
        [
            -(by_scaled * model.scaled).sum(axis=0)[:dim],
            by_bends,
            [by_nugget],
            by_ridges.ravel(),
            [by_slack],
            by_shrinkage,
        ]
    )


@pytest.fixture(scope="session")
def restricted_gradient():
    return gradient


@pytest.fixture(scope="session")
def restricted_loss():
    return loss
