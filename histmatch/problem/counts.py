"""Counts about an expected value: Poisson, binomial or negative binomial."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from histmatch._types import Bools, Floats, Ints

_LEAST = 1e-12  # the expected count that stands for any that is not above 0
_UNDERFLOW = 1e-250


@dataclass(frozen=True, eq=False)
class Counts:
    """Observed `counts`, each with its number of `trials` and its `dispersion`.

    A count is binomial if its trials are finite, negative binomial if its dispersion is, and else
    Poisson. The methods take the expected counts, with a last axis for the observations.
    """

    counts: Floats
    trials: Floats
    dispersion: Floats

    @classmethod
    def of(cls, counts: Floats, trials: object = None, dispersion: object = None) -> "Counts":
        """Lay arrays flat, with a single number serving for all."""
        sizes = (np.inf if each is None else each for each in (trials, dispersion))
        parts = np.broadcast_arrays(counts.ravel(), *(np.ravel(each) for each in sizes))  # type: ignore[call-overload]
        return cls(*(part.astype(float) for part in parts))

    def data(self) -> dict[str, list[float] | None]:
        """Return the keywords of `of`, as plain data."""
        given = {"trials": self.trials, "dispersion": self.dispersion}
        return {key: None if np.isinf(own).all() else own.tolist() for key, own in given.items()}

    def stated(self) -> dict[str, object]:
        """Return the trials or the dispersion, shortly enough to show."""
        found = {key: np.unique(own) for key, own in self.data().items() if own is not None}
        return {key: own.item() if len(own) == 1 else ... for key, own in found.items()}

    def take(self, rows: Ints | Bools) -> "Counts":
        """Return some of the observations."""
        return Counts(self.counts[rows], self.trials[rows], self.dispersion[rows])

    def variance(self, expected: Floats) -> Floats:
        """Return the variance of a count."""
        return expected * (1 - expected / self.trials + expected / self.dispersion)

    @property
    def typical_variance(self) -> Floats:
        """The variance near the observed count, which is above 0 even if that is at a bound."""
        return self.variance((self.counts + 1) / (1 + 2 / self.trials))

    def _possible(self, expected: Floats) -> Floats:
        return np.clip(expected, _LEAST, np.minimum(self.trials * (1 - _LEAST), 1e100))

    def _by_kind(
        self,
        values: Floats,
        poisson: Callable[[Floats, Floats], Floats],
        binomial: Callable[[Floats, Floats, Floats], Floats],
        negative: Callable[[Floats, Floats, Floats], Floats],
    ) -> Floats:
        """Apply to each column the function of its kind: f(values, counts[, its parameter])."""
        found = np.empty(np.shape(values))
        bounded = np.isfinite(self.trials)
        dispersed = np.isfinite(self.dispersion)
        plain = ~bounded & ~dispersed
        found[..., plain] = poisson(values[..., plain], self.counts[plain])
        for own, function, sizes in (
            (bounded, binomial, self.trials),
            (dispersed, negative, self.dispersion),
        ):
            if own.any():
                found[..., own] = function(values[..., own], self.counts[own], sizes[own])
        return found

    def log_density(self, expected: Floats) -> Floats:
        """Return the log probability of each observed count."""
        from scipy.stats import binom, nbinom, poisson

        return self._by_kind(
            self._possible(expected),
            lambda mean, y: poisson.logpmf(y, mean),
            lambda mean, y, n: binom.logpmf(y, n, mean / n),
            lambda mean, y, k: nbinom.logpmf(y, k, k / (k + mean)),
        )

    def deviance_residual(self, expected: Floats) -> Floats:
        """Return the signed root of twice the log probability that is lost against the best."""
        lost = self.log_density(self.counts) - self.log_density(expected)
        return np.asarray(np.sign(expected - self.counts) * np.sqrt(2 * np.maximum(lost, 0)))

    def _reflected(self, expected: Floats) -> tuple[Floats, Floats]:
        """Mirror values beyond a count that lies at its bound, and give −1 for those mirrored.

        An emulator may predict there, and such a count's acceptable range then has two ends.
        """
        below = (self.counts == 0) & (expected < 0)
        above = (self.counts == self.trials) & (expected > self.counts)
        mirrored = np.where(below | above, 2 * self.counts - expected, expected)
        return self._possible(mirrored), np.where(below | above, -1.0, 1.0)

    @cached_property
    def _turning(self) -> Floats:
        """The expected counts above which so few are less likely than not."""
        return self.expected_at(np.zeros(len(self.counts)))

    def score(self, expected: Floats) -> Floats:
        """Return the normal score of the chance of so extreme a count; 0 if that is over a half.

        It is positive where more are expected than were observed.
        """
        mean, sign = self._reflected(expected)
        high = (self.counts == 0) | ((mean > self._turning) & (self.counts < self.trials))
        side = np.where(high, 1.0, -1.0)
        tail = self._by_kind(
            side * mean,
            lambda m, y: _either(m > 0, special.gammaincc, special.gammainc, y + (m > 0), abs(m)),
            lambda m, y, n: _beta_tail(m > 0, y, n - y + (m < 0), abs(m) / n),
            lambda m, y, k: _beta_tail(m > 0, y, k, abs(m) / (abs(m) + k)),
        )
        score = side * np.maximum(-special.ndtri(np.maximum(tail, _UNDERFLOW)), 0)
        if (far := tail < _UNDERFLOW).any():
            score = np.where(far, self.deviance_residual(mean), score)
        return np.asarray(sign * score)

    def expected_at(self, scores: Floats) -> Floats:
        """Return the expected counts that have these scores. Negative zero is the lower end."""
        high = ~np.signbit(scores)
        tail = np.maximum(special.ndtr(-np.abs(scores)), _UNDERFLOW)
        bound = np.where(high, self.counts == self.trials, self.counts == 0)
        signed = np.where(high ^ bound, tail, -tail)

        def poisson(tail: Floats, y: Floats) -> Floats:
            inverses = special.gammainccinv, special.gammaincinv
            return _either(tail > 0, *inverses, y + (tail > 0), np.abs(tail))

        def share(tail: Floats, y: Floats, other: Floats) -> Floats:
            inverses = special.betainccinv, special.betaincinv
            return _either(tail > 0, *inverses, y + (tail > 0), other, np.abs(tail))

        def negative(tail: Floats, y: Floats, k: Floats) -> Floats:
            own = share(tail, y, k)
            return k * own / np.maximum(1 - own, 1e-16)

        found = self._by_kind(
            signed, poisson, lambda tail, y, n: n * share(tail, y, n - y + (tail < 0)), negative
        )
        return np.where(bound, 2 * self.counts - found, found)

    def slope(self, expected: Floats) -> Floats:
        """Return roughly the derivative of `score`, smoothed over the flat stretch at a count."""
        mean = self._reflected(expected)[0]
        # Half a count inwards, as a continuity correction has it.
        centre = (self.counts + 0.5) / (1 + 1 / self.trials)
        between = np.where(mean < centre, np.sqrt(mean * centre), mean)
        mixed = 2 / (self.variance(between) ** 0.5 + self.variance(centre) ** 0.5)
        return np.asarray(mixed * (self.variance(centre) / self.variance(between)) ** 0.25)

    def draw(self, expected: Floats, rng: np.random.Generator) -> Floats:
        """Return counts as they might be observed."""
        drawn = self._by_kind(
            np.minimum(self._possible(np.nan_to_num(expected)), 1e15),
            lambda mean, _: rng.poisson(mean).astype(float),
            lambda mean, _, n: rng.binomial(n.astype(np.int64), mean / n).astype(float),
            lambda mean, _, k: rng.poisson(rng.gamma(k, mean / k)).astype(float),
        )
        return np.where(np.isnan(expected), np.nan, drawn)


def _either(
    first: Bools, one: Callable[..., Floats], other: Callable[..., Floats], *arguments: Floats
) -> Floats:
    """Apply `one` function where `first` holds and the `other` elsewhere. Both are costly."""
    given = np.broadcast_arrays(*arguments)
    found = np.empty(first.shape)
    found[first] = one(*(each[first] for each in given))
    found[~first] = other(*(each[~first] for each in given))
    return found


def _beta_tail(high: Bools, counts: Floats, other: Floats, share: Floats) -> Floats:
    """Return the chance of so few counts where the expected one is `high`, or else of so many."""
    return _either(high, special.betaincc, special.betainc, counts + high, other, share)
