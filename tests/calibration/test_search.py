import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.special import expit
from statsmodels.datasets import randhie
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import WLS

import isoate
from isoate import BalanceWarning, IsotonicMatching, SpecificationWarning
from isoate._calibration import search, tuning
from isoate._calibration.regression import Regression
from isoate._calibration.stepwise import LeastSquares
from isoate._calibration.terms import Atom, Term
from isoate.simulation import DESIGNS, monte_carlo
from tests.calibration.dense import design_of, variables_of
from tests.small import dummies, residuals_on, sample_of, small_data
from tests.support import BASIC, assert_same, fit, fit_arrays, quietly, warned

CURVED = "y ~ w | x1 + x2 + x3 + g"
FLEXIBLE = {"": (IsotonicMatching, {"flexible": True})}


@pytest.fixture(scope="module")
def curved():
    rng, n = np.random.default_rng(0), 1500
    x, g = rng.uniform(-1, 1, (3, n)), rng.choice(list("abc"), n)
    hidden = x[0] * x[1] + 0.7 * (x[2] > 0.3) * (g == "b")
    w = rng.random(n) < 1 / (1 + np.exp(-2 * hidden - 0.5 * x[2]))
    y = 3 * hidden + np.abs(x[2]) + w * (0.5 + x[0]) + rng.normal(size=n)
    extras = {"v": rng.uniform(0.5, 2, n), "school": rng.integers(100, size=n)}
    return pd.DataFrame({"y": y, "w": w * 1, "x1": x[0], "x2": x[1], "x3": x[2], "g": g, **extras})


def difference(values, data, weights):
    means = [np.average(values[data["w"] == arm], 0, weights[data["w"] == arm]) for arm in (0, 1)]
    return means[1] - means[0]


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
@pytest.mark.parametrize(
    "options", [{}, {"adjust": "v"}, {"flexible": False, "adjust": True}, {"flexible": False}]
)
def test_implied_weights_give_the_estimate_and_balance_the_terms(curved, estimand, options):
    results = fit(CURVED, curved, estimand=estimand, weights="v", groups="school", **options)
    weights = results.implied_weights
    assert difference(curved["y"], curved, weights) == pytest.approx(results.params.iloc[0])
    np.testing.assert_allclose(weights.groupby(curved["w"]).sum(), results.nobs)
    assert results.overlap()["n_negative"].sum() == (weights < -1e-9).sum()
    table = results.block_table().dropna()
    assert table["effect"] @ table["target_share"] == pytest.approx(results.params.iloc[0])
    assert results.variance_components["variance"]["total"] == pytest.approx(
        results.bse.iloc[0] ** 2
    )
    if options != {"flexible": False}:
        columns = np.asarray(patsy.dmatrix("x1 + x2 + x3 + g", curved))[:, 1:]
        limit = 1e-9 if "flexible" in options else 0.02  # a ridge leaves a little, and adjust none
        assert (np.abs(difference(columns, curved, weights)) < limit * columns.std(axis=0)).all()
    # Found terms are balanced only as far as they predict the outcome.
    found = np.asarray(patsy.dmatrix(" + ".join(["1", *results.score_terms]), curved))
    assert (np.abs(difference(found, curved, weights)) <= 0.1 * found.std(axis=0) + 1e-9).all()


def test_it_finds_the_terms_and_they_can_be_pasted(curved):
    results = fit(CURVED, curved, flexible=True)
    assert abs(results.params["ATE"] - 0.5) < 3 * results.bse["ATE"] < 0.25
    assert any("x1" in term and "x2" in term for term in results.score_terms)
    assert any(term.startswith("w:") and "x1" in term for term in results.outcome_terms)
    pasted = fit(" + ".join([CURVED, *results.score_terms]), curved)
    assert len(pasted.model.exog_names) == 5 + len(results.score_terms)
    assert pasted.score_terms == []
    assert patsy.dmatrix(" + ".join(results.outcome_terms), curved).shape[1] == 1 + len(
        results.outcome_terms
    )


@pytest.mark.parametrize("on_a_subset", [False, True])
def test_order_units_and_coding_do_not_move_it(curved, monkeypatch, on_a_subset):
    if on_a_subset:
        monkeypatch.setattr(tuning, "MOST_ROWS", 900)
    base = fit(CURVED, curved, flexible=True)
    moved = curved.sample(frac=1, random_state=0).assign(
        x1=lambda d: 1e6 * d.x1 + 1990,
        x3=lambda d: -1e-3 * d.x3,
        g=lambda d: d.g.map({"a": "z", "b": "y", "c": "x"}),
        y=lambda d: d.y + 1e4,
    )
    assert_same(base, fit(CURVED, moved, flexible=True), 1e-6)
    assert_same(base, fit(CURVED + " - g + C(g, Treatment('c'))", curved, flexible=True), 1e-6)
    assert_same(
        base, fit_arrays(curved.y, curved.w, curved[["x1", "x2", "x3", "g"]], flexible=True), 1e-6
    )


