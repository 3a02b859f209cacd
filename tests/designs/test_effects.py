import io
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import isoate
from isoate import DataError, FormulaError, IsotonicMatching, OptionError, StorageError
from tests.inference.test_bootstrap import resample
from tests.support import BASIC, assert_same, cohort_study, fit, quietly, study_frame, words

pytestmark = pytest.mark.usefixtures("without_warnings")


@pytest.fixture
def frame():
    return study_frame()


MATCH = "t ~ x + age + g"
OPTIONS = [
    {},
    {"weights": "v", "groups": "school", "adjust": True},
    {"flexible": True, "estimand": "att"},
]


@pytest.mark.parametrize("options", OPTIONS)
def test_effect_is_the_usual_fit(frame, options):
    frame.loc[:20, "y"] = np.nan
    matched = isoate.match(MATCH, frame, **options)
    usual = IsotonicMatching.from_formula(BASIC, frame, **options).fit(n_boot=5, rng=1)
    results = matched.effect("y", n_boot=5, rng=1)
    assert str(results.summary()) == str(usual.summary())
    assert results.bootstrap_draws.equals(usual.bootstrap_draws) and results.model.formula == BASIC
    assert (matched.nobs, results.nobs) == (600, 579)
    assert_same(results, matched.effect(frame["y"].to_numpy(), n_boot=0))


def test_the_matched_sample_shows_its_match(frame):
    matched, results = isoate.match(MATCH, frame, flexible=False), fit(BASIC, frame, flexible=False)
    assert matched.balance().equals(results.balance())
    assert matched.overlap().equals(results.overlap())
    assert "Blocks" in words(matched.summary()) and "Outcome" not in words(matched.summary())
    table = matched.matched_data()
    assert table[frame.columns].equals(frame) and table["matching_weights"].equals(
        results.matching_weights
    )
    assert (
        pickle.loads(pickle.dumps(results))
        .matched_data()[["y", "x", "block"]]
        .equals(table[["y", "x", "block"]])
    )
    with pytest.raises(DataError, match="'block'.*prefix="):
        isoate.match(MATCH, frame.assign(block=1)).matched_data()
    with pytest.raises(StorageError, match="Save the estimates"):
        pickle.dumps(matched)


@pytest.mark.parametrize("options", OPTIONS)
def test_each_effect_equals_its_own_fit(frame, options):
    frame.loc[:50, "y2"] = np.nan
    effects = isoate.match(MATCH + " + sex", frame, **options).effects(
        ["y", "np.exp(y2 / 5)"], by="sex", n_boot=0
    )
    names = [f"{y} [sex={s}]" for y in ("y", "np.exp(y2 / 5)") for s in (0, 1)]
    assert effects.params.index.tolist() == names
    for name, row in effects.summary_frame().iterrows():
        alone = fit(f"{name[:-8]} ~ t | x + age + g", frame[frame.sex == int(name[-2])], **options)
        assert (row["coef"], row["std_err"], row["nobs"]) == pytest.approx(
            (alone.params.iloc[0], alone.bse.iloc[0], alone.nobs)
        )
    assert (effects.cov_params().iloc[0, 1] != 0) == ("groups" in options)


@pytest.mark.parametrize("options", OPTIONS[:2])
def test_the_covariance_is_joint(frame, options):
    effects = isoate.match(MATCH, frame, boundary=3, **options, flexible=False).effects(
        ["y", "y2", "I(y - 2 * y2)"], n_boot=4, rng=0
    )
    combined = effects.transform(lambda p: p["y"] - 2 * p["y2"])
    assert combined.params.item() == pytest.approx(effects.params.iloc[2])
    assert combined.bse.item() == pytest.approx(effects.bse.iloc[2], rel=1e-6)
    np.testing.assert_allclose(
        combined.bootstrap_draws.iloc[:, 0], effects.bootstrap_draws.iloc[:, 2]
    )
    np.testing.assert_allclose(
        combined.influence_values.iloc[:, 0], effects.influence_values.iloc[:, 2], atol=1e-5
    )


@pytest.mark.usefixtures("close_draws")
def test_one_draw_serves_all_outcomes_and_subgroups(frame):
    frame.loc[:50, "y2"] = np.nan
    draws = (
        isoate.match(MATCH, frame, trim=0.3, flexible=False)
        .effects(["y", "v", "y2"], by="sex", n_boot=3, rng=7)
        .bootstrap_draws
    )
    for draw, row in draws.iterrows():
        rows = resample(frame, draw)
        cold = [
            fit(f"{y} ~ t | x + age + g", rows[rows.sex == s], trim=0.3, flexible=False).params[
                "ATE"
            ]
            for y in ("y", "v")
            for s in (0, 1)
        ]
        np.testing.assert_allclose(row[:4], cold)


