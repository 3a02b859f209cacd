"""The bounds on the bias from an unmeasured confounder."""

import numpy as np
import pytest

from isoate._checks.confounding import BiasBound


@pytest.mark.parametrize("side", [-1, 1])
def test_each_bound_has_the_error_of_its_own_linear_combination(side):
    covariance = np.array([[1.0, 0.6], [0.6, 2.0]])
    bound = BiasBound(effect=5.0, sigma2=4.0, nu2=9.0, covariance=covariance)
    weights = np.array([1, side * 0.5])  # on the effect, and on the scale sqrt(4 * 9)
    expected = weights @ [5, 6] + side * 1.96 * np.sqrt(weights @ covariance @ weights)
    assert bound.limit(side, 0.5, critical=1.96) == pytest.approx(expected)
