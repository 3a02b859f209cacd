from fractions import Fraction

import numpy as np
import pytest

from isoate._estimators.stratification import _on_all_rows, equal_cuts
from isoate._matching.blocks import find_match
from isoate._matching.options import MatchOptions
from tests.small import small_data


@pytest.mark.parametrize("count", [2, 4, 5])
def test_a_cut_is_the_nearest_border_and_of_two_the_one_towards_the_middle(count):
    for values in np.random.default_rng(0).integers(9, size=(20, 20)):
        below = {level: int(np.sum(values <= level)) for level in np.unique(values)[:-1]}
        expected = set()
        for goal in (Fraction(20 * k, count) for k in range(1, count)):
            ranked = ((abs(n - goal), -n if goal <= 10 else n, x) for x, n in below.items())
            expected.add(min(ranked)[-1])
        assert equal_cuts(values, count).tolist() == sorted(expected)


def test_with_the_trimmed_rows_weights_and_targets_sum_to_all_rows():
    data, _ = small_data(width=1, weighted=False)
    index = data.covariates[0]
    kept = np.abs(index) < 1.2
    match = find_match(data.take(np.flatnonzero(kept)), MatchOptions("att"))
    whole = _on_all_rows(match, data, kept, index)
    for name in ("weights", "row_targets"):
        expected = np.zeros(150)
        expected[kept] = getattr(match, name) * 150 / kept.sum()
        np.testing.assert_allclose(getattr(whole, name), expected)
