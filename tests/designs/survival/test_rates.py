"""Rates, their influence values and their counts, on fixed weights."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import isoate
from isoate._data.sample import Outcome
from isoate._designs.survival import rates
from tests.designs.derivatives import jacobian
from tests.small import small_data


@pytest.mark.usefixtures("without_warnings")
def test_a_rate_is_a_ratio_of_totals_and_its_influence_is_its_derivative(monkeypatch):
    data = small_data(60)[0]
    rng = np.random.default_rng(0)
    events, time = rng.poisson(0.3, 60), rng.uniform(2, 9, 60)
    seen = SimpleNamespace()
    part = rates.statistics_part

    def spy(weighting, name, statistics, *others, **options):
        seen.weights, (seen.rate,) = weighting.arrays.weights(), statistics
        return part(weighting, name, statistics, *others, **options)

    monkeypatch.setattr(rates, "statistics_part", spy)
    monkeypatch.setattr(rates, "variances_under_known_weights", lambda *_: np.array([90.0, 70.0]))
    rows = {"t": data.treated, "x": data.covariates[0], "events": events, "time": time}
    matched = isoate.match("t ~ x", rows, weights=data.weights, flexible=False, checks=False)
    matched.rates("events", "time", per=100, n_boot=0, checks=False)

    def by_arm(weights):
        means = [np.average([events, time], 1, own) for own in data.arms() * weights]
        return np.array([100 * count / length for count, length in means])

    expected = by_arm(seen.weights)
    assert_allclose(seen.rate.values, expected)
    assert_allclose(seen.rate.influence, 60 * jacobian(by_arm, seen.weights).sum(axis=0), atol=1e-5)
    # A Poisson count of k has a squared coefficient of variation of 1 / k.
    assert_allclose([each.events for each in seen.rate.counts], expected**2 / [90, 70])


@pytest.mark.parametrize(("threes", "warns"), [(16, False), (17, True)])
def test_counts_look_like_codes_if_over_five_rows_should_exceed_the_top(threes, warns):
    # With 40 twos, Poisson counts would have 4.8 fours beside 16 threes, and 5.4 beside 17.
    events = np.repeat([0.0, 1, 2, 3], [9, 7, 40, threes])
    notes = rates._event_notes(Outcome("e", events), Outcome("t", events + 2))
    assert [f"is 3 in {threes} rows" in x.printed for x in notes] == [True] * warns
