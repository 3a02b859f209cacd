from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import mahalanobis

from isoate import IsotonicMatching, OptionError, OverlapError, OverlapWarning
from isoate._checks import overlap
from isoate._data.sample import EstimationData
from isoate._data.variables import Variable
from isoate._matching.blocks import find_match
from isoate._matching.options import MatchOptions
from isoate._records.rows import OutcomeArrays
from tests.small import arrays_of, sample_of, small_data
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


@pytest.mark.parametrize(("sign", "side"), [(1, "above"), (-1, "below")])
@pytest.mark.parametrize(("score", "warns"), [(0.58, True), (0.59, False)])
def test_a_tail_of_one_arm_warns_if_the_score_expects_the_other_there(sign, side, score, warns):
    # 40 rows should hold 2 log(4000) = 16.6 controls.
    rows = np.arange(150.0)
    fields = {"treated": (rows >= 110) | (rows < 2), "variables": [Variable("x", "x", sign * rows)]}
    sample = replace(sample_of(small_data()[0]), **fields)
    found = overlap.one_arm_range_findings(arrays_of(sample, 0 * rows + score, 1 + rows), "att")
    assert len(found) == warns
    if warns:
        assert (
            f"{side} {sign * 109}, but 40 treated rows do, out to {sign * 149}." in found[0].printed
        )
        assert f"not {side} {sign * 109}," in found[0].remedy


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_treated_rows_are_far_by_their_mahalanobis_distance(factor):
    controls, way = np.random.default_rng(0).exponential(3, (2, 30)), np.array([2.0, 1])
    length = mahalanobis(way, [0, 0], np.linalg.inv(np.cov(controls, ddof=0)))
    row = controls.mean(axis=1) + way / length * np.sqrt(stats.chi2.isf(0.005, 2)) * factor
    data = EstimationData(np.arange(31) == 30, np.column_stack([controls, row]), n_own=2)
    assert len(overlap.far_from_controls_findings(data)) == (factor > 1)


@pytest.mark.parametrize("rows", [150, 151])
def test_a_thin_block_is_reported_with_its_share_of_the_squared_weights(rows):
    every = np.arange(rows + 200)
    treated, v = (every == 0) | (every >= rows + 30), 0.5 + every % 3 / 2
    data = EstimationData(treated, np.empty((0, len(v))), exact=1 * (every >= rows), weights=v)
    match = find_match(data, MatchOptions())
    share = match.weights[0] ** 2 / np.sum(match.weights**2)
    texts = [each.printed for each in overlap.thin_block_findings(match, overlap.ARMS)]
    assert [f"for 151 rows, and that is {share:.0%}" in x for x in texts] == [True] * (rows - 150)


@pytest.mark.parametrize("inflation", [2.9, 3.1])
def test_a_regression_extrapolates_if_it_triples_the_squared_weights(inflation):
    data, y = small_data()
    outcome = OutcomeArrays(y, dict, lambda: np.sign(y) * data.weights * inflation**0.5)
    arrays = arrays_of(sample_of(data), y, data.weights, outcome=outcome)
    texts = [x.printed for x in overlap.extrapolation_findings(arrays, np.zeros(2), "")]
    assert ["3.1 times" in text for text in texts] == [True] * (inflation > 3)
    own = data.weights[data.treated]
    share = overlap.overlap_table(arrays).loc["treated", "max_weight_share"]
    assert share == pytest.approx(max(own / own.sum()))


@pytest.mark.parametrize(("count", "warns"), [(6, False), (7, True)])
def test_a_level_of_one_arm_warns_where_chance_does_not_explain_it(count, warns):
    # A third of the rows are controls, and 3^-7 < 0.001 / 2 < 3^-6.
    rows = np.arange(150)
    variable = Variable("g", "g", 1 * (rows < count), ("a", "b"))
    sample = replace(sample_of(small_data()[0]), treated=rows >= 50, variables=[variable])
    (found,) = overlap.one_arm_level_notes(sample, "atc")
    assert "Only control rows have g = 'b'." in found.printed
    assert (found.kind is not None) == ("7 rows (14.0%)" in found.printed) == warns


@pytest.mark.parametrize("count", [13, 14])
def test_a_heap_at_the_top_warns_if_the_other_arm_should_have_a_share(count):
    # 60% of the rows are controls, and log(4000) / 0.6 is 13.8.
    rows = np.arange(150.0)
    variable = Variable("x", "x", np.where(rows >= 150 - count, 9, rows % 5))
    sample = replace(sample_of(small_data()[0]), treated=rows >= 90, variables=[variable])
    arrays = arrays_of(sample, np.full(150, 0.9), np.ones(150))
    assert len(overlap.one_arm_range_findings(arrays, "att")) == (count == 14)
