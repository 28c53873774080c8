"""Why a region is empty, and what would change that."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from histmatch._errors import listing
from histmatch._types import Floats
from histmatch.matching.scoring import Scorer
from histmatch.problem.designs import prior_draws

_SEARCHES = 3
_MOST_SUSPECTS = 12


@dataclass(frozen=True)
class Explanation:
    """What stands between the targets and any input.

    Attributes
    ----------
    verdict
        ``"empty"`` if independent searches end at the same lowest implausibility, clearly above
        the cutoff; ``"none found"`` if they do not, so that a small region may have been missed.
    lowest, point
        The lowest implausibility found, and the inputs there.
    by_output
        Each output's implausibility at that point.
    unreachable
        Targets that no input meets even alone, with the nearest value that each output takes.
    unvaried
        Those of them whose output was the same in every run, so that nothing is known of it.
    conflict
        Targets that can each be met, but not together. Dropping any one resolves it.
    discrepancy_sd
        The whole discrepancy, by output, with which the closest fit would not be ruled out.
    crashes
        Whether the targets seem to be met only where the simulator crashes.
    widening
        For a long array under the multivariate measure, in place of `discrepancy_sd`: the least
        factor by which every error's sd would have to grow.
    """

    verdict: str
    cutoff: float
    lowest: float
    point: dict[str, Any]
    by_output: dict[str, float]
    unreachable: dict[str, float]
    unvaried: list[str]
    conflict: list[str]
    discrepancy_sd: dict[str, float]
    crashes: bool
    widening: float | None = None
    _titles: dict[str, str] = field(default_factory=dict, repr=False)

    def _title(self, name: str) -> str:
        return self._titles.get(name, name)

    def __str__(self) -> str:
        where = ", ".join(
            f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}"
            for k, v in self.point.items()
        )
        lines = [
            "The region is empty: independent searches agree that no input passes the cutoff."
            if self.verdict == "empty"
            else "No input was found that passes the cutoff. A small region may have been missed."
        ]
        if self.lowest < 1e30:
            lines.append(
                f"The lowest implausibility is {self.lowest:.3g} (cutoff {self.cutoff:.3g}), at "
                f"{where}."
            )
        lines += [
            f"The target for {self._title(name)!r} cannot be met even alone: the output comes no "
            f"nearer than {value:.4g}. Check its units, or widen the input ranges."
            for name, value in self.unreachable.items()
            if name not in self.unvaried
        ]
        lines += [
            f"Every run gave {name!r} = {self.unreachable[name]:.4g}. It may differ where no run "
            "has been: spend more runs, narrow the ranges, or target an output that varies."
            for name in self.unvaried
        ]
        if self.conflict:
            lines.append(
                f"The targets for {listing(map(self._title, self.conflict))} conflict: each can be "
                "met, but not all at once."
            )
        if self.crashes:
            lines.append("The targets seem to be met only where the simulator crashes.")
        if self.discrepancy_sd:
            each = [f"{sd:.3g} for {self._title(k)!r}" for k, sd in self.discrepancy_sd.items()]
            needs = ", ".join(each[:8]) + f" and {len(each) - 8} more" * bool(each[8:])
            lines.append(f"A discrepancy_sd of {needs} would reconcile them.")
        if self.widening:
            lines.append(
                f"The errors' sds would have to be at least {self.widening:.3g} times larger."
            )
        return "\n".join(lines)


def minimise(
    score: Callable[[Floats], Floats], pool: Floats, rng: np.random.Generator, enough: float
) -> tuple[Floats, float]:
    """Search the cube by differential evolution from the best of `pool`; stop at `enough`."""
    from scipy.optimize import differential_evolution

    def damped(columns: Floats) -> Floats:
        return np.log1p(np.minimum(score(np.atleast_2d(columns.T)), 1e300))

    size = int(np.clip(8 * pool.shape[1], 24, 100))
    found = differential_evolution(
        damped,
        [(0, 1)] * pool.shape[1],
        init=pool[np.argsort(damped(pool.T), kind="stable")[:size]],
        strategy="currenttobest1bin",
        recombination=0.9,
        maxiter=150,
        tol=1e-4,
        callback=lambda intermediate_result: bool(intermediate_result.fun <= np.log1p(enough)),
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=int(rng.integers(2**63)),
    )
    return found.x, float(np.expm1(found.fun))


def search(scorer: Scorer, starts: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the points and scores at which independent searches for the least implausible end."""
    pools = [prior_draws(scorer.cube, 2000, rng) for _ in range(_SEARCHES)]
    pools[0] = np.vstack([starts, pools[0]])
    ends = [minimise(scorer.score, pool, rng, 0.9 * scorer.criterion.cutoff) for pool in pools]
    ends.sort(key=lambda end: end[1])
    return np.array([end[0] for end in ends]), np.array([end[1] for end in ends])


