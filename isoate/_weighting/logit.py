"""A logit or probit propensity score, by maximum likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isoate._data.sample import EstimationData
from isoate._matching.blocks import separation_error
from isoate._records.score_rule import LINKS
from isoate._util.arrays import Flags, Floats, cross_products, varying_axes
from isoate._util.likelihood import log_likelihood, row_likelihood
from isoate._util.newton import NewtonStep, minimise
from isoate.exceptions import OverlapError


@dataclass(frozen=True)
class Score:
    """A fitted score. ``design`` is a constant above the whitened covariates."""

    link: str
    design: Floats
    coefficients: Floats
    index: Floats
    treated: Flags

    @cached_property
    def values(self) -> Floats:
        """The probability of treatment."""
        return LINKS[self.link](self.index)

    @cached_property
    def by_arm(self) -> Floats:
        """The probability of each arm, without the rounding of ``1 - p``."""
        return LINKS[self.link](np.array([-self.index, self.index]))

    @cached_property
    def density(self) -> Floats:
        """The derivative of the score by its index."""
        if self.link == "logit":
            return self.by_arm.prod(axis=0)
        return np.exp(-(self.index**2) / 2) / np.sqrt(2 * np.pi)

    @cached_property
    def residuals(self) -> Floats:
        """The derivative of each row's log-likelihood by its index."""
        sign = np.where(self.treated, 1.0, -1.0)
        return sign * row_likelihood(self.link, sign * self.index)[1]

    def inverse_information(self, data: EstimationData) -> Floats:
        """Invert the mean observed information."""
        curvature = row_likelihood(self.link, np.where(self.treated, self.index, -self.index))[2]
        information = cross_products(self.design, data.weigh(curvature)) / data.n_rows
        return np.linalg.pinv(information, 1e-10, hermitian=True)

    def influence(self, data: EstimationData, derivatives: Floats) -> Floats:
        """Return what estimating the score adds to statistics with these derivatives."""
        return (derivatives @ self.inverse_information(data) @ self.design) * self.residuals


def with_constant(columns: Floats) -> Floats:
    """Put a row of ones above some columns."""
    return np.vstack([np.ones(columns.shape[1]), columns])


def fit_score(data: EstimationData, link: str) -> Score:
    """Fit by maximum likelihood, and refuse a fit that separates the arms."""
    design = with_constant(data.covariates)
    coefficients = maximise(data, design, link)
    # Column by column, so that identical rows get identical scores.
    index = sum(map(np.multiply, coefficients, design), np.zeros(design.shape[1]))
    if index[data.treated].min() > index[~data.treated].max():
        raise separation_error(data)
    return Score(link, design, coefficients, index, data.treated)


# Where a level has one arm there is no maximum, and the gain only shrinks by a factor a step.
_GAIN_PER_ROW = 1e-14


def maximise(data: EstimationData, design: Floats, link: str) -> Floats:
    """Return the coefficients. Swapping the arms negates them to the last digit."""
    # A draw or a fold may lack a rare dummy.
    axes = varying_axes(cross_products(design) / design.shape[1])[1]

    def evaluate(at: Floats) -> tuple[float, NewtonStep]:
        value, score, information = log_likelihood(link, design[1:], data.treated, data.weights, at)

        def newton_step() -> tuple[Floats, Floats]:
            return score, axes @ np.linalg.lstsq(axes.T @ information @ axes, score @ axes, 1e-15)[
                0
            ]

        return -value, newton_step

    coefficients, converged = minimise(evaluate, np.zeros(len(design)), _GAIN_PER_ROW * data.n_rows)
    if converged:
        return coefficients
    raise OverlapError(
        f"The {link} score must converge; it did not, which happens when the covariates all "
        "but separate the arms. Use fewer covariates, or drop rows that have no counterpart."
    )
