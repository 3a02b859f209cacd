"""Difference in differences, instruments, and clusters in two ways."""

import copy
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import isoate
from isoate import LATE, DataError, OptionError
from tests.inference.test_bootstrap import resample
from tests.studies.panels import PANEL, adoption, offers
from tests.support import BASIC, REFERENCE, fit, said, study_frame, warned

pytestmark = pytest.mark.usefixtures("without_warnings")


@pytest.fixture
def frame():
    return study_frame()


COVARIATES = "y ~ first | x + z"


def did(formula, data, n_boot=0, **options):
    model = isoate.DifferenceInDifferences.from_formula(formula, data, **(PANEL | options))
    return model.fit(n_boot=n_boot, rng=7)


@pytest.fixture(scope="module")
def panel():
    return pd.DataFrame(adoption(300, np.random.default_rng(0)))


@pytest.mark.parametrize("comparison", ["never", "not-yet"])
@pytest.mark.parametrize("anticipation", [0, 1])
def test_without_covariates_it_equals_diff_diff(comparison, anticipation):
    theirs = pd.read_csv(REFERENCE / "staggered.csv", comment="#", dtype={"name": str})
    theirs = theirs[(theirs.comparison == comparison) & (theirs.anticipation == anticipation)]
    rows = pd.read_csv(REFERENCE / "staggered_rows.csv")
    ours = did("y ~ first | 1", rows, time="year", comparison=comparison, anticipation=anticipation)
    assert theirs.table.nunique() >= 2
    for table, own in theirs.set_index("name").groupby("table"):
        found = getattr(ours, table)().summary_frame()
        pd.testing.assert_frame_equal(
            found[["coef", "std_err"]].sort_index(),
            own[["coef", "std_err"]].sort_index(),
            check_names=False,
        )


def test_the_overall_effect_and_its_influence_by_hand(panel):
    found = did("y ~ first | 1", panel)
    wide = panel.pivot(index=["id", "first"], columns="period", values="y").reset_index("first")

    def overall(weights):
        def mean(values, cohort):
            return np.average(values, weights=weights * (wide["first"] == cohort))

        changes = {g: wide[list(range(g, 7))].mean(axis=1) - wide[g - 1] for g in (3, 4, 6)}
        sizes = [weights @ (wide["first"] == g) for g in changes]
        return np.average([mean(x, g) - mean(x, 0) for g, x in changes.items()], weights=sizes)

    assert found.params["ATT"] == pytest.approx(overall(np.ones(300)))
    slow = [300 * (overall(1 + h) - overall(1 - h)) / 2e-4 for h in 1e-4 * np.eye(300)[:8]]
    np.testing.assert_allclose(found.influence_values["ATT"][:8], slow, atol=1e-6)


@pytest.mark.parametrize("flexible", [False, True])
def test_a_cell_is_the_att_on_the_changes(panel, flexible):
    found = did(COVARIATES, panel, flexible=flexible).group_time().summary_frame()
    base, later = (panel[panel.period == t].set_index("id") for t in (3, 5))
    rows = base.assign(change=later.y - base.y, on=base["first"] == 4).query("first in (0, 4)")
    alone = fit("change ~ on | x + z", rows, estimand="att", flexible=flexible).summary_frame()
    np.testing.assert_allclose(found.loc["ATT(4, 5)"].iloc[:2], alone.iloc[0, :2])


@pytest.mark.usefixtures("close_draws")
def test_a_draw_resamples_units_and_matches_again(panel):
    draws = did(COVARIATES, panel, n_boot=2, flexible=False).bootstrap_draws
    for draw, row in draws.iterrows():
        chosen = resample(pd.DataFrame({"id": range(300)}), draw).reset_index(drop=True)
        rows = chosen.rename_axis("copy").reset_index().merge(panel)
        assert row["ATT"] == pytest.approx(
            did(COVARIATES, rows, unit="copy", flexible=False).params["ATT"]
        )


