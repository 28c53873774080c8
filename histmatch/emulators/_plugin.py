"""Any other emulator than the built-in process, together with the runs that it learns from."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.emulators._protocol import Emulator, FitError


@dataclass(frozen=True, eq=False)
class Plugin:
    """A copy of `template`, fitted when first needed. `outputs` may have several columns.

    A file holds the runs and no code, so the template is the user's, passed again.
    """

    template: Emulator
    inputs: Floats
    outputs: Floats

    @cached_property
    def emulator(self) -> Any:
        """The fitted copy."""
        emulator = copy.deepcopy(self.template)
        result = emulator.fit(self.inputs.copy(), self.outputs.copy())
        return result if isinstance(result, Emulator) else emulator

    def predict(self, points: Floats, *, rough: bool = False) -> tuple[Floats, Floats]:
        """Call `predict`, and refuse an answer that would decide anything wrongly."""
        answer = self.emulator.predict(points)
        who = f"{type(self.emulator).__name__}.predict"
        shape = (len(points), *self.outputs.shape[1:])
        try:
            mean, variance = (np.asarray(part, dtype=float).reshape(shape) for part in answer)
        except (TypeError, ValueError):
            wanted = "(mean, variance), each with a number a row"
            raise InputError(f"{who} must return {wanted}.") from None
        if not np.isfinite(mean).all() or np.isnan(variance).any():
            raise FitError(f"{who} returned NaN or infinity.")
        if (variance < -1e-8 * (np.abs(variance).max(initial=0) + mean**2)).any():
            raise FitError(f"{who} returned a negative variance.")
        return mean, np.maximum(variance, 0)

    def covariance(self, points: Floats) -> Floats | None:
        """Return the covariance matrix of the predictions, if the emulator has one."""
        own = getattr(self.emulator, "covariance", None)
        return None if own is None else np.asarray(own(points))

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each run's mean and variance from the others: its own way, or else by folds."""
        if hasattr(self.emulator, "leave_one_out"):
            mean, variance = self.emulator.leave_one_out()
            return mean, variance
        mean, variance = np.empty((2, *self.outputs.shape))
        folds = np.arange(len(mean)) % (5 if mean.ndim == 1 else 3)  # joint fits are dearer
        for fold in np.unique(folds):
            out = folds == fold
            rest = Plugin(self.template, self.inputs[~out], self.outputs[~out])
            mean[out], variance[out] = rest.predict(self.inputs[out])
        return mean, variance
