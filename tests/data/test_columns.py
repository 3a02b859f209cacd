import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from isoate import DataError, DataWarning, IsotonicMatching, OverlapError, OverlapWarning
from tests.support import BASIC, assert_same, fit, fit_arrays, said


def test_narrow_numbers_are_widened(frame):
    formula = "y ~ t | age + I(age**2) + I(x * x) + np.log(age**14)"
    narrow = frame.astype({"age": "int8", "x": "float32"})
    results = fit(formula, narrow)
    age, x = frame["age"].to_numpy(float), narrow["x"].to_numpy(float)
    np.testing.assert_allclose(results.model.exog.T, [age, age**2, x * x, 14 * np.log(age)], 1e-14)


def test_booleans_add_as_numbers(frame):
    flags = frame.assign(a=frame.x > 0, b=frame.age > 40)
    assert set(fit("y ~ t | I(a + b)", flags).model.exog.ravel()) == {0, 1, 2}
    assert_same(fit("y ~ t | x + I(~b)", flags), fit("y ~ t | x + b", flags))


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
@pytest.mark.parametrize("gaps", [False, True])
def test_nullable_dtypes(frame, backend, gaps):
    frame = frame.assign(t=frame.t == 1, old=frame.age > 50)
    nullable = frame.convert_dtypes(dtype_backend=backend)
    if gaps:
        for row, column in enumerate(frame.columns):
            nullable.loc[row, column] = pd.NA
        # A row that lacks only its outcome stays in the population.
        frame = frame.assign(y=frame.y.mask(frame.index == 0)).drop(range(1, len(frame.columns)))
    formula, options = f"{BASIC} + old + I(age**2)", {"weights": "v", "groups": "school"}
    assert_same(fit(formula, nullable, **options), fit(formula, frame, **options))


@pytest.mark.parametrize("convert", [object, repr, lambda x: Decimal(repr(x)), lambda x: f" {x} "])
def test_numbers_with_one_reading_are_converted(frame, convert):
    held = frame.astype(object)
    for column in ("y", "x", "age", "v") if convert is not object else ():
        held[column] = held[column].map(convert)
    formula = f"{BASIC} + I(age**2)"
    assert_same(fit(formula, held, weights="v"), fit(formula, frame, weights="v"))


@pytest.mark.parametrize("stray", ["1,5", "$1,200", ".", "n/a", "12 kg", "007"])
@pytest.mark.parametrize("column", ["age", "y"])
def test_stray_text_among_numbers_is_an_error(frame, stray, column):
    frame[column] = frame[column].astype(object)
    frame.loc[5, column] = stray
    with pytest.raises(DataError, match=f"'{column}' looks numeric") as error:
        fit(BASIC, frame)
    assert repr(stray) in str(error.value)


@pytest.mark.parametrize("pattern", ["{},5", "${},200", "{}%", "{} kg", "1 {}0"])
def test_formatted_numbers_are_never_dummies_unless_asked(frame, pattern):
    frame["text"] = frame["age"].map(pattern.format)
    for dtype in (object, "category") if "kg" not in pattern else (object,):
        with pytest.raises(DataError, match=r"looks? numeric.*C\(\)"):
            fit("y ~ t | x + text", frame.astype({"text": dtype}))
    assert_same(fit("y ~ t | x + C(text)", frame), fit("y ~ t | x + C(age)", frame))


def test_digits_as_text_compare_either_way(frame):
    text = frame.assign(age=frame.age.astype(str))
    expected = fit("y ~ t | x + I(age == 30)", frame)
    for data in (text, text.astype({"age": "category"})):
        assert_same(fit("y ~ t | x + I(age == '30')", data), expected)
        assert_same(fit("y ~ t | x + I(age == 30)", data), expected)


def test_dates_need_a_reading(frame):
    days = pd.Timestamp("2000-01-01") + pd.to_timedelta(frame["age"] * 366, "D")
    for held in (days, days.dt.date, days.astype(str), days.dt.strftime("%d%b%Y"), days - days[0]):
        with pytest.raises(DataError, match="'day' must hold numbers or labels; found dates"):
            fit("y ~ t | x + day", frame.assign(day=held))
    assert_same(
        fit("y ~ t | x + day.dt.year", frame.assign(day=days)), fit("y ~ t | x + age", frame)
    )


def test_mistyped_and_blank_labels(frame):
    frame.loc[:30, "g"] = "A "
    frame.loc[31:32, "g"] = ["", "  "]
    with pytest.warns(DataWarning) as caught:
        model = IsotonicMatching.from_formula(BASIC, frame)
    text = " ".join(str(warning.message) for warning in caught)
    assert "'A ', 'a'" in text
    assert "'g' is blank in 2 rows" in text
    assert model.nobs == 398


def test_what_carries_nothing_is_dropped_and_named(frame):
    frame.loc[0, "g"], frame.loc[0, "x"] = "lost", np.nan
    frame["g"] = pd.Categorical(frame["g"], ["unused", "a", "b", "c", "lost"])
    frame = frame.assign(flat=0.1, copy=2 * frame.x - frame.age, same="k")
    results = fit(f"{BASIC} + flat + copy + same", frame, flexible=False)
    assert_same(results, fit(BASIC, frame.dropna().astype({"g": object}), flexible=False))
    for words in (
        "no rows: 'unused', 'lost'",
        "constant: 'flat'",
        "columns: 'copy'",
        "'same': it is",
    ):
        assert words in said(results)
    with pytest.raises(DataError, match="all are constant"):
        fit("y ~ t | flat + same", frame, flexible=False)