def as_dates(values, kind):
    dates = pd.to_datetime(
        (2000 + values**2).where(values > 0).astype("Int64").astype(str),
        format="%Y",
        errors="coerce",
    )
    return dates.dt.to_period("Y") if kind == "periods" else dates


@pytest.mark.parametrize(
    "recode",
    [
        lambda d: d.assign(first=(d["first"] > 0) & (d.period >= d["first"])),
        lambda d: d.assign(first=d["first"].where(d["first"] > 0), id="u" + d.id.astype(str)),
        lambda d: d.assign(first=d["first"].replace(0, 99)).sample(frac=1, random_state=0),
        lambda d: d.assign(first=as_dates(d["first"], "dates"), period=as_dates(d.period, "dates")),
        lambda d: d.assign(
            first=as_dates(d["first"], "periods"), period=as_dates(d.period, "periods")
        ),
        lambda d: d.assign(**{k: as_dates(d[k], "dates").dt.date for k in ("first", "period")}),
        lambda d: pd.concat([d, d[d.id < 5].assign(id=d.id + 900, first=1)], ignore_index=True),
    ],
)
def test_every_way_to_write_a_panel_gives_the_same(panel, recode):
    ours, theirs = (did("y ~ first | 1", d).event_study() for d in (panel, recode(panel)))
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame())


def test_an_unbalanced_panel_uses_the_units_seen_twice(panel):
    rows = panel[(panel.id % 4 > 0) | (panel.period != 5)]
    found = did("y ~ first | 1", rows)
    cells, whole, kept = (
        x.group_time()
        for x in (found, did("y ~ first | 1", panel), did("y ~ first | 1", panel[panel.id % 4 > 0]))
    )
    assert cells.params["ATT(3, 5)"] == pytest.approx(kept.params["ATT(3, 5)"])
    assert cells.params["ATT(3, 4)"] == pytest.approx(whole.params["ATT(3, 4)"])
    assert "75 units lack an outcome" in said(found) and not found.warnings


def test_repeated_cross_sections_equal_the_regression(panel):
    import statsmodels.formula.api as smf

    rows = panel.query("first in (0, 4) and period in (3, 4)").sample(frac=0.8, random_state=0)
    ours = did("y ~ first | 1", rows, unit=None)
    theirs = smf.ols("y ~ I(first > 0) * period", rows).fit(cov_type="HC0")
    np.testing.assert_allclose(
        [ours.params["ATT"], ours.bse["ATT"]], [theirs.params.iloc[-1], theirs.bse.iloc[-1]]
    )


def test_repeated_cross_sections_are_matched_as_their_mix_changes():
    rng, n = np.random.default_rng(0), 6000
    group, period = rng.integers(2, size=(2, n))
    x = rng.normal(0.5 * group + 0.5 * period * group)
    rows = {"y": x * (1 + period) + group + group * period + rng.normal(size=n), "x": x}
    found = did("y ~ first | x", rows | {"first": group, "period": period}, unit=None)
    assert (
        found.params["ATT"] == pytest.approx(1, abs=3 * found.bse["ATT"]) and found.bse["ATT"] < 0.1
    )


def test_one_treated_unit_gets_the_prediction_interval():
    rows = pd.DataFrame(adoption(30, np.random.default_rng(0), sizes=[1])).query("period < 3")
    found = did("y ~ first | 1", rows, n_boot=400)
    changes = rows.pivot(index="id", columns="period", values="y").diff(axis=1)[2]
    error = changes[1:].std() * np.sqrt(1 + 1 / 29)
    expected = stats.t.interval(0.95, 28, changes[0] - changes[1:].mean(), error)
    np.testing.assert_allclose(found.conf_int().loc["ATT"], expected, atol=0.01 * error)
    assert found.bse_bootstrap["ATT"] == pytest.approx(error, rel=0.12) and not found.n_boot_failed
    assert "SmallSampleWarning" in warned(found)


