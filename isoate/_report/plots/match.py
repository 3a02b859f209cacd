"""Plots of a match and of its effect."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from isoate._data.sample import EstimationData
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.intervals import require_draws
from isoate._paper.logit import ridge_logit
from isoate._records.rows import FitArrays
from isoate._report.labels import column_label, variable_labels
from isoate._report.plots.axes import finished, get_axes, row_labels
from isoate._util.options import check_between, check_choice, check_count
from isoate._util.types import Labels
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_propensity(
    arrays: FitArrays, blocks: pd.DataFrame, labels: Labels, ax: Axes | None
) -> Figure:
    """Draw the step score, binned treated shares and a logit curve against the index."""
    renamed = variable_labels(labels)
    ax = get_axes(ax)
    sample = arrays.sample
    index = arrays.block_rows.index()
    weights = sample.row_weights
    n_bins = int(np.clip(len(index) // 40, 5, 40))
    bins = np.quantile(index, np.arange(1, n_bins) / n_bins).searchsorted(index)
    totals = np.bincount(bins, weights)
    centers, shares = (
        np.bincount(bins, weights * values)[totals > 0] / totals[totals > 0]
        for values in (index, sample.treated)
    )
    for number, (_, own) in enumerate(blocks.groupby(blocks.get("stratum", lambda _: 0))):
        steps = np.append(own["index_min"].iloc[0], own["index_max"])
        levels = np.append(own["score"].iloc[0], own["score"])
        ax.step(steps, levels, where="pre", color="black", label="" if number else "Isotonic score")
    if index.max() > index.min():
        center = np.average(index, weights=weights)
        spread = np.sqrt(np.average((index - center) ** 2, weights=weights))
        logit = ridge_logit(EstimationData.of(sample), ((index - center) / spread)[None])
        grid = np.linspace(index.min(), index.max(), 300)
        curve = expit(logit.intercept + logit.slopes[0] * (grid - center) / spread)
        ax.plot(grid, curve, "--", color="0.45", label="Logit")
    ax.plot(centers, shares, "o", mfc="white", mec="0.2", ms=4.5, label="Treated share in bin")
    name = column_label(next(iter(sample.design.names), ""), renamed)
    has_one_covariate = bool(name) and arrays.rule is not None and len(arrays.rule.slopes) == 1
    is_column = has_one_covariate and np.array_equal(index, sample.design.columns[0])
    axis = "Index" if not has_one_covariate else name if is_column else f"Index (minus {name})"
    ax.margins(y=0.06)
    return finished(ax, axis, _score_name("Probability of treatment", arrays, renamed))


def plot_overlap(copies: Sequence[FitArrays], labels: Labels, ax: Axes | None) -> Figure:
    """Draw mirrored histograms of the arms' scores, pooled over any imputed data sets."""
    renamed = variable_labels(labels)
    ax = get_axes(ax)
    by_copy = [
        (x.sample.treated, x.propensity(), x.sample.given_weights, x.weights()) for x in copies
    ]
    treated, scores, *stages = map(np.concatenate, zip(*by_copy, strict=True))
    low = scores.min()
    high = scores.max()
    edges = np.linspace(max(low - 0.02, 0), min(high + 0.02, 1), 31)
    for arm, sign, name, fill in ((1, 1, "Treated", "0.55"), (0, -1, "Control", "0.85")):
        member = treated == arm
        raw, after = (
            np.histogram(scores[member], edges, weights=weights[member])[0] for weights in stages
        )
        label = f"{renamed.get(name, name)} (n = {member.sum() // len(copies):,})"
        ax.stairs(sign * raw / raw.sum(), edges, fill=True, color=fill, label=label)
        label = "After matching" if arm == 0 else ""
        ax.stairs(sign * after / after.sum(), edges, color="black", label=label)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.use_sticky_edges = False
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(100 * value):.3g}%")
    return finished(ax, _score_name("Propensity score", copies[0], renamed), "Share of the arm")