def test_infinities_and_undefined_terms(frame):
    frame.loc[:2, "age"] = 0
    with pytest.raises(
        DataError, match=r"'np.log\(age\)' must be finite; it is infinite in 3 rows"
    ):
        fit("y ~ t | x + np.log(age)", frame)
    with pytest.raises(DataError, match=r"'np.log\(age - 1\)'.*NaN in 3 rows"):
        fit("y ~ t | x + np.log(age - 1)", frame)
    for column in ("y", "x", "v"):
        data = frame.assign(**{column: frame[column].where(frame.index > 0, -np.inf)})
        with pytest.raises(DataError, match=f"'{column}' must be finite"):
            fit_arrays(data.y, data.t, data[["x", "age"]], weights=data.v)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: {name: values.to_numpy() for name, values in frame.items()},
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_records(),
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("g").cast(pl.Categorical)),
        pa.Table.from_pandas,
    ],
)
def test_other_tables(frame, convert):
    frame.loc[4, "x"] = np.nan
    assert_same(fit(BASIC, convert(frame), weights="v"), fit(BASIC, frame, weights="v"))


def test_arrays_of_any_kind(frame):
    expected = fit(BASIC, frame)
    results = fit_arrays(frame[["y"]], frame.t.tolist(), frame[["x", "age", "g"]])
    assert_same(results, expected)
    assert results.model.exog_names == expected.model.exog_names
    polars = pl.from_pandas(frame)
    assert_same(fit_arrays(polars["y"], polars["t"], polars["x", "age", "g"]), expected)
    masked = np.ma.masked_greater(frame[["x", "age"]].to_numpy(), 68)
    assert fit_arrays(frame.y, frame.t, masked).nobs == (frame.age <= 68).sum()


@pytest.mark.parametrize(
    "index",
    [
        np.arange(400) % 7,
        np.arange(400)[::-1],
        pd.MultiIndex.from_product([range(200), ["a", "b"]]),
    ],
)
def test_per_row_results_keep_the_index(frame, index):
    frame.loc[9, "x"] = np.nan
    plain, results = fit(BASIC, frame), fit(BASIC, frame.set_axis(index))
    for name in ("propensity", "blocks", "matching_weights", "influence", "index_values"):
        expected = getattr(plain, name).set_axis(frame.set_axis(index).index.delete(9))
        assert getattr(results, name).equals(expected)


def test_rows_must_line_up(frame):
    shuffled = frame.sample(frac=1, random_state=0)
    with pytest.raises(DataError, match="endog and treatment must have the same row index"):
        fit_arrays(frame.y, shuffled.t, frame.x)
    with pytest.raises(DataError, match="the data and weights must have the same row index"):
        fit(BASIC, frame, weights=shuffled.v)
    with pytest.raises(DataError, match="endog: 400, treatment: 400, exog: 399"):
        fit_arrays(frame.y, frame.t, frame.x.to_numpy()[1:])


def test_a_year_and_its_powers(frame):
    frame["year"] = 1950 + frame["age"]
    for powers in ("{0} + I({0}**2)", "{0} + I({0}**2) + I({0}**3)"):
        expected = fit("y ~ t | x + " + powers.format("age"), frame)
        assert_same(fit("y ~ t | x + " + powers.format("year"), frame), expected, 1e-7)


def test_the_users_data_and_ours_are_kept_apart(frame):
    def vandal(values):
        values.iloc[0] = 99.0
        return values

    frame = frame.astype({"age": "int8"})
    frame.loc[3, "g"] = " "
    before = frame.copy()
    fit(f"{BASIC} + vandal(v)", frame, weights="v").summary()
    pd.testing.assert_frame_equal(frame, before)
    y, x = frame.y.to_numpy(copy=True), frame.x.to_numpy(copy=True)
    model, expected = IsotonicMatching(y, frame.t, x), fit_arrays(y, frame.t, x)
    y[:], x[:] = 0, 0
    assert_same(model.fit(n_boot=0), expected)


def test_an_extreme_value_is_named(frame):
    frame.loc[17, "age"] = 999
    assert re.search("Row 17 holds 9.% of the variation in 'age'", said(fit(BASIC, frame)))
    assert "Row 17" not in said(fit(BASIC, frame.head(99)))


def test_a_dummy_or_level_of_one_arm_is_named(frame):
    only = (frame.t == 1) & (frame.index < 30)
    with pytest.warns(OverlapWarning, match="Only treated rows have vip = 1") as caught:
        IsotonicMatching.from_formula("y ~ t | x + vip", frame.assign(vip=only * 1))
    assert caught[0].filename == __file__
    with pytest.warns(OverlapWarning, match="Only treated rows have g = 'A0'"):
        IsotonicMatching.from_formula(BASIC, frame.assign(g=frame.g.mask(only, "A0")))


def test_more_columns_than_the_smaller_arm_has_rows():
    rng = np.random.default_rng(0)
    with pytest.warns(Warning, match=r"more columns \(30\) than the smaller arm"):
        model = IsotonicMatching(rng.normal(size=40), np.arange(40) < 8, rng.normal(size=(40, 30)))
    with pytest.raises(OverlapError, match="30 design columns and an arm of only 8"):
        model.fit()
