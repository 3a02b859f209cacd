"""The analytic variance of a match, against the slow formulas."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._data.sample import Outcome, Units
from isoate._matching import influence
from isoate._matching.blocks import find_match
from isoate._matching.clusters import corrections_in_strata
from isoate._matching.leverage import leverage_correction
from isoate._matching.options import MatchOptions
from isoate._paper.estimate import influence_terms
from isoate._paper.slope import score_slopes
from tests import slow
from tests.small import dummies, residuals_on, small_data, weights_of

ALL = slice(None)


@pytest.mark.parametrize("estimand", ["ate", "att", "ato"])
@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_effect_its_variance_and_each_piece_are_the_slow_ones(estimand, adjust, weighted):
    data, y = small_data(300, weighted=weighted)  # no arm so thin that the rule for few applies
    match, v, x = find_match(data, MatchOptions(estimand)), weights_of(data), data.covariates.T
    fit = influence.paper_fit(match, y, adjust)
    given = y, data.treated, x, x @ match.blocks.index.direction, match.block_of_row, v, estimand
    effect, variance, terms = slow.effect_and_variance(*given, z=x if adjust else None)
    assert fit.means[1] - fit.means[0] == pytest.approx(effect)
    assert fit.implied_weights() * (2 * data.treated - 1) @ y / 300 == pytest.approx(effect)

    m, big_m, a = v * terms.T / 300
    whole = m + big_m + a
    values, corrections = influence.influence_of(match, fit, Units(300)).terms(ALL)
    assert_allclose((values[1] - values[0]) / 300, whole, atol=1e-9)
    assert np.sum(corrections**2) / 300**2 == pytest.approx(variance - whole @ whole)
    found = influence_terms(match, fit, Outcome("y", y))
    assert influence.variance_components(match, fit, found, Units(300)) == pytest.approx(
        {
            "(m+M)^2": (m + big_m) @ (m + big_m),
            "A^2": a @ a,
            "2(m+M)A": 2 * (m + big_m) @ a,
            "small-sample": variance - whole @ whole,
            "total": variance,
            "m^2": m @ m,
            "M^2": big_m @ big_m,
            "2mM": 2 * m @ big_m,
        }
    )


def test_the_correction_is_the_piece_before_the_new_total():
    found = influence.with_correction({"A^2": 2.0, "total": 5.0, "m^2": 3.0}, 7.5)
    assert list(found.items()) == [("A^2", 2), ("correction", 2.5), ("total", 7.5), ("m^2", 3)]


def test_with_clusters_in_strata_the_two_corrections_add_as_squares():
    rows = np.arange(150)
    data, y = small_data(exact=rows // 50)
    clusters = np.where(rows < 50, 0, 1 + rows // 25)  # the first stratum is one cluster
    match = find_match(data, MatchOptions())
    fit = influence.paper_fit(match, y, adjust=False)
    added = corrections_in_strata(match, fit.residuals, clusters)[1]
    _, found = influence.influence_of(match, fit, Units(7, clusters)).terms(ALL)
    by_row = np.where(rows < 50, 0, leverage_correction(fit)(ALL))
    assert added.any()
    assert_allclose(found**2, by_row**2 + added**2)


def test_the_errors_of_the_index_are_the_delta_methods_for_its_unit_vector():
    data, _ = small_data()
    match, v = find_match(data, MatchOptions()), data.weights
    transform = np.array([[2, 0, 0], [0.5, 3, 0], [-1, 0.4, 0.7]])
    design = SimpleNamespace(basis=SimpleNamespace(transform=transform))
    block, direction = match.block_of_row, match.blocks.index.direction
    slopes, u = direction @ transform, direction @ data.covariates
    r = residuals_on(np.vstack([dummies(block), u]), data.covariates, v)
    slope = score_slopes(match, np.bincount(block, v * u) / np.bincount(block, v))[block]
    moves = np.linalg.pinv(r * v * slope @ r.T, 1e-10) @ r * v * (data.treated - match.score[block])
    ends = [slopes + step * moves.T @ transform for step in (1e-5, -1e-5)]
    above, below = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in ends)
    found = influence.index_errors(SimpleNamespace(design=design, units=Units(150)), match, slopes)
    assert_allclose(found, np.linalg.norm(above - below, axis=0) / 2e-5, rtol=1e-6)


def test_a_clusters_leverage_is_its_share_of_the_matching_weights():
    data, y = small_data(300)
    match, units = find_match(data, MatchOptions()), Units(100, np.arange(300) // 3)
    fit = influence.paper_fit(match, y, adjust=False)
    terms, by_arm = (
        influence_terms(match, fit, Outcome("y", y)),
        dummies(data.treated) * match.weights,
    )
    assert_allclose(influence.influence_of(match, fit, units).weights(), by_arm)
    totals = dummies(units.of_row) @ (data.weights * terms["m"]) / 300
    shares = (dummies(units.of_row) @ by_arm.T).max(axis=1) / 300
    found = influence.variance_components(match, fit, terms, units)["m^2"]
    assert found == pytest.approx(0.99 * np.sum((totals / (1 - shares)) ** 2))
