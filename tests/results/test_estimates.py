import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from isoate import DataError, FormulaError, OptionError, outcome_table
from tests.support import BASIC, fit, fit_arrays


def test_hypothesis_tests(frame):
    results = fit(BASIC, frame)
    z = (results.params["ATE"] - 1) / results.bse["ATE"]
    for hypothesis in ("ATE = 1", "POM1 - POM0 = 1", ([1, 0, 0], [1])):
        assert results.t_test(hypothesis).pvalue == pytest.approx(2 * stats.norm.sf(abs(z)))
        assert results.wald_test(hypothesis).statistic == pytest.approx(z**2)
    assert "P>|z|" in str(results.t_test("ATE = 0"))
    np.testing.assert_allclose(results.t_test(np.eye(3)).conf_int(), results.conf_int())
    means, covariance = results.params[1:], results.cov_params().iloc[1:, 1:]
    joint = results.wald_test("POM0 = 0.5, POM1 = 1.5")
    gap = (means - [0.5, 1.5]).to_numpy()
    assert joint.pvalue == pytest.approx(stats.chi2.sf(gap @ np.linalg.solve(covariance, gap), 2))
    assert "chi2" in str(joint)
    with pytest.raises(OptionError, match="at most two"):
        results.wald_test(np.eye(3))
    with pytest.raises(OptionError, match="linear in 'ATE'"):
        results.t_test("ATT = 0")


def test_predict(frame):
    results = fit("y ~ t | standardize(x) + I(age**2) + g", frame)
    new = frame.iloc[[7, 3, 5]].astype({"age": "int8"}).drop(columns=["y", "t"])
    new.loc[5, "x"] = np.nan
    expected = [*results.propensity[[7, 3]], np.nan]
    pd.testing.assert_series_equal(
        results.predict(new), pd.Series(expected, new.index, name="propensity")
    )
    assert results.predict({"x": 1e6, "age": 20, "g": "a"})[0] == results.propensity.max()
    with pytest.raises(DataError, match="levels that the model was fitted on.*found 'z'"):
        results.predict(new.assign(g="z"))
    with pytest.raises(FormulaError, match="no column 'age'"):
        results.predict(new[["x", "g"]])


@pytest.mark.parametrize(
    "term",
    [
        "I((age - age.mean())**2)", "I(age / age.max())", "I(age > age.median())", "age.rank()",
        "pd.qcut(age, 4, labels=False)", "pd.cut(age, 4)", "x.groupby(g).transform('mean')",
    ],
)  # fmt: skip
def test_predict_refuses_a_term_that_depends_on_other_rows(frame, term):
    results = fit(f"y ~ t | x + {term}", frame)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        results.predict(frame.head(8))


@pytest.mark.parametrize(
    "term",
    [
        "center(age)", "bs(age, df=4)", "cr(age, df=3)", "np.log(age)", "C(g)", "C(age // 20)",
        "I(g == 'a')", "pd.cut(age, [0, 30, 50, 99])", "np.where(age > 40, 'old', 'young')",
    ],
)  # fmt: skip
def test_predict_gives_a_few_rows_their_fitted_scores(frame, term):
    results = fit(f"y ~ t | x + {term}", frame)
    assert results.predict(frame.head(8)).equals(results.propensity.head(8))


def test_predict_from_arrays_goes_by_name_and_keeps_dropped_columns(frame):
    exog = frame[["x", "age"]].assign(constant=1)
    results = fit_arrays(frame.y, frame.t, exog, weights=frame.v)
    for new in (exog, exog.iloc[:, ::-1], exog.to_numpy()):
        assert results.predict(new).equals(results.propensity)
    with pytest.raises(DataError, match="must have the columns"):
        results.predict(np.ones((2, 2)))


def test_matches(frame):
    results = fit(BASIC, frame.set_axis([f"p{i}" for i in range(399)] + ["p1"]))
    same_block = results.blocks == results.blocks["p0"]
    expected = results.blocks.index[same_block & (frame.t != frame.t[0]).to_numpy()]
    assert results.matches("p0").equals(expected)
    for label, count in (("p1", 2), ("nobody", 0)):
        with pytest.raises(DataError, match=f"names {count}"):
            results.matches(label)


def test_editing_what_results_return_changes_nothing(frame):
    results = fit(BASIC, frame)
    before = str(results.summary())
    for name in ("params", "bse", "matching_weights", "index_bse", "influence", "blocks"):
        value = getattr(results, name)
        value.iloc[0] = 7
        value.index.name = "edited"
        assert not getattr(results, name).equals(value)
        assert getattr(results, name).index.name is None
    assert str(results.summary()) == before


@pytest.mark.parametrize("ratio", [False, True])
def test_what_needs_a_known_scale_refuses_a_transformed_estimate(frame, ratio):
    results = fit("I(y > 1) ~ t | x", frame)
    points = results.transform(lambda p: 100 * p["ATE"], ratio=ratio)
    for each in (points, pickle.loads(pickle.dumps(points))):
        for ask in (each.nnt, each.sensitivity):
            with pytest.raises(OptionError, match="before transform"):
                ask()
        with pytest.raises(OptionError, match="outcome_table"):
            outcome_table({"Points": each})


def test_newcombes_interval_narrows_where_the_two_risks_move_together(frame):
    frame["y"] = 1 * (frame["school"] % 4 == 0) * (frame["age"] > 25)  # clusters share their risk
    results = fit(BASIC, frame, groups="school")
    limits, covariance = (
        results.conf_int(method="score").to_numpy(),
        results.cov_params().to_numpy(),
    )
    correlation = covariance[1, 2] / np.sqrt(covariance[1, 1] * covariance[2, 2])
    effect, control, treated = results.params
    # Newcombe (1998), Statistics in Medicine 17, for paired data: method 10.
    for end, sign in ((0, -1), (1, 1)):
        first, second = abs(limits[2, end] - treated), abs(limits[1, 1 - end] - control)
        reach = np.sqrt(first**2 + second**2 - 2 * correlation * first * second)
        assert correlation > 0.5 and limits[0, end] == pytest.approx(effect + sign * reach)
