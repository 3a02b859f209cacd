"""Forest plots: estimates with their intervals, one above another."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from isoate._checks.balance import each_row_once, events_column
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.hypotheses import equality_p_value
from isoate._inference.intervals import wald_limits
from isoate._inference.metadata import FitMetadata
from isoate._report.labels import subgroup_label, variable_labels
from isoate._report.plots.axes import finished, get_axes, log_axis, row_labels, stacked_axes
from isoate._report.tables.cells import decimals_for, p_words
from isoate._util.arrays import Floats
from isoate._util.findings import listed, shown, suggestion
from isoate._util.types import Labels
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SCALES = {"effect": "Difference", "ratio": "Ratio, log scale", "mean": "Mean"}
_FIGURES = ["coef", "ci_lower", "ci_upper"]
_COUNT_POINTS = 62  # the width of a column of counts


class Subgroups(NamedTuple):
    """What a forest plot shows besides the subgroups' own estimates.

    ``overall`` maps an estimate's name to its value and limits in the whole sample. ``p_values``
    holds the tests of equal effects, by that name and the variable of ``each=`` ("" for ``by=``).
    """

    overall: dict[str, Floats]
    p_values: dict[tuple[str, str], float]


class _Row(NamedTuple):
    """A row of the plot. ``figures`` are the estimate and its limits; NaN in a row of ``text``."""

    name: str
    figures: Floats
    counts: tuple[str, ...] = ()
    is_overall: bool = False
    text: str = ""
    is_heading: bool = False


def subgroup_rows(estimates: EstimateSet, metadata: FitMetadata, alpha: float) -> Subgroups:
    """Compute the overall estimates, and the tests that the subgroups' effects are equal."""
    found = Subgroups({}, {})
    overall = metadata.statistics.more("overall")
    if overall:
        figures = np.vstack([overall.values, wald_limits(overall, alpha)]).T
        found.overall.update(zip(overall.names, figures, strict=True))
    keys = [(each.family or "", each.split) if each.subgroup else None for each in estimates.labels]
    for key in set(filter(None, keys)):
        with suppress(OptionError):  # under two subgroups have an estimate
            own = [at for at, each in enumerate(keys) if each == key]
            found.p_values[key] = equality_p_value(estimates.select(own))
    return found


def plot_forest(
    estimates: Sequence[Label],
    frame: pd.DataFrame,
    subgroups: Subgroups,
    metadata: FitMetadata,
    interval: str,
    labels: Labels,
    ax: Axes | None,
) -> Figure:
    """Draw the chosen rows of a summary frame, with one axis for each scale."""
    renamed = variable_labels(labels)
    panels = _by_scale(estimates, metadata)
    if ax is not None and len(panels) > 1:
        first = [label.name for label in next(iter(panels.values()))]
        raise OptionError(
            f"These estimates need {len(panels)} axes, one for each scale. Leave out ax, or "
            f"choose estimates of one scale, as in params={shown(first)}."
        )
    lines_of = _rows_by_split if estimates[0].split else _rows
    rows = [lines_of(own, frame, subgroups, metadata, renamed) for own in panels.values()]
    names = [row_labels([row.name for row in own]) for own in rows]
    heights = [(len(texts) + 0.4) * max(inches, 0.26) for texts, inches in names]
    has_counts = any(row.counts for own in rows for row in own)
    size = 6.2 + 1.6 * has_counts, sum(heights) + (0.75 + 0.3 * has_counts) * len(heights) + 0.15
    axes = stacked_axes(heights, size[1], size[0]) if ax is None else [get_axes(ax)]
    digits = _decimals(np.array([row.figures for own in rows for row in own]))
    for own, (scale, chosen), lines, (texts, _) in zip(
        axes, panels.items(), rows, names, strict=True
    ):
        _draw(own, lines, chosen[0].kind, texts, digits)
        if has_counts:
            _write_counts(own, lines, renamed)
        if chosen[0].split and len({each.family for each in chosen}) == 1:
            scale = _measure(chosen[0], scale)
        outcome = renamed.get(metadata.setting("event") or metadata.outcome or "")
        xlabel = f"{outcome}: {scale.lower()}" if outcome else scale
        figure = finished(own, f"{xlabel} ({interval})", "", width=44)
        own.spines["left"].set_visible(False)
    return figure


