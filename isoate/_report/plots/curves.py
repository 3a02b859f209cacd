"""Survival curves, with the numbers at risk."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from isoate._means.record import FitMetadata, required
from isoate._report.labels import variable_labels
from isoate._report.plots.axes import finished, get_axes
from isoate._util.types import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINE = 12  # points


def plot_curves(metadata: FitMetadata, labels: Labels, ax: Axes | None) -> Figure:
    """Draw each arm's curve with its band, and below them the rows still followed."""
    renamed, curves = variable_labels(labels), required(metadata.statistics.curves)
    ax, arms = get_axes(ax, 4.6), {}
    for arm, style in (("Treated", "-"), ("Control", "--")):
        own, name = curves[curves["arm"] == arm.lower()], renamed.get(arm, arm)
        ax.step(own["time"], own["survival"], style, where="post", color="black", label=name)
        times, lower, upper = own[["time", "lower", "upper"]].to_numpy(float).T
        ax.fill_between(times, lower, upper, step="post", color="black", alpha=0.13, linewidth=0)
        arms[arm] = name, own
    if curves["lower"].notna().any():
        ax.fill_between([], [], color="black", alpha=0.13, linewidth=0, label="95% pointwise band")
    last = curves["time"].max()
    ax.set_xlim(0, last or 1)
    ax.set_ylim(max(ax.get_ylim()[0], 0), None)
    ax.locator_params(axis="x", nbins=7, steps=[1, 2, 5, 10])
    time, event = str(metadata.outcome), metadata.settings.event
    ylabel = (
        f"Event-free probability ({renamed[event]})" if event in renamed else "Survival probability"
    )
    unit = f" ({metadata.settings.time_unit})" if metadata.settings.time_unit else ""
    figure = finished(ax, renamed.get(time, time + unit), ylabel)

    drop = 40 + _LINE * ax.get_xlabel().count("\n")
    _write(ax, "Number at risk", 0, (-18, -drop), "right", "bold")
    for name, own in arms.values():
        drop, text = drop + _LINE, textwrap.fill(name, 18)
        _write(ax, text, 0, (-18, -drop), "right")
        for tick in ax.get_xticks():
            if 0 <= tick <= last:
                _write(ax, f"{_at_risk(own, tick):,}", tick, (0, -drop), "center")
        drop += _LINE * text.count("\n")
    return figure


def _at_risk(curve: pd.DataFrame, time: float) -> int:
    later = curve["at_risk"][curve["time"] >= time]
    return int(later.iloc[0]) if len(later) else 0


def _write(
    ax: Axes, text: str, time: float, offset: tuple[int, int], align: str, weight: str = "normal"
) -> None:
    ax.annotate(
        text,
        (time, 0),
        offset,
        xycoords=("data", "axes fraction"),
        textcoords="offset points",
        ha=align,
        va="top",
        fontsize="small",
        fontweight=weight,
        parse_math=False,
        annotation_clip=False,
    )
