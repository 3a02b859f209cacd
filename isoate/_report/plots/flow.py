"""The flow of participants, as boxes and arrows."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from isoate._report.plots.axes import get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINE = 0.17  # inches
_GAP = 2.4  # lines, for an arrow and two boxes' margins
# Horizontal positions of the two columns of boxes, as shares of the width.
_STAGE_X = 0.24
_EXCLUSION_X = 0.5


def plot_flow(stages: Sequence[tuple[Sequence[str], Sequence[str]]], ax: Axes | None) -> Figure:
    """Draw a flow diagram. Each stage is a pair: the text on exclusions before it, and its own."""
    wrapped = [(_wrapped(lost, 52), _wrapped(own, 36)) for lost, own in stages]
    height = sum(len(lost) + len(own) + _GAP * (1 + bool(lost) / 2) for lost, own in wrapped)
    ax = get_axes(ax, height * _LINE)
    ax.set(xlim=(0, 1), ylim=(height, 0))
    ax.set_axis_off()
    box = {"boxstyle": "square,pad=0.5", "facecolor": "white", "linewidth": 0.8}
    style: dict[str, Any] = {"va": "center", "fontsize": "small", "parse_math": False, "bbox": box}
    arrow = {"arrowstyle": "-|>", "color": "black", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
    top = 0.0
    above = None
    for lost, own in wrapped:
        if lost:
            middle = top + len(lost) / 2 + _GAP / 4
            ax.annotate("", (_EXCLUSION_X - 0.012, middle), (_STAGE_X, middle), arrowprops=arrow)
            ax.text(_EXCLUSION_X, middle, "\n".join(lost), **style)
            top += len(lost) + _GAP / 2
        middle = top + (len(own) + _GAP) / 2
        if above is not None:
            tip = middle - 0.46 * len(own) - 0.4
            ax.annotate("", (_STAGE_X, tip), (_STAGE_X, above), arrowprops=arrow, zorder=1)
        ax.text(_STAGE_X, middle, "\n".join(own), ha="center", **style)
        above = middle
        top += len(own) + _GAP
    return cast("Figure", ax.figure.figure)


def _wrapped(lines: Sequence[str], width: int) -> list[str]:
    return [part for line in lines for part in textwrap.wrap(line, width, subsequent_indent="   ")]
