"""The doubly robust means, against statsmodels, and their derivatives by the weights."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.api import WLS

from isoate._data.sample import Outcome
from isoate._estimators.aipw.means import Augmenter
from tests.designs.derivatives import slope
from tests.small import small_data

DATA, Y = small_data(80, 2)
DIRECTION = np.random.default_rng(1).normal(size=80)


def augmenter(estimand="ate", y=Y, fitter=None, clip=None):
    return Augmenter(Outcome("y", y), estimand, "logit", None, fitter, False, clip)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
def test_the_influence_values_and_the_implied_weights_are_derivatives(estimand):
    fit = augmenter(estimand).fit(DATA)
    terms, implied = fit.influence_terms()
    direction = DIRECTION - DIRECTION.mean()

    def means(weights):
        return augmenter(estimand)(replace(DATA, weights=weights))

    expected = slope(means, DATA.weights, direction, 1e-3)
    assert_allclose(sum(terms.values()) @ direction / 80, expected, atol=1e-5)
    assert_allclose(DATA.arms() * implied @ Y / 80, fit.means)


def test_each_arms_regression_is_weighted_least_squares():
    design = np.vstack([np.ones(80), DATA.covariates]).T
    expected = [design @ WLS(Y, design, own).fit().params for own in DATA.arms() * DATA.weights]
    assert_allclose(augmenter().fit(DATA).predicted, expected)


def test_learnt_scores_are_clipped_on_both_sides():
    rng = np.random.default_rng(2)
    scores, predicted = rng.random(80), rng.normal(size=(2, 80))
    fit = augmenter(fitter=lambda *_: (scores, predicted), clip=0.2).fit(DATA)
    assert fit.clipped == np.sum(np.abs(scores - 0.5) > 0.3)
    signals = predicted + DATA.arms() * (Y - predicted) / np.clip([1 - scores, scores], 0.2, 0.8)
    assert_allclose(fit.means, np.average(signals, 1, DATA.weights))
