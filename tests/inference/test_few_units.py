"""Pairs, few clusters, heavy rows and small cohorts."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import isoate
from isoate._inference.few_units import UnitTotals, shrinkage
from tests.support import fit, quietly, said


def pairs(count, people=1, seed=0):
    rng = np.random.default_rng(seed)
    unit = np.arange(2 * count).repeat(people)
    rows = pd.DataFrame({"unit": unit, "pair": unit // 2, "t": unit % 2})
    shocks = 3 * rng.normal(size=count)[rows.pair] + rng.normal(size=2 * count)[unit]
    return rows.assign(y=shocks + rng.normal(size=len(rows)), x=rng.normal(size=len(rows)))


@pytest.mark.parametrize("count", [3, 8, 30, 200])
@pytest.mark.parametrize("people", [1, 7])
def test_pairs_give_the_paired_t_test(count, people):
    rows = pairs(count, people)
    found = fit("y ~ t | 1", rows, exact="pair", groups="unit" if people > 1 else None)
    means = rows.groupby("unit").y.mean()
    expected = stats.ttest_rel(means[1::2], means[::2])
    assert found.pvalues["ATE"] == pytest.approx(expected.pvalue)
    np.testing.assert_allclose(found.conf_int().loc["ATE"], expected.confidence_interval())
    assert found.variance_components["variance"]["total"] == pytest.approx(found.bse["ATE"] ** 2)


@pytest.mark.parametrize("count", [30, 200])
def test_pairs_with_a_covariate_are_near_a_regression_on_their_gaps(count):
    rows = pairs(count).assign(y=lambda d: d.y + 2 * d.x)
    found = isoate.IsotonicMatching.from_formula("y ~ t | x", rows, exact="pair").fit(
        n_boot=20, rng=1
    )
    gaps = rows[1::2][["x", "y"]].to_numpy() - rows[::2][["x", "y"]].to_numpy()
    line = stats.linregress(*gaps.T)
    assert found.params["ATE"] == pytest.approx(line.intercept, abs=0.25 * line.intercept_stderr)
    assert found.bse["ATE"] == pytest.approx(line.intercept_stderr, rel=0.15)
    assert not found.warnings and f"{count} such units" in said(found)


def test_three_clusters_against_three_give_students_test():
    rows = pairs(3, people=9)
    means = rows.groupby("unit").y.mean()
    found = fit("y ~ t | 1", rows, groups="unit")
    expected = stats.ttest_ind(means[1::2], means[::2])
    assert found.df["ATE"] == 4
    # The rows' own leverage adds a little.
    assert 0.95 < found.tvalues["ATE"] / expected.statistic <= 1


def test_three_heavy_rows_with_one_outcome_borrow_their_noise():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"t": np.arange(2000) % 2, "y": rng.normal(size=2000), "w": 1.0})
    rows.loc[[1, 3, 5], ["y", "w"]] = 0.0, 200.0
    shares = rows.w / rows.groupby("t").w.transform("sum")
    # The residuals alone give a sixth of it.
    assert 0.9 < fit("y ~ t | 1", rows, weights="w").bse["ATE"] / np.linalg.norm(shares) < 1.05


@pytest.mark.parametrize(
    "estimator",
    [partial(isoate.IsotonicMatching, flexible=False), isoate.IPW],
    ids=["paper", "IPW"],
)
def test_heavy_rows_do_not_borrow_what_the_score_adds_to_the_others(estimator):
    """Under poor overlap a few controls carry the ATT, and most of the others next to nothing."""
    ratios = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(4000, 20))
        t = rng.logistic(size=4000) < 6 * x[:, 0]
        y = x[:, 1:].sum(axis=1)
        with quietly():
            results = estimator(y, t, x, estimand="att").fit(n_boot=0, checks=False)
        weights = np.asarray(results.matching_weights)
        # With the weights given, this is the exact error of an outcome that ignores the treatment.
        ratios.append(results.bse["ATT"] / (y.std() * np.linalg.norm(weights) / 4000))
    assert np.mean(ratios) == pytest.approx(1, abs=0.35)  # each has a spread of about a third


def changes(outcome, treated, **options):
    rows = pd.DataFrame(
        {"id": np.arange(len(outcome)).repeat(2), "t": np.tile([1, 2], len(outcome))}
    )
    rows = rows.assign(y=outcome.repeat(2) * (rows.t - 1), g=2 * (rows.id < treated))
    with quietly():
        model = isoate.DifferenceInDifferences("y ~ g | 1", rows, unit="id", time="t", **options)
        return model.fit(n_boot=0)


def test_one_treated_unit_gives_the_interval_that_predicts_a_new_control():
    outcome = np.random.default_rng(0).normal(size=30)
    found = changes(outcome, 1)
    assert found.bse["ATT"] == pytest.approx(
        outcome[1:].std(ddof=1) * np.sqrt(1 + 1 / 29), rel=0.01
    )
    assert found.df["ATT"] == pytest.approx(28, abs=0.5)


def test_more_treated_units_give_shorter_intervals_and_noisier_ones_longer():
    outcomes = np.random.default_rng(0).normal(size=(15, 50))
    widths = [
        np.median([np.ptp(changes(each, count).conf_int().to_numpy()) for each in outcomes])
        for count in (1, 2, 5, 12)
    ]
    assert widths == sorted(widths, reverse=True)
    noisy = outcomes[0] * np.where(np.arange(50) < 5, 10, 1)
    assert changes(noisy, 5).bse["ATT"] >= noisy[:5].std() / np.sqrt(5)


def test_a_small_state_borrows_the_noise_of_small_states():
    sizes = np.tile([1.0, 100.0], 100)
    outcome = np.random.default_rng(0).normal(size=200) / np.sqrt(sizes)
    for first, error in ((0, 1.0), (1, 0.1)):
        found = changes(outcome[first:], 1, weights=sizes[first:].repeat(2))
        assert found.bse["ATT"] == pytest.approx(error, rel=0.25)


def test_strata_of_four_clusters_have_the_variance_of_their_design():
    variances = []
    for seed in range(40):
        rows = pairs(40, people=5, seed=seed).assign(set=lambda d: d.unit // 4)
        rows["y"] = np.random.default_rng(seed).normal(size=80)[rows.unit]
        variances.append(fit("y ~ t | 1", rows, exact="set", groups="unit").bse["ATE"] ** 2)
    # Without what the strata's means hide, it is three quarters of this.
    assert np.mean(variances) == pytest.approx(2 / 40, rel=0.15)


def test_a_thin_point_leaves_the_rest_of_a_band_alone():
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(8 * 202), 8)
    first = np.select([unit < 2, unit < 100], [8, 3], 0)
    rows = pd.DataFrame({"id": unit, "t": period + 1, "g": first, "y": rng.normal(size=len(unit))})
    with quietly():
        found = isoate.DifferenceInDifferences("y ~ g | 1", rows, unit="id", time="t")
        study = found.fit(n_boot=50, rng=1).event_study()
    reach = (study.conf_int(simultaneous=True)[1] - study.params) / study.bse
    assert 2 < reach["0"] < stats.norm.isf(0.025 / len(reach)) * 1.03 and reach.max() < 4


def test_pairs_of_clusters_stay_pairs_when_people_are_matched_exactly_too():
    rows = pairs(6, people=8).assign(girl=lambda d: d.index % 2)
    plain, crossed = (
        fit("y ~ t | 1", rows, groups="unit", exact=x) for x in ("pair", ["pair", "girl"])
    )
    pd.testing.assert_frame_equal(crossed.conf_int(), plain.conf_int())
    assert crossed.permutation_test().pvalue == plain.permutation_test().pvalue


def test_a_missing_outcome_costs_its_pair():
    rows = pairs(20)
    found = fit("y ~ t | 1", rows.assign(y=rows.y.mask(rows.index == 0)), exact="pair")
    expected = stats.ttest_rel(rows.y[3::2], rows.y[2::2])
    assert found.pvalues["ATE"] == pytest.approx(expected.pvalue)


def test_a_lone_unit_in_an_exact_stratum_has_an_error():
    outcome = np.random.default_rng(0).normal(size=60)
    found = changes(outcome, 1, exact=(np.arange(60) % 2).repeat(2))
    assert found.bse["ATT"] == pytest.approx(outcome[2::2].std(ddof=1), rel=0.1)


def test_a_cluster_of_next_to_no_weight_does_not_set_the_model_of_the_variance():
    """Each other cluster holds both arms, so the light one is alone in counting as a control."""
    weights = np.array([[1.0, 9.0, 1e-9], [1.0, 9.0, 0.0]])
    totals = np.array([0.3, -0.5, 0.2])
    noise = UnitTotals(
        np.arange(3), totals, np.zeros(3), totals, weights, np.array([2.0, 5.0, 4.0])
    )
    # Divided by its weight and squared, its total would give a variance near 1e18.
    assert shrinkage([noise], has_leverage=True, has_cr2=True).variances.sum() < 100
