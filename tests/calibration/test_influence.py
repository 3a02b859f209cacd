"""The variance of the calibrated means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import isoate
from isoate._calibration.groups import design_effect, score_statistic
from isoate._calibration.influence import CalibratedMeans
from isoate._calibration.model import Calibration
from isoate._calibration.regression import OutcomeDesign, SearchedDesigns
from isoate._calibration.terms import Atom, Term
from isoate._calibration.tilt import StartingWeights
from isoate._data.sample import Outcome
from tests.calibration.dense import design_of, hats
from tests.small import dummies, residuals_on, small_data
from tests.support import quietly

SQUARE, STEP = Term((Atom(0, "square", 0.0),)), Term((Atom(1, "above", 40.5),))


def calibrated_means(weighting, designs, values, clusters=None):
    """The balanced outcome is constant, so that the weights are the same for all terms."""
    start = weighting.before_calibration().starting_weights()
    calibration = Calibration(start, [Outcome("", 0 * values)], [designs], keeps_blocks=True)
    return CalibratedMeans(calibration, Outcome("y", values), clusters)


@pytest.fixture
def searched(frame):
    """Corrects an outcome with a curve whose slope differs between the arms, on given terms."""
    with quietly():
        weighting = isoate.match("t ~ x + age", frame)._study.weighting()
    outcome = (frame["y"] + frame["x"] ** 2 * (1 + 0.3 * frame["t"])).to_numpy()
    data, variables = weighting.data, weighting.sample.variables

    def corrected(terms, runners_up=()):
        chosen = lenient = OutcomeDesign(data, variables, terms, np.empty((0, 400)))
        if runners_up:
            lenient = OutcomeDesign(data, variables, [*terms, *runners_up], np.empty((0, 400)))
        return calibrated_means(weighting, SearchedDesigns(chosen, lenient), outcome)

    return corrected


def added_variance(fit, n):
    return np.sum(np.diff(fit.extra_noise(slice(None)), axis=0) ** 2) / n**2


def test_the_choice_of_terms_adds_the_square_of_what_the_runners_up_move(searched):
    plain, lenient = searched([]), searched([SQUARE])
    move = np.diff(plain.biases - lenient.biases).item()
    both = searched([], [SQUARE])
    assert added_variance(plain, 400) == 0 and abs(move) > 1e-3
    assert added_variance(both, 400) == pytest.approx(move**2)


def test_shrinkage_and_each_chosen_term_add_their_variance(searched):
    found = searched([SQUARE, STEP])
    regression, own = found.regression, found.regression.design
    data = regression.data
    observed = own.observed(data, slice(None))
    imbalance = np.diff(found.column_means(regression, found.calibration.weights).imbalance, axis=0)
    signed = found.calibration.weights * (2 * data.treated - 1)
    signed = signed + (imbalance @ regression.inverse @ observed)[0]
    wanted = (own.by_arm[1] - own.by_arm[0]) * (own.columns(data, slice(None)) @ found.target)
    left = (wanted - observed @ signed)[own.n_own :] / 400
    prior = regression.residual_variance / (400 * regression.penalties[own.n_own :])
    assert found.shrinkage_variance() == pytest.approx(left**2 @ prior, rel=1e-6)
    noise = np.sum(np.diff(found.outcome_influence(slice(None)), axis=0) ** 2) / 400**2
    overfit = 4 / (400 - own.n_first - 4)
    assert added_variance(found, 400) == pytest.approx(left**2 @ prior + noise * overfit, rel=1e-6)


def test_a_clusters_mean_residual_is_deleted_by_the_clusters_leverage():
    rng, clusters = np.random.default_rng(0), np.arange(200) // 10
    data = pd.DataFrame(rng.normal(size=(20, 3))[clusters], columns=list("aby"))
    data["t"] = clusters % 2
    with quietly():
        weighting = isoate.match("t ~ a + b", data, flexible=False)._study.weighting()
    design = OutcomeDesign(weighting.data, weighting.sample.variables, [], np.empty((0, 200)))
    given = weighting, SearchedDesigns(design, design), data["y"].to_numpy()
    by_row, by_cluster = (
        calibrated_means(*given, each).outcome_influence(slice(None))[0]
        for each in (None, clusters)
    )
    columns = np.column_stack([np.ones(200), data[["a", "b", "t"]]])
    leverage = np.diag(columns @ np.linalg.pinv(columns))
    np.testing.assert_allclose(by_cluster * (1 - 10 * leverage + 1 / 20), by_row * (1 - leverage))


def test_a_term_rests_on_its_clusters_and_not_its_rows():
    scores, clusters = np.ones(60), np.arange(60) // 20
    assert score_statistic(scores, None) == 60 and score_statistic(scores, clusters) == 3
    assert design_effect(scores, clusters) == 20


ALL, ROWS = slice(None), np.arange(90)
CASES = [{}, {"exact": ROWS % 7 // 2, "absorbs_strata": True}]


def small_means(clusters=None, **fields):
    """Return the means, and the dense matrices that take y to each arm's and the own prediction."""
    data, y = small_data(90, **fields)
    design, outcome = design_of(data), Outcome("y", y)
    target, weights = np.random.default_rng(1).uniform(0.3, 2, (2, 90))
    weights *= 90 / np.bincount(data.treated, weights)[1 * data.treated]
    start = StartingWeights(data, weights, target / target.mean())
    calibration = Calibration(start, [outcome], [SearchedDesigns(design, design)], True)
    found = CalibratedMeans(calibration, outcome, clusters)
    by_arm = hats(found.regression)
    return found, by_arm, np.where(data.treated[:, None], by_arm[1], by_arm[0])


