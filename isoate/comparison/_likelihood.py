"""Maximise a weighted logit or probit likelihood by Newton's method."""

import numpy as np
from scipy import special

from isoate._scores.cohort import Cohort
from isoate._util.arrays import Floats, cross_products, pieces
from isoate._util.axes import varying_axes
from isoate.exceptions import OverlapError

# Where a level has one arm there is no maximum, and the gain only shrinks by a factor a step.
_GAIN_PER_ROW = 1e-14
_MAX_PASSES = 200


def row_likelihood(link: str, margin: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the log-likelihood, its slope and its downward curvature, safely in both tails.

    ``margin`` is the index for a treated row, and minus the index for a control.
    """
    if link == "logit":
        odds = np.exp(-np.abs(margin))
        likelier = 1 / (1 + odds)
        rarer = odds * likelier
        value = np.minimum(margin, 0) - np.log1p(odds)
        return value, np.where(margin > 0, rarer, likelier), rarer * likelier
    value = special.log_ndtr(margin)
    slope = np.exp(-(margin**2 + np.log(2 * np.pi)) / 2 - value)
    return value, slope, slope * (slope + margin)


def maximise(cohort: Cohort, design: Floats, link: str) -> Floats:
    """Return the coefficients. Swapping the arms negates them to the last digit."""
    # A draw or a fold may lack a rare dummy.
    axes = varying_axes(cross_products(design) / design.shape[1])[1]
    coefficients, step, best = np.zeros(len(design)), np.zeros(len(design)), -np.inf
    for _ in range(_MAX_PASSES):
        value, gradient, information = _totals(cohort, design, link, coefficients + step)
        if not value >= best - 1e-12 * cohort.n_rows:
            step = step / 2
            continue
        coefficients, best = coefficients + step, value
        step = axes @ np.linalg.lstsq(axes.T @ information @ axes, gradient @ axes, 1e-15)[0]
        if gradient @ step < _GAIN_PER_ROW * cohort.n_rows:
            return coefficients + step
    raise OverlapError(
        f"The {link} score must converge; it did not, which happens when the covariates all "
        "but separate the arms. Use fewer covariates, or drop rows that have no counterpart."
    )


def _totals(cohort: Cohort, design: Floats, link: str, at: Floats) -> tuple[float, Floats, Floats]:
    total, gradient, information = 0.0, np.zeros(len(at)), np.zeros((len(at), len(at)))
    for piece in pieces(design.shape[1]):
        columns, sign = design[:, piece], 2.0 * cohort.treated[piece] - 1
        with np.errstate(all="ignore"):  # a step that overflows is halved
            value, slope, curvature = row_likelihood(link, sign * (at @ columns))
            total += cohort.weigh(value, piece).sum()
            gradient += columns @ cohort.weigh(sign * slope, piece)
            information += (columns * cohort.weigh(curvature, piece)) @ columns.T
    return total, gradient, information
