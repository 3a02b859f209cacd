"""Robust score tests of whether a regression's residuals depend on further columns.

Each weighs the evidence by its own variance, so a few rows, events or clusters cannot pass alone.
Columns and residuals come multiplied by the root of any weights.
"""

import numpy as np
from scipy.special import chdtrc

from isoate._util.arrays import Floats, Ints, ratio
from isoate._util.axes import inverse_where_varying, varying_axes


def score_statistic(scores: Floats, clusters: Ints | None) -> float:
    """Return (sum of u)^2 / (sum of u^2), where u is a column times the residual, by unit.

    It cannot exceed the number of units that the column rests on.
    """
    totals = scores if clusters is None else np.bincount(clusters, scores)
    return float(totals.sum() ** 2 / (totals @ totals))


def design_effect(scores: Floats, clusters: Ints | None) -> float:
    """Return the variance of a sum of scores with their clusters, over that without."""
    if clusters is None:
        return 1.0
    totals: Floats = np.bincount(clusters, scores)
    return float(ratio(totals @ totals, np.array(scores @ scores)))


def joint_p_value(scores: Floats, clusters: Ints | None) -> float:
    """Test many columns at once, by the sum of u_i'u_j over pairs of different units.

    Its variance is twice the sum of (u_i'u_j)^2. The reference is the chi-square that has the
    effective number of columns as its degrees of freedom (Satterthwaite's).
    """
    if clusters is not None and len(scores):
        scores = np.array([np.bincount(clusters, each) for each in scores])
    squares = np.einsum("ij,ij->j", scores, scores)
    all_pairs = np.sum((scores @ scores.T) ** 2)
    variance = 2 * (all_pairs - squares @ squares)
    if variance <= 1e-12 * all_pairs:
        return 1.0
    deviate = (np.sum(scores.sum(axis=1) ** 2) - squares.sum()) / np.sqrt(variance)
    df = squares.sum() ** 2 / all_pairs
    return float(chdtrc(df, max(df + deviate * np.sqrt(2 * df), 0.0)))


def beyond(columns: Floats, known: Floats) -> Floats:
    """Return white columns that span what ``columns`` add to ``known`` ones of variance about 1."""
    n_rows = columns.shape[1]
    columns = ratio(columns, np.sqrt(np.mean(columns**2, axis=1, keepdims=True)))
    slopes = columns @ known.T / n_rows @ inverse_where_varying(known @ known.T / n_rows)
    columns -= slopes @ known
    variances, axes = varying_axes(columns @ columns.T / n_rows)
    return (axes / np.sqrt(variances)).T @ columns


def less_projection(values: Floats, white: Floats) -> Floats:
    """Return the residuals of a regression on white columns."""
    return values - (values @ white.T) @ white / white.shape[1]
