"""Fitting a `Mixture` in milliseconds, by splitting points into groups.

General mixture fitting is far too slow to repeat at every level, and knows nothing of idle inputs
or the cube's faces. A poor fit only slows the chains: it never changes their target.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from histmatch._types import Bools, Floats, Ints
from histmatch.samplers._chains.mixture import SCALES, SHARES, Component, Mixture, normal_scores

_MOST_POINTS = 2000
_SIGNIFICANT = 4.5  # standard errors; high, because chains' points are not independent


def fit_mixture(points: Floats, *, thorough: bool = False) -> Mixture:
    """Split the points in two, again and again, for as long as that describes them better.

    A `thorough` fit also tries splits that pay only after further splits, as around a ring.
    """
    # A chain that stood still repeats its point, which would pass for a tight cluster.
    first = np.unique(points @ np.sqrt(np.arange(2, points.shape[1] + 2)), return_index=True)[1]
    points = points[np.sort(first)[:: -(-len(first) // _MOST_POINTS)]]
    groups = _leaves(_fit(points, normal_scores(points)), max(20, len(points) // 40), thorough)
    # Small pieces get more than their share, so that chains enter and leave them quickly.
    weights = [0.8 * len(g.points) / len(points) + 0.2 / len(groups) for g in groups]
    parts = (replace(g.component, weight=w) for g, w in zip(groups, weights, strict=True))
    return Mixture(tuple(parts), points.shape[1])


def active_axes(points: Floats, scores: Floats) -> Ints:
    """Return the axes on which points (with their normal scores) are not freely uniform."""
    n = len(scores)
    moments = scores.T @ scores / n - np.eye(scores.shape[1])
    moments[np.diag_indices_from(moments)] /= np.sqrt(2)
    departure = np.maximum(np.abs(scores.mean(axis=0)), np.abs(moments).max(axis=0))
    # Kuiper's statistic sees what two moments miss: narrow, hollow or lumpy ranges.
    excess = np.sort(points.T, axis=1) - np.arange(n) / n
    kuiper = excess.max(axis=1) - excess.min(axis=1)
    # A handful of points can show only that their range is too short: P(range ≤ r) < n rⁿ⁻¹.
    short = n * np.ptp(points, axis=0) ** (n - 1) < 0.01
    return np.flatnonzero((departure * n**0.5 > _SIGNIFICANT) | (kuiper * n**0.5 > 2.6) | short)


class _Cluster(NamedTuple):
    """Points with their best single component, and its log likelihood less a charge for size."""

    points: Floats
    scores: Floats
    component: Component
    merit: float


def _gaussian(values: Floats, active: Ints, straight: Bools) -> Component:
    n, dim = values.shape
    mean = values.mean(axis=0)
    centred = values - mean
    covariance = centred.T @ centred / max(n - 1, 1)
    # Shrink only when points are scarce: any more would fatten a thin ridge.
    shrink = float(np.clip(1 - n / (3 * dim + 3), 1e-13, 1))
    covariance = (1 - shrink) * covariance + np.diag(shrink * covariance.diagonal() + 1e-28)
    factor = np.linalg.cholesky(covariance * (1 + (dim + 2) / n))
    log_peak = -np.log(factor.diagonal()).sum() - straight.sum() * np.log(2 * np.pi) / 2
    return Component(active, straight, mean, factor, np.linalg.inv(factor), float(log_peak))


def _log_likelihood(c: Component, points: Floats, scores: Floats) -> float:
    radius = (c.whiten(points, scores) ** 2).sum(axis=1)
    terms = (np.log(SHARES) - len(c.active) * np.log(SCALES))[:, None] - np.outer(
        0.5 / SCALES**2, radius
    )
    bent = (scores[:, c.active[~c.straight]] ** 2).sum() / 2
    return float(np.logaddexp(*terms).sum() + len(points) * c.log_peak + bent)


def _fit(points: Floats, scores: Floats) -> _Cluster:
    active = active_axes(points, scores)
    fits = [_gaussian(scores[:, active], active, np.zeros(len(active), dtype=bool))]
    # Axes that the others nearly determine form a ridge.
    tied = (fits[0].inverse ** 2).sum(axis=0) * (fits[0].factor ** 2).sum(axis=1) > 3
    if tied.any():
        fits.append(_gaussian(np.where(tied, points[:, active], scores[:, active]), active, tied))
    likelihoods = [_log_likelihood(c, points, scores) for c in fits]
    best = int(np.argmax(likelihoods))
    # Few points get a covariance that is nearly diagonal, and are charged for no more.
    charge = len(active) * (3 + min(len(active), len(points) / 8)) + 4
    return _Cluster(points, scores, fits[best], likelihoods[best] - charge)


def _gain(parts: list[_Cluster], whole: _Cluster) -> float:
    n = len(whole.points)
    merit = sum(part.merit + len(part.points) * np.log(len(part.points) / n) for part in parts)
    # A gain under 0.02 a point would not pay for the extra component's arithmetic.
    return float(merit - whole.merit - 0.02 * n)


def _leaves(whole: _Cluster, smallest: int, thorough: bool) -> list[_Cluster]:
    component = whole.component
    if len(whole.points) < smallest or not len(component.active):
        return [whole]
    axes = np.linalg.svd(component.factor / np.linalg.norm(component.factor, axis=1)[:, None])[2]
    principal = component.whiten(whole.points, whole.scores) @ axes[:2].T
    views = np.hstack([principal, whole.scores[:, component.active]])
    # The first cut follows a bend, which takes many points to see; the second parts pieces.
    plenty = thorough or len(views) >= 8 * len(component.active) + 10
    bend = _halves(whole, views[:, 0] > 0) if plenty else []
    side, clearness = _cleanest_cut(views, 5)
    gap = _halves(whole, side) if clearness > 3 else []
    useful = [halves for halves in (bend, gap) if halves and _gain(halves, whole) > 0]
    chosen = max(useful, key=lambda halves: _gain(halves, whole), default=bend if thorough else [])
    leaves = [leaf for half in chosen for leaf in _leaves(half, smallest, thorough)]
    return leaves if leaves and _gain(leaves, whole) > 0 else [whole]


def _halves(whole: _Cluster, side: Bools) -> list[_Cluster]:
    parts = [(whole.points[rows], whole.scores[rows]) for rows in (side, ~side)]
    smaller = min((points for points, _ in parts), key=len)
    # One chain's states share the coordinates that it did not change: they are no cluster.
    changes = (np.diff(np.sort(smaller[:100], axis=0), axis=0) > 0).sum(axis=0)
    return [_fit(*part) for part in parts] if changes.min() >= 4 else []


def _cleanest_cut(views: Floats, least: int) -> tuple[Bools, float]:
    """Cut the column that two Gaussians describe best (minimum-error thresholding).

    Return one side, and the log likelihood gained over a single Gaussian.
    """
    n = len(views)
    standard = ((views - views.mean(axis=0)) / (views.std(axis=0) + 1e-300)).T
    ordered = np.sort(standard, axis=1)
    left = np.arange(least, n - least + 1, 1 + n // 400)
    right = n - left
    sums = ordered.cumsum(axis=1)[:, left - 1]
    squares = (ordered**2).cumsum(axis=1)[:, left - 1]
    cost = np.zeros(sums.shape)
    for count, total, square in ((left, sums, squares), (right, -sums, n - squares)):
        variance = np.maximum(square / count - (total / count) ** 2, 1e-12)
        cost += count * (np.log(variance) / 2 - np.log(count))
    column, place = np.unravel_index(np.argmin(cost), cost.shape)
    return standard[column] > ordered[column, left[place] - 1], -n * np.log(n) - cost.min()
