import numpy as np
from numpy.testing import assert_allclose

from isoate._matching.blocks import find_match
from isoate._matching.options import MatchOptions
from isoate._paper.weights import block_weights
from tests.small import small_data


def test_the_weights_of_the_att_in_two_blocks_worked_by_hand():
    # 8 of 20 rows are treated, so T / mean(T) is 2.5, and the blocks' totals are 5 and 15.
    target, kappa = block_weights(np.array([[8.0, 2], [4, 6]]), np.array([[0.0, 1], [0, 1]]))
    assert_allclose(target, [[0, 2.5], [0, 2.5]])
    assert_allclose(kappa, [[5 / 8, 5 / 2], [15 / 4, 15 / 6]])


def test_the_tables_of_a_match_are_weighted_sums_over_its_rows():
    data, y = small_data()
    match, v = find_match(data, MatchOptions("ato")), data.weights
    for block, score in enumerate(match.score):
        rows = match.block_of_row == block
        assert_allclose(score, np.average(data.treated[rows], weights=v[rows]))
        assert_allclose(match.row_targets[rows].sum(), 150 * match.shares[block])
        for arm in (0, 1):
            own = rows & (data.treated == arm)
            assert_allclose(match.weights[own].sum(), 150 * match.shares[block])
            assert_allclose(match.means(y)[block, arm], np.average(y[own], weights=v[own]))