def test_a_mass_at_zero_does_not_let_rounding_choose_terms():
    data = randhie.load_pandas().data.sample(8000, random_state=0).sort_index()
    data["health"] = (data.hlthg + 2 * data.hlthf + 3 * data.hlthp).astype(int)
    formula = "mdvis ~ idp | lpi + fmde + physlm + disea + C(health)"
    first, second = (fit(formula, d, flexible=True, estimand="ato") for d in (data, data[::-1]))
    assert_same(first, second, 1e-6)


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")  # inside pandas 2.1
@pytest.mark.parametrize("factor", ["np.log(middle + 2)", "pd.cut(age, [0, 35, 50, 99])"])
def test_pasted_levels_find_their_rows(factor):
    rng, n = np.random.default_rng(0), 2000
    data = pd.DataFrame({"age": rng.integers(18, 70, n), "x": rng.normal(size=n)})
    data["middle"] = 1 * data["age"].between(36, 50)
    data["w"] = 3 * data.x * data.middle > rng.logistic(size=n)
    terms = isoate.match(f"w ~ x + {factor}", data, flexible=True, checks=False).score_terms
    columns = np.asarray(patsy.dmatrix(" + ".join(["0", *terms]), data))
    assert "==" in terms[0] and columns.std(axis=0).min() > 0.05


@pytest.mark.parametrize("divisor", [7, 3, 11, 0.13, 1e9])  # each rounds in its own way
@pytest.mark.parametrize("effect", [0, 2])
def test_an_outcome_that_is_fitted_exactly_has_no_test(frame, divisor, effect):
    frame["y"] = (frame["age"] + effect * frame["t"]) / divisor
    with quietly():
        matched = isoate.match("t ~ x + age + g", frame, flexible=True)
        both = matched.effect("y", n_boot=0), matched.effects("y", n_boot=0)
    for results in both:
        assert results.params.iloc[0] * divisor == pytest.approx(effect, abs=1e-9)
        assert np.isnan(results.pvalues.iloc[0])


def test_a_draw_with_no_events_in_an_arm_has_no_ratio(frame):
    frame["y"] = 1 * ((frame["t"] == 1) & (frame["x"] > 0.5))
    frame.loc[frame.index[frame["t"] == 0][0], "y"] = 1
    with quietly():
        results = IsotonicMatching.from_formula(BASIC, frame).fit(n_boot=60, rng=0).uncorrected
    is_empty = results.bootstrap_draws["POM0"].abs() < 1e-9
    assert is_empty.sum() > 5 and results.ratios().bootstrap_draws["RR"].isna().equals(is_empty)


def test_predict_saving_and_draws(curved):
    with quietly():
        model = IsotonicMatching.from_formula(CURVED, curved, flexible=True, exact="g")
        results = model.fit(n_boot=60, rng=0)
    loaded = pickle.loads(pickle.dumps(results))
    for each in (results, loaded):
        assert each.predict(curved.head(50)).equals(results.propensity.head(50))
    assert str(loaded.summary()) == str(results.summary())
    assert loaded.boundary_sensitivity().loc["N^(2/3)", "std_err"] == pytest.approx(
        results.bse["ATE"]
    )
    assert results.bse_bootstrap["ATE"] == pytest.approx(results.bse["ATE"], rel=0.35)


@pytest.mark.parametrize("design", ["product", "thresholds", "binary", "clustered"])
def test_it_covers_where_the_form_is_wrong(design):
    fits = monte_carlo(design, FLEXIBLE, n_samples=100, rng=0).fits
    errors = fits["estimate"] - DESIGNS[design].truth
    assert abs(errors.mean()) < 3.5 * errors.sem()
    assert fits["covers"].mean() > 0.93 - 3 * np.sqrt(0.93 * 0.07 / 100)


def test_lalonde_with_plain_covariates(lalonde):
    formula = "re78 ~ treat | age + educ + black + hisp + marr + nodegree + re74 + re75"
    results = fit(formula, lalonde, estimand="att", flexible=True)
    assert abs(results.params["ATT"] - 1794) < results.bse["ATT"]


