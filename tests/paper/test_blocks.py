from fractions import Fraction

import numpy as np
import pytest

from isoate import OverlapError
from isoate._paper.blocks import end_cuts, floor_power
from tests import slow
from tests.support import fit_arrays


@pytest.mark.parametrize("distinct", [3, 10, 10**6])
def test_one_covariate_equals_the_exact_matching_and_weighting_sums(distinct):
    rng, compared = np.random.default_rng(distinct), 0
    for _ in range(200):
        n = rng.integers(8, 45)
        x = rng.integers(distinct, size=n)
        w = (rng.random(n) < 0.5 + rng.uniform(-0.7, 0.7) * (x / distinct - 0.5)).astype(int)
        y, w, x = rng.integers(-50, 50, n).tolist(), w.tolist(), x.tolist()
        if min(sum(w), n - sum(w)) < 2 or len(set(x)) == 1:
            continue
        u = slow.oriented(x, w)
        if set(slow.max_min_score(u, w, 1)) <= {0, 1}:
            with pytest.raises(OverlapError):
                fit_arrays(y, w, x, flexible=False)
            continue
        score = slow.merged(slow.max_min_score(u, w, slow.end_size(n)), w)
        exact, results = slow.matching_sum(y, w, score), fit_arrays(y, w, x, flexible=False)
        assert exact == slow.weighting_sum(y, w, score)
        assert results.params["ATE"] == pytest.approx(float(exact), abs=1e-10)
        assert results.propensity.tolist() == list(map(float, score))
        assert results.n_blocks == len(set(score))
        compared += 1
    assert compared > 180


def test_the_27_row_example():
    x = np.arange(1, 28)
    w = np.array(list("001000001010010110110111011"), dtype=int)
    results = fit_arrays(7 * x % 5 + x + 3 * w, w, x, flexible=False)
    table = results.block_table()
    assert (table["n_control"] + table["n_treated"]).tolist() == [10, 3, 2, 3, 9]
    assert table["score"].tolist() == [1 / 5, 1 / 3, 1 / 2, 2 / 3, 7 / 9]
    assert results.params["ATE"] == pytest.approx(float(Fraction(2789, 756)), abs=1e-12)
    assert results.bse["ATE"] == pytest.approx(1.761918, abs=5e-7)
    assert results.matches(10).tolist() == [11, 12]


def test_end_size_uses_integer_arithmetic():
    assert floor_power(1000, 2, 3) == 100
    assert all(min(floor_power(n, 2, 3), n // 2) == slow.end_size(n) for n in range(1, 400))


@pytest.mark.parametrize(("size", "cuts"), [(0, (1, 4)), (4, (1, 4)), (5, (2, 4)), (7, (2, 3))])
def test_an_end_group_closes_at_the_nearest_inner_border(size, cuts):
    assert end_cuts(np.array([0, 3, 7, 12, 16, 21]), size) == cuts
