"""A mixture of Gaussians on the cube, which chains draw proposals from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from histmatch._types import Bools, Floats, Ints

_EDGE = 2.0**-53
# Each Gaussian has a wider twin, without which chains would stick in a region's corners.
SCALES = np.array([1.0, 1.8])
SHARES = np.array([0.85, 0.15])
_BLOCK = 2000


def normal_scores(points: Floats) -> Floats:
    """Map the uniform distribution on the cube to the standard normal."""
    return np.asarray(ndtri(np.clip(points, _EDGE, 1 - _EDGE)))


@dataclass(frozen=True)
class Component:
    """A Gaussian along the `active` axes, uniform along the rest.

    It is Gaussian in normal scores, which suits a region pressed against the cube's faces, except
    on the `straight` ones among the active axes, where normal scores would bend a thin ridge.
    """

    active: Ints
    straight: Bools
    mean: Floats
    factor: Floats
    inverse: Floats
    log_peak: float
    weight: float = 1.0

    def whiten(self, points: Floats, scores: Floats) -> Floats:
        """Return the active coordinates in which the component is standard normal."""
        values = scores[:, self.active]
        if self.straight.any():
            values[:, self.straight] = points[:, self.active[self.straight]]
        return (values - self.mean) @ self.inverse.T


@dataclass(frozen=True)
class _Stack:
    """Components' parameters, padded to equal size so that one matrix product serves them all."""

    whitener: Floats
    offset: Floats
    bent: Floats
    constants: Floats


@dataclass(frozen=True)
class Mixture:
    """Components whose weights sum to one. Each gives two terms: its Gaussian and a wider twin."""

    components: tuple[Component, ...]
    dim: int

    @cached_property
    def _stack(self) -> _Stack:
        count = len(self.components)
        size = max(len(c.active) for c in self.components)
        whitener = np.zeros((count, size, 2 * self.dim))
        offset = np.zeros((count, size))
        bent = np.zeros((count, self.dim))
        constants = np.zeros((count, 2))
        for k, c in enumerate(self.components):
            used = len(c.active)
            whitener[k, :used][:, c.active + self.dim * c.straight] = c.inverse
            offset[k, :used] = c.inverse @ c.mean
            bent[k, c.active[~c.straight]] = 0.5
            constants[k] = c.log_peak + np.log(c.weight * SHARES) - used * np.log(SCALES)
        return _Stack(whitener, offset, bent, constants)

    def log_terms(self, points: Floats, scores: Floats) -> Floats:
        """Return the log of weight times density on the cube: two rows for each component."""
        stack = self._stack
        n = len(points)
        flat = stack.whitener.reshape(-1, 2 * self.dim) @ np.hstack([scores, points]).T
        white = flat.reshape(*stack.offset.shape, n)
        white -= stack.offset[:, :, None]
        radius = np.einsum("kjn,kjn->kn", white, white)
        terms = radius[:, None] * (-0.5 / SCALES**2)[:, None]
        terms += (stack.bent @ (scores * scores).T)[:, None]
        terms += stack.constants[:, :, None]
        return np.asarray(terms.reshape(stack.constants.size, n))

    def log_density(self, points: Floats) -> Floats:
        """Return the log density at each point."""
        blocks = np.split(points, range(_BLOCK, len(points), _BLOCK))
        return np.concatenate([log_sum(self.log_terms(b, normal_scores(b))) for b in blocks])

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """Return `n` independent points, some of which may lie outside the cube."""
        points = rng.random((n, self.dim))
        weights = np.array([c.weight for c in self.components])
        ends = rng.multinomial(n, weights / weights.sum()).cumsum()
        scales = SCALES[(rng.random((n, 1)) < SHARES[1]).astype(int)]
        for c, start, end in zip(self.components, [0, *ends], ends, strict=False):
            white = scales[start:end] * rng.standard_normal((end - start, len(c.active)))
            values = white @ c.factor.T + c.mean
            points[start:end, c.active] = np.where(c.straight, values, ndtr(values))
        return points[rng.permutation(n)]

    def blend(self, other: "Mixture", share: float) -> "Mixture":
        """Return the mixture that draws from `other` with probability `share`."""
        mine = [replace(c, weight=c.weight * (1 - share)) for c in self.components]
        theirs = [replace(c, weight=c.weight * share) for c in other.components]
        return Mixture((*mine, *theirs), self.dim)


def log_sum(terms: Floats) -> Floats:
    """Return log Σ exp over the rows, with far less overhead than scipy's."""
    top = terms.max(axis=0)
    return np.asarray(top + np.log(np.exp(np.maximum(terms - top, -50)).sum(axis=0)))
