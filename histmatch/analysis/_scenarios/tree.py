"""CART: the leaves of a classification tree, as boxes."""

from collections.abc import Iterator

import numpy as np

from histmatch.analysis._scenarios.axes import OPEN, Sides, within
from histmatch.analysis._scenarios.cases import Cases


def leaves(cases: Cases, most: int, density: float, seed: int) -> list[Sides]:
    """Grow a tree of at most `most` leaves, and return the branches with at least `density`."""
    from sklearn.tree import DecisionTreeClassifier

    axes = cases.axes
    everything = np.ones(len(cases.wanted), dtype=bool)
    # Categories have no order, so each gets a column of its own.
    columns = [
        (axis, code)
        for axis in range(len(axes.values))
        for code in (range(axes.categories[axis]) if axis in axes.categories else [None])
    ]
    levels = {}
    features = []
    for axis, code in columns:
        if code is None:
            # Ranks survive the tree's single precision, however narrow the region.
            levels[axis], ranks = np.unique(axes.values[axis], return_inverse=True)
        features.append(ranks if code is None else axes.values[axis] == code)
    model = DecisionTreeClassifier(
        criterion="entropy", max_leaf_nodes=most, min_samples_leaf=3, random_state=seed
    )
    tree = model.fit(np.transpose(features), cases.wanted, sample_weight=cases.weights).tree_

    def walk(node: int, box: Sides) -> Iterator[Sides]:
        children = tree.children_left[node], tree.children_right[node]
        if children[0] < 0:
            if cases.judge(box, everything).density >= density:
                yield box
            return
        axis, code = columns[tree.feature[node]]
        side = box.get(axis, OPEN if code is None else frozenset(range(axes.categories[axis])))
        if isinstance(side, frozenset):
            assert code is not None
            halves = [box | {axis: side - {code}}, box | {axis: frozenset({code})}]
        else:
            cut = float(levels[axis][int(tree.threshold[node]) :][:2].mean())
            halves = [box | {axis: (side[0], cut)}, box | {axis: (cut, side[1])}]
        below = [b for child, half in zip(children, halves, strict=True) for b in walk(child, half)]
        yield from [box] if below == halves else below

    kept: list[Sides] = []
    left = everything
    for box in sorted(walk(0, {}), key=lambda box: -cases.judge(box, everything).coverage):
        # A leaf inherits the cuts that set other leaves apart, which it may not need.
        if cases.judge(box, left).coverage > 0:
            box = cases.prune(box, left, density)
        if cases.adds(box, left):
            kept.append(box)
            left = left & ~within(box, axes.values)
    return kept
