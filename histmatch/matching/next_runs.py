"""Choosing where to run the simulator next, among uniform points of the region."""

import numpy as np
from scipy.spatial.distance import cdist

from histmatch._threads import one_blas_thread
from histmatch._types import Floats, Ints
from histmatch.learning.outputs import NEARLY_FLAT
from histmatch.matching.fitted_wave import FittedWave
from histmatch.matching.matches import likely
from histmatch.matching.patterns import far_off
from histmatch.matching.scoring import Scorer
from histmatch.matching.variance_reduction import VarianceReduction
from histmatch.problem.designs import distinct_rows, farthest_first, prior_draws
from histmatch.samplers._pieces import label_pieces

RULES = ("even", "uniform", "variance", "maximin")
_PROBING_FROM = 0.9  # the expected precision from which runs can be spared to look outside
_AIMING_BELOW = 0.25  # in expected precision, and in volume
_ENOUGH_MATCHES = 0.1  # of the runs: more would crowd the middle, and teach little of the edge
_LINKED = 10_000  # points × inputs: in many inputs, linking every point would cost half a wave
_WEIGHED = 500  # how many candidates are compared by what they would teach


def propose(
    state: FittedWave,
    n: int,
    rule: str,
    rng: np.random.Generator,
    taken: Floats,
    *,
    probe: bool,
    repeat: bool = False,
) -> Floats:
    """Return up to `n` points of the region that repeat neither each other nor `taken`.

    With `probe`, a third of them go where an input has had no run, or else outside a region that is
    nearly settled. An empty region then gives the least implausible points instead of an error.
    With `repeat`, a stochastic simulator gets an earlier setting again where that teaches more.
    """
    cube = state.settings.cube
    scorer = state.scorer
    draws = state.record.draws
    used = cube.features(taken)
    if state.empty and probe:
        pool = _least_implausible(state, n, rng)
        pool = pool[distinct_rows(cube.features(pool), used)]
        return pool[farthest_first(cube.features(pool), n, used)]
    state.require_points("\nTo run where it comes closest, ask with probe=True.")
    pool = draws.points
    if len(pool) < 4 * n:
        pool = state.sample(4 * n if n < 10_000 else n + n // 2, rng)
    if draws.strays is not None:
        pool = np.vstack([pool, draws.strays])
    rows = distinct_rows(cube.features(pool), used)
    if len(rows) < n and scorer.runs.noisy.any():
        rows = distinct_rows(cube.features(pool))  # another replicate still teaches something
    pool = _likely_to_run(scorer, pool[rows], n)
    probes = pool[:0]
    if probe and state.record.run_diagnostics.unexplored:
        probes = _unexplored(state, -(-n // 3), used, rng)
    elif (
        probe and rule == "even" and len(pool) and state.record.progress.precision >= _PROBING_FROM
    ):
        probes = _probes(scorer, n // 3, used, rng)
    elif rule == "even" and len(pool) > n and _worth_aiming(state):
        probes = _aimed(scorer, pool, n // 3, used)
        pool = pool[distinct_rows(cube.features(pool), cube.features(probes))]
    with one_blas_thread():
        count = n - len(probes)
        again = pool[:0]
        if repeat and scorer.runs.noisy.any() and rule == "even":
            again = scorer.runs.unit[(np.abs(scorer.runs.unit - 0.5) <= 0.5).all(axis=1)]
            again = rng.permutation(again[scorer.inside(again)])[: _WEIGHED // 2]
        inside = pool[:0]
        if count > 0:
            inside = np.vstack([pool, again])[_choose(state, pool, again, count, rule, rng)]
    return np.vstack([inside, probes])


def _worth_aiming(state: FittedWave) -> bool:
    """Tell whether even runs would seldom match, and the emulators know enough to do better.

    While they rule out little, runs at the best places known only hide those not yet found.
    """
    record = state.record
    few = record.run_diagnostics.matches < _ENOUGH_MATCHES * len(record.run_counts.ok_ids)
    return few and max(record.progress.precision, state.volume.value) < _AIMING_BELOW


def _aimed(scorer: Scorer, pool: Floats, n: int, used: Floats) -> Floats:
    """Return points that are likely to match, and spread over all the ground where that is so."""
    if not n or scorer.settings.textbook:
        return pool[:0]
    cube = scorer.cube
    pool = likely(scorer, pool[: max(8 * n, 300)], 4 * n)
    pool = pool[distinct_rows(cube.features(pool), used)][: 2 * n]
    return pool[farthest_first(cube.features(pool), n, used)]


def _likely_to_run(scorer: Scorer, pool: Floats, n: int) -> Floats:
    """Drop the points that are more likely to crash than not, as long as enough are left."""
    if scorer.emulator_set.crashes is None or len(pool) <= 2 * n:
        return pool
    margin = scorer.emulator_set.crashes.margin(scorer.cube.features(pool))
    return pool[margin >= min(0, np.sort(margin)[-2 * n])]


def _choose(
    state: FittedWave, pool: Floats, again: Floats, n: int, rule: str, rng: np.random.Generator
) -> Ints:
    """Return rows of `pool`, or beyond it of the earlier settings that may be run `again`."""
    scorer = state.scorer
    features = state.settings.cube.features(pool)
    if n >= len(pool) or rule == "uniform":
        return rng.permutation(len(pool))[:n]
    if rule == "maximin":
        return farthest_first(features, n, scorer.runs.features)
    if rule == "variance":
        variance = scorer.moments(features, facing=False)[1]
        scaled = np.where(np.isinf(variance), 0, variance) / scorer.training.tolerances**2
        return np.argsort(-scaled.max(axis=1), kind="stable")[:n]
    if len(leads := _leads(scorer, features, n // 2, rng)):
        rest = np.setdiff1d(np.arange(len(pool)), leads)
        return np.concatenate(
            [leads, rest[_evenly(state, pool[rest], again[:0], n - len(leads), rng)]]
        )
    return _evenly(state, pool, again, n, rng)


def _leads(scorer: Scorer, features: Floats, n: int, rng: np.random.Generator) -> Ints:
    """Return up to `n` points that deserve more than their share of the runs.

    While an output has varied in too few runs to emulate, those lie around the best run. Else they
    are the few that only doubt keeps far from a long array: a run rules out each one's corner.
    """
    training = scorer.training
    best = int(np.argmin(training.distance))
    if NEARLY_FLAT not in scorer.emulator_set.left_out.values() or np.ptp(training.distance) == 0:
        far = np.flatnonzero(far_off(scorer.criterion, scorer.emulator_set, features))
        count = min(2 * n // 3, 20 * n * len(far) // len(features))
        count *= 3 * len(far) < len(features) and not scorer.settings.textbook
        return far[farthest_first(features[far], min(count, len(far)), scorer.runs.features)]
    apart = ((features - scorer.runs.features[best]) ** 2).sum(axis=1)
    return rng.permutation(np.argsort(apart, kind="stable")[: max(len(apart) // 20, n)])[:n]


def _evenly(
    state: FittedWave, pool: Floats, again: Floats, n: int, rng: np.random.Generator
) -> Ints:
    scorer = state.scorer
    features = state.settings.cube.features(pool)
    pieces = label_pieces(state.level_set, pool, rng, max(_LINKED // pool.shape[1], 100))
    cells = _cells(features, pieces, n, rng)
    each = max(_WEIGHED // n, 2 * (len(again) > 0 and n <= _WEIGHED))
    if each < 2:
        return np.array([cell[0] for cell in cells])
    rows = np.concatenate([cell[:each] for cell in cells])
    options = np.split(np.arange(len(rows)), np.cumsum([len(cell[:each]) for cell in cells])[:-1])
    repeats = scorer.cube.features(again)
    learning = VarianceReduction(scorer, np.vstack([features[rows], repeats]), len(rows))
    chosen = []
    if len(again):  # each is an option in the cell that it lies in
        homes = np.searchsorted(
            [own[-1] for own in options], cdist(repeats, features[rows]).argmin(axis=1)
        )
        options = [
            np.append(own, len(rows) + np.flatnonzero(homes == k)) for k, own in enumerate(options)
        ]
        rows = np.append(rows, len(pool) + np.arange(len(again)))
    for turn, k in enumerate(rng.permutation(n)):
        # The most telling point of a cell is usually on an edge, so some are left to chance.
        pick = options[k][0] if turn < n // 5 else learning.best(options[k])
        learning.assume_run(pick)
        chosen.append(rows[pick])
    return np.array(chosen)


def _cells(features: Floats, pieces: Ints, n: int, rng: np.random.Generator) -> list[Ints]:
    """Cut the points into `n` compact cells, each in random order and within one piece.

    The largest pieces get a cell each, up to half of all, and the rest go by size.
    """
    pieces = np.minimum(pieces, max(n // 2 - 1, 0))
    sizes = np.bincount(pieces)
    counts = np.minimum(sizes, 1)
    ideal = sizes * n / sizes.sum()
    counts = np.maximum(counts, ideal.astype(int) - len(sizes))
    while counts.sum() < n:
        counts[np.argmax(np.where(counts < sizes, ideal - counts, -np.inf))] += 1
    todo = [(rng.permutation(np.flatnonzero(pieces == k)), c) for k, c in enumerate(counts) if c]
    cells = []
    while todo:
        rows, count = todo.pop()
        if count == 1:
            cells.append(rows)
            continue
        centred = features[rows] - features[rows].mean(axis=0)
        order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
        cut = len(rows) * (count // 2) // count
        todo.append((rows[np.sort(order[:cut])], count // 2))
        todo.append((rows[np.sort(order[cut:])], count - count // 2))
    return cells


def _unexplored(state: FittedWave, n: int, used: Floats, rng: np.random.Generator) -> Floats:
    """Return points where some input has had no run, as far as can be from every run."""
    cube = state.settings.cube
    pool = prior_draws(cube, max(2000, 40 * n), rng)
    unit = cube.to_unit(cube.from_unit(pool))
    fresh = np.zeros(len(pool), dtype=bool)
    for stretch in state.record.run_diagnostics.unexplored:
        column = unit[:, list(cube.inputs).index(stretch.input)]
        fresh |= (stretch.low <= column) & (column <= stretch.high)
    pool = pool[fresh][distinct_rows(cube.features(pool[fresh]), used)]
    return pool[farthest_first(cube.features(pool), n, used)]


def _probes(scorer: Scorer, n: int, used: Floats, rng: np.random.Generator) -> Floats:
    """Return points that are only narrowly ruled out, as far as can be from every run."""
    cube = scorer.cube
    pool = prior_draws(cube, max(3000, 40 * n), rng)
    scores = scorer.score(pool)
    outside = np.flatnonzero(scores > scorer.criterion.cutoff)
    pool = pool[outside[np.argsort(scores[outside], kind="stable")[: len(outside) // 10]]]
    if scorer.emulator_set.crashes is not None:
        pool = pool[scorer.emulator_set.crashes.margin(cube.features(pool)) > 0]
    pool = pool[distinct_rows(cube.features(pool), used)]
    return pool[farthest_first(cube.features(pool), n, used)]


def _least_implausible(state: FittedWave, n: int, rng: np.random.Generator) -> Floats:
    """Return the best few per cent of the space, and points from there towards the very best."""
    cube = state.settings.cube
    best = state.record.draws.best
    assert best is not None
    draws = prior_draws(cube, max(100 * n, 2000), rng)
    if state.record.explanation is not None and state.record.explanation.unvaried:
        return draws  # the score is flat, so anywhere is as good
    wide = draws[np.argsort(state.scorer.score(draws), kind="stable")[: 2 * n]]
    near = best + rng.random((2 * n, 1)) ** 2 * (wide - best)
    return np.vstack([wide, near[cube.allowed(near)]])
