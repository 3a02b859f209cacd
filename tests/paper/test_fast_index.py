from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

from isoate._paper import fast_index
from isoate._paper.index import score_equation
from tests.small import dummies, small_data

DIRECTION = np.array([0.8, 0.36, -0.48])


def plain_equation(data, index):
    """The sum of v X (W - p), where tied rows share their p."""
    members, v = dummies(index), data.weights
    fit = isotonic_regression(members @ (v * data.treated) / (members @ v), weights=members @ v)
    return data.covariates @ (v * (data.treated - fit.x @ members))


def test_both_exact_forms_of_the_equation_pool_tied_rows():
    data, _ = small_data()
    data = replace(data, covariates=data.covariates.round())
    given = data, data.covariates, data.covariates @ (data.weights * data.treated)
    expected = plain_equation(data, (DIRECTION @ data.covariates).round(9))
    assert_allclose(score_equation(*given, DIRECTION)[0], expected)
    assert_allclose(fast_index.equation_without_cells(*given, 1e-10)(DIRECTION)[0], expected)


@pytest.mark.parametrize("size", [3, 12])
def test_on_the_grid_a_row_takes_the_nearest_point(monkeypatch, size):
    monkeypatch.setattr(fast_index, "_GRID_POINTS", size)
    data, _ = small_data()
    index = DIRECTION @ data.covariates
    nearest = np.abs(index[:, None] - np.linspace(index.min(), index.max(), size)).argmin(axis=1)
    totals = data.covariates @ (data.weights * data.treated)
    found, _ = fast_index.equation_on_grid(data, data.covariates, totals, DIRECTION)
    assert_allclose(found, plain_equation(data, nearest))


@pytest.mark.parametrize("rank", [2, 3])
def test_whitened_columns_have_mean_zero_and_unit_covariance_under_the_weights(rank):
    data, _ = small_data()
    columns = np.array([[2, 1, 0], [-1, 3, 0], [0.5, 2, rank - 2]]) @ data.covariates + 0.7
    white, transform, center = fast_index.whiten_under_weights(replace(data, covariates=columns))
    assert_allclose(white @ data.weights, 0, atol=1e-9)
    assert_allclose(np.cov(white, aweights=data.weights, ddof=0), np.eye(rank), atol=1e-9)
    assert_allclose(white, transform @ (columns - center[:, None]), atol=1e-9)