def test_equality_is_tested_within_each_outcome(frame):
    effects = isoate.match(MATCH, frame).effects(["y", "y2"], by="sex", n_boot=0)
    z = np.diff(effects.params[:2]).item() / np.hypot(*effects.bse[:2])
    assert effects.test_equal("y").pvalue == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert (
        effects.test_equal().statistic
        == effects.wald_test([[1, -1, 0, 0], [0, 0, 1, -1]]).statistic
    )
    assert effects.t_test("y [sex=0] = y [sex=1]").pvalue == pytest.approx(
        effects.test_equal("y").pvalue
    )
    with pytest.raises(OptionError, match="two or more"):
        isoate.match(MATCH, frame).effects("y", n_boot=0).test_equal()


def test_adjusted_p_values(frame):
    rng = np.random.default_rng(2)
    common = rng.normal(size=600)
    noisy = {f"n{i}": common + 0.4 * rng.normal(size=600) + 0.06 * i * frame.t for i in range(6)}
    effects = isoate.match("t ~ x", frame.assign(**noisy)).effects(list(noisy), n_boot=400, rng=0)
    holm, stepped = effects.adjusted_pvalues("holm"), effects.adjusted_pvalues()
    np.testing.assert_allclose(holm, multipletests(effects.pvalues, method="holm")[1])
    studentised = ((effects.bootstrap_draws - effects.params) / effects.bse_bootstrap).abs()
    remaining, highest = list(effects.pvalues.sort_values().index), 0
    while remaining:
        name = remaining[0]
        share = (1 + (studentised[remaining].max(axis=1) >= abs(effects.tvalues[name])).sum()) / 401
        highest = max(highest, np.clip(share, effects.pvalues[name], holm[name]))
        assert stepped[remaining.pop(0)] == pytest.approx(highest)
    assert stepped.sum() < holm.sum()
    reach = (effects.conf_int(simultaneous=True)[1] - effects.params) / effects.bse
    # A quantile of 400 draws has an error of about 0.08.
    np.testing.assert_allclose(reach, studentised.max(axis=1).quantile(0.95), atol=0.16)


def test_ratios_by_the_delta_method_on_the_log_scale(frame):
    results = isoate.match(MATCH, frame).effect("sick", n_boot=20, rng=0)
    ratios, (control, treated) = results.ratios(), results.params[1:]
    assert ratios.params.tolist() == pytest.approx(
        [treated / control, treated / (1 - treated) * (1 - control) / control]
    )
    slopes = np.array([-1 / control, 1 / treated])
    error = np.sqrt(slopes @ results.cov_params().iloc[1:, 1:] @ slopes)
    np.testing.assert_allclose(
        ratios.conf_int().loc["RR"],
        treated / control * np.exp(1.959964 * error * np.array([-1, 1])),
    )
    assert ratios.tvalues["RR"] == pytest.approx(np.log(treated / control) / error)
    by_hand = results.transform(
        lambda p: p["POM1"] / (1 - p["POM1"]) * (1 - p["POM0"]) / p["POM0"], ratio=True
    )
    np.testing.assert_allclose(
        by_hand.summary_frame().iloc[0], ratios.summary_frame().loc["OR"], rtol=1e-5
    )
    assert fit(BASIC, frame).ratios().params.index.tolist() == ["Ratio"]
    with pytest.raises(DataError, match="same sign"):
        fit("I(y - 1) ~ t | x", frame).ratios()


def test_quantiles_are_those_of_the_matching_weights(frame):
    matched = isoate.match(MATCH, frame, weights="v", estimand="att", flexible=False)

    def by_hand(rows, weights):
        found = []
        for arm in (0, 1):
            own = rows.assign(weight=weights)[rows.t == arm].sort_values("y")
            shares = own.weight.cumsum() / own.weight.sum()
            found.append([own.y[shares >= q].iloc[0] for q in (0.1, 0.5)])
        return pd.Series(np.diff(found, axis=0)[0], ["QTE(0.1)", "QTE(0.5)"])

    quantiles, general = (
        matched.quantiles("y", [0.1, 0.5], n_boot=8, rng=0),
        matched.bootstrap(by_hand, n_boot=8, rng=0),
    )
    ours, theirs = (
        x.summary_frame().drop(columns="std_err_analytic") for x in (quantiles, general)
    )
    pd.testing.assert_frame_equal(ours, theirs)
    assert "many rows share" in str(matched.quantiles("sick", 0.5, n_boot=0).warnings)


def mean_difference(rows, weights):
    return (weights * rows["y"] * (2 * rows["t"] - 1)).mean()


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_statistics_draws_are_the_fits_on_any_workers(frame, backend):
    matched = isoate.match(MATCH, frame, groups="school", weights="v", flexible=False)
    with joblib.parallel_config(backend):
        found = matched.bootstrap(mean_difference, n_boot=6, rng=3, n_jobs=2)
    np.testing.assert_allclose(
        found.bootstrap_draws.iloc[:, 0],
        matched.effect("y", n_boot=6, rng=3).bootstrap_draws["ATE"],
    )


