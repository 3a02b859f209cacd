"""Bands, pooled curves, coarse curves and medians, on small tables."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from isoate._designs.survival import curves
from isoate._designs.survival.event_codes import CENSORED
from isoate._designs.survival.life_table import FollowUp
from tests.designs.survival.test_life_table import DATA, ENTRY, STATUS, TIME, N
from tests.small import arrays_of, sample_of


def log_log(survival, half_width):
    def link(x):
        return np.log(-np.log(x))

    move = half_width * (link(survival - 1e-6) - link(survival + 1e-6)) / 2e-6
    return np.exp(-np.exp([link(survival) + move, link(survival) - move]))


def as_risks(table):
    risks = {"risk": 1 - table.survival, "lower": 1 - table.upper, "upper": 1 - table.lower}
    return table.drop(columns="survival").assign(**risks)


def test_the_band_is_symmetric_on_the_log_log_scale():
    survival, width = np.array([0.2, 0.85]), np.array([0.07, 0.11])
    assert_allclose(curves.log_log_band(survival, width), log_log(survival, width))


def test_the_bands_steps_span_the_curve_and_are_densest_at_both_ends():
    steps = curves.band_steps(SimpleNamespace(times=np.arange(1001)))
    assert steps[:5].tolist() == [1, 2, 3, 4, 5]
    assert steps[-5:].tolist() == [996, 997, 998, 999, 1000]
    assert np.diff(steps).max() <= 17


def estimated(monkeypatch, status):
    """Return curves whose draws have a standard deviation of a fifth of the risk."""
    monkeypatch.setattr(curves, "degrees_of_freedom", lambda *_: 12.0)
    sample = sample_of(DATA)
    arrays = arrays_of(sample, np.full(N, 0.4), DATA.weights)
    weighting = SimpleNamespace(data=DATA, sample=sample, arrays=arrays)
    follow_up = FollowUp(TIME, status, entry=ENTRY)
    table = follow_up.table(DATA, DATA.weights)
    risks = table.risks[:, 1:].ravel()
    draws = risks * np.array([[0.8], [1], [1.2]])
    return follow_up, table, curves.weighted_curves(weighting, follow_up, table, None, False, draws)


def test_a_curve_has_its_draws_errors_and_its_rows_at_risk(monkeypatch):
    follow_up, table, found = estimated(monkeypatch, STATUS)
    for arm, (_, own) in enumerate(found.groupby("arm")):
        is_own = DATA.treated == arm
        at_risk = [np.sum(follow_up.is_at_risk(each) & is_own) for each in own.time]
        assert own.at_risk.tolist() == at_risk
        assert_allclose(1 - own.survival, table.risks[arm, follow_up.step_at(own.time)], atol=1e-12)
        late = own[own.time >= 7.5]
        assert_allclose(late.std_err, 0.2 * (1 - late.survival))
        band = log_log(late.survival, stats.t.ppf(0.975, 12) * late.std_err)
        assert_allclose([late.lower, late.upper], band, rtol=1e-6)


def test_an_arm_without_events_has_clopper_and_pearsons_limit(monkeypatch):
    found = estimated(monkeypatch, np.where(DATA.treated, CENSORED, STATUS))[2]
    weights = DATA.weights[DATA.treated]
    size = weights.sum() ** 2 / np.sum(weights**2)
    assert found.lower.iloc[-1] == pytest.approx(stats.beta.ppf(0.025, size, 1))


@pytest.mark.parametrize("shown", [pd.DataFrame, as_risks])
def test_curves_are_pooled_by_rubins_rules_at_the_times_of_either(shown):
    shared = {"arm": "a", "upper": 1.0}
    first = {"time": [0, 2, 5], "survival": [1, 0.8, 0.5], "std_err": [0, 0.03, 0.06]}
    second = {"time": [0, 3], "survival": [1, 0.7], "std_err": [0, 0.04]}
    first |= {"lower": [0.9, 0.7, 0.4], "at_risk": [30, 20, 8]}
    second |= {"lower": [0.8, 0.6], "at_risk": [34, 12]}
    found = curves.pooled_curves([shown(pd.DataFrame(shared | x)) for x in (first, second)])
    mean = np.array([0.9, 0.75, 0.6])
    between = 1.5 * np.array([0.02, 0.005, 0.02])
    total = np.array([0.00045, 0.00125, 0.0026]) + between
    lower, upper = log_log(mean, stats.t.ppf(0.975, (total / between) ** 2) * np.sqrt(total))
    expected = {"survival": [1, *mean], "lower": [0.85, *lower], "upper": [1, *upper]}
    expected = shown(pd.DataFrame(expected | {"time": [0, 2, 3, 5], "at_risk": [32, 16, 10, 4]}))
    assert_allclose(found[expected.columns], expected, atol=1e-6)


@pytest.mark.parametrize(("leaving", "gap"), [(2, 50), (1.8, 100)])
def test_a_coarse_curve_has_round_times_at_least_ten_rows_apart(leaving, gap):
    time = np.arange(0, 701, 10.0)
    at_risk = (leaving * (70 - np.arange(71))).round()
    table = pd.DataFrame({"arm": "a", "time": time, "at_risk": at_risk, "risk": time / 900})
    found = curves.coarse_curves(table)
    assert_allclose(found.time, np.arange(0, 700, gap))
    assert_allclose(
        found[["risk", "at_risk"]], table.set_index("time").loc[found.time, ["risk", "at_risk"]]
    )


@pytest.mark.parametrize("shown", [pd.DataFrame, as_risks])
def test_a_median_on_a_flat_half_is_the_midpoint(shown):
    table = {"arm": "a", "time": [0, 2, 3, 8], "survival": [1, 0.6, 0.5, 0.3]}
    table |= {"lower": [1, 0.49, 0.3, 0.1], "upper": [1, 0.8, 0.7, 0.51]}
    assert curves.median_times(shown(pd.DataFrame(table))).loc["a"].tolist() == [5.5, 2, np.inf]
