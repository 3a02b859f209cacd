import pickle

import numpy as np
import pytest
import statsmodels.api as sm

import isoate
from isoate import (
    AIPW,
    IPW,
    IsotonicMatching,
    NearestNeighborMatching,
    RadiusMatching,
    Stratification,
)
from tests.support import BASIC, LALONDE, assert_same, fit, quietly, said, warned

pytestmark = pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (IsotonicMatching, {}),
        (NearestNeighborMatching, {"n_matches": 2}),
        (RadiusMatching, {"radius": 0.05}),
        (Stratification, {"link": "probit"}),
        (IPW, {}),
        (AIPW, {"link": "probit"}),
    ],
)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_the_same_results_interface(frame, estimator, options, estimand):
    frame.loc[2, "x"] = np.nan
    with quietly():
        results = estimator.from_formula(BASIC, frame, estimand=estimand, **options).fit(
            **({} if estimator is NearestNeighborMatching else {"n_boot": 10})
        )
    effect, control, treated = results.params
    assert results.params.index.tolist() == [estimand.upper(), "POM0", "POM1"]
    assert effect == pytest.approx(treated - control)
    assert abs(effect - 1) < 4 * results.bse.iloc[0] < 1
    assert results.t_test("POM1 = POM0").sd.item() == pytest.approx(results.bse.iloc[0])
    assert "Dropped 1 row with missing values (x: 1)" in said(results)
    used, weights = frame.dropna(), results.matching_weights
    np.testing.assert_allclose(weights.groupby(used["t"]).sum(), results.nobs)
    if estimator is not AIPW:
        wls = sm.WLS(used["y"], sm.add_constant(used["t"]), results.implied_weights).fit()
        assert wls.params["t"] == pytest.approx(effect)
        # With the correction, each mean draws on the slopes of both arms.
        assert estimator is IsotonicMatching or wls.params["const"] == pytest.approx(control)
    np.testing.assert_allclose(results.predict(used), results.propensity)
    balance = results.balance().abs().mean()
    assert balance["smd_after"] < balance["smd_before"] / 2
    assert results.overlap()["n"].sum() == 399
    assert f"{effect:.3f}" in isoate.compare([results]).as_latex()
    assert said(pickle.loads(pickle.dumps(results))) == said(results)


def test_the_same_invariances(frame, estimator, options):
    base = fit(BASIC, frame, estimator, estimand="att", **options)
    moved = frame.assign(y=frame.y + 1e6, x=frame.x * 1e9, age=frame.age + 1990)
    assert_same(base, fit(BASIC, moved[::-1], estimator, estimand="att", **options), 1e-6)
    with quietly():
        model = estimator(frame.y, frame.t, frame[["x", "age", "g"]], estimand="att", **options)
        assert_same(base, model.fit(n_boot=0))
    swapped = fit("I(-y) ~ t | x + age + g", frame, estimator, estimand="atc", treated=0, **options)
    assert_same(base, swapped, 1e-6)
    assert fit(BASIC, frame.assign(y=3.3), estimator, **options).params["ATE"] == 0


@pytest.mark.parametrize("option", [{"weights": "v"}, {"groups": "school"}])
def test_weights_and_clusters_are_honoured_or_refused(frame, estimator, options, option):
    if estimator is NearestNeighborMatching:
        with pytest.raises(isoate.OptionError, match="cannot honour"):
            fit(BASIC, frame, estimator, **option)
        return
    plain, results = (fit(BASIC, frame, estimator, **options, **extra) for extra in ({}, option))
    assert results.bse["ATE"] != pytest.approx(plain.bse["ATE"])
    assert (results.params["ATE"] == plain.params["ATE"]) == ("groups" in option)


def test_the_same_errors_and_warnings(frame, lalonde, estimator, options):
    with pytest.raises(isoate.OverlapError):
        fit(BASIC, frame.assign(t=frame.x > 0), estimator, **options)
    with pytest.raises(isoate.OptionError, match="Did you mean 'estimand'"):
        estimator(frame.y, frame.t, frame.x, estimands="att", **options)
    assert "OverlapWarning" in warned(fit(LALONDE, lalonde, estimator, **options))
