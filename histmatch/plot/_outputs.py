"""Outputs against their targets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from histmatch import analysis
from histmatch._errors import InputError
from histmatch._types import Seed
from histmatch.analysis._shared.checks import Outputs, check_names
from histmatch.analysis._shared.sources import as_wave, criterion_of
from histmatch.analysis._views.outputs import emulated, finished_runs, output_names
from histmatch.matching.wave import Wave, state_of
from histmatch.plot._axes import target_band, target_keys, time_axis, value_axis
from histmatch.plot._colours import PALE, PRIOR, REGION, SKY, TARGET, ordered
from histmatch.plot._figures import axes, check_canvas, finish, legend, legend_above, panels
from histmatch.plot._text import label
from histmatch.problem.targets import element_name
from histmatch.study.study import Study

FEW = 12
_MOST_CURVES = 100  # of each wave; more only hide each other


def spaced(names: Sequence[str], most: int) -> list[str]:
    """Return at most `most` names, evenly spaced from the first to the last."""
    return [names[k] for k in np.unique(np.linspace(0, len(names) - 1, most).round().astype(int))]


def _some(names: list[str], chosen: bool) -> tuple[list[str], str | None]:
    if chosen or len(names) <= FEW:
        return names, None
    return spaced(names, FEW), f"{FEW} of {len(names)} outputs"


def outputs(source: Study | Wave, outputs: Outputs = None, *, fig: Figure | None = None) -> Figure:
    """Draw the runs' outputs against their targets, by the wave that first learned from them.

    Of more than twelve outputs, twelve evenly spaced are shown.
    """
    names, note = _some(output_names(source, outputs), outputs is not None)
    runs = finished_runs(source)
    waves = runs["wave"].to_numpy()
    colours = np.array(ordered(waves.max()))[waves - 1]
    spots = waves + np.random.default_rng(0).uniform(-0.27, 0.27, len(runs))
    fig, cells = panels(fig, len(names))
    for ax, name in zip(cells, names, strict=True):
        ax.scatter(spots, runs[name], 11, colours, lw=0, zorder=2, rasterized=len(runs) > 2000)
        target_band(ax, "y", criterion_of(source), name)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        ax.set(xlim=(0.4, waves.max() + 0.6), xlabel="Wave", ylabel=label(name, 24))
    legend(fig, target_keys(), title=note)
    return finish(fig)


def output_densities(
    source: Study | Wave,
    outputs: Outputs = None,
    *,
    n: int = 2000,
    seed: Seed = 0,
    fig: Figure | None = None,
) -> Figure:
    """Draw the emulated outputs' distributions over the prior and over the region.

    Each is scaled to its own peak. Of more than twelve outputs, twelve evenly spaced are shown.
    """
    check_canvas(fig=fig)
    wave = as_wave(source)
    names, note = _some(emulated(wave, outputs), outputs is not None)
    table = analysis.output_samples(wave, names, n=n, seed=seed)
    fig, cells = panels(fig, len(names), size=(2.5, 1.8))
    styles: dict[str, Any] = {
        "prior": {"facecolor": PALE, "edgecolor": PRIOR},
        "region": {"facecolor": (SKY, 0.6), "edgecolor": REGION},
    }
    for ax, name in zip(cells, names, strict=True):
        for key, values in table[name].groupby(level=0):
            finite = values[np.isfinite(values)].to_numpy()
            if len(finite):
                # A few wild extrapolations must not squeeze the rest into one bar.
                low, high = np.quantile(finite, [0.005, 0.995])
                margin = 0.05 * (high - low) + 1e-9 * abs(high) or 1e-9
                counts, edges = np.histogram(finite, 24, (low - margin, high + margin))
                ax.stairs(counts / counts.max(), edges, fill=True, lw=0.8, **styles[str(key)])
        target_band(ax, "x", state_of(wave).settings.criterion, name)
        ax.set(xlabel=label(name, 28), yticks=[], ylim=(0, 1.08))
        ax.spines["left"].set_visible(False)
    keys = [Patch(label=key, **styles[key]) for key in table.index.unique(0)]
    legend(fig, [*keys, *target_keys()], 4, title=note)
    return finish(fig)


def series(
    source: Study | Wave,
    output: str | None = None,
    *,
    times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the runs of an array output as curves, by wave, with the acceptable values.

    `output` defaults to the first array. `times` places its elements on the x axis, and a named
    Series labels it too. An array of several dimensions is laid out flat. At most 100 runs of each
    wave are drawn.
    """
    check_canvas(ax=ax)
    criterion, runs = criterion_of(source), finished_runs(source)
    arrays = [name for name, target in source.targets.items() if np.ndim(target.low)]
    if not arrays:
        raise InputError("no target is an array; hm.plot.outputs shows single numbers.")
    name = check_names("array output", [arrays[0] if output is None else output], arrays)[0]
    elements = [element_name(name, index) for index in np.ndindex(source.targets[name].low.shape)]
    x, title = time_axis(times, len(elements))
    if len(x) != len(elements):
        raise InputError(f"{name!r} has {len(elements)} elements, but times has {len(x)}.")
    seen = [k for k in np.argsort(x, kind="stable") if elements[k] in runs]
    x, columns = x[seen], [elements[k] for k in seen]
    ax, colours, keys = axes(ax, 7.6, 4.2), ordered(runs["wave"].max()), []
    for wave in np.unique(runs["wave"]):
        curves = runs.loc[runs["wave"] == wave, columns].head(_MOST_CURVES).to_numpy()
        lines = [np.column_stack([x, curve]) for curve in curves]
        ax.add_collection(LineCollection(lines, colors=[colours[wave - 1]], lw=0.8, alpha=0.7))
        keys.append(Line2D([], [], color=colours[wave - 1], label=f"wave {wave}"))
    at = [criterion.table.columns.index(column) for column in columns]
    low, high = (end[at] for end in criterion.focus)
    value = np.ravel(source.targets[name].value)[seen]
    reach = [np.where(np.isfinite(side), side, 0) for side in (value - low, high - value)]
    style: dict[str, Any] = {"color": TARGET, "ms": 4, "mec": "white", "mew": 0.4, "zorder": 3}
    keys = keys[:: -(1 + (len(keys) - 1) // 5)][::-1]
    bars = ax.errorbar(x, value, np.maximum(reach, 0), fmt="none", elinewidth=1, **style)
    for marker, rows in (
        ("^", np.isinf(high)),
        ("v", np.isinf(low)),
        ("o", np.isfinite(high - low)),
    ):
        ax.plot(x[rows], value[rows], marker, **style)
    bars.set_label("acceptable")
    ax.autoscale_view()
    ax.set(xlabel=label(title, 60), ylabel=label(name, 40))
    if times is None:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    value_axis(ax, "y")
    legend_above(ax, [*keys, Line2D([], [], marker="o", ls="", label="target", **style), bars], 7)
    return finish(ax)
