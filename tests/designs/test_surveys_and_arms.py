"""Survival, imputed data, surveys and more than two arms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import isoate
from isoate import AIPW, IPW, DataError, OptionError, RadiusMatching, Stratification
from isoate._util.options import DRAWS, stream
from tests.inference.test_bootstrap import resample
from tests.support import BASIC, REFERENCE, cohort_study, fit, study_frame, survey_study

pytestmark = pytest.mark.usefixtures("without_warnings")


@pytest.fixture
def frame():
    return study_frame()


MATCH = "t ~ x + age + g"


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_survival_equals_lifelines_on_our_weights(estimand):
    theirs = pd.read_csv(REFERENCE / "lifelines.csv", index_col=0)[estimand]
    data, matched = cohort_study(estimand, flexible=False)
    found = matched.survival(
        "time", "event", at=[3, 7.5], horizon=9.5, censoring=False, n_boot=30, rng=0
    )
    ours = found.params
    np.testing.assert_allclose(ours[theirs.index], theirs, rtol=1e-6)
    assert ours["RD(3)"] == pytest.approx(theirs["Risk1(3)"] - theirs["Risk0(3)"])
    assert ours["RR(7.5)"] == pytest.approx(theirs["Risk1(7.5)"] / theirs["Risk0(7.5)"])
    assert ours["RMST"] == pytest.approx(theirs["RMST1"] - theirs["RMST0"], rel=1e-6)
    step = pickle.loads(pickle.dumps(found)).curves.set_index(["arm", "time"]).loc["treated", 3]
    assert step["survival"] == pytest.approx(1 - theirs["Risk1(3)"])
    assert step["at_risk"] == ((data.t == 1) & (data.time >= 3)).sum()
    assert step["upper"] - step["lower"] == pytest.approx(3.92 * found.bse["Risk1(3)"], rel=0.05)


@pytest.mark.usefixtures("close_draws")
def test_a_survival_draw_matches_again():
    data, matched = cohort_study(flexible=False)
    draws = matched.survival(
        "time", "event", 3, 9, censoring=False, n_boot=3, rng=7
    ).bootstrap_draws
    for draw, row in draws.iterrows():
        cold = isoate.match(MATCH, resample(data, draw), weights="v", flexible=False).survival(
            "time", "event", 3, 9, censoring=False, n_boot=0
        )
        np.testing.assert_allclose(row, cold.params, rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("time", "event", 99), OptionError, "at must lie within.*99"),
        (("time", "event", None, 99), OptionError, "horizon must lie within"),
        (("I(time - 2)", "event"), DataError, "must not be negative"),
        (("time", "I(event + 1)"), DataError, "must be 1 for an event.*found 1, 2"),
        (("time", "I(event * 0)"), DataError, "every row is censored"),
        (("time", "event", -1), OptionError, "at must be a number above 0"),
    ],
)
def test_bad_times_and_events(arguments, error, message):
    with pytest.raises(error, match=message):
        cohort_study()[1].survival(*arguments)


def test_an_arm_without_events_has_no_ratio():
    found = cohort_study()[1].survival("time", "I(event * (1 - t))", 3, n_boot=10, rng=0)
    assert found.params[["RR(3)", "HR"]].isna().all() and found.params["RD(3)"] < 0
    assert "cannot be estimated" in str(found) and found.n_boot_failed == 0


@pytest.mark.parametrize("groups", [None, "school"])
def test_rubins_rules_by_hand(frame, groups):
    rng = np.random.default_rng(0)
    fits = [
        fit(
            "sick ~ t | x + age",
            frame.assign(x=frame.x.mask(frame.index < 250, rng.normal(size=600))),
            groups=groups,
        )
        for _ in range(4)
    ]
    for parts, name, scale in (
        (fits, "ATE", lambda v: v),
        ([each.ratios() for each in fits], "RR", np.log),
    ):
        values = scale(np.array([each.params[name] for each in parts]))
        within = np.mean((values / [each.tvalues[name] for each in parts]) ** 2)
        total = within + 1.25 * values.var(ddof=1)
        share, complete = 1 - within / total, min(each.df[name] for each in parts)
        freedom = 3 / share**2
        if groups:
            observed = (complete + 1) / (complete + 3) * complete * (1 - share)
            freedom = freedom * observed / (freedom + observed)
        pooled = isoate.pool(parts)
        assert pooled.df[name] == pytest.approx(freedom)
        np.testing.assert_allclose(
            scale(pooled.conf_int().loc[name]),
            stats.t.interval(0.95, freedom, values.mean(), np.sqrt(total)),
        )
        increase = share / (1 - share)
        assert pooled.fraction_missing[name] == pytest.approx(
            (increase + 2 / (3 / share**2 + 3)) / (increase + 1)
        )
    assert "Pooled over 4" in str(pickle.loads(pickle.dumps(pooled)))


def test_only_like_analyses_pool(frame):
    results = fit(BASIC, frame)
    for others, message in (
        ([], "two or more"),
        ([1.0], "two or more"),
        ([fit(BASIC, frame, estimand="att")], "same analysis"),
        ([fit("y2 ~ t | x", frame)], "'y' and 'y2'"),
    ):
        with pytest.raises(OptionError, match=message):
            isoate.pool([results, *others])


@pytest.mark.usefixtures("released_slope")  # R was given the influence values of that slope
def test_survey_errors_equal_those_of_r():
    _, results = survey_study(flexible=False)
    theirs = pd.read_csv(REFERENCE / "survey.csv", comment="#").iloc[0]
    assert results.bse["ATE"] == pytest.approx(theirs["std_err"], rel=1e-8)
    expected = stats.t.interval(0.95, theirs["df"], results.params["ATE"], theirs["std_err"])
    np.testing.assert_allclose(results.conf_int().loc["ATE"], expected)
    assert results.t_test("ATE = 0").pvalue == pytest.approx(results.pvalues["ATE"])


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(IPW, {}), (AIPW, {}), (Stratification, {}), (RadiusMatching, {"radius": 0.1})],
)
def test_every_estimator_centres_units_within_strata(estimator, options):
    data, results = survey_study(estimator=estimator, **options)
    weights = data.v[results.influence.index]
    totals = (
        (results.influence.sum(axis=1) * weights / weights.sum())
        .reindex(data.index)
        .groupby([data.stratum, data.unit])
        .sum()
    )
    variance = sum(len(own) * own.var() for _, own in totals.groupby("stratum"))
    assert results.bse["ATE"] ** 2 == pytest.approx(variance)


def test_a_survey_draw_takes_one_unit_less_and_rescales():
    data, _ = survey_study()
    model = IPW.from_formula(BASIC, data, weights="v", groups="unit", survey_strata="stratum")
    sizes = data.groupby("stratum")["unit"].nunique()
    strata = sizes.index.repeat(sizes - 1)
    chosen = stream(7, DRAWS, 0).integers(sizes[strata].to_numpy())
    rows = pd.concat(
        data[(data.stratum == s) & (data.unit == u)] for s, u in zip(strata, chosen, strict=True)
    )
    cold = fit(
        BASIC, rows.assign(v=rows.v * rows.stratum.map(sizes / (sizes - 1))), IPW, weights="v"
    )
    np.testing.assert_allclose(model.fit(n_boot=2, rng=7).bootstrap_draws.iloc[0], cold.params)


def test_a_stratum_with_one_unit_is_named(frame):
    data = frame.assign(stratum=np.where(frame.school == 7, "alone", "rest"))
    with pytest.raises(DataError, match="found one in 'alone'"):
        fit(BASIC, data, groups="school", survey_strata="stratum")


@pytest.mark.parametrize("options", [{}, {"weights": "v", "groups": "school"}, {"flexible": False}])
def test_each_arm_is_matched_against_the_rest(frame, options):
    order = ["none", "low", "high"]
    frame["dose"] = pd.Categorical.from_codes(frame.t * (1 + frame.sex), order)
    arms = isoate.multi_arm(
        "y ~ dose | x + age + g", frame, control="low", n_boot=4, rng=1, **options
    )
    assert arms.params.index.tolist() == [
        *(f"POM({level})" for level in order),
        "none - low",
        "high - low",
    ]
    for level in order:
        alone = isoate.match(f"I(dose == {level!r}) ~ x + age + g", frame, **options).effect(
            "y", n_boot=4, rng=1
        )
        np.testing.assert_allclose(
            arms.summary_frame().loc[f"POM({level})", :"std_err_analytic"],
            alone.summary_frame().loc["POM1", :"std_err_analytic"],
        )
        np.testing.assert_allclose(
            arms.uncorrected.bootstrap_draws[f"POM({level})"],
            alone.uncorrected.bootstrap_draws["POM1"],
        )
        own = frame.dose == level
        assert arms.balance().loc[(level, "x"), "mean_after"] == pytest.approx(
            np.average(frame.x[own], weights=alone.matching_weights[own])
        )
        assert arms.overlap().loc[level, "n"] == own.sum()
    assert arms.params["high - low"] == pytest.approx(
        arms.params["POM(high)"] - arms.params["POM(low)"]
    )
    assert arms.test_equal().pvalue == pytest.approx(arms.wald_test(np.eye(5)[3:]).pvalue)
    assert pickle.loads(pickle.dumps(arms)).balance().equals(arms.balance())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ g | x", {"control": "z"}, "control must be a level"),
        ("y ~ g | x", {"estimand": "att"}, "cannot honour estimand"),
        ("y ~ g | x", {"trim": 0.1}, "cannot honour trim"),
        ("y ~ v | x", {}, "from 2 to 20 levels"),
    ],
)
def test_bad_arms(frame, formula, options, message):
    with pytest.raises(isoate.IsoateError, match=message):
        isoate.multi_arm(formula, frame, **options)


def test_the_band_is_as_wide_as_the_risks_own_interval_from_the_first_events():
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame({"x": rng.normal(size=n), "time": rng.exponential(size=n), "event": 1})
    data["t"] = data.x > rng.logistic(size=n)
    early = np.sort(data.time[~data.t])[[2, 9, 30, 400]]
    found = isoate.match("t ~ x", data).survival("time", "event", early, n_boot=60, rng=0)
    steps = found.curves.set_index(["arm", "time"]).loc["control"].loc[early]
    power = np.log(steps["lower"]) / np.log(steps["survival"])
    errors = -np.log(power) * steps["survival"] * np.log(steps["survival"]) / 1.959964
    np.testing.assert_allclose(errors, found.bse.filter(like="Risk0"), rtol=0.15)


def test_pool_refuses_other_horizons():
    _, matched = cohort_study()
    parts = [matched.survival("time", "event", horizon=end, n_boot=5, rng=0) for end in (3, 6)]
    with pytest.raises(OptionError, match=r"HR\(3\).*HR\(6\)"):
        isoate.pool(parts)


def test_strata_without_the_subpopulation_give_no_degrees_of_freedom(frame):
    data = frame.assign(stratum=frame.index % 15, unit=frame.index // 15 % 2)
    design = {"groups": "unit", "survey_strata": "stratum"}
    assert fit(BASIC, data, subset=data.stratum < 4, **design).df["ATE"] == 4


def test_multi_arm_refuses_an_exact_stratum_that_lacks_a_level(frame):
    frame["dose"] = (frame.index % 3).where(frame.sex == 1, frame.index % 2)
    with pytest.raises(isoate.OverlapError, match=r"dose = 2.*sex=0.*different populations"):
        isoate.multi_arm("y ~ dose | x", frame, exact="sex", n_boot=0)


def test_every_call_allows_for_few_events(frame):
    frame = frame.assign(rare=frame.index % 50 == 0, dose=frame.index % 3)
    matched = isoate.match(MATCH, frame)
    for found in (
        matched.effects(["rare", "y"], n_boot=0),
        isoate.multi_arm("rare ~ dose | x", frame, n_boot=0),
        isoate.pool([matched.effect("rare", n_boot=0)] * 2),
    ):
        assert "rest on few events" in " ".join(str(found.summary()).split())
        assert "SmallSampleWarning" not in str(found.warnings)
