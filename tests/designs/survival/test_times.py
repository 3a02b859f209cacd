"""Survival times as registries and spreadsheets hold them."""

import copy

import numpy as np
import pandas as pd
import pytest

import isoate
from isoate._data.sample import Outcome
from isoate._designs.survival.times import with_ties

pytestmark = pytest.mark.usefixtures("without_warnings")


def survival(data, time="years", event="dead", **options):
    return isoate.match("t ~ x", data, flexible=False).survival(time, event, n_boot=0, **options)


@pytest.mark.parametrize("column", ["years", "dead"])
def test_blanks_for_everyone_censored_are_refused(data, column):
    with pytest.raises(isoate.DataError, match="with no event"):
        survival(data.assign(**{column: data[column].where(data.dead == 1)}), at=1)


@pytest.mark.parametrize("blur", [np.float32, lambda time: (61.7 + time).round(1) - 61.7])
def test_times_that_differ_by_rounding_are_ties(data, blur):
    data["years"] = np.ceil(10 * data.years) / 10
    weights, is_control = isoate.match("t ~ x", data, flexible=False).matching_weights, data.t == 0
    risk = np.average(data.years[is_control] <= 0.3, weights=weights[is_control])
    found = survival(data.assign(years=blur(data.years)), at=0.3)
    assert found.params["Risk0(0.3)"] == pytest.approx(risk)


def test_durations_are_times(data):
    data["days"] = np.ceil(365 * data.years)
    data["span"] = pd.to_timedelta(data.days, "D")
    found = survival(data, "span", at=np.timedelta64(365, "D"))
    np.testing.assert_allclose(found.params, survival(data, "days", at=365).params)
    assert "days" in str(found)
    boxed = survival(data.assign(span=data.span.astype(object)), "span", at=np.array(365))
    np.testing.assert_allclose(boxed.params, found.params)
    with pytest.raises(isoate.OptionError, match="years or months"):
        survival(data, "span", at=np.timedelta64(1, "Y"))


def test_a_curve_that_has_reached_zero_goes_on(data):
    data = data.assign(years=data.years / (1 + 2 * data.t), dead=1)
    weights = isoate.match("t ~ x", data, flexible=False).matching_weights
    means = [
        np.average(own.years.clip(upper=4), weights=weights[own.index])
        for _, own in data.groupby("t")
    ]
    params = survival(data, at=4, horizon=4).params
    assert params["Risk1(4)"] == pytest.approx(1)
    assert np.isclose(params, means[1] - means[0]).any()


def test_no_time_can_be_read_back_without_the_data(data):
    whole = survival(data, at=1)
    shared = copy.copy(whole).remove_data()
    assert not shared.curves["time"].isin(data.years[data.dead == 1]).any()
    pd.testing.assert_series_equal(shared.params, whole.params)


def test_blanks_for_one_arms_censored_rows_are_refused(data):
    with pytest.raises(isoate.DataError, match="with no event"):
        survival(data.assign(years=data.years.where((data.dead == 1) | (data.t == 1))), at=1)


def test_float32_rounding_is_seen_in_the_time_asked_and_after_arithmetic(data):
    data["years"] = np.ceil(10 * data.years) / 10
    data["months"] = 12 * data.years.astype("float32").astype(float)
    for time, at, plain in (("years", np.float32(0.7), 0.7), ("months", 3.6, 0.3)):
        found = survival(data, time, at=at).params.iloc[0]
        assert found == pytest.approx(survival(data, at=plain).params.iloc[0])


def test_close_times_tie_unless_their_run_is_wider_than_rounding():
    pair, chain = 7.3 * (1 + np.array([0, 9e-10])), 9.1 * (1 + 9e-10 * np.arange(3))
    found = with_ties(
        Outcome("t", np.array([1.1, 2.2, 3.3, 4.4, *pair, *chain, 12.7])), np.empty(0)
    )
    assert found.values.tolist() == [1.1, 2.2, 3.3, 4.4, 7.3, 7.3, *chain, 12.7]
