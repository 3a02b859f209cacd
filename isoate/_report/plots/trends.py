"""An effect's interval against the departure from parallel trends that is allowed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from isoate._report.plots.axes import finished, get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_trends(
    bounds: pd.DataFrame, breakdown: float, null: float, level: str, name: str, ax: Axes | None
) -> Figure:
    """Draw the confidence interval and the estimated bounds for each relative magnitude M."""
    ax = get_axes(ax)
    multiples = bounds.index.to_numpy()
    ax.vlines(multiples, bounds["ci_lower"], bounds["ci_upper"], "black", lw=1, label=f"{level} CI")
    ax.vlines(multiples, bounds["lower"], bounds["upper"], "0.55", lw=6, label="Estimated set")
    ax.plot(multiples, bounds[["lower", "upper"]].mean(axis=1), "o", color="black", ms=4, zorder=3)
    ax.axhline(null, color="0.4", linestyle=":", linewidth=1)
    if 0 < breakdown <= multiples.max():
        ax.axvline(breakdown, color="0.4", ls="--", lw=1, label=f"Breakdown, {breakdown:.2f}")
    return finished(ax, "M: the move in trends after adoption, over the largest before", name, 70)
