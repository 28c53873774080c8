"""One emulator on the scale that suits its output, with its variance calibrated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.emulators._plugin import Plugin
from histmatch.emulators._process.fitted import Average, Process
from histmatch.emulators._process.kriging import Hyperparameters
from histmatch.models.protocol import Branch, Model, Sum
from histmatch.models.transforms import Transform


@dataclass(frozen=True, eq=False)
class Calibration:
    """Multiplies a variance v, and never lowers it.

    The multiplier is `factor` × (v / `pivot`, kept within `low` and `high`) ^ `power` × a term that
    passes through `by_level` as the prediction passes through `levels`.
    """

    factor: float = 1.0
    pivot: float = 1.0
    low: float = 1.0
    high: float = 1.0
    power: float = 1.0
    levels: Floats | None = None
    by_level: Floats | None = None

    def __call__(self, mean: Floats, variance: Floats) -> Floats:
        relative = np.minimum(np.maximum(variance / self.pivot, self.low), self.high)
        multiplier = self.factor * relative**self.power
        if self.levels is not None and self.by_level is not None:
            multiplier *= np.interp(mean, self.levels, self.by_level)
        return np.asarray(variance * np.maximum(multiplier, 1))


@dataclass(frozen=True, eq=False)
class Member:
    """A form of process, with its hyperparameters from all runs and from all but each fold."""

    form: str
    hyper: Hyperparameters
    folds: tuple[Hyperparameters | None, ...]


@dataclass(frozen=True, eq=False)
class Memory:
    """How a model was chosen, for the next wave to go on from. No prediction depends on it.

    `order` and `outliers` are ids of runs: those learned from, and those set aside.
    """

    scale: str
    members: tuple[Member, ...]
    order: Ints
    outliers: Ints
    chosen_at: int


@dataclass(frozen=True, eq=False)
class Scaled(Model):
    """An emulator of one transformed output."""

    emulator: Process | Average | Plugin
    transform: Transform
    calibration: Calibration = Calibration()
    memory: Memory | None = None

    def moments(self, features: Floats, *, rough: bool = False) -> tuple[Floats, Floats]:
        """Return the mean and the calibrated variance on the transformed scale."""
        mean, variance = self.emulator.predict(features, rough=rough)
        return mean, self.calibration(mean, variance)

    def branches(self, features: Floats, *, rough: bool = False) -> list[Branch]:
        mean, variance = self.moments(features, rough=rough)
        return [
            Branch(
                mean[:, None],
                variance[:, None],
                self.transform,
                distance_nugget=self.distance_nugget,
            )
        ]

    def summed(self, branch: int) -> Sum | None:
        count = len(self._processes)
        return Sum(self._processes, np.ones((count, 1)) / count, np.zeros(1)) if count else None

    @cached_property
    def distance_nugget(self) -> float:
        """As in `Branch`."""
        return 0.0 if isinstance(self.emulator, Plugin) else self.emulator.distance_nugget

    @property
    def has_distance_nugget(self) -> bool:
        return any(process.hyper.distance_nugget for process in self._processes)

    def covariance(self, features: Floats, branch: int | None = None) -> Floats | None:
        return self.emulator.covariance(features)

    @property
    def _processes(self) -> tuple[Process, ...]:
        emulator = self.emulator
        if isinstance(emulator, Plugin):
            return ()
        return emulator.members if isinstance(emulator, Average) else (emulator,)

    @property
    def native(self) -> bool:
        return bool(self._processes)

    @property
    def cost(self) -> float:
        if isinstance(self.emulator, Plugin):
            runs, dim = self.emulator.inputs.shape
            return float(runs * (dim + 10 + runs / 4))
        runs, dim = self._processes[0].data.inputs.shape
        return float(len(self._processes) * runs * (dim + 10))

    @property
    def scatters(self) -> bool:
        # With inputs left idle, a nugget may stand for those.
        exact = (p.hyper for p in self._processes[:1] if p.data.noise is None)
        return any(hyper.nugget > 0 and hyper.active.all() for hyper in exact)

    def describe(self) -> str:
        kind = "GaussianProcess" if len(self._processes) == 1 else "average of two processes"
        if isinstance(self.emulator, Plugin):
            kind = type(self.emulator.emulator).__name__
        elif ridges := len(self._processes[0].hyper.ridges):
            kind += f" with {ridges} oblique directions"
        if self.has_distance_nugget:
            kind += ", sharpened"
        factor = max(self.calibration.factor, 1)
        return f"{self.transform.label}, {kind}, variance × {factor:.2g}"
