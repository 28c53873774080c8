"""Reducing a long output's distance from its observations to a form in its components' scores.

The output is made linear about the scores that fit best. The more observations there are, the less
an output at the cut differs from that fit, and the less is lost.
"""

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.learning.calibration import rarely_above
from histmatch.learning.cross_validation import Latent
from histmatch.learning.training import Training
from histmatch.models.components import Components
from histmatch.models.emulator_set import OutputGroup
from histmatch.models.misfit import Misfit

_STEPS = 20
_WIDEST = 10.0  # a score that the observations hardly see stays within so many of the runs' sds


def fit_misfit(
    training: Training, group: OutputGroup, model: Components, latent: Latent
) -> Misfit | None:
    """Return None if the targets are intervals, or their errors are related to others'."""
    table, values, columns = training.in_full(group.columns)
    errors = table.covariance(columns)
    transform = model.transform
    if errors is None or (table.low < table.high)[columns].any():
        return None
    if not (table.total_variance[columns] > 0).all() or table.parents[columns[0]] in table.shares:
        return None
    rows = np.flatnonzero(np.isin(training.runs.ids, latent.ids))
    weights = training.weights[rows]
    scatter = None
    centre = model.centre
    loadings = model.loadings
    behind = latent.behind
    if len(columns) > len(group.columns):
        centre, loadings, behind = _regress(transform.forward(values[rows]), latent.scores, weights)
    if any(group.noises):
        near = rows[np.argsort(training.distance[rows], kind="stable")[: max(len(rows) // 10, 3)]]
        usual = values[near].mean(axis=0)
        sd = np.sqrt(
            group.replicate_variance(training.runs.features[near], generous=True).mean(axis=0)
        )
        sd = sd * table.slope(usual, columns)
        scatter = _correlation(latent.misses)
        errors = errors.plus(
            model.truncation * (table.slope(usual, columns) / transform.slope(usual)) ** 2
        )
        errors = errors.plus(scatter * np.outer(sd, sd))
        behind = 0 * behind
    at_runs = (errors.whiten(table.gap(values, columns)) ** 2).sum(axis=1)
    best = start = latent.scores[np.argmin(at_runs[rows])]
    prior = 1 / (_WIDEST * latent.scores.std(axis=0) + 1e-9) ** 2

    def linear(scores: Floats) -> tuple[Floats, Floats, float]:
        outputs = transform.inverse(centre + scores @ loadings)
        residual = errors.whiten(table.gap(outputs[None], columns))[0]
        loss = float(residual @ residual + prior @ (scores - start) ** 2)
        return residual, table.slope(outputs, columns) / transform.slope(outputs), loss

    residual, slope, loss = linear(best)
    for _ in range(_STEPS):  # Gauss and Newton's, halved until they gain
        jacobian = errors.whiten(loadings * slope)
        precision = jacobian @ jacobian.T + np.diag(prior)
        step = -np.linalg.solve(precision, jacobian @ residual + prior * (best - start))
        tries = ((size, linear(best + size * step)) for size in 0.5 ** np.arange(12))
        size, found = next(((size, new) for size, new in tries if new[2] < loss - 0.01), (0, None))
        if found is None:
            break
        best = best + size * step
        residual, slope, loss = found
    covariance = np.linalg.inv(precision)
    dropped = errors.whiten(behind * slope)
    shifts = dropped @ jacobian.T @ covariance
    dropped -= shifts @ jacobian
    squares = (dropped**2).sum(axis=1)
    near_weights = weights**2 / (weights**2).sum()
    # The truth has dropped parts too, which the floor counts as misfit, along with the noise's
    # share in them: 2 √most for one sd.
    most = float(np.quantile(squares, 0.9, weights=near_weights, method="inverted_cdf"))
    bent = transform.name != "identity" or bool(table.curved[columns].any())
    curved = bent and len(columns) == len(group.columns) and scatter is None
    floor = float(residual @ residual)
    remainders = squares + 2 * dropped @ residual
    if bent and not curved and scatter is None:
        offsets = latent.scores - best
        rises = np.einsum("ij,jk,ik->i", offsets, precision, offsets)
        remainders += _at_the_cut(at_runs[rows] - floor - rises - remainders, rises, len(columns))
    return Misfit(
        best,
        covariance,
        shifts.T * near_weights @ shifts,
        floor,
        most + 4 * most**0.5,
        at_runs,
        _placed(latent.errors, rows, len(values)),
        _placed(remainders, rows, len(values)),
        rarely_above(np.linalg.norm(latent.errors, axis=1), weights, len(table.arrays)),
        scatter,
        curved,
        errors.log_determinant,
        capped=curved,
    )


def _at_the_cut(errors: Floats, rises: Floats, observations: int) -> Floats:
    """Shrink the form's `errors`, at runs `rises` above its floor, to their size at the cut.

    They are of the third order, and the cut lies about three sds of chi-squared above the floor.
    """
    room = 3 * (2 * observations) ** 0.5
    return np.asarray(errors * (room / np.maximum(rises, room)) ** 1.5)


def _placed(part: Floats, rows: Ints, size: int) -> Floats:
    whole = np.zeros((size, *part.shape[1:]))
    whole[rows] = part
    return whole


def _regress(values: Floats, scores: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return every element's centre and loadings, and what those miss of each run left out."""
    terms = np.column_stack([np.ones(len(scores)), scores])
    root = np.sqrt(weights)
    solver = np.linalg.pinv(terms * root[:, None]) * root
    slopes = solver @ values
    leverage = np.einsum("ik,ki->i", terms, solver)
    return slopes[0], slopes[1:], (values - terms @ slopes) / np.maximum(1 - leverage, 0.1)[:, None]


def _correlation(errors: Floats) -> Floats:
    """Estimate it from few runs, by Ledoit and Wolf's shrinkage."""
    from sklearn.covariance import ledoit_wolf

    clipped = np.clip(errors, -5, 5)
    matrix = ledoit_wolf(clipped / (clipped.std(axis=0) + 1e-9))[0]
    np.fill_diagonal(matrix, 1)
    return np.asarray(matrix)
