import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier

from isoate import (
    AIPW,
    IPW,
    NearestNeighborMatching,
    OptionError,
    OverlapError,
    RadiusMatching,
    Stratification,
)
from isoate._estimators.aipw.cross_fitting import assign_folds
from isoate.simulation import DESIGNS, monte_carlo
from tests.support import BASIC, LALONDE, assert_same, fit, said, warned


@pytest.mark.parametrize("formula", [BASIC, "y ~ t | age"])
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize(
    "rule", [{"n_matches": 1}, {"n_matches": 7}, {"radius": 0.004, "weights": "v"}]
)
def test_matching_equals_a_search_of_all_pairs(frame, formula, estimand, rule):
    estimator = RadiusMatching if "radius" in rule else NearestNeighborMatching
    results = fit(formula, frame, estimator, estimand=estimand, **rule)
    y, t, score = frame.y.to_numpy(), frame.t.to_numpy(), results.propensity.to_numpy()
    v = frame.v.to_numpy() if "weights" in rule else np.ones(400)
    gaps, weights, lost = [], [], 0
    for i in np.flatnonzero({"ate": t >= 0, "att": t == 1, "atc": t == 0}[estimand]):
        distance = np.where(t != t[i], np.abs(score - score[i]), np.inf)
        near = distance <= (rule.get("radius") or np.sort(distance)[rule["n_matches"] - 1])
        lost += not near.any()
        if near.any():
            gaps.append((2 * t[i] - 1) * (y[i] - np.average(y[near], weights=v[near])))
            weights.append(v[i])
    assert results.params.iloc[0] == pytest.approx(np.average(gaps, weights=weights))
    if "radius" in rule:
        assert lost and f"Dropped {lost} rows" in said(results)
        assert results.overlap()["no_counterpart"].sum() == lost


def test_nearest_neighbour_refuses_the_bootstrap_and_too_many_matches(frame):
    model = NearestNeighborMatching.from_formula(BASIC, frame)
    for options in ({"n_boot": 100}, {"cov_type": "bootstrap"}):
        with pytest.raises(OptionError, match="bootstrap is invalid"):
            model.fit(**options)
    with pytest.raises(OptionError, match="n_matches must be at most"):
        fit(BASIC, frame, NearestNeighborMatching, n_matches=300)


@pytest.mark.parametrize(("formula", "on"), [(BASIC, "score"), ("y ~ t | x", "covariate")])
def test_stratification_equals_a_groupby(frame, formula, on):
    results = fit(formula, frame, Stratification, on=on, n_strata=4)
    strata = pd.qcut(frame.x if on == "covariate" else results.propensity, 4, labels=False)
    means = frame.groupby([strata.rename("stratum"), "t"])["y"].mean().unstack()
    assert results.params["ATE"] == pytest.approx((means[1] - means[0]).mean())
    assert results.blocks.tolist() == strata.tolist()


def test_strata_with_one_arm(frame):
    options = {"on": "covariate", "n_strata": 100}
    merged = fit("y ~ t | x", frame, Stratification, **options)
    assert merged.block_table()[["n_control", "n_treated"]].min().min() > 0
    assert f"left {merged.n_blocks} of the 100 strata" in said(merged)
    trimmed = fit("y ~ t | x", frame, Stratification, no_overlap="trim", **options)
    assert trimmed.params["ATE"] == pytest.approx(trimmed.block_table()["effect"].mean())
    with pytest.raises(OverlapError, match="Strata need both arms"):
        fit("y ~ t | x", frame, Stratification, no_overlap="raise", **options)


def test_coarse_matching_warns_of_its_bias(lalonde):
    assert "BalanceWarning" in warned(fit(LALONDE, lalonde, Stratification, estimand="att"))
    data = DESIGNS["univariate"].sample(5000, rng=0)
    assert "BalanceWarning" in warned(fit("y ~ w | x1", data, RadiusMatching, radius=0.2))
    assert "BalanceWarning" not in warned(fit("y ~ w | x1", data, RadiusMatching, radius=0.02))


