"""A ridge logit, which starts the search for the index. The paper leaves the start open."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from isoate._data.sample import EstimationData
from isoate._util.arrays import RELATIVE_GAIN, Floats, Solver, chunks, cross_products, minimise

LEAST_RIDGE = 1e-6  # keeps the coefficients finite where a column separates the arms
_LOGIT_GAIN_IN_A_DRAW = 0.01  # of its loss; the logit only starts the steps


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
    diagonal = np.diag(ridge + 1e-12)

    def evaluate(at: Floats) -> tuple[float, Floats, Solver]:
        partition, expected, curvature = _moments(data, whitened, at)
        loss = partition - observed @ at + ridge @ at**2 / 2
        return (
            loss,
            observed - expected - ridge * at,
            partial(np.linalg.solve, curvature + diagonal),
        )

    # With zero slopes the loss and its derivatives are known without a pass.
    loss = -total * (share * math.log(share) + (1 - share) * math.log(1 - share))
    step = observed / (total * share * (1 - share) + ridge)
    step[0] = 0.0
    least_gain = RELATIVE_GAIN if data.counts is None else _LOGIT_GAIN_IN_A_DRAW
    coefficients, inverse = minimise(evaluate, start, loss, step, total, least_gain)
    slopes = coefficients[1:]
    projection = np.eye(size, size - 1, -1)  # the intercept's row is zero
    projection[1:] -= np.outer(slopes, slopes) / (slopes @ slopes or 1.0)
    return Logit(coefficients[0], slopes, observed[1:], (projection.T @ inverse(projection)).dot)


def _moments(data: EstimationData, whitened: Floats, at: Floats) -> tuple[float, Floats, Floats]:
    """Return the sum of log(1 + exp(index)), with its gradient and Hessian."""
    partition = 0.0
    expected = np.zeros(len(at))
    curvature = np.zeros((len(at), len(at)))
    for chunk in chunks(whitened.shape[1]):
        columns = whitened[:, chunk]
        index = at[1:] @ columns + at[0]
        capped = np.minimum(index, 500.0)
        odds = np.exp(capped)
        denominator = odds + 1.0
        softplus = np.log(denominator) + (index - capped)
        score = odds / denominator
        if data.weights is not None:
            softplus *= data.weights[chunk]
            score *= data.weights[chunk]
        variance = score / denominator
        partition += softplus.sum()
        expected[0] += score.sum()
        expected[1:] += columns @ score
        curvature[0, 0] += variance.sum()
        curvature[0, 1:] += columns @ variance
        curvature[1:, 1:] += cross_products(columns, variance)
    curvature[1:, 0] = curvature[0, 1:]
    return partition, expected, curvature
