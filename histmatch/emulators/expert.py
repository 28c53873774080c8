"""One emulator of one output: on the scale that suits it, with its variance calibrated."""

import copy
import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Bools, Floats, Ints
from histmatch.emulators.process.gaussian_process import GaussianProcess
from histmatch.emulators.process.kriging import FitError
from histmatch.emulators.protocol import Emulator
from histmatch.emulators.transforms import Transform

_MOST_UNTESTED = 9.0
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Examples:
    """What one output is learned from.

    Attributes
    ----------
    inputs, outputs
        Runs at distinct inputs, scaled to about [0, 1].
    weights
        How much each run's error matters, from 0 to 1.
    fresh
        The runs that the previous emulator had not seen.
    focus
        The range of the output at whose ends accuracy matters.
    noise
        The variance of each output, if it is known to be noisy.
    """

    inputs: Floats
    outputs: Floats
    weights: Floats
    fresh: Bools
    focus: tuple[float, float]
    noise: Floats | None = None

    def rows(self, rows: Bools | Ints) -> "Examples":
        """Return some of the examples."""
        noise = None if self.noise is None else self.noise[rows]
        parts = (self.inputs, self.outputs, self.weights, self.fresh)
        inputs, outputs, weights, fresh = (part[rows] for part in parts)
        return Examples(inputs, outputs, weights, fresh, self.focus, noise)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Policy:
    """How emulators are made: from which template, on which scale, and whether to calibrate."""

    template: Emulator
    transform: str | float = "auto"
    calibrate: bool = True


