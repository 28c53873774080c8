"""The default strategy: cut the region into cells, and run the most telling point of each."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from histmatch._types import Floats, Ints
from histmatch.matching.design.request import CandidateRuns
from histmatch.matching.design.variance_reduction import VarianceReduction
from histmatch.matching.scoring import Scorer
from histmatch.models.omissions import Reason
from histmatch.samplers._pieces import label_pieces

MOST_COMPARED = 500  # candidates, by what they would teach


def evenly(candidates: CandidateRuns, n: int, rng: np.random.Generator) -> Ints:
    """Return rows that cover every piece of the region, after any that deserve priority."""
    scorer = candidates.wave.scorer
    if not _awaits_variation(scorer):
        return _one_per_cell(candidates, n, rng)
    first = _around_best_run(scorer, candidates.features, n // 2, rng)
    rest = np.setdiff1d(np.arange(len(candidates.points)), first)
    others = replace(candidates, points=candidates.points[rest], repeats=candidates.repeats[:0])
    return np.concatenate([first, rest[_one_per_cell(others, n - len(first), rng)]])


def _awaits_variation(scorer: Scorer) -> bool:
    """Tell whether an output has varied in too few runs to emulate, and some run is the best."""
    omissions = scorer.emulator_set.left_out.values()
    flat = any(omission.reason is Reason.NEARLY_FLAT for omission in omissions)
    return flat and bool(np.ptp(scorer.training.distance) != 0)


def _around_best_run(scorer: Scorer, features: Floats, n: int, rng: np.random.Generator) -> Ints:
    """Return `n` rows at random from the twentieth that lie nearest to the best run."""
    best = int(np.argmin(scorer.training.distance))
    distances = ((features - scorer.runs.features[best]) ** 2).sum(axis=1)
    nearest = np.argsort(distances, kind="stable")[: max(len(distances) // 20, n)]
    return rng.permutation(nearest)[:n]


def _one_per_cell(candidates: CandidateRuns, n: int, rng: np.random.Generator) -> Ints:
    """Return a row from each of `n` cells: mostly the one that would teach most."""
    wave = candidates.wave
    points = candidates.points
    features = candidates.features
    pieces = label_pieces(wave.level_set, points, rng, rough=True)
    cells = _cells(features, pieces, n, rng)
    per_cell = MOST_COMPARED // n
    if len(candidates.repeats) and n <= MOST_COMPARED:
        per_cell = max(per_cell, 2)
    if per_cell < 2:
        return np.array([cell[0] for cell in cells])

    # Each cell's `options` are places in `rows`, which lists all that is compared.
    cells = [cell[:per_cell] for cell in cells]
    rows = np.concatenate(cells)
    options = np.split(np.arange(len(rows)), np.cumsum([len(cell) for cell in cells])[:-1])
    repeats = wave.settings.cube.features(candidates.repeats)
    reduction = VarianceReduction(wave.scorer, np.vstack([features[rows], repeats]), len(rows))
    if len(repeats):  # each is an option in the cell that it lies in
        neighbours = cdist(repeats, features[rows]).argmin(axis=1)
        homes = np.searchsorted([own[-1] for own in options], neighbours)
        options = [
            np.append(own, len(rows) + np.flatnonzero(homes == k)) for k, own in enumerate(options)
        ]
        rows = np.append(rows, len(points) + np.arange(len(repeats)))

    chosen = []
    for turn, k in enumerate(rng.permutation(n)):
        # The most telling point of a cell is usually on an edge, so some are left to chance.
        pick = options[k][0] if turn < n // 5 else reduction.best(options[k])
        reduction.assume_run(pick)
        chosen.append(rows[pick])
    return np.array(chosen)


def _cells(features: Floats, pieces: Ints, n: int, rng: np.random.Generator) -> list[Ints]:
    """Return the rows of `n` compact cells, each in random order and within one piece.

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
