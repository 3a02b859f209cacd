"""Checks that speak up where the paper's estimator would mislead."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from isoate._data.sample import Sample
from isoate._estimation.estimator import Options
from isoate._estimation.problem import Problem
from isoate._inference.record import Fit
from isoate._util.notes import Note, counted
from isoate.exceptions import BalanceWarning, SmallSampleWarning

_BALANCE_LIMIT = 0.75  # standard errors
_RARE_SHARE = 0.15
_ROWS_PER_REGRESSOR = 10
_FEW_ROWS = 10


def guarded(name: str, check: Callable[[], list[Note]]) -> list[Note]:
    """Run a check; one that cannot be computed says so and leaves the fit alone."""
    try:
        return check()
    except (np.linalg.LinAlgError, ValueError, ArithmeticError, MemoryError) as error:
        return [Note(f"The {name} check could not be computed: {error}")]


def balance_notes(
    problem: Problem, estimand: str, estimate: float, adjusted: float, error: float, remedy: str
) -> list[Note]:
    """Warn if regression adjustment moves the estimate by much of its standard error."""
    gap = abs(estimate - adjusted)
    if gap <= _BALANCE_LIMIT * error or gap <= 1e-9 * np.abs(problem.outcome).max():
        return []
    text = (
        f"The {estimand.upper()} is {estimate:.5g}, but {adjusted:.5g} with regression "
        f"adjustment, against a standard error of {error:.4g}. Covariates that drive the "
        "outcome still differ between the matched arms, so the interval may miss the truth. "
    )
    return [Note(text + remedy, BalanceWarning)]


def isotonic_remedy(problem: Problem, options: Options) -> str:
    """Say what to do about imbalance after isotonic matching."""
    share, text = problem.smaller_arm / problem.n_rows, "Refit with adjust=True."
    if share < _RARE_SHARE and options.boundary != "smaller-arm":
        text += f" One arm has only {share:.1%} of the rows, so try boundary='smaller-arm' too."
    return text


def settle_constant_arms(sample: Sample, fit: Fit) -> Fit:
    """Give an arm with a constant outcome its exact mean, in place of rounding noise."""
    estimates, covariance, notes = fit.estimates.copy(), fit.covariance.copy(), list(fit.notes)
    for arm, name in enumerate(("control", "treated")):
        if len(set(sample.outcome[:200][sample.treated[:200] == arm].tolist())) > 1:
            continue
        values = sample.outcome[sample.treated == arm]
        # Cross-fitted learners need not predict the constant.
        if values.min() == values.max() and np.isclose(estimates[arm + 1], values[0], 1e-9, 1e-9):
            estimates[arm + 1], covariance[arm + 1], covariance[:, arm + 1] = values[0], 0.0, 0.0
            estimates[0] = estimates[2] - estimates[1]
            covariance[0, 0] = covariance[1, 1] + covariance[2, 2]
            text = f"The outcome is {values[0]:g} in every {name} row, so POM{arm} shows no error."
            notes.append(Note(text))
    return replace(fit, estimates=estimates, covariance=covariance, notes=tuple(notes))


def small_arm_notes(problem: Problem) -> list[Note]:
    """Warn if an arm has too few rows for a normal interval."""
    text = (
        f"One arm has only {counted(problem.smaller_arm)}. With under {_FEW_ROWS}, standard "
        "errors are themselves noisy, and intervals miss more often than they claim. Read them "
        "as too narrow."
    )
    return [Note(text, SmallSampleWarning)] if problem.smaller_arm < _FEW_ROWS else []


def regression_notes(problem: Problem) -> list[Note]:
    """Warn if an arm has too few rows for its regression."""
    width = len(problem.regressors)
    text = (
        f"The outcome is regressed on {counted(width, 'column')} in an arm of "
        f"{counted(problem.smaller_arm)}. With under {_ROWS_PER_REGRESSOR} rows a column, the "
        "analytic standard error tends to be too small. Adjust for fewer columns, or use "
        "cov_type='bootstrap'."
    )
    too_few = problem.smaller_arm < _ROWS_PER_REGRESSOR * width
    return [Note(text, SmallSampleWarning)] if too_few else []
