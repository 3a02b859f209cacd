"""Tell a solver that stopped short from a score equation that jumps across zero."""

import numpy as np
from scipy.optimize import nnls

from isoate._diagnostics.findings import Finding
from isoate._scores.cohort import Cohort
from isoate._scores.index import Index, ScoreEquation, white_under_weights
from isoate.exceptions import ConvergenceWarning

_PROBES = 40
_REACH = 1.0  # standard errors of the index


def convergence_findings(cohort: Cohort, index: Index) -> list[Finding]:
    """Find an index that is further from a solution than its own sampling error."""
    if index.criterion <= 1 or (criterion := _criterion_nearby(cohort, index)) <= 1:
        return []
    text = (
        f"The index solver stopped at a criterion of {criterion:.3g} after {index.steps} steps; it "
        "should be below 1."
    )
    return [
        Finding(text, ConvergenceWarning, "Refit with flexible=True, whose index needs no solver.")
    ]


def _criterion_nearby(cohort: Cohort, index: Index) -> float:
    """Return the least criterion of any average of the equation's values near the index.

    The equation is a step function. If such an average is zero, it crosses zero there. Each
    probe goes the way in which the best average so far points (Wolfe's method).
    """
    whitened, transform, _ = white_under_weights(cohort)
    equation = ScoreEquation(cohort, whitened)
    direction = np.linalg.lstsq(transform.T, index.direction, rcond=None)[0]
    variances, axes = np.linalg.eigh(equation.inverse)
    root = axes * np.sqrt(variances.clip(0))
    values, at, criterion = [], direction, index.criterion
    for _ in range(_PROBES):
        value = equation(at)[0]
        values.append((value - at * (at @ value)) @ root)
        points = np.transpose(values)
        shares = nnls(
            np.vstack([points, np.ones(len(values))]), np.eye(len(root) + 1)[-1], maxiter=1000
        )[0]
        nearest = points @ shares / shares.sum()
        if (criterion := float(nearest @ nearest)) <= 1:
            break
        at = direction + root @ nearest * (_REACH / np.sqrt(criterion) / equation.slope)
        at /= np.linalg.norm(at)
    return criterion
