"""Samplers for densities alone: Metropolis and its relatives, and Gibbs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from histmatch._errors import InputError, InputTypeError, check_choice, check_number, listing
from histmatch._types import Floats
from histmatch.samplers._chains.driver import Driver, Move, Rule
from histmatch.samplers._chains.moves import Guide, Proposal, gaussian_walk
from histmatch.samplers._density.coordinates import Coordinates
from histmatch.samplers._density.targets import Density, delayed_rule
from histmatch.samplers._density.walks import DensitySampler
from histmatch.samplers._standalone import one_each

Draw = Callable[[pd.DataFrame, np.random.Generator], Any]


@dataclass(frozen=True, kw_only=True)
class Metropolis(DensitySampler):
    """A Gaussian random walk with a fixed shape.

    Parameters
    ----------
    step
        The standard deviation of a step in each parameter, in physical units. By default steps
        take the covariance of the starting points, and their length is tuned during burn-in.
    chains
        How many chains run side by side.
    max_burn_in
        The most steps spent on tuning and on waiting for the chains to agree.
    max_thinning
        The most steps between two kept draws of a chain; the number is measured in burn-in.
    """

    step: Mapping[str, float] | None = None

    _adapts: ClassVar[bool] = False
    _acceptance: ClassVar[float] = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step is not None and not isinstance(self.step, Mapping):
            raise InputTypeError(f"step must be a dict like {{'k': 0.1}}; got {self.step!r}.")
        for name, size in (self.step or {}).items():
            check_number(f"the step of {name!r}", size, above=0)

    @property
    def _physical(self) -> bool:
        return self.step is not None

    def _density_moves(self, density: Density) -> list[Move]:
        fixed = self.step is not None and not self._adapts
        return [Move(gaussian_walk, None, None if fixed else self._acceptance)]

    def _driver(self, density: Density, archive: Floats) -> Driver:
        if self.step is not None:
            names = density.coordinates.names
            if set(self.step) != set(names):
                raise InputError(f"step must name {listing(names)}; got {listing(self.step)}.")
            sizes = np.array([self.step[name] for name in names]) / density.coordinates.scale
            # The walk scales the covariance of these 2d points to exactly the steps given.
            archive = np.vstack([np.diag(sizes), -np.diag(sizes)]) * len(names) / 2.38
        return super()._driver(density, archive)


@dataclass(frozen=True, kw_only=True)
class DelayedRejection(Metropolis):
    """`Metropolis` that follows a refused step with a second one, `shrink` times as long."""

    shrink: float = 0.4

    _acceptance: ClassVar[float] = 0.55

    def __post_init__(self) -> None:
        super().__post_init__()
        if check_number("shrink", self.shrink, above=0) > 1:
            raise InputError(f"shrink must be at most 1; got {self.shrink:g}.")

    def _rule(self, density: Density, driver: Driver) -> Rule:
        return delayed_rule(density.score, driver, self.shrink)


@dataclass(frozen=True, kw_only=True)
class Dram(DelayedRejection):
    """Delayed rejection with a covariance learnt in burn-in (Haario et al. 2006).

    It takes the options of `DelayedRejection`; `step` only starts it off.
    """

    _adapts: ClassVar[bool] = True


def _place(axes: Coordinates, points: Floats, name: str, values: Any, source: str) -> None:
    """Write the values that a user's function drew for one parameter into `points`."""
    if np.shape(values) != (len(points),):
        raise InputError(
            f"{source} must give {name!r} one value for each of the table's {len(points)} rows; "
            f"got shape {np.shape(values)}."
        )
    column = axes.axis(name, values)
    if np.isnan(column).any():
        raise InputError(f"{source} drew NaN for {name!r}; check its distribution's parameters.")
    points[:, axes.names.index(name)] = column


