import numpy as np
import pytest

from isoate import IsotonicMatching, OptionError, OverlapError, OverlapWarning
from tests.support import assert_same, fit, fit_arrays, said, warned

X = np.arange(30.0)
W = np.array([0] * 12 + [1, 0, 0, 1, 0, 0] + [1, 1, 0] * 4)
Y = np.sin(X) + W


def difference(rows):
    return Y[rows][W[rows] == 1].mean() - Y[rows][W[rows] == 0].mean()


@pytest.mark.filterwarnings("ignore::isoate.BalanceWarning")
def test_merge_joins_the_neighbour_and_warns():
    with pytest.warns(OverlapWarning, match=r"12 rows \(40.0% of all rows\).*estimand='att'"):
        results = IsotonicMatching(Y, W, X, flexible=False).fit(n_boot=0)
    expected = 0.6 * difference(slice(18)) + 0.4 * difference(slice(18, 30))
    assert results.params["ATE"] == pytest.approx(expected)
    assert results.overlap()["no_counterpart"].tolist() == [12, 0]


def test_trim_leaves_the_rows_out_of_the_target():
    results = fit_arrays(Y, W, X, no_overlap="trim", flexible=False)
    expected = (difference(slice(12, 18)) + 2 * difference(slice(18, 30))) / 3
    assert results.params["ATE"] == pytest.approx(expected)
    assert (results.matching_weights[:12] == 0).all()
    assert "Trimmed 12 rows" in said(results)
    assert_same(results, fit_arrays(Y[12:], W[12:], X[12:], boundary=3, flexible=False))


def test_raise_refuses_but_the_att_does_not_need_those_rows():
    with pytest.raises(OverlapError, match="12 rows"):
        fit_arrays(Y, W, X, no_overlap="raise")
    results = fit_arrays(Y, W, X, no_overlap="raise", estimand="att")
    assert results.propensity[0] == 0
    assert "OverlapWarning" not in warned(results)


@pytest.mark.parametrize("formula", ["y ~ I(x > 1.8) | x", "y ~ I(x + age / 20 > 2) | x + age"])
def test_separation_is_an_error_even_inside_an_end_group(frame, formula):
    frame["t"] = frame.eval(formula[6 : formula.index(")")])
    with pytest.raises(OverlapError, match="separate them perfectly"):
        fit("y ~ t |" + formula.split("|")[1], frame)


def test_one_block_is_the_difference_in_means():
    y, w = np.arange(8.0) ** 2, np.array([1, 0, 0, 1, 1, 0, 0, 1])
    for x in (np.arange(8), np.column_stack([np.arange(8), [0, 0, 1, 1, 0, 0, 1, 1]])):
        results = fit_arrays(y, w, x, flexible=False)
        assert results.params["ATE"] == pytest.approx(y[w == 1].mean() - y[w == 0].mean())
        assert "one block, so the effect is the difference in means" in said(results)


def test_a_decreasing_score_is_found_and_reported(frame):
    results = fit("y ~ t | z", frame.assign(z=-frame["x"]))
    assert results.index_params["z"] == -1
    assert "decreasing in 'z'" in said(results)


def test_a_rare_binary_covariate_keeps_both_cells(frame):
    frame["rare"] = frame.index.isin([*frame.index[frame.t == 1][:4], frame.t.idxmin()])
    assert fit("y ~ t | rare", frame, flexible=False).n_blocks == 2


def test_boundary_rules(frame):
    def size(boundary):
        return fit("y ~ t | x", frame, boundary=boundary).end_size

    smaller = frame["t"].value_counts().min()
    assert [size("paper"), size(7), size(lambda n: n**0.5)] == [54, 7, 20]
    assert size("smaller-arm") == int((2 * smaller) ** (2 / 3))
    assert "capped at half the sample, 200" in said(fit("y ~ t | x", frame, boundary=999))
    with pytest.raises(OptionError, match="returned -1"):
        size(lambda n: -1)
