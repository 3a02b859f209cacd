"""Steady the paper's weights, without an outcome: join thin blocks, and tilt towards balance."""

import numpy as np

from isoate._util.arrays import Floats
from isoate._weights.blocks import BlockWeights, with_joined_blocks
from isoate._weights.tilt import is_balanced, tilted


def with_thick_blocks(match: BlockWeights) -> BlockWeights:
    """Join the paper's blocks until no handful of rows stands for a whole block."""
    # The cube root grows with the sample, but more slowly than the blocks, which hold about
    # N^(2/3) rows. So in the end only blocks at the edge of overlap are joined.
    return with_joined_blocks(match, round(match.data.smaller_arm ** (1 / 3)))


def gentle_weights(match: BlockWeights) -> Floats:
    """Tilt on the user's columns, as far as is worth its variance. Estimates start from these.

    The score's terms are left to the regression. One that predicts only the treatment would make
    these weights wild, and remove no bias.
    """
    data = match.data
    own = data.covariates[: data.n_own]
    return tilted(match.weights, data.treated, match.block_arms, own, match.row_targets)


def balanced_weights(match: BlockWeights, gentle: Floats, score_columns: Floats) -> Floats:
    """Tilt on, until the user's columns and the score's balance as far as weights can."""
    data, target = match.data, match.row_targets
    columns = np.vstack([data.covariates[: data.n_own], data.on_these_rows(score_columns)])
    if is_balanced(gentle, data.treated, columns, target):
        return gentle  # as it is in a large sample, where the ridge is slight
    return tilted(match.weights, data.treated, match.block_arms, columns, target, data.n_own)
