import numpy as np
import pandas as pd
import pytest

from isoate import (
    DataError,
    DataWarning,
    FormulaError,
    IsotonicMatching,
    OptionError,
)
from tests.support import BASIC, assert_same, fit, quietly, said


def test_one_mask_serves_every_role(frame):
    options = {"weights": "v", "groups": "school", "adjust": "x + z"}
    frame["z"] = frame["x"] ** 2
    holed = frame.astype(object).assign(unused=np.nan)
    for row, column in enumerate(frame.columns):
        holed.loc[row, column] = None
    holed.loc[0, "x"] = np.nan
    results = fit(BASIC, holed, **options)
    assert_same(results, fit(BASIC, frame.iloc[8:], **options))
    assert (results.nobs, results.n_dropped) == (392, 8)
    counts = "8 rows with missing values (y: 1, t: 1, x: 2, age: 1, g: 1, z: 1, v: 1, school: 1)"
    assert counts in said(results)
    with pytest.raises(DataError) as error:
        fit(BASIC, holed, missing="raise", **options)
    assert counts in str(error.value)


@pytest.mark.parametrize("term", ["center(x)", "standardize(x)", "bs(x, df=4)", "I(x > 1)"])
def test_one_nan_under_a_transform_drops_that_row_alone(frame, term):
    frame.loc[5, "x"] = np.nan
    results = fit(f"y ~ t | age + {term}", frame)
    assert results.nobs == 399
    assert_same(results, fit(f"y ~ t | age + {term}", frame.dropna()))


def test_no_rows_or_one_arm_left(frame):
    with pytest.raises(DataError, match=r"No rows are left to use, of 400 given.*x: 400"):
        fit(BASIC, frame.assign(x=np.nan))
    with pytest.raises(DataError, match="of 0 given"):
        fit(BASIC, frame.head(0))
    with pytest.raises(DataError, match=rf"found 1.*1 \({frame.t.sum()}\).*Dropped \d+ rows"):
        fit(BASIC, frame.assign(x=frame.x.where(frame.t == 1)))


def test_subset(frame):
    frame.index += 1000
    young = frame["age"] < 50
    expected = fit(BASIC, frame[young], weights="v")
    for subset in (young, young.to_numpy(), young.tolist(), frame.index[young]):
        assert_same(fit(BASIC, frame, subset=subset, weights=frame["v"]), expected)
    for subset in ("age < 50", young.astype(int), young.astype("boolean").shift()):
        with pytest.raises(OptionError, match="subset must"):
            fit(BASIC, frame, subset=subset)


