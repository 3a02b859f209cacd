import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from isoate import DataError, IsotonicMatching, OptionError, monotone_index, uc_isotonic
from isoate._checks import bias
from isoate._paper import cells, index
from isoate._util import arrays
from tests import slow
from tests.support import NHEFS, assert_same, fit_arrays


@pytest.mark.parametrize("boundary", [0, 5, "paper"])
def test_uc_isotonic_is_the_max_min_formula(frame, boundary):
    w, x = frame["t"][:60].tolist(), frame["x"][:60].round(1).tolist()
    size = slow.end_size(60) if boundary == "paper" else boundary
    expected = slow.max_min_score(slow.oriented(x, w), w, size)
    assert uc_isotonic(w, x, boundary=boundary).score.tolist() == list(map(float, expected))


def test_a_new_point_takes_the_next_sample_point_above():
    w, x = [0, 0, 1, 0, 1, 1, 0, 1], np.arange(1, 9)
    new = np.array([-9, 4, 4.01, 8, 99, np.nan])
    expected = [0.25, 0.25, 0.75, 0.75, 0.75, np.nan]
    np.testing.assert_array_equal(uc_isotonic(w, x).predict(new), expected)
    np.testing.assert_array_equal(uc_isotonic(w, -x).predict(-new), expected)
    assert not uc_isotonic(w, -x).increasing
    assert set(uc_isotonic(w, -x, increasing=True).score) == {0.5}


def test_trend_adds_a_line_and_takes_it_away(frame):
    frame = frame.sort_values("x")
    x, w = frame["x"].to_numpy(), frame["t"].to_numpy(float)
    fitted = uc_isotonic(w, x, trend=0.3)
    w = np.concatenate([[w[:54].mean()] * 54, w[54:-54], [w[-54:].mean()] * 54])
    np.testing.assert_allclose(fitted.score, isotonic_regression(w + 0.3 * x).x - 0.3 * x)
    np.testing.assert_array_equal(fitted.predict(x), fitted.score)
    assert fitted.blocks is None


def test_bad_input_is_refused(frame):
    with pytest.raises(OptionError, match="trend"):
        uc_isotonic(frame["t"], frame["x"], trend=-1)
    with pytest.raises(DataError, match="monotone_index"):
        uc_isotonic(frame["t"], frame[["x", "age"]])
    with pytest.raises(DataError, match="x: 1"):
        uc_isotonic(frame["t"], frame["x"].shift())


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
