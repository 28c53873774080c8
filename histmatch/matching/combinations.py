"""Sparse products and sums of inputs that vary far less over the likely inputs than the prior."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from histmatch._types import Floats
from histmatch.matching.fitted_wave import FittedWave
from histmatch.problem.designs import prior_draws
from histmatch.problem.inputs import Categorical

PINNED = 0.2
"""The sd of an input that is pinned down by itself, as a share of its prior's."""

_TIGHT = 1 / 3  # likewise, of a combination
_NEEDED = 2.5  # how many times looser a combination must be without any one of its inputs
_MOST_TERMS = 6
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Combination:
    """The `product` of some `inputs` to the powers `weights`, or else their weighted sum.

    `ratio` is its sd over the likely inputs as a share of that over the prior, for a product on the
    log scale.
    """

    inputs: tuple[str, ...]
    weights: tuple[float, ...]
    product: bool
    ratio: float

    @property
    def unwieldy(self) -> bool:
        """Whether it has a power above 5, as a narrow input gets. A sum then reads better."""
        return self.product and max(map(abs, self.weights)) > 5

    def values(self, points: pd.DataFrame) -> Floats:
        """Return its value at each row."""
        own = points[list(self.inputs)].to_numpy(dtype=float)
        if self.product:
            return np.asarray(np.exp(np.log(own) @ self.weights))
        return np.asarray(own @ self.weights)

    def __str__(self) -> str:
        terms = sorted(zip(self.inputs, self.weights, strict=True), key=lambda term: term[1] < 0)
        signs = (" × ", " / ") if self.product else (" + ", " − ")
        write = _power if self.product else _multiple
        return "".join(signs[w < 0] + write(name, abs(w)) for name, w in terms)[3:]

    def sentence(self, likely: pd.DataFrame) -> str:
        """Return it with its median, and half the width of its central 90%."""
        low, middle, high = np.quantile(self.values(likely), [0.05, 0.5, 0.95])
        half = (high - low) / 2
        digits = 2 + max(math.floor(math.log10(abs(middle) / half)), 0) if middle and half else 3
        doubt = f"{_rounded(100 * half / middle, 2)}%" if self.product else _rounded(half, 2)
        return f"{self} = {_rounded(middle, digits)} ± {doubt}"


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.12g}"


def _power(name: str, power: float) -> str:
    if power in (0.5, 1):
        return name if power == 1 else f"√{name}"
    return name + (f"{power:g}".translate(_SUPERSCRIPTS) if power % 1 == 0 else f"^{power:.3g}")


def _multiple(name: str, factor: float) -> str:
    return name if factor == 1 else f"{factor:.3g} {name}"


@dataclass(frozen=True, eq=False)
class _Spreads:
    """The covariances of some inputs or their logarithms, in units of the prior's `sds`."""

    names: list[str]
    product: bool
    sds: Floats
    likely: Floats
    prior: Floats

    @classmethod
    def of(cls, likely: pd.DataFrame, prior: pd.DataFrame, product: bool) -> "_Spreads":
        names = [n for n in likely if not product or min(likely[n].min(), prior[n].min()) > 0]
        narrow, wide = (own[names].to_numpy(dtype=float) for own in (likely, prior))
        if product:
            narrow, wide = np.log(narrow), np.log(wide)
        sds = wide.std(axis=0)
        centred = ((own - own.mean(axis=0)) / sds for own in (narrow, wide))
        # The ridge keeps a sum that the prior fixes, such as that of shares, from counting.
        matrices = [own.T @ own / len(own) + 1e-9 * np.eye(len(names)) for own in centred]
        return cls(list(map(str, names)), product, sds, *matrices)

    def ratio(self, members: Sequence[int], weights: Floats) -> float:
        """Return the `Combination.ratio` for weights in units of the `sds`."""
        narrow, wide = (own[np.ix_(members, members)] for own in (self.likely, self.prior))
        return math.sqrt(max(float(weights @ narrow @ weights), 0) / (weights @ wide @ weights))

    def tightest(self, members: Sequence[int]) -> Floats:
        """Return the weights with the least ratio."""
        from scipy.linalg import eigh

        cells = np.ix_(members, members)
        return np.asarray(eigh(self.likely[cells], self.prior[cells])[1][:, 0])

    def least(self, members: Sequence[int]) -> float:
        """Return the least ratio."""
        return self.ratio(members, self.tightest(members))

    def subsets(self) -> Iterator[tuple[int, ...]]:
        """Yield each input with those that predict it best, as forward regression adds them."""
        for first in range(len(self.names)):
            left = self.likely.copy()
            members = [first]
            while len(members) < min(_MOST_TERMS, len(self.names)):
                gains = left[first] ** 2 / np.maximum(np.diag(left), 1e-12)
                gains[members] = -1
                members.append(added := int(gains.argmax()))
                left -= np.outer(left[added], left[added]) / np.maximum(left[added, added], 1e-12)
                if left[first, first] < self.likely[first, first] / 2:
                    yield self._pruned(members)

    def _pruned(self, members: list[int]) -> tuple[int, ...]:
        """Drop inputs until each one that is left is needed.

        So is one that halves the variance, if the others alone would not be tight.
        """
        kept = tuple(sorted(members))
        while len(kept) > 1:
            fewer = min(combinations(kept, len(kept) - 1), key=self.least)
            loosening = self.least(fewer) / self.least(kept)
            halves_variance = loosening**2 > 2
            if loosening > _NEEDED or (halves_variance and self.least(fewer) > _TIGHT):
                break
            kept = fewer
        return kept

    def combination(self, members: Sequence[int]) -> Combination:
        """Return the tightest, with the simplest weights that are nearly as tight."""
        sds = self.sds[list(members)]
        exact = self.tightest(members) / sds
        exact /= exact[0]
        options = [np.round(exact * k) for k in (1, 2, 3)] if self.product else [np.round(exact)]
        options += [np.array([float(f"{w:.{digits}g}") for w in exact]) for digits in (2, 3, 4)]
        enough = 1.3 * self.least(members)
        fitting = (w for w in options if w.all() and self.ratio(members, w * sds) <= enough)
        weights = next(fitting, exact)
        names = tuple(self.names[k] for k in members)
        ratio = self.ratio(members, weights * sds)
        return Combination(names, tuple(weights.tolist()), self.product, ratio)