@pytest.mark.parametrize(
    "levels", [(0.0, 1.0), (False, True), ("no", "YES"), ("False", " true"), ("0", "1")]
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_codings_that_need_no_help(frame, levels, dtype):
    coded = frame.assign(t=frame.t.map(dict(enumerate(levels))).astype(dtype))
    assert_same(fit(BASIC, coded), fit(BASIC, frame))


def test_mixed_spellings_of_yes_and_no(frame):
    spelt = np.where(frame.t, np.where(frame.x > 0, "Yes", "yes "), "NO")
    assert_same(fit(BASIC, frame.assign(t=spelt)), fit(BASIC, frame))


@pytest.mark.parametrize(("control", "treated"), [(2, 1), ("A", "B"), ("nonsmoker", "smoker")])
def test_other_codings_are_never_guessed(frame, control, treated):
    coded = frame.assign(t=pd.Categorical(frame.t.map({0: control, 1: treated})))
    with pytest.raises(DataError, match=f"levels are .*{treated}.*treated="):
        fit(BASIC, coded)
    results = fit(BASIC, coded, treated=treated)
    assert_same(results, fit(BASIC, frame))
    assert f"t ({treated} vs {control})" in said(results)
    assert fit(BASIC, coded, treated=control).params["ATE"] == pytest.approx(-results.params["ATE"])
    with pytest.raises(OptionError, match="treated must be a level"):
        fit(BASIC, coded, treated="smokr")


def test_a_treatment_needs_two_arms_of_two_rows(frame):
    with pytest.raises(DataError, match=r"found 3.*0 \(134\), 1 \(133\), 2 \(133\)"):
        fit(BASIC, frame.assign(t=frame.index % 3))
    with pytest.raises(DataError, match="two levels; found 400"):
        fit(BASIC, frame.assign(t=frame.v))
    with pytest.raises(DataError, match="1 treated and 399 control"):
        fit(BASIC, frame.assign(t=frame.index == 0))


def test_binary_outcomes(frame):
    high = frame["y"] > 1
    expected = fit(BASIC, frame.assign(y=high * 1.0))
    assert_same(fit(BASIC, frame.assign(y=high)), expected)
    assert_same(fit(BASIC, frame.assign(y=np.where(high, "Yes", "no"))), expected)
    with pytest.raises(DataError, match="outcome 'g' must be numeric"):
        fit("g ~ t | x", frame)


@pytest.mark.parametrize("adjust", [False, True])
def test_a_constant_outcome_has_no_effect_and_no_warning(frame, adjust):
    results = IsotonicMatching.from_formula(BASIC, frame.assign(y=0.1), adjust=adjust).fit(n_boot=5)
    assert results.params.tolist() == [0, 0.1, 0.1]
    assert results.bse.tolist() == results.bse_bootstrap.tolist() == [0, 0, 0]
    assert "ATE 0.0000 0.0000" in said(results)


def test_an_arm_with_no_events_has_a_mean_of_exactly_zero(frame):
    results = fit(BASIC, frame.assign(y=(frame.y > 2) & (frame.t == 1)), adjust=True)
    assert results.params["POM0"] == results.bse["POM0"] == 0
    assert results.bse["ATE"] == pytest.approx(results.bse["POM1"]) and results.bse["ATE"] > 0
    assert "outcome is 0 in every control row" in said(results)
    with pytest.raises(DataError, match="Rescale"):
        fit(BASIC, frame.assign(y=frame.y * 1e-200))


def test_weights(frame):
    with pytest.raises(DataError, match="'v' must not be negative; found 1 row"):
        fit(BASIC, frame.assign(v=frame.v.where(frame.index > 0, -1)), weights="v")
    with pytest.raises(DataError, match="must not all be zero"):
        fit(BASIC, frame.assign(v=0), weights="v")
    results = fit(BASIC, frame.assign(v=frame.v * (frame.index >= 5)), weights="v")
    assert_same(results, fit(BASIC, frame.iloc[5:], weights="v"))
    assert "Dropped 5 rows of weight zero" in said(results)


def test_a_miscoded_weight_is_named(frame):
    row = frame.index[frame.t == 1][3]
    frame.loc[row, "v"] = 9999
    message = f"Row {row} holds {9999 / frame.v[frame.t == 1].sum():.0%} of the weights 'v' in"
    with pytest.warns(DataWarning, match=f"{message} the treated arm"):
        IsotonicMatching.from_formula(BASIC, frame, weights="v")


@pytest.mark.parametrize("treatment", ["C(t, Treatment(1))", "C(t, levels=[1, 0])"])
def test_a_reference_level_on_the_treatment_is_not_ignored(frame, treatment):
    with pytest.raises(FormulaError, match="treated="):
        fit(f"y ~ {treatment} | x", frame)


def test_clusters(frame):
    for groups in (np.zeros(400), frame["t"]):
        with pytest.raises(DataError, match="at least 2 clusters"):
            fit(BASIC, frame, groups=groups)
    few = fit(BASIC, frame, groups=frame.index % 12)
    assert "has 12 clusters" in str(few.notes) and few.df.max() < 12 and not few.warnings
    named = frame.assign(school="s" + frame.school.astype(str))
    assert_same(fit(BASIC, named, groups="school"), fit(BASIC, frame, groups="school"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "atet"}, "Did you mean 'at[et]'"),
        ({"estimate": "att"}, "Did you mean 'estimand'"),
        ({"cluster": "school"}, "Did you mean 'groups'"),
        ({"boundary": "smaller_arm"}, "Did you mean 'smaller-arm'"),
        ({"boundary": 0.5}, "whole number"),
        ({"no_overlap": "drop"}, "'merge', 'trim', 'raise'"),
        ({"missing": "none"}, "'drop', 'raise'"),
        ({"adjust": 1}, "adjust must be"),
        ({"adjust": ["x", "age"]}, "as one text"),
        ({"adjust": "x + y"}, "outcome cannot be among"),
        ({"weights": "schol"}, "Did you mean 'school'"),
        ({"weights": ["v", "school"]}, "one column name"),
        ({"groups": ["school", "g", "age"]}, "one way or two"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(ValueError, match=message):
        fit(BASIC, frame, **options)


def test_a_missing_number_is_filled_with_the_lower_median(frame):
    data = frame.iloc[:101].assign(v=np.append(np.arange(100.0), np.nan))
    by_hand = data.assign(v=data.v.fillna(49.0), flag=data.v.isna() * 1.0)
    with quietly():
        filled = fit("y ~ t | v", data, missing="indicator", flexible=False)
        expected = fit("y ~ t | v + flag", by_hand, flexible=False)
    assert filled.balance().loc["v"].tolist() == pytest.approx(expected.balance().loc["v"].tolist())
