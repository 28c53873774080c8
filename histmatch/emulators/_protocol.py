"""What an emulator is."""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from histmatch._errors import HistmatchError, InputError
from histmatch._types import Floats


class FitError(HistmatchError, ArithmeticError):
    """An emulator could not be fitted to the runs."""


@runtime_checkable
class Emulator(Protocol):
    """Anything with these two methods can emulate an output.

    A study fits a deep copy for each output, on inputs scaled to about [0, 1] and the output in
    its own units.
    """

    def fit(self, X: Floats, y: Floats) -> object:
        """Learn from runs: a row of `X` and an entry of `y` for each."""
        ...

    def predict(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance at each row of `X`."""
        ...


def _floats(name: str, given: ArrayLike) -> Floats:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold only numbers: {error}.") from None


def check_finite(name: str, values: Floats) -> None:
    """Refuse NaN and infinity, naming the first row that has one."""
    if values.size and not (np.isfinite(values.min()) and np.isfinite(values.max())):
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise InputError(f"{name} has NaN or infinity in row {row}; leave that row out.")


def as_points(X: ArrayLike, dim: int | None = None) -> Floats:
    """Return `X` as a matrix with a row for each point and, if given, `dim` columns."""
    points = _floats("X", X)
    if points.ndim < 2:
        points = points.reshape(-1, 1) if dim in (None, 1) else points.reshape(1, -1)
    if points.ndim != 2 or not points.shape[1] or dim not in (None, points.shape[1]):
        wanted = "a column for each input" if dim is None else f"{dim} columns, as in fit"
        raise InputError(f"X must have a row for each point and {wanted}; got {points.shape}.")
    return points


def as_runs(X: ArrayLike, y: ArrayLike, *, several: bool = False) -> tuple[Floats, Floats]:
    """Check training data. `y` may have a column for each of `several` outputs."""
    inputs = as_points(X)
    outputs = _floats("y", y)
    if outputs.ndim == 2 and outputs.shape[1] == 1 and not several:
        outputs = outputs[:, 0]
    if outputs.ndim not in ((1, 2) if several else (1,)) or len(outputs) != len(inputs):
        raise InputError(
            f"y must have a number for each of the {len(inputs)} rows of X; got shape "
            f"{outputs.shape}. Fit one emulator for each output."
        )
    check_finite("X", inputs)
    check_finite("y", outputs)
    return inputs, outputs
