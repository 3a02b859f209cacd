import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._matching.blocks import find_match
from isoate._matching.options import MatchOptions
from isoate._paper.index_term import index_term
from isoate._paper.slope import score_slopes, slopes_at_borders
from tests.small import dummies, residuals_on, small_data


@pytest.mark.parametrize("fields", [{}, {"exact": np.arange(300) % 3, "absorbs_strata": True}])
def test_each_means_term_is_the_dense_formula_with_weights_and_absorbed_strata(fields):
    data, y = small_data(300, **fields)
    match = find_match(data, MatchOptions())
    x, w, v, block = data.covariates, data.treated, data.weights, match.block_of_row
    index, e = match.blocks.index, residuals_on(dummies(match.block_arms), y, v)
    u = index.direction @ x + (index.shifts[data.exact] if fields else 0)
    slopes = score_slopes(match, np.bincount(block, v * u) / np.bincount(block, v))
    r, p = residuals_on(np.vstack([dummies(block), u]), x, v), match.score[block]
    d = np.array([-1.0 * ~w / (1 - p) ** 2, w / p**2]) * e
    g, j = d * v * slopes_at_borders(match, slopes)[block] @ r.T, r * v * slopes[block] @ r.T
    expected = -g @ np.linalg.pinv(j, 1e-10) @ r * (w - p)
    assert_allclose(index_term(match, e)(slice(None)), expected, atol=1e-8)