def test_a_cohort_of_one_state_does_not_stop_the_study():
    rows = pd.DataFrame(adoption(900, np.random.default_rng(0), sizes=[1, 6], clusters=30))
    found = did(COVARIATES, rows, n_boot=20, groups="state", flexible=False)
    assert found.overlap()["method"].tolist() == ["matching", "matching"]
    # A state's shocks give its mean change from the base an error of 0.5 * sqrt(1 + 1 / 5).
    assert found.by_cohort().bse["2"] > 0.4 and not found.n_boot_failed


def test_results_are_saved_drawn_and_compared(panel):
    found = did(COVARIATES, panel, n_boot=5, flexible=False)
    bare = pickle.loads(pickle.dumps(copy.copy(found).remove_data()))
    pd.testing.assert_frame_equal(
        bare.by_period().summary_frame(), found.by_period().summary_frame()
    )
    assert bare.balance().equals(found.balance()) and "Units" in str(isoate.compare([bare]))
    with pytest.raises(OptionError, match="no influence"):
        _ = bare.event_study().influence_values
    study = found.event_study()
    line = study.plot().axes[0].lines[-2]
    assert dict(line.get_xydata()) == {**{float(k): v for k, v in study.params.items()}, -1: 0}
    pyplot.close("all")
    leads = study.wald_test(np.eye(len(study.params))[:4])
    assert found.pretrend_test().pvalue == pytest.approx(leads.pvalue)


def test_a_simultaneous_band_needs_no_draws(frame):
    found = isoate.match("t ~ x", frame).effects("y", by="g", n_boot=0)
    reach = (found.conf_int(simultaneous=True)[1] - found.params) / found.bse
    np.testing.assert_allclose(reach, stats.norm.isf((1 - 0.95 ** (1 / 3)) / 2), rtol=0.01)


@pytest.mark.parametrize(
    ("recode", "options", "message"),
    [
        (lambda d: d.assign(first=d["first"] > 0), {}, "not from when.*status.*first treated"),
        (lambda d: d.assign(first=(d.id == 7) & (d.period == 3)), {}, "id = 7 in 3, and off in 4"),
        (lambda d: pd.concat([d, d[:1]]), {}, "id = 0 has several in period = 1"),
        (lambda d: d.assign(first=d["first"] + d.period), {}, "varies within id"),
        (lambda d: d[d["first"] > 0], {}, "not-yet"),
        (lambda d: d.assign(period="t" + d.period.astype(str)), {}, "need an order"),
        (lambda d: d[d.period == 1], {}, "two periods"),
        (lambda d: d, {"groups": "period"}, "needs one cluster"),
        (lambda d: d, {"time": None}, "time must give one column"),
        (lambda d: d, {"comparison": "all"}, "comparison must"),
    ],
)
def test_bad_panels(panel, recode, options, message):
    with pytest.raises(isoate.IsoateError, match=message):
        did("y ~ first | 1", recode(panel), **options)


def late(data, **options):
    return LATE.from_formula("y ~ took | x + z", data, instrument="offer", **options).fit(n_boot=0)


def test_the_late_is_a_ratio_of_two_matched_effects():
    data = pd.DataFrame(offers(1500, np.random.default_rng(0)))
    found = late(data).uncorrected  # by default, the two effects share one set of weights
    both = isoate.match("offer ~ x + z", data, flexible=False).effects(["y", "took"], n_boot=0)
    ratio = both.transform(lambda p: p["y"] / p["took"])
    expected = pd.concat([ratio.summary_frame(), both.summary_frame()]).iloc[:, :2]
    np.testing.assert_allclose(found.summary_frame().iloc[:, :2], expected, rtol=1e-6)
    for limit in found.conf_int(method="anderson-rubin").loc["LATE"]:
        assert both.t_test([1, -limit]).pvalue == pytest.approx(0.05)
    assert "Estimand: LATE" in said(found) and not late(data).warnings


