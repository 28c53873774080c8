"""The three ways to find scenarios."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError, check_count, check_number, listing
from histmatch._types import Seed
from histmatch.analysis._propagation.result import Propagation
from histmatch.analysis._scenarios.axes import Axes, Sides
from histmatch.analysis._scenarios.cases import Cases, Step
from histmatch.analysis._scenarios.evidence import Labelled, Scored
from histmatch.analysis._scenarios.prim import cover
from histmatch.analysis._scenarios.result import Box, Scenarios, describe
from histmatch.analysis._scenarios.separation import separate
from histmatch.analysis._scenarios.tree import leaves
from histmatch.analysis._shared.checks import check_share
from histmatch.analysis._shared.draws import doubt_of
from histmatch.analysis._shared.sources import as_wave
from histmatch.analysis._shared.subject import Source
from histmatch.matching.region import Region
from histmatch.problem.inputs import Categorical
from histmatch.problem.space import Space

MOST_BOXES, MOST_DRAWS = 30, 100_000


def scenarios(
    source: Source | pd.DataFrame,
    *,
    space: Space | Mapping[str, Any] | None = None,
    labels: Any = None,
    coverage: float = 0.9,
    max_boxes: int = 6,
    n: int = 1000,
    seed: Seed = 0,
) -> Scenarios:
    """Describe a region by a few boxes, found from a uniform sample of it.

    Inputs are ranked by their Kolmogorov-Smirnov distance from the prior. Conditioning on the
    peaks of their kernel densities, one input after another, separates the parts of the region.

    Parameters
    ----------
    source
        A study, a wave or its region, the result of `sample_region`; or a table of runs that follow
        the prior, or a propagation over it.
    space
        For a table: the inputs. Without it, every column that varies is one.
    labels
        For a table: a boolean for each run, true if it is of interest, or the column of them.
    coverage
        The least share of the sample that the boxes must hold together.
    max_boxes
        The most boxes. One more is used only if it makes the whole 30% denser.
    n
        How many fresh draws measure the coverage, and the density of each box.
    seed
        The source of all randomness.
    """
    coverage = check_share("coverage", coverage, whole=True)
    max_boxes = check_count("max_boxes", max_boxes, most=MOST_BOXES)
    rng = np.random.default_rng(seed)
    evidence = _evidence(source, space, labels, n, rng)
    axes = Axes.of(evidence.space, evidence.points())
    return _result(source, evidence, axes, separate(axes, coverage, max_boxes, rng))


def prim(
    source: Source | pd.DataFrame,
    *,
    space: Space | Mapping[str, Any] | None = None,
    labels: Any = None,
    density: float = 0.8,
    coverage: float = 0.9,
    max_boxes: int = 6,
    patience: float = 0.05,
    rotate: bool = False,
    n: int = 1000,
    seed: Seed = 0,
) -> Scenarios:
    """Find boxes by PRIM: peel thin slabs off, paste some back, and repeat on what is left.

    Parameters
    ----------
    source, space, labels, n, seed
        As for `scenarios`, but runs need not follow the prior. Of a region, draws are labelled.
    density
        The density at which peeling has gone far enough. If no box reaches it, the one with the
        greatest coverage × density is taken.
    coverage, max_boxes
        Covering stops at either, or when a further box would add under 5% or mostly repeat others.
    patience
        The share of a box that one peel takes off.
    rotate
        Whether to peel along the principal components of the cases of interest. Limits are then
        on weighted sums of inputs.
    """
    density, coverage = (
        check_share("density", density, whole=True),
        check_share("coverage", coverage, whole=True),
    )
    max_boxes = check_count("max_boxes", max_boxes, most=MOST_BOXES)
    if not 0.01 <= check_number("patience", patience) <= 0.3:
        raise InputError(f"patience must be from 0.01 to 0.3; got {patience:g}.")
    if not isinstance(rotate, bool):
        raise InputTypeError(f"rotate must be True or False; got {rotate!r}.")
    evidence = _evidence(source, space, labels, n, np.random.default_rng(seed))
    cases = evidence.cases()
    if rotate:
        cases = Cases(cases.axes.rotate(cases.wanted, cases.weights), cases.wanted, cases.weights)
    found = cover(cases, density, coverage, max_boxes, patience)
    return _result(
        source,
        evidence,
        cases.axes,
        [box for box, _ in found],
        [path for _, path in found],
        density,
    )


def cart(
    source: Source | pd.DataFrame,
    *,
    space: Space | Mapping[str, Any] | None = None,
    labels: Any = None,
    density: float = 0.5,
    max_leaves: int = 16,
    n: int = 1000,
    seed: Seed = 0,
) -> Scenarios:
    """Find boxes among the leaves of a classification tree.

    Parameters
    ----------
    source, space, labels, n, seed
        As for `prim`.
    density
        The least density of a leaf that becomes a box. It must also add 5% of coverage.
    max_leaves
        The size of the tree, counting the leaves that are of no interest.
    """
    density = check_share("density", density, whole=True)
    max_leaves = check_count("max_leaves", max_leaves, least=2, most=500)
    rng = np.random.default_rng(seed)
    evidence = _evidence(source, space, labels, n, rng)
    cases = evidence.cases()
    boxes = leaves(cases, max_leaves, density, int(rng.integers(2**31)))
    return _result(source, evidence, cases.axes, boxes)


def _evidence(
    source: Any, space: Any, labels: Any, n: int, rng: np.random.Generator
) -> Labelled | Scored:
    n = check_count("n", n, least=100, most=MOST_DRAWS)
    if isinstance(source, pd.DataFrame):
        return Labelled.of(source, labels, space)
    if isinstance(source, Propagation):
        return Labelled.of(source.points.join(source.outputs), labels, space or source.space)
    source = as_wave(source) if isinstance(source, Region) else source
    if not isinstance(source, Source):
        raise InputTypeError(
            "expected a Study, a Wave, a Region, the result of sample_region, a Propagation or a "
            f"DataFrame of runs; got {type(source).__name__}. Boxes divide cases of interest from "
            "the others, and a prior or a posterior has no such division."
        )
    if labels is not None:
        raise InputError("labels= is only for a table, such as study.runs with space=study.space.")
    if space is not None:
        raise InputError("the source has its own inputs; leave out space=.")
    # A stream of its own, or the seed that drew the sample would draw it again as "fresh".
    return Scored.of(source, n, np.random.default_rng(rng.integers(2**63, size=4)))


def _ranking(evidence: Labelled | Scored) -> pd.Series:
    from scipy import stats

    points, reference, found = evidence.points(), evidence.reference(), {}
    for name, kind in evidence.space.items():
        if isinstance(kind, Categorical):
            # The greatest KS distance over all orders of the categories.
            ours, theirs = (t[name].value_counts(normalize=True) for t in (points, reference))
            found[name] = ours.sub(theirs, fill_value=0).abs().sum() / 2
        else:
            pair = (table[name].to_numpy(dtype=float) for table in (points, reference))
            found[name] = stats.ks_2samp(*pair, method="asymp").statistic
    ranking = pd.Series(found, name="ks_distance", dtype=float).rename_axis("input")
    return ranking.sort_values(ascending=False, kind="stable")


def _result(
    source: Any,
    evidence: Labelled | Scored,
    axes: Axes,
    found: list[Sides],
    paths: list[list[Step]] | None = None,
    wanted: float = 0.0,
) -> Scenarios:
    space, limits = evidence.space, [axes.limits(box) for box in found]
    points, (*each, (coverage, density)) = evidence.measure(limits)
    order = sorted(range(len(found)), key=lambda k: -each[k][0].value)
    boxes = tuple(Box(limits[k], *each[k], space) for k in order)
    trajectory = None
    if paths is not None:
        rows = [
            (number, count, step.coverage, step.density, describe(axes.limits(step.box)))
            for number, k in enumerate(order, 1)
            for count, step in enumerate(paths[k][:-1])
        ]
        columns = ["scenario", "step", "coverage", "density", "description"]
        trajectory = pd.DataFrame(rows, columns=columns)
        trajectory.attrs["pasted"] = [(paths[k][-1].coverage, paths[k][-1].density) for k in order]
    fresh, notes = isinstance(evidence, Scored), []
    if thin := [n for n, box in enumerate(boxes, 1) if box.density.value < wanted - 0.005]:
        notes.append(
            f"Scenario {listing(thin)} is less dense than the {100 * wanted:g}% asked for: no "
            "denser box held enough of the cases. Try a smaller patience, or rotate=True."
        )
    if not fresh:
        notes.append(
            "There is no score to test fresh draws with. The figures come from the runs that the "
            "boxes were fitted to, so they are likely to be too high."
        )
    if not boxes:
        notes.append("No box is dense enough. Lower density, raise max_leaves, or use scenarios().")
    elif density.value < 0.25:
        notes.append(
            "Most settings in these boxes are not of interest: the boxes say where to look, not "
            "what will do. A lower coverage, more boxes or prim(rotate=True) may fit more closely."
        )
    if boxes and coverage.value < 0.5:
        notes.append(
            "Most settings of interest lie outside these boxes. Lower density, or raise coverage."
        )
    ranking, notes = _ranking(evidence), [*notes, *doubt_of(source)[1]]
    return Scenarios(boxes, coverage, density, fresh, ranking, trajectory, points, space, (*notes,))
