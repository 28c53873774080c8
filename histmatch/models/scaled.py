"""One emulator on the scale that suits its output, with its variance calibrated."""

import math
from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats
from histmatch.emulators.plugin import Plugin
from histmatch.emulators.process.fitted import Process
from histmatch.emulators.process.kriging import Hyperparameters
from histmatch.models.protocol import Branch, Model
from histmatch.models.transforms import Transform


@dataclass(frozen=True)
class Calibration:
    """Multiplies a variance by `factor`, and by its excess over `tested_up_to`, up to `most`."""

    factor: float = 1.0
    tested_up_to: float = math.inf
    most: float = 1.0

    def __call__(self, variance: Floats) -> Floats:
        untested = np.minimum(np.maximum(variance / self.tested_up_to, 1), self.most)
        return self.factor * variance * untested


@dataclass(frozen=True, eq=False)
class Start:
    """What a later fit may start from. `chosen_at` counts the runs when the scale was chosen."""

    transform: Transform
    hyper: Hyperparameters
    chosen_at: int = 0


@dataclass(frozen=True, eq=False)
class Scaled(Model, kind="scaled"):
    """An emulator of one transformed output."""

    emulator: Process | Plugin
    transform: Transform
    calibration: Calibration = Calibration()
    chosen_at: int = 0

    def moments(self, features: Floats, *, rough: bool = False) -> tuple[Floats, Floats]:
        """Return the mean and the calibrated variance on the transformed scale."""
        mean, variance = self.emulator.predict(features, rough=rough)
        return mean, self.calibration(variance)

    def branches(self, features: Floats, *, rough: bool = False) -> list[Branch]:
        mean, variance = self.moments(features, rough=rough)
        return [Branch(mean[:, None], variance[:, None], self.transform)]

    def covariance(self, features: Floats, branch: int | None = None) -> Floats | None:
        return self.emulator.covariance(features)

    @property
    def start(self) -> Start | None:
        """What a later fit may start from."""
        if isinstance(self.emulator, Plugin):
            return None
        return Start(self.transform, self.emulator.hyper, self.chosen_at)

    @property
    def native(self) -> bool:
        return isinstance(self.emulator, Process)

    @property
    def cost(self) -> float:
        if isinstance(self.emulator, Process):
            runs, dim = self.emulator.data.inputs.shape
            return float(runs * (dim + 10))
        runs, dim = self.emulator.inputs.shape
        return float(runs * (dim + 10 + runs / 4))

    @property
    def scatters(self) -> bool:
        process = self.emulator
        return (
            isinstance(process, Process) and process.data.noise is None and process.hyper.nugget > 0
        )

    def describe(self) -> str:
        kind = "GaussianProcess"
        if isinstance(self.emulator, Plugin):
            kind = type(self.emulator.emulator).__name__
        elif ridges := len(self.emulator.hyper.ridges):
            kind += f" with {ridges} oblique directions"
        return f"{self.transform.label}, {kind}, variance × {self.calibration.factor:.2g}"
