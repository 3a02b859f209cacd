from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy import stats

from isoate._checks.products import telling_products
from tests.small import small_data


def test_each_product_has_a_score_test_at_a_bonferroni_level():
    data, y = small_data(width=4)
    x, expected = data.covariates, {}
    for a, b in combinations_with_replacement(range(4), 2):
        u = x[a] * x[b]
        expected[a, b] = (u @ y) ** 2 / max(np.sum((u * y) ** 2), u @ u * y.var())
    ranked = sorted(expected, key=expected.get, reverse=True)
    level = 10 * stats.chi2.sf(expected[ranked[4]], 1)
    for factor, count in ((0.999, 4), (1.001, 5)):
        found = telling_products(x + 3, y - 2, level * factor)
        assert list(found) == ranked[:count]
        assert found == pytest.approx({pair: expected[pair] for pair in found})