@dataclass(frozen=True, eq=False)
class Expert:
    """A fitted emulator of a transformed output, whose variance is multiplied by `inflation`.

    `left_out` is each run's cross-validated mean and variance, transformed and not inflated.
    `tested_up_to` is the variance up to which those errors vouch for the emulator. `chosen_at` is
    the number of runs when the transform was last chosen.
    """

    emulator: Emulator
    transform: Transform
    examples: Examples
    left_out: tuple[Floats, Floats]
    inflation: float = 1.0
    chosen_at: int = 0
    tested_up_to: float = math.inf

    def raw(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the calibrated variance on the transformed scale."""
        mean, variance = checked_prediction(self.emulator, points)
        return mean, self.calibrate(variance)

    def raw_bound(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the mean of `raw`, and more cheaply a variance that is at least as large."""
        assert isinstance(self.emulator, GaussianProcess)
        mean, variance = self.emulator._predict(points, bound=True)
        return mean, self.calibrate(variance)

    def calibrate(self, variance: Floats) -> Floats:
        """Inflate the emulator's variance; more where it is larger than any that was tested."""
        untested = np.minimum(np.maximum(variance / self.tested_up_to, 1), _MOST_UNTESTED)
        return self.inflation * variance * untested

    def errors(self, points: Floats, values: Floats) -> Floats:
        """Return the standardised errors at runs that were not learned from."""
        mean, variance = self.raw(points)
        return _standardise(self.transform.forward(values), mean, variance)

    def left_out_errors(self) -> Floats:
        """Return each run's standardised error when it is left out, before calibration."""
        return _standardise(self.transform.forward(self.examples.outputs), *self.left_out)

    def log_density(self) -> Floats:
        """Return the log density of each left-out run on the user's scale, with heavy tails."""
        jacobian = np.log(self.transform.slope(self.examples.outputs))
        floor = (1e-9 * np.ptp(self.transform.forward(self.examples.outputs))) ** 2 + 1e-300
        spread = np.log(self.left_out[1] + floor) / 2
        return np.asarray(jacobian - spread - 3 * np.log1p(self.left_out_errors() ** 2 / 4))

    def optimism(self) -> float:
        """Return what the hyperparameters, which saw every run, add to the sum of `log_density`."""
        ridges = len(self.recipe()["process"]["ridges"])
        return float(self.examples.inputs.shape[1] * (1.5 + ridges))

    def ample(self) -> bool:
        """Tell whether the errors that matter are so far below the focus's width that none can."""
        examples = self.examples
        errors = self.transform.inverse(self.left_out[0]) - examples.outputs
        typical = math.sqrt(np.average(errors**2, weights=examples.weights**4))
        return bool(typical < 0.003 * np.subtract(*examples.focus[::-1]) < math.inf)

    def describe(self) -> str:
        """Say in a few words what was chosen."""
        process = self.recipe()["process"]
        kind = type(self.emulator).__name__
        if process and process["ridges"]:
            kind += f" with {len(process['ridges'])} oblique directions"
        name = self.transform.name
        scale = f"{name} scale" if isinstance(name, str) else f"power {name:g}"
        return f"{scale}, {kind}, variance × {self.inflation:.2g}"

    def recipe(self) -> dict[str, Any]:
        """Return plain data from which `restore_expert` rebuilds this one."""
        own = is_builtin(self.emulator)
        return {
            "transform": asdict(self.transform),
            "process": self.emulator._recipe() if own else None,  # type: ignore[attr-defined]
            "inflation": self.inflation,
            "chosen_at": self.chosen_at,
            "tested_up_to": self.tested_up_to,
        }


def is_builtin(emulator: Emulator) -> bool:
    """Tell our own process from anything else, a user's subclass with its own methods included."""
    return type(emulator) is GaussianProcess


def checked_prediction(emulator: Emulator, points: Floats) -> tuple[Floats, Floats]:
    """Call `predict`, and refuse an answer that would decide anything wrongly."""
    answer = emulator.predict(points)
    if is_builtin(emulator):
        return answer
    who = f"{type(emulator).__name__}.predict"
    try:
        mean, variance = (np.asarray(part, dtype=float).reshape(len(points)) for part in answer)
    except (TypeError, ValueError):
        raise InputError(f"{who} must return (mean, variance), each with a number a row.") from None
    if not np.isfinite(mean).all() or np.isnan(variance).any():
        raise FitError(f"{who} returned NaN or infinity.")
    if (variance < -1e-8 * (np.abs(variance).max(initial=0) + mean**2)).any():
        raise FitError(f"{who} returned a negative variance.")
    return mean, np.maximum(variance, 0)


def _standardise(values: Floats, mean: Floats, variance: Floats) -> Floats:
    rounding = (1e-12 * np.abs(values).max(initial=0)) ** 2 + 1e-300
    return np.asarray(np.clip((values - mean) / np.sqrt(variance + rounding), -1e6, 1e6))


def condition(
    template: Emulator,
    examples: Examples,
    transform: Transform,
    recipe: dict[str, Any] | None = None,
    *,
    search: bool = True,
) -> Expert:
    """Fit a copy of `template`, from a process's `recipe` or, without `search`, exactly to it."""
    inputs, values = examples.inputs, transform.forward(examples.outputs)
    if not is_builtin(template):
        return _condition_foreign(template, examples, transform)
    assert isinstance(template, GaussianProcess)
    noise = examples.noise
    noise = None if noise is None else noise * transform.slope(examples.outputs) ** 2
    process = template._with()._learn(inputs, values, noise, (0.0, 1.0), recipe, search)
    return Expert(process, transform, examples, process.leave_one_out())


def _condition_foreign(template: Emulator, examples: Examples, transform: Transform) -> Expert:
    inputs, values = examples.inputs, transform.forward(examples.outputs)

    def fitted(rows: Bools) -> Emulator:
        emulator = copy.deepcopy(template)
        result = emulator.fit(inputs[rows], values[rows])
        return result if isinstance(result, Emulator) else emulator

    emulator = fitted(np.ones(len(values), dtype=bool))
    if hasattr(emulator, "leave_one_out"):
        return Expert(emulator, transform, examples, emulator.leave_one_out())
    mean, variance = np.empty(len(values)), np.empty(len(values))
    folds = np.arange(len(values)) % _FOLDS
    for fold in np.unique(folds):
        out = folds == fold
        mean[out], variance[out] = checked_prediction(fitted(~out), inputs[out])
    return Expert(emulator, transform, examples, (mean, variance))


def restore_expert(policy: Policy, examples: Examples, recipe: dict[str, Any]) -> Expert:
    """Rebuild an expert on the examples that it was fitted to."""
    transform = Transform(**recipe["transform"])
    expert = condition(policy.template, examples, transform, recipe["process"], search=False)
    return replace(
        expert, **{key: recipe[key] for key in ("inflation", "chosen_at", "tested_up_to")}
    )
