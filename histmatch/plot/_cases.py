"""The cases of a Monte Carlo study."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from histmatch._errors import InputError, check_count
from histmatch._types import Bools, Floats, Ints
from histmatch.analysis._propagation.curves import along
from histmatch.analysis._propagation.result import (
    Propagation,
    case_ids,
    chosen_outputs,
    counted,
    of,
)
from histmatch.analysis._shared.checks import check_names, check_result, choose_outputs
from histmatch.analysis._shared.simulator import comparable, own_labels
from histmatch.plot._axes import input_axis, label_axis, time_axis, value_axis
from histmatch.plot._colours import BLUE, INK, ORANGE, RED, SKY
from histmatch.plot._curves import curves_of
from histmatch.plot._figures import axes, check_canvas, figure, finish, legend_above
from histmatch.plot._text import heading, label, with_labels
from histmatch.problem.elements import array_name, arrays_among
from histmatch.problem.indexes import axis_of
from histmatch.problem.labels import Axis


class _Marked(NamedTuple):
    """Cases that are drawn on top, with their colour and their name in the legend."""

    ids: Ints
    colour: str
    name: str


def _marked(result: Propagation, highlight: Iterable[int] | int | None) -> list[_Marked]:
    """Return the highlighted cases and the median case, if there are any."""
    check_result(result, Propagation, "propagate")
    chosen = case_ids(result, [] if highlight is None else highlight)
    name = f"case {chosen[0]}" if len(chosen) == 1 else f"{len(chosen)} chosen"
    median = case_ids(result, ~counted(result))
    groups = [_Marked(chosen, ORANGE, name), _Marked(median, INK, "median case")]
    return [group for group in groups if len(group.ids)]


def _canvas(ax: Axes | None, solid: bool = False) -> Any:
    """Return the axes to draw on, which have three dimensions if `solid`."""
    check_canvas(ax=ax)
    if ax is not None and (ax.name == "3d") != solid:
        raise InputError(f"this plot needs axes {'with' if solid else 'without'} projection='3d'.")
    if ax is None and solid:
        made = figure(None, 6.4, 5).add_subplot(projection="3d", computed_zorder=False)
        made.set_box_aspect(None, zoom=0.85)
        made.tick_params(labelsize="small")
        made.zaxis.set_tick_params(pad=6)
        made.xaxis.labelpad = 8
        made.yaxis.labelpad = 10
        made.zaxis.labelpad = 16
        return made
    return axes(ax)


def _column(result: Propagation, name: str | None) -> pd.Series:
    table = pd.concat([result.outputs, result.inputs], axis=1)
    if name is None:
        name = choose_outputs(result.outputs.columns, None)[0]
    if name not in table and (own := arrays_among(result.outputs.columns).get(name)):
        raise InputError(f"{name!r} is an array; name an element, as in {own[0]!r}.")
    if name in result.outputs:
        comparable(result.outputs[[name]], named=True)
    if name not in table and array_name(name) in map(array_name, result.outputs.columns):
        return table[chosen_outputs(result, name)[0]].rename(name)
    return table[check_names("input or output", [name], list(table.columns))[0]]


def _placed(ax: Axes, side: Any, result: Propagation, column: pd.Series) -> pd.Series:
    """Name an axis after a column, and return where its values lie on that axis."""
    axis = getattr(ax, f"{side}axis")
    axis.set_label_text(heading(column.name, 40))
    if pd.api.types.is_numeric_dtype(column):
        kind = result.space.get(str(column.name))
        if kind is not None and kind.log and ax.name != "3d":
            low = float(column.min())
            high = float(column.max())
            margin = (high / low) ** 0.05 if high > low else 1.1
            input_axis(ax, side, str(column.name), kind, (low / margin, high * margin), width=40)
        elif not pd.api.types.is_integer_dtype(column):
            value_axis(ax, side, 4 if ax.name == "3d" else 5)
        return column.astype(float)
    texts = column.dropna().astype(str)
    choices = sorted(texts.unique())
    step = -(-len(choices) // 20)
    axis.set_ticks(range(0, len(choices), step), [label(c, 14, 2) for c in choices[::step]])
    return texts.map({c: float(k) for k, c in enumerate(choices)}).reindex(column.index)


def _finish(ax: Axes, result: Propagation, shown: int, keys: Sequence[Artist]) -> Axes:
    total = int(counted(result).sum())
    count = f"{total:,}" if shown == total else f"{shown:,} of {total:,}"
    how = "simulated" if result.emulator_share is None else "emulated"
    words = f"{count} {how} cases{of(result)} over {result.over}"
    legend_above(ax, [Line2D([], [], color=BLUE, label=words), *keys], 2)
    return finish(ax)


def _rules(ax: Axes, values: pd.Series, marked: list[_Marked]) -> list[Artist]:
    transform = ax.get_xaxis_transform()
    return [
        ax.vlines(
            values[ids].dropna(),
            0,
            1 if len(ids) < 6 else 0.06,
            colour,
            label=name,
            transform=transform,
            lw=1.3,
        )
        for ids, colour, name in marked
    ]


@with_labels
def histogram(
    result: Propagation,
    x: str | None = None,
    *,
    bins: int = 30,
    highlight: Iterable[int] | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the distribution of `x`, an input or output; by default the first output.

    `highlight` is a case's number, several of them, or a mask.
    """
    marked = _marked(result, highlight)
    column = _column(result, x)
    bins = check_count("bins", bins, most=10_000)
    ax = _canvas(ax)
    values = _placed(ax, "x", result, column)
    sample = values[counted(result)].dropna().to_numpy()
    distinct, counts = np.unique(sample, return_counts=True)
    if len(distinct) <= bins and not (distinct % 1).any():
        ax.bar(distinct, counts, 0.8, color=SKY, ec=BLUE, lw=0.6)
    else:
        logged = ax.get_xscale() == "log"
        edges = np.geomspace(sample.min(), sample.max(), bins + 1).tolist() if logged else bins
        ax.hist(sample, edges, color=SKY, ec=BLUE, lw=0.6)
    ax.set_ylabel("Cases")
    return _finish(ax, result, len(sample), _rules(ax, values, marked))