def plot_balance(
    balance: pd.DataFrame,
    threshold: float,
    sort: str | None,
    top: int | None,
    labels: Labels,
    ax: Axes | None,
) -> Figure:
    """Draw absolute standardised differences before and after matching."""
    sort = None if sort is None else check_choice("sort", sort, ("before", "after"))
    top = None if top is None else check_count("top", top, 1)
    threshold = check_between("threshold", threshold, 0)
    if balance.empty:
        raise OptionError("There are no covariates to plot. Pass terms.")
    sizes = balance[["smd_before", "smd_after"]].abs()
    # Rank a difference that cannot be computed as the largest, so that top= never hides it.
    worst = sizes.fillna(np.inf).max(axis=1).nlargest(top or len(sizes)).index
    sizes = sizes[sizes.index.isin(worst)].iloc[::-1]
    if sort:
        sizes = sizes.sort_values(f"smd_{sort}", kind="stable")
    renamed = variable_labels(labels)
    if sizes.index.nlevels == 1:
        names = [column_label(name, renamed) for name in sizes.index]
    else:  # each arm or subgroup has a match of its own
        names = [f"{column_label(name, renamed)}, {group}" for group, name in sizes.index]
    names, inches = row_labels(names)
    ax = get_axes(ax, max(2.6, 1.3 + len(names) * inches))
    rows = np.arange(len(sizes))
    ax.hlines(rows, sizes.min(axis=1), sizes.max(axis=1), color="0.8", linewidth=0.8)
    ax.plot(sizes["smd_before"], rows, "o", mfc="white", mec="black", label="Before matching")
    ax.plot(sizes["smd_after"], rows, "D", color="black", ms=4.5, label="After matching")
    ax.axvline(0, color="black", linewidth=0.6)
    ax.axvline(threshold, color="0.4", linestyle=":", label=f"Threshold, {threshold:g}")
    ax.set_yticks(rows, names, parse_math=False, fontsize="small")
    ax.set_ylim(-0.7, len(rows) - 0.3)
    label = "Absolute standardised difference"
    if len(sizes) < len(balance):
        label += f" (the {len(sizes)} largest of {len(balance)})"
    return finished(ax, label, "", width=44)


def plot_blocks(
    estimates: EstimateSet, blocks: pd.DataFrame, alpha: float, labels: Labels, ax: Axes | None
) -> Figure:
    """Draw each block's effect with its interval; a mark's area is the block's share."""
    renamed = variable_labels(labels)
    ax = get_axes(ax)
    drawn = blocks[blocks["target_share"] > 0]
    score = drawn["score"]
    effect = drawn["effect"]
    half_width = -ndtri(alpha / 2) * drawn["std_err"]
    label = f"{100 * (1 - alpha):g}% interval"
    ax.vlines(
        score, effect - half_width, effect + half_width, color="0.6", linewidth=0.9, label=label
    )
    largest = min(110.0, 6000 / len(drawn))
    areas = 3 + largest * drawn["target_share"] / drawn["target_share"].max()
    ax.scatter(score, effect, areas, color="black", zorder=3, label="Block (area: share)")
    ax.axhline(
        estimates.values[0], color="black", linestyle="--", linewidth=1, label=estimates.names[0]
    )
    return finished(ax, "Propensity score", f"Effect on {_outcome(estimates, renamed)}")


def plot_bootstrap(estimates: EstimateSet, labels: Labels, ax: Axes | None) -> Figure:
    """Draw the bootstrap effects, with the normal curve of the analytic standard error."""
    renamed = variable_labels(labels)
    ax = get_axes(ax)
    draws = require_draws(estimates, "plot_bootstrap")[:, 0]
    effects = draws[~np.isnan(draws)]
    center = estimates.values[0]
    n_bins = int(np.clip(np.sqrt(len(effects)), 5, 60))
    label = f"{len(effects):,} draws" + (f" of {len(draws):,}" if len(effects) < len(draws) else "")
    # If the draws differ only by rounding error, give the histogram a range of its own.
    span = (center - 0.5, center + 0.5) if np.ptp(effects) <= 1e-9 * abs(center) else None
    ax.hist(effects, n_bins, range=span, density=True, color="0.75", edgecolor="white", label=label)
    error = estimates.std_errors("analytic")[0]
    if error and span is None:
        z = np.linspace(-4, 4, 200)
        density = np.exp(-(z**2) / 2) / (error * np.sqrt(2 * np.pi))
        ax.plot(center + error * z, density, color="black", label="Analytic normal")
    ax.axvline(center, color="black", linestyle="--", linewidth=1, label="Estimate")
    return finished(ax, f"{estimates.names[0]} on {_outcome(estimates, renamed)}", "Density")


def _outcome(estimates: EstimateSet, renamed: dict[str, str]) -> str:
    return column_label(str(estimates.labels[0].outcome), renamed)


def _score_name(name: str, arrays: FitArrays, renamed: dict[str, str]) -> str:
    treatment = renamed.get(arrays.sample.names.treatment)
    return f"{name}: {treatment}" if treatment else name
