"""A logit or probit propensity score, fitted by statsmodels."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from isoate._estimation.blocks import separation_error
from isoate._estimation.problem import Problem
from isoate._estimation.rule import LINKS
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

    def inverse_information(self, problem: Problem) -> Floats:
        """Invert the mean observed information."""
        if self.link == "logit":
            curvature = self.density
        else:
            curvature = self.residuals * (self.residuals + self.index)
        information = cross_products(self.design, problem.weigh(curvature)) / problem.n_rows
        return np.linalg.pinv(information, 1e-10, hermitian=True)

    def influence(self, problem: Problem, derivatives: Floats) -> Floats:
        """Return what estimating the score adds to statistics with these derivatives."""
        return (derivatives @ self.inverse_information(problem) @ self.design) * self.residuals


def with_constant(columns: Floats) -> Floats:
    """Put a row of ones above some columns."""
    return np.vstack([np.ones(columns.shape[1]), columns])


def fit_score(problem: Problem, link: str) -> Score:
    """Fit by maximum likelihood, and refuse a fit that separates the arms."""
    design = with_constant(problem.covariates)
    # A bootstrap draw may lack a rare dummy.
    axes = varying_axes(cross_products(design) / design.shape[1])[1]
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # separation and convergence are judged below
            coefficients = axes @ _maximise(problem, design.T @ axes, link)
    except np.linalg.LinAlgError:
        raise _no_maximum(link) from None
    # Column by column, so that identical rows get identical scores.
    index = sum(map(np.multiply, coefficients, design), np.zeros(design.shape[1]))
    if not np.isfinite(index).all():
        raise _no_maximum(link)
    if index[problem.treated].min() > index[~problem.treated].max():
        raise separation_error(problem)
    score = Score(link, design, coefficients, index, problem.treated)
    gradient = design @ problem.weigh(score.residuals)
    if np.abs(gradient).max() > 1e-6 * problem.n_rows:
        raise _no_maximum(link)
    return score


def _maximise(problem: Problem, exog: Floats, link: str) -> Any:
    endog = problem.treated.astype(float)
    if problem.weights is None:
        from statsmodels.discrete.discrete_model import Logit, Probit

        model = (Logit if link == "logit" else Probit)(endog, exog, check_rank=False, hasconst=True)
        return model.fit(disp=False, skip_hessian=True).params
    # Logit and Probit take no weights.
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    family = families.Binomial(
        families.links.Logit() if link == "logit" else families.links.Probit()
    )
    model = GLM(endog, exog, family, var_weights=problem.weights, hasconst=True)
    return model.fit(tol=1e-12, maxiter=50).params


def _no_maximum(link: str) -> OverlapError:
    return OverlapError(
        f"The {link} score must converge; it did not, which happens when the covariates all "
        "but separate the arms. Use fewer covariates, or drop rows that have no counterpart."
    )
