"""The emulator for large ensembles, correlated outputs and GPUs. Making one loads torch."""

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from histmatch._errors import InputError, InputTypeError, MissingExtraError, check_count
from histmatch._messages import Argument
from histmatch._types import Floats, Ints
from histmatch.emulators._process.fitting import MOST_EXACT
from histmatch.emulators._process.preparation import LEAST_RUNS
from histmatch.emulators._protocol import as_points, as_runs, check_finite
from histmatch.emulators._replicates import Groups

if TYPE_CHECKING:
    from histmatch.emulators._torch.posterior import ConditionedProcess

_SPARSE_ABOVE = 2000
_MOST_INDUCING = 4000
_FAR = 1e6  # ranges from the runs: no correlation is left, and squares do not overflow


@dataclass(frozen=True, eq=False)
class _Fit:
    posterior: "ConditionedProcess"
    member: Ints
    middle: Floats
    width: Floats
    centre: Floats
    spread: Floats
    output_shape: tuple[int, ...]

    def unscaled(self, mean: Floats, share: Floats) -> tuple[Floats, Floats]:
        variance = np.outer(share, np.diag(self.posterior.between) * self.spread**2)
        shape = (len(mean), *self.output_shape)
        return (self.centre + self.spread * mean).reshape(shape), variance.reshape(shape)


@dataclass(kw_only=True, eq=False)
class TorchProcess:
    """A Gaussian process on GPyTorch: Matérn 5/2, a length for each input, and a constant trend.

    It needs the ``torch`` extra. Predictions include a fitted nugget.

    Parameters
    ----------
    correlated
        Emulate all outputs at once. They share their lengths, and have a full covariance matrix.
    sparse
        Summarise the runs through inducing points. By default, above 2,000 distinct runs.
    inducing_points
        The most inducing points of a sparse fit. More are slower and more accurate.
    search_runs
        The lengths are fitted to at most this many runs. All the runs then condition the process.
    device
        Where torch computes, such as ``"cpu"`` or ``"cuda:0"``. It must support float64.
    """

    correlated: bool = False
    sparse: bool | None = None
    inducing_points: int = 1000
    search_runs: int = 800
    device: str = "cpu"
    _fit: _Fit | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.correlated, bool):
            raise InputTypeError(f"correlated must be True or False; got {self.correlated!r}.")
        if not isinstance(self.sparse, bool | None):
            raise InputTypeError(f"sparse must be True, False or None; got {self.sparse!r}.")
        self.inducing_points = check_count(
            "inducing_points", self.inducing_points, LEAST_RUNS, _MOST_INDUCING
        )
        self.search_runs = check_count("search_runs", self.search_runs, LEAST_RUNS, _MOST_INDUCING)
        _require_extra()
        self.device = _check_device(self.device)

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn from runs in any units, and return this emulator. Equal rows are averaged.

        If `correlated`, `y` may have a column for each output.
        """
        from histmatch.emulators._torch.posterior import ConditionedProcess
        from histmatch.emulators._torch.search import search, threads_for

        inputs, outputs = as_runs(X, y, several=self.correlated)
        if len(inputs) < LEAST_RUNS:
            raise InputError(f"too few runs: got {len(inputs)}, need {LEAST_RUNS}.")
        low = inputs.min(axis=0)
        high = inputs.max(axis=0)
        middle = (low + high) / 2
        width = np.where(high > low, high - low, np.inf)
        # Runs that differ only by rounding would pass for evidence that the output is smooth.
        groups = Groups.of(np.round((inputs - middle) / width, 8))
        n = len(groups.first)
        if n < LEAST_RUNS:
            raise InputError(f"too few runs: got {n} at distinct inputs, need {LEAST_RUNS}.")
        if not outputs.size:
            raise InputError("y has no columns; give one for each output.")
        if self.sparse is False and n > MOST_EXACT:
            raise InputError(
                f"an exact fit takes at most {MOST_EXACT:,} distinct runs; got {n:,}. Leave out ",
                Argument("sparse", False),
                ".",
            )
        sparse = n > _SPARSE_ABOVE if self.sparse is None else self.sparse
        means = np.column_stack([groups.moments(v)[0] for v in outputs.reshape(len(inputs), -1).T])
        centre = np.median(means, axis=0)
        spread = np.abs(means - centre).max(axis=0)
        unit = (inputs[groups.first] - middle) / width
        values = (means - centre) / np.where(spread > 0, spread, 1)
        # Runs often come sorted or in waves, so subsets are random, but the same in every fit.
        order = np.random.default_rng(0).permutation(n)
        some = order[: self.search_runs]
        with threads_for(len(some)):
            prior = search(unit[some], values[some], self.device)
        with threads_for(n):
            if sparse:
                centres = order[prior.spanning(unit[order], self.inducing_points)]
                posterior = ConditionedProcess.sparse(prior, unit, values, centres)
            else:
                posterior = ConditionedProcess.exact(prior, unit, values)
        self._fit = _Fit(posterior, groups.member, middle, width, centre, spread, outputs.shape[1:])
        return self

    def predict(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """Return the mean and the variance at each row of `X`, with the columns that `y` had."""
        return self._fitted().unscaled(*self._standardised(X))

    def output_covariance(self, X: ArrayLike) -> Floats:
        """Return the covariance matrix of the outputs at each row: points × outputs × outputs."""
        fit = self._fitted()
        between = fit.posterior.between * np.outer(fit.spread, fit.spread)
        return np.asarray(self._standardised(X)[1][:, None, None] * between)

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each run's mean and variance as predicted from the runs at other inputs.

        The lengths, the scale and any inducing points stay as they were fitted. A run at an
        inducing point gets at least the variance that the other inducing points would leave.
        """
        fit = self._fitted()
        mean, share = fit.posterior.left_out
        return fit.unscaled(mean[fit.member], share[fit.member])

    def _standardised(self, X: ArrayLike) -> tuple[Floats, Floats]:
        fit = self._fitted()
        points = as_points(X, len(fit.width))
        check_finite("X", points)
        return fit.posterior.predict(np.clip((points - fit.middle) / fit.width, -_FAR, _FAR))

    def _fitted(self) -> _Fit:
        if self._fit is None:
            raise InputError("this TorchProcess has not been fitted; call fit(X, y) first.")
        return self._fit


def _require_extra() -> None:
    try:
        with warnings.catch_warnings():
            # GPyTorch uses parts of torch that are deprecated, which no user can put right.
            warnings.simplefilter("ignore", DeprecationWarning)
            import gpytorch  # noqa: F401
            import torch  # noqa: F401
    except ImportError as error:
        raise MissingExtraError("TorchProcess", "torch") from error


def _check_device(device: object) -> str:
    """Try the device now, before any simulator runs are spent."""
    import torch

    if not isinstance(device, str | torch.device):
        raise InputTypeError(f"device must be a name such as 'cpu' or 'cuda:0'; got {device!r}.")
    try:
        torch.ones(1, dtype=torch.float64, device=device).cpu()
    except Exception as error:  # each backend refuses with an error of another class
        reason = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        raise InputError(
            f"torch cannot compute in float64 on device {str(device)!r}: {reason}. Use ",
            Argument("device", "cpu"),
            ", or a GPU that this build of torch supports.",
        ) from error
    return str(device)