def test_clustered_noise_and_single_rows_buy_few_terms():
    rng, n = np.random.default_rng(0), 3000
    group = np.arange(n) // 50
    x, w = rng.normal(size=(60, 3))[group], rng.random(n) < 0.5
    y = 2 * rng.normal(size=60)[group] + rng.normal(size=n)
    ignored, allowed = (fit_arrays(y, w, x, flexible=True, groups=g) for g in (None, group))
    assert len(allowed.outcome_terms) < len(ignored.outcome_terms) / 2
    spiked = rng.normal(size=n) + 300 * (np.arange(n) < 2)
    assert fit_arrays(spiked, w, rng.normal(size=(n, 3)), flexible=True).outcome_terms == []


def test_the_updates_of_least_squares_equal_fresh_fits():
    rng = np.random.default_rng(0)
    columns, response = rng.normal(size=(7, 80)), rng.normal(size=80)

    def squares(chosen):
        return np.linalg.lstsq(columns[chosen].T, response, rcond=None)[1][0]

    model = LeastSquares(columns[:4], response, 0.0, 1.0, leading_gram=columns[:2] @ columns[:2].T)
    gains = model.swap_gains(columns[4:6], np.array([1, 3]))
    np.testing.assert_allclose(
        gains, squares([0, 1, 2, 3]) - np.array([squares([0, 4, 2, 3]), squares([0, 1, 2, 5])])
    )
    # A column that the others span adds nothing, so the swap loses what the old one gave.
    (loss,) = model.swap_gains(columns[:1], np.array([1]))
    assert loss == pytest.approx(squares([0, 1, 2, 3]) - squares([0, 2, 3]))
    model.drop(1)
    assert model.t_squares()[2] == pytest.approx(squares([0, 3]) - squares([0, 2, 3]))


def test_the_default_names_a_missing_product_and_checks_can_be_skipped():
    design = DESIGNS["product"]
    model = IsotonicMatching.from_formula(
        design.formula, design.sample(1000, rng=0), flexible=False
    )
    with pytest.warns(BalanceWarning, match=r"move it most: x[12], x[12]\b.*flexible=False"):
        results = model.fit(n_boot=0)
    assert abs(results.corrected_effect - 0.5) < 0.25 < results.params["ATE"] - 0.5
    unchecked = model.fit(n_boot=0, checks=False)
    assert_same(results, unchecked)
    assert not unchecked.warnings and np.isnan(unchecked.corrected_effect)
    assert "BalanceWarning" in warned(
        fit(design.formula, design.sample(1000, rng=0), adjust=True, flexible=False)
    )


def test_a_missing_square_is_one_warning_of_both_kinds():
    design = DESIGNS["square"]
    results = fit(design.formula, design.sample(1000, rng=0), flexible=False)
    for each in (results, pickle.loads(pickle.dumps(results))):
        (warning,) = each.warnings
        assert isinstance(warning, BalanceWarning) and isinstance(warning, SpecificationWarning)


def test_a_long_search_shows_progress(curved, capsys):
    isoate.match("w ~ x1 + x2", curved, flexible=True, progress=True, checks=False)
    assert "Score terms" in capsys.readouterr().err


def test_products_of_the_rarest_among_many_codes_are_found():
    rng, n = np.random.default_rng(0), 4000
    shares = np.append(rng.uniform(0.11, 0.3, 100), np.full(20, 0.1))
    data = pd.DataFrame(1 * (rng.random((n, 120)) < shares)).add_prefix("c")
    formula = f"y ~ t | {' + '.join(data.columns)}"
    pairs = [(f"c{first}", f"c{first + 1}") for first in range(100, 120, 2)]
    hidden = sum(data[first] * data[second] for first, second in pairs)
    data["t"] = rng.random(n) < expit(2 * hidden - 0.5)
    data["y"] = data.t + 2 * hidden + rng.normal(size=n)
    results = fit(formula, data)
    found = [set(re.findall(r"c\d+", term)) for term in results.outcome_terms]
    assert all(set(pair) in found for pair in pairs)
    assert results.params["ATE"] == pytest.approx(1, abs=3 * results.bse["ATE"])


def test_the_searched_score_is_a_ridge_logit_on_whitened_terms():
    data, _ = small_data()
    x, v = data.covariates, data.weights
    terms = Term((Atom(0, "square", 0.3),)), Term((Atom(1, "rise", 0.2),))
    found = search.SearchedScore.of(data, variables_of(x), terms)
    design = np.vstack([np.ones(150), x, found.columns])
    np.testing.assert_allclose(design @ design.T / 150, np.eye(6), atol=1e-9)
    np.testing.assert_allclose(residuals_on(design, (x[0] - 0.3) ** 2), 0, atol=1e-9)
    slopes = design @ found.log_odds / 150
    gradient = design @ (v * (data.treated - found.values))
    np.testing.assert_allclose(gradient, [0, *slopes[1:5], 0], atol=1e-3)


