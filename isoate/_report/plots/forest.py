"""Estimates with their intervals, one above another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import Label
from isoate._means.record import FitMetadata
from isoate._report.labels import row_label, variable_labels
from isoate._report.plots.axes import finished, get_axes, log_axis, row_labels, stacked_axes
from isoate._report.tables.cells import decimals_for, number
from isoate._util.findings import listed, shown, suggestion
from isoate._util.types import Labels
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SCALES = {"effect": "Difference", "ratio": "Ratio, log scale", "mean": "Mean"}


def plot_forest(
    estimates: Sequence[Label],
    frame: pd.DataFrame,
    metadata: FitMetadata,
    interval: str,
    labels: Labels,
    ax: Axes | None,
) -> Figure:
    """Draw the chosen rows of a summary frame, with one axis for each scale."""
    renamed, panels = variable_labels(labels), _by_scale(estimates, metadata)
    if ax is not None and len(panels) > 1:
        first = [label.name for label in next(iter(panels.values()))]
        raise OptionError(
            f"These estimates need {len(panels)} axes, one for each scale. Leave out ax, or "
            f"choose estimates of one scale, as in params={shown(first)}."
        )
    names = [row_labels([_name(label, renamed) for label in rows]) for rows in panels.values()]
    heights = [(len(texts) + 0.4) * max(inches, 0.26) for texts, inches in names]
    height = sum(heights) + 0.75 * len(heights) + 0.15
    axes = stacked_axes(heights, height) if ax is None else [get_axes(ax)]
    for own, (scale, rows), (texts, _) in zip(axes, panels.items(), names, strict=True):
        _draw(own, frame.loc[[label.name for label in rows]], rows[0].kind, texts)
        outcome = renamed.get(metadata.settings.event or metadata.outcome or "")
        xlabel = f"{outcome}: {scale.lower()}" if outcome else scale
        figure = finished(own, f"{xlabel} ({interval})", "", width=44)
        own.spines["left"].set_visible(False)
    return figure


def chosen_labels(estimates: Sequence[Label], params: str | Sequence[str] | None) -> list[Label]:
    """Return the estimates to draw: by default all but means, unless there is nothing else."""
    if params is None:
        return [label for label in estimates if label.kind != "mean"] or list(estimates)
    known = {label.name: label for label in estimates}
    names = [params] if isinstance(params, str) else list(params)
    for name in names or [""]:
        if name not in known:
            raise OptionError(
                f"params must be among {listed(known, most=12)}; found {shown(name)}."
                + suggestion(name, known)
            )
    return [known[name] for name in names]


def _by_scale(estimates: Sequence[Label], metadata: FitMetadata) -> dict[str, list[Label]]:
    panels: dict[str, list[Label]] = {}
    for label in estimates:
        scale = _SCALES[label.kind]
        # A risk and a length of time have different units.
        if metadata.settings.event and label.kind != "ratio":
            scale += " in time" if label.name.startswith(("RMST", "RMTL")) else " in risk"
        panels.setdefault(scale.replace("Mean in", "Mean"), []).append(label)
    return panels


def _name(label: Label, renamed: Mapping[str, str]) -> str:
    name = row_label(label.name, renamed)
    if label.subgroup and name == label.name:
        return f"{name.removesuffix(f' [{label.subgroup}]')}, {label.subgroup}"
    return name


def _draw(ax: Axes, frame: pd.DataFrame, kind: str, names: list[str]) -> None:
    rows = np.arange(len(frame))
    ax.hlines(rows, frame["ci_lower"], frame["ci_upper"], color="black", linewidth=1)
    ax.plot(frame["coef"], rows, "s", color="black", ms=4.5)
    if kind != "mean":
        ax.axvline(float(kind == "ratio"), color="0.4", linestyle=":", linewidth=1)
    if kind == "ratio":
        log_axis(ax, "x")
    else:
        ax.locator_params(axis="x", nbins=5)
    ax.set_yticks(rows, names, parse_math=False, fontsize="small")
    ax.set_ylim(len(rows) - 0.3, -0.7)
    ax.tick_params(axis="y", length=0)
    figures = ax.secondary_yaxis("right")
    columns = frame[["coef", "ci_lower", "ci_upper"]].to_numpy()
    figures.set_yticks(rows, [_figures(*row) for row in columns], fontsize="small")
    figures.tick_params(length=0)
    figures.spines["right"].set_visible(False)


def _figures(value: float, low: float, high: float) -> str:
    if np.isnan(value):
        return "not estimable"
    width = high - low
    style = decimals_for(width if width > 0 else value, 2)
    style = (max(style[0], 2), False) if abs(value) < 10 and not style[1] else style
    texts = [str(number(each, *style)).replace("-", "\u2212") for each in (value, low, high)]
    return "{} ({} to {})".format(*texts) if all(texts) else texts[0]
