"""Every default estimate is a plain statistic of the weights in its own matched_data()."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.special import expit

import isoate
from tests.reference import calibrated
from tests.support import REFERENCE, words

pytestmark = pytest.mark.usefixtures("without_warnings")
QUICK = {"n_boot": 0}
MATCHES = [
    {},
    {"estimand": "att", "weights": "v", "groups": "school"},
    {"estimand": "ato", "exact": "g"},
    {"estimand": "atc", "exact": "cell"},
    {"trim": 0.2, "adjust": "v"},
    {"method": "ipw", "weights": "v"},
    {"method": "nearest"},
    {"method": "nearest", "replace": True, "exact": "g", "estimand": "atc"},
]


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(0), 900
    data = calibrated.cohort(n)
    return data.assign(
        v=rng.uniform(0.5, 2, n),
        g=rng.choice(["a", "b"], n),
        cell=rng.integers(60, size=n),
        school=rng.integers(80, size=n),
        arm=pd.cut(data.x + rng.logistic(size=n), [-99, -1, 1, 99], labels=["no", "low", "high"]),
        took=1 * (rng.random(n) < 0.2 + 0.5 * data.t + 0.1 * np.tanh(data.x)),
        patchy=data.y.mask(rng.random(n) < expit(data.x - 1.5)),
    )


def reloaded(results):
    file = io.BytesIO()
    results.save(file)
    return isoate.load(io.BytesIO(file.getvalue()))


def means(table, column, arm="t"):
    weights = table["matching_weights"]
    assert weights.min() >= 0
    totals = (weights * table[column]).groupby(table[arm], observed=True).sum()
    return totals / weights.groupby(table[arm], observed=True).sum()


@pytest.mark.parametrize("method", calibrated.METHODS)
def test_a_weighted_mean_survfit_and_coxph_in_r_give_our_estimates(method):
    stored = pd.read_csv(REFERENCE / "calibrated_rows.csv")
    theirs = pd.read_csv(REFERENCE / "calibrated.csv", comment="#", index_col=[0, 1]).loc[method]
    answers = calibrated.answers(stored, method)
    ours = pd.concat([each.params for each in answers.values()])
    np.testing.assert_allclose(ours[theirs.index], theirs["value"], rtol=0, atol=1e-8)
    for question, results in answers.items():
        weights = results.matched_data()["matching_weights"]
        np.testing.assert_allclose(weights, stored[f"{method}_{question}"], atol=1e-7)


@pytest.mark.parametrize("options", MATCHES)
def test_means_rates_quantiles_and_curves(rows, options):
    matched = isoate.match("t ~ x + z", rows, **options)
    effect = matched.effect("y", **QUICK)
    assert effect.params.iloc[0] != pytest.approx(effect.uncorrected.params.iloc[0])
    for results in (effect, effect.uncorrected)[: 1 if "adjust" in options else 2]:
        for each in (results, reloaded(results)):
            np.testing.assert_allclose(means(each.matched_data(), "y"), each.params.iloc[1:])
    np.testing.assert_array_equal(effect.implied_weights, effect.matching_weights)

    rates = matched.rates("event", "time", per=1, **QUICK)
    table = reloaded(rates).matched_data()
    np.testing.assert_allclose(means(table, "event") / means(table, "time"), rates.params.iloc[:2])

    quantiles = matched.quantiles("y", 0.3, **QUICK)
    table = quantiles.matched_data().sort_values("y")
    reached = table.groupby("t")["matching_weights"].transform(lambda w: w.cumsum() / w.sum())
    control, treated = table[reached >= 0.3].groupby("t")["y"].first()
    assert quantiles.params.item() == pytest.approx(treated - control)

    survival = matched.survival("time", "event", 6, censoring=False, **QUICK)
    table = reloaded(survival).matched_data()
    for arm, name in enumerate(("control", "treated")):
        own = table[table["t"] == arm]
        weights = own["matching_weights"]
        curve = survival.curves.query(f"arm == {name!r} and 0 < time <= 20")
        hazards = [
            weights[(own["time"] == t) & (own["event"] == 1)].sum()
            / weights[own["time"] >= t].sum()
            for t in curve["time"]
        ]
        np.testing.assert_allclose(curve["survival"], np.cumprod(1 - np.array(hazards)), atol=1e-12)
        risk = 1 - curve.query("time <= 6")["survival"].iloc[-1]
        assert survival.params[f"Risk{arm}(6)"] == pytest.approx(risk)


def test_the_weights_do_not_depend_on_the_times_or_levels_asked_for(rows):
    matched = isoate.match("t ~ x + z", rows)
    risks = [matched.survival("time", "event", at, censoring=False, **QUICK) for at in (3, [8, 9])]
    quantiles = [matched.quantiles("y", q, **QUICK) for q in (0.2, [0.5, 0.6])]
    for first, second in (risks, quantiles):
        pd.testing.assert_series_equal(first.matching_weights, second.matching_weights)
        assert not np.allclose(first.matching_weights, matched.matching_weights)


@pytest.mark.parametrize("method", calibrated.METHODS)
@pytest.mark.parametrize("by", [None, "g"])
def test_for_the_att_the_treated_keep_their_sampling_weights(rows, method, by):
    matched = isoate.match("t ~ x + z", rows, estimand="att", weights="v", method=method)
    table = matched.effects("y", by=by, **QUICK).matched_data().query("t == 1")
    factors = table["matching_weights"] / table["v"]
    np.testing.assert_allclose(factors, factors.iloc[0])


def test_each_subgroup_has_its_own_weights(rows):
    results = isoate.match("t ~ x + z", rows).effects("y", by="g", **QUICK)
    for each in (results, reloaded(results), results.uncorrected):
        found = [means(own, "y").diff().iloc[1] for _, own in each.matched_data().groupby("g")]
        np.testing.assert_allclose(found, each.params)


@pytest.mark.parametrize("by", [None, "g"])
def test_the_late_is_a_ratio_of_weighted_means(rows, by):
    results = isoate.LATE("y ~ took | x + z", rows, instrument="t").fit(by=by, **QUICK)
    for each in (results, reloaded(results), results.uncorrected):
        table = each.matched_data()
        groups = [own for _, own in table.groupby(by)] if by else [table]
        for own, found in zip(groups, each.params.to_numpy().reshape(-1, 3), strict=True):
            itt, first_stage = (means(own, name).diff().iloc[1] for name in ("y", "took"))
            np.testing.assert_allclose([itt / first_stage, itt, first_stage], found)
    assert "Treated: t = 1" in words(results.table_one())


def test_several_arms(rows):
    results = isoate.multi_arm("y ~ arm | x + z", rows, **QUICK)
    for each in (results, reloaded(results), results.uncorrected):
        table = each.matched_data()
        np.testing.assert_allclose(means(table, "y", "arm"), each.params.iloc[:3])
        balance = each.balance().xs("x", level=1)["mean_after"]
        np.testing.assert_allclose(means(table, "x", "arm"), balance)
    complete = rows.assign(event=1)
    risks = isoate.multi_arm("time ~ arm | x + z", complete, event="event", at=5, **QUICK)
    table = risks.matched_data().assign(early=lambda each: each["time"] <= 5)
    np.testing.assert_allclose(means(table, "early", "arm"), risks.params.iloc[:3])
    with pytest.raises(isoate.OptionError, match="no two matched arms"):
        results.table_one()


@pytest.mark.parametrize("question", ["target", "missing", "missing, matched"])
def test_a_target_and_missing_outcomes(rows, question):
    options = {"target": rows[rows.x > -0.5][["x", "z"]]} if question == "target" else {}
    asked = {"censoring": True} if question == "missing, matched" else {}
    results = isoate.match("t ~ x + z", rows, **options).effect("patchy", **asked, **QUICK)
    for each in (results, reloaded(results)):
        table = each.matched_data()
        assert table.index.equals(rows["patchy"].dropna().index)
        np.testing.assert_allclose(means(table, "patchy"), each.params.iloc[1:])


@pytest.mark.parametrize("unit", ["id", None])
def test_a_panels_cells(rows, unit):
    people = rows.assign(id=rows.index, start=rows.t * (2 + rows.index % 2))
    waves = [people.assign(wave=w, y=people.y * w + np.cos(w * people.id)) for w in (1, 2, 3)]
    waves = pd.concat(waves, ignore_index=True)
    model = isoate.DifferenceInDifferences("y ~ start | x + z", waves, unit=unit, time="wave")
    results = model.fit(**QUICK)
    found = pd.Series(0.0, results.group_time().params.index)
    keys = ["cohort", "period", "contrast", "sign"]
    for (cohort, period, _, sign), own in results.matched_data().groupby(keys):
        found[f"ATT({cohort}, {period})"] += sign * means(own, "value", "treated").diff().iloc[1]
    np.testing.assert_allclose(found, results.group_time().params)


@pytest.mark.parametrize("question", ["effect", "survival", "rates", "quantiles"])
def test_balance_table_one_and_the_plots_describe_the_estimates_weights(rows, question):
    asked = {"survival": ("time", "event"), "rates": ("event", "time")}.get(question, ("y",))
    results = getattr(isoate.match("t ~ x + z", rows), question)(*asked, **QUICK)
    table = results.matched_data()
    control, treated = means(table, "z")
    weights = table["matching_weights"][table["t"] == 1]
    for each in (results, reloaded(results), copy.copy(results).remove_data()):
        balance = each.balance().loc["z"]
        np.testing.assert_allclose(
            balance[["mean_control_after", "mean_treated_after"]], [control, treated]
        )
        size = each.overlap().loc["treated", "effective_n"]
        assert size == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert results.table_one().as_frame().loc["z, mean", "Treated after"] == pytest.approx(treated)
    drawn = results.plot_balance(sort=None).axes[0].lines[1].get_xdata()
    np.testing.assert_allclose(drawn[::-1], results.balance()["smd_after"].abs())
    assert results.plot_overlap().axes
    pyplot.close("all")


def test_estimates_with_no_single_set_of_weights_say_so(rows):
    matched = isoate.match("t ~ x + z", rows)
    for results in (
        matched.effects(["y", "v"], **QUICK),
        matched.effects("y", each=["g", "took"], **QUICK),
        matched.heterogeneity("y", "x", **QUICK),
        matched.quantiles("y", 0.5, **QUICK).remove_data(),
    ):
        with pytest.raises(isoate.OptionError, match="one weight for each"):
            results.matched_data()
