"""Abadie and Imbens's (2016) moments, from a search of all rows for the nearest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._estimators.distance.local_moments import LocalMoments
from isoate._estimators.distance.matches import match
from isoate._weighting.logit import fit_score
from tests.small import small_data


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_the_moments_are_those_of_each_rows_two_nearest(estimand):
    data, y = small_data(40)
    score, w, v = fit_score(data, "logit"), data.treated, data.weights
    p, matches = score.values, match(data, y, score.values, estimand)
    in_target = {"ate": w | ~w, "att": w, "atc": ~w}[estimand]
    variances, (imbalance, population) = np.empty(40), np.zeros((2, 2, 4))
    for row, arm in np.ndindex(40, 2):
        near = [at for at in np.abs(p - p[row]).argsort() if w[at] == arm]
        covariances = np.cov(y[near[:2]], score.design[:, near[:2]])[0]
        if w[row] == arm:
            variances[row] = covariances[0]
        density = v[row] * p[row] * (1 - p[row]) / (v @ in_target)
        if in_target[w != arm].any():
            imbalance[arm] += density * covariances[1:] / (-p[row] if arm else 1 - p[row])
        gap = y[[at for at in near if at != row][:2]].mean() - matches.potential_means[arm]
        population[arm] += density * (score.design[:, row] * gap + covariances[1:])
    moments, sign = LocalMoments(data, y, score, matches, estimand), {"att": 1, "atc": -1}
    assert_allclose(moments.variances(), variances, atol=1e-9)
    assert_allclose(moments.imbalance(y), imbalance, atol=1e-9)
    assert_allclose(moments.population(), sign.get(estimand, 0) * population, atol=1e-9)
    assert_allclose(moments.imbalance_across_index() @ score.coefficients, 0, atol=1e-9)
