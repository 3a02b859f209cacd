"""A quick ridge logit: the index solver's start and its Jacobian, and the flexible index."""

from dataclasses import dataclass

import numpy as np

from isoate._scores.cohort import Cohort
from isoate._util.arrays import Floats, pieces

# A start need not be exact. Under separation the gain stays a large share of the loss,
# so that the steps go on until the arms are apart.
_RELATIVE_GAIN = 1e-4
_MAX_PASSES = 100


@dataclass(frozen=True)
class Logit:
    """The fit, the slopes' information net of the intercept, and the treated's column sums."""

    intercept: float
    slopes: Floats
    information: Floats
    treated_totals: Floats


def ridge_logit(cohort: Cohort, whitened: Floats, penalty: float = 1e-6) -> Logit:
    """Fit by Newton's method, on columns with mean 0 and variance 1 under the weights."""
    size, total = len(whitened) + 1, cohort.n_rows
    treated = cohort.weigh(cohort.treated.astype(float))
    observed = np.append(treated.sum(), whitened @ treated)
    share = observed[0] / total
    ridge = np.append(0.0, np.full(size - 1, penalty))

    # With zero slopes the loss and its derivatives are known without a pass.
    coefficients = np.append(np.log(share / (1 - share)), np.zeros(size - 1))
    loss = -total * (share * np.log(share) + (1 - share) * np.log(1 - share))
    hessian = np.diag(total * share * (1 - share) + ridge)
    gradient = np.append(0.0, observed[1:])
    step = gradient / np.diag(hessian)
    for _ in range(_MAX_PASSES):
        trial = coefficients + step
        partition, expected, curvature = _moments(cohort, whitened, trial)
        trial_loss = partition - observed @ trial + ridge @ trial**2 / 2
        if trial_loss > loss + 1e-10 * total:
            step = step / 2
            continue
        coefficients, loss, hessian = trial, trial_loss, curvature + np.diag(ridge + 1e-12)
        gradient = observed - expected - ridge * trial
        step = np.linalg.solve(hessian, gradient)
        if gradient @ step < _RELATIVE_GAIN * loss:
            coefficients = coefficients + step
            break
    information = hessian[1:, 1:] - np.outer(hessian[0, 1:], hessian[0, 1:]) / hessian[0, 0]
    return Logit(coefficients[0], coefficients[1:], information, observed[1:])


def _moments(cohort: Cohort, whitened: Floats, at: Floats) -> tuple[float, Floats, Floats]:
    """Return the sum of log(1 + exp(index)), with its gradient and Hessian."""
    partition, expected, curvature = 0.0, np.zeros(len(at)), np.zeros((len(at), len(at)))
    for piece in pieces(whitened.shape[1]):
        columns = whitened[:, piece]
        index = at[1:] @ columns + at[0]
        capped = np.minimum(index, 500.0)
        odds = np.exp(capped)
        denominator = odds + 1.0
        softplus, score = np.log(denominator) + (index - capped), odds / denominator
        if cohort.weights is not None:
            softplus *= cohort.weights[piece]
            score *= cohort.weights[piece]
        variance = score / denominator
        partition += softplus.sum()
        expected[0] += score.sum()
        expected[1:] += columns @ score
        curvature[0, 0] += variance.sum()
        curvature[0, 1:] += columns @ variance
        curvature[1:, 1:] += (columns * variance) @ columns.T
    curvature[1:, 0] = curvature[0, 1:]
    return partition, expected, curvature