@pytest.mark.parametrize(("shift", "n_pieces"), [(0, 1), (1, 2)])
def test_a_weak_instruments_set_is_unbounded(shift, n_pieces):
    offer, took = np.arange(400) % 2, np.arange(400) % 402 // 2 % 2
    took[1] = 1
    y = np.random.default_rng(0).normal(size=200).repeat(2) + shift * offer
    found = LATE("y ~ took | 1", {"y": y, "took": took, "z": offer}, instrument="z").fit(n_boot=0)
    pieces = found.conf_int(method="anderson-rubin").loc[["LATE"]].to_numpy()
    assert len(pieces) == n_pieces and pieces[0, 0] == -np.inf and pieces[-1, 1] == np.inf
    assert "WeakInstrumentWarning" in warned(found) and "Anderson-Rubin" in said(found)
    assert "tabular" in found.summary(method="anderson-rubin").as_latex()


def test_one_sided_compliers_are_described():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(offers(4000, rng, compliers=1, always=0))
    found = late(data.assign(took=data.took & (data.x > 0)))
    assert not found.warnings and found.params["First stage"] == pytest.approx(0.5, abs=0.03)
    means = pickle.loads(pickle.dumps(found)).compliers()
    np.testing.assert_allclose(means.loc["x"][:2], [0.85, data.x.mean()], atol=0.06)


def test_bad_instruments(frame):
    with pytest.raises(OptionError, match="isoate.LATE"):
        fit(BASIC, frame, estimand="late")
    with pytest.raises(DataError, match="must be 0 in some rows"):
        LATE("y ~ t | x", frame, instrument="age")
    with pytest.raises(isoate.FormulaError, match="instrument cannot be among"):
        LATE("y ~ t | sex", frame, instrument="sex")


def crossed():
    rng, n = np.random.default_rng(0), 5000
    a, b, x = rng.integers(100, size=n), rng.integers(120, size=n), rng.normal(size=n)
    t = x + rng.normal(size=100)[a] + rng.normal(size=120)[b] > rng.normal(size=n)
    y = x + rng.normal(size=100)[a] + rng.normal(size=120)[b] + rng.normal(size=n)
    return pd.DataFrame({"y": y, "t": t * 1, "x": x, "a": a, "b": b, "both": 1000 * a + b})


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # within pyfixest
@pytest.mark.parametrize(
    "estimator", [isoate.IsotonicMatching, isoate.IPW, isoate.AIPW, isoate.Stratification]
)
def test_two_ways_add_up_and_match_pyfixest(estimator):
    import pyfixest

    data = crossed()
    found, *one_way = (
        fit("y ~ t | x", data, estimator, groups=g).uncorrected
        for g in (["a", "b"], "a", "b", "both")
    )
    a, b, both = (each.bse**2 for each in one_way)
    np.testing.assert_allclose(found.bse**2, a + b - both)
    rows = data.assign(influence=found.influence_values["ATE"])
    theirs = pyfixest.feols("influence ~ 1", rows, vcov={"CRV1": "a + b"}).se()
    assert found.bse["ATE"] == pytest.approx(
        theirs.item(), rel=0.04
    )  # ours has a jackknife's factor


def test_two_ways_have_no_draws():
    data = crossed()
    model = isoate.IsotonicMatching(data.y, data.t, data.x, groups=data[["a", "b"]])
    found = pickle.loads(pickle.dumps(model)).fit()
    assert not found.n_boot and "two ways" in said(found)
    assert found.variance_components.loc["total", "variance"] == pytest.approx(
        found.bse["ATE"] ** 2
    )
    with pytest.raises(OptionError, match="two ways"):
        model.fit("bootstrap")


@pytest.mark.parametrize(
    ("recode", "message"),
    [
        (lambda d: d.assign(first=d["first"].mask(d.id < 9)), "zeros and blanks"),
        (lambda d: d[(d["first"] != 3) | (d.period >= 3)], "ATT leaves it out"),
        (
            lambda d: d.assign(x=d.x + 9 * (d.id < 3), first=d["first"].mask(d.id < 3, 2)),
            "extrapolates",
        ),
    ],
)
def test_what_would_move_the_att_in_silence_is_a_warning(panel, recode, message):
    assert message in str(did(COVARIATES, recode(panel), flexible=False).warnings)


