"""Rows with an outcome stand for those without one, in any design, with the right error."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import isoate
from tests.support import assert_same, fit, said

pytestmark = pytest.mark.usefixtures("without_warnings")


def trial(n, size=2, seed=0, slope=1.2):
    """Randomised within sites of some size. The effect is 1 + 2x, and high x is often lost."""
    rng = np.random.default_rng(seed)
    site, t, x = np.arange(n) // size, np.arange(n) % 2, rng.normal(size=n)
    whole = rng.normal(size=n)[site] + x + t * (1 + 2 * x) + rng.normal(size=n) / 2
    y = np.where(rng.random(n) < expit(slope * x - 1), np.nan, whole)
    return pd.DataFrame({"site": site, "t": t, "x": x, "y": y, "whole": whole})


def assert_near(results, truth, name="ATE", most=0.1):
    """Complete cases are off by over three times the ``most`` that the error may be."""
    assert abs(results.params[name] - truth) < 3.5 * results.bse[name] < 3.5 * most


def test_in_cells_it_is_the_mean_of_the_cells_means_with_its_error():
    rng, n = np.random.default_rng(0), 4000
    rows = pd.DataFrame({"t": rng.integers(2, size=n), "old": rng.integers(2, size=n)})
    y = 3 * rows.t * rows.old + rng.normal(size=n)
    rows["y"] = y.mask(rng.random(n) < 0.1 + 0.5 * rows.old)
    found = isoate.match("t ~ old", rows).effect("y", n_boot=200, rng=0)
    cells = rows.groupby(["old", "t"]).y
    gaps, shares = cells.mean().unstack().diff(axis=1)[1], np.bincount(rows.old) / n
    noise = cells.sem().pow(2).groupby("old").sum() @ shares**2
    error = np.sqrt(noise + shares.prod() * np.ptp(gaps) ** 2 / n)
    assert found.params["ATE"] == pytest.approx(gaps @ shares, abs=0.005)
    for each in (found, found.uncorrected):
        assert each.bse["ATE"] == pytest.approx(error, rel=0.02)
        assert each.bse_bootstrap["ATE"] == pytest.approx(error, rel=0.17)  # 3.4 times its noise
        assert each.variance_components.loc["total"].iloc[0] == pytest.approx(each.bse["ATE"] ** 2)
    explained = found.decomposition()
    assert explained.bse_bootstrap["Explained"] < explained.bse_bootstrap["Raw"] / 2


@pytest.mark.parametrize("size", [2, 4, 20, 38, 40, 400])
def test_exact_strata_of_any_size(size):
    results = fit("y ~ t | x", trial(3800, size), exact="site")
    assert_near(results, 1)
    assert "OverlapWarning" not in said(results)


def test_the_papers_estimator_of_pairs_with_gaps():
    results = fit("y ~ t | x", trial(4000), exact="site", flexible=False)
    assert_near(results, 1)
    assert "whose exact stratum has lost its other arm" in said(results)


def test_one_more_gap_moves_little():
    """No count of gaps, and no test, switches to another estimator."""
    rows = trial(600)
    lost = rows.x.nlargest(200).sample(frac=1, random_state=0).index
    fits = [fit("whole ~ t | x", rows.assign(whole=rows.whole.drop(lost[:k]))) for k in range(25)]
    moves = np.diff([each.params["ATE"] for each in fits]) / fits[0].bse["ATE"]
    assert np.abs(moves).max() < 0.2


def test_a_dependence_too_weak_to_detect_is_allowed_for():
    gaps = []
    for seed in range(30):
        rows = trial(500, seed=seed, slope=0.3)
        gaps.append([fit(f"{y} ~ t | x", rows).params["ATE"] for y in ("y", "whole")])
    moves = np.diff(gaps)
    assert abs(moves.mean()) < 3.5 * moves.std() / np.sqrt(len(moves)) < 0.08  # dropped, 0.16


@pytest.mark.parametrize("by", [None, "site"])
def test_the_take_up_predicts_a_missing_outcome(by):
    rng, n = np.random.default_rng(0), 20_000
    z, complies, x = rng.integers(2, size=n), rng.random(n) < 0.5, rng.normal(size=n)
    took = pd.Series(z * complies * 1.0)
    y = x + 2 * took + 2 * complies + rng.normal(size=n)
    rows = pd.DataFrame({"z": z, "x": x, "site": np.arange(n) % 2})
    rows["y"] = y.mask(rng.random(n) < np.where((z == 1) & (took == 0), 0.5, 0.05))
    rows["took"] = took.mask(rng.random(n) < 0.1 * (x > 0))
    late = isoate.LATE("y ~ took | x", rows, instrument="z").fit(n_boot=0, by=by)
    assert_near(late, 2, late.params.index[0])


@pytest.mark.parametrize("is_absent", [False, True])
def test_a_panel_equals_the_same_data_in_changes(is_absent):
    rows = trial(1500).assign(before=lambda x: x.x / 2)
    long = pd.concat([rows.assign(year=1, y=rows.before), rows.assign(year=2)]).reset_index()
    long = long.dropna(subset="y") if is_absent else long
    panel = isoate.DifferenceInDifferences("y ~ I(2 * t) | x", long, unit="index", time="year")
    changes = fit("I(y - before) ~ t | x", rows, estimand="att")
    assert_same(panel.fit(n_boot=0), changes, tolerance=0.02)
    assert_near(panel.fit(n_boot=0), 1, "ATT", most=0.15)


@pytest.mark.parametrize("censoring", [None, True, "x"])
def test_a_given_score_is_used(censoring):
    rng, n = np.random.default_rng(0), 4000
    site = rng.integers(3, size=n)
    rows = pd.DataFrame({"p": np.array([0.2, 0.5, 0.8])[site], "x": rng.normal(size=n)})
    rows["t"] = rng.random(n) < rows.p
    y = site + rows.t * site + rows.x + rng.normal(size=n)
    rows["y"] = y.mask(rng.random(n) < 0.3 * site)
    assert_near(
        isoate.match("t ~ x", rows, score="p").effect("y", censoring=censoring, n_boot=0), 1
    )


def test_censoring_false_is_the_effect_among_those_who_remain():
    rows = trial(800)
    found = isoate.match("t ~ x", rows).effect("y", censoring=False, n_boot=0)
    assert_same(found, fit("y ~ t | x", rows.dropna()))
    assert not found.warnings


def test_tables_show_the_rows_as_they_were_before_any_weights():
    rows = trial(800)
    results, seen = fit("y ~ t | x", rows), rows.dropna()
    before = seen.groupby("t").x.mean()
    assert results.balance().loc["x", "mean_treated_before"] == pytest.approx(before[1])
    assert results.table_one().as_frame().loc["x, mean", "Control before"] == pytest.approx(
        before[0]
    )
    assert results.balance().loc["x", "mean_treated_after"] == pytest.approx(
        rows.x.mean(), abs=0.03
    )


def test_a_pickled_model_fits_as_before():
    model = isoate.IsotonicMatching.from_formula("y ~ t | x", trial(400))
    first, again = (
        each.fit(n_boot=5, rng=0) for each in (model, pickle.loads(pickle.dumps(model)))
    )
    pd.testing.assert_frame_equal(first.summary_frame(), again.summary_frame())


def test_a_large_stratum_with_no_outcome_is_named():
    rows = trial(1000, 100)
    results = fit("y ~ t | x", rows.assign(y=rows.y.mask(rows.site == 0)), exact="site")
    assert "100 are unlike any row" in str(results.warnings)


@pytest.mark.parametrize("size", [2, 4])
def test_strata_that_are_lost_for_more_than_their_covariates_are_warned_of(size):
    rows, rng = trial(2000, size), np.random.default_rng(1)
    assert "come together" not in said(fit("y ~ t | x", rows, exact="site"))
    is_lost = rng.random(2000) < expit(1.2 * rng.normal(size=2000)[rows.site] - 1)
    results = fit("y ~ t | x", rows.assign(y=rows.whole.mask(is_lost)), exact="site")
    assert "come together within exact strata" in str(results.warnings)


def test_a_late_is_refused_if_none_who_declined_has_an_outcome():
    rows = trial(1000)
    rows["took"] = rows.t * (rows.site % 3 > 0)
    rows["y"] = rows.whole.mask(rows.t > rows.took)
    with pytest.raises(isoate.DataError, match="Nobody can stand for them"):
        isoate.LATE.from_formula("y ~ took | x", rows, instrument="t").fit(n_boot=0)
