import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats import ks_2samp
from statsmodels.stats.weightstats import DescrStatsW

from isoate import DataError, FormulaError
from isoate._checks import balance
from isoate._checks.balance import balance_table
from tests.small import arrays_of, sample_of, small_data
from tests.support import BASIC, REFERENCE, fit, said


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("suffix", ["", "_sampled"])
def test_agrees_with_matchit_on_the_same_weights(nhefs, estimand, suffix):
    weights = pd.read_csv(REFERENCE / "weights.csv")
    theirs = pd.read_csv(REFERENCE / "matchit.csv", comment="#", index_col="case").loc[
        estimand + suffix
    ]
    formula = "wt82_71 ~ qsmk | sex + age + I(age**2) + smokeintensity + wt71"
    results = fit(
        formula, nhefs, estimand=estimand, weights=weights["sampling"] if suffix else None
    )
    ours = balance_table(results.model._sample, weights[estimand + suffix].to_numpy(), estimand)
    np.testing.assert_allclose(ours, theirs[ours.columns], rtol=1e-9, atol=1e-10)


def test_the_table_uses_the_fits_weights(frame):
    results = fit(BASIC, frame, estimand="att")
    row, treated = results.balance().loc["age"], frame["t"] == 1
    matched = np.average(frame.age[~treated], weights=results.matching_weights[~treated])
    assert row["smd_after"] == pytest.approx(
        (frame.age[treated].mean() - matched) / frame.age[treated].std()
    )
    assert row["ks_before"] == pytest.approx(ks_2samp(frame.age[treated], frame.age[~treated])[0])
    worst = results.balance()["smd_before"].abs()
    assert f"before: {worst.idxmax()} {worst.max():.3f}" in said(results)


def test_terms_outside_the_model(frame):
    def cubed(values):
        return values**3

    frame.loc[0, "y"] = np.nan
    results = fit(BASIC, frame)
    table = results.balance("cubed(x) + v + x:g")
    kept, weights = frame.dropna(), results.matching_weights
    expected = np.average(kept.x**3, weights=weights * kept.t)
    assert table.loc["cubed(x)", "mean_treated_after"] == pytest.approx(expected)
    assert results.balance(frame[["v"]]).loc["v"].equals(table.loc["v"])
    later = frame.assign(new=frame.v, holed=frame.v.shift(2))
    assert results.balance(["new"], later).loc["new"].tolist() == table.loc["v"].tolist()
    with pytest.raises(FormulaError, match="no column 'new'"):
        results.balance("new")
    with pytest.raises(DataError, match="holed: 1"):
        results.balance("holed", later)
    with pytest.raises(DataError, match="another index"):
        results.balance("new", later[::-1])


def test_overlap_table(frame):
    results = fit(BASIC, frame, estimand="att")
    table, weights = results.overlap(), results.matching_weights[frame.t == 0]
    assert table.loc["treated", "effective_n"] == pytest.approx(frame.t.sum())
    assert table.loc["control", "effective_n"] == pytest.approx(
        weights.sum() ** 2 / (weights**2).sum()
    )
    assert table.loc["control", "max_weight"] == weights.max()
    assert table.loc["treated", "score_max"] == results.propensity[frame.t == 1].max()


def test_block_table(frame):
    results = fit(BASIC, frame, flexible=False)
    table = results.block_table()
    assert table["effect"] @ table["target_share"] == pytest.approx(results.params["ATE"])
    first = frame[results.blocks == 0].groupby("t")["y"]
    assert table.loc[0, "effect"] == pytest.approx(first.mean().diff()[1])
    assert table.loc[0, "std_err"] == pytest.approx(np.hypot(*first.sem()))
    alone = fit(BASIC, frame, groups=frame.index, flexible=False).block_table()
    np.testing.assert_allclose(alone["std_err"], table["std_err"], rtol=2e-3)


def test_boundary_sensitivity_equals_fresh_fits(frame):
    options = {"estimand": "att", "adjust": True, "weights": "v", "groups": "school"}
    table = fit(BASIC, frame, **options).boundary_sensitivity()
    assert table["end_size"].tolist()[:5] == [54, 32, 69, 7, 189]
    assert table.index[-1] == "smaller-arm"
    for row in table.itertuples():
        fresh = fit(BASIC, frame, boundary=row.end_size, **options)
        assert (row.estimate, row.std_err) == pytest.approx((fresh.params["ATT"], fresh.bse["ATT"]))


def test_the_figures_of_a_column_are_numpys_weighted_moments():
    data, y = small_data()
    x, stages = 3 * data.covariates[:1] + 5, (data.weights, np.exp(y / 3))
    sample = sample_of(data, x)
    found = balance.balance_table(sample, stages[1], "ate").iloc[0]
    arms = np.array([~data.treated, data.treated])
    scale = np.sqrt(np.mean([np.cov(x, aweights=own) for own in arms * stages[0]]))
    for name, weights in zip(("before", "after"), stages, strict=True):
        means = [np.average(x[0], weights=own) for own in arms * weights]
        variances = [np.cov(x, aweights=own) for own in arms * weights]
        shares = [np.average(x <= x.T, axis=1, weights=own) for own in arms * weights]
        expected = [*means[::-1], (means[1] - means[0]) / scale, variances[1] / variances[0]]
        expected.append(np.abs(shares[1] - shares[0]).max())
        np.testing.assert_allclose(found.filter(like=name), expected)
    plain = np.sqrt(np.mean([DescrStatsW(x[0], own).var for own in arms * stages[0]]))
    quick = balance.standardised_differences(sample, stages[1], "ate")
    np.testing.assert_allclose(quick, (means[1] - means[0]) / plain)
    against_all = balance.population_balance(arrays_of(sample, None, stages[1]))["smd_after"]
    np.testing.assert_allclose(against_all, (means[1] - 5) / 3)


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_an_imbalance_warns_beyond_its_bonferroni_limit(monkeypatch, factor):
    data, _ = small_data()
    x, w, blocks = 3 * data.covariates + 5, data.treated, np.arange(150) % 3
    weights = data.weights / np.bincount(w, data.weights)[1 * w]
    gap = weights * (2 * w - 1) @ x[0]
    z = gap / np.sqrt(weights**2 @ [x[0, blocks == each].var() for each in blocks])
    monkeypatch.setattr(balance, "_LEVEL", 6 * stats.norm.sf(z) * factor)
    arrays = arrays_of(sample_of(data, x), blocks / 5, 150 * weights)
    text = "".join(each.printed for each in balance.imbalance_findings(arrays, "att", ""))
    assert (f"'x0' ({gap / x[0, w].std(ddof=1):.2f} standard" in text) == (factor > 1)
    assert ("'x0'" in text) == (factor > 1)
