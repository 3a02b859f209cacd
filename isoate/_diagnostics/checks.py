"""Checks that speak up where the paper's estimator would mislead."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from isoate._data.arrays import Floats, Ints, value_count_up_to_three
from isoate._data.notes import Note, counted, listed
from isoate._data.sample import Sample
from isoate._estimation.effect import Effect
from isoate._estimation.estimator import Options
from isoate._estimation.problem import Problem
from isoate.exceptions import BalanceWarning, SmallSampleWarning, SpecificationWarning

_BALANCE_LIMIT = 0.75  # standard errors
_RARE_SHARE = 0.15
_SPECIFICATION_LEVEL = 0.001
_ROWS_PER_REGRESSOR = 10
_RANK_GRID_FROM_ROWS = 50_000
_RANK_GRID_POINTS = 2**13


def guarded(name: str, check: Callable[[], list[Note]]) -> list[Note]:
    """Run a check; one that cannot be computed says so and leaves the fit alone."""
    try:
        return check()
    except (ValueError, ArithmeticError, MemoryError) as error:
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


def specification_notes(
    sample: Sample, problem: Problem, effect: Effect, blocks: Ints
) -> list[Note]:
    """Warn of columns on which treatment depends in a U shape that the score misses."""
    scores = curvature_scores(sample, problem, effect, blocks)
    limit = -ndtri(_SPECIFICATION_LEVEL / 2 / max(len(scores), 1))
    failing = sorted((n for n in scores if abs(scores[n]) > limit), key=lambda n: -abs(scores[n]))
    if not failing:
        return []
    worst = failing[0]
    text = (
        "Treatment depends on "
        f"{listed((f'{name!r} (z = {scores[name]:.1f})' for name in failing), quote=False)} in a "
        "curved way that the score misses, which can bias the effect. Add a square or a "
        f"spline, such as I({worst if worst.isidentifier() else 'x'}**2) or "
        f"bs({worst if worst.isidentifier() else 'x'}, df=4)."
    )
    return [Note(text, SpecificationWarning)]


def curvature_scores(
    sample: Sample, problem: Problem, effect: Effect, blocks: Ints
) -> dict[str, float]:
    """Return, for each non-binary column, a z statistic for its squared centred rank."""
    score, block_weight = effect.score, effect.weight.sum(axis=1)
    surprise = problem.weigh(effect.per_row(np.arange(2) - score[:, None]))
    variance = problem.weigh(problem.weigh((score * (1 - score)).take(blocks)))
    scores = {}
    for name, values in zip(sample.design.names, sample.design.columns, strict=True):
        if value_count_up_to_three(values) < 3:
            continue
        curve = _squared_ranks(values)
        curve -= (problem.totals(blocks, len(score), curve) / block_weight).take(blocks)
        total = curve @ surprise
        if sample.clusters is None:
            curve *= curve
            spread = curve @ variance
        else:
            spread = np.sum(np.bincount(sample.clusters, curve * surprise) ** 2)
        if spread > 1e-20 * len(values):  # else the blocks fix this column
            scores[name] = float(total / np.sqrt(spread))
    return scores


def _squared_ranks(values: Floats) -> Floats:
    """Return (mid-rank / N - 1/2) ** 2."""
    counts = None
    if len(values) >= _RANK_GRID_FROM_ROWS:
        # Ranks on a fine grid need no sort, and serve the test as well.
        low = values.min()
        position = values - low
        position *= (_RANK_GRID_POINTS - 1) / (values.max() - low)
        codes = position.astype(np.intp)
        counts = np.bincount(codes)
    if counts is None or counts.max() > len(values) / 20:
        _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (((counts.cumsum() - counts / 2) / len(values) - 0.5) ** 2).take(codes)
