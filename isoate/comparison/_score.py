"""A logit or probit propensity score."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isoate._scores.blocks import separation_error
from isoate._scores.cohort import Cohort
from isoate._scores.rule import LINKS
from isoate._util.arrays import Flags, Floats, cross_products
from isoate.comparison._likelihood import maximise, row_likelihood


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

    def inverse_information(self, cohort: Cohort) -> Floats:
        """Invert the mean observed information."""
        curvature = row_likelihood(self.link, np.where(self.treated, self.index, -self.index))[2]
        information = cross_products(self.design, cohort.weigh(curvature)) / cohort.n_rows
        return np.linalg.pinv(information, 1e-10, hermitian=True)

    def influence(self, cohort: Cohort, derivatives: Floats) -> Floats:
        """Return what estimating the score adds to statistics with these derivatives."""
        return (derivatives @ self.inverse_information(cohort) @ self.design) * self.residuals


def with_constant(columns: Floats) -> Floats:
    """Put a row of ones above some columns."""
    return np.vstack([np.ones(columns.shape[1]), columns])


def fit_score(cohort: Cohort, link: str) -> Score:
    """Fit by maximum likelihood, and refuse a fit that separates the arms."""
    design = with_constant(cohort.covariates)
    coefficients = maximise(cohort, design, link)
    # Column by column, so that identical rows get identical scores.
    index = sum(map(np.multiply, coefficients, design), np.zeros(design.shape[1]))
    if index[cohort.treated].min() > index[~cohort.treated].max():
        raise separation_error(cohort)
    return Score(link, design, coefficients, index, cohort.treated)
