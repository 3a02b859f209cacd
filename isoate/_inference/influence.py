"""The analytic variance of a block estimator, by the paper's terms m, M and A."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from isoate._estimation.effect import Effect, ratio
from isoate._estimation.problem import Problem
from isoate._inference.covariance import CONTRASTS, summed_squares
from isoate._util.arrays import Floats, Ints, pieces

IndexTerm = Callable[[slice], Floats]
"""Gives A on a run of rows, for the control mean and the treated mean."""


@dataclass(frozen=True)
class Variance:
    """The covariance of the three estimates, and the effect's variance in pieces."""

    covariance: Floats
    components: dict[str, float]
    influence: dict[str, Floats]


def block_residuals(problem: Problem, effect: Effect) -> Floats:
    """Return the (adjusted) outcome less its mean in the row's block and arm."""
    residuals = effect.per_row(-effect.means)
    residuals += problem.outcome
    for piece in pieces(len(residuals)) if effect.slopes is not None else ():
        fitted = _regression(problem, effect, piece)
        residuals[piece] -= np.where(problem.treated[piece], fitted[1], fitted[0])
    return residuals


def block_variance(
    problem: Problem,
    effect: Effect,
    residuals: Floats,
    clusters: Ints | None,
    index_term: IndexTerm | None,
) -> Variance:
    """Sum the influence terms, and add the small-sample term for the block means."""
    n_rows = len(residuals)
    gaps = effect.means - effect.potential_means
    signed = effect.multiplier * np.array([-1.0, 1.0])
    tau = np.diff(effect.potential_means)[0]
    # By stratum: each mean's multiple of the residual, each mean's constant, m's constant.
    tables = np.array(
        [
            *(effect.multiplier * is_arm for is_arm in np.eye(2)),
            *(effect.target * gaps[:, [arm]] for arm in (0, 1)),
            signed * (effect.means + problem.outcome_level) - effect.target * tau,
        ]
    ).reshape(5, -1)

    influence = {name: np.empty(n_rows) for name in ("m", "M", "A")}
    squares = np.zeros((5, 5))
    for piece in pieces(n_rows) if clusters is None else [slice(None)]:
        # m and M each grow with the outcome's level and cancel, so their sum comes first.
        rows = tables.take(effect.strata[piece], axis=1)
        scaled, by_arm, weighting = rows[:2], rows[2:4], rows[4]
        scaled *= residuals[piece]
        if effect.slopes is not None:
            target = effect.target.take(effect.strata[piece])
            scaled += target * _regression(problem, effect, piece)
        by_arm += scaled
        weighting += scaled[1] - scaled[0]
        combined, from_index = rows[0], rows[1]
        np.subtract(by_arm[1], by_arm[0], out=combined)
        from_index[:] = 0.0
        if index_term is not None:
            added = index_term(piece)
            by_arm += added
            np.subtract(added[1], added[0], out=from_index)
        influence["m"][piece], influence["A"][piece] = weighting, from_index
        np.subtract(combined, weighting, out=influence["M"][piece])
        squares += summed_squares(problem.weigh(rows, piece), clusters)

    small = small_sample_terms(problem, effect.strata, effect.weight, residuals)
    small = (small * effect.multiplier**2).sum(axis=0) / n_rows**2
    return _assembled(squares / n_rows**2, small, influence)


def small_sample_terms(problem: Problem, strata: Ints, weight: Floats, residuals: Floats) -> Floats:
    """Return, for each stratum, what estimating its mean took out of the squared residuals."""
    size, squares = weight.size, residuals**2
    if problem.weights is None:
        alone = weight == 1
        inflated = ratio(np.bincount(strata, squares, size).reshape(-1, 2), weight - 1)
        terms, pooled, counts = inflated, inflated * weight, weight
    else:
        leverage = problem.weights / weight.take(strata)
        remainder = np.where(leverage < 1 - 1e-12, 1 - leverage, 0.0)
        inflated = ratio(squares, remainder)
        alone, terms, pooled, counts = (
            np.bincount(strata, values, size).reshape(-1, 2)
            for values in (remainder == 0, problem.weights**2 * inflated * leverage, inflated, None)
        )
    # A row alone in its stratum has no residual, and borrows its arm's variance.
    for arm in np.flatnonzero(alone.any(axis=0)):
        others = (counts - alone)[:, arm].sum()
        if others:
            variance = pooled[:, arm].sum() / others
        else:
            variance = problem.outcome[problem.treated == arm].var(ddof=1)
        terms[:, arm] += alone[:, arm] * weight[:, arm] ** 2 * variance
    return terms


def _regression(problem: Problem, effect: Effect, piece: slice) -> Floats:
    assert effect.slopes is not None and effect.regressor_mean is not None
    return effect.slopes @ (problem.regressors[:, piece] - effect.regressor_mean[:, None])


def _assembled(squares: Floats, small: Floats, influence: dict[str, Floats]) -> Variance:
    """Read the figures off the cross products of m + M, A, the two means' terms, and m."""
    estimates = np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]])
    covariance = estimates @ squares @ estimates.T + (CONTRASTS * small) @ CONTRASTS.T
    np.fill_diagonal(covariance, np.diag(covariance).clip(0))
    components = {
        "(m+M)^2": squares[0, 0],
        "A^2": squares[1, 1],
        "2(m+M)A": 2 * squares[0, 1],
        "small-sample": small.sum(),
        "total": covariance[0, 0],
        "m^2": squares[4, 4],
        "M^2": squares[0, 0] - 2 * squares[0, 4] + squares[4, 4],
        "2mM": 2 * (squares[0, 4] - squares[4, 4]),
    }
    return Variance(covariance, {name: float(v) for name, v in components.items()}, influence)
