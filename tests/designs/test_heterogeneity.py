"""The effect's slopes and curves, and the raw gap's parts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import isoate
from isoate import FormulaError, OptionError
from tests.inference.test_bootstrap import resample
from tests.studies.modification import varying
from tests.support import BASIC, fit, said, study_frame, warned

pytestmark = pytest.mark.usefixtures("without_warnings")


@pytest.fixture
def frame():
    return study_frame()


@pytest.fixture(scope="module")
def study():
    data = pd.DataFrame(varying(3000, np.random.default_rng(0), curved=True))
    return data, isoate.match("w ~ x + z", data, flexible=True)


def test_slopes_and_curves_equal_doubleml_on_the_same_signal(study):
    import patsy
    from doubleml.utils import DoubleMLBLP

    data, matched = study
    effect = matched.effect("y", n_boot=0)
    influence = effect.influence_values["ATE"].to_numpy()
    signal = effect.params["ATE"] + influence - influence.mean()
    theirs = (
        DoubleMLBLP(signal, patsy.dmatrix("x + z", data, return_type="dataframe")).fit().summary
    )
    ours = matched.heterogeneity("y", "x + z", n_boot=0)
    np.testing.assert_allclose(ours.params, theirs["coef"])
    # Ours allow for leverage, and for the choice of terms as the effect's own error does.
    allowance = effect.bse["ATE"] / (np.linalg.norm(influence) / effect.nobs)
    np.testing.assert_allclose(ours.bse, allowance * theirs["std err"], rtol=0.02)
    assert ours.wald_test().statistic == pytest.approx(ours.wald_test("x = 0, z = 0").statistic)

    # A natural spline, by its truncated powers.
    knots = np.quantile(data.x, [0.05, 0.5, 0.95], method="inverted_cdf")

    def basis(x):
        cubes = [
            ((x - k).clip(0) ** 3 - (x - knots[2]).clip(0) ** 3) / (knots[2] - k) for k in knots[:2]
        ]
        return pd.DataFrame({"one": 1.0, "x": x, "bend": cubes[0] - cubes[1]})

    at = np.array([-1.6, 0, 1])
    curve = DoubleMLBLP(signal, basis(data.x.to_numpy())).fit().confint(basis(at))["effect"]
    found = matched.effect_curve("y", "x", at, knots=3, n_boot=0)
    np.testing.assert_allclose(found.params, curve, atol=2e-3)  # a knot may be one row off


@pytest.mark.parametrize(
    "options", [{}, {"method": "ipw"}, {"estimand": "att"}, {"estimand": "ato"}]
)
def test_a_slope_is_found_where_the_formula_is_wrong(study, options):
    found = isoate.match("w ~ x + z", study[0], **options).heterogeneity("y", "x", n_boot=40, rng=0)
    assert (
        np.abs(found.params - [1, 0.5]) < 3 * found.bse
    ).all() and "BalanceWarning" not in warned(found)
    np.testing.assert_allclose(
        found.bse_bootstrap, found.bse, rtol=0.35
    )  # 40 draws have 11% of noise


def test_a_curve_of_two_knots_is_the_line(study):
    line = study[1].heterogeneity("y", "x", n_boot=0)
    curve = pickle.loads(pickle.dumps(study[1].effect_curve("y", "x", [0, 1], 2, n_boot=0)))
    np.testing.assert_allclose(curve.params, line.params.cumsum())
    assert curve.test_equal().statistic == pytest.approx(line.tvalues["x"] ** 2)
    assert "the curve is flat has p < 0.001" in said(curve)
    along = study[1].effect_curve("y", "propensity", n_boot=0).params
    assert along.index[0].startswith("propensity=0.") and along.iloc[-1] > along.iloc[0]


def test_a_modifier_outside_the_match_is_matched_too(study):
    found = isoate.match("w ~ z", study[0], flexible=True).heterogeneity("y", "x", n_boot=0)
    np.testing.assert_allclose(
        found.params, study[1].heterogeneity("y", "x", n_boot=0).params, atol=0.01
    )
    assert "matched again" in said(found)


def test_a_level_that_one_arm_barely_has_warns(frame):
    frame["rare"] = (frame.index < 40) & ((frame.t == 0) | (frame.t.cumsum() < 3))
    found = isoate.match("t ~ x + rare", frame).heterogeneity("y", "rare", n_boot=0)
    assert "rests on an effective number" in str(found.warnings)


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda m: m.heterogeneity("y", "t"), FormulaError, "is among 't'"),
        (lambda m: m.heterogeneity("y", "y"), FormulaError, "is among 'y'"),
        (lambda m: m.heterogeneity("y", 3), OptionError, "on must be terms"),
        (lambda m: m.effect_curve("y", "g"), OptionError, "one number"),
        (lambda m: m.effect_curve("y", "age", at=200), OptionError, "18 to 69"),
        (lambda m: m.effect_curve("y", "age", knots=1), OptionError, "knots must"),
    ],
)
def test_bad_modifiers(frame, ask, error, message):
    with pytest.raises(error, match=message):
        ask(isoate.match("t ~ x + age", frame))


def test_the_raw_gap_is_welchs_and_its_draws_are_the_fits(frame):
    results = isoate.IsotonicMatching.from_formula(BASIC, frame).fit(n_boot=3, rng=7)
    parts = pickle.loads(pickle.dumps(results)).decomposition()
    assert parts.tvalues["Raw"] == pytest.approx(
        stats.ttest_ind(frame.y[frame.t == 1], frame.y[frame.t == 0], equal_var=False).statistic
    )
    np.testing.assert_allclose(parts.summary_frame().loc["ATE"], results.summary_frame().loc["ATE"])
    assert parts.params["Explained"] == pytest.approx(parts.params["Raw"] - parts.params["ATE"])
    assert parts.bse["Explained"] < parts.bse["Raw"] / 2
    gap = resample(frame, 1).groupby("t").y.mean().diff().iloc[1]
    assert parts.bootstrap_draws["Raw"][1] == pytest.approx(gap)
    assert f"Raw difference {parts.params['Raw']:.4f}" in said(results).replace("  ", " ")
    assert fit("y ~ t | 1", frame).decomposition().bse["Explained"] < 0.01 * parts.bse["Raw"]


def test_a_modifier_in_few_clusters_or_with_few_events_warns(frame):
    matched = isoate.match("t ~ x", frame.assign(few=frame.school < 2), groups="school")
    found = matched.heterogeneity("y", "few", n_boot=0)
    assert "clusters in the" in str(found.warnings) and found.df.iloc[1] < 3
    assert "events in the" in str(matched.heterogeneity("I(y > 3.2)", "x", n_boot=0).warnings)


def test_a_heap_at_zero_takes_one_knot(study):
    data = study[0].assign(pay=study[0].z.where(study[0].z > 0.8, 0))
    data["y"] += data.w * 3 * (data.pay > 0)
    curve = isoate.match("w ~ x + z + pay", data).effect_curve("y", "pay", n_boot=0)
    at = curve.params.index.str.removeprefix("pay=").astype(float)
    assert at[0] == 0 and at[1] > 0.75
    assert (np.abs(curve.params - (1 + 3 * (at > 0))) < 3.5 * curve.bse).all()


def test_a_bias_that_only_explained_would_show_is_a_warning():
    rng, n = np.random.default_rng(0), 4000
    x, z = rng.normal(size=(2, n))
    data = pd.DataFrame({"y": rng.normal(size=n), "t": rng.random(n) < 0.5, "x": x, "z": z})
    results = fit("y ~ t | x + z", data)
    bias = 0.5 * results.bse["ATE"]  # too little for the effect's own check
    results._metadata = results._metadata.with_effect(corrected=results.params["ATE"] - bias)
    assert not results.warnings and "outside its interval" in str(results.decomposition().warnings)


def test_rows_of_high_leverage_widen_a_slopes_error_as_hc2_does():
    from statsmodels.api import OLS

    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 300))
    x[:3], y[:3] = 30, (8, 0, -8)
    matched = isoate.match("w ~ x", {"x": x, "y": y, "w": np.arange(300) % 2})
    influence = matched.effect("y", n_boot=0).influence_values["ATE"].to_numpy()
    theirs = OLS(influence, np.column_stack([np.ones(300), x])).fit()
    assert theirs.HC2_se[1] > 1.15 * theirs.HC0_se[1]
    ours = matched.heterogeneity("y", "x", n_boot=0)
    assert ours.bse["x"] == pytest.approx(theirs.HC2_se[1], rel=0.1)
