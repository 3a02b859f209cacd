"""Get axes to draw on, and finish them in one style."""

import textwrap
from typing import Any

from isoate._util.notes import shown
from isoate.exceptions import OptionError


def get_axes(ax: Any, height: float = 3.8) -> Any:
    """Return the user's axes, or those of a new figure."""
    try:
        from matplotlib.axes import Axes
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`, or install "
            "isoate with its extra: `pip install 'isoate[plot]'`."
        ) from None
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(6.2, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise OptionError(f"ax must be one matplotlib Axes; found {shown(ax)}.")
    return ax


def finished(ax: Any, xlabel: str, ylabel: str) -> Any:
    """Label the axes, put the legend above, and return the figure."""
    # A dollar sign in a user's name must not start mathematics.
    ax.set_xlabel(textwrap.fill(xlabel, 64), parse_math=False)
    ax.set_ylabel(textwrap.fill(ylabel, 36), parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
    )
    return ax.figure.figure
