"""Contours of the bound on an effect under hidden confounding."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from isoate._checks.confounding import BiasBound, strength
from isoate._report.labels import variable_labels
from isoate._report.plots.axes import finished, get_axes
from isoate._util.types import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_contours(
    bound: BiasBound,
    null: float,
    robustness: float,
    benchmarks: pd.DataFrame,
    name: str,
    labels: Labels,
    ax: Axes | None,
) -> Figure:
    """Draw contours of the effect's bound that is nearer to the null, and mark each benchmark.

    The axes are the confounder's two partial R^2 values, ``cf_d`` and ``cf_y``.
    """
    renamed = variable_labels(labels)
    ax = get_axes(ax, 4.8)
    side = -1 if bound.effect > null else 1
    axis_limits = [
        min(max(2 * robustness, 1.3 * max(benchmarks[key], default=0), 0.02), 0.99)
        for key in ("cf_d", "cf_y")
    ]
    cf_d, cf_y = np.meshgrid(*(np.linspace(0, each, 150) for each in axis_limits))
    limits = bound.limit(side, strength(cf_y, cf_d))
    lines = ax.contour(cf_d, cf_y, limits, 8, colors="0.55", linewidths=0.8, linestyles="solid")
    ax.clabel(lines, [level for level in lines.levels if level != null], fontsize="small")
    ax.contour(cf_d, cf_y, limits, [null], colors="black", linestyles="dashed")
    ax.plot(
        [],
        [],
        "--",
        color="black",
        label=f"{'Lower' if side < 0 else 'Upper'} bound of the {name} is {null:g}",
    )
    ax.plot(robustness, robustness, "D", color="black", label="Robustness value", clip_on=False)
    for key, row in benchmarks.iterrows():
        point = min(row["cf_d"], axis_limits[0]), min(row["cf_y"], axis_limits[1])
        ax.plot(*point, "o", mfc="white", mec="black", clip_on=False, zorder=4)
        text = renamed.get(key) or ", ".join(renamed.get(k, k) for k in key.split(", "))
        is_right = point[0] > axis_limits[0] / 2
        ax.annotate(
            textwrap.fill(text, 28),
            point,
            (-6 if is_right else 6, 5),
            textcoords="offset points",
            ha="right" if is_right else "left",
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
            parse_math=False,
        )
    return finished(
        ax,
        "Confounder's share of the weights' variance",
        "Confounder's share of the outcome's residual variance",
    )
