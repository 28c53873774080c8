"""Forecasts along time, and scenarios side by side."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from histmatch._errors import InputError
from histmatch._types import Floats, Ints
from histmatch.analysis._propagation.comparison import BASELINE, ScenarioComparison
from histmatch.analysis._propagation.curves import along, by_resolution
from histmatch.analysis._propagation.errors import SIMULATOR
from histmatch.analysis._propagation.hindcast import Hindcast, scored_draws
from histmatch.analysis._propagation.result import (
    Propagation,
    chosen_outputs,
    counted,
    of,
    targets_in,
    titles_in,
)
from histmatch.analysis._shared.checks import check_result
from histmatch.plot._axes import label_axis, value_axis
from histmatch.plot._colours import GREY, INK, REGION, TARGET
from histmatch.plot._curves import Curves, curves_of
from histmatch.plot._figures import check_canvas, finish, legend, panels
from histmatch.plot._text import heading, label, with_labels
from histmatch.problem.elements import arrays_among, element_names
from histmatch.problem.labels import positions
from histmatch.problem.targets import Target, observed

_MOST_PANELS = 8
_BANDS = {0.95: 0.2, 0.5: 0.45}  # each central share, with its shade


class _FanPart(NamedTuple):
    """The `draws` of some elements of an array, laid out as `curves`, and a `remark` on them."""

    draws: pd.DataFrame
    curves: Curves
    remark: str = ""


def _array(result: Propagation, output: str | None) -> str:
    """Return the name of an array, by default the first."""
    arrays = arrays_among(result.outputs.columns)
    name = next(iter(arrays), None) if output is None else output
    if name is None or (name in result.outputs and name not in arrays):
        raise InputError("this plot is for an array; hm.plot.histogram shows a single number.")
    return name


def _curves(result: Propagation, name: str, columns: list[str]) -> Curves:
    axis = along(result, name, columns)[1]
    return curves_of((axis or positions(len(columns), "Element"),))


def _parts(result: Propagation, name: str) -> list[_FanPart]:
    """Return an array's draws, with those of a target's periods apart from the finer values."""
    parts = by_resolution(result, name)
    remarks = [""]
    if parts[1:]:
        aggregate = targets_in(result)[name].aggregate
        remarks = [f"The {aggregate} over each observed period", "The simulator's own values"]
    cases = result.outputs[counted(result)]
    return [
        _FanPart(cases[columns].astype(float), _curves(result, name, columns), remark)
        for columns, remark in zip(parts, remarks, strict=True)
    ]


def _scored(test: Hindcast, name: str) -> _FanPart:
    """Return the draws that were scored, at the fitted and the withheld observations."""
    target = targets_in(test.forecast)[name]
    draws = scored_draws(test)[name]
    curves = _curves(test.forecast, name, list(draws.columns))
    seen = np.ravel(observed(target) | ~np.isnan(target.withheld))
    places = curves.axis.places
    within = (places[seen].min() <= places) & (places <= places[seen].max())
    rows = {site: own[within[own]] for site, own in curves.rows.items()}
    return _FanPart(draws, curves._replace(rows=rows))


def _observations(name: str, target: Target | None) -> dict[str, "pd.Series[float]"]:
    """Return the observed and any withheld values by column; nothing for a target of limits."""
    if target is None:
        return {}
    if not np.any(target.variance + target.discrepancy_variance + len(target.unknown)):
        return {}
    elements = list(element_names(name, np.shape(target.low)))
    kinds = {"observed": target.value - target.bias, "withheld": target.withheld}
    return {k: pd.Series(np.ravel(own), elements) for k, own in kinds.items() if own is not None}


def _bands(ax: Axes, x: Floats, draws: pd.DataFrame) -> None:
    for share, shade in _BANDS.items():
        low, high = draws.quantile([(1 - share) / 2, (1 + share) / 2]).to_numpy()
        ax.fill_between(x, low, high, color=REGION, alpha=shade, lw=0)
    ax.plot(x, draws.median(), color=REGION, lw=1.1)


def _band_keys() -> list[Artist]:
    keys: list[Artist] = [Line2D([], [], color=REGION, label="median")]
    return keys + [Patch(color=REGION, alpha=a, lw=0, label=f"{p:.0%}") for p, a in _BANDS.items()]


def _title(result: Propagation) -> str:
    how = "Simulated" if result.emulator_share is None else "Emulated"
    return f"{how} forecast{of(result) or ' of the simulator'} over {result.over}"


@with_labels
def fan(
    result: Propagation | Hindcast, output: str | None = None, *, fig: Figure | None = None
) -> Figure:
    """Draw a forecast of an array as bands, with its observations. Withheld ones are hollow.

    `output` defaults to the first array. Each of up to eight sites has a panel. Under `aggregate`,
    the observed periods and the finer values have a panel each. Of a hindcast, the band that was
    scored is drawn, from the first observation to the last.
    """
    check_canvas(fig=fig)
    test = None
    if isinstance(result, Hindcast):
        test = result
        output = output or str(test.scores.index[0])
        result = test.forecast
    check_result(result, Propagation, "propagate")
    name = _array(result, output)
    if test is not None and name in scored_draws(test):
        parts = [_scored(test, name)]
    else:
        parts = _parts(result, name)
    target = targets_in(result).get(name)
    marks = _observations(name, target)

    most = _MOST_PANELS // len(parts)
    sites = [(own, *site) for own in parts for site in list(own.curves.rows.items())[:most]]
    fig, grid = panels(fig, len(sites), across=1, size=(7.6, 3.2 if len(sites) == 1 else 2))
    keys: dict[str, Artist] = {}
    for ax, ((draws, curves, remark), site, rows) in zip(grid, sites, strict=True):
        if remark and ax is not grid[0]:
            ax.sharex(grid[0])
        x = curves.axis.places[rows]
        _bands(ax, x, draws.iloc[:, rows])
        ax.set_title(remark, fontsize="medium")
        for kind, every in marks.items():
            values = every.reindex(draws.columns).to_numpy()
            look = {"color": INK} if kind == "observed" else {"color": TARGET, "mfc": "white"}
            (keys[kind],) = ax.plot(x, values[rows], "o", ms=3, mew=0.9, label=kind, **look)  # type: ignore[arg-type]
        label_axis(ax, "x", curves.axis)
        if target is not None and target.log:
            ax.set_yscale("log")
            ax.tick_params(which="minor", labelsize="x-small")
        else:
            value_axis(ax, "y")
        ax.set_ylabel(f"{heading(name)}, {label(site)}" if site else heading(name))
    legend(fig, [*_band_keys(), *keys.values()], across=5, title=_title(result))
    return finish(fig)


@with_labels
def comparison(
    result: ScenarioComparison, output: str | None = None, *, fig: Figure | None = None
) -> Figure:
    """Draw the scenarios side by side, and below them each one's difference from the baseline.

    `output` is a number or an array; by default the first. Of several sites, the first is drawn.
    """
    check_canvas(fig=fig)
    check_result(result, ScenarioComparison, "compare")
    base = result.forecasts[BASELINE]
    arrays = arrays_among(base.outputs.columns)
    differences = result.differences
    first = next(iter(differences.values())).columns[0]
    output = output or next((name for name, own in arrays.items() if first in own), first)
    title = _title(base)
    if output in arrays:
        *periods, columns = by_resolution(base, output)
        fig = _along(result, output, columns, _curves(base, output, columns), fig)
        if periods:  # the finer values go on past the record, and have no discrepancy
            title = _title(replace(base, shows=SIMULATOR))
    else:
        (column,) = chosen_outputs(base, output)
        name = titles_in(base).get(column, column)
        fig, grid = panels(fig, 2, across=1, size=(6, 0.8 + 0.4 * len(result.forecasts)))
        _strips(grid[0], {k: own.outputs[column] for k, own in result.forecasts.items()}, name)
        _strips(
            grid[1], {k: own[column] for k, own in differences.items()}, f"{name} less baseline"
        )
        grid[1].axvline(0, color=GREY, lw=0.8)
    legend(fig, _band_keys(), across=3, title=title)
    return finish(fig)


def _strips(ax: Axes, draws: dict[str, pd.Series], name: str) -> None:
    for row, values in enumerate(draws.values()):
        for share, shade in _BANDS.items():
            low, high = values.quantile([(1 - share) / 2, (1 + share) / 2])
            ax.barh(row, high - low, 0.6, low, color=REGION, alpha=shade, lw=0)
        ax.vlines(values.median(), row - 0.3, row + 0.3, color=REGION)
    ax.set_yticks(range(len(draws)), [label(own, 20) for own in draws])
    ax.use_sticky_edges = False
    ax.invert_yaxis()
    ax.set_xlabel(heading(name, 50))
    value_axis(ax, "x", 5)


def _along(
    result: ScenarioComparison, name: str, columns: list[str], curves: Curves, fig: Figure | None
) -> Figure:
    """Draw a column of two panels for each scenario, on scales that they share."""
    rows: Ints = next(iter(curves.rows.values()))
    shown = [columns[k] for k in rows]
    x = curves.axis.places[rows]
    differences = dict(list(result.differences.items())[: _MOST_PANELS // 2])
    count = len(differences)
    fig, grid = panels(fig, 2 * count, across=count, size=(max(7.6 / count, 3.2), 2.5))
    usual = result.forecasts[BASELINE].outputs[shown].median()
    for k, (scenario, table) in enumerate(differences.items()):
        top, bottom = grid[k], grid[count + k]
        _bands(top, x, result.forecasts[scenario].outputs.reindex(columns=shown))
        top.plot(x, usual, color=INK, lw=0.8, ls="--")
        top.set_title(f"{label(scenario, 20)} (dashed: baseline)", fontsize="medium")
        _bands(bottom, x, table.reindex(columns=shown))
        bottom.axhline(0, color=GREY, lw=0.8)
        for ax, leader, words in ((top, grid[0], name), (bottom, grid[count], "less baseline")):
            label_axis(ax, "x", curves.axis)
            value_axis(ax, "y")
            if k:
                ax.sharey(leader)
            else:
                ax.set_ylabel(heading(words, 24))
    return fig
