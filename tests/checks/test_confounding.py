"""The bounds on the bias from an unmeasured confounder."""

import numpy as np
import pytest
from scipy.special import expit

from isoate._checks.confounding import BiasBound, e_value, model_residuals, strength
from isoate._inference.metadata import known
from isoate._records.rows import BlockArrays, OutcomeArrays
from tests.small import arrays_of, dummies, residuals_on, sample_of, small_data


@pytest.mark.parametrize("side", [-1, 1])
def test_each_bound_has_the_error_of_its_own_linear_combination(side):
    covariance = np.array([[1.0, 0.6], [0.6, 2.0]])
    bound = BiasBound(effect=5.0, sigma2=4.0, nu2=9.0, covariance=covariance)
    weights = np.array([1, side * 0.5])  # on the effect, and on the scale sqrt(4 * 9)
    expected = weights @ [5, 6] + side * 1.96 * np.sqrt(weights @ covariance @ weights)
    assert bound.limit(side, 0.5, critical=1.96) == pytest.approx(expected)


@pytest.mark.parametrize("critical", [0.0, 1.64])
@pytest.mark.parametrize(("null", "side"), [(0.5, -1), (8.0, 1)])
def test_at_the_robustness_value_a_bound_reaches_the_null(null, side, critical):
    bound = BiasBound(5.0, 4.0, 9.0, np.array([[1.2, 0.6], [0.6, 2.0]]))
    share = bound.robustness(null, critical)
    assert bound.limit(side, share / np.sqrt(1 - share), critical) == pytest.approx(null)
    assert strength(0.27, 0.25) == pytest.approx(0.3)


def test_the_e_value_is_the_confounder_whose_bias_factor_is_the_ratio():
    for ratio in (3.9, 1 / 3.9):
        value = e_value(ratio)
        assert value**2 / (2 * value - 1) == pytest.approx(3.9) and value > 3.9


def test_without_a_model_the_residuals_are_each_arms_within_blocks():
    data, y = small_data()
    blocks, w = np.arange(150) % 4, data.treated
    fields = {"blocks": BlockArrays(known(blocks), None, None), "outcome": OutcomeArrays(y, dict)}
    design = np.vstack([dummies(2 * blocks + w), data.covariates * w, data.covariates * ~w])
    found = model_residuals(arrays_of(sample_of(data), None, None, **fields))
    np.testing.assert_allclose(found, residuals_on(design, y, data.weights))


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_scale_has_the_influence_of_a_score_that_is_fitted_in_cells(estimand):
    data, e = small_data(60)
    w, v, cells = data.treated, data.weights, np.arange(60) % 3

    def parts(mass):
        """Return the scores, inverse scores, sigma2 and nu2. The target's size is held fixed."""
        p = (np.bincount(cells, mass * w) / np.bincount(cells, mass))[cells]
        inverse = (1 if estimand == "ate" else p / np.mean(v * w)) / np.where(w, p, 1 - p)
        return p, inverse, *np.average([e**2, inverse**2], axis=1, weights=mass)

    p, inverse, sigma2, nu2 = parts(v)
    moved = [np.sqrt(np.prod(parts(v * (1 + 1e-7 * row))[2:])) for row in np.eye(60)]
    of_scale, of_effect = (moved - np.sqrt(sigma2 * nu2)) / 1e-7, e + expit(e) ** 2
    outcome = OutcomeArrays(e, known({"m": of_effect}), model_residuals=known(e))
    found = BiasBound.of(
        arrays_of(sample_of(data), p, v * inverse, outcome=outcome), estimand, 2, 0.3
    )
    assert (found.sigma2, found.nu2) == pytest.approx((sigma2, nu2))
    both = np.array([v * of_effect * np.sqrt(0.3) / np.linalg.norm(v * of_effect), of_scale])
    np.testing.assert_allclose(found.covariance, both @ both.T, rtol=1e-4)
