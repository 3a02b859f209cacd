"""What the blocks' means take from the noise of clusters, where exact strata hold few of them."""

import numpy as np

from isoate._matching.blocks import BlockWeights
from isoate._util.arrays import Flags, Floats, Ints, ratio


def corrections_in_strata(
    match: BlockWeights, residuals: Floats, clusters: Ints
) -> tuple[Flags, Floats]:
    """Mark the rows that need their leverage correction, and return a term to add to it.

    A block within one cluster hides none of that cluster's noise. Otherwise a cluster with the
    share s of a block arm shows 1 - s of its noise in its residuals. It shows q more in the block's
    effect, where q sums the squares of the clusters' shares of the block's target.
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
    hidden = (shares - in_effect[match.block_of_row] - of_arm / data.n_rows).clip(0)
    rows = np.bincount(cell)[cell]
    scales = np.sqrt(ratio(hidden, rows * (1 - shares).round(9)))
    added = np.bincount(cell, weights * residuals)[cell] * scales * (rows > 1)
    return np.bincount(block)[match.block_of_row] > 1, data.arms() * added
