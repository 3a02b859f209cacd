import pickle

import numpy as np
import openpyxl
import pytest

from isoate import IPW, IsoateError, match
from tests.support import BASIC, fit, fit_arrays, quietly, words


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_figures_are_weighted_and_agree_with_balance(frame, estimand):
    results = fit("y ~ t | x + I(x**2) + age + g", frame, weights="v", estimand=estimand)
    table, balance = results.table_one().as_frame(), results.balance()
    for row, column in (("x, mean", "x"), ("age, mean", "age"), ("g: a, %", "g[T.a]")):
        for stage in ("before", "after"):
            assert table.loc[row, f"SMD {stage}"] == pytest.approx(
                balance.loc[column, f"smd_{stage}"]
            )
    own = frame[frame.t == 1]
    for stage, weights in (("before", own.v), ("after", results.matching_weights[own.index])):
        found = table[f"Treated {stage}"]
        assert found["age, mean"] == pytest.approx(np.average(own.age, weights=weights))
        assert found["age, SD"] ** 2 == pytest.approx(np.cov(own.age, aweights=weights))
        assert found["g: b, %"] == pytest.approx(100 * np.average(own.g == "b", weights=weights))
        assert found["Effective size"] == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert not table.index.str.contains("**", regex=False).any()


def test_medians_flags_labels_and_further_columns(frame, tmp_path):
    data = frame.assign(old=(frame.age > 50) * 1, band=frame.school % 3, rich=frame.x > 0)
    with quietly():
        matched = match("t ~ bs(age, df=3) + old + rich", data)
    labels = {"age": "Age", "old": "", "absent": "Absent", "band[2]": "North"}
    table = matched.table_one(labels, median="age", extra=["band", "y"], categorical="band")
    found, own = table.as_frame()["Control before"], data[data.t == 0]
    quartiles = np.quantile(own.age, [0.5, 0.25, 0.75], method="averaged_inverted_cdf")
    assert found.filter(like="Age").tolist() == quartiles.tolist()
    counts = [own.old.sum(), own.rich.sum(), (own.band == 2).sum()]
    assert found[["old, n", "rich, n", "band: North, n"]].tolist() == pytest.approx(counts)
    assert f"{own.old.sum()} ({100 * own.old.mean():.1f})" in words(table)
    table.as_xlsx(tmp_path / "t.xlsx")
    rows = {row[0]: row for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active.values}
    assert rows["y, SD"][3] == pytest.approx(own.y.std())


@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_missing_values_are_counted_and_never_described(frame, missing):
    data = frame.assign(x=frame.x.mask(frame.index < 40), g=frame.g.mask(frame.index > 389))
    results = fit(BASIC, data, missing=missing)
    table, used = results.table_one().as_frame(), data.loc[results.propensity.index]
    assert table.loc[["x, mean", "g: a, n", "age, mean"], "Missing"].tolist() == [40, 10, 0]
    assert table.loc["x, SD", "Treated before"] == pytest.approx(used.x[used.t == 1].std())
    assert "Missing among the 400 rows given: x, 40; g, 10." in words(results.table_one())
    assert not table.index.str.contains("x_missing").any()
    loaded = pickle.loads(pickle.dumps(results)).table_one().as_frame()
    assert loaded.iloc[:, 1:].equals(table.iloc[:, 1:])
    assert loaded.loc["x, mean", "Missing"] == 40 * (missing == "indicator")


def test_arrays_exact_strata_and_other_estimators(frame):
    arrays = fit_arrays(frame.y, frame.t, frame[["x", "age"]]).table_one().as_frame()
    assert arrays.loc["age, mean", "Treated before"] == pytest.approx(
        frame.age[frame.t == 1].mean()
    )
    exact = fit("y ~ t | x", frame, exact="g").table_one().as_frame()
    assert abs(exact.loc["g: c, %", "SMD after"]) < 1e-9 < abs(exact.loc["g: c, %", "SMD before"])
    assert "x, median" in fit(BASIC, frame, IPW).table_one(median=True).as_frame().index


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"median": "g"}, "continuous variables"),
        ({"extra": "schol"}, "Did you mean 'school'"),
        ({"categorical": "v"}, "among the table's variables"),
        ({"extra": 3}, "must name one or more columns"),
        ({"labels": ["a"]}, "must be a dict"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(IsoateError, match=message):
        fit(BASIC, frame).table_one(**options)
