"""A linear regression of the outcome in each arm."""

from dataclasses import dataclass

import numpy as np

from isoate._estimation.problem import Problem
from isoate._util.arrays import Floats, cross_products
from isoate._util.axes import varying_axes
from isoate.comparison._score import with_constant
from isoate.comparison._weighting import arms_of


@dataclass(frozen=True)
class Regressions:
    """Each arm's coefficients on ``design``, and the inverse of its mean cross products."""

    design: Floats
    coefficients: Floats
    inverses: Floats
    full_rank: bool


def fit_outcomes(problem: Problem) -> Regressions:
    """Fit by least squares. A column that is constant in an arm gets no slope there."""
    design = with_constant(problem.regressors)
    coefficients, inverses, ranks = [], [], []
    for weights in problem.weigh(arms_of(problem)) / problem.n_rows:
        center = problem.regressors @ weights / weights.sum()
        variances, axes = varying_axes(
            cross_products(problem.regressors - center[:, None], weights)
        )
        # Through the centred columns, so that the intercept is never among those dropped.
        mapping = np.vstack([-center @ axes, axes])
        inverse = (mapping / variances) @ mapping.T
        inverse[0, 0] += 1 / weights.sum()
        coefficients.append(inverse @ (design @ (weights * problem.outcome)))
        inverses.append(inverse)
        ranks.append(len(variances))
    full_rank = min(ranks) == len(problem.regressors)
    return Regressions(design, np.array(coefficients), np.array(inverses), full_rank)