def chosen_labels(
    estimates: Sequence[Label], params: str | Sequence[str] | None, main_families: Sequence[str]
) -> list[Label]:
    """Return the estimates to draw: by default all but means, unless there is nothing else.

    With ``each=``, the default is the subgroups of the main effect measure alone.
    """
    if params is None and estimates[0].split:
        main = next((x for x in estimates if x.family in main_families), estimates[0])
        if len({label.outcome for label in estimates}) > 1:
            families = dict.fromkeys(x.family for x in estimates if x.family)
            raise OptionError(
                f"The plot shows one outcome. Pass params={main.family!r}, or another of "
                f"{listed(families)}."
            )
        return [label for label in estimates if label.family == main.family]
    if params is None:
        return [label for label in estimates if label.kind != "mean"] or list(estimates)
    known = {label.name: label for label in estimates}
    names = [params] if isinstance(params, str) else list(params)
    # An estimate's name stands for all its subgroups.
    names = [
        own
        for x in names
        for own in [y.name for y in estimates if y.subgroup and y.family == x] or [x]
    ]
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
        if metadata.setting("event") and label.kind != "ratio":
            scale += " in time" if label.name.startswith(("RMST", "RMTL")) else " in risk"
        panels.setdefault(scale.replace("Mean in", "Mean"), []).append(label)
    return panels


def _rows(
    estimates: Sequence[Label],
    frame: pd.DataFrame,
    subgroups: Subgroups,
    metadata: FitMetadata,
    renamed: Mapping[str, str],
) -> list[_Row]:
    """List the estimates, and after each one's subgroups its overall row and their test."""
    rows = []
    totals = metadata.statistics.table("totals")
    for family, members in groupby(estimates, lambda each: each.subgroup and each.family):
        own = list(members)
        for label in own:
            counts = _counts(totals, label, [label.subgroup]) if label.subgroup else ()
            rows.append(
                _Row(
                    _name(label, metadata, renamed),
                    frame.loc[label.name, _FIGURES].to_numpy(float),
                    counts,
                )
            )
        if family and family in subgroups.overall:
            whole = replace(own[0], name=family, subgroup=None)
            # The subgroups' counts add up to the overall ones, unless a subgroup has N = 0.
            is_whole = frame["nobs"].all()
            counts = _counts(totals, whole, None) if is_whole else ()
            name = f"{renamed.get(family, whole.in_words)}, overall"
            rows.append(_Row(name, subgroups.overall[family], counts, is_overall=True))
        if family and (family, "") in subgroups.p_values:
            text = f"Test of equality: {p_words(subgroups.p_values[family, ''])}"
            rows.append(_Row("", np.full(3, np.nan), text=text))
    return rows


def _rows_by_split(
    estimates: Sequence[Label],
    frame: pd.DataFrame,
    subgroups: Subgroups,
    metadata: FitMetadata,
    renamed: Mapping[str, str],
) -> list[_Row]:
    """List each estimate's overall row, and then each variable with its test and its levels."""
    rows = []
    totals = metadata.statistics.table("totals")
    families = list(dict.fromkeys(each.family or "" for each in estimates))
    for family in families:
        own = [each for each in estimates if (each.family or "") == family]
        if family in subgroups.overall:
            whole = replace(own[0], name=family, subgroup=None)
            name = f"{_name(whole, metadata, renamed)}, overall" if len(families) > 1 else "Overall"
            counts = _counts(None if totals is None else each_row_once(totals), whole, None)
            rows.append(_Row(name, subgroups.overall[family], counts, True, is_heading=True))
        for split, members in groupby(own, lambda each: each.split):
            p_value = subgroups.p_values.get((family, split))
            text = "" if p_value is None else f"Equality: {p_words(p_value)}"
            rows.append(_Row(renamed.get(split, split), np.full(3, np.nan), (), False, text, True))
            for label in members:
                group = str(label.subgroup)
                level = group.removeprefix(f"{split}=")
                name = renamed.get(group) or renamed.get(f"{split}[{level}]", level)
                figures = frame.loc[label.name, _FIGURES].to_numpy(float)
                rows.append(_Row(name, figures, _counts(totals, label, [group])))
    return rows


def _measure(label: Label, scale: str) -> str:
    """Return the axis label for a plot whose rows all show the same effect measure."""
    if label.words:
        return label.words
    return "Risk ratio" if label.measure == "RR" else scale


def _name(label: Label, metadata: FitMetadata, renamed: Mapping[str, str]) -> str:
    if not label.subgroup:
        return renamed.get(label.name, label.in_words)
    whole = replace(label, name=label.name.removesuffix(f" [{label.subgroup}]"), subgroup=None)
    name = f"{_name(whole, metadata, renamed)}, {subgroup_label(label.subgroup, renamed)}"
    return renamed.get(label.name, name)


