"""From runs to a fitted process: standardising them, and searching from several starts."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from histmatch._errors import InputError
from histmatch._messages import Argument
from histmatch._threads import one_blas_thread
from histmatch._types import Floats
from histmatch.emulators._process.activity import MANY_INPUTS, confined, proposed
from histmatch.emulators._process.cells import divide
from histmatch.emulators._process.fitted import Process
from histmatch.emulators._process.kriging import Data, Hyperparameters, Kriging
from histmatch.emulators._process.likelihood import Search
from histmatch.emulators._process.preparation import (
    LEAST_RUNS,
    linear_terms,
    noise_of_means,
    searched,
)
from histmatch.emulators._replicates import Groups

MOST_EXACT = 10_000  # runs or points in one matrix
MOST_RUNS = 200_000
_FIRST_NUGGET = 0.03


class Form(Protocol):
    """The options of a `GaussianProcess`."""

    kernel: str
    trend: str
    lengthscales: Any
    nugget: float | None
    warp: bool
    cautious: bool
    ridges: int | None
    restarts: int


def fit_process(
    form: Form,
    inputs: Floats,
    outputs: Floats,
    noise: ArrayLike | None = None,
    start: Hyperparameters | None = None,
    *,
    search: bool = True,
    bounds: tuple[ArrayLike, ArrayLike] | None = (0.0, 1.0),
    remoteness: Floats | None = None,
    undivided: int = 2000,
    sparse: bool = False,
) -> Process:
    """Search for hyperparameters from `start` too or, without `search`, take those as they are.

    More runs than `undivided` are divided into cells. If `sparse`, not all inputs need be active.
    """
    groups = Groups.of(inputs)
    _check_size(len(groups.first))
    means, scatter = groups.moments(outputs)
    bounds = (inputs.min(axis=0), inputs.max(axis=0)) if bounds is None else bounds
    low, high = (np.broadcast_to(np.asarray(end, float), inputs.shape[1]) for end in bounds)
    width = np.where(high > low, high - low, np.maximum(np.abs(low), 1))
    centre = float(np.median(means))
    largest = float(np.abs(means - centre).max())
    spread = largest * float(np.std((means - centre) / largest)) if largest else 0.0
    spread = max(spread, 1e-13 * abs(centre)) or 1.0
    known = noise_of_means(noise, groups, scatter)
    unit = (inputs[groups.first] - low) / width
    data = Data(
        unit,
        (means - centre) / spread,
        form.kernel,
        linear_terms(unit) if form.trend == "linear" else np.empty(0, dtype=np.intp),
        None if known is None else known / spread**2,
        None if remoteness is None else remoteness[groups.first],
    )
    if search or start is None:
        with one_blas_thread():
            start = _search(form, data, width, start, sparse)
    cut = divide(unit, start) if len(unit) > undivided else None
    return Process(data, start, low, width, centre, spread, cut)


def _search(
    form: Form, data: Data, width: Floats, warm: Hyperparameters | None, sparse: bool
) -> Hyperparameters:
    n, dim = data.inputs.shape
    if n < len(data.trend) + LEAST_RUNS:
        raise InputError(
            f"too few runs for a linear trend in {len(data.trend)} inputs: got {n}, need "
            f"{len(data.trend) + LEAST_RUNS}. Add runs, or use ",
            Argument("trend", "auto"),
            ".",
        )
    free = form.lengthscales is None
    search = Search(
        lengths=free,
        bends=form.warp and free,
        nugget=data.noise is not None or (form.nugget is None and free),
        caution=0.5 * form.cautious,
    )
    starts = _starts(form, width, warm)
    active = np.ones(dim, dtype=bool)
    if sparse and free and form.cautious and form.trend != "linear" and dim >= MANY_INPUTS:
        active = proposed(searched(data, dim)) if warm is None else warm.active
    if not active.all() or not starts[0].active.all():
        starts = [confined(start, active) for start in starts]
    part = searched(data, int(active.sum()))
    if search.nugget:
        starts = [_open_nugget(part, start) for start in starts]
    else:
        starts = [replace(start, nugget=form.nugget or 0.0) for start in starts]
    if part.remoteness is not None and search.nugget and part.remoteness.any():
        starts = [_with_distance_nugget(part, start) for start in starts]
    found = search.best(part, starts)
    most = min(form.ridges or 0, found.hyper.active.sum() - 1, n // (2 * dim) - 1)
    while free and len(found.hyper.ridges) < most:
        if (richer := search.with_ridge(part, found)) is None:
            break
        found = richer
    if search.nugget and not found.hyper.nugget and found.hyper.lengths.min() > 100:
        # So flat a process can pass its jitter off as a nugget, which predictions would leave out.
        model = Kriging(part, found.hyper)
        if np.median(np.diag(model.factor)) ** 2 < 3 * model.jitter:
            return replace(found.hyper, nugget=10 * model.jitter)
    return found.hyper


def _starts(form: Form, width: Floats, warm: Hyperparameters | None) -> list[Hyperparameters]:
    dim = len(width)
    if form.lengthscales is not None:
        if np.size(form.lengthscales) not in (1, dim):
            raise InputError(f"give one lengthscale, or one for each of the {dim} inputs.")
        return [Hyperparameters(np.asarray(form.lengthscales) / width, np.zeros(dim), 0.0)]
    shrinkage = np.repeat([1.0, 30.0], dim) if form.trend == "auto" else np.empty(0)
    lengths = np.full(dim, 0.6 * dim**0.5)
    starts = [Hyperparameters(lengths, np.zeros(dim), _FIRST_NUGGET, shrinkage=shrinkage)]
    rng = np.random.default_rng(0)  # a fit is a function of its runs alone
    for k in range(form.restarts):
        factors = np.exp(rng.normal(k % 2 - 1, 0.5, dim))
        starts.append(replace(starts[0], lengths=lengths * factors))
    if form.restarts:
        # A square term can claim a symmetric effect before the process has found it, which
        # leaves the input's length infinite and its interactions lost. So one start has none.
        starts[0] = replace(starts[0], shrinkage=1e4 * shrinkage)
    if warm is None:
        return starts
    if len(warm.lengths) != dim:
        raise InputError(f"start was fitted to {len(warm.lengths)} inputs, not {dim}.")
    if bool(len(warm.shrinkage)) != bool(len(shrinkage)):
        warm = replace(warm, shrinkage=shrinkage[: dim + warm.active.sum()])
    return [replace(warm, bends=warm.bends * form.warp), *starts[:-1]]


def _check_size(distinct: int) -> None:
    if distinct < LEAST_RUNS:
        raise InputError(f"too few runs: got {distinct} at distinct inputs, need {LEAST_RUNS}.")
    if distinct > MOST_RUNS:
        raise InputError(
            f"GaussianProcess takes at most {MOST_RUNS:,} distinct runs; got {distinct:,}. "
            "Use a subset."
        )


def _open_nugget(data: Data, start: Hyperparameters) -> Hyperparameters:
    """Give a start without a nugget one that is small, yet large enough to have a gradient."""
    if data.noise is not None and start.nugget in (0.0, _FIRST_NUGGET):
        return replace(start, nugget=1.0)
    if start.nugget > 0:
        return start
    return replace(start, nugget=0.01 * float(np.median(np.diag(Kriging(data, start).factor) ** 2)))


def _with_distance_nugget(data: Data, start: Hyperparameters) -> Hyperparameters:
    """If a start has no distance nugget, give it one that equals its nugget at a typical run."""
    assert data.remoteness is not None
    nugget = start.nugget * (1.0 if data.noise is None else float(data.noise.mean()))
    return replace(
        start,
        distance_nugget=start.distance_nugget or (nugget + 1e-12) / float(data.remoteness.mean()),
    )
