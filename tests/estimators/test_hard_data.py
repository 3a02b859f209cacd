"""Skewed covariates, tied scores and effects that vary."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_ndtr, ndtr, ndtri

from isoate import AIPW, IPW, NearestNeighborMatching, OverlapError, RadiusMatching, Stratification
from tests.support import fit, quietly, said, small_frame


@pytest.mark.parametrize("estimator", [IPW, AIPW, NearestNeighborMatching])
@pytest.mark.parametrize("index", [27, 37.8, 38.3, 300])  # 1 - p is subnormal near 38
def test_a_probit_far_in_its_tail(frame, estimator, index):
    plain = fit("y ~ t | x", frame, IPW, link="probit")
    at_zero, at_one = ndtri(plain.predict({"x": [0.0, 1.0]}))
    frame.loc[400] = frame.loc[frame.t.idxmax()]
    frame.loc[400, "x"] = (index - at_zero) / (at_one - at_zero)
    results = fit("y ~ t | x", frame, estimator, link="probit")
    assert np.isfinite([results.params, results.bse]).all()
    np.testing.assert_allclose(results.propensity[:400], plain.propensity, rtol=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_a_weighted_probit_of_a_skewed_covariate_is_the_maximum(seed):
    rng = np.random.default_rng(seed)
    x, v = rng.lognormal(0, 2, 1000), rng.uniform(0.5, 2, 1000)
    t = rng.random(1000) < expit(0.3 * np.log(x))
    data = pd.DataFrame({"x": x / x.std(), "t": t, "v": v, "y": rng.normal(size=1000)})
    best = minimize(lambda b: -v @ log_ndtr((2 * t - 1) * (b[0] + b[1] * data.x)), [0, 0]).x
    results = fit("y ~ t | x", data, IPW, link="probit", weights="v", estimand="ato")
    np.testing.assert_allclose(results.propensity, ndtr(best[0] + best[1] * data.x), atol=1e-5)


def test_a_heavily_tied_score_keeps_its_strata():
    rng = np.random.default_rng(0)
    b = rng.binomial(1, 0.85, 1000)
    t = rng.binomial(1, 0.2 + 0.5 * b)
    data = pd.DataFrame({"b": b, "t": t, "y": t + 3 * b + rng.normal(size=1000)})
    means = data.groupby(["b", "t"]).y.mean().unstack()
    for on in ("score", "covariate"):
        results = fit("y ~ t | b", data, Stratification, on=on)
        assert results.params["ATE"] == pytest.approx((means[1] - means[0]) @ np.bincount(b) / 1000)


@pytest.mark.parametrize("pair", [("ate", "ate"), ("att", "atc"), ("atc", "att"), ("ato", "ato")])
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + age", {"n_strata": 2}),
        ("x + age", {"n_strata": 60, "link": "probit"}),
        ("I(age > 25) + g", {}),
        ("x", {"exact": "g", "trim": 0.3}),
        ("age", {"on": "covariate", "n_strata": 30}),
    ],
)
def test_swapping_the_arms_negates_the_stratified_effect(pair, terms, options):
    first, second = (
        fit(
            f"y ~ t | {terms}", small_frame(301), Stratification, estimand=x, treated=arm, **options
        )
        for x, arm in zip(pair, (1, 0), strict=True)
    )
    assert first.params.iloc[0] == pytest.approx(-second.params.iloc[0])
    assert first.bse.iloc[0] == pytest.approx(second.bse.iloc[0])


def error_over_spread(build):
    with quietly():
        fits = [build(np.random.default_rng(s)).fit(n_boot=0, checks=False) for s in range(300)]
    return np.mean([x.bse.iloc[0] for x in fits]) / np.std([x.params.iloc[0] for x in fits])


def test_the_error_of_radius_matching_on_discrete_covariates():
    def build(rng):
        x = rng.integers(2, size=(1000, 5))
        t = rng.random(1000) < expit((x - 0.5) @ [0.8, 0.5, -0.5, 0.3, 0])
        return RadiusMatching(x @ [1, 1, 1, -1, 1] + t + rng.normal(size=1000), t, x, radius=0.05)

    assert error_over_spread(build) == pytest.approx(1, abs=0.13)  # three Monte Carlo errors


@pytest.mark.parametrize("estimand", ["att", "atc"])
def test_the_error_of_nearest_neighbours_when_the_effect_varies(estimand):
    def build(rng):
        x = rng.normal(size=(1000, 2))
        t = rng.random(1000) < expit(0.5 * x[:, 0])
        y = (3 * t - 1) * 2 * x[:, 1] + rng.normal(size=1000)
        return NearestNeighborMatching(y, t, x, estimand=estimand)

    assert error_over_spread(build) == pytest.approx(1, abs=0.13)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(NearestNeighborMatching, {}), (RadiusMatching, {"radius": 0.05}), (IPW, {}), (AIPW, {})],
)
def test_the_advice_on_poor_overlap_works(estimator, options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    t = rng.random(2000) < expit(4 * x - 1)
    data = pd.DataFrame({"x": x, "t": t, "y": t + x + rng.normal(size=2000)})
    advice = said(fit("y ~ t | x", data, estimator, **options))
    assert ("estimand='ato'" in advice) == (estimator in (IPW, AIPW))
    assert "trim='optimal'" in advice
    for remedy in [{"trim": "optimal"}] + [{"estimand": "ato"}] * ("'ato'" in advice):
        results = fit("y ~ t | x", data, estimator, **options, **remedy)
        assert not results.warnings
        assert abs(results.params.iloc[0] - 1) < 3 * results.bse.iloc[0]


def test_the_error_of_radius_matching_with_thin_windows():
    def build(rng):
        x = rng.normal(size=600)
        t = rng.random(600) < expit(x - 1)
        return RadiusMatching(t + rng.normal(size=600), t, x, radius=0.004)

    assert error_over_spread(build) == pytest.approx(1, abs=0.13)


def test_a_discrete_score_points_to_the_bootstrap(frame):
    for terms, is_noted in (("g + I(x > 0)", True), ("x", False)):
        results = fit(f"y ~ t | {terms}", frame, RadiusMatching, radius=0.05)
        assert ("the estimate jumps" in said(results)) == is_noted


@pytest.mark.parametrize("folds", [None, 3])
def test_a_risk_outside_0_and_1_is_refused(folds):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    rows = pd.DataFrame(
        {"x": x, "t": rng.random(1000) < expit(2 * x), "y": x > rng.normal(size=1000)}
    )
    rows.loc[0] = 6.0, False, False  # a control whose score is all but 1
    with quietly(), pytest.raises(OverlapError, match=r"outside the outcome's range.*trim="):
        AIPW.from_formula("y ~ t | x", rows, folds=folds).fit(n_boot=0, rng=0, checks=False)
    trimmed = fit("y ~ t | x", rows, AIPW, folds=folds, trim=0.1)
    assert abs(trimmed.tvalues["ATE"]) < 3
    assert fit("y ~ t | x", rows, IPW).params[1:].between(0, 1).all()
