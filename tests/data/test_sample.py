import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._data.sample import find_basis, private_levels
from tests.small import sample_of, small_data


@pytest.mark.parametrize("is_collinear", [False, True])
def test_a_basis_whitens_the_independent_columns(is_collinear):
    a, b, c = small_data()[0].covariates
    columns = np.array([3 * a + 7, a - 2 * b, 5 * b + (0 if is_collinear else c)])
    kept, basis = find_basis(columns)
    assert len(kept) == 3 - is_collinear
    assert_allclose(basis.whiten(columns[kept]), [a, -b, c][: len(kept)])


@pytest.mark.parametrize("flipped", [False, True])
def test_a_draw_and_its_expansion_weigh_rows_as_their_copies_would(flipped):
    data, _ = small_data(30)
    data.treated[:] ^= flipped
    counts, scale = np.arange(30) % 4, np.linspace(0.5, 3, 30)
    drawn, rows = data.resample(counts, scale), np.arange(30).repeat(counts)
    expected = (data.weights * scale)[rows]
    assert_allclose(drawn.expanded().weights, expected / expected.mean())
    assert drawn.smaller_arm == np.bincount(data.treated[rows]).min()


def test_a_stratum_of_under_five_rows_is_private():
    sample = sample_of(small_data()[0], exact=np.repeat(["p", "q", "r"], [141, 5, 4]))
    assert set(private_levels(sample)) == {"r", sample.exact.names[2]}