def _counts(
    totals: pd.DataFrame | None, label: Label, groups: list[str | None] | None
) -> tuple[str, ...]:
    """Return "events/N" or "N" for each arm, treated first. For a risk, count up to its time."""
    if totals is None:
        return ()
    own = totals[
        (totals["outcome"] == label.outcome) & (totals["subgroup"].isin(groups) if groups else True)
    ]
    sums = own.groupby("arm").sum(numeric_only=True, min_count=1)[::-1]
    events = events_column(label.at)
    return tuple(
        f"{arm['n']:,.0f}" if pd.isna(arm.get(events)) else f"{arm[events]:,.0f}/{arm['n']:,.0f}"
        for _, arm in sums.iterrows()
    )


def _draw(ax: Axes, rows: Sequence[_Row], kind: str, names: list[str], digits: int | None) -> None:
    places = np.arange(len(rows))
    (values, lower, upper) = np.transpose([x.figures for x in rows])
    is_overall = np.array([row.is_overall for row in rows])
    # An unbounded interval runs to the edge of the plot.
    finite = np.array([values, lower, upper, np.full(len(rows), float(kind == "ratio"))])
    finite = finite[np.isfinite(finite)]
    margin = np.ptp(finite) / 2
    lower = np.where(np.isinf(lower), finite.min() - margin, lower)
    upper = np.where(np.isinf(upper), finite.max() + margin, upper)
    ax.hlines(places, lower, upper, color="black", linewidth=1)
    ax.plot(values[~is_overall], places[~is_overall], "s", color="black", ms=4.5)
    if is_overall.any():
        ax.plot(values[is_overall], places[is_overall], "D", color="black", mfc="white", ms=6)
    if kind != "mean":
        ax.axvline(float(kind == "ratio"), color="0.4", linestyle=":", linewidth=1)
    if kind == "ratio":
        log_axis(ax, "x")
    else:
        ax.locator_params(axis="x", nbins=4)
    ax.set_yticks(places, names, parse_math=False, fontsize="small")
    for text, row in zip(ax.get_yticklabels(), rows, strict=True):
        text.set_fontweight("bold" if row.is_heading else "normal")
    ax.set_ylim(len(rows) - 0.3, -0.7)
    ax.tick_params(axis="y", length=0)
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(
        places, [x.text or _format_interval(x.figures, digits) for x in rows], fontsize="small"
    )
    figures.tick_params(length=0)
    figures.spines["right"].set_visible(False)


def _write_counts(ax: Axes, rows: Sequence[_Row], renamed: Mapping[str, str]) -> None:
    """Set the two columns of counts between the names and the axis."""
    ax.tick_params(axis="y", pad=2 * _COUNT_POINTS + 8)
    what = "events/N" if any("/" in text for row in rows for text in row.counts) else "N"
    headings = tuple(
        f"{textwrap.fill(renamed.get(arm, arm), 12)}\n{what}" for arm in ("Treated", "Control")
    )
    for place, texts in [(-0.6, headings), *enumerate(row.counts for row in rows)]:
        for offset, text in zip((-_COUNT_POINTS - 6, -6), texts, strict=False):
            ax.annotate(
                text,
                (0, place),
                (offset, 0),
                xycoords=("axes fraction", "data"),
                textcoords="offset points",
                ha="right",
                va="bottom" if place < 0 else "center",
                fontsize="small",
                parse_math=False,
                annotation_clip=False,
            )


def _decimals(figures: Floats) -> int | None:
    """Return the decimals that show the narrowest interval to two figures; None for exponents."""
    spans = figures[:, 2] - figures[:, 1]
    spans = np.where(spans > 0, spans, np.abs(figures[:, 0]))
    digits, needs_exponent = decimals_for(
        min(spans[np.isfinite(spans) & (spans > 0)], default=1.0), 2
    )
    is_small = bool((np.abs(figures[:, 0]) < 10).all())
    return None if needs_exponent else max(digits, 2 * is_small)


def _format_interval(figures: Floats, digits: int | None) -> str:
    if np.isnan(figures[0]):
        return "not estimable"
    texts = [
        f"{x:.2e}" if digits is None else f"{round(x, digits) + 0.0:,.{digits}f}" for x in figures
    ]
    texts = [each.replace("-", "\u2212").replace("inf", "\u221e") for each in texts]
    return texts[0] if np.isnan(figures).any() else "{} ({} to {})".format(*texts)
