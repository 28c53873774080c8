"""The connected pieces of a region, from a sample of it."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from histmatch._types import Bools, Floats, Ints
from histmatch.samplers._chains.clustering import active_axes
from histmatch.samplers._chains.mixture import normal_scores
from histmatch.samplers._protocol import LevelSet, is_inside

_MOST_NODES = 1000
_NEIGHBOURS = 4
_BRIDGES = 12  # tried from each group in each round
_TRIALS = 5  # at once, in pulling a path inside
_PATIENCE = 3  # rounds that join nothing
_ALONG = (0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875)


def label_pieces(
    region: LevelSet, points: Floats, rng: np.random.Generator, *, rough: bool = False
) -> Ints:
    """Number the piece that each point of `region` lies in, from 0 for the one with most points.

    Two points are joined if the straight path between them stays inside the region, or can be
    bent into it. The score decides, not distance, so idle inputs and thin ridges do no harm. A gap
    narrower than an eighth of the distance between neighbouring points can be missed. Of many
    points only some are linked, and the others go with the nearest of those.

    If `rough`, near neighbours are taken to be joined and no path is bent, which costs few scores.
    """
    if len(points) < 2:
        return np.zeros(len(points), dtype=np.intp)
    axes = active_axes(points, normal_scores(points)) if len(points) >= 100 else np.arange(0)
    # Idle inputs would drown the distances along those that matter.
    weights = np.full(region.dim, 0.05 if len(axes) else 1.0)
    weights[axes] = 1
    places = points * weights / np.maximum(points.std(axis=0), 1e-300)
    order = rng.permutation(len(points))
    nodes, rest = np.split(order, [_MOST_NODES])
    labels = np.empty(len(points), dtype=np.intp)
    if rough:
        labels[nodes] = _link_roughly(region, points[nodes], places[nodes])
    else:
        labels[nodes] = _link(region, points[nodes], places[nodes], rng)
    for block in np.split(rest, range(4000, len(rest), 4000)):
        labels[block] = labels[nodes[cdist(places[block], places[nodes]).argmin(axis=1)]]
    rank = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    return np.asarray(rank[labels])


def _link(region: LevelSet, points: Floats, places: Floats, rng: np.random.Generator) -> Ints:
    n = len(points)
    distance = cdist(places, places)
    np.fill_diagonal(distance, np.inf)
    edges = np.empty((0, 2), dtype=np.intp)
    labels = np.arange(n)
    # In many inputs further neighbours are hardly farther, and cost less than bending a path.
    for partners in np.argsort(distance).T[: min(max(_NEIGHBOURS, region.dim // 3), n - 1)]:
        pairs = np.column_stack([np.arange(n), partners])[labels != labels[partners]]
        pairs = np.unique(np.sort(pairs, axis=1), axis=0)
        edges = np.vstack([edges, pairs[_straight(region, *points[pairs.T])]])
        labels = _groups(edges, n)
    failures = 0
    while failures < _PATIENCE and len(pairs := _closest_across(distance, labels)):
        starts = points[pairs[:, 0]]
        ends = points[pairs[:, 1]]
        joined = _straight(region, starts, ends)
        joined[~joined] = _bent(region, starts[~joined], ends[~joined], rng)
        if joined.any():
            edges = np.vstack([edges, pairs[joined]])
            labels = _groups(edges, n)
            continue
        # A group's nearest neighbours lie across a gap, but farther ones may not.
        tried = np.zeros((labels.max() + 1,) * 2, dtype=bool)
        tried[tuple(labels[pairs].T)] = True
        distance[(tried | tried.T)[np.ix_(labels, labels)]] = np.inf
        failures += 1
    return labels


def _link_roughly(region: LevelSet, points: Floats, places: Floats) -> Ints:
    distance = cdist(places, places)
    np.fill_diagonal(distance, np.inf)
    partners = np.argsort(distance)[:, : min(2 * _NEIGHBOURS, len(points) - 1)]
    pairs = np.column_stack([np.indices(partners.shape)[0].ravel(), partners.ravel()])
    lengths = distance[tuple(pairs.T)]
    joined = lengths <= 2 * np.median(lengths)
    joined[~joined] = _straight(region, *points[pairs[~joined].T])
    return _groups(pairs[joined], len(points))


def _groups(edges: Ints, n: int) -> Ints:
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(n, n))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.intp)


def _closest_across(distance: Floats, labels: Ints) -> Ints:
    """Return, for each group, the shortest links from its points to other groups."""
    across = np.where(labels[:, None] == labels, np.inf, distance)
    partner = across.argmin(axis=1)
    order = np.lexsort((across.min(axis=1), labels))
    place = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    chosen = order[(place < _BRIDGES) & np.isfinite(across.min(axis=1))[order]]
    return np.column_stack([chosen, partner[chosen]])


def _straight(region: LevelSet, starts: Floats, ends: Floats) -> Bools:
    """Tell which segments stay inside, dropping each as soon as it is seen to leave."""
    clear = np.ones(len(starts), dtype=bool)
    for along in _ALONG:
        if clear.any():
            probes = starts[clear] + along * (ends[clear] - starts[clear])
            clear[clear] = is_inside(region, probes)
    return clear


def _bent(region: LevelSet, starts: Floats, ends: Floats, rng: np.random.Generator) -> Bools:
    """Tell which paths can be bent inside, by halving them and pulling each middle in."""
    clear = np.ones(len(starts), dtype=bool)
    path = np.arange(len(starts))
    for _ in range(6):
        if not len(path):
            break
        middles, inside = _pull_in(region, starts, ends, rng)
        clear[path[~inside]] = False
        starts = np.vstack([starts, middles])
        ends = np.vstack([middles, ends])
        path = np.tile(path, 2)
        left = clear[path]
        left[left] = ~_straight(region, starts[left], ends[left])
        starts = starts[left]
        ends = ends[left]
        path = path[left]
    clear[path] = False
    return clear


def _pull_in(
    region: LevelSet, starts: Floats, ends: Floats, rng: np.random.Generator
) -> tuple[Floats, Bools]:
    """Search downhill from each segment's middle, across the segment and not far from it."""
    line = ends - starts
    centres = (starts + ends) / 2
    length = np.maximum(np.linalg.norm(line, axis=1, keepdims=True), 1e-300)
    line = line / length
    middles = centres.copy()
    reach = 0.1 * length
    scores = region.score(middles)
    for _ in range(12):
        rows = np.flatnonzero(scores > region.threshold)
        if not len(rows):
            break
        step = rng.standard_normal((_TRIALS, len(rows), region.dim)) / np.sqrt(region.dim)
        step -= (step * line[rows]).sum(axis=2, keepdims=True) * line[rows]
        sizes = reach[rows] * np.exp(rng.standard_normal((_TRIALS, len(rows), 1)))
        tried = np.clip(middles[rows] + sizes * step, 0, 1)
        found = region.score(tried.reshape(-1, region.dim), limit=float(scores[rows].max()))
        near = np.linalg.norm(tried - centres[rows], axis=2) <= 0.5 * length[rows, 0]
        found = np.where(near, found.reshape(near.shape), np.inf)
        best = found.argmin(axis=0), np.arange(len(rows))
        better = found[best] < scores[rows]
        middles[rows[better]] = tried[best][better]
        scores[rows[better]] = found[best][better]
        reach[rows] = np.where(
            better[:, None], np.sqrt(reach[rows] * sizes[best]), 0.4 * reach[rows]
        )
    return middles, scores <= region.threshold
