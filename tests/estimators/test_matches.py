import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from isoate import OverlapError
from isoate._estimators.distance.matches import match
from tests.small import small_data


@pytest.mark.parametrize("rule", [{"n_matches": 3}, {"radius": 0.04}, {"caliper": 0.03}])
def test_means_and_uses_are_those_of_a_dense_matrix_of_links(rule):
    data, y = small_data(60, exact=np.arange(60) % 2)
    p, w, v = expit(data.covariates[0]), data.treated, data.weights
    is_eligible = (w[:, None] != w) & (data.exact[:, None] == data.exact)
    distances = np.where(is_eligible, np.abs(p[:, None] - p), np.inf)
    reach = np.sort(distances)[:, [rule.get("n_matches", 1) - 1]].clip(max=rule.get("caliper"))
    links = distances <= rule.get("radius", reach)
    has_match, found = links.any(axis=1), match(data, y, p, "ate", **rule)
    links, own = links[has_match], v[has_match]
    for power in (1, 2):
        assert_allclose(found.uses(power), own / (links @ v) ** power @ links, atol=1e-12)
    arms, imputed = data.arms()[:, has_match], links @ (v * y) / (links @ v)
    means = np.average(np.where(arms, y[has_match], imputed), axis=1, weights=own)
    assert_allclose(found.potential_means, means)
    assert_allclose(data.arms() * found.by_row(p, False).weights @ y / 60, means)


def test_the_rules_that_leave_no_match_are_named():
    data, y = small_data(60, exact=np.arange(60) % 2)
    with pytest.raises(OverlapError, match="within radius=1e-09 and its exact stratum"):
        match(data, y, expit(y), "ate", radius=1e-9)
