"""The score test of few events, against SciPy, statsmodels and exact binomial sums."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from isoate._inference import intervals
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.few_events import EventCount, if_few
from tests.support import fit


def estimate(value, counts, kind="effect", measure=None, variance=1.0):
    label = Label("", kind, measure=measure).shaped(counts=if_few(counts))
    return EstimateSet((label,), np.array([value]), np.array([[variance]]), np.array([np.inf]))


def limits(estimates):
    return intervals.wald_limits(estimates, 0.05).ravel()


def difference(events, sizes):
    shares = np.divide(events, sizes)
    variance = np.sum(shares * (1 - shares) / sizes)
    return estimate(shares[1] - shares[0], map(EventCount, events, sizes), variance=variance)


@pytest.mark.parametrize("events", [0, 2, 39, 40])
def test_one_arm_has_wilsons_interval(events):
    expected = stats.binomtest(events, 40).proportion_ci(method="wilson")
    found = limits(estimate(events / 40, [EventCount(events, 40)], "mean"))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("measure", "events"),
    [*product(["RD", "RR", "OR"], [(12, 2), (3, 37)]), ("RD", (5, 0)), ("RD", (0, 0))],
)
def test_two_arms_have_pearsons_chi_square_at_the_likeliest_risks(measure, events):
    sizes = np.array([60, 40])
    control, treated = shares = events / sizes
    to, back = {
        "RD": (lambda p: p, lambda q, null: q + null),
        "RR": (lambda p: p, lambda q, null: q * null),
        "OR": (lambda p: p / (1 - p), lambda q, null: q * null / (1 - q + q * null)),
    }[measure]
    value = treated - control if measure == "RD" else to(treated) / to(control)
    kind = "effect" if measure == "RD" else "ratio"
    grid = np.linspace(0, 1, 200_001)[1:-1]
    for null in limits(estimate(value, map(EventCount, events, sizes), kind, measure)):
        risks = np.column_stack([grid, back(grid, null)])
        risks = risks[(risks[:, 1] > 0) & (risks[:, 1] < 1)]
        best = risks[stats.binom.logpmf(events, sizes, risks).sum(axis=1).argmax()]
        chi2 = np.sum(sizes * (shares - best) ** 2 / (best * (1 - best)))
        assert chi2 == pytest.approx(stats.chi2.isf(0.05, 1), rel=2e-3)


def test_a_ratio_of_rates_has_the_poisson_score_interval():
    rates = [EventCount.of_rate(12, 100), EventCount.of_rate(2, 50)]
    shares = np.array(stats.binomtest(2, 14).proportion_ci(method="wilson"))
    np.testing.assert_allclose(
        limits(estimate(1 / 3, rates, "ratio")), 2 * shares / (1 - shares), 1e-5
    )


@pytest.mark.parametrize(
    ("treated", "expected"), [(500, 3), (100, 3), (100, 6), (100, 12), (200, 25)]
)
def test_the_exact_size_is_near_five_percent(treated, expected):
    sizes = np.array([1000 - treated, treated])
    laws = [stats.binom(size, expected / treated) for size in sizes]
    spans = [np.arange(law.ppf(1e-4), law.isf(1e-4) + 1) for law in laws]
    rejects = [
        [intervals.p_values(difference((a, b), sizes))[0] < 0.05 for b in spans[1]]
        for a in spans[0]
    ]
    assert 0.025 < laws[0].pmf(spans[0]) @ rejects @ laws[1].pmf(spans[1]) < 0.06


def test_the_interval_passes_into_the_usual_one_without_a_jump():
    events = np.arange(8, 32, 0.125)
    found = np.array([limits(difference((200, x), (9000, 1000))) for x in events])
    # In events, each limit moves by 1 +- 1 / sqrt(events) for each one more, and so by under 1.5.
    assert np.abs(np.diff(1000 * found, axis=0) / 0.125 - 1).max() < 0.5
    usual = difference((200, events[-1]), (9000, 1000))
    np.testing.assert_allclose(
        found[-1], usual.values + np.array([-1, 1]) * 1.959964 * usual.std_errors()
    )


@pytest.mark.parametrize("events", [0, 4, 18])
def test_a_t_test_repeats_the_summarys_row(events):
    place = np.arange(1000)
    results = fit("y ~ t | 1", {"t": place < 100, "y": (place < events) | (place >= 940)})
    row = results.summary_frame().loc["ATE"]
    for factor in (1, -100):
        test = results.t_test(f"{factor} * ATE = 0")
        np.testing.assert_allclose(
            [
                test.effect[0] / factor,
                test.sd[0] / abs(factor),
                test.pvalue,
                *np.sort(test.conf_int()[0] / factor),
            ],
            row[["coef", "std_err", "p_value", "ci_lower", "ci_upper"]],
        )
        assert np.sign(factor) * test.statistic == pytest.approx(row["z"])
    for limit in row[["ci_lower", "ci_upper"]]:
        assert results.t_test(f"ATE = {limit}").pvalue == pytest.approx(0.05)


def test_an_arm_with_many_events_keeps_the_usual_interval():
    place = np.arange(1000)
    results = fit("y ~ t | 1", {"t": place < 100, "y": (place < 4) | (place >= 940)})
    row = results.summary_frame().loc["POM0"]
    assert row["z"] == pytest.approx(row["coef"] / row["std_err"])
    assert row["ci_upper"] - row["ci_lower"] == pytest.approx(2 * 1.96 * row["std_err"], rel=0.02)
