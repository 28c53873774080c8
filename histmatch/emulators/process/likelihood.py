"""The restricted likelihood, its gradient, and the search for hyperparameters."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from histmatch._threads import check_interrupted, spread
from histmatch._types import Floats
from histmatch.emulators.process.kriging import Data, Hyperparameters, Kriging

SHARED_FROM = 120
"""With fewer runs a search is mostly Python, and threads would only wait for each other."""

_LOG_LENGTHS = (math.log(5e-3), math.log(1e4))
_LOG_NUGGET = (math.log(1e-13), math.log(1e3))
_LOG_NOISE_WEIGHT = (math.log(1e-8), math.log(1e6))
_BENDS = (-7.0, 7.0)
_RIDGES = (-200.0, 200.0)
_LOG_SHRINKAGE = (-25.0, 25.0)
# The optimiser's unit for each kind of hyperparameter, so that the loss curves alike in all.
_STEPS = (1.0, 1.0, 3.0, 0.3, 3.0)
_NUGGET_EVIDENCE = 2.0  # log likelihood that a nugget must earn, since most simulators have none


def restricted_loss(model: Kriging) -> float:
    """Return minus the log restricted likelihood, up to a constant."""
    volume = np.log(np.diag(model.factor)).sum() + np.log(np.abs(np.diag(model.r))).sum()
    volume -= np.log(model.hyper.shrinkage).sum() / 2
    if model.data.noise is None:
        return float(volume + model.dof / 2 * math.log(model.misfit))
    return float(
        volume + (model.dof * math.log(model.variance) + model.misfit / model.variance) / 2
    )


@dataclass(frozen=True)
class Search:
    """Which hyperparameters are free, and how hard to look for them.

    `caution` is the weight of a prior that is flat in the inverse lengths. It stops the length of
    a weak input where the runs stop objecting, where plain likelihood would send it to infinity.
    """

    lengths: bool = True
    bends: bool = False
    nugget: bool = True
    caution: float = 0.0
    tolerance: float = 0.05
    iterations: int = 200

    def loss(self, model: Kriging) -> tuple[float, Floats]:
        """Return the loss with the priors' penalty, and the penalty's gradient."""
        lengths, bends, ridges = model.hyper.lengths, model.hyper.bends, model.hyper.ridges.ravel()
        # The pull on a length fades below a box width. Heavy-tailed priors keep axes nearly
        # straight and ridges sparse, unless the runs insist.
        penalty = self.caution * np.log1p(lengths).sum()
        penalty += 2 * np.log1p(bends**2 / 1.5).sum() + 0.1 * np.log1p(ridges**2).sum()
        # Trend terms of one degree share their shrinkage loosely, and none is switched off.
        logs = np.log(model.hyper.shrinkage).reshape(2, -1)
        apart = logs - logs.sum(axis=1, keepdims=True) / len(lengths)
        penalty += (apart**2).sum() / 4.5 + 0.1 * np.logaddexp(0, logs).sum()
        slope = (
            self.caution * lengths / (1 + lengths),
            4 * bends / (1.5 + bends**2),
            np.zeros(1),
            0.2 * ridges / (1 + ridges**2),
            (apart / 2.25 + 0.1 * expit(logs)).ravel(),
        )
        return restricted_loss(model) + float(penalty), np.concatenate(slope)

    def descend(self, data: Data, start: Hyperparameters) -> tuple[float, Kriging]:
        """Find the nearest optimum."""
        dim = len(start.lengths)
        counts = [dim, dim, 1, start.ridges.size, len(start.shrinkage)]
        free = np.repeat([self.lengths, self.bends, self.nugget, self.lengths, True], counts)
        log_nugget = np.log([start.nugget or 1])
        full = np.concatenate(
            [
                np.log(start.lengths),
                start.bends,
                log_nugget,
                start.ridges.ravel(),
                np.log(start.shrinkage),
            ]
        )
        nuggets = _LOG_NUGGET if data.noise is None else _LOG_NOISE_WEIGHT
        bounds = np.repeat(
            [_LOG_LENGTHS, _BENDS, nuggets, _RIDGES, _LOG_SHRINKAGE], counts, axis=0
        )[free]
        if not free.any():
            model = Kriging(data, start)
            return self.loss(model)[0], model
        from histmatch.emulators.process.objective import Objective

        evaluate = Objective(data, len(start.ridges), len(start.shrinkage), self.caution)
        # L-BFGS-B's first step is the whole gradient, which would throw the lengths to a bound.
        scale = max(len(data.outputs) / 4, 1)
        steps = np.repeat(_STEPS, counts)[free]
        best, history = full.copy(), [math.inf]

        def nugget_at(values: Floats) -> float:
            return math.exp(values[2 * dim]) if self.nugget else start.nugget

        def objective(values: Floats) -> tuple[float, Floats]:
            check_interrupted()
            full[free] = values * steps
            loss, gradient = evaluate(full, nugget_at(full))
            if loss < history[-1]:
                best[:] = full
            history.append(min(loss, history[-1]))
            return loss / scale, gradient[free] * (steps / scale)

        def settled(_: Floats) -> None:
            if len(history) > 4 and history[-5] - history[-1] < self.tolerance:
                raise StopIteration

        options = {
            "maxfun": self.iterations,
            "ftol": 0,
            "gtol": self.tolerance / scale,
            "maxls": 6,
            "maxcor": 20,
        }
        minimize(
            objective,
            np.clip(full[free], *bounds.T) / steps,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*bounds.T / steps),
            callback=settled,
            options=options,
        )
        logs, bends, _, ridges, shrinkage = np.split(best, np.cumsum(counts)[:-1])
        lengths = np.exp(logs) if self.lengths else start.lengths
        hyper = Hyperparameters(
            lengths, bends, nugget_at(best), ridges.reshape(-1, dim), np.exp(shrinkage)
        )
        return history[-1], Kriging(data, hyper)

    def with_ridge(self, model: Kriging) -> Kriging | None:
        """Add the direction in which the fit curves most, if the likelihood then gains enough."""
        data, hyper = model.data, model.hyper
        dim = len(hyper.lengths)
        sums = model.slopes @ (
            model.alpha[:, None] * np.column_stack([np.ones(len(model.alpha)), model.scaled])
        )
        by_scaled = sums[:, :1] * model.scaled - sums[:, 1:]
        known = hyper.ridges.reshape(-1, dim)
        slopes = by_scaled[:, :dim] / hyper.lengths + by_scaled[:, dim:] @ known
        slopes -= slopes.mean(axis=0)
        if len(known):
            slopes -= slopes @ np.linalg.pinv(known) @ known
        direction = np.linalg.svd(slopes, full_matrices=False)[2][0]
        direction *= np.sign(direction[np.argmax(np.abs(direction))])
        ridge = direction * np.linalg.norm(direction / hyper.lengths)
        start = replace(hyper, lengths=1.5 * hyper.lengths, ridges=np.vstack([known, ridge]))
        loss, found = replace(self, nugget=self.nugget and hyper.nugget > 0).descend(data, start)
        # Each of the new numbers would gain half a unit by chance alone.
        return found if loss < self.loss(model)[0] - 1.5 * dim - 2 else None

    def best(self, data: Data, starts: list[Hyperparameters]) -> Kriging:
        """Descend from each start, and keep a nugget only if the runs ask for one."""
        found = spread(partial(self.descend, data), starts, share=len(data.outputs) >= SHARED_FROM)
        loss, model = min(found, key=lambda r: r[0])
        if self.nugget and data.noise is None:
            exact = replace(model.hyper, nugget=0.0)
            if self.loss(Kriging(data, exact))[0] < loss + 5 * _NUGGET_EVIDENCE:
                exact_loss, exact_model = replace(self, nugget=False).descend(data, exact)
                if exact_loss < loss + _NUGGET_EVIDENCE:
                    return exact_model
        return model
