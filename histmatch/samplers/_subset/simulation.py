"""Subset simulation, the default sampler."""

from dataclasses import dataclass, replace

import numpy as np

from histmatch._errors import InputError, check_count, check_number
from histmatch._types import Ints
from histmatch.problem.estimate import Estimate
from histmatch.samplers._chains.bounces import Bouncer
from histmatch.samplers._chains.driver import Chains, Driver, Move, mix, region_rule, resample
from histmatch.samplers._chains.moves import (
    Guide,
    conditional,
    differential,
    leap,
    modified_metropolis,
)
from histmatch.samplers._protocol import (
    Draws,
    Findings,
    Level,
    LevelSet,
)
from histmatch.samplers._rejection import Prior, proportion, reject
from histmatch.samplers._subset.hints import outposts_for, rescue, scored_hints, strays_among
from histmatch.samplers._subset.levels import Descent, descend, first_pool
from histmatch.samplers._subset.volume import bridge_volume

_MOVES = (
    Move(leap, acceptance=None),
    Move(conditional, acceptance=0.4),
    Move(differential),
    Move(modified_metropolis, acceptance=0.35),
)
LARGE = 0.02  # of the space: a region that holds this much is sampled by rejection
_WIDEST = 8000  # more chains at once than this no longer fit in the cache


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation:
    """Reach a small region through nested levels of its score, and measure its volume.

    Chains move within each level until they have spread out, so effort grows with difficulty. In
    the region they run until the points are effectively independent. A region that holds more
    than a few percent of the space is sampled by rejection, exactly.

    Parameters
    ----------
    chains
        How many chains run in each level. More find smaller pieces, at a proportional cost.
    level_share
        The share of each level that the next one keeps.
    correlation
        How much a point may still be correlated with the one its chain gave before.
        ``SubsetSimulation(chains=250, correlation=0.5)`` gives a cheap, rough draw.
    max_levels
        The most levels to try.
    """

    chains: int = 1000
    level_share: float = 0.15
    correlation: float = 0.1
    max_levels: int = 200

    def __post_init__(self) -> None:
        object.__setattr__(self, "chains", check_count("chains", self.chains, 20, 100_000))
        object.__setattr__(self, "max_levels", check_count("max_levels", self.max_levels))
        for name, most in (("level_share", 0.5), ("correlation", 0.9)):
            value = check_number(name, getattr(self, name), least=0.01)
            if value > most:
                raise InputError(f"{name} must be at most {most}; got {value:g}.")
            object.__setattr__(self, name, value)

    def sample(self, region: LevelSet, n: int, rng: np.random.Generator) -> Draws:
        """Return `n` uniform points of `region` (none if it seems empty), and its volume."""
        prior = Prior(region, rng)
        pool = first_pool(region, prior, 10 * self.chains, self.level_share)
        inside = pool.points[pool.scores <= region.threshold]
        tries = len(pool.scores)
        if len(inside) >= LARGE * tries:
            points, tries = reject(region, n, prior, 10**4 * n + tries, found=inside, tries=tries)
            volume = proportion(len(points), tries)
            points = rng.permutation(points)[:n]
            level = Level(region.threshold, volume.value, points[:300])
            return Findings(
                points,
                volume,
                effective_size=float(len(points)),
                levels=(level,),
                method="rejection",
            )

        driver = Bouncer(_MOVES, [Guide(pool.points)])
        descent = descend(
            region,
            pool,
            driver,
            rng,
            width=self.chains,
            share=self.level_share,
            max_levels=self.max_levels,
        )
        hints = scored_hints(region)
        if descent.failure is not None:
            found = rescue(region, hints, descent.chains, descent.trail, rng)
            if not len(found.scores):
                note = f"Subset simulation found no point inside the region: {descent.failure}."
                return Findings(found.points, descent.volume, notes=(note,), levels=descent.levels)
            descent = replace(descent, chains=found.take(resample(found, self.chains, rng)))
            driver = Bouncer(_MOVES, [Guide(found.points)])
        return self._finish(region, descent, hints, driver, prior, n, rng)

    def _settle(
        self,
        region: LevelSet,
        descent: Descent,
        hints: Chains,
        driver: Bouncer,
        rng: np.random.Generator,
    ) -> Chains:
        """Part the copies among the chains, fill the pieces they lack, and learn good guides."""
        rule = region_rule(region, region.threshold)
        rough = max(self.correlation, 0.4)
        driver.learn(descent.chains.points)
        driver.between = 1  # the levels needed many states, and now only the last one counts
        most = 6 if driver.bouncing else 40 + 3 * region.dim
        chains = mix(driver, descent.chains, rule, rng, correlation=rough, most=most).chains
        driver.learn(chains.points)
        if driver.bouncing:  # no mixture is close enough to so thin a region for a leap to land
            return chains
        mixture = driver.guides[0].mixture.blend(driver.guides[1].mixture, 0.5)
        outposts = outposts_for(region, [*descent.trail, hints], chains, mixture, rng)
        if outposts is not None:
            driver.learn(chains.points, outposts)
            leaper = Driver(_MOVES[:1], driver.guides)
            for _ in range(20):
                chains = leaper.step(chains, rule, rng)
            driver.learn(chains.points, outposts)
        return chains

    def _finish(
        self,
        region: LevelSet,
        descent: Descent,
        hints: Chains,
        driver: Bouncer,
        prior: Prior,
        n: int,
        rng: np.random.Generator,
    ) -> Findings:
        """Turn related points inside the region into `n` independent ones, and measure it."""
        rule = region_rule(region, region.threshold)
        chains = self._settle(region, descent, hints, driver, rng)
        driver.proposed = driver.accepted = 0
        rounds = -(-n // max(_WIDEST, self.chains))
        seeds = resample(chains, max(self.chains, -(-n // rounds)), rng)
        most = 80 + 6 * region.dim
        enough = self.correlation
        if driver.bouncing:  # the last of the correlation would cost more than all the rest
            most = 24
            enough = min(4 * enough, max(enough, 0.4))
        mixed = mix(driver, chains.take(seeds), rule, rng, correlation=enough, most=most)
        chains = mixed.chains
        driver.tuning = False
        parts = [chains.points]
        for _ in range(rounds - 1):
            for _ in range(mixed.steps):
                chains = driver.step(chains, rule, rng)
            parts.append(chains.points)

        notes: list[str] = []
        if poor := mixed.correlation > max(self.correlation, 0.5):
            notes.append(
                "The chains of subset simulation mixed poorly (correlation "
                f"{mixed.correlation:.2f} after {mixed.steps} steps), so the shares of the "
                "region's parts may be off. Use more chains, or compare two seeds."
            )
        if driver.bouncing:  # the guides knew only the few chains of the levels
            driver.learn(chains.points)
        mixtures = [guide.mixture for guide in driver.guides]
        recovered = descent.failure is not None or driver.guides[0].outposts is not None
        # Neighbouring chains share ancestors, so blocks of them show any leftover dependence.
        blocks = seeds * min(50, self.chains) // self.chains
        volume = None
        for tries in (8, 80) if descent.failure is not None or not poor else ():
            if volume is None or volume.standard_error > 0.15 * volume.value:
                volume = bridge_volume(
                    region, chains.points, blocks, mixtures, tries * self.chains, rng
                )
        if volume is not None:
            volume = prior.share_of_allowed(volume)
        elif descent.failure is None:
            volume = descent.volume
        else:
            volume = Estimate(descent.volume.standard_error, descent.volume.standard_error)
            notes.append(
                "The region was reached only from earlier points, and its volume could not be "
                "measured: the figure is a rough guess. Use more chains."
            )
        own = Guide(chains.points).mixture if recovered else mixtures[0].blend(mixtures[1], 0.5)
        return Findings(
            rng.permutation(np.vstack(parts))[:n],
            volume,
            notes=tuple(notes),
            acceptance_rate=driver.accepted / driver.proposed,
            effective_size=_effective_size(n, seeds, rounds, mixed.correlation),
            method="subset simulation",
            levels=descent.levels,
            strays=strays_among(region, hints, chains, own).points,
        )


def _effective_size(n: int, seeds: Ints, rounds: int, correlation: float) -> float:
    """Estimate the worth of `n` points from the correlation ρ that a round leaves.

    A chain's successive points form an autoregressive series. Chains that began as copies are
    correlated by ρ², and the slower they mix the more relatives they have kept from the levels.
    """
    lags = np.arange(1, rounds)
    series = 1 + 2 * ((1 - lags / rounds) * correlation**lags).sum()
    kin = 2 * min(n, len(seeds)) / (seeds.max() + 1)
    return float(n / (series + kin * correlation**2 / max(1 - correlation**2, 0.05)))
