"""Columns as pandas reads them from Stata, SPSS and SAS files."""

import io
import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from isoate import DataError
from tests.support import BASIC, assert_same, fit, fit_arrays, said, warned


def through_stata(frame, labels=None, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BASIC, {}),
        ("y ~ t | x + I(age > 40)", {}),
        ("y ~ t | bs(age, df=4)", {}),
        ("y ~ t | x + x:age", {}),
        ("age ~ t | x", {}),
        ("np.log(age) ~ t | x", {}),
        ("y ~ t | x", {"weights": "age"}),
    ],
)
def test_a_partly_labelled_number_is_refused(frame, formula, options):
    data = through_stata(frame, {"age": {69: "69 or older"}})
    with pytest.raises(DataError, match=r"'age'.*'69 or older'.*convert_categoricals=False.*C\(\)"):
        fit(formula, data, **options)


def test_a_partly_labelled_number_can_be_a_category(frame):
    data = through_stata(frame, {"age": {69: "69 or older"}})
    assert_same(fit("y ~ t | x + C(age)", data), fit("y ~ t | x + C(age)", frame))


def test_a_label_that_no_row_has_does_not_make_dummies_in_silence(frame):
    data = through_stata(frame, {"age": {99: "Refused"}})
    assert "convert_categoricals=False" in said(fit(BASIC, data))
    assert "convert_categoricals=False" not in said(fit("y ~ t | x + C(age)", data))


def test_zeros_of_a_transport_file(frame, tmp_path):
    frame = frame.drop(columns="g").assign(cig=frame.index % 3, w=frame.index % 9) * 1.0
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"), file_format_version=5)
    data = pd.read_sas(tmp_path / "a.xpt").replace(0.0, 16.0**-65)
    formula = "y ~ t | x + I(cig > 0)"
    results = fit(formula, data, weights="w")
    assert_same(results, fit(formula, frame, weights="w"))
    assert "'cig' is 5.4e-79 in 134 rows" in said(results)
    assert results.predict(data).equals(results.predict(frame))
    for held in (object, "category"):
        assert_same(fit(formula, data.astype({"cig": held, "t": held})), fit(formula, frame))
    exog = data[["x", "cig"]].to_numpy()
    arrays = fit_arrays(data.y, data.t.to_numpy(), exog)
    assert arrays.model.exog[:, 1].min() == 0 < exog[:, 1].min()
    assert "'x2' is 5.4e-79 in 134 rows" in said(arrays)
    assert data.cig.min() > 0


def test_statas_missing_values(frame):
    frame.loc[:4, "x"], frame.loc[7, "y"], frame.loc[9, "v"] = np.nan, np.nan, np.nan
    results = fit(BASIC, through_stata(frame, convert_missing=True), weights="v")
    assert_same(results, fit(BASIC, frame, weights="v"))
    assert "(y: 1, x: 5, v: 1)" in said(results)


@pytest.mark.parametrize("levels", [(b"PLACEBO", b"DRUG"), (b"caf\xc3\xa8", b"caf\xc3\xa9")])
def test_bytes_equal_their_text(frame, levels):
    data, expected = frame.assign(t=[levels[arm] for arm in frame.t]), fit(BASIC, frame)
    chosen = levels[1]
    for treated in (chosen, np.bytes_(chosen), chosen.decode()):
        assert_same(fit(BASIC, data, treated=treated), expected)
    for term in (f"I(t == {chosen!r})", "I(t == chosen)", f"t.isin([{chosen!r}])"):
        assert_same(fit(f"y ~ {term} | x + age + g", data), expected)
    assert_same(
        fit_arrays(data.y, np.array(list(data.t)), frame[["x", "age", "g"]], treated=chosen),
        expected,
    )


def test_bytes_that_are_not_utf8_stay_distinct_and_warn(frame):
    data = frame.assign(g=frame.g.map({"a": b"caf\xe8", "b": b"caf\xe9", "c": b"tea"}))
    results = fit(BASIC, data)
    assert_same(results, fit(BASIC, frame))
    assert "encoding=" in results.warnings[0].remedy


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float16"])
@pytest.mark.parametrize(
    "term",
    ["dose > 0.2", "dose == 0.1", "dose.between(0.1, 0.2)", "np.greater(dose, 0.2) * 1.0",
     "np.where(dose <= 0.2, 0.0, 1.0)", "dose * 10 > 2", "high(dose)"],
)  # fmt: skip
def test_narrow_floats_compare_as_in_pandas(frame, dtype, term):
    def high(values):
        return values > 0.2

    doses = np.arange(400) % 4 / 10
    dose = pd.Series(doses, dtype="float16" if dtype == "float16" else "float32")
    expected = eval(term, {"np": np, "high": high, "dose": dose})
    results = fit(f"y ~ t | x + I({term})", frame.assign(dose=dose.astype(dtype)))
    column = results.model.exog[:, 1 - results.model.exog_names.index("x")]
    np.testing.assert_array_equal(column, np.asarray(expected, float))


def test_float32_compares_alike_after_saving_and_as_a_level(frame):
    data = frame.assign(dose=(frame.index % 4 / 10).astype("float32"))
    results = fit("y ~ t | x + I(dose > 0.2)", data)
    assert pickle.loads(pickle.dumps(results)).predict(data).equals(results.predict(data))
    data["t"] = np.where(frame.t, 0.1, 0.3).astype("float32")
    for level in (0.1, np.float32(0.1)):
        assert_same(fit(BASIC, data, treated=level), fit(BASIC, frame))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "term", ["np.isin(s, ['1', '2'])", "np.isin(s, low)", "I(s != last)", "is_low(s)", "I(s < 3)"]
)
def test_digits_stay_text_where_a_term_expects_text(frame, dtype, term):
    low, last = ["1", "2"], "3"  # noqa: F841

    def is_low(values):
        return values.isin(low)

    data = frame.assign(s=(frame.age % 3 + 1).astype(str).astype(dtype))
    results = fit(f"y ~ t | x + {term}", data)
    assert_same(results, fit("y ~ t | x + I(age % 3 < 2)", frame))
    assert results.predict(data.head(1)).iloc[0] == results.predict(data).iloc[0]


def test_losing_over_a_fifth_of_the_rows_is_a_warning(frame):
    def holed(count):
        return frame.assign(x=frame.x.mask(frame.index < count))

    assert "DataWarning" not in warned(fit(BASIC, holed(80)))
    assert "DataWarning: Dropped 81 rows with missing values (x: 81)" in said(fit(BASIC, holed(81)))
    assert "25% of the 200 rows in the subset" in said(fit(BASIC, holed(50), subset=range(200)))
    assert "DataWarning" not in warned(fit(BASIC, holed(200), subset=range(190, 400)))
