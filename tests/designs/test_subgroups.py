"""Ratios, benchmarks, subgroups and Table 1 on columns that are not tidy."""

import pickle

import numpy as np
import pandas as pd
import pytest

import isoate

pytestmark = pytest.mark.usefixtures("without_warnings")


def test_tests_of_a_ratio_agree_with_its_p_value(data):
    ratios = isoate.match("t ~ x", data).effect("I(y > 2.5)", n_boot=0).ratios()
    assert ratios.t_test("RR = 1").pvalue == pytest.approx(ratios.pvalues["RR"])
    assert ratios.wald_test("RR = 1").pvalue == pytest.approx(ratios.pvalues["RR"])


def test_a_bootstrapped_ratio_is_tested_against_one(data):
    def ratio(rows, weights):
        means = [np.average(5 + rows.z[rows.t == t], weights=weights[rows.t == t]) for t in (0, 1)]
        return {"R": means[1] / means[0]}

    found = isoate.match("t ~ x", data).bootstrap(ratio, n_boot=30, rng=1, ratio=True)
    assert found.tvalues["R"] == pytest.approx(
        np.log(found.params["R"]) / np.log(found.bootstrap_draws["R"]).std()
    )


def test_ratios_of_an_outcome_coded_1_and_2_are_refused(data):
    fit = isoate.match("t ~ x", data).effect("I(1 + dead)", n_boot=0)
    assert not fit.warnings and np.isnan(fit.sensitivity().e_value)
    for ask in (
        fit.ratios,
        lambda: isoate.match("t ~ x", data).effects("I(1 + dead)", scale="ratio", n_boot=0),
        lambda: isoate.multi_arm("I(1 + dead) ~ t | x", data, n_boot=0).ratios(),
    ):
        with pytest.raises(isoate.DataError, match="== 2"):
            ask()


@pytest.mark.parametrize("name", ["Age [years]", 'father\'s "age"', "dose\\kg"])
def test_a_benchmark_is_found_whatever_its_name(data, name):
    def shares(name):
        fit = isoate.match(f"t ~ Q({name!r}) + z", data.assign(**{name: data.x}))
        return fit.effect("y", n_boot=0).sensitivity(benchmark=name).benchmarks.to_numpy(float)

    np.testing.assert_allclose(shares(name), shares("Age"))


def test_an_empty_level_is_skipped_and_a_one_arm_level_is_nan(data):
    labels = np.where((data.g == 3) & (data.t == 1), "lone", np.where(data.g == 0, "a", "b"))
    data["band"] = pd.Categorical(labels, ["none", "a", "b", "lone"])
    found = isoate.match("t ~ x", data).effects("y", by="band", n_boot=0)
    alone = isoate.match("t ~ x", data[data.band == "a"]).effect("y", n_boot=0)
    assert found.params.isna().tolist() == [False, False, True]
    assert found.params.iloc[0] == pytest.approx(alone.params["ATE"])
    assert any("lone" in str(warning) for warning in found.warnings)


def test_a_continuous_subgroup_is_refused(data):
    with pytest.raises(isoate.IsoateError, match="qcut"):
        isoate.match("t ~ x", data).effects("y", by="z", n_boot=0)


def test_table_one_counts_gaps_within_the_subset(data):
    data["z"] = data.z.where((data.g == 0) & (data.index % 10 > 0))
    table = str(isoate.match("t ~ x + z", data, subset=data.g == 0).table_one())
    gaps = data.z[data.g == 0].isna().sum()
    assert f"rows of the subset: z, {gaps}." in " ".join(table.split())


def test_table_one_reads_columns_as_a_formula_does(data):
    data["entry"] = pd.Timestamp("2018-01-01") + pd.to_timedelta(data.index, "D")
    data["hb"] = data.z.round(1)
    tables = [
        str(isoate.match("t ~ C(entry.dt.year) + x", each).table_one(extra="hb"))
        for each in (data, data.assign(hb=data.hb.astype(str)))
    ]
    assert tables[0] == tables[1] and "2019" in tables[0]


def test_a_constant_arm_has_no_bias_and_keeps_its_df(data):
    data = data.assign(arm=data.g % 3, k=3.0, school=data.index // 20)
    arms = isoate.multi_arm("I(y * (arm != 1)) ~ arm | x + z", data, n_boot=0)
    assert not any("The POM1 is 0," in str(each) for each in arms.warnings)
    matched = isoate.match("t ~ x", data, groups="school")
    assert np.isfinite(matched.effect("k", n_boot=0).df).all()
    assert not hasattr(isoate.match("t ~ x", data, method="ipw"), "n_blocks")


def test_each_has_the_limit_of_by_over_all_its_variables():
    row = np.arange(4000)
    rows = pd.DataFrame({"t": row % 2, "y": np.sin(row)})
    rows = rows.assign(a=(row // 2 % 600).astype(str), b=(row // 2 % 500).astype(str))
    with pytest.raises(isoate.LimitError, match=r"at most 1,000 .* found 1,100.*'a' makes 600"):
        isoate.match("t ~ 1", rows).effects("y", each=["a", "b"], n_boot=0)


def _late(rows):
    return isoate.LATE("y ~ taken | x", rows, instrument="offer")


def _panel(rows):
    periods = [
        rows.assign(year=year, y=rows.y * year**2 + rows.x * (year % 2)) for year in range(1, 5)
    ]
    rows = pd.concat(periods).rename_axis("id").reset_index()
    return isoate.DifferenceInDifferences("y ~ first | x", rows, unit="id", time="year")


@pytest.mark.parametrize("model", [_late, _panel])
@pytest.mark.parametrize("tiny", ["a", "z"])
def test_a_tiny_subgroup_of_a_panel_or_a_late_is_nan(model, tiny):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=601), "offer": np.arange(601) % 2})
    rows = rows.assign(s=[*"f" * 300, *"m" * 300, tiny], first=3 * rows.offer)
    rows["taken"] = rows.offer * (rng.random(601) < 0.7)
    rows["y"] = rows.taken + rng.normal(size=601)
    run = {"by": "s", "n_boot": 5, "rng": 0}
    with pytest.warns(isoate.OverlapWarning, match=f"s={tiny}. cannot be estimated, and is NaN"):
        found = model(rows).fit(**run)
    expected = model(rows[:-1]).fit(**run)
    is_tiny = found.params.index.str.contains(f"s={tiny}")
    assert is_tiny.any() and found.summary_frame()[is_tiny].iloc[:, :2].isna().all(axis=None)
    for each in (found, pickle.loads(pickle.dumps(found))):
        pd.testing.assert_frame_equal(each.summary_frame()[~is_tiny], expected.summary_frame())
        assert str(each.summary()) and each.plot()
    with pytest.raises(isoate.DataError, match="No subgroup can be estimated"):
        model(rows).fit(by="first")