@pytest.mark.parametrize("estimator", [IPW, AIPW])
@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_influence_is_the_derivative_by_a_rows_weight(frame, estimator, estimand, link):
    def estimate(weights):
        return fit(BASIC, frame, estimator, weights=weights, estimand=estimand, link=link)

    weights = frame.v / frame.v.mean()
    influence = estimate(weights).influence.sum(axis=1)
    for row in (frame.t.idxmin(), frame.t.idxmax()):
        up, down = (estimate(weights + step * (frame.index == row)) for step in (0.01, -0.01))
        slope = (up.params.iloc[0] - down.params.iloc[0]) / 0.02
        assert influence[row] == pytest.approx(400 * slope, rel=1e-3)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_errors_that_allow_for_the_score_match_the_spread(estimand):
    options = {"estimand": estimand, "link": "probit"}
    estimators = {
        name: lambda data, seed, name=name, extra=extra: fit(
            "y ~ w | x1 + x2 + x3", data, name, **options, **extra
        )
        for name, extra in (
            (NearestNeighborMatching, {}),
            (RadiusMatching, {"radius": 0.02}),
            (Stratification, {"n_strata": 10}),
        )
    }
    design = DESIGNS["off_index"]
    design = type(design)("", design.generate, design.formula, 0.5, estimand)
    fits = monte_carlo(
        design, {k.__name__: v for k, v in estimators.items()}, n=2000, n_samples=150, rng=0
    ).fits
    groups = fits.groupby("estimator")
    # Three Monte Carlo errors are 17%. Taking the score as known would be off by over 40%.
    np.testing.assert_allclose(groups["std_err"].mean(), groups["estimate"].std(), rtol=0.2)


def test_cross_fitting_equals_a_loop_over_folds(frame):
    results = fit("y ~ t | x + age", frame, AIPW, folds=3)
    folds = assign_folds(results.model._sample, 3, results.seed)
    x, y, t = sm.add_constant(frame[["x", "age"]]), frame.y, frame.t
    terms = []
    for held in (folds == fold for fold in range(3)):
        p = sm.Logit(t[~held], x[~held]).fit(disp=0).predict(x)
        mu0, mu1 = (
            sm.OLS(y[~held & (t == a)], x[~held & (t == a)]).fit().predict(x) for a in (0, 1)
        )
        terms.extend((mu1 - mu0 + t * (y - mu1) / p - (1 - t) * (y - mu0) / (1 - p))[held])
    assert results.params["ATE"] == pytest.approx(np.mean(terms))
    assert results.bse["ATE"] == pytest.approx(np.std(terms) / 20)
    learners = {
        "outcome_learner": LinearRegression(),
        "propensity_learner": LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10),
    }
    assert_same(fit("y ~ t | x + age", frame, AIPW, folds=3, **learners), results, 1e-6)
    assert not hasattr(learners["outcome_learner"], "coef_")
    assert_same(*(fit(BASIC, frame, AIPW, folds=3, weights="v", **e) for e in ({}, learners)), 1e-6)


def test_folds_keep_clusters_whole_and_ignore_cov_type(frame):
    model = AIPW.from_formula(BASIC, frame, folds=4, groups="school")
    assert (pd.Series(assign_folds(model._sample, 4, 0)).groupby(frame.school).nunique() == 1).all()
    assert model.fit(rng=1).params.equals(model.fit("bootstrap", 5, rng=1).params)
    assert model.fit(rng=1).n_boot == 0


def test_trees_need_an_explicit_clip(frame):
    trees = {
        "folds": 2,
        "propensity_learner": DecisionTreeClassifier(random_state=0),
        "outcome_learner": RandomForestRegressor(5, random_state=0),
    }
    with pytest.raises(OverlapError, match="clip=0.01"):
        fit(BASIC, frame, AIPW, **trees)
    assert "clip=0.1 moved the score of 400 rows" in said(
        fit(BASIC, frame, AIPW, clip=0.1, **trees)
    )


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (RadiusMatching, {}, "radius must be a number"),
        (Stratification, {"on": "covariate"}, "one design column"),
        (IPW, {"link": "logistic"}, "Did you mean 'logit'"),
        (IPW, {"adjust": True}, "no option 'adjust'"),
        (AIPW, {"outcome_learner": LinearRegression()}, "pass folds"),
        (AIPW, {"folds": 2, "propensity_learner": LinearRegression()}, "predict_proba"),
        (
            AIPW,
            {"folds": 2, "outcome_learner": KNeighborsRegressor(), "weights": "v"},
            "sample_weight",
        ),
    ],
)
def test_bad_options(frame, estimator, options, message):
    with pytest.raises(OptionError, match=message):
        fit(BASIC, frame, estimator, **options)
