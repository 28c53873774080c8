"""One emulator fitted to one output, with how it predicts each run from the others."""

import math
from dataclasses import dataclass, replace

import numpy as np

from histmatch._types import Bools, Floats, Ints
from histmatch.emulators.plugin import Plugin
from histmatch.emulators.process.fitted import Process
from histmatch.emulators.process.fitting import fit_process
from histmatch.emulators.process.gaussian_process import is_builtin
from histmatch.emulators.process.kriging import Hyperparameters
from histmatch.emulators.protocol import Emulator
from histmatch.models.scaled import Scaled
from histmatch.models.transforms import Transform
from histmatch.models.trials import standardised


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
        parts = self.inputs[rows], self.outputs[rows], self.weights[rows], self.fresh[rows]
        return Examples(*parts, self.focus, noise)

    def noise_on(self, transform: Transform) -> Floats | None:
        """Return `noise` on another scale."""
        return None if self.noise is None else self.noise * transform.slope(self.outputs) ** 2


@dataclass(frozen=True)
class Policy:
    """How an output's emulator is made: from which template, and on which scale."""

    template: Emulator
    transform: str | float = "auto"
    textbook: bool = False


@dataclass(frozen=True, eq=False)
class Fit:
    """`left_out` is each run's mean and variance from the others: transformed, not calibrated."""

    model: Scaled
    examples: Examples
    left_out: tuple[Floats, Floats]

    @property
    def transform(self) -> Transform:
        """The model's scale."""
        return self.model.transform

    @property
    def hyper(self) -> Hyperparameters:
        """The hyperparameters of a built-in process."""
        assert isinstance(self.model.emulator, Process)
        return self.model.emulator.hyper

    def chosen(self, at: int) -> "Fit":
        """Note the number of runs at which the scale was chosen."""
        return replace(self, model=replace(self.model, chosen_at=at))

    def errors(self) -> Floats:
        """Return each run's standardised error when it is left out, before calibration."""
        return standardised(self.transform.forward(self.examples.outputs), *self.left_out)

    def log_density(self) -> Floats:
        """Return the log density of each left-out run on the user's scale, with heavy tails."""
        jacobian = np.log(self.transform.slope(self.examples.outputs))
        floor = (1e-9 * np.ptp(self.transform.forward(self.examples.outputs))) ** 2 + 1e-300
        spread = np.log(self.left_out[1] + floor) / 2
        return np.asarray(jacobian - spread - 3 * np.log1p(self.errors() ** 2 / 4))

    def optimism(self) -> float:
        """Return what the hyperparameters, which saw every run, add to the sum of `log_density`."""
        return float(self.examples.inputs.shape[1] * (1.5 + len(self.hyper.ridges)))

    def ample(self) -> bool:
        """Tell whether the errors that matter are so far below the focus's width that none can."""
        examples = self.examples
        errors = self.transform.inverse(self.left_out[0]) - examples.outputs
        typical = math.sqrt(np.average(errors**2, weights=examples.weights**4))
        return bool(typical < 0.003 * np.subtract(*examples.focus[::-1]) < math.inf)


def condition(
    template: Emulator,
    examples: Examples,
    transform: Transform,
    start: Hyperparameters | None = None,
    *,
    search: bool = True,
) -> Fit:
    """Fit a copy of `template`, from `start` or, without `search`, exactly to it."""
    inputs, values = examples.inputs, transform.forward(examples.outputs)
    emulator: Process | Plugin = Plugin(template, inputs, values)
    if is_builtin(template):
        noise = examples.noise_on(transform)
        emulator = fit_process(template, inputs, values, noise, start, search=search)
    return Fit(Scaled(emulator, transform), examples, emulator.leave_one_out())
