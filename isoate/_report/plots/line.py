"""Estimates along an axis, such as event times or quantiles, with their intervals or their band."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import Label
from isoate._inference.metadata import FitMetadata
from isoate._report.labels import subgroup_label, variable_labels
from isoate._report.plots.axes import finished, get_axes, log_axis
from isoate._util.findings import listed
from isoate._util.types import Labels
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXES = {"event time": "Periods since adoption", "QTE": "Quantile", "RD": "Time", "RR": "Time"}
_MOST_BARS = 25  # more points than this read better as a band
_MOST_SIZES = 15  # more would run into each other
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
    has_outcomes = len({each.outcome for each in estimates}) > 1

    def line_of(label: Label) -> str:
        outcome = renamed.get(str(label.outcome), label.outcome) if has_outcomes else ""
        subgroup = label.subgroup and subgroup_label(label.subgroup, renamed)
        return ", ".join(filter(None, [outcome, subgroup]))

    groups = list(dict.fromkeys(line_of(each) for each in estimates))
    for number, group in enumerate(groups):
        own = [each for each in estimates if line_of(each) == group]
        names = [x.name for x in own]
        places = np.array([at if x.at is None else x.at for at, x in enumerate(own)], float)
        rows = frame.loc[names].set_axis(places)
        if band is not None:
            rows[["band_lower", "band_upper"]] = band.loc[names].to_numpy()
        if first.measure == "event time":
            # Effects are relative to the base period, so it is drawn at zero with no interval.
            base = metadata.number("base_period", -1)
            rows.loc[base] = 0.0
            ax.plot(
                base,
                0,
                "o",
                color="black",
                markerfacecolor="white",
                zorder=3,
                label="" if number else "Base period",
            )
            ax.axvline(-0.5, color="0.6", linestyle="--", linewidth=0.8)
        rows = rows.sort_index()
        if len(groups) > 1 and len(rows) > 1:  # side by side, so that no bar hides another
            rows.index += np.diff(rows.index).min() * 0.03 * (number - (len(groups) - 1) / 2)
        _draw(
            ax,
            rows,
            _STYLES[number % len(_STYLES)],
            group or None,
            interval if number == 0 else "",
        )
    if first.at is None:
        ax.set_xticks(places, [renamed.get(x, x) for x in names], parse_math=False)
    elif first.measure == "event time":
        ax.locator_params(axis="x", integer=True)
        _write_sizes(ax, [each for each in estimates if each.outcome == first.outcome])
    ax.axhline(float(first.kind == "ratio"), color="0.4", linestyle=":", linewidth=1)
    if first.kind == "ratio":
        log_axis(ax, "y")
    axis = metadata.setting("along") or _AXES.get(
        str(first.measure), str(first.measure or "").capitalize()
    )
    outcome = None if has_outcomes else renamed.get(str(first.outcome), first.outcome)
    return finished(ax, renamed.get(axis, axis), f"Effect on {outcome}" if outcome else "Estimate")


def _write_sizes(ax: Axes, estimates: Sequence[Label]) -> None:
    """Write the number of treated units at each event time along the bottom of the plot."""
    sizes: Counter[float] = Counter()
    for each in estimates:
        sizes[each.at or 0.0] += each.n_treated or 0
    if not any(sizes.values()):  # an earlier release saved none
        return
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.13 * (high - low), high)
    style: dict[str, Any] = {"fontsize": "x-small", "color": "0.3", "va": "bottom"}
    ax.text(0.01, 0.065, "Treated units", transform=ax.transAxes, **style)
    for at in sorted(sizes)[:: 1 + len(sizes) // _MOST_SIZES]:
        ax.text(
            at, 0.01, f"{sizes[at]:,}", transform=ax.get_xaxis_transform(), ha="center", **style
        )


def _draw(
    ax: Axes, rows: pd.DataFrame, style: tuple[str, Any], name: str | None, interval: str
) -> None:
    """Draw one line. If ``interval`` is not empty, its limits get an entry in the legend."""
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
