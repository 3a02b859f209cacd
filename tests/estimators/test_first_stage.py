import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from isoate import DataError, OptionError, uc_isotonic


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


@pytest.mark.parametrize("increasing", [False, True])
def test_the_direction_can_be_given(increasing):
    w, x = [0, 0, 1, 0, 1, 1, 0, 1], np.arange(8) * (1 if increasing else -1)
    assert uc_isotonic(w, x, increasing=increasing).score.tolist() == [0.25] * 4 + [0.75] * 4
