"""The effect from any partition of the rows into blocks, with or without adjustment.

A stratum is one arm of one block. Tables of strata have a row for each block, and the
columns control and treated.
"""

from dataclasses import dataclass, replace

import numpy as np

from isoate._estimation.problem import IN_TARGET, Problem
from isoate._util.arrays import Flags, Floats, Ints, pieces
from isoate._util.axes import inverse_where_varying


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
    strata = 2 * blocks
    strata += problem.treated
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
    width = len(regressors)
    # For each arm, the regressors' cross products with themselves and with the outcome.
    totals = np.zeros((2, width, width + 1))
    by_arm = (effect.multiplier * np.eye(2)[:, None, :] / problem.n_rows).reshape(2, -1)
    for piece in pieces(len(effect.strata)):
        strata, columns = effect.strata[piece], regressors[:, piece]
        residuals = problem.outcome[piece] - effect.means.take(strata)
        for arm, weights in enumerate(by_arm.take(strata, axis=1)):
            weighted = columns * problem.weigh(weights, piece)
            totals[arm, :, :width] += weighted @ columns.T
            totals[arm, :, width] += weighted @ residuals
    slopes = np.empty((2, width))
    for arm, table in enumerate(by_arm):
        centers = stratum_means.reshape(width, -1)
        between = (centers * (table * effect.weight.ravel())) @ centers.T
        within = totals[arm, :, :width] - between
        slopes[arm] = inverse_where_varying(within) @ totals[arm, :, width]
    target_mean = (stratum_means * (effect.weight * effect.target)).sum(axis=(1, 2))
    target_mean /= problem.n_rows
    shift = np.einsum("ak,kba->ba", slopes, stratum_means - target_mean[:, None, None])
    return replace(effect, means=effect.means - shift, slopes=slopes, regressor_mean=target_mean)
