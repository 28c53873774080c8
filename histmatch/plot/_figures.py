"""Making figures and panels, without touching matplotlib's global style."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.figure import Figure, SubFigure

from histmatch._errors import InputError, InputTypeError
from histmatch.plot._text import lend_fonts

MOST_PANELS = 144
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "columnspacing": 1.4}
_DETACHED = ContextVar("detached", default=False)
_Drawn = TypeVar("_Drawn", bound=Artist)


@contextmanager
def detached() -> Iterator[None]:
    """Make figures that pyplot does not know of, so need no display and no closing."""
    token = _DETACHED.set(True)
    try:
        yield
    finally:
        _DETACHED.reset(token)


def check_canvas(*, fig: object = None, ax: object = None) -> None:
    """Refuse a wrong `fig` or `ax`. Call it before any slow work."""
    if fig is not None and not isinstance(fig, Figure | SubFigure):
        raise InputTypeError(f"fig must be a matplotlib Figure; got {type(fig).__name__}.")
    if ax is not None and not isinstance(ax, Axes):
        raise InputTypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")


def figure(fig: Figure | None, width: float, height: float) -> Figure:
    """Return the user's figure, or a new one of this size in inches."""
    check_canvas(fig=fig)
    if fig is not None:
        if isinstance(fig, Figure) and fig.get_layout_engine() is None and not fig.axes:
            fig.set_layout_engine("constrained")
        return fig
    if _DETACHED.get():
        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, width: float = 5.5, height: float = 3.8) -> Axes:
    """Return the user's axes, or those of a new figure."""
    check_canvas(ax=ax)
    return ax if ax is not None else plain(figure(None, width, height).add_subplot())


def panels(
    fig: Figure | None, count: int, *, across: int = 4, size: tuple[float, float] = (2.5, 2.2)
) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` panels in even rows, and room for a legend."""
    if count > MOST_PANELS:
        raise InputError(f"{count} panels are too many to read; choose at most {MOST_PANELS}.")
    rows = math.ceil(count / across)
    across = math.ceil(count / rows)
    grow = 1.35 if count == 1 else 1.0
    fig = figure(fig, max(size[0] * across + 0.4, 5.2), grow * size[1] * rows + 0.7)
    grid = fig.add_gridspec(rows, across, wspace=0.08)
    return fig, [plain(fig.add_subplot(grid[divmod(k, across)])) for k in range(count)]


def plain(ax: Axes) -> Axes:
    """Drop the top and right of the frame, and use small tick labels."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")
    return ax


def legend(
    fig: Figure, handles: Sequence[Artist | Container], across: int = 3, title: str | None = None
) -> None:
    """Put a legend above the panels, where it covers nothing."""
    if handles:
        fig.legend(
            handles=handles, loc="outside upper center", ncols=across, title=title, **_LEGEND
        )


def legend_above(
    ax: Axes, handles: Sequence[Artist | Container], across: int = 3, title: str | None = None
) -> None:
    """Put a legend above one panel."""
    if handles:
        where: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
        ax.legend(handles=handles, ncols=across, title=title, **where, **_LEGEND)


def finish(drawn: _Drawn) -> _Drawn:
    """Return a figure or axes, ready to be shown. Every plot ends with this."""
    lend_fonts(drawn)
    return drawn
