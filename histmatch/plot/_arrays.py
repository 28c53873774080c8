"""Series and fields against their targets."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from histmatch._errors import InputError
from histmatch.analysis._shared.sources import criterion_of
from histmatch.analysis._views.arrays import compare
from histmatch.matching.wave import Wave
from histmatch.plot._axes import band_name, calm_span, label_axis, time_axis, value_axis
from histmatch.plot._colours import INK, PALE, TARGET, ordered
from histmatch.plot._figures import axes, check_canvas, figure, finish, legend_above
from histmatch.plot._text import label
from histmatch.problem.labels import say
from histmatch.study.study import Study

_MOST_BARS = 60
_MOST_DRAWN = 4000  # points of each wave's curves; more only hide each other


def series(
    source: Study | Wave,
    output: str | None = None,
    *,
    times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the runs of an array output as curves, by wave, with the acceptable values.

    `output` defaults to the first array. Its labels place it on the x axis, or else `times`. An
    array of several dimensions is laid out flat. Of a long one, only some runs are drawn.
    """
    check_canvas(ax=ax)
    found = compare(source, output)
    value, low, high = (part.ravel() for part in (found.value, found.low, found.high))
    own = found.axes[0] if len(found.axes) == 1 else None
    axis = time_axis(own if times is None else times, len(value))
    if len(axis) != len(value):
        raise InputError(f"{found.name!r} has {len(value)} elements, but times has {len(axis)}.")
    seen = [k for k in np.argsort(axis.places, kind="stable") if not np.isnan(value[k])]
    x, value, low, high = (part[seen] for part in (axis.places, value, low, high))
    runs, long = found.runs.reshape(len(found.runs), -1)[:, seen], len(seen) > _MOST_BARS
    ax, colours = axes(ax, 9.5 if long else 7.6, 4.2), ordered(int(found.waves.max()))
    keys: list[Any] = []
    for wave in np.unique(found.waves).astype(int):
        curves = runs[found.waves == wave][: int(np.clip(_MOST_DRAWN // len(x), 3, 100))]
        lines = [np.column_stack([x, curve]) for curve in curves]
        look: dict[str, Any] = {"lw": 0.5 if long else 0.8, "alpha": 0.7}
        ax.add_collection(LineCollection(lines, colors=[colours[wave - 1]], **look))
        keys.append(Line2D([], [], color=colours[wave - 1], label=f"wave {wave}"))
    keys = keys[:: -(1 + (len(keys) - 1) // 4)][::-1]
    keys += ax.plot(x, runs[found.row], color=INK, lw=1, label="best run", zorder=3)
    tops, bottoms = runs.max(axis=1), runs.min(axis=1)
    span = calm_span(np.append(tops, bottoms), [*value, *low, *high, *runs[found.row]])
    style: dict[str, Any] = {"color": TARGET, "ms": 2 if long else 4, "mew": 0, "zorder": 4}
    band: Any
    if long:
        band = ax.fill_between(
            x, *np.clip([low, high], *span), color=TARGET, alpha=0.25, lw=0, zorder=2.5
        )
    else:
        reach = [np.where(np.isfinite(side), side, 0) for side in (value - low, high - value)]
        band = ax.errorbar(x, value, np.maximum(reach, 0), fmt="none", elinewidth=1, **style)
    band.set_label(band_name(criterion_of(source)) + ", with scatter" * found.noisy)
    for marker, rows in (
        ("^", np.isinf(high)),
        ("v", np.isinf(low)),
        ("o", np.isfinite(high - low)),
    ):
        ax.plot(x[rows], value[rows], marker, **style)
    ax.autoscale_view()
    label_axis(ax, "x", axis)
    ax.set_ylabel(label(found.name, 40))
    if source.targets[found.name].log:
        ax.set(yscale="log", ylim=(low.min() / 2, 2 * high.max()))
    else:
        ax.set_ylim(span)
        value_axis(ax, "y")
    legend_above(ax, [*keys, Line2D([], [], marker="o", ls="", label="target", **style), band], 7)
    return finish(ax)


def field(source: Study | Wave, output: str | None = None, *, fig: Figure | None = None) -> Figure:
    """Draw maps of a field as observed, in the best run, and of their difference in sds.

    Of more than two dimensions, the last two are drawn, where the best run misses most.
    """
    check_canvas(fig=fig)
    found = compare(source, output, dimensions=2)
    *others, down, across = found.axes
    worst = np.unravel_index(np.nanargmax(np.abs(found.misses)), found.misses.shape)[:-2]
    maps = [part[worst] for part in (found.value, found.runs[found.row], found.misses)]
    if across.key == "lat" or down.key in ("lon", "x"):
        down, across, maps = across, down, [part.T for part in maps]
    rows, columns = (np.argsort(axis.places) for axis in (down, across))
    maps = [part[np.ix_(rows, columns)] for part in maps]
    fig = figure(fig, 11.5, 3.6)
    cells = fig.subplots(1, 3, sharex=True, sharey=True)
    both = np.array(maps[:2])
    ends, most = np.nanquantile(both, [0.002, 0.998]), max(np.nanquantile(np.abs(maps[2]), 0.99), 3)
    looks = [("viridis", *ends)] * 2 + [("RdBu_r", -most, most)]
    titles = "Observed", f"Best run ({found.best})", "Run − observed"
    meshes = []
    for ax, values, (name, low, high), title in zip(cells, maps, looks, titles, strict=True):
        colours = colormaps[name].with_extremes(bad=PALE)
        where = across.places[columns], down.places[rows]
        meshes.append(
            ax.pcolormesh(*where, values, cmap=colours, vmin=low, vmax=high, rasterized=True)
        )
        ax.set_title(title, fontsize="medium")
        ax.tick_params(labelsize="small")
        label_axis(ax, "x", across)
    label_axis(cells[0], "y", down)
    where_ = f" at {say(tuple(others), map(int, worst))}" if others else ""
    fig.colorbar(meshes[0], ax=cells[:2], label=label(found.name + where_, 30), extend="both")
    fig.colorbar(meshes[2], ax=cells[2], label="Standard deviations", extend="both")
    return finish(fig)