@dataclass(frozen=True)
class MetropolisHastings(DensitySampler):
    """Steps by your own proposal, which need not be symmetric.

    Both functions take tables in physical units, with a row for each chain. The other options are
    those of `Metropolis`.

    Parameters
    ----------
    propose
        ``propose(table, rng)`` returns a table, or a dict of arrays, of new values.
    log_proposal
        ``log_proposal(new, old)`` returns the log density of proposing each row of `new` from that
        of `old`. None declares the proposal symmetric.
    """

    propose: Draw
    log_proposal: Callable[[pd.DataFrame, pd.DataFrame], ArrayLike] | None

    _adapts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.propose) or not callable(self.log_proposal or self.propose):
            raise InputTypeError("give the functions propose(table, rng), log_proposal(new, old).")

    @property
    def _physical(self) -> bool:
        return True

    def _density_moves(self, density: Density) -> list[Move]:
        return [Move(partial(self._move, density.coordinates), None, None)]

    def _move(
        self, axes: Coordinates, points: Floats, _: Guide, size: float, rng: np.random.Generator
    ) -> Proposal:
        drawn = self.propose(axes.table(points), rng)
        moved = points.copy()
        if not isinstance(drawn, Mapping | pd.DataFrame) or set(drawn) != set(axes.names):
            raise InputError(f"propose must return a table or a dict of {listing(axes.names)}.")
        for name in axes.names:
            _place(axes, moved, name, drawn[name], "propose")
        if self.log_proposal is None:
            return Proposal(moved)
        ratio = np.full(len(points), -np.inf)
        rows = axes.log_prior(moved) > -np.inf
        if rows.any():
            old = axes.table(points[rows])
            new = axes.table(moved[rows])
            advice = "Return -numpy.inf for a move that cannot be proposed."
            forth = one_each("log_proposal", self.log_proposal(new, old), new, advice)
            if not np.isfinite(forth).all():
                raise InputError(
                    "log_proposal is infinite for a move that propose made. It takes (new, old), "
                    "and must be the log density of what propose draws."
                )
            ratio[rows] = one_each("log_proposal", self.log_proposal(old, new), old, advice) - forth
        return Proposal(moved, ratio)


def _along(
    axis: int, points: Floats, guide: Guide, size: float, rng: np.random.Generator
) -> Proposal:
    moved = points.copy()
    moved[:, axis] += 2.38 * size * guide.spread[axis] * rng.standard_normal(len(points))
    return Proposal(moved)


@dataclass(frozen=True)
class Gibbs(DensitySampler):
    """Updates the parameters in turn: from your conditionals, or else by a Metropolis step.

    Parameters
    ----------
    conditionals
        For any of the parameters, ``draw(table, rng)``: one draw for each row from the posterior
        of that parameter given the rest of the row, in physical units. The other options are those
        of `Metropolis`.
    """

    conditionals: Mapping[str, Draw] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.conditionals
        if not isinstance(given, Mapping) or not all(map(callable, given.values())):
            raise InputTypeError(f"conditionals must be a dict of draw(table, rng); got {given!r}.")

    @property
    def _physical(self) -> bool:
        return bool(self.conditionals)

    def _density_moves(self, density: Density) -> list[Move]:
        axes = density.coordinates
        moves = []
        for name in self.conditionals:
            check_choice("the name of a conditional", name, axes.names)
        for j, name in enumerate(axes.names):
            share = 1 / len(axes.names) if j else None  # the first takes what is left
            if name in self.conditionals:
                moves.append(Move(partial(self._draw, axes, name), share, None))
            else:
                moves.append(Move(partial(_along, j), share, 0.44))
        return moves

    def _sweep(self, driver: Driver) -> int:
        return len(driver.moves)

    def _draw(
        self,
        axes: Coordinates,
        name: str,
        points: Floats,
        _: Guide,
        size: float,
        rng: np.random.Generator,
    ) -> Proposal:
        values = self.conditionals[name](axes.table(points), rng)
        moved = points.copy()
        _place(axes, moved, name, values, "the conditional")
        # A draw out of bounds is refused, which leaves the truncated conditional invariant.
        return Proposal(moved, np.full(len(points), np.inf))
