"""A ridge logit, which starts the search for the index. The paper leaves the start open."""

import math
from dataclasses import dataclass

import numpy as np

from isoate._data.sample import EstimationData
from isoate._util.arrays import Floats, Solver
from isoate._util.likelihood import log_likelihood
from isoate._util.newton import NewtonStep, minimise

LEAST_RIDGE = 1e-6  # keeps the coefficients finite where a column separates the arms
# A start need not be exact. Under separation the Newton decrement stays a large share of the loss,
# so that the steps go on until the arms are apart.
RELATIVE_GAIN = 1e-4
_LOGIT_GAIN_IN_A_DRAW = 0.01


@dataclass(frozen=True)
class Logit:
    """A fitted logit, and ``treated_totals``, the sum of X W.

    ``inverse`` multiplies by P V P, where V is the slopes' inverse information, and P projects out
    the slopes' own direction, along which a vector of length 1 cannot move.
    """

    intercept: float
    slopes: Floats
    treated_totals: Floats
    inverse: Solver


def ridge_logit(data: EstimationData, whitened: Floats, penalty: float = LEAST_RIDGE) -> Logit:
    """Fit by Newton's method, on columns with mean 0 and variance 1 under the weights."""
    size = len(whitened) + 1
    total = data.n_rows
    treated = data.weigh(data.treated.astype(float))
    observed = np.concatenate(([treated.sum()], whitened @ treated))
    share = observed[0] / total
    ridge = np.full(size, penalty)
    start = np.zeros(size)
    ridge[0] = 0.0
    start[0] = math.log(share / (1 - share))
    hessian = diagonal = np.diag(ridge + 1e-12)

    def evaluate(at: Floats) -> tuple[float, NewtonStep]:
        nonlocal hessian
        value, score, information = log_likelihood(
            "logit", whitened, data.treated, data.weights, at
        )
        descent = score - ridge * at
        hessian = information + diagonal
        return ridge @ at**2 / 2 - value, lambda: (descent, np.linalg.solve(hessian, descent))

    # With zero slopes the loss and its derivatives are known without a pass.
    loss = -total * (share * math.log(share) + (1 - share) * math.log(1 - share))
    step = observed / (total * share * (1 - share) + ridge)
    step[0] = 0.0
    least_gain = RELATIVE_GAIN if data.counts is None else _LOGIT_GAIN_IN_A_DRAW
    coefficients, _ = minimise(evaluate, start, relative=least_gain, first=(loss, step))
    slopes = coefficients[1:]
    projection = np.eye(size, size - 1, -1)  # the intercept's row is zero
    projection[1:] -= np.outer(slopes, slopes) / (slopes @ slopes or 1.0)
    inverse = projection.T @ np.linalg.solve(hessian, projection)
    return Logit(coefficients[0], slopes, observed[1:], inverse.dot)
