"""A wave's record and models as JSON beside a block of arrays, and back.

Only the dataclasses named here, and kinds of `Model`, can come out of a file.
"""

import dataclasses
import math
import zlib
from typing import Any

import numpy as np

from histmatch.emulators.plugin import Plugin
from histmatch.emulators.process.cells import Cut
from histmatch.emulators.process.fitted import Average, Process
from histmatch.emulators.process.kriging import Data, Hyperparameters
from histmatch.emulators.protocol import Emulator
from histmatch.learning.validation import Verdict
from histmatch.matching.assistance import Assistance
from histmatch.matching.emptiness import Explanation
from histmatch.matching.modes import Divide
from histmatch.matching.pooling import Census
from histmatch.matching.state import Models, Record
from histmatch.matching.stopping import Progress
from histmatch.matching.survey import BestRun, Stretch, Survey
from histmatch.models.misfit import Misfit
from histmatch.models.noise import Noise
from histmatch.models.panel import Block, Panel, PooledRuns, Remoteness
from histmatch.models.protocol import Model
from histmatch.models.regimes import Classifier
from histmatch.models.scaled import Calibration, Member, Memory
from histmatch.models.transforms import Transform
from histmatch.models.trials import Trial
from histmatch.problem.estimate import Estimate
from histmatch.samplers.protocol import Findings
from histmatch.study.storage.file import Packed, newer

_PARTS: dict[str, Any] = {
    "record": Record, "census": Census, "draws": Findings, "explanation": Explanation,
    "progress": Progress, "verdict": Verdict, "models": Models, "trial": Trial, "panel": Panel,
    "runs": PooledRuns, "block": Block, "noise": Noise, "classifier": Classifier,
    "transform": Transform, "calibration": Calibration, "memory": Memory,
    "survey": Survey, "misfit": Misfit, "divide": Divide, "assistance": Assistance,
    "best_run": BestRun, "stretch": Stretch,
    "member": Member, "average": Average, "plugin": Plugin,
    "process": Process, "cut": Cut, "remoteness": Remoteness,
    "data": Data, "hyperparameters": Hyperparameters,
}  # fmt: skip
_NUMBERS = {"f": "<f8", "i": "<i8", "b": "|b1"}


def pack(whole: Any) -> Packed:
    """Write out plain data. Equal arrays are kept once."""
    names = {kind: name for name, kind in (_PARTS | Model.kinds).items()}
    places: dict[bytes, int] = {}
    end = 0

    def array(values: Any) -> list[Any]:
        nonlocal end
        # Sums round by the order in memory, and a reopened study must go on to the same bits.
        order = "F" if values.ndim == 2 and values.strides[0] < values.strides[1] else "C"
        flat = values.astype(_NUMBERS[values.dtype.kind]).ravel(order)
        # With the numbers' first bytes together, then their second, there is more to compress.
        raw = flat.view(np.uint8).reshape(-1, flat.itemsize).T.tobytes()
        if raw not in places:
            places[raw], end = end, end + len(raw)
        return [places[raw], values.dtype.kind, order, *values.shape]

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return {"array": array(value)}
        if isinstance(value, Estimate):
            return {"estimate": list(value)}
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        if isinstance(value, list | dict):
            return {"json": value}
        if dataclasses.is_dataclass(value):
            # An emulator's code stays with the user, who passes it again.
            kept = (f.name for f in dataclasses.fields(value) if f.type is not Emulator)
            return {names[type(value)]: {key: plain(getattr(value, key)) for key in kept}}
        return value.item() if isinstance(value, np.generic) else value

    body = plain(whole)
    return Packed(body, zlib.compress(b"".join(places), 1))


def unpack(packed: Packed, emulator: Emulator | None = None) -> Any:
    """Rebuild what `pack` wrote, with the study's `emulator` wherever one was left out."""
    kinds: dict[str, Any] = _PARTS | Model.kinds
    raw = zlib.decompress(packed.arrays)

    def array(start: int, kind: str, order: Any, *shape: int) -> Any:
        numbers = np.dtype(_NUMBERS[kind])
        size = math.prod(shape) * numbers.itemsize
        planes = np.frombuffer(raw, np.uint8, size, start).reshape(numbers.itemsize, -1)
        return planes.T.copy().view(numbers).reshape(-1).reshape(shape, order=order)

    def rebuilt(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(rebuilt, value))
        if not isinstance(value, dict):
            return value
        ((name, body),) = value.items()
        if name in ("array", "estimate", "json"):
            return body if name == "json" else (array if name == "array" else Estimate)(*body)
        if name not in kinds:
            raise newer(f"a model of the kind {name!r}")
        fields = {f.name: f.type for f in dataclasses.fields(kinds[name])}
        if unknown := body.keys() - fields.keys():
            raise newer(f"the field {min(unknown)!r} of {name!r}")
        own = {key: emulator for key, kind in fields.items() if kind is Emulator}
        return kinds[name](**{key: rebuilt(item) for key, item in body.items()}, **own)

    return rebuilt(packed.body)
