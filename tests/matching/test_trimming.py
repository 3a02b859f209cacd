from itertools import product

import numpy as np
import pytest

from isoate._matching.trimming import outside_limits


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_the_optimal_limits_keep_the_set_with_the_least_variance(estimand):
    rng, sets = np.random.default_rng(0), np.array(list(product([False, True], repeat=7))[1:])
    for _ in range(15):
        p, weight = rng.beta(0.6, 0.6, 7), rng.uniform(1, 9, 7)
        h = {"ate": 1, "att": p, "atc": 1 - p}[estimand]
        variances = sets @ (weight * h**2 * (1 / p + 1 / (1 - p))) / (sets @ (weight * h)) ** 2
        assert (outside_limits(p, weight, estimand, "optimal") != sets[variances.argmin()]).all()


@pytest.mark.parametrize(("estimand", "outside"), [("ate", [0, 3]), ("att", [3]), ("atc", [0])])
def test_a_score_on_a_limit_stays(estimand, outside):
    score = np.array([0.199, 0.2, 0.7, 0.701])
    found = outside_limits(score, np.ones(4), estimand, (0.2, 0.7))
    assert np.flatnonzero(found).tolist() == outside
