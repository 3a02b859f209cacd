"""Survival or incidence curves, with the numbers at risk."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import pandas as pd

from isoate._inference.metadata import FitMetadata
from isoate._report.labels import subgroup_label, variable_labels
from isoate._report.plots.axes import finished, get_axes, stacked_axes
from isoate._util.types import Labels
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINE = 12  # points
_STYLES = "-", "--", ":", "-.", (0, (6, 2, 1, 2, 1, 2))
_BAND: dict[str, Any] = {"color": "black", "alpha": 0.13, "linewidth": 0}


def plot_curves(metadata: FitMetadata, labels: Labels, ax: Axes | None) -> Figure:
    """Draw each arm's curve with its confidence band, and the numbers at risk below."""
    renamed = variable_labels(labels)
    curves = metadata.table("curves")
    if "subgroup" not in curves:
        return _draw(get_axes(ax, 4.3 + 0.15 * curves["arm"].nunique()), curves, metadata, renamed)
    groups = curves.groupby("subgroup", sort=False)
    if ax is not None:
        raise OptionError("Each subgroup's curves need axes of their own. Leave out ax.")
    axes = stacked_axes([1] * len(groups), 4.2 * len(groups))
    for own, (name, frame) in zip(axes, groups, strict=True):
        figure = _draw(own, frame, metadata, renamed)
        own.set_title(subgroup_label(str(name), renamed), loc="left", pad=24, parse_math=False)
    return figure


def _draw(
    ax: Axes, curves: pd.DataFrame, metadata: FitMetadata, renamed: Mapping[str, str]
) -> Figure:
    curve_column = "risk" if "risk" in curves else "survival"
    last = metadata.number("horizon", float(curves["time"].max()))
    arms = {str(name): own for name, own in curves.groupby("arm", sort=False)}
    if list(arms) == ["control", "treated"]:
        arms = {"Treated": arms["treated"], "Control": arms["control"]}
    for (arm, own), style in zip(arms.items(), cycle(_STYLES)):
        # Keep one step past the horizon, so that the line extends to the edge of the plot.
        own = own.iloc[: own["time"].searchsorted(last, "right") + 1]
        steps = own[[curve_column, "lower", "upper"]].where(own["time"] <= last).ffill()
        times = own["time"].clip(upper=last)
        name = renamed.get(arm, arm)
        ax.step(
            times, steps[curve_column], linestyle=style, where="post", color="black", label=name
        )
        lower, upper = steps[["lower", "upper"]].to_numpy().T
        ax.fill_between(times.to_numpy(), lower, upper, step="post", **_BAND)
    if curves["lower"].notna().any():
        ax.fill_between([], [], label="95% pointwise band", **_BAND)
    # With delayed entry, as when age is the time scale, start the axis at the first entry.
    is_empty = curves["time"] < curves["time"][curves["at_risk"] > 0].min()
    first = curves["time"][is_empty].max() if is_empty.any() else 0.0
    ax.set_xlim(first, last or 1)
    ax.set_ylim(0 if curve_column == "risk" else max(ax.get_ylim()[0], 0), None)
    ax.locator_params(axis="x", nbins=7, steps=[1, 2, 5, 10])
    time = str(metadata.outcome)
    event = str(metadata.setting("event"))
    ylabel = "Cumulative incidence" if curve_column == "risk" else "Survival probability"
    if event in renamed:
        ylabel = f"{ylabel.replace('Survival', 'Event-free')} ({renamed[event]})"
    unit = f" ({metadata.setting('time_unit')})" if metadata.setting("time_unit") else ""
    figure = finished(ax, renamed.get(time, time + unit), ylabel)

    points_below = 40 + _LINE * ax.get_xlabel().count("\n")
    _write(ax, "Number at risk", first, (-18, -points_below), "right", "bold")
    for arm, own in arms.items():
        points_below = points_below + _LINE
        text = textwrap.fill(renamed.get(arm, arm), 18)
        _write(ax, text, first, (-18, -points_below), "right")
        for tick in ax.get_xticks():
            if first <= tick <= last:
                _write(ax, f"{_at_risk(own, tick):,}", tick, (0, -points_below), "center")
        points_below += _LINE * text.count("\n")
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
