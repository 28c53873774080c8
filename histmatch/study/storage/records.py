"""A wave's record as plain data, and back."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from histmatch._types import Floats
from histmatch.matching.emptiness import Explanation
from histmatch.matching.stopping import Progress
from histmatch.matching.wave import Record
from histmatch.problem.estimate import Estimate
from histmatch.samplers.protocol import Findings


def _pack(points: Floats | None) -> str | None:
    return None if points is None else base64.b64encode(points.astype("<f8").tobytes()).decode()


def _unpack(text: str | None, dim: int) -> Any:
    return None if text is None else np.frombuffer(base64.b64decode(text), "<f8").reshape(-1, dim)


def encode_record(record: Record) -> dict[str, Any]:
    """Return a wave's record as JSON values."""
    draws = record.draws
    return {
        **vars(record),
        "draws": {
            "points": _pack(draws.points),
            "best": _pack(draws.best),
            "strays": _pack(draws.strays),
            "volume": draws.volume,
            "effective_size": draws.effective_size,
        },
        "explanation": record.explanation and vars(record.explanation),
        "progress": vars(record.progress),
    }


def decode_record(data: Mapping[str, Any], dim: int) -> Record:
    """Rebuild a wave's record."""
    points, best, strays = (
        _unpack(data["draws"][key], dim) for key in ("points", "best", "strays")
    )
    volume = Estimate(*data["draws"]["volume"])
    best, size = None if best is None else best[0], data["draws"]["effective_size"]
    rebuilt = {
        "draws": Findings(points, volume, best, effective_size=size, strays=strays),
        "explanation": data["explanation"] and Explanation(**data["explanation"]),
        "progress": Progress(**data["progress"]),
    }
    return Record(**{**data, **rebuilt})
