import numpy as np
import pytest

from isoate._data.sample import EstimationData
from isoate._matching.blocks import find_match
from isoate._matching.clusters import corrections_in_strata
from isoate._matching.options import MatchOptions
from tests.small import small_data


def test_the_added_term_restores_what_a_clusters_residuals_lack():
    rng, rows = np.random.default_rng(0), np.arange(120)
    treated, strata, clusters = rows % 2 == 1, rows // 24, rows // 4
    clusters[rows % 24 < 12] = 30 + strata[rows % 24 < 12]  # one large cluster in each
    treated[(rows % 24 >= 12) & (rows % 24 < 20)] = False
    match = find_match(EstimationData(treated, np.empty((0, 120)), exact=strata), MatchOptions())
    residuals, weights = rng.normal(size=120), match.weights
    added = corrections_in_strata(match, residuals, clusters)[1]
    assert added.any()
    for cluster in np.unique(clusters):
        block = strata == strata[clusters == cluster][0]
        q = np.sum((np.bincount(clusters[block]) / block.sum()) ** 2)
        for arm in (0, 1):
            own = (clusters == cluster) & (treated == arm)
            s = weights[own].sum() / weights[block & (treated == arm)].sum()
            missing = max(s - q - weights[own].sum() / 120, 0)
            expected = (weights[own] @ residuals[own]) ** 2 * missing / (1 - s)
            assert np.sum(added[arm, own] ** 2) == pytest.approx(expected)


def test_a_cluster_with_most_of_an_arm_of_a_small_stratum_gets_the_term():
    # Its share of the block is 8 / 16, beside two of 4 / 16, so q = 3 / 8. It has 6 of 8 treated.
    treated = np.append(np.repeat([1, 0, 1, 0, 1, 0], [6, 2, 1, 3, 1, 3]), np.arange(84) % 2) == 1
    clusters = np.append(np.repeat([0, 1, 2], [8, 4, 4]), 3 + np.arange(84) // 2)
    data = EstimationData(treated, np.empty((0, 100)), exact=1 * (np.arange(100) >= 16))
    residuals = small_data(100)[1]
    added = corrections_in_strata(find_match(data, MatchOptions()), residuals, clusters)[1]
    expected = (2 * residuals[:6].sum()) ** 2 * (6 / 8 - 3 / 8 - 12 / 100) / (2 / 8)
    assert added[1, :6] @ added[1, :6] == pytest.approx(expected)
