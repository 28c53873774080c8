"""Fitting one emulator to one output, and scoring how it predicts each run from the others."""

import math
from dataclasses import dataclass, replace

import numpy as np

from histmatch._types import Bools, Floats, Ints
from histmatch.emulators._process.fitted import Process
from histmatch.emulators._process.fitting import fit_process
from histmatch.emulators._process.gaussian_process import GaussianProcess
from histmatch.emulators._process.kriging import Hyperparameters
from histmatch.emulators._protocol import Emulator
from histmatch.models.transforms import Transform
from histmatch.models.trials import standardised


@dataclass(frozen=True, eq=False)
class TrainingData:
    """What one output is learned from.

    Attributes
    ----------
    ids, inputs, outputs
        Runs at distinct inputs, scaled to about [0, 1].
    weights, nearness
        How much each run's error matters, and how near the run is to all the targets: 0 to 1.
    focus
        The range of the output at whose ends accuracy matters.
    noise
        The variance of each output, if it is known to be noisy.
    remoteness
        If the runs have begun to gather in a region, how far each is from the targets.
    """

    ids: Ints
    inputs: Floats
    outputs: Floats
    weights: Floats
    nearness: Floats
    focus: tuple[float, float]
    noise: Floats | None = None
    remoteness: Floats | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def rows(self, rows: Bools | Ints) -> "TrainingData":
        """Return some of the examples."""
        optional = (None if part is None else part[rows] for part in (self.noise, self.remoteness))
        parts = self.inputs[rows], self.outputs[rows], self.weights[rows], self.nearness[rows]
        return TrainingData(self.ids[rows], *parts, self.focus, *optional)

    def some(self, most: int) -> "TrainingData":
        """Return enough runs to rank the scales by: of many, some that are not the most remote.

        They get no slack, which would hide how badly a scale suits them.
        """
        rows = np.random.default_rng(0).permutation(len(self))
        if self.remoteness is not None:
            rows = rows[
                self.remoteness[rows]
                <= np.sort(self.remoteness)[: max(most, 2 * len(self) // 3)][-1]
            ]
        rows = np.sort(rows[: most if len(rows) > 1.25 * most else None])
        same = self.remoteness is None and len(rows) == len(self)
        return self if same else replace(self.rows(rows), remoteness=None)

    @property
    def judged(self) -> Bools:
        """The runs by which plain errors are measured: all, or else the less remote half."""
        if self.remoteness is None:
            return np.ones(len(self), dtype=bool)
        return self.remoteness <= np.median(self.remoteness)

    def noise_on(self, transform: Transform) -> Floats | None:
        """Return `noise` on another scale."""
        return None if self.noise is None else self.noise * transform.slope(self.outputs) ** 2

    def fit(
        self,
        form: GaussianProcess,
        transform: Transform,
        start: Hyperparameters | None = None,
        *,
        search: bool = True,
    ) -> Process:
        """Fit a process, from `start` or, without `search`, exactly to it."""
        values = transform.forward(self.outputs)
        noise = self.noise_on(transform)
        return fit_process(
            form,
            self.inputs,
            values,
            noise,
            start,
            search=search,
            remoteness=self.remoteness,
            sparse=True,
        )


@dataclass(frozen=True)
class Policy:
    """How an output's emulator is made: from which template, and on which scale.

    `outputs` counts all that the study emulates, since an error in any one can rule an input out,
    as it does beyond so many `sigmas`.
    """

    template: Emulator
    transform: str | float = "auto"
    textbook: bool = False
    outputs: int = 1
    sigmas: float = 3.0


@dataclass(frozen=True, eq=False)
class LeftOut:
    """Each run's mean and variance as predicted from the others, on the scale of `transform`.

    `distance_nugget` is the part of the variance that a run was given for being remote.
    """

    training_data: TrainingData
    transform: Transform
    mean: Floats
    variance: Floats
    distance_nugget: Floats | float = 0.0

    @property
    def errors(self) -> Floats:
        """The standardised errors."""
        return standardised(
            self.transform.forward(self.training_data.outputs), self.mean, self.variance
        )

    @property
    def gaps(self) -> Floats:
        """How far each run lies from the acceptable range, in standard deviations."""
        outputs = self.training_data.outputs
        forward = self.transform.forward
        nearest = forward(np.clip(outputs, *self.training_data.focus))
        return np.abs(standardised(forward(outputs), nearest, self.variance))

    def log_density(self, size: float = 1.0) -> Floats:
        """Return each run's log density on the user's scale, as Student-t of variance × `size`."""
        values = self.transform.forward(self.training_data.outputs)
        variance = size * self.variance + (1e-9 * np.ptp(values)) ** 2 + 1e-300
        squares = standardised(values, self.mean, variance) ** 2
        jacobian = np.log(self.transform.slope(self.training_data.outputs))
        return np.asarray(jacobian - np.log(variance) / 2 - 2.5 * np.log1p(squares / 4))

    @property
    def merits(self) -> Floats:
        """`log_density` at the size that fits best, since calibration will set that anyway."""
        squares = self.errors**2
        weights = self.training_data.weights
        size = np.median(squares) + 1e-4
        for _ in range(6):
            size = weights @ (5 * squares / (4 + squares / size)) / weights.sum() + 1e-4
        return self.log_density(float(size))

    @property
    def merit(self) -> float:
        """The mean log density, weighted towards the runs that matter."""
        return float(np.average(self.merits, weights=self.training_data.weights))

    @property
    def error(self) -> float:
        """The root mean squared error on the user's scale."""
        misses = self.transform.inverse(self.mean) - self.training_data.outputs
        return float(np.sqrt(np.mean(misses[self.training_data.judged] ** 2))) + 1e-300

    def displaces(self, other: "LeftOut", errors: float = 1) -> bool:
        """Tell whether `merit` exceeds another's by more than so many standard `errors`.

        A density forgives a few gross errors, so any rise in `error` must be paid for too.
        """
        gains = self.merits - other.merits
        weights = self.training_data.weights
        gain = np.average(gains, weights=weights)
        doubt = np.linalg.norm(weights * (gains - gain)) / weights.sum()
        return bool(gain > errors * doubt + max(math.log(self.error) - math.log(other.error), 0))

    @property
    def ample(self) -> bool:
        """Whether the errors that matter are so far below the focus's width that none can."""
        training_data = self.training_data
        errors = self.transform.inverse(self.mean) - training_data.outputs
        typical = math.sqrt(np.average(errors**2, weights=training_data.weights**4))
        return bool(typical < 0.003 * np.subtract(*training_data.focus[::-1]) < math.inf)
