import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from isoate._calibration.regression import _PENALTIES, Regression
from tests.calibration.dense import design_of, hats, matrices
from tests.small import dummies, residuals_on, small_data

STRATA = {"exact": np.arange(60) % 15, "absorbs_strata": True}


def regressed(**fields):
    data, y = small_data(60, **fields)
    x, w = data.covariates, data.treated
    y = y + 0.8 * w * x[0] ** 2 + np.sin(np.arange(2, 5)[:, None] * x[-1]).sum(axis=0) + 0.7
    return Regression(data, design_of(data), y)


def test_terms_are_standardised_and_have_a_second_slope_unless_in_a_group():
    data, _ = small_data(60)
    (a, b, _), w = data.covariates, data.treated
    terms = np.array([(a - 0.3) ** 2, (b + 0.2).clip(0), (a - 0.1) * (b - 0.4)])
    square, hinge, product = (terms - terms.mean(1)[:, None]) / terms.std(1)[:, None]
    expected = [np.ones(60), w - 0.5, *data.covariates, square, hinge * w, product]
    expected += [square * (2 * w - 1) / np.sqrt(2), hinge * ~w]
    assert_allclose(design_of(data, n_of_score=0).observed(data, slice(None)), expected)


@pytest.mark.parametrize("fields", [{}, STRATA])
def test_predictions_are_those_of_dense_least_squares(fields):
    fit = regressed(**fields)
    data, y = fit.data, fit.outcome
    predictions = hats(fit) @ y
    assert_allclose(fit.predictions, predictions)
    assert_allclose(fit.residuals, y - np.where(data.treated, *predictions[::-1]))
    by_arm, observed, _ = matrices(fit)
    own, root = np.r_[:5, len(fit.penalties) : len(observed)], np.sqrt(data.weights)
    slopes = np.linalg.lstsq((observed[own] * root).T, y * root, None)[0]
    assert_allclose(fit.linear_predictions, slopes @ by_arm[:, own])
    if fit.strata:
        assert_allclose(fit.strata.columns @ fit.strata.sizes, 0, atol=1e-9)


@pytest.mark.parametrize("fields", [{}, STRATA])
def test_each_penalty_is_that_of_its_prior(fields):
    fit = regressed(**fields)
    v, y, observed = fit.data.weights, fit.outcome, matrices(fit)[1]
    strata, root = observed[13:], np.sqrt(v)
    first = np.vstack([observed[:11], strata])
    noise = v @ residuals_on(first, y, v) ** 2 / (60 - len(first))
    weak = noise / (v @ residuals_on(np.vstack([dummies(fit.data.treated), strata]), y, v) ** 2)

    def most_likely(start, stop):
        contrasts = null_space(np.vstack([observed[:start], strata]) * root).T * root
        z, e = contrasts @ observed[start:stop].T, contrasts @ y
        spreads = np.eye(len(e)) + z @ z.T / (60 * _PENALTIES[:, None, None])
        deviances = len(e) * np.log(np.linalg.inv(spreads) @ e @ e) + np.linalg.slogdet(spreads)[1]
        return _PENALTIES[deviances.argmin()]

    assert fit.residual_variance == pytest.approx(noise)
    shrunk = [most_likely(8, 9), *[most_likely(9, 11)] * 2, *[weak + most_likely(11, 13)] * 2]
    assert_allclose(fit.penalties, [0, 0, 0, 0, 0, weak, weak, 0, *shrunk])


@pytest.mark.parametrize(("n", "ridge"), [(7, 0.6), (9, 0.2), (10, 0), (11, 0)])
def test_the_users_columns_get_a_ridge_under_five_degrees_of_freedom(n, ridge):
    data, y = small_data(n, seed=1)
    fit = Regression(data, design_of(data, [], 0), y)
    assert_allclose(n * fit.penalties, [0, 0, ridge, ridge, ridge], atol=1e-12)
