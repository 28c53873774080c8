"""Whether the formats of a command's fields keep enough of each input."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from histmatch._errors import InputError, warn
from histmatch._words import about
from histmatch.problem.inputs import Input
from histmatch.running.templates import Template

_REFUSED = 1e-2
_DOUBTFUL = 1e-3
"""How far rounding may move an input, as a share of its prior."""

# Steps of the golden ratio never fall in with a format's round numbers.
_PROBES = (np.arange(1, 1001) * (math.sqrt(5) - 1) / 2) % 1


def _worst(kind: Input, spec: str) -> tuple[float, Any, str]:
    """Return the greatest error that a format makes, the value, and what it is written as."""
    values = kind.from_unit(_PROBES).tolist()
    values = list(dict.fromkeys(values)) if kind.discrete else values
    try:
        texts = [format(value, spec) for value in values]
    except (TypeError, ValueError):
        return 0.0, None, ""  # The first run reports a format of the wrong kind.
    if kind.discrete:
        errors = np.array(
            [
                abs(float(text) / value - 1) if value and not isinstance(value, str) else 0.0
                for value, text in zip(values, texts, strict=True)
            ]
        )
        altered = [text.strip() != str(value) for value, text in zip(values, texts, strict=True)]
        _, group, counts = np.unique(texts, return_inverse=True, return_counts=True)
        errors[(counts[group] > 1) & altered] = math.inf
    else:
        sent = np.clip(np.array([float(text) for text in texts]), *kind.bounds)
        errors = np.nan_to_num(np.abs(kind.to_unit(sent) - _PROBES), nan=math.inf)
    worst = int(errors.argmax())
    return float(errors[worst]), values[worst], texts[worst].strip()


def check_formats(templates: Iterable[Template], space: Mapping[str, Input]) -> None:
    """Refuse an input that reaches the program only coarsely rounded, and warn of lesser losses."""
    fields = dict.fromkeys((name, spec, t.origin) for t in templates for name, spec in t.fields())
    for name, kind in space.items():
        losses = [
            (_worst(kind, spec) if spec else (0.0, None, ""), spec, origin)
            for field, spec, origin in fields
            if field == name
        ]
        if not losses:
            continue
        (error, value, text), spec, origin = max(losses, key=lambda loss: loss[0][0])
        if error <= _DOUBTFUL:
            continue
        shown = f"{value:.6g}" if isinstance(value, float) else repr(value)
        size = "" if kind.discrete else f" by up to {about(100 * min(error, 1))}% of its range"
        message = (
            f"{{{name}:{spec}}} in {origin} changes the input {name!r}{size}: {shown} is written "
            f"as {text}, while the study records the exact value. Write {{{name}}} for every "
            "digit, or a format with more of them."
        )
        # Beside a precise field, a coarse one may be no more than a title.
        if min(loss[0][0] for loss in losses) > _REFUSED:
            raise InputError(message)
        warn(message)
