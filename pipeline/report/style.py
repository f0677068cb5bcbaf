"""What the figures have in common."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from afdr_core import InputError

Onto: TypeAlias = Axes | Sequence[Axes] | None
"""A user's own axes to draw on, one for each panel."""

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
ARM_COLOURS = {"baseline": "#555555", "filtered": "#0072B2", "unfiltered": "#D55E00"}
ARM_LINES: dict[str, Any] = {"baseline": ":", "filtered": "-", "unfiltered": "--"}
MARKERS = "os^Dv<"
_WIDTH = 10.5

_SETTINGS: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # searching for a place takes a tenth of the report's time
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "text.parse_math": False,  # users' names and units are text, whatever dollar signs they hold
}


def styled(draw: Callable[..., Figure]) -> Callable[..., Figure]:
    """Draw in our style, without changing the user's own settings."""

    @functools.wraps(draw)
    def call(*arguments: Any, **options: Any) -> Figure:
        with mpl.rc_context(_SETTINGS):
            return draw(*arguments, **options)

    return call


def panels(rows: int, columns: int, height: float, onto: Onto = None, **shared: Any) -> tuple[Figure, Any]:
    """Return a figure and a two-dimensional array of axes. `height` is that of one row, in inches.

    A new figure is unknown to pyplot, so that the report needs no display and can be drawn in any thread.
    """
    if onto is None:
        figure = Figure(figsize=(_WIDTH, height * rows + 0.5), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, **shared)
    axes = np.array(onto, dtype=object).ravel()
    if len(axes) != rows * columns or not all(isinstance(each, Axes) for each in axes):
        raise InputError(f"this plot needs {rows * columns} Axes; give those of plt.subplots({rows}, {columns})", "ax")
    return axes[0].figure, axes.reshape(rows, columns)


def in_pyplot(figure: Figure) -> Figure:
    """Hand a figure to pyplot, so that `plt.show()`, `figure.show()` and a notebook can show it."""
    import matplotlib.pyplot as plt

    # Not every matplotlib that we support takes plt.figure(figure).
    return plt.figure(FigureClass=cast(type[Figure], lambda **_: figure))


def logarithmic(axis: Any, values: Any, is_narrow: bool = False) -> None:
    """Give a matplotlib axis a log scale with plain labels, if `values` are positive and spread enough for one."""
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    if is_narrow:
        axis.set_major_locator(MaxNLocator(2))
    if values.size and values.min() > 0 and (span := values.max() / values.min()) >= 5:
        getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
        fine, coarse = ((1, 2, 5), (1, 3)) if is_narrow else ((1, 2, 3, 5, 7), (1, 2, 5))
        axis.set_major_locator(LogLocator(subs=fine if span < 15 else coarse if span < 100 else (1,)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_locator(NullLocator())


def decibels(gain: Any) -> Any:
    """Return NaN for a gain of 0, which leaves a gap in a line."""
    return 20 * np.log10(np.where(gain > 0, gain, np.nan))


def short(label: str) -> str:
    """Cut the middle out of a user's label, so that it fits in a title."""
    return label if len(label) <= 28 else f"{label[:13]}…{label[-14:]}"


def distinct_titles(names: Sequence[str]) -> dict[str, str]:
    """Shorten names. Where two would then look alike, all get their number in the study."""
    titles = {name: short(name) for name in names}
    if len(set(titles.values())) == len(titles):
        return titles
    return {name: f"{number}: {titles[name]}" for number, name in enumerate(names, 1)}