def test_cross_sections_keep_one_target(panel):
    with pytest.raises(OptionError, match="cannot be trimmed"):
        did(COVARIATES, panel, unit=None, trim=0.1)
    rows = panel.query("first in (0, 4) and period in (3, 4)").assign(s=lambda d: d.id % 3)
    rows = rows[(rows.s > 0) | (rows["first"] > 0) | (rows.period == 4)]
    found, kept = (did("y ~ first | 1", d, unit=None, exact="s") for d in (rows, rows[rows.s > 0]))
    assert found.params["ATT"] == pytest.approx(kept.params["ATT"])
    assert "OverlapWarning" in warned(found)


def test_a_two_way_variance_does_not_vanish():
    rng, (a, b) = np.random.default_rng(0), np.indices((30, 30)).reshape(2, -1).repeat(2, axis=1)
    noise = rng.normal(size=(30, 30))
    noise -= noise.mean(axis=0) + noise.mean(axis=1, keepdims=True)  # no row or column has a total
    t = np.arange(1800) % 2
    data = pd.DataFrame(
        {"y": noise[a, b] * t + 1e-3 * rng.normal(size=1800), "t": t, "a": a, "b": b}
    )
    assert fit("y ~ t | 1", data, groups=["a", "b"]).bse["ATE"] > 0.6 / 30


def test_a_lead_in_cross_sections_has_the_sign_of_a_panels():
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(400), 4)
    rows = pd.DataFrame({"id": unit, "t": period + 1, "g": np.where(unit < 40, 4, 0)})
    rows["y"] = rows.t * (unit < 40) + rng.normal(size=400)
    found = [
        isoate.DifferenceInDifferences("y ~ g | 1", rows, time="t", unit=column).fit(n_boot=0)
        for column in ("id", None)
    ]
    pd.testing.assert_series_equal(*(each.event_study().params for each in found))


def test_cohorts_of_one_unit_have_the_variance_of_their_mean():
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(3 * 102), 3)
    rows = pd.DataFrame({"id": unit, "t": period + 1, "g": np.where(unit < 2, unit + 2, 0)})
    variances = []
    for _ in range(100):
        rows["y"] = rng.normal(size=len(rows))
        model = isoate.DifferenceInDifferences("y ~ g | 1", rows, time="t", unit="id")
        variances.append(model.fit(n_boot=0, checks=False).event_study().bse["0"] ** 2)
    # A change has variance 2. The controls' two changes share a period, which adds 1 / 200.
    margin = 3 * np.std(variances) / 10
    assert np.mean(variances) == pytest.approx(1 + 1 / 200, abs=margin)


@pytest.mark.parametrize("trimming", [{"trim": 0.05}, {"no_overlap": "trim"}])
def test_a_level_that_is_trimmed_raises_no_alarm(trimming):
    rng = np.random.default_rng(0)
    x, kind = rng.normal(size=1500), rng.choice(list("abc"), 1500, p=[0.4, 0.4, 0.2])
    treated = (rng.logistic(size=1500) < x) | (kind == "c")
    units = pd.DataFrame({"id": range(1500), "x": x, "kind": kind})
    rows = pd.concat([units.assign(t=0, on=False), units.assign(t=1, on=treated)])
    rows["y"] = rows.on + rows.t * rows.x + rng.normal(size=3000)

    model = partial(isoate.DifferenceInDifferences, "y ~ on | x + kind", rows, unit="id", time="t")
    assert "Only treated units have kind = 'c'" in str(model().fit(n_boot=0).warnings[0])
    results = model(**trimming).fit(n_boot=0)
    assert not warned(results)
    assert abs(results.params.iloc[0] - 1) < 4 * results.bse.iloc[0]