def numeric_points(wave: FittedWave, likely: Floats) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return `likely` points and draws of the prior, in the numeric inputs that are no site's."""
    settings = wave.settings
    cube = settings.cube
    names = [n for n in settings.dependence.shared if not isinstance(cube.inputs[n], Categorical)]
    prior = cube.from_unit(prior_draws(cube, 2000, np.random.default_rng(0)))[names]
    names = [name for name in names if prior[name].nunique() > 1]
    return cube.from_unit(likely)[names], prior[names]


def narrowing(likely: pd.DataFrame, prior: pd.DataFrame) -> pd.Series:
    """Return each input's sd as a share of its prior's, on the scale of the prior's quantiles."""
    ratios = {
        name: np.searchsorted(np.sort(prior[name]), likely[name]).std() / prior[name].rank().std()
        for name in likely
    }
    return pd.Series(ratios, dtype=float)


def freedom(likely: pd.DataFrame, prior: pd.DataFrame) -> tuple[pd.Series, int]:
    """Return each input's sd given all the others as a share of the prior's, on the tighter scale.

    Also return how many directions are tight, however many inputs they take.
    """
    from scipy.linalg import eigh

    ratios = pd.Series(np.inf, likely.columns)
    tight = 0
    for spreads in (_Spreads.of(likely, prior, product) for product in (True, False)):
        if spreads.names:
            narrow, wide = (np.diag(np.linalg.inv(own)) for own in (spreads.likely, spreads.prior))
            ratios[spreads.names] = np.minimum(ratios[spreads.names], np.sqrt(wide / narrow))
            variances = eigh(spreads.likely, spreads.prior, eigvals_only=True)
            tight = max(tight, int((variances <= _TIGHT**2).sum()))
    return ratios, tight


def find_combinations(likely: pd.DataFrame, prior: pd.DataFrame) -> list[Combination]:
    """Return the pinned combinations that say something new, the simplest and tightest first."""
    alone = narrowing(likely, prior) <= PINNED
    if alone.all() or len(likely) < 50:
        return []
    candidates = []
    for product in (True, False):
        spreads = _Spreads.of(likely, prior, product)
        for members in sorted(set(spreads.subsets())):
            known = all(alone[spreads.names[k]] for k in members)
            if members[1:] and not known and spreads.least(members) <= _TIGHT:
                candidates.append(spreads.combination(members))
    candidates.sort(key=lambda each: (len(each.inputs), each.unwieldy, each.ratio))

    normals = [np.asarray(likely.columns == name, dtype=float) for name in alone.index[alone]]
    found = []
    for candidate in candidates:
        normal = _normal(candidate, likely)
        if not normals or _sine(normal, np.array(normals).T) > 0.3:
            normals.append(normal)
            found.append(candidate)
    return found


def _normal(combination: Combination, likely: pd.DataFrame) -> Floats:
    """Return the direction that a combination pins, at the median, in units of the likely sds."""
    weights = pd.Series(combination.weights, combination.inputs).reindex(likely.columns).fillna(0)
    if combination.product:
        weights /= likely.median().where(weights != 0, 1)
    normal = (weights * likely.std()).to_numpy()
    return np.asarray(normal / np.linalg.norm(normal))


def _sine(direction: Floats, others: Floats) -> float:
    """Return that of the angle between a unit vector and the space that some columns span."""
    return float(np.linalg.norm(direction - others @ np.linalg.lstsq(others, direction)[0]))
