"""A logit or probit propensity score, fitted by statsmodels."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from isoate._scores.blocks import separation_error
from isoate._scores.cohort import Cohort
from isoate._scores.rule import LINKS
from isoate._util.arrays import Flags, Floats, cross_products
from isoate._util.axes import varying_axes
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
        if self.link == "logit":
            return sign * special.expit(-sign * self.index)
        log_density = -(self.index**2) / 2 - np.log(2 * np.pi) / 2
        return sign * np.exp(log_density - special.log_ndtr(sign * self.index))

    def inverse_information(self, cohort: Cohort) -> Floats:
        """Invert the mean observed information."""
        if self.link == "logit":
            curvature = self.density
        else:
            curvature = self.residuals * (self.residuals + self.index)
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
    # A bootstrap draw may lack a rare dummy.
    axes = varying_axes(cross_products(design) / design.shape[1])[1]
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # separation and convergence are judged below
            coefficients = axes @ _maximise(cohort, design.T @ axes, link)
    except np.linalg.LinAlgError:
        raise _no_maximum(link) from None
    # Column by column, so that identical rows get identical scores.
    index = sum(map(np.multiply, coefficients, design), np.zeros(design.shape[1]))
    if not np.isfinite(index).all():
        raise _no_maximum(link)
    if index[cohort.treated].min() > index[~cohort.treated].max():
        raise separation_error(cohort)
    score = Score(link, design, coefficients, index, cohort.treated)
    gradient = design @ cohort.weigh(score.residuals)
    if np.abs(gradient).max() > 1e-6 * cohort.n_rows:
        raise _no_maximum(link)
    return score


def _maximise(cohort: Cohort, exog: Floats, link: str) -> Any:
    endog = cohort.treated.astype(float)
    if cohort.weights is None:
        from statsmodels.discrete.discrete_model import Logit, Probit

        model = (Logit if link == "logit" else Probit)(endog, exog, check_rank=False, hasconst=True)
        return model.fit(disp=False, skip_hessian=True).params
    # Logit and Probit take no weights.
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    family = families.Binomial(
        families.links.Logit() if link == "logit" else families.links.Probit()
    )
    model = GLM(endog, exog, family, var_weights=cohort.weights, hasconst=True)
    return model.fit(tol=1e-12, maxiter=50).params


def _no_maximum(link: str) -> OverlapError:
    return OverlapError(
        f"The {link} score must converge; it did not, which happens when the covariates all "
        "but separate the arms. Use fewer covariates, or drop rows that have no counterpart."
    )