@with_labels
def ecdf(
    result: Propagation,
    x: str | None = None,
    *,
    highlight: Iterable[int] | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the share of cases at or below each value. The arguments are as in `histogram`."""
    marked = _marked(result, highlight)
    column = _column(result, x)
    ax = _canvas(ax)
    values = _placed(ax, "x", result, column)
    sample = values[counted(result)].dropna()
    ax.ecdf(sample, color=BLUE)
    ax.set_ylabel("Share of cases at or below")
    return _finish(ax, result, len(sample), _rules(ax, values, marked))


@with_labels
def scatter(
    result: Propagation,
    x: str,
    y: str,
    z: str | None = None,
    *,
    highlight: Iterable[int] | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cases by two or three inputs or outputs. Failed ones are crosses, if they fit."""
    marked = _marked(result, highlight)
    columns = [_column(result, name) for name in (x, y, z) if name is not None]
    ax = _canvas(ax, solid=z is not None)
    placed = [_placed(ax, side, result, c) for side, c in zip("xyz", columns, strict=False)]
    table = pd.concat(placed, axis=1).dropna()

    def draw(ids: Iterable[int], **style: Any) -> Artist:
        style |= {} if z is None else {"depthshade": False}
        marks: Artist = ax.scatter(*table[table.index.isin(ids)].to_numpy().T, **style)
        return marks

    failed = table.index.intersection(result.failed.index)
    usual = table.index[counted(result)[table.index]]
    draw(usual.difference(failed), s=9, color=BLUE, alpha=0.5, lw=0, rasterized=len(table) > 2000)
    keys = [draw(failed, s=18, color=RED, marker="x", lw=1, label="failed")] if len(failed) else []
    keys += [draw(ids, s=30, color=c, ec="white", lw=0.5, label=name) for ids, c, name in marked]
    return _finish(ax, result, len(usual), keys)


def _evenly(rows: Ints, most: int) -> Ints:
    return rows.take(np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(np.intp))


def _own_steps(ax: Axes, result: Propagation, name: str, marked: list[_Marked], most: int) -> Axes:
    """Draw each case's curve at its own labels."""
    curves = result.outputs[name].dropna()
    cases = _evenly(curves.index[counted(result)[curves.index]].to_numpy(), most)
    for curve in curves[curves.index.isin(cases)]:
        ax.plot(axis_of(curve.index).places, curve.to_numpy(), color=BLUE, lw=0.6, alpha=0.25)
    for ids, colour, _ in marked:
        for curve in curves[curves.index.isin(ids)]:
            ax.plot(axis_of(curve.index).places, curve.to_numpy(), color=colour, lw=1.4)
    label_axis(ax, "x", axis_of(curves.iloc[0].index))
    ax.set_ylabel(heading(name, 40))
    keys = [Line2D([], [], color=colour, label=words) for _, colour, words in marked]
    return _finish(ax, result, len(cases), keys)


def _by_labels(
    ax: Axes,
    result: Propagation,
    columns: list[str],
    axis: Axis,
    marked: list[_Marked],
    most: int,
) -> Axes:
    """Draw a labelled array: a curve for each case and site, or a dot for each station."""
    curves = curves_of((axis,))
    values = result.outputs[columns].astype(float)
    usable = values.index[counted(result) & values.notna().any(axis=1)]
    cases = _evenly(usable.to_numpy(), most)
    palette = colormaps["Dark2"](range(8))
    named = 1 < len(curves.rows) <= len(palette)
    form = "-" if curves.joined else "."
    keys = [Line2D([], [], color=colour, label=words) for _, colour, words in marked]
    for k, (site, rows) in enumerate(curves.rows.items()):
        x = curves.axis.places[rows]
        own = values.iloc[:, rows]
        ax.plot(x, own.loc[cases].T, form, color=palette[k] if named else BLUE, lw=0.6, alpha=0.25)
        for ids, colour, _ in marked:
            ax.plot(x, own.loc[ids].T, form, color=colour, lw=1.4, zorder=3)
        if named:
            keys.append(Line2D([], [], color=palette[k], label=label(site, 18, 1)))
    value_axis(ax, "y", 6)
    label_axis(ax, "x", curves.axis)
    ax.set_ylabel(heading(array_name(columns[0]), 40))
    return _finish(ax, result, len(cases), keys)


@with_labels
def spaghetti(
    result: Propagation,
    *outputs: str,
    times: ArrayLike | None = None,
    highlight: Iterable[int] | int | None = None,
    max_cases: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """Draw array outputs as a curve for each case: at most `max_cases`, and any highlighted.

    One array is drawn against `times`, its labels or its positions. Two or three are the
    coordinates of a path. Two with `times` are a path through time, in three dimensions.
    """
    marked = _marked(result, highlight)
    most = check_count("max_cases", max_cases)
    uneven = own_labels(result.outputs)
    known = [*arrays_among(result.outputs.columns), *uneven]
    if not known:
        raise InputError("no output is an array; hm.plot.histogram shows single numbers.")
    names = check_names("array output", outputs or known[:1], known)
    if len(names) == 1 and times is None and names[0] in uneven:
        return _own_steps(_canvas(ax), result, names[0], marked, most)
    comparable(result.outputs[[name for name in names if name in uneven]], named=True)
    arrays = [along(result, name) for name in names]
    if len(names) == 1 and times is None and (own := arrays[0][1]) is not None:
        return _by_labels(_canvas(ax), result, arrays[0][0], own, marked, most)
    parts: list[Floats] = [result.outputs[own].to_numpy(float) for own, _ in arrays]
    if timed := times is not None or len(parts) == 1:
        axis = time_axis(arrays[0][1] if times is None else times, parts[0].shape[1])
        parts.insert(0, axis.places[None])
        names.insert(0, axis.name)
    if len(parts) > 3 or len({part.shape[1] for part in parts}) > 1:
        sizes = ", ".join(f"{n} has {p.shape[1]}" for n, p in zip(names, parts, strict=True))
        raise InputError(f"curves need two or three coordinates of one length; {sizes}.")
    curves = np.stack(np.broadcast_arrays(*parts), axis=1)
    ax = _canvas(ax, len(parts) == 3)

    def draw(rows: Bools, colour: str, name: str) -> Artist:
        # NaN between the curves makes them one line, which is quick to draw.
        joined = np.pad(curves[rows], ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
        coordinates = joined.transpose(1, 0, 2).reshape(len(parts), -1)
        line: Artist = ax.plot(*coordinates, color=colour, lw=1.4, label=name)[0]
        return line

    usable = np.flatnonzero(counted(result) & np.isfinite(curves).all(axis=1).any(axis=1))
    rows = _evenly(usable, most)
    for row in rows:
        ax.plot(*curves[row], color=BLUE, lw=0.6, alpha=0.25)
    index = result.inputs.index
    keys = [draw(index.isin(ids), colour, name) for ids, colour, name in marked]
    for side, name in zip("xyz", names, strict=False):
        getattr(ax, f"{side}axis").set_label_text(heading(name, 40))
        value_axis(ax, side, 4 if len(parts) == 3 else 6)
    if timed and axis.kind != "number":
        label_axis(ax, "x", axis)
    return _finish(ax, result, len(rows), keys)
