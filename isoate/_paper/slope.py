"""The slope p' of the score along the index, which the term A needs.

The paper has the true link's derivative, and no estimator of it. Ours assumes no link. We join the
score's levels by lines through their middle ranks. With p(r) that curve and u(r) the same for the
index, the slope of a block with the middle rank r is

    p' = (p(r + h) - p(r - h)) / (u(r + h) - u(r - h)),    h = N^0.8 / 4.
"""

import numpy as np

from isoate._paper.cells import isotonic_runs
from isoate._paper.weights import BlockWeights
from isoate._util.arrays import Floats, ratio

# Blocks hold about N^(2/3) rows, so the window spans ever more of them, and ever less of the index.
# A quarter or twice this width changes the standard errors by under 4% in our simulations.
_WINDOW_POWER = 0.8
_WINDOW_SCALE = 0.25
# With f the index's density at an end block's border c, the share is f * mean|u - c| / P(block).
# That is 1/2 for a uniform index and about 0.85 for a normal one; see `slopes_at_borders`.
_SHARE_IN_AN_END_BLOCK = 2 / 3


def score_slopes(match: BlockWeights, index: Floats) -> Floats:
    """Return p' in each block, given the blocks' mean ``index``.

    Exact strata share one index and one link, so their blocks are first pooled into one rising
    curve. Without strata, that changes nothing.
    """
    order = index.argsort(kind="stable")
    sizes = match.weight.sum(axis=1)[order]
    borders, level_scores = isotonic_runs(match.weight[order, 1], sizes)
    level_sizes = np.add.reduceat(sizes, borders[:-1])
    level_index = np.add.reduceat(sizes * index[order], borders[:-1]) / level_sizes
    level_ranks = level_sizes.cumsum() - level_sizes / 2

    ranks = level_ranks.repeat(np.diff(borders))
    half_width = _WINDOW_SCALE * match.data.n_rows**_WINDOW_POWER

    def rise(values: Floats) -> Floats:
        above = np.interp(ranks + half_width, level_ranks, values)
        return above - np.interp(ranks - half_width, level_ranks, values)

    slopes = np.empty(len(index))
    slopes[order] = ratio(rise(level_scores), rise(level_index))
    return slopes


def slopes_at_borders(match: BlockWeights, slopes: Floats) -> Floats:
    """Return the p' that enters G, which is minus the derivative of the estimate by alpha.

    alpha moves the estimate only through rows that cross a border between blocks. An end block has
    one such border, so only a share of its slope counts. A stratum's only block has none.
    """
    strata = match.blocks.strata
    has_next = strata[1:] == strata[:-1]
    n_borders = np.append(has_next, False).astype(int) + np.append(False, has_next)
    return slopes * np.array([0.0, _SHARE_IN_AN_END_BLOCK, 1.0])[n_borders]
