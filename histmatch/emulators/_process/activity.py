"""Finding the inputs that are active in an output. The others keep only a linear term.

Regression proposes a first set. Score tests on the fitted process then add what it lacks.
"""

from dataclasses import replace

import numpy as np

from histmatch._types import Bools, Floats
from histmatch.emulators._process.kriging import Data, Hyperparameters, Kriging

MANY_INPUTS = 16  # with fewer, a search over all costs no more than choosing among them
_EXPLAINED = 0.98
_MOST = 2 / 3  # of the inputs: leaving out the rest would save little
_BLURRED = 0.2  # median left-out error, over the sd: above it, the tests overlook real effects
_NOTICED = 3.0  # standard errors


def proposed(data: Data) -> Bools:
    """Return the inputs that hold nearly all of what lines and parabolas can explain."""
    centred = data.inputs - data.inputs.mean(axis=0)
    terms = np.hstack([centred, centred**2 - (centred**2).mean(axis=0)])
    terms /= np.maximum(np.linalg.norm(terms, axis=0), 1e-12)
    inverse = np.linalg.inv(terms.T @ terms + 0.01 * np.eye(terms.shape[1]))
    outputs = data.outputs - data.outputs.mean()
    effects = inverse @ (terms.T @ outputs)
    chance = np.sum((outputs - terms @ effects) ** 2) / max(len(outputs) - len(effects), 1)
    shares = np.maximum(effects**2 - 4 * chance * np.diag(inverse), 0).reshape(2, -1).sum(axis=0)
    return _or_all(_leading(shares, _EXPLAINED))


def _leading(shares: Floats, total: float) -> Bools:
    ranked = np.sort(shares)[::-1]
    return np.asarray(shares >= ranked[np.argmax(ranked.cumsum() >= total * ranked.sum())])


def _or_all(active: Bools) -> Bools:
    return np.asarray(active | (active.mean() > _MOST))


def confined(hyper: Hyperparameters, active: Bools) -> Hyperparameters:
    """Return a start with these `active` inputs. Any that is new starts like the weaker ones."""
    dim = len(active)
    before = hyper.active
    usual = np.quantile(hyper.lengths[before], 0.75)
    lengths = np.where(active, np.where(before, hyper.lengths, usual), np.inf)
    linear = hyper.shrinkage[:dim]
    squares = np.empty(0)
    if len(linear):
        squares = np.full(dim, np.median(hyper.shrinkage[dim:]))
        squares[before] = hyper.shrinkage[dim:]
        squares = squares[active]
    ridges = hyper.ridges.reshape(-1, dim) * active
    shrinkage = np.concatenate([linear, squares])
    return replace(
        hyper, lengths=lengths, bends=hyper.bends * active, ridges=ridges, shrinkage=shrinkage
    )


def wanted(data: Data, hyper: Hyperparameters) -> Bools:
    """Return the active inputs, and those in which the fit lacks a length or a square term."""
    if hyper.active.all():
        return hyper.active
    model = Kriging(data, hyper)
    idle = data.inputs[:, ~hyper.active] - 0.5
    precision = model.precision()
    slopes = model.slopes
    a = model.alpha[:, None] / model.variance**0.5

    def size(columns: Floats) -> Floats:
        return np.asarray(np.sqrt(np.abs((columns * (precision @ columns)).sum(axis=0)) + 1e-300))

    # As in `derivatives.change`: with dC = slopes × (Δu)², these are dC a and −tr((P − aaᵀ) dC).
    changes = idle**2 * (slopes @ a) - 2 * idle * (slopes @ (a * idle)) + slopes @ (a * idle**2)
    weights = (precision - a @ a.T) * slopes
    gains = 2**0.5 * ((idle * (weights @ idle)).sum(axis=0) - weights.sum(axis=0) @ idle**2)
    scores = gains / size(changes)
    squares = np.abs(a.T @ idle**2)[0] / size(idle**2)
    lacking = np.maximum(scores, squares) > _NOTICED
    # Inputs too weak to show alone may show together. The steeper ones interact the most.
    steep = np.ones(len(gains))
    if len(hyper.shrinkage):
        steep = model.beta[1 + np.flatnonzero(~hyper.active)] ** 2
    if gains @ steep > _NOTICED / 2 * size(changes @ steep[:, None])[0]:
        lacking |= _leading(steep, 0.9) if len(hyper.shrinkage) else scores > 0
    if not lacking.any() and np.median(np.abs(model.alpha) / np.diag(precision)) > _BLURRED:
        lacking[:] = True
    active = hyper.active.copy()
    active[~hyper.active] = lacking
    return _or_all(active)
