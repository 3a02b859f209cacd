"""The effect from any partition of the rows into blocks, with or without adjustment.

A stratum is one arm of one block. Tables of strata have a row for each block, and the
columns control and treated.
"""

from dataclasses import dataclass, replace

import numpy as np

from isoate._data.arrays import Flags, Floats, Ints, cross_products
from isoate._estimation.index import NEGLIGIBLE_VARIANCE
from isoate._estimation.problem import IN_TARGET, Problem


@dataclass(frozen=True)
class Effect:
    """Each row's stratum, and tables of the strata.

    ``target`` is membership of the target population over its share of the weight, and
    ``multiplier`` turns a sampling weight into a matching weight. With adjustment, ``means``
    are of the outcome less ``slopes[arm] @ (regressors - regressor_mean)``.
    """

    strata: Ints
    weight: Floats
    target: Floats
    multiplier: Floats
    means: Floats
    slopes: Floats | None = None
    regressor_mean: Floats | None = None

    @property
    def score(self) -> Floats:
        """Each block's treated share."""
        return self.weight[:, 1] / self.weight.sum(axis=1)

    @property
    def block_shares(self) -> Floats:
        """Each block's share of the target population."""
        shares = (self.weight * self.target).sum(axis=1)
        return shares / shares.sum()

    @property
    def potential_means(self) -> Floats:
        """The two potential-outcome means of the centred outcome."""
        return self.block_shares @ self.means

    def per_row(self, table: Floats) -> Floats:
        """Give each row its stratum's entry."""
        return np.broadcast_to(table, self.weight.shape).ravel().take(self.strata)

    def column_means(self, problem: Problem, columns: Floats) -> Floats:
        """Average columns within strata, in the shape (columns, blocks, 2)."""
        sums = [problem.totals(self.strata, self.weight.size, column) for column in columns]
        return ratio(np.reshape(sums, (-1, *self.weight.shape)), self.weight)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with zero for an empty stratum."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def reported(problem: Problem, potential_means: Floats) -> Floats:
    """Return the effect and both means, on the outcome's own level."""
    control, treated = potential_means
    level = problem.outcome_level
    return np.array([treated - control, control + level, treated + level])


def block_effect(problem: Problem, blocks: Ints, trimmed: Flags, estimand: str) -> Effect:
    """Compare the arms within blocks, which is both matching and inverse weighting."""
    strata = 2 * blocks + problem.treated
    size = 2 * len(trimmed)
    weight = problem.totals(strata, size).reshape(-1, 2)
    means = ratio(problem.totals(strata, size, problem.outcome).reshape(-1, 2), weight)
    member = ~trimmed[:, None] & np.array(IN_TARGET[estimand])
    target = member * (weight.sum() / weight[member].sum())
    multiplier = ratio((weight * target).sum(axis=1, keepdims=True), weight)
    return Effect(strata, weight, target, multiplier, means)


def adjust_effect(problem: Problem, effect: Effect, stratum_means: Floats | None = None) -> Effect:
    """Regress within strata by the matching weights, and move both arms to the target's mean."""
    regressors = problem.regressors
    if stratum_means is None:
        stratum_means = effect.column_means(problem, regressors)
    residual = problem.outcome - effect.per_row(effect.means)
    slopes = np.empty((2, len(regressors)))
    for arm in (0, 1):
        table = effect.multiplier * (np.arange(2) == arm) / problem.n_rows
        weights = problem.weigh(effect.per_row(table))
        centers = stratum_means[:, :, arm]
        between = (centers * (table * effect.weight)[:, arm]) @ centers.T
        within = cross_products(regressors, weights) - between
        slopes[arm] = inverse_where_varying(within) @ (regressors @ (weights * residual))
    target_mean = (stratum_means * (effect.weight * effect.target)).sum(axis=(1, 2))
    target_mean /= problem.n_rows
    shift = np.einsum("ak,kba->ba", slopes, stratum_means - target_mean[:, None, None])
    return replace(effect, means=effect.means - shift, slopes=slopes, regressor_mean=target_mean)


def varying_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the variances and axes of whitened columns that are more than rounding."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > NEGLIGIBLE_VARIANCE
    return variances[kept], axes[:, kept]


def inverse_where_varying(covariance: Floats) -> Floats:
    """Invert a covariance of whitened columns in the directions where they vary."""
    variances, axes = varying_axes(covariance)
    return (axes / variances) @ axes.T
