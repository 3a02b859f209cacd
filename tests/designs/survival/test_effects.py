"""Competing risks, censoring weights, rates, subgroups and few events."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import isoate
from isoate import DataError, OptionError
from isoate._data.sample import EstimationData
from isoate._designs.survival.censoring_model import CensoringModel
from isoate._designs.survival.life_table import FollowUp
from tests.inference.test_bootstrap import resample
from tests.studies.cohort import people
from tests.support import REFERENCE, competing_study, said, study_frame, warned

pytestmark = pytest.mark.usefixtures("without_warnings")


@pytest.fixture
def frame():
    return study_frame()


MATCH = "t ~ x + age + g"
QUICK = {"n_boot": 0, "checks": False}


def test_competing_risks_equal_those_of_r():
    theirs = pd.read_csv(REFERENCE / "competing.csv", comment="#", index_col=0)["value"]
    data, matched = competing_study(flexible=False)
    found = matched.survival("time", "status", [3, 7.5], 9, cause=1, censoring=False, n_boot=0)
    np.testing.assert_allclose(found.params[theirs.index], theirs, rtol=1e-6)
    step = found.curves.set_index(["arm", "time"]).loc["treated", 3]
    assert step["risk"] == pytest.approx(theirs["Risk1(3)"])
    assert step["upper"] - step["lower"] == pytest.approx(3.92 * found.bse["Risk1(3)"], rel=0.05)
    counts = found.counts().loc["time", "treated"]
    treated = data[data.t == 1]
    assert counts[["events", "competing", "time"]].tolist() == [
        *(np.sum(treated.status == code) for code in (1, 2)),
        treated.time.sum(),
    ]
    assert "cause-specific" in said(found) and "Person-time" in found.summary().as_latex()


def test_causes_may_be_words():
    data, matched = competing_study()
    words = data.status.map({0: "Censored", 1: "relapse", 2: "death"})
    pd.testing.assert_series_equal(
        matched.survival("time", words, 3, cause="relapse", **QUICK).params,
        matched.survival("time", "status", 3, cause=1, **QUICK).params,
    )
    with pytest.raises(isoate.DataError, match="none would count as censored"):
        matched.survival("time", "I(status + 1)", cause=2)
    pd.testing.assert_series_equal(
        matched.survival("time", "I(status + 1)", 3, cause=2, censored=1, **QUICK).params,
        matched.survival("time", "status", 3, cause=1, **QUICK).params,
    )


SPANS = (np.inf,), (1, 3.5, np.inf), (1, 4)


def small_follow_up(with_columns, with_entry=False, ends=(np.inf,)):
    rng, n = np.random.default_rng(0), 60
    x, treated = rng.normal(size=(2, n)), np.arange(n) % 2 == 1
    time = np.ceil(rng.exponential(4 * np.exp(0.5 * x[0])))
    entry = np.floor(time * (np.arange(n) % 3) / 4) if with_entry else None
    # The prior's strength follows the weights, and a derivative takes it as fixed.
    columns = x if with_columns else None
    follow_up = FollowUp(time, rng.integers(3, size=n), columns, 1e-9, entry, ends)
    return follow_up, EstimationData(treated, x), rng.uniform(0.5, 2, n)


@pytest.mark.parametrize("with_entry", [False, True])
@pytest.mark.parametrize("ends", [(), *SPANS], ids=str)
def test_influence_values_are_derivatives_by_the_weights(ends, with_entry):
    follow_up, data, weights = small_follow_up(bool(ends), with_entry, ends)
    sums, last = np.linspace(1, 0, len(follow_up.times)), len(follow_up.times) - 1

    def figures(own):
        table = follow_up.table(data, own)
        ratios = table.cox(5), table.fine_gray(5), table.fine_gray(last)
        return np.array([table.risks.sum(axis=0) @ sums, *(each.log_ratio for each in ratios)])

    steps = 1e-4 * np.eye(len(weights))
    slow = np.transpose([figures(weights + h) - figures(weights - h) for h in steps]) / 2e-4
    table = follow_up.table(data, weights)
    gradients = [table.risk_gradient(sums), table.cox(5).gradient()]
    gradients += [table.fine_gray_gradient(table.fine_gray(step)) for step in (5, last)]
    ours = [follow_up.influence(table, each, data) / len(weights) for each in gradients]
    np.testing.assert_allclose(ours, slow, atol=2e-5)


@pytest.mark.parametrize("with_entry", [False, True])
@pytest.mark.parametrize("ends", SPANS, ids=str)
def test_the_weighted_hazards_equal_those_of_a_matrix_of_rows_by_times(ends, with_entry):
    follow_up, data, weights = small_follow_up(True, with_entry, ends)
    table = follow_up.table(data, weights)
    times = follow_up.times[1:]
    for arm, (rows, inverse) in enumerate(table.censoring):
        entry = follow_up.entry[rows, None] if with_entry else np.full((len(rows), 1), -1)
        logs = sum(
            (x.cumulative_hazard(times) - x.cumulative_hazard(entry + 0.5)) * (x.risk[:, None] - 1)
            for x in inverse.models
        )
        is_at_risk = (follow_up.time[rows, None] >= times) & (entry < times)
        own = weights[rows, None] * is_at_risk * np.exp(logs)
        happens = (follow_up.time[rows, None] == times) & (follow_up.status[rows, None] == 1)
        at_risk = weights[rows] @ is_at_risk
        np.testing.assert_allclose(table.at_risk[arm, 1:], at_risk, atol=1e-9)
        events = (own * happens).sum(axis=0) / own.sum(axis=0).clip(1e-300) * at_risk
        np.testing.assert_allclose(table.events[arm, 1:], events, rtol=1e-6)


@pytest.mark.parametrize("covariates", ["x", "x + year"])
def test_the_end_of_a_study_does_not_dilute_the_weights_for_dropout(covariates):
    rng, n = np.random.default_rng(0), 40_000
    x, start = rng.normal(size=n), rng.uniform(0, 4, n)
    event = rng.exponential(1 / (0.15 * np.exp(0.8 * x)))
    end = np.minimum(rng.exponential(1 / (0.07 * np.exp(x))), 8 - start)
    rows = {"x": x, "year": start // 1, "t": np.arange(n) % 2, "dead": event < end}
    matched = isoate.match(f"t ~ {covariates}", rows | {"time": np.minimum(event, end)})
    found = matched.survival("time", "dead", 3, n_boot=0).params[["Risk0(3)", "Risk1(3)"]]
    # Dropout alone adds an error of 0.001. One set of slopes was off by 0.012.
    assert found.mean() == pytest.approx(np.mean(event < 3), abs=0.005)


@pytest.mark.parametrize("with_entry", [False, True])
def test_the_censoring_model_is_a_cox_model(with_entry):
    from statsmodels.duration.hazard_regression import PHReg

    rng = np.random.default_rng(0)
    x, lost = rng.normal(size=(2, 1500)), rng.random(1500) < 0.5
    entry = rng.random(1500) * with_entry
    time = entry + rng.exponential(np.exp(-0.7 * x[0]))
    order = time.argsort()
    own_entry = entry[order] if with_entry else None
    model = CensoringModel(time[order], lost[order], x[:, order], np.ones(1500), 1.0, own_entry)
    theirs = PHReg(time, x.T, lost, entry).fit().params
    np.testing.assert_allclose(model.coefficients, theirs, atol=0.01)


@pytest.mark.parametrize("options", [{}, {"method": "ipw"}, {"exact": "g"}])
def test_without_censoring_a_risk_and_a_rate_are_means(options):
    # By default each question has weights of its own.
    data, matched = competing_study(groups="school", flexible=False, **options)
    means = matched.effect("I(time <= 4)", **QUICK).summary_frame().iloc[:, :2].to_numpy()
    risks = matched.survival("time", np.ones(len(data)), 4, **QUICK).summary_frame()
    rates = matched.rates("I(time <= 4)", np.full(len(data), 2.0), per=2, **QUICK).summary_frame()
    np.testing.assert_allclose(risks.iloc[[0, 2, 3], :2], means, rtol=1e-6)
    np.testing.assert_allclose(rates.iloc[[2, 0, 1], :2], means, rtol=1e-6)


def test_a_rate_is_weighted_events_over_weighted_time():
    data, matched = competing_study(flexible=False)
    sums = data[["event", "time"]].mul(matched.matching_weights, axis=0).groupby(data.t).sum()
    control, treated = 1000 * sums.event / sums.time
    found = matched.rates("event", "time", n_boot=0)
    np.testing.assert_allclose(
        found.params, [control, treated, treated - control, treated / control]
    )
    inverse = control / treated
    expected = inverse + np.sqrt(inverse * (inverse - 1))
    assert found.sensitivity().e_value["IRR"] == pytest.approx(expected)


@pytest.mark.usefixtures("close_draws")
def test_each_draw_fits_the_censoring_again():
    data, matched = competing_study(flexible=False)
    ask = {"at": 3, "horizon": 9, "cause": 1, "censoring": "x + age", "checks": False}
    draws = matched.survival("time", "status", **ask, n_boot=2, rng=7).bootstrap_draws
    for draw, row in draws.iterrows():
        cold = isoate.match(MATCH, resample(data, draw), weights="v", flexible=False)
        # The prior's strength differs a little, as the draw holds a repeated row once.
        np.testing.assert_allclose(
            row, cold.survival("time", "status", **ask, n_boot=0).params, atol=0.02
        )
    plain = matched.survival("time", "status", **ask | {"censoring": False}, n_boot=2, rng=7)
    assert not np.allclose(draws, plain.bootstrap_draws)


@pytest.fixture(scope="module")
def dropouts():
    """No effect, and the sickest of the treated leave first."""
    rng, n = np.random.default_rng(0), 12_000
    x, z = rng.uniform(-1.5, 1.5, (2, n))
    w, event = rng.random(n) < expit(0.6 * x), rng.exponential(3 * np.exp(-0.9 * x))
    lost = np.minimum(rng.exponential(3 * np.exp(-x * w)), 4)
    data = pd.DataFrame({"w": w, "x": x, "z": z, "t": np.minimum(event, lost), "e": event < lost})
    return data, isoate.match("w ~ x + z", data)


@pytest.mark.parametrize("tied", [False, True])
def test_censoring_weights_remove_the_bias(dropouts, tied):
    time = "np.ceil(4 * t) / 4" if tied else "t"
    ask = dropouts[1].survival
    plain, default, weighted = (
        ask(f"I({time})", "e", 2, censoring=c, n_boot=0) for c in (False, None, True)
    )
    assert "weighted for censoring" in str(default.notes) and not default.warnings
    pd.testing.assert_frame_equal(default.summary_frame(), weighted.summary_frame())
    unchecked = ask(f"I({time})", "e", 2, n_boot=0, checks=False)
    pd.testing.assert_series_equal(unchecked.params, default.params)
    assert plain.tvalues["HR"] < -4 and "CensoringWarning" not in warned(weighted)
    assert weighted.tvalues[["HR", "RD(2)"]].abs().max() < 3


def test_a_chance_of_staying_near_zero_is_named(dropouts):
    data, matched = dropouts

    def ask(end):
        time, event = np.minimum(data.t, end), data.e & (data.t < end)
        return matched.survival(time, event, 2, censoring=True, n_boot=0)

    noise = np.random.default_rng(1).exponential(size=len(data))
    assert "chance of staying" in str(ask(noise * np.exp(-2.5 * data.z)).warnings)
    with pytest.raises(isoate.OverlapError, match="all but fix"):
        matched.survival(data.z + 2, data.index % 3 == 0, 2, censoring=True, n_boot=0)


def test_early_dropout_is_weighted_for_though_a_covariate_fixes_the_end():
    rng, n = np.random.default_rng(0), 10_000
    x, closes = rng.normal(size=n), rng.uniform(4, 8, n)
    event = rng.exponential(1 / (0.2 * np.exp(0.8 * x)))
    dropout = rng.exponential(1 / (0.3 * np.exp(x)))
    end = np.where(dropout < 1, dropout, closes)
    rows = {"x": x, "closes": closes, "t": np.arange(n) % 2, "dead": event < end}
    matched = isoate.match("t ~ x + closes", rows | {"time": np.minimum(event, end)})
    found = matched.survival("time", "dead", 2, n_boot=0)
    assert "none are applied for late censoring" in str(found.notes) and not found.warnings
    # Dropout adds an error of about 0.004, and with no weights a bias of 0.035.
    risk = found.params[["Risk0(2)", "Risk1(2)"]].mean()
    assert risk == pytest.approx(np.mean(event < 2), abs=0.015)
    plain = matched.survival("time", "dead", 2, censoring=False, n_boot=0)
    assert plain.params["Risk0(2)"] < np.mean(event < 2) - 0.015


def test_the_flexible_correction_reaches_risks_and_their_curves():
    data = pd.DataFrame(people(3000, np.random.default_rng(0), curved=True))
    truth = [people(10**5, np.random.default_rng(1), True, arm=arm) for arm in (0, 1)]
    control, treated = (np.mean(a["is_event"] & (a["first"] <= 2)) for a in truth)
    plain, found = (
        isoate.match("w ~ x + z", data, flexible=f).survival("time", "status", 2, cause=1, n_boot=0)
        for f in (False, True)
    )
    assert "BalanceWarning" in warned(plain) and not found.warnings
    assert found.params["RD(2)"] == pytest.approx(treated - control, abs=3 * found.bse["RD(2)"])
    curve = found.curves.query("arm == 'treated' and time <= 2")["risk"]
    assert (
        curve.iloc[-1] == pytest.approx(found.params["Risk1(2)"]) and curve.is_monotonic_increasing
    )


@pytest.mark.parametrize(
    ("method", "arguments", "tested"),
    [
        ("survival", ("time", "event", 3, 6), "HR"),
        ("rates", ("event", "time"), "IRR"),
        ("quantiles", ("y", 0.5), "QTE(0.5)"),
    ],
)
def test_subgroups_equal_separate_fits(method, arguments, tested):
    data, matched = competing_study()
    found = getattr(matched, method)(*arguments, by=data.age.gt(40).rename("old"), **QUICK)
    pair = []
    for old in (False, True):
        own = isoate.match(MATCH, data[data.age.gt(40) == old], weights="v")
        alone = getattr(own, method)(*arguments, **QUICK)
        names = [f"{name} [old={old}]" for name in alone.params.index]
        np.testing.assert_allclose(found.conf_int().loc[names], alone.conf_int())
        value = alone.params[tested] if method == "quantiles" else np.log(alone.params[tested])
        pair.append((value, alone.bse[tested] / (1 if method == "quantiles" else np.exp(value))))
    (first, second), errors = np.transpose(pair)
    df = found.df.filter(like=f"{tested} [").min()
    expected = 2 * stats.t.sf(abs(first - second) / np.hypot(*errors), df)
    assert found.test_equal().pvalue == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(found)).remove_data().counts().equals(found.counts())


def test_a_quantile_has_the_error_that_its_density_implies():
    rng, n = np.random.default_rng(0), 40_000
    data = pd.DataFrame({"t": np.arange(n) % 2, "y": rng.normal(size=n)})
    found = isoate.match("t ~ 1", data).quantiles("y", [0.2, 0.5], n_boot=0)
    levels = np.array([0.2, 0.5])
    expected = np.sqrt(levels * (1 - levels) * 4 / n) / stats.norm.pdf(stats.norm.ppf(levels))
    np.testing.assert_allclose(found.bse, expected, rtol=0.15)  # Woodruff's slope has 5% of noise


@pytest.mark.parametrize("n_events", [0, 1])
@pytest.mark.parametrize("n_boot", [0, 40])
def test_an_arm_with_next_to_no_events(n_events, n_boot):
    data, matched = competing_study()
    early = data[data.time <= 3]
    lightest = matched.matching_weights[early.index[early.t == 1]].nsmallest(n_events).index
    event = data.index.isin([*lightest, *early.index[early.t == 0][:4]])
    found = matched.survival("time", event, 3, 5, n_boot=n_boot, rng=0)
    low, high = found.conf_int().loc["Risk1(3)"]
    assert 0 <= low <= found.params["Risk1(3)"] < 0.01 < high < 1
    assert (found.pvalues[["RD(3)", "RR(3)", "RMST", "HR"]].dropna() > 0.1).all()
    assert found.t_test("RD(3) = 0").pvalue > 0.1
    assert "treated arm has an effective number of only" in str(found.notes)
    loaded = pickle.loads(pickle.dumps(found))
    np.testing.assert_allclose(loaded.conf_int(), found.conf_int())
    assert matched.rates(event, "time", n_boot=0).conf_int().loc["Rate1", 1] > 1


def test_ratios_of_several_outcomes_with_their_means(frame):
    matched = isoate.match(MATCH, frame)
    found = matched.effects(["sick", "I(y + 9)"], scale="ratio", means=True, n_boot=5, rng=0)
    alone = matched.effect("sick", n_boot=5, rng=0)
    expected = pd.concat([alone.ratios().summary_frame()[:1], alone.summary_frame()[1:]])
    np.testing.assert_allclose(found.summary_frame().iloc[:3, :8], expected)
    assert found.params.index[:3].tolist() == ["sick", "sick POM0", "sick POM1"]
    assert "one sign" in str(matched.effects("I(y - 1)", scale="ratio", n_boot=0).notes)


def test_the_e_value_of_a_common_events_hazard_ratio():
    found = competing_study()[1].survival("time", "event", **QUICK)
    root = np.sqrt(1 / found.params["HR"])
    risk_ratio = (1 - 0.5**root) / (1 - 0.5 ** (1 / root))
    expected = risk_ratio + np.sqrt(risk_ratio * (risk_ratio - 1))
    assert found.sensitivity().e_value["HR"] == pytest.approx(expected)
    assert "approximate HR" in str(found.sensitivity())


@pytest.mark.parametrize("censoring", [None, True])
def test_two_levels_of_multi_arm_give_the_two_arm_estimates(censoring):
    data = competing_study()[0]
    ask = {"at": 3, "horizon": 6, "cause": 1, "censoring": censoring, "n_boot": 30, "rng": 0}
    arms = isoate.multi_arm("time ~ t | x", data, event="status", boundary=0, **ask)
    two = isoate.match("t ~ x", data, boundary=0).survival("time", "status", **ask)
    pairs = {f"{name}: 1 vs 0": name for name in ("RD(3)", "RR(3)", "RMTL", "HR", "HR(6)")}
    for figure, tolerance in (("params", 1e-6), ("bse_analytic", 1e-4), ("bse_bootstrap", 0.1)):
        ours, theirs = getattr(arms, figure)[list(pairs)], getattr(two, figure)[[*pairs.values()]]
        np.testing.assert_allclose(ours, theirs, rtol=tolerance)
    assert arms.curves["arm"].unique().tolist() == ["0", "1"]


def test_ratios_of_several_arms(frame):
    arms = isoate.multi_arm("sick ~ g | x", frame, control="b", n_boot=0)
    found = arms.ratios().params
    assert found["RR: c vs b"] == pytest.approx(arms.params["POM(c)"] / arms.params["POM(b)"])


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_rows_with_no_outcome_stay_in_the_population(estimand):
    data = pd.DataFrame(people(8000, np.random.default_rng(0), dropout=1.2))
    target = data[{"ate": data.w | True, "att": data.w, "atc": ~data.w}[estimand]]
    matched = isoate.match("w ~ x + z", data, estimand=estimand, flexible=True)
    dropped, default, kept = (
        matched.effect("seen", censoring=c, n_boot=0) for c in (False, None, True)
    )
    truth = 0.5 + 0.5 * target.x.mean()
    assert abs(dropped.params.iloc[0] - truth) > 3 * dropped.bse.iloc[0]
    for each in (default, kept):
        assert each.params.iloc[0] == pytest.approx(truth, abs=3 * each.bse.iloc[0])
    assert "weighted to stand for them" in str(default.notes) and not default.warnings
    assert kept.params.index[0] == estimand.upper()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: m.survival("time", "status"), DataError, "as in cause="),
        (lambda m: m.survival("time", "status", cause=3), OptionError, "found 3, among 1, 2"),
        (lambda m: m.survival("time", "status", cause=0), OptionError, "other than 0"),
        (lambda m: m.survival("time", "status", cause=[1, 2]), OptionError, "one code"),
        (lambda m: m.survival("time", "event", censoring=1), OptionError, "True, or terms"),
        (lambda m: m.rates("v", "time"), DataError, "whole numbers"),
        (lambda m: m.rates("event", "I(-time)"), DataError, "must not be negative"),
        (lambda m: m.rates("event", "time", per=0), OptionError, "per must"),
        (lambda m: m.effects("y", scale="odds"), OptionError, "scale must"),
        (lambda m: m.quantiles("y", n_boot=0).sensitivity(), OptionError, "hold none"),
    ],
)
def test_bad_questions(call, error, message):
    with pytest.raises(error, match=message):
        call(competing_study()[1])


@pytest.mark.parametrize("share", [0.85, 1.0])
def test_a_wave_of_dropout_is_undone_or_named(share):
    rng, n = np.random.default_rng(0), 20_000
    z, w = rng.integers(2, size=(2, n))
    event = rng.exponential(10 * np.exp(-1.5 * z))
    lost = np.where(rng.random(n) < np.where(z * w, share, 0.3), 1, 5)
    data = pd.DataFrame({"w": w, "z": z, "t": np.minimum(event, lost), "e": event < lost})
    ask = isoate.match("w ~ z", data).survival
    weighted = ask("t", "e", 4, n_boot=0)
    if share == 1:
        assert "chance of staying" in str(weighted.warnings)
    else:
        assert abs(weighted.tvalues["RD(4)"]) < 3 and not weighted.warnings


def test_slips_that_would_give_a_wrong_number_are_named():
    data, matched = competing_study()
    assert "look like codes" in str(matched.rates("status", "time", n_boot=0).warnings)
    counts = np.random.default_rng(0).poisson(0.3, len(data))
    assert not matched.rates(counts, "time", n_boot=0).warnings
    words = data.status.map({0: "censored", 1: "relapse", 2: "lost to follow-up"})
    with pytest.raises(isoate.DataError, match="sounds like"):
        matched.survival("time", words, cause="relapse")
    with pytest.raises(OptionError, match="gives the time or the event"):
        matched.survival("time", "event", censoring="x + event")
    rare = matched.survival("time", data.index % 50 == 0, 6, n_boot=0)
    assert "far too small" in str(rare.transform(lambda p: 100 * p["RD(6)"]).warnings[-1])


def two_arms(time, event):
    data = pd.DataFrame({"time": time, "event": event, "t": np.arange(len(time)) % 2})
    return data, isoate.match("t ~ 1", data, checks=False)


def test_the_restricted_mean_runs_on_to_a_horizon_after_the_last_event():
    time = np.append(np.arange(1.0, 25), np.full(40, 60.0))
    data, matched = two_arms(time, time < 60)
    found = matched.survival("time", "event", horizon=50, censoring=False, **QUICK).params
    expected = data.time.clip(upper=50).groupby(data.t).mean()
    np.testing.assert_allclose(found[["RMST0", "RMST1"]], expected)


def test_before_its_first_event_an_arms_band_is_clopper_and_pearsons():
    time = np.arange(1.0, 61)
    _, matched = two_arms(time, time > 6)
    curves = matched.survival("time", "event", 30, censoring=False, **QUICK).curves
    early = curves.set_index(["arm", "time"]).loc["treated", 2.0]
    assert early["lower"] == pytest.approx(stats.binomtest(30, 30).proportion_ci().low)


def test_a_rate_has_the_error_of_a_ratio():
    rng = np.random.default_rng(0)
    time = rng.exponential(2, 2000)
    data, matched = two_arms(time, rng.poisson(time))
    own = data[data.t == 1]
    rate = own.event.sum() / own.time.sum()
    error = np.linalg.norm(own.event - rate * own.time) / own.time.sum()
    found = matched.rates("event", "time", per=1, **QUICK)
    assert found.bse["Rate1"] == pytest.approx(error, rel=0.002)


def alike_or_not(n=20_000):
    """Return rows in which only the product of two coins matters."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(n, 3)), columns=["a", "b", "t"])
    return data, (data.a == data.b).to_numpy(), rng


def test_censoring_that_depends_on_a_product_is_found():
    data, alike, rng = alike_or_not()
    event = rng.exponential(np.where(alike, 0.5, 3))
    leaves = rng.exponential(np.where(alike * data.t, 0.6, 5))
    data = data.assign(time=np.minimum(event, leaves), event=event < leaves)
    found = isoate.match("t ~ a + b", data).survival("time", "event", 1, **QUICK)
    assert abs(found.params["RD(1)"]) < 3 * found.bse["RD(1)"] < 0.04  # unweighted, it is -0.08


def test_missing_outcomes_that_depend_on_a_product_are_found():
    data, alike, rng = alike_or_not()
    outcome = 2 * data.t * alike + rng.normal(size=len(data))
    data["y"] = outcome.where(rng.random(len(data)) < 0.7 + 0.25 * alike)
    found = isoate.match("t ~ a + b", data).effect("y", **QUICK)
    assert abs(found.params["ATE"] - 1) < 3 * found.bse["ATE"] < 0.08  # dropped, they give 1.15