def explain(
    scorer: Scorer, points: Floats, scores: Floats, rng: np.random.Generator
) -> Explanation:
    """Explain an empty region from the results of `search`."""
    criterion, cube = scorer.criterion, scorer.cube
    names, sigmas = criterion.table.columns, criterion.sigmas
    strict = bool(criterion.rank) and not criterion.spare
    pool = np.vstack(
        [
            points,
            np.clip(scorer.runs.unit[-500:], 0, 1),
            prior_draws(cube, 1000, rng),
        ]
    )

    def tidy(unit: Floats) -> Floats:
        # The worst output alone leaves the others free to miss for no reason.
        return np.asarray(
            scorer.score(unit) * (1 + 0.01 * np.log1p(scorer.by_output(unit)).mean(axis=1))
        )

    best = minimise(tidy, pool, rng, 0.0)[0][None]
    mean, variance = scorer.moments(cube.features(best))
    each = criterion.by_output(mean, variance)[0]

    def can_meet(columns: list[int]) -> bool:
        def worst(unit: Floats) -> Floats:
            return np.where(cube.allowed(unit), scorer.by_output(unit, columns).max(axis=1), np.inf)

        return minimise(worst, pool, rng, sigmas)[1] <= sigmas

    tolerances = scorer.training.tolerances

    def nearest(columns: list[int]) -> Floats:
        """Return the point where the predictions come closest, however vague they are elsewhere."""

        def miss(unit: Floats) -> Floats:
            guess = scorer.moments(cube.features(unit), only=columns)[0]
            gaps = (np.abs(criterion.table.gap(guess)) / tolerances)[:, columns]
            return np.where(cube.allowed(unit), gaps.max(axis=1) + 0.01 * gaps.mean(axis=1), np.inf)

        return cube.features(minimise(miss, pool, rng, 0.0)[0][None])

    modelled = [int(k) for k in np.argsort(-each) if np.isfinite(variance[0, k])]
    # Among the elements of a sum, or of which some may miss, no few are to blame.
    summed = np.isinf(scorer.unsummed) | np.isin(criterion.table.parents, [*criterion.spared])
    suspects = [k for k in modelled if not summed[k]][:_MOST_SUSPECTS]
    unreachable = {
        names[k]: float(scorer.moments(nearest([k]))[0][0, k])
        for k in suspects
        if each[k] > sigmas and not can_meet([k])
    }
    conflict = [k for k in suspects if names[k] not in unreachable]
    if len(conflict) < 2 or can_meet(conflict):
        conflict = []
    for k in reversed(conflict.copy()):
        rest = [other for other in conflict if other != k]
        if len(rest) > 1 and not can_meet(rest):
            conflict = rest
    flat = np.ptp(scorer.runs.means, axis=0) == 0
    unvaried = [name for name in unreachable if flat[names.index(name)]]
    agreed = scores[1] <= 1.05 * scores[0] and scores[0] > 1.05 * criterion.cutoff
    sure = not unvaried and (agreed or (bool(unreachable) and strict))
    if strict and modelled:
        mean, variance = scorer.moments(nearest(modelled))
    # One spare per cent, so that the point is inside once the figure has been rounded for print.
    lowest = float(scorer.score(best)[0])
    extra = 0 * each if scorer.summed else _extra_variance(scorer, mean, variance, each)
    named = (names[k] for k in (*suspects, *np.flatnonzero(extra > 0)))
    needed = 1.01 * np.sqrt(extra + criterion.table.discrepancy_variance)
    return Explanation(
        "empty" if sure else "none found",
        criterion.cutoff,
        lowest,
        {str(k): v for k, v in cube.from_unit(best).to_dict("records")[0].items()},
        dict(zip(names, each.tolist(), strict=True)),
        unreachable,
        unvaried,
        [names[k] for k in sorted(conflict)],
        {names[k]: float(needed[k]) for k in np.flatnonzero(extra > 0)},
        scorer.panel.crashes is not None and can_meet(list(range(len(names)))),
        1.01 * (lowest / criterion.cutoff) ** 0.5 if scorer.summed else None,
        {name: criterion.table.title(name) for name in named if criterion.table.label(name)},
    )


def _extra_variance(scorer: Scorer, mean: Floats, variance: Floats, each: Floats) -> Floats:
    """Return variance to add so that the point passes even once the emulators are exact."""
    criterion = scorer.criterion
    gap = np.where(np.isinf(variance), 0, criterion.table.gap(mean))
    for sigmas in criterion.sigmas * 0.9 ** np.arange(200):
        extra = np.maximum((gap / sigmas) ** 2 - criterion.error_variance, 0)
        if criterion.rank is not None:
            counted = criterion.forgive(each[None])[0]
            extra[
                0,
                np.append(
                    np.flatnonzero(counted < each), np.argsort(-counted)[: criterion.rank - 1]
                ),
            ] = 0
            break
        if (
            criterion.combine(mean, np.where(np.isinf(variance), np.inf, extra))[0]
            <= criterion.cutoff
        ):
            break
    return np.asarray(extra[0])