def test_a_statistic_that_fails_is_counted_and_cannot_change_the_data(frame):
    def fragile(rows, weights):
        rows["y"] = 0.0
        return 1 / int((rows["x"] == frame["x"][0]).any())

    before = frame.copy()
    found = isoate.match(MATCH, frame).bootstrap(fragile, n_boot=30, rng=7)
    assert (
        found.n_boot_failed == sum(0 not in resample(frame, draw).index for draw in range(30)) > 0
    )
    assert "ZeroDivisionError" in str(found.warnings[-1]) and frame.equals(before)


def test_weights_that_leave_a_bias_warn_for_quantiles_too():
    data = isoate.simulation.DESIGNS["prognostic"].sample(2000, rng=0)
    (warning,) = (
        isoate.match("w ~ x1 + x2", data, checks=False, flexible=False)
        .quantiles("y", n_boot=0)
        .warnings
    )
    assert "quantile of y" in str(warning) and "flexible=False" in warning.remedy
    remedied = isoate.match("w ~ x1 + x2", data, flexible=True).quantiles(
        "y", 0.5, n_boot=50, rng=0
    )
    assert abs(remedied.params.item() - 0.5) < 3 * remedied.bse.item()


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda m: m.effects("y", by="sexx"), FormulaError, "no column 'sexx'"),
        (lambda m: m.effects(["y", "y"]), OptionError, "distinct"),
        (lambda m: m.effects(["y", "age"]), FormulaError, "among the covariates"),
        (lambda m: m.effect("t"), FormulaError, "both outcome and treatment"),
        (lambda m: m.effect(["y", "y2"]), OptionError, r"effects\(\)"),
        (lambda m: m.quantiles("y", [0.5, 1]), OptionError, "q must .* found 1"),
        (lambda m: m.bootstrap(len, cov_type="analytic"), OptionError, "only bootstrap"),
        (lambda m: m.bootstrap(lambda rows, weights: "big"), OptionError, "must return a number"),
        (lambda m: m.effects("y", n_boot=0).adjusted_pvalues(), OptionError, "needs bootstrap"),
        (lambda m: m.effects("y", n_boot=0).transform(lambda p: p["z"]), OptionError, "named 'y'"),
    ],
)
def test_bad_questions(frame, ask, error, message):
    with pytest.raises(error, match=message):
        ask(isoate.match(MATCH, frame))


def test_estimates_are_saved_whole(frame):
    effects = isoate.match(MATCH, frame, groups="school").effects(["y", "y2"], by="sex", n_boot=20)
    effects.save(file := io.BytesIO())
    loaded = isoate.load(io.BytesIO(file.getvalue()))
    assert type(loaded) is isoate.Estimates and str(loaded) == str(effects)
    assert loaded.influence_values.equals(effects.influence_values)
    assert loaded.adjusted_pvalues().equals(effects.adjusted_pvalues())


def test_a_statistic_can_look_weights_up_when_labels_repeat(frame):
    def mean(rows, weights):
        treated = rows[rows["t"] == 1]
        return (treated["y"] * weights[treated.index]).sum() / len(rows)

    matched = isoate.match(MATCH, frame.set_axis(frame.index // 2), flexible=False)
    expected = matched.effect("y", n_boot=0).params["POM1"]
    assert matched.bootstrap(mean, n_boot=0).params.item() == pytest.approx(expected)


def test_a_quantile_far_in_the_tail_warns(frame):
    matched = isoate.match(MATCH, frame)
    tail, middle = (matched.quantiles("y", q, n_boot=0).warnings for q in (0.005, 0.1))
    assert "beyond its 0.005 quantile" in str(tail) and "beyond" not in str(middle)


def test_a_code_in_a_subgroups_column_warns(frame):
    frame.loc[:59, "sex"] = 99
    found = isoate.match("t ~ x", frame).effects("y", by="sex", n_boot=0)
    assert "missing-value code" in str(found.warnings)


@pytest.mark.parametrize("arm", [0, 1])
def test_the_last_exact_stratum_may_lack_an_arm(frame, arm):
    frame.loc[frame.sex == 1, "t"] = arm
    results = isoate.match("t ~ x", frame, exact="sex").effect("y", n_boot=0)
    assert results.n_trimmed == frame.sex.sum() and "sex=1" in str(results.warnings)


def test_quantiles_and_survival_have_the_clusters_degrees_of_freedom():
    data, _ = cohort_study()
    with quietly():
        data = data.assign(site=data.school % 8)
        matched = isoate.match("t ~ x + age", data, groups="site", flexible=False)
        run = {"n_boot": 20, "rng": 0}
        answers = matched.quantiles("y", 0.5, **run), matched.survival("time", "event", 5, **run)
    df = 7  # every site has both arms, so only their mean effect is fitted
    for each in answers:
        np.testing.assert_allclose(each.df, df)
        reach = each.conf_int().iloc[0, 1] - each.params.iloc[0]
        assert reach == pytest.approx(stats.t.ppf(0.975, df) * each.bse.iloc[0])
