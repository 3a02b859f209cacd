"""Intervals from given estimates, against statsmodels, SciPy and the published formulas."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats import proportion
from statsmodels.stats.multitest import multipletests

from isoate._inference import intervals, melded
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.few_events import EventCount, added_variance, design_effect
from isoate._inference.hypotheses import wald_test

CONTRASTS = np.array([[-1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
COUNTS = EventCount(4.0, 70.0), EventCount(9.0, 45.0)


def estimates(labels, values, covariance, df=np.inf, **more):
    return EstimateSet(
        tuple(labels), np.array(values), covariance, np.full(len(values), df), **more
    )


def two_risks(correlation):
    risks = np.array([each.share for each in COUNTS])
    errors = np.sqrt(risks * (1 - risks) / [70, 45])
    covariance = np.outer(errors, errors) * [[1, correlation], [correlation, 1]]
    return estimates([Label("")] * 3, CONTRASTS @ risks, CONTRASTS @ covariance @ CONTRASTS.T)


def test_score_limits_are_wilsons_and_newcombes():
    found = intervals.score_limits(two_risks(0.0), np.array([70.0, 45.0]), 0.1)
    expected = [
        proportion.confint_proportions_2indep(9, 45, 4, 70, "newcomb", alpha=0.1),
        proportion.proportion_confint(4, 70, 0.1, "wilson"),
        proportion.proportion_confint(9, 45, 0.1, "wilson"),
    ]
    np.testing.assert_allclose(found.T, expected)


def test_correlated_risks_have_newcombes_paired_limits():
    found = intervals.score_limits(two_risks(0.4), np.array([70.0, 45.0]), 0.1)
    a, b = 9 / 45 - found[0, 2], found[1, 1] - 4 / 70
    assert found[0, 0] == pytest.approx(9 / 45 - 4 / 70 - np.sqrt(a * a + b * b - 0.8 * a * b))


def test_each_kind_of_estimate_has_its_own_scale():
    labels = [Label("a"), Label("b", "ratio"), Label("c", "mean").shaped(is_skewed=True)]
    given = estimates(labels, [-0.7, 2.5, 3.0], np.diag([0.09, 0.16, 0.49]), df=7)
    reach = stats.t.isf(0.05, 7) * np.array([[-1], [1]]) * [0.3, 0.4 / 2.5, 0.7 / 3]
    expected = np.column_stack([-0.7 + reach[:, 0], np.exp(np.log([2.5, 3]) + reach[:, 1:])])
    np.testing.assert_allclose(intervals.wald_limits(given, 0.1), expected)
    t = [0.7 / 0.3, np.log(2.5) / (0.4 / 2.5)]
    np.testing.assert_allclose(intervals.p_values(given)[:2], 2 * stats.t.sf(t, 7))
    holm = multipletests(intervals.p_values(given), method="holm")[1]
    np.testing.assert_allclose(intervals.holm(given), holm)


def test_the_basic_interval_mirrors_the_percentiles_of_a_ratios_log():
    draws = np.random.default_rng(0).lognormal(1, 0.3, (101, 1))
    given = estimates([Label("", "ratio")], [2.5], np.eye(1), draws=draws)
    percentiles = np.sort(draws, axis=0)[[5, 95]]
    np.testing.assert_allclose(intervals.bootstrap_limits(given, 0.1, "percentile"), percentiles)
    basic = intervals.bootstrap_limits(given, 0.1, "basic")
    np.testing.assert_allclose(basic, 2.5**2 / percentiles[::-1])


def test_independent_estimates_get_sidaks_band():
    given = estimates([Label("")] * 3, [0.5, 1.0, 2.0], np.diag([4.0, 0.25, 9.0]))
    reach = (intervals.simultaneous_limits(given, 0.1)[1] - given.values) / [2, 0.5, 3]
    np.testing.assert_allclose(reach, stats.norm.isf((1 - 0.9 ** (1 / 3)) / 2), rtol=0.01)


def test_one_arms_melded_limits_are_clopper_and_pearsons():
    found = melded.limits([EventCount(4.0, 70.0, 3.0, 2.0)], "difference", 0.1, np.inf)
    expected = np.array(proportion.proportion_confint(4, 70, 0.1, "beta"))
    np.testing.assert_allclose(found, 2 + 3 * expected)


@pytest.mark.parametrize("link", ["difference", "ratio", "odds ratio"])
def test_two_arms_melded_limits_are_quantiles_of_two_betas(link):
    rng = np.random.default_rng(0)
    control, treated = rng.beta(5, 66, 200_000), rng.beta(9, 37, 200_000)
    odds_ratio = treated * (1 - control) / (control * (1 - treated))
    draws = {"difference": treated - control, "ratio": treated / control, "odds ratio": odds_ratio}
    lower = melded.limits(COUNTS, link, 0.1, np.inf)[0]
    assert np.mean(draws[link] < lower) == pytest.approx(0.05, abs=0.003)
    assert melded.p_value(COUNTS, link, lower, np.inf) == pytest.approx(0.1, abs=0.002)


def test_a_melded_estimate_has_the_z_of_its_p_value():
    label = Label("").shaped(counts=COUNTS, is_melded=True)
    given = estimates([label], [9 / 45 - 4 / 70], np.eye(1))
    expected = stats.norm.isf(melded.p_value(COUNTS, "difference", 0.0, np.inf) / 2)
    assert intervals.statistics(given)[0] == pytest.approx(expected)


def test_few_events_add_what_agresti_and_caffo_do():
    padded = 5 * 67 / 72**3 + 10 * 37 / 47**3
    assert added_variance(COUNTS) == pytest.approx(padded - 4 * 66 / 70**3 - 9 * 36 / 45**3)


def test_the_design_effect_divides_the_effective_size():
    assert EventCount.of_share(0.2, 3 * 0.16 / 60, 60)[:2] == pytest.approx((4, 20))
    # Three events of eight, with the prior's five.
    assert design_effect(0.6, 3) == pytest.approx(3 / 8 * 0.6 + 5 / 8)


def test_the_counts_of_a_coded_outcome_are_those_of_its_shares():
    label = Label("", "mean").shaped(effective_size=50.0, two_values=(2.0, 5.0))
    shares = np.array([0.1, 0.3])
    given = estimates([label] * 2, 2 + 3 * shares, np.diag(9 * 2 * shares * (1 - shares) / 50))
    np.testing.assert_allclose(given.few_event_counts((0, 1)), [[2.5, 25, 3, 2], [7.5, 25, 3, 2]])


def test_one_arm_of_few_events_adds_what_agresti_and_coull_do():
    assert added_variance(COUNTS[:1]) == pytest.approx(6 * 68 / 74**3 - 4 * 66 / 70**3)


def test_a_multiple_of_an_estimate_keeps_its_own_test():
    label = Label("").shaped(counts=COUNTS, is_melded=True)
    given = estimates([label], [9 / 45 - 4 / 70], np.eye(1))
    expected = -stats.norm.isf(melded.p_value(COUNTS, "difference", 0.35, np.inf) / 2)
    assert intervals.own_test(given, 0)(0.35) == pytest.approx(expected)
    found = wald_test(given, np.array([[2.0]]), np.array([0.7]))
    assert found.statistic == pytest.approx(expected**2)


def test_romano_and_wolf_step_down_through_the_largest_draws():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(400, 1)) + 0.7 * rng.normal(size=(400, 3))
    noise /= noise.std(axis=0, ddof=1)
    z = np.array([2.2, -1.9, 0.9])
    given = estimates([Label("")] * 3, 2 * z, 4 * np.eye(3), draws=2 * (z + noise))
    exceeding = [np.sum(np.abs(noise[:, k:]).max(axis=1) >= abs(z[k])) for k in range(3)]
    expected = (1 + np.array(exceeding[:2])) / 401
    np.testing.assert_allclose(intervals.romano_wolf(given)[:2], expected)
