"""Radius matching's influence values and leverages, against a dense matrix of matches."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._estimators.distance.matches import match
from isoate._estimators.distance.radius import _influence, _leverage_correction
from tests.designs.derivatives import jacobian
from tests.small import small_data

DATA, Y = small_data(30)
SCORES = np.random.default_rng(1).random(30)


def means(weights, estimand):
    return match(replace(DATA, weights=weights), Y, SCORES, estimand, radius=0.08).potential_means


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_influence_values_are_derivatives_by_the_weights(estimand):
    matches = match(DATA, Y, SCORES, estimand, radius=0.08)
    expected = jacobian(lambda weights: means(weights, estimand), DATA.weights)
    assert_allclose(_influence(DATA, Y, matches), 30 * expected, atol=1e-6)


def test_the_correction_restores_what_a_match_loses_to_its_own_mean():
    # Three controls serve two treated rows, and a third treated row has no match.
    weights = np.array([0.5, 1.5, 2, 8, 9, 0.3])
    data = replace(DATA.take(np.arange(6)), treated=np.arange(6) > 2, weights=weights)
    matches = match(data, Y[:6], np.array([0.2, 0.3, 0.5, 0.25, 0.4, 0.9]), "att", radius=0.12)
    shares = np.array([[0.5, 1.5, 0], [0, 1.5, 2]]) / [[2], [3.5]]
    received, leverage = [8, 9] @ shares, [8, 9] @ shares**2
    found = _leverage_correction(data, matches, np.full(6, 2.5)) / 6
    assert_allclose(found**2, [*(2.5 * leverage * (received - weights[:3]) / 17**2), 0, 0, 0])
