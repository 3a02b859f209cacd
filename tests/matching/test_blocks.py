import numpy as np
import pytest

from isoate import OverlapError
from isoate._data.sample import EstimationData
from isoate._matching.blocks import find_match, with_joined_blocks
from isoate._matching.options import MatchOptions
from tests.small import small_data

X = np.arange(20.0)


def on_a_line(treated):
    return EstimationData(treated, X[None], only_covariate=X)


def test_separation_is_refused_unless_one_row_crosses():
    with pytest.raises(OverlapError, match="separate them perfectly"):
        find_match(on_a_line(X > 12), MatchOptions())
    with pytest.raises(OverlapError, match=r"18 rows \(90.0%\)"):
        find_match(on_a_line((X > 12) | (X == 11)), MatchOptions(boundary=0, no_overlap="raise"))


def test_trimmed_blocks_have_no_weight_and_are_not_joined():
    match = find_match(small_data(400)[0], MatchOptions(trim=(0.3, 0.6)))
    assert (match.trimmed == ((match.score < 0.3) | (match.score > 0.6))).all()
    sizes = match.weight.sum(axis=1) * ~match.trimmed
    np.testing.assert_allclose(match.shares, sizes / sizes.sum())
    joined = with_joined_blocks(match, 400)
    assert joined.trimmed.sum() == match.trimmed.sum() == len(joined.trimmed) - 1
    assert ((joined.weights > 0) == (match.weights > 0)).all()
    np.testing.assert_allclose(
        joined.data.totals(joined.block_arms, joined.weight.size), joined.weight.ravel()
    )


def test_with_absorbed_strata_a_blocks_top_is_its_highest_index_without_the_shift():
    data, _ = small_data(exact=np.arange(150) % 3, absorbs_strata=True)
    match = find_match(data, MatchOptions())
    index = match.blocks.index.direction @ data.covariates
    for block, top in enumerate(match.blocks.tops):
        assert top == pytest.approx(index[match.block_of_row == block].max())
