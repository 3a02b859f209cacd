"""trim, exact, caliper, the overlap estimand and survey strata, against direct computation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import isoate
from isoate import AIPW, IPW, NearestNeighborMatching, OptionError, RadiusMatching, Stratification
from isoate._inference.options import FitOptions
from tests.support import BASIC, assert_same, fit, quietly, said, warned

NEAREST, RADIUS = (NearestNeighborMatching, {}), (RadiusMatching, {"radius": 0.05})
STRATA, WEIGHTING = (Stratification, {}), [(IPW, {}), (AIPW, {}), (AIPW, {"folds": 3})]


def weighted_difference(frame, weights):
    return np.diff([np.average(frame.y, weights=weights * (frame.t == arm)) for arm in (0, 1)])[0]


@pytest.mark.parametrize(("estimator", "options"), [NEAREST, RADIUS, STRATA, *WEIGHTING])
@pytest.mark.parametrize(("estimand", "low", "high"), [("ate", 0.35, 0.7), ("att", 0, 0.7)])
def test_trim_leaves_out_rows_by_their_score(frame, estimator, options, estimand, low, high):
    options = {**options, "estimand": estimand}
    results = fit(BASIC, frame, estimator, trim=(0.35, 0.7), **options)
    kept = results.propensity.between(low, high)
    assert results.n_trimmed == (~kept).sum() > 0
    assert f"Trimmed {frame.t[~kept].sum()} treated" in said(results)
    assert not results.matching_weights[~kept].any()
    np.testing.assert_allclose(results.matching_weights.groupby(frame.t).sum(), 400)
    assert_same(*(fit(BASIC, frame, estimator, trim=x, **options) for x in (None, 1e-4)))
    assert "trim" in said(fit(BASIC, frame, estimator, trim="optimal", **options)).lower()


def test_trimmed_weighting_and_strata_by_hand(frame):
    results = fit(BASIC, frame, IPW, trim=0.35)
    p = results.propensity
    kept = p.between(0.35, 0.65)
    expected = weighted_difference(frame, kept / np.where(frame.t, p, 1 - p))
    assert results.params["ATE"] == pytest.approx(expected)
    strata = pd.qcut(p[kept], 2, labels=False).rename("stratum")
    means = frame[kept].groupby([strata, "t"]).y.mean().unstack()
    results = fit(BASIC, frame, Stratification, trim=0.35, n_strata=2)
    expected = (means[1] - means[0]) @ strata.value_counts(normalize=True)
    assert results.params["ATE"] == pytest.approx(expected, abs=0.01)  # a middle row may move
    assert results.block_table()["target_share"].iloc[[0, -1]].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (RadiusMatching, {"radius": 0.05, "exact": "g"}),
        (Stratification, {"exact": "g"}),
        *WEIGHTING[:2],
    ],
)
def test_a_draw_trims_again(frame, estimator, options):
    options = {**options, "trim": 0.3}
    model = estimator.from_formula(BASIC, frame, **options)
    fit_options = FitOptions.of("analytic", 0, 0, 1, None, False)
    weighting = model._weigh(fit_options)
    redo = weighting.fit_means(model._outcome).statistic.refit.statistic
    counts = np.bincount(np.random.default_rng(0).integers(400, size=400), minlength=400)
    direct = fit(BASIC, frame.loc[frame.index.repeat(counts)], estimator, **options)
    drawn = redo(weighting.rematch(weighting.data.resample(counts)))
    assert np.diff(drawn)[0] == pytest.approx(direct.params["ATE"], abs=1e-9)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize(
    "rule", [{"n_matches": 1}, {"n_matches": 3, "caliper": 0.005}, {"radius": 0.01}]
)
@pytest.mark.parametrize("extra", [{}, {"exact": "g", "trim": (0.3, 0.75)}])
def test_matches_equal_a_search_of_all_pairs(frame, tmp_path, estimand, rule, extra):
    frame.index = frame.index[::-1] + 1000
    estimator = RadiusMatching if "radius" in rule else NearestNeighborMatching
    fit("y ~ t | x + age", frame, estimator, estimand=estimand, **rule, **extra).save(
        tmp_path / "r"
    )
    results = isoate.load(tmp_path / "r")
    y, t, p = frame.y.to_numpy(), frame.t.to_numpy(), results.propensity.to_numpy()
    g = frame.g.to_numpy() if extra else np.zeros(400)
    low, high = extra.get("trim", (0, 1))
    kept = ((p >= low) | (estimand == "att")) & ((p <= high) | (estimand == "atc"))
    gaps, lost = [], 0
    for i in np.flatnonzero(kept & {"ate": t >= 0, "att": t == 1, "atc": t == 0}[estimand]):
        distance = np.where((t != t[i]) & (g == g[i]) & kept, np.abs(p - p[i]), np.inf)
        reach = rule.get("radius") or np.sort(distance)[rule["n_matches"] - 1]
        near = distance <= min(reach, rule.get("caliper", 1))
        lost += not near.any()
        gaps += [(2 * t[i] - 1) * (y[i] - y[near].mean())] if near.any() else []
        if "n_matches" in rule and i % 10 == 0:
            assert results.matches(frame.index[i]).equals(frame.index[near])
    assert results.params.iloc[0] == pytest.approx(np.mean(gaps))
    assert results.n_trimmed == lost + (~kept).sum()
    if "caliper" in rule:
        assert f"Dropped {lost} rows" in said(results) and "OverlapWarning" in warned(results)


@pytest.mark.parametrize(("estimator", "options"), [NEAREST, RADIUS, STRATA])
def test_exact_strata(frame, estimator, options):
    results = fit("y ~ t | x + age", frame, estimator, exact="g", **options)
    np.testing.assert_allclose(results.propensity, fit(BASIC, frame, IPW).propensity)
    np.testing.assert_allclose(results.predict(frame[::-1]), results.propensity[::-1])
    shares = results.matching_weights.groupby([frame.g, frame.t]).sum().unstack()
    np.testing.assert_allclose(shares[0], shares[1])
    frame.loc[frame.index[frame.t == 1][:9], "g"] = "d"
    results = fit("y ~ t | x + age", frame, estimator, exact="g", **options)
    assert "exact strata 'g=d'" in said(results) and "OverlapWarning" in warned(results)
    assert not results.matching_weights[frame.g == "d"].any() and results.n_trimmed >= 9
    assert 0 < results.bse["ATE"] < 0.2


def test_strata_of_a_covariate_within_exact_strata(frame):
    results = fit("y ~ t | x", frame, Stratification, on="covariate", exact="g", n_strata=3)
    assert results.n_blocks == 9 and (frame.g.groupby(results.blocks).nunique() == 1).all()
    np.testing.assert_allclose(
        results.predict(frame), frame.t.groupby(results.blocks).transform("mean")
    )


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (IPW, {"exact": "g"}, "IPW cannot honour exact"),
        (AIPW, {"exact": "g"}, "AIPW cannot honour exact"),
        (NearestNeighborMatching, {"estimand": "ato"}, "cannot honour estimand"),
        (RadiusMatching, {"estimand": "ato", "radius": 0.1}, "cannot honour estimand"),
        (NearestNeighborMatching, {"survey_strata": "g"}, "cannot honour survey_strata"),
        (NearestNeighborMatching, {"caliper": 0}, "caliper"),
        (IPW, {"trim": 0.5}, "trim"),
    ],
)
def test_refusals(frame, estimator, options, message):
    with pytest.raises(OptionError, match=message):
        fit(BASIC, frame, estimator, **options)


def test_the_overlap_estimand_by_hand(frame):
    found = {
        x: fit("y ~ t | x + age", frame, x, estimand="ato") for x in (IPW, AIPW, Stratification)
    }
    x, y, t = sm.add_constant(frame[["x", "age"]]), frame.y, frame.t
    p = sm.Logit(t, x).fit(disp=0).predict(x)
    assert found[IPW].params["ATO"] == pytest.approx(weighted_difference(frame, (t - p).abs()))
    mu0, mu1 = (sm.OLS(y[t == arm], x[t == arm]).fit().predict(x) for arm in (0, 1))
    total = (t - p) ** 2 @ (mu1 - mu0) + (t - p) @ (y - np.where(t, mu1, mu0))
    assert found[AIPW].params["ATO"] == pytest.approx(total / ((t - p) ** 2).sum())
    dummies = pd.get_dummies(pd.qcut(p, 5), dtype=float).assign(t=t)
    assert found[Stratification].params["ATO"] == pytest.approx(
        sm.OLS(y, dummies).fit().params["t"]
    )


@pytest.mark.parametrize(("estimator", "options"), [RADIUS, STRATA, *WEIGHTING])
def test_survey_strata_give_the_design_based_variance(frame, estimator, options):
    frame["region"] = frame.school % 5
    with quietly():
        results = estimator.from_formula(
            BASIC, frame, weights="v", groups="school", survey_strata="region", **options
        ).fit(n_boot=5, rng=0)
    totals = (results.influence.sum(axis=1) * frame.v / frame.v.sum()).groupby(frame.school).sum()
    by_region = totals.groupby(totals.index % 5)
    assert results.bse["ATE"] ** 2 == pytest.approx(by_region.var() @ by_region.size())
    assert np.isfinite(results.bse_bootstrap).all()
