"""Pinned ends: the variant that reproduces the paper's isotonic cells.

It is no matching estimator, and it changes when a constant is added to the outcome. It is
here for replication only.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from isoate._estimation.index import find_index
from isoate._estimation.problem import Problem
from isoate._util.arrays import Floats


def pinned_ends(problem: Problem, end_size: int) -> Floats:
    """Fit the score as if the lowest row were treated and the highest a control."""
    if problem.single is None:
        order = find_index(problem).cells.order
    else:
        order = np.arange(len(problem.single)) if problem.presorted else problem.single.argsort()
    if problem.counts is not None:
        order = order.repeat(problem.counts[order])
    treated = problem.treated[order].astype(float)
    outcome = problem.outcome[order] + problem.outcome_level

    pinned = treated.copy()
    pinned[0], pinned[-1] = 1.0, 0.0
    # Where the ends overlap, both means are taken first and the upper one is written last.
    low, high = pinned[:end_size].mean(), pinned[-end_size:].mean()
    pinned[:end_size] = low
    pinned[-end_size:] = high
    score = isotonic_regression(pinned).x
    treated_mean = outcome @ (treated / score) / len(order)
    control_mean = outcome @ ((1 - treated) / (1 - score)) / len(order)
    return np.array([treated_mean - control_mean, control_mean, treated_mean])