@pytest.mark.parametrize("fields", CASES)
def test_the_jackknife_is_the_change_in_the_augmented_means_without_each_outcome(fields):
    found, by_arm, own = small_means(**fields)
    data, y, target = found.regression.data, found.regression.outcome, found.target
    weights, f = data.arms() * found.calibration.weights, by_arm @ y
    centred = f - (f @ target / 90)[:, None]
    assert_allclose(found.means, weights @ y / 90)
    assert_allclose(found.biases, np.sum((weights - target) * f, axis=1) / 90)
    changes = np.empty((2, 90))
    for row in ROWS:
        # To leave out an outcome is to replace it by its prediction from the others.
        moved = (row == ROWS) * (y - own @ y)[row] / (1 - own[row, row])
        shift = by_arm @ moved
        changes[:, row] = weights @ moved + np.sum((target - weights) * shift, axis=1)
        changes[:, row] -= target[row] * (shift[:, row] - shift @ target / 90)
    assert_allclose(found.jackknife(ALL), changes + target * centred, atol=1e-9)

    through_slopes = changes - weights * (y - own @ y)
    expected = through_slopes / data.weights
    expected -= np.average(expected, axis=1, weights=data.weights)[:, None]
    assert_allclose(found.slope_influence(), expected, atol=1e-9)


@pytest.mark.parametrize("fields", CASES)
def test_a_clusters_leverage_is_that_of_its_mean_in_the_dense_hat_matrix(fields):
    clusters = ROWS // 5
    (by_row, _, hat), (found, *_) = small_means(**fields), small_means(clusters, **fields)
    v, e, h = found.regression.data.weights, found.residuals, np.diag(hat)
    expected = np.empty(90)
    for own in dummies(clusters) == 1:
        mean = np.average(e[own], weights=v[own])
        leverage = np.average((hat @ own)[own], weights=v[own]) - v[own].sum() / 90
        expected[own] = (e[own] - mean) / (1 - h[own]) + mean / (1 - leverage)
    coefficients = by_row.outcome_influence(ALL) * (1 - h) / e
    assert_allclose(found.outcome_influence(ALL), coefficients * expected)


def test_a_cluster_that_is_a_stratum_has_the_leverage_of_its_contrast():
    clusters = ROWS // 10
    fields = {"exact": clusters, "absorbs_strata": True}
    (by_row, _, hat), (found, *_) = small_means(**fields), small_means(clusters, **fields)
    data = found.regression.data
    v = data.weights
    contrasts = dummies(clusters) * residuals_on(dummies(clusters), data.treated, v)
    squares = contrasts**2 @ v
    leverage = np.diag(contrasts * v @ hat @ contrasts.T) / squares - squares / squares.sum()
    undeleted = by_row.outcome_influence(ALL) * (1 - np.diag(hat))
    assert_allclose(found.outcome_influence(ALL), undeleted / (1 - leverage.clip(0))[clusters])


def test_a_row_that_is_fitted_exactly_has_the_noise_of_the_others():
    found, by_arm, _ = small_means(exact=np.minimum(ROWS, 1), absorbs_strata=True)
    weights, target = found.regression.data.arms() * found.calibration.weights, found.target
    shift = by_arm[:, :, 0]
    c = weights[:, 0] + np.sum((target - weights) * shift, axis=1)
    c -= target[0] * (shift[:, 0] - shift @ target / 90)
    expected = np.outer(c, ROWS == 0) * np.sqrt(found.regression.residual_variance)
    assert_allclose(found.exact_fit_noise(ALL), expected, atol=1e-9)


def test_block_means_are_predictions_plus_residuals_that_average_to_the_means():
    found, by_arm, own = small_means()
    data, y, blocks = found.regression.data, found.regression.outcome, ROWS % 3
    expected = np.empty((3, 2))
    for block, arm in np.ndindex(3, 2):
        rows = blocks == block
        expected[block, arm] = np.average(by_arm[arm] @ y, weights=rows * found.target)
        rows &= data.treated == arm
        expected[block, arm] += np.average(y - own @ y, weights=rows * data.weights)
    means = found.block_means(blocks)
    assert_allclose(np.diff(means, axis=0), np.diff(expected, axis=0))
    assert_allclose(found.target @ means[blocks] / 90, found.means)


def test_an_arm_with_a_constant_outcome_has_no_influence():
    calibration = small_means()[0].calibration
    data = calibration.start.data
    found = CalibratedMeans(calibration, Outcome("", data.treated * data.covariates[0]), None)
    for control, treated in (found.jackknife(ALL), found.slope_influence(), found.extra_noise(ALL)):
        assert treated.any() and not control.any()
