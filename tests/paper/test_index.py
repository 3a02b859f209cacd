from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from scipy.special import ndtr
from scipy.stats import rankdata

from isoate import IsotonicMatching, monotone_index, uc_isotonic
from isoate._checks import bias
from isoate._paper import cells, index
from isoate._paper.logit import Logit
from isoate._util import arrays
from tests import slow
from tests.small import residuals_on, small_data
from tests.support import NHEFS, assert_same, fit_arrays


@pytest.mark.parametrize("boundary", [0, 5, "paper"])
def test_uc_isotonic_is_the_max_min_formula(frame, boundary):
    w, x = frame["t"][:60].tolist(), frame["x"][:60].round(1).tolist()
    size = slow.end_size(60) if boundary == "paper" else boundary
    expected = slow.max_min_score(slow.oriented(x, w), w, size)
    assert uc_isotonic(w, x, boundary=boundary).score.tolist() == list(map(float, expected))


def test_the_index_solves_the_score_equation(nhefs):
    model = IsotonicMatching.from_formula(NHEFS, nhefs, flexible=False)
    x, w = model.exog, model.treatment
    fitted = monotone_index(w, x)

    def chi_square(coefficients):
        order = np.argsort(x @ coefficients)
        score = isotonic_regression(w[order]).x
        centered = (x - x.mean(axis=0))[order]
        total = centered.T @ (w[order] - score)
        # Along the index itself an isotonic fit has no root, so take that part out.
        along = centered.T @ (centered @ coefficients)
        total -= along * (coefficients @ total) / (coefficients @ along)
        return total @ np.linalg.solve((centered.T * score * (1 - score)) @ centered, total)

    least_squares = np.linalg.lstsq(x - x.mean(axis=0), w, rcond=None)[0]
    assert chi_square(fitted.params) < min(0.1, chi_square(least_squares) / 3)
    assert np.linalg.norm(fitted.params) == pytest.approx(1)
    np.testing.assert_allclose(fitted.index, x @ fitted.params, atol=1e-12)
    np.testing.assert_array_equal(fitted.predict(x), fitted.score)
    np.testing.assert_array_equal(fitted.score, model.fit(n_boot=0).propensity)


def test_identical_rows_get_an_identical_index():
    rng = np.random.default_rng(0)
    x = np.tile(rng.normal(size=(101, 13)), (7, 1))
    values = monotone_index(rng.random(707) < ndtr(x[:, 0]), x).index.reshape(7, 101)
    assert (values == values[0]).all()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", ["smooth", "tied", "heavy-tailed"])
def test_the_large_sample_shortcuts_change_nothing_that_matters(monkeypatch, shape, weighted):
    rng, n = np.random.default_rng(1), arrays.LARGE + 10_000
    x = rng.standard_t(1.5, (n, 3)) if shape == "heavy-tailed" else rng.normal(size=(n, 3))
    x = x.round(1) if shape == "tied" else x
    w = rng.random(n) < 0.1 + 0.8 * ndtr(x.sum(axis=1) / 2)
    y, v = np.tanh(x[:, 0]) + w + rng.normal(size=n), rng.uniform(1, 2, n) if weighted else None
    quick = fit_arrays(y, w, x, weights=v)
    assert_same(quick, fit_arrays(y[::-1], w[::-1], x[::-1], weights=v[::-1] if weighted else None))
    monkeypatch.setattr(cells, "LARGE", np.inf)
    monkeypatch.setattr(bias, "LARGE", np.inf)
    sorted_plainly = fit_arrays(y, w, x, weights=v)
    assert_same(quick, sorted_plainly)
    monkeypatch.setattr(index, "LARGE", np.inf)
    without_grid = fit_arrays(y, w, x, weights=v)
    assert abs(quick.params["ATE"] - without_grid.params["ATE"]) < 0.1 * quick.bse["ATE"]
    assert quick.index_criterion < 0.1


def test_a_step_follows_the_equation_across_the_direction_and_halves_when_it_turns():
    values, visited = iter([[9, 2, 1], [0.3, -3, 0.5], [0, 0, 0]]), []
    slopes, inverse = np.array([4.0, 0, 0]), np.diag([0.2, 0.3, 0.5])

    def equation(direction):
        visited.append(direction)
        return np.array(next(values), float), None

    found, _ = index._zero_crossing(equation, slopes / 4, Logit(0, slopes, None, inverse.dot), 1e-3)
    second = np.array([1, 0.15, 0.125]) / np.linalg.norm([1, 0.15, 0.125])
    third = second + inverse @ residuals_on(second[None], np.array([0.3, -3, 0.5])) / 8
    np.testing.assert_allclose(visited[1:], [second, third / np.linalg.norm(third)])
    assert found.steps == 2 and found.direction is visited[2]


def test_the_steps_on_the_grid_count_too(monkeypatch):
    data, _ = small_data()
    stages = (
        (index.Index(np.ones(3), 0.5, steps), cells.sort_into_cells(data, data.weights))
        for steps in (7, 3)
    )
    monkeypatch.setattr(index, "LARGE", 0)
    monkeypatch.setattr(index, "_zero_crossing", lambda *_: next(stages))
    assert index.find_index(data)[0].steps == 10


def test_the_direction_and_the_offset_give_the_index_that_was_sorted():
    data, _ = small_data()
    found, rows = index.find_index(data)
    np.testing.assert_allclose(found.direction @ data.covariates - found.offset, rows.index)
    assert np.average(rows.index**2, weights=data.weights) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(6))
def test_one_covariate_is_oriented_by_the_weighted_covariance_with_its_ranks(seed):
    data, y = small_data(40, seed=seed)
    x = np.sin(9 * y).round(1)
    data = replace(data, covariates=x[None], only_covariate=x)
    sign = np.sign(np.cov(rankdata(x), data.treated, aweights=data.weights)[0, 1])
    np.testing.assert_array_equal(index.find_index(data)[0].tied_values(data), sign * x)
