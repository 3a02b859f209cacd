"""Get axes to draw on, and finish them in one style."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, cast

from isoate._util.findings import shown
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


def get_axes(ax: Axes | None, height: float = 3.8) -> Axes:
    """Return the user's axes, or those of a new figure."""
    if ax is None:
        return stacked_axes([1], height)[0]
    if not isinstance(ax, _axes_class()):
        raise OptionError(f"ax must be one matplotlib Axes; found {shown(ax)}.")
    return ax


def stacked_axes(shares: Sequence[float], height: float, width: float = 6.2) -> list[Axes]:
    """Return the axes of a new figure, one above another."""
    _axes_class()
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    return list(figure.subplots(len(shares), squeeze=False, height_ratios=shares)[:, 0])


def row_labels(names: Sequence[str]) -> tuple[list[str], float]:
    """Wrap the names of rows, and return the inches that each row then needs."""
    labels = [textwrap.fill(name, 32, max_lines=4, placeholder="...") for name in names]
    return labels, 0.08 + 0.14 * (max(label.count("\n") for label in labels) + 1)


def finished(ax: Axes, xlabel: str, ylabel: str, width: int = 60) -> Figure:
    """Label the axes, put any legend above, and return the figure."""
    # A dollar sign in a user's name must not start mathematics.
    ax.set_xlabel(textwrap.fill(xlabel, width), parse_math=False)
    ax.set_ylabel(textwrap.fill(ylabel, 36), parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        _separate_thousands(axis)
    handles, names = ax.get_legend_handles_labels()
    if handles:
        legend = ax.legend(
            handles,
            [textwrap.fill(name, 72 // min(len(names), 3)) for name in names],
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return cast("Figure", ax.figure.figure)


def _separate_thousands(axis: Axis) -> None:
    """Label ticks as 12,500, with no offset or common factor. Years keep their usual form."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    is_years = 1800 < low < high < 2200
    if (
        isinstance(axis.get_major_formatter(), ticker.ScalarFormatter)
        and not is_years
        and 1000 <= max(-low, high) < 1e12
        and high - low > 10
    ):
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        axis.set_major_formatter(lambda value, _: f"{value:,.0f}".replace("-", "\u2212"))


def log_axis(ax: Axes, which: Literal["x", "y"]) -> None:
    """Use a log scale, with ticks at round ratios that are written without exponents."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if high / low < 5:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif high / low < 200:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _axes_class() -> type[Axes]:
    try:
        from matplotlib.axes import Axes
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`, or install "
            "isoate with its extra: `pip install 'isoate[plot]'`."
        ) from None
    return Axes
