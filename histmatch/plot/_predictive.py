"""Envelopes of what a posterior predicts."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from histmatch._errors import InputError, InputTypeError
from histmatch._types import Floats
from histmatch.plot._axes import label_axis, time_axis, value_axis
from histmatch.plot._colours import REGION, TARGET
from histmatch.plot._figures import finish, legend, panels
from histmatch.plot._text import label
from histmatch.problem.elements import parent_name


def predictive(result: pd.DataFrame, *, times: Any = None, fig: Figure | None = None) -> Figure:
    """Draw the table from `histmatch.analysis.predictive`, with a panel for each output.

    `times` places the elements of array outputs on the x axis. A named Series labels it too.
    """
    if not isinstance(result, pd.DataFrame) or "median" not in result:
        raise InputTypeError("expected the table that hm.analysis.predictive returns.")
    levels = [name[4:] for name in result.columns if name.startswith("low ")]
    groups = list(result.groupby(result.index.map(parent_name), sort=False))
    labels = result.attrs.get("labels", {})
    fig, grid = panels(fig, len(groups), across=3, size=(3.4, 2.6))
    shades = np.linspace(0.45, 0.15, len(levels))
    for ax, (name, part) in zip(grid, groups, strict=True):
        lone = len(part) == 1
        axis = time_axis(labels.get(name) if times is None else times, 0)
        at = _places(str(name), part.index, None if lone or not len(axis) else axis.places)
        band, wide = (part.iloc[[0, 0]], np.array([-0.3, 0.3])) if lone else (part, at)
        for level, shade in reversed(list(zip(levels, shades, strict=True))):
            ends = band[f"low {level}"], band[f"high {level}"]
            ax.fill_between(wide, *ends, color=_tint(shade), lw=0)
        ax.plot(wide, band["median"], color=REGION, lw=1.2)
        if "observed" in part:
            ax.plot(
                0 if lone else at,
                part["observed"],
                "o",
                color=TARGET,
                ms=3.5 if len(part) < 60 else 1.5,
            )
        if lone:
            ax.set(xlim=(-1, 1), xticks=[])
        else:
            label_axis(ax, "x", axis if len(axis) else time_axis(None, 1))
        ax.set_ylabel(label(name, 24, 2))
        value_axis(ax, "y")
    keys: list[Any] = [Line2D([], [], color=REGION, label="median")]
    keys += [Patch(color=_tint(s), label=level) for level, s in zip(levels, shades, strict=True)]
    if "observed" in result:
        keys.append(Line2D([], [], color=TARGET, marker="o", ms=3.5, ls="", label="observed"))
    legend(fig, keys, across=6, title=result.attrs.get("title"))
    return finish(fig)


def _tint(strength: float) -> tuple[float, float, float]:
    red, green, blue = 1 - strength * (1 - np.array(to_rgb(REGION)))
    return red, green, blue


def _places(name: str, elements: pd.Index, x: Floats | None) -> Floats:
    """Return where each element lies: by its index, so that gaps in the data stay gaps."""
    indices = [element[len(name) + 1 : -1] for element in elements]
    at = np.array([int(i) if i.isdecimal() else k for k, i in enumerate(indices)])
    if x is not None and len(x) <= at.max():
        raise InputError(f"times needs a value for all {at.max() + 1} elements of {name!r}.")
    return np.asarray(at if x is None else x[at])
