"""The search for hyperparameters: damped Newton steps on the restricted likelihood and priors."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from histmatch._threads import check_interrupted, spread
from histmatch.emulators._process.activity import confined, wanted
from histmatch.emulators._process.kriging import Data, Hyperparameters, Kriging
from histmatch.emulators._protocol import FitError

SHARED_FROM = 120
"""With fewer runs a search is mostly Python, and threads would only wait for each other."""

_LOG_LENGTHS = (math.log(5e-3), math.log(1e4))
_LOG_NUGGET = (math.log(1e-13), math.log(1e3))
_LOG_NOISE_WEIGHT = (math.log(1e-8), math.log(1e6))
_BENDS = (-7.0, 7.0)
_RIDGES = (-200.0, 200.0)
_LOG_SHRINKAGE = (-25.0, 25.0)
_STEPS = (1.0, 1.0, 2.0, 1.0, 2.0, 1.5)  # how far each kind may go on its slope alone
_UNBROKEN = 3e9  # steps × runs³ in compiled code, which cannot hear Ctrl-C: about half a second
_EVIDENCE = 2.0  # log likelihood that a nugget must earn, since most simulators have none


class Found(NamedTuple):
    """Hyperparameters, after minus their log posterior density up to a constant."""

    loss: float
    hyper: Hyperparameters


@dataclass(frozen=True)
class Search:
    """Which hyperparameters are free, and for how many `steps` to look for them.

    `caution` is the weight of a prior that is flat in the inverse lengths. It stops the length of
    a weak input where the runs stop objecting, where plain likelihood would send it to infinity.
    """

    lengths: bool = True
    bends: bool = False
    nugget: bool = True
    caution: float = 0.0
    steps: int = 40

    def descend(self, data: Data, start: Hyperparameters, bar: float = math.inf) -> Found:
        """Find the nearest optimum, or give up once the loss is unlikely to fall below `bar`."""
        from histmatch.emulators._process.newton import descend
        from histmatch.emulators._process.objective import arguments

        own = start.active
        shrunk = len(start.shrinkage)
        distance_nugget = start.distance_nugget > 0
        dim = int(own.sum())
        order = np.argsort(own, kind="stable")
        terms = np.append(order, np.arange(len(own), shrunk))[:shrunk]
        counts = [dim, dim, 1, len(start.ridges) * dim, 1, shrunk]
        lengths = start.lengths.copy()
        bends = start.bends.copy()
        ridges = start.ridges.reshape(-1, len(own)).copy()
        shrinkage = start.shrinkage.copy()
        free = np.repeat(
            [self.lengths, self.bends, self.nugget, self.lengths, distance_nugget, True], counts
        )
        nuggets = _LOG_NUGGET if data.noise is None else _LOG_NOISE_WEIGHT
        bounds = _LOG_LENGTHS, _BENDS, nuggets, _RIDGES, _LOG_NUGGET, _LOG_SHRINKAGE
        limits = np.repeat(np.vstack([np.transpose(bounds), _STEPS]), counts, axis=1)
        x = np.concatenate(
            [
                *(np.log(lengths[own]), bends[own], np.log([start.nugget or 1])),
                *(
                    ridges[:, own].ravel(),
                    np.log([start.distance_nugget or 1]),
                    np.log(shrinkage[terms]),
                ),
            ]
        )
        x = np.where(free, np.clip(x, *limits[:2]), x)
        ordered = replace(data, inputs=data.inputs[:, order])
        arrays = arguments(ordered, len(ridges), shrunk, len(own) - dim)
        # Chance alone gains half a unit for each number, so a small part of that is worth no step.
        enough = 0.05 + 0.02 * (free.sum() + 3 * (len(own) - dim))
        given = (float(start.nugget), float(self.caution), enough, bar)
        state = np.ones(2)
        steps = self.steps * bool(free.any())
        unbroken = 1 + int(_UNBROKEN / len(data.outputs) ** 3)
        for done in range(0, max(steps, 1), unbroken):
            check_interrupted()
            some = min(steps - done, unbroken)
            if not descend(x, free, limits, dim, some, given, state, *arrays):
                break
        if math.isnan(loss := float(state[0])):
            raise FitError("the likelihood is not finite.")
        logs, bends[own], _, oblique, _, precisions = np.split(x, np.cumsum(counts)[:-1])
        lengths[own] = np.exp(logs) if self.lengths else lengths[own]
        nugget = math.exp(x[2 * dim]) if self.nugget else start.nugget
        eased = distance_nugget * math.exp(x[-1 - shrunk])
        ridges[:, own] = oblique.reshape(-1, dim)
        shrinkage[terms] = np.exp(precisions)
        return Found(loss, Hyperparameters(lengths, bends, nugget, ridges, shrinkage, eased))

    def with_ridge(self, data: Data, found: Found) -> Found | None:
        """Add the direction in which the fit curves most, if the likelihood then gains enough."""
        model = Kriging(data, found.hyper)
        hyper = found.hyper
        own = hyper.active
        dim = int(own.sum())
        lengths = hyper.lengths[own]
        sums = model.slopes @ (
            model.alpha[:, None] * np.column_stack([np.ones(len(model.alpha)), model.scaled])
        )
        by_scaled = sums[:, :1] * model.scaled - sums[:, 1:]
        ridges = np.vstack([hyper.ridges.reshape(-1, len(own)), np.zeros(len(own))])
        known = ridges[:-1, own]
        slopes = by_scaled[:, :dim] / lengths + by_scaled[:, dim:] @ known
        slopes -= slopes.mean(axis=0)
        if len(known):
            slopes -= slopes @ np.linalg.pinv(known) @ known
        direction = np.linalg.eigh(slopes.T @ slopes)[1][:, -1]
        direction *= np.sign(direction[np.argmax(np.abs(direction))])
        ridges[-1, own] = direction * np.linalg.norm(direction / lengths)
        start = replace(hyper, lengths=1.5 * hyper.lengths, ridges=ridges)
        bar = found.loss - 1.5 * dim - 2  # each new number gains half a unit by chance alone
        richer = replace(self, nugget=self.nugget and hyper.nugget > 0).descend(data, start, bar)
        return self.widened(data, richer) if richer.loss < bar else None

    def widened(self, data: Data, found: Found) -> Found:
        """Make further inputs active, for as long as the fit lacks any."""
        while ((active := wanted(data, found.hyper)) != found.hyper.active).any():
            search = replace(self, nugget=self.nugget and found.hyper.nugget > 0)
            found = search.descend(data, confined(found.hyper, active))
        return found

    def best(self, data: Data, starts: list[Hyperparameters]) -> Found:
        """Descend from each start, and keep either kind of nugget only if the runs ask for it."""
        each = spread(partial(self.descend, data), starts, share=len(data.outputs) >= SHARED_FROM)
        found = self.widened(data, min(each, key=lambda one: one.loss))
        search = self
        if self.nugget and data.noise is None:
            search = replace(self, nugget=False)
            found = search._simpler(data, found, replace(found.hyper, nugget=0.0))
            search = self if found.hyper.nugget else search
        if found.hyper.distance_nugget:
            found = search._simpler(data, found, replace(found.hyper, distance_nugget=0.0))
        return found

    def _simpler(self, data: Data, found: Found, start: Hyperparameters) -> Found:
        simpler = replace(self, steps=0).descend(data, start)
        bar = found.loss + _EVIDENCE
        if 0 < simpler.loss - bar < 4 * _EVIDENCE:
            simpler = self.descend(data, start, bar)
        return simpler if simpler.loss < bar else found
