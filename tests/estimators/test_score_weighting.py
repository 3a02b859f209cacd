"""With flexible=False, match(method="ipw") answers every question on the logit's weights."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf

import isoate
from tests.support import BASIC, assert_same, cohort_study, fit, quietly, study_frame

pytestmark = pytest.mark.usefixtures("without_warnings")


@pytest.fixture
def frame():
    return study_frame()


MATCH = "t ~ x + age + g"


def weighted(data, **options):
    with quietly():
        return isoate.match(MATCH, data, method="ipw", flexible=False, **options)


@pytest.mark.parametrize(
    "options", [{}, {"estimand": "att", "weights": "v", "groups": "school"}, {"trim": 0.3}]
)
def test_each_answer_equals_a_separate_ipw_fit(frame, options):
    matched = weighted(frame, **options)
    with quietly():
        effect = matched.effect("y", n_boot=20, rng=1)
        direct = isoate.IPW.from_formula(BASIC, frame, **options).fit(n_boot=20, rng=1)
        by_age = matched.effects("y", by=(frame["age"] > 40).rename("old"), n_boot=0)
    np.testing.assert_allclose(effect.summary_frame(), direct.summary_frame())
    assert isinstance(effect.model, isoate.IPW) and "weighting" in str(matched.summary())
    assert_same(by_age, fit(BASIC, frame[frame["age"] <= 40], isoate.IPW, **options))
    assert_same(pickle.loads(pickle.dumps(effect)), direct)


def test_the_hazard_ratio_and_the_median_use_the_logits_weights():
    data, _ = cohort_study()
    data["time"] += np.linspace(0, 0.5, len(data))  # no ties, whose rules differ between packages
    score = smf.logit(MATCH, data).fit(disp=0).predict()
    weights = np.where(data["t"], 1 / score, 1 / (1 - score))
    weights /= np.bincount(data["t"], weights)[data["t"]] / len(data)
    with quietly():
        survival = weighted(data).survival("time", "event", censoring=False, n_boot=30, rng=0)
        median = weighted(data).quantiles("y", 0.5, n_boot=0).params.item()
    # At the hazard ratio, the weighted Cox score is zero.
    risks = weights * survival.params["HR"] ** data["t"]
    expected = [np.average(data["t"], weights=risks * (data["time"] >= at)) for at in data["time"]]
    assert (weights * data["event"]) @ (data["t"] - expected) == pytest.approx(0, abs=1e-5)
    assert 0 < survival.bse["HR"] < 0.3
    medians = []
    for _, arm in data.assign(weight=weights).sort_values("y").groupby("t"):
        medians.append(arm["y"][arm["weight"].cumsum() >= arm["weight"].sum() / 2].iloc[0])
    assert median == pytest.approx(medians[1] - medians[0])


@pytest.mark.parametrize(
    "option",
    [{"exact": "g"}, {"adjust": "x"}, {"boundary": 5}, {"no_overlap": "trim"}],
)
def test_options_of_blocks_are_refused(frame, option):
    with pytest.raises(isoate.OptionError, match=f"cannot honour {next(iter(option))}"):
        weighted(frame, **option)


def test_it_has_no_blocks_to_show(frame):
    matched = weighted(frame)
    assert list(matched.matched_data())[-2:] == ["propensity", "matching_weights"]
    assert f"{len(frame)} rows" in repr(matched) and "Observations" in str(matched.table_one())
    for ask in (matched.block_table, matched.plot_propensity, lambda: matched.index_params):
        with pytest.raises(isoate.OptionError, match="only method='isotonic' forms"):
            ask()
