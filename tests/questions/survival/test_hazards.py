"""Delayed entry, hazard ratios by period, Fine and Gray's ratio, medians and the NNT."""

import copy

import numpy as np
import pandas as pd
import pytest

import isoate
from isoate import DataError
from tests.questions.survival.test_effects import QUICK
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
