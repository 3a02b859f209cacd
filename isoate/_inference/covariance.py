"""From influence values to a covariance, for independent rows or clusters."""

import numpy as np

from isoate._estimation.problem import Problem
from isoate._util.arrays import Floats, Ints, cross_products

CONTRASTS = np.array([[-1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
"""Maps the two potential-outcome means to the three reported estimates."""


def summed_squares(weighted: Floats, clusters: Ints | None) -> Floats:
    """Sum the outer products of weighted influence values, or of their cluster totals."""
    if clusters is None:
        return cross_products(weighted)
    totals = np.array([np.bincount(clusters, values) for values in weighted])
    count = totals.shape[1]
    return cross_products(totals) * (count / (count - 1))


def covariance_of_means(problem: Problem, influence: Floats, clusters: Ints | None) -> Floats:
    """Return the covariance of the three estimates, from the two means' influence."""
    return summed_squares(problem.weigh(CONTRASTS @ influence), clusters) / problem.n_rows**2
