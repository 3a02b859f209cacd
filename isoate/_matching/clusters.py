"""The leverage correction for clusters, where exact strata hold few of them."""

import numpy as np

from isoate._paper.weights import BlockWeights
from isoate._util.arrays import Flags, Floats, Ints, ratio


def corrections_in_strata(
    match: BlockWeights, residuals: Floats, clusters: Ints
) -> tuple[Flags, Floats]:
    """Mark the rows that need their leverage correction, and return a term to add to it.

    A block within one cluster needs none, as the cluster's total holds all of its noise. Otherwise
    take a cluster with the share s of a block arm. Its residuals there show 1 - s of its variance,
    and the block's effect shows q more, where q sums the clusters' squared shares of the block's
    target. The added term restores the rest: (sum of w e)^2 (s - q) / (1 - s).
    """
    data = match.data
    weights = match.weights
    count = clusters.max() + 1
    pairs, pair = np.unique(match.block_of_row * count + clusters, return_inverse=True)
    block = pairs // count
    in_target = np.bincount(pair, match.row_targets)
    in_effect = np.bincount(block, ratio(in_target, np.bincount(block, in_target)[block]) ** 2)

    cell = 2 * pair + data.treated
    shares = ratio(
        np.bincount(cell, weights)[cell], np.bincount(match.block_arms, weights)[match.block_arms]
    )
    # The covariance itself allows for the cluster's share of the whole arm.
    of_arm = np.bincount(2 * clusters + data.treated, weights)[2 * clusters + data.treated]
    missing = (shares - in_effect[match.block_of_row] - of_arm / data.n_rows).clip(0)
    rows = np.bincount(cell)[cell]
    scales = np.sqrt(ratio(missing, rows * (1 - shares).round(9)))
    added = np.bincount(cell, weights * residuals)[cell] * scales * (rows > 1)
    return np.bincount(block)[match.block_of_row] > 1, data.arms() * added