def test_the_working_response_regresses_to_the_logit_itself(monkeypatch):
    data, _ = small_data()
    models, run = [], search._run
    monkeypatch.setattr(tuning, "SCORE_RIDGE", 1e-9)
    monkeypatch.setattr(search, "_run", lambda *given: models.append(given[0]) or run(*given))
    search.TermSearch(sample_of(data), data).score(False)
    columns = models[0].fixed
    response, weights = models[0].linearise(columns)
    logit = GLM(1.0 * data.treated, columns.T, families.Binomial(), var_weights=data.weights).fit()
    fitted = response - residuals_on(columns, response, weights)
    np.testing.assert_allclose(
        weights * (response - fitted), data.weights * logit.resid_response, 1e-3
    )
    np.testing.assert_allclose(expit(fitted), logit.mu, atol=1e-6)
    np.testing.assert_allclose(
        np.linalg.inv(columns * weights @ columns.T), logit.cov_params(), 0.01
    )


def test_groups_are_tested_on_the_sum_and_difference_of_standardised_residuals(monkeypatch):
    data, y = small_data()
    terms = search.TermSearch(sample_of(data), data)
    regression = Regression(data, design_of(data), y)
    score = search.SearchedScore.of(data, terms.variables, ())
    monkeypatch.setattr(terms.groups, "run", lambda residuals, _: residuals)
    own, *both = terms._outcome_groups(regression, score)
    pairs = (own, regression.residuals), (np.subtract(*both) / 2, data.treated - score.values)
    for found, given in pairs:
        np.testing.assert_allclose(found * given.std(), given)
    np.testing.assert_allclose(np.mean(both, axis=0), own)


@pytest.mark.parametrize("count", [6, 7])
def test_a_given_score_gets_dummies_if_it_has_ten_rows_for_each_value(count):
    score = (1 + np.arange(60) % count) / 9
    expected = dummies(score)[1:] if count == 6 else [np.log(score / (1 - score)), score]
    np.testing.assert_allclose(search._given_columns(small_data(60, score=score)[0]), expected)


def test_a_subsample_takes_the_middle_of_equal_runs_and_keeps_a_rare_arm_whole():
    assert search._spaced(np.arange(20), 4).tolist() == [2, 7, 12, 17]
    data, _ = small_data()
    data = replace(data, treated=np.arange(150) < 12)
    rows = search._Subset(data, 40).rows(None)
    assert len(set(rows)) == 40 and data.treated[rows].sum() == 12
    kept = search._subsample(data, rows).weights
    np.testing.assert_allclose(kept, 40 * data.weights[rows] / data.weights[rows].sum())


def test_curves_start_from_weighted_regressions_of_the_log_odds_and_the_outcome(monkeypatch):
    data, y = small_data()
    starts, x, v = [], data.covariates, data.weights
    monkeypatch.setattr(search.CurveSearch, "along", lambda _, start, *more: starts.append(start))
    linear = np.vstack([x, np.ones(150), data.treated])
    search._curves(data, linear, y, expit(np.sin(y)), None)
    np.testing.assert_allclose(starts[0], WLS(np.sin(y), linear[:4].T, v).fit().params[:3])
    np.testing.assert_allclose(starts[1], WLS(y, linear.T, v).fit().params[:3])


def test_the_basis_is_a_constant_and_white_columns_of_the_same_span():
    a, b, _ = small_data()[0].covariates
    columns = np.array([1e-7 * (a + 3), 50 * (a + b - 2), b])
    basis = search._orthonormal_basis([columns[:1], columns[1:]])
    np.testing.assert_allclose(basis @ basis.T / 150, np.eye(3), atol=1e-9)
    np.testing.assert_allclose(residuals_on(basis, np.array([a, b])), 0, atol=1e-9)


def test_the_scores_groups_are_tested_on_its_residuals(monkeypatch):
    data, _ = small_data()
    terms, tested = search.TermSearch(sample_of(data), data), []
    monkeypatch.setattr(terms.groups, "run", lambda given, _: tested.extend(given) or ([], []))
    score = terms.score(False)
    np.testing.assert_allclose(tested[0] + score.values, data.treated, atol=1e-12)
