"""The matched sets (8) and (15), and the weights that they imply. Nothing here sees an outcome.

A *block arm* is one arm of one block, numbered 2 * block + W. A row's matched set J(i) is the other
arm of its block. A table of block arms has a row for each block, and a column for each arm.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isoate._data.sample import EstimationData
from isoate._paper.blocks import Blocks
from isoate._util.arrays import Flags, Floats, Ints, ratio


@dataclass(frozen=True)
class BlockWeights:
    """Each row's block arm, and tables of the block arms.

    ``weight`` is N_kw, ``target`` is T / mean(T), and ``multiplier`` is kappa. The last two fields
    are ours: ``trimmed`` marks the blocks with T = 0, and ``unmatched`` lists the rows whose block
    lacked an arm that the estimand needs.
    """

    data: EstimationData
    estimand: str
    blocks: Blocks
    block_arms: Ints
    weight: Floats
    target: Floats
    multiplier: Floats
    trimmed: Flags
    unmatched: Ints

    @cached_property
    def score(self) -> Floats:
        """Each block's p = N_k1 / N_k (Proposition 3)."""
        return self.weight[:, 1] / self.weight.sum(axis=1)

    @cached_property
    def shares(self) -> Floats:
        """Each block's share of the target population."""
        shares = (self.weight * self.target).sum(axis=1)
        return shares / shares.sum()

    @property
    def weights(self) -> Floats:
        """The matching weights v kappa, which sum to the number of rows in each arm."""
        return self.data.weigh(self.per_row(self.multiplier))

    @property
    def row_targets(self) -> Floats:
        """Each row's weight in the target population; they sum to the number of rows."""
        return self.data.weigh(self.per_row(self.target))

    @property
    def block_of_row(self) -> Ints:
        """Each row's block."""
        return self.block_arms // 2

    def per_row(self, table: Floats, chunk: slice = slice(None)) -> Floats:
        """Give each row its block arm's entry, or with one column its block's."""
        return (table if table.shape[1] == 2 else table.repeat(2)).take(self.block_arms[chunk])

    def means(self, values: Floats) -> Floats:
        """Average one variable within block arms."""
        totals = self.data.totals(self.block_arms, self.weight.size, values)
        return ratio(totals.reshape(-1, 2), self.weight)

    def column_means(self, columns: Floats) -> Floats:
        """Average columns within block arms, in the shape (columns, blocks, 2)."""
        return np.array([self.means(column) for column in columns]).reshape(-1, *self.weight.shape)

    @cached_property
    def covariate_means(self) -> Floats:
        """The whitened covariates' means within block arms."""
        return self.column_means(self.data.covariates)


def block_weights(weight: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Return the tables of T / mean(T) and of kappa, given those of N_kw and T.

    Matching gives every row of block k the mean outcome of the block's N_kw rows in arm w. So each
    of those rows has the weight

        kappa = (the block's total of T) / (N_kw mean(T)).

    The paper has T = 1, so kappa = N_k / N_kw = 1 / q, which is Theorem 2. Our other estimands tilt
    the population by h(p). They have T = h(p) + h'(p) (W - p), and kappa = h(p) / (q mean(T)).
    """
    block_targets = (weight * target).sum(axis=1, keepdims=True)
    scale = weight.sum(axis=1).sum() / block_targets.sum()
    return target * scale, ratio(block_targets * scale, weight)
