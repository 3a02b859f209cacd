import io

import pandas as pd
import polars as pl
import pytest

from isoate import IsoateError
from tests.support import BASIC, NHEFS, assert_same, fit, said


@pytest.mark.parametrize("kind", ["csv", "stata", "parquet", "excel"])
def test_nhefs_from_each_file_format(nhefs, tmp_path, kind):
    path = tmp_path / ("nhefs.xlsx" if kind == "excel" else "nhefs")
    narrow = nhefs.astype({"age": "int8", "smokeintensity": "int8", "smokeyrs": "int8"})
    labels = {"qsmk": {0: "kept on", 1: "quit"}, "sex": {0: "male", 1: "female"}}
    getattr(narrow, f"to_{kind}")(path, **({"value_labels": labels} if kind == "stata" else {}))
    results = fit(
        NHEFS, getattr(pd, f"read_{kind}")(path), treated="quit" if kind == "stata" else 1
    )
    assert_same(results, fit(NHEFS, nhefs))


def test_nhefs_in_other_dtypes(nhefs):
    converted = [nhefs.convert_dtypes(dtype_backend=b) for b in ("numpy_nullable", "pyarrow")]
    for data in (*converted, pl.from_pandas(nhefs)):
        assert_same(fit(NHEFS, data), fit(NHEFS, nhefs))


@pytest.fixture
def clean(frame):
    return frame.assign(y=(frame.y * 2000).round(1), t=frame.t.map({0: "no", 1: "yes"}))


def fit_text(text):
    return fit(BASIC, pd.read_csv(io.StringIO(text)))


def test_harmless_ways_to_save_a_csv(clean):
    text = clean.to_csv(index=False)
    header, *rows = text.splitlines()
    for saved in (
        "\n".join([header, "", *rows[:9], ",,,,,,", *rows[9:], ",,,,,,"]),
        text.replace("yes", " Yes ").replace("\n", "\r\n"),
        "\n".join([header, *(row.replace(",", ", ") for row in rows)]),
    ):
        assert_same(fit_text(saved), fit(BASIC, clean))


@pytest.mark.parametrize(
    ("save", "cause"),
    [
        (lambda d: d.to_csv(index=False, sep=";", decimal=","), "sep=';'.*decimal=','"),
        (lambda d: d.to_csv(index=False, sep="\t"), r"sep='\\t'"),
        (lambda d: d.to_csv(index=False, decimal=","), "'y' looks numeric.*decimal="),
        (lambda d: d.assign(y=d.y.map("{:,}".format)).to_csv(index=False), "thousands="),
        (lambda d: "My study\n" + d.to_csv(index=False), "title above its header"),
        (lambda d: "My study,,,,,,\n,,,,,,\n" + d.to_csv(index=False), "title above its header"),
        (lambda d: d.rename(columns={"age": " Age"}).to_csv(index=False), r"Q\(' Age'\)"),
    ],
)
def test_other_ways_name_their_cause(clean, save, cause):
    with pytest.raises(IsoateError, match=cause):
        fit_text(save(clean))


def test_other_letter_case_in_labels_is_named(clean):
    text = clean.to_csv(index=False).replace(",b,", ",B ,", 30)
    assert "differ only in letter case, spaces or the like: 'B ', 'b'" in said(fit_text(text))
