"""Delayed entry, hazard ratios by period, Fine and Gray's ratio, medians and the NNT."""

import copy

import numpy as np
import pandas as pd
import pytest

import isoate
from isoate import DataError
from tests.designs.survival.test_effects import QUICK
from tests.support import REFERENCE, competing_study

pytestmark = pytest.mark.usefixtures("without_warnings")
THEIRS = pd.read_csv(REFERENCE / "entry.csv", comment="#", index_col=0)["value"]


def test_delayed_entry_equals_r():
    data, matched = competing_study(flexible=False)
    entry = np.floor(data.time * (np.arange(1, len(data) + 1) % 4) / 5)
    found = matched.survival(
        "time", "I(status > 0)", [3, 7.5], entry=entry, censoring=False, **QUICK
    )
    theirs = THEIRS.filter(like="entry ").rename(lambda name: name.removeprefix("entry "))
    np.testing.assert_allclose(found.params[theirs.index], theirs, rtol=1e-6)
    for each in (found, copy.copy(found).remove_data()):
        np.testing.assert_allclose(each.median()["median"], THEIRS[["median 0", "median 1"]])
    is_treated = data.t == 1
    at_risk = found.curves.set_index(["arm", "time"])["at_risk"]["treated", 3]
    assert at_risk == np.sum(is_treated & (entry < 3) & (data.time >= 3))
    assert found.counts().loc["time", "treated"]["time"] == (data.time - entry)[is_treated].sum()
    with pytest.raises(DataError, match="'age' is after 'time'"):
        matched.survival("time", "I(status > 0)", entry="age")


def test_periods_and_fine_and_grays_ratio_equal_r():
    data, matched = competing_study(flexible=False)
    found = matched.survival(
        "time", "status", [3, 5], cause=1, periods=[0, 2, 6], censoring=False, **QUICK
    )
    names = ["HR(0 to 2)", "HR(2 to 6)", "SHR"]
    np.testing.assert_allclose(found.params[names], THEIRS[names], rtol=1e-6)
    gap = found.transform(lambda x: np.log(x[names[0]] / x[names[1]]))
    assert found.test_equal().pvalue == pytest.approx(gap.pvalues.item(), rel=1e-4)
    even = data.assign(time=data.time + np.arange(1, len(data) + 1) / 1000).groupby("t").head(150)
    plain = isoate.match("t ~ 1", even).survival("time", "status", cause=1, **QUICK)
    assert plain.params["SHR"] == pytest.approx(THEIRS["untied SHR"], rel=1e-6)


def test_the_number_needed_to_treat_may_pass_through_infinity():
    rows = pd.DataFrame({"t": np.arange(400) % 2, "rank": np.arange(400) // 2})
    rows = rows.assign(
        clear=rows["rank"] < 60 + 50 * rows.t, unclear=rows["rank"] < 60 - 4 * rows.t
    )
    effects = isoate.match("t ~ 1", rows).effects(["clear", "unclear", "rank"], n_boot=0)
    found = effects.nnt()
    np.testing.assert_allclose(found["nnt"], [4, -50])
    assert found["through_infinity"].tolist() == [False, True]
    np.testing.assert_allclose(
        found.loc["clear", ["upper", "lower"]].astype(float), 1 / effects.conf_int().iloc[0]
    )


@pytest.mark.parametrize("ends_early", [0, 1])
def test_fine_and_grays_ratio_where_an_arm_ends_with_an_event(ends_early):
    """With no censoring, it is a Cox ratio in which the rows with another event stay for good."""
    from statsmodels.duration.hazard_regression import PHReg

    rng, t = np.random.default_rng(1), np.arange(1000) % 2
    days, is_ours = rng.uniform(1, np.where(t == ends_early, 10, 30)), rng.random(1000) < 0.3
    matched = isoate.match("t ~ 1", {"t": t, "days": days, "how": 2 - is_ours})
    found = matched.survival("days", "how", horizon=20, cause=1, censored=[], n_boot=0)
    for name, end in (("SHR", 99), ("SHR(20)", 20)):
        cox = PHReg(np.where(is_ours, days, 99).clip(max=end), t[:, None], is_ours & (days <= end))
        theirs = cox.fit()
        assert np.log(found.params[name]) == pytest.approx(theirs.params[0], abs=1e-5)
        assert found.bse[name] / found.params[name] == pytest.approx(theirs.bse[0], rel=0.1)


def test_weights_for_censoring_keep_the_usual_weighting_of_time():
    """The hazards cross, and heavy censoring depends on a covariate that the event does not."""
    rng, n = np.random.default_rng(0), 20_000
    t, z = rng.integers(2, size=n), rng.uniform(-1, 1, n)
    lived, stays = 3 * rng.weibull(np.where(t, 0.6, 1.8)), rng.exponential(1.5 * np.exp(0.4 * z))
    rows = {"t": t, "z": z, "time": np.minimum(lived, stays), "dead": lived < stays}
    ask = isoate.match("t ~ z", rows, flexible=False).survival
    default, plain = (ask("time", "dead", censoring=each, **QUICK) for each in (None, False))
    assert default.params["HR"] == pytest.approx(plain.params["HR"], abs=plain.bse["HR"] / 2)
    assert f"Without those weights, HR is {plain.params['HR']:.4f}" in str(default.notes)


def test_a_curve_that_stays_at_a_half_has_the_middle_of_that_span_as_its_median():
    rows = {"t": np.arange(41) < 20, "time": np.append(np.arange(1, 21), np.arange(1, 22))}
    found = isoate.match("t ~ 1", rows).survival("time", np.ones(41), **QUICK)
    assert found.median()["median"].to_dict() == {"control": 11, "treated": 10.5}  # as R gives
