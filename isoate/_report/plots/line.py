"""Estimates along an axis, such as event times or quantiles, with their intervals or their band."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import Label
from isoate._inference.metadata import FitMetadata
from isoate._report.labels import variable_labels
from isoate._report.plots.axes import finished, get_axes, log_axis
from isoate._util.findings import listed
from isoate._util.types import Labels
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXES = {"event time": "Periods since adoption", "QTE": "Quantile", "RD": "Time", "RR": "Time"}
_MOST_BARS = 25  # more points than this read better as a band
_STYLES = ("o", "-"), ("^", "--"), ("s", ":"), ("x", "-."), ("v", (0, (6, 2, 1, 2, 1, 2)))


def plot_line(
    estimates: Sequence[Label],
    frame: pd.DataFrame,
    band: pd.DataFrame | None,
    metadata: FitMetadata,
    interval: str,
    labels: Labels,
    ax: Axes | None,
) -> Figure:
    """Draw a line for each subgroup. ``band`` holds any simultaneous limits."""
    first = estimates[0]
    if any((each.measure, each.kind) != (first.measure, first.kind) for each in estimates):
        raise OptionError(
            f"A line needs estimates of one kind; found {listed(each.name for each in estimates)}. "
            "Choose them with params=."
        )
    renamed = variable_labels(labels)
    ax = get_axes(ax)
    groups = list(dict.fromkeys(each.subgroup for each in estimates))
    for number, group in enumerate(groups):
        own = [each for each in estimates if each.subgroup == group]
        names = [x.name for x in own]
        places = np.array([at if x.at is None else x.at for at, x in enumerate(own)], float)
        rows = frame.loc[names].set_axis(places)
        if band is not None:
            rows[["band_lower", "band_upper"]] = band.loc[names].to_numpy()
        if first.measure == "event time":
            base = float(metadata.settings.get("base_period") or -1)
            rows.loc[base] = 0.0
            ax.plot(
                base, 0, "o", color="black", markerfacecolor="white", zorder=3, label="Base period"
            )
            ax.axvline(-0.5, color="0.6", linestyle="--", linewidth=0.8)
        rows = rows.sort_index()
        if len(groups) > 1 and len(rows) > 1:  # side by side, so that no bar hides another
            rows.index += np.diff(rows.index).min() * 0.03 * (number - (len(groups) - 1) / 2)
        _draw(
            ax,
            rows,
            _STYLES[number % len(_STYLES)],
            group and renamed.get(group, group),
            interval if number == 0 else "",
        )
    if first.at is None:
        ax.set_xticks(places, [renamed.get(x, x) for x in names], parse_math=False)
    elif first.measure == "event time":
        ax.locator_params(axis="x", integer=True)
    ax.axhline(float(first.kind == "ratio"), color="0.4", linestyle=":", linewidth=1)
    if first.kind == "ratio":
        log_axis(ax, "y")
    axis = metadata.settings.get("along") or _AXES.get(
        str(first.measure), str(first.measure or "").capitalize()
    )
    outcome = renamed.get(str(first.outcome), first.outcome)
    return finished(ax, renamed.get(axis, axis), f"Effect on {outcome}" if outcome else "Estimate")


def _draw(
    ax: Axes, rows: pd.DataFrame, style: tuple[str, Any], name: str | None, interval: str
) -> None:
    """Draw one line. The legend explains the limits if their ``interval`` is named."""
    places = rows.index.to_numpy()
    is_dense = len(rows) > _MOST_BARS
    if "band_lower" in rows:
        label = interval.replace("CI", "simultaneous band") or None
        if name:  # several grey bands would merge, so each gets its own line's dashes
            lines = ax.plot(
                places,
                rows[["band_lower", "band_upper"]],
                color="0.6",
                linewidth=0.7,
                linestyle=style[1],
            )
            lines[0].set_label(label)
        else:
            ax.fill_between(
                places,
                rows["band_lower"].to_numpy(),
                rows["band_upper"].to_numpy(),
                color="black",
                alpha=0.12,
                linewidth=0,
                label=label,
            )
    limits = rows["ci_lower"].to_numpy(), rows["ci_upper"].to_numpy()
    label = interval.replace("CI", "pointwise CI")
    if is_dense:
        ax.fill_between(places, *limits, color="black", alpha=0.22, linewidth=0, label=label)
    else:
        ax.vlines(places, *limits, color="black", linewidth=1, label=label)
    ax.plot(
        places,
        rows["coef"],
        color="black",
        linewidth=1.2,
        linestyle=style[1],
        marker="" if is_dense else style[0],
        ms=4,
        label=name,
    )
