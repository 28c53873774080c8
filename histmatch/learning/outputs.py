"""Choosing the kind of model for one output, or for several that belong together."""

from dataclasses import dataclass
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from histmatch._types import Bools, Floats, Ints
from histmatch.emulators.process.gaussian_process import is_builtin
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.learning.calibration import calibrated
from histmatch.learning.components import fit_components, fit_joint
from histmatch.learning.fits import Examples, Fit, Policy, condition
from histmatch.learning.noise import fit_noise
from histmatch.learning.regimes import split
from histmatch.learning.selection import select
from histmatch.learning.training import Training
from histmatch.models.components import Components
from histmatch.models.noise import Noise
from histmatch.models.protocol import Branch, Model
from histmatch.models.regimes import Regimes
from histmatch.models.scaled import Scaled
from histmatch.models.trials import LEFT_OUT, Trial, pivoted_errors

NEARLY_FLAT = "it has varied in too few runs to show how"


class NotReadyError(Exception):
    """An output that varies enough to matter cannot be emulated yet. The text says why."""


class Learned(NamedTuple):
    """A model, and its tests on runs that were left out."""

    model: Model
    trials: list[Trial]


@dataclass(frozen=True, eq=False)
class Task:
    """The outputs in `columns`, to be learned together. `before` is their previous model."""

    training: Training
    columns: Ints
    examples: list[Examples]
    noises: tuple[Noise | None, ...]
    before: Model | None

    @classmethod
    def of(cls, training: Training, columns: Ints, fresh: Bools, before: Model | None) -> "Task":
        """Gather each output's runs, and learn the noise of those that are stochastic."""
        runs, rows, (low, high) = training.runs, training.rows, training.focus
        inputs, counts = runs.features[rows], runs.counts[rows]
        examples, noises = [], []
        for k in columns:
            means, scatter, noise, of_mean = runs.means[rows, k], runs.scatter[rows, k], None, None
            if runs.noisy[k]:
                noise = fit_noise(inputs, means, scatter, counts.astype(float))
                # A setting's own replicates outweigh the smooth model as they grow in number.
                of_mean = (10 * noise(inputs) + (counts - 1) * scatter) / (counts + 9) / counts
            focus = float(low[k]), float(high[k])
            examples.append(Examples(inputs, means, training.weights, fresh, focus, of_mean))
            noises.append(noise)
        return cls(training, columns, examples, tuple(noises), before)

    @property
    def policy(self) -> Policy:
        """How these outputs' emulators are to be made."""
        return self.training.policies[int(self.columns[0])]

    def trials(
        self, left_out: Branch, own: Bools | None = None, pivoted: Floats | None = None
    ) -> list[Trial]:
        """Compare the runs, or those that are `own`, with their predictions from the others."""
        runs, rows = self.training.runs, self.training.rows[slice(None) if own is None else own]
        return [
            Trial.of(runs, int(k), LEFT_OUT, rows, left_out.transform, mean, variance, pivoted)
            for k, mean, variance in zip(
                self.columns, left_out.mean.T, left_out.variance.T, strict=True
            )
        ]


@singledispatch
def learn(emulator: object, task: Task) -> Learned:
    """Fit a model. A new kind of emulator may register a way of its own."""
    policy, before = task.policy, task.before
    if getattr(emulator, "correlated", False) and len(task.columns) > 1:
        joint, left_out = fit_joint(policy, task.examples)
        return Learned(joint, task.trials(left_out))
    if len(task.columns) > 1:
        tolerances = task.training.tolerances[task.columns]
        earlier = before if isinstance(before, Components) else None
        components, left_out = fit_components(policy, task.examples, tolerances, earlier)
        return Learned(components, task.trials(left_out))
    start = before.start if isinstance(before, Scaled) else None
    regimes = before if isinstance(before, Regimes) else None
    whole = select(policy, task.examples[0], regimes.rival if regimes else start)
    if not policy.textbook and task.noises[0] is None:
        if is_builtin(emulator) and (found := split(policy, whole, regimes)):
            low, high = found.fits
            return Learned(
                found.model, _test(task, low, ~found.sides) + _test(task, high, found.sides)
            )
        _check_ready(whole, task.training.tolerances[task.columns[0]])
    whole = calibrated(policy, whole, start)
    return Learned(whole.model, _test(task, whole))


def _check_ready(fit: Fit, tolerance: float) -> None:
    outputs = fit.examples.outputs
    if 0 < (outputs != np.median(outputs)).sum() < min(LEAST_RUNS, len(outputs) / 4):
        raise NotReadyError(NEARLY_FLAT)
    values = fit.transform.forward(outputs)
    usual = np.abs(values - values.mean()).mean()
    if np.abs(values - fit.left_out[0]).mean() > 0.85 * usual and outputs.std() > tolerance:
        raise NotReadyError("its emulator predicts no better than a constant yet")


def _test(task: Task, fit: Fit, own: Bools | None = None) -> list[Trial]:
    (mean, variance), (n, dim) = fit.left_out, fit.examples.inputs.shape
    calibration, pivoted = fit.model.calibration, np.full(n, np.nan)
    if fit.model.native and n >= dim * 1.25 + 8:
        # Leave-one-out errors are tied together by the fit itself. A fifth of the runs, left
        # out at once, gives errors whose joint distribution can be tested.
        out, template = np.arange(n) % 5 == 4, task.policy.template
        rest = condition(template, fit.examples.rows(~out), fit.transform, fit.hyper, search=False)
        held = fit.examples.rows(out)
        guess, doubt = rest.model.moments(held.inputs)
        noise, shape = held.noise_on(fit.transform), rest.model.covariance(held.inputs)
        assert shape is not None
        misses = fit.transform.forward(held.outputs) - guess
        pivoted[out] = pivoted_errors(
            misses, calibration(doubt), 0 if noise is None else noise, shape
        )
    left_out = Branch(mean[:, None], calibration(variance)[:, None], fit.transform)
    return task.trials(left_out, own, pivoted)
