"""Contours of the bound on an effect under hidden confounding."""

from typing import Any

import numpy as np
import pandas as pd

from isoate._diagnostics.confounding import BiasBound, strength
from isoate._report.plots.axes import finished, get_axes
from isoate._report.tables.table import check_labels
from isoate._util.types import Labels


def plot_contours(
    bound: BiasBound,
    null: float,
    robustness: float,
    benchmarks: pd.DataFrame,
    name: str,
    labels: Labels,
    ax: Any,
) -> Any:
    """Draw the bound nearer to the null against both shares, with a mark for each benchmark."""
    renamed, ax = check_labels(labels, list(benchmarks.index)), get_axes(ax, 4.8)
    side = -1 if bound.effect > null else 1
    reach = [
        min(max(2 * robustness, 1.3 * max(benchmarks[key], default=0), 0.02), 0.99)
        for key in ("cf_d", "cf_y")
    ]
    cf_d, cf_y = np.meshgrid(*(np.linspace(0, each, 150) for each in reach))
    limits = bound.limit(side, strength(cf_y, cf_d))
    lines = ax.contour(cf_d, cf_y, limits, 8, colors="0.55", linewidths=0.8, linestyles="solid")
    ax.clabel(lines, fontsize="small")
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
        point = min(row["cf_d"], reach[0]), min(row["cf_y"], reach[1])
        ax.plot(*point, "o", mfc="white", mec="black", clip_on=False, zorder=4)
        ax.annotate(
            renamed.get(key, key), point, (5, 5), textcoords="offset points", parse_math=False
        )
    return finished(
        ax,
        "Confounder's share of the weights' variance (cf_d)",
        "Its share of the outcome's residual variance (cf_y)",
    )
