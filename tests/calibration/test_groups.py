"""flexible=True where confounding is spread over many terms, or evidence is thin."""

from itertools import permutations

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import stats
from scipy.special import expit

from isoate._calibration import groups, tuning
from isoate._calibration.groups import joint_p_value
from isoate._calibration.regression import _most_likely_penalty
from isoate._calibration.terms import term_columns
from isoate._data.variables import Variable
from tests.calibration.dense import variables_of
from tests.small import dummies, residuals_on, small_data, whitened
from tests.studies.random_designs import random_case
from tests.studies.spread_out import SPREAD_OUT
from tests.support import assert_same, fit, fit_arrays, warned

GROUPS = {
    "an effect in each of 100 cells": "C(s):C(t)",
    "a slope in each of 40 levels": "x0:C(s)",
    "45 weak products": "(x0 + x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9)**2",
}


def samples(name, count):
    design, n = SPREAD_OUT[name]
    return design, [design.sample(n, rng=[1, seed]) for seed in range(count)]


@pytest.mark.parametrize("name", [*GROUPS, "any of 40 rare codes", "two categories interact"])
def test_spread_out_confounding_leaves_no_bias_and_the_papers_estimator_warns(name):
    design, frames = samples(name, 8)
    fits = [fit(design.formula, each, flexible=True) for each in frames]
    deviates = [(each.params["ATE"] - 1) / each.bse["ATE"] for each in fits]
    assert abs(np.mean(deviates)) < 3.3 / np.sqrt(len(fits))
    paper = fits[0].uncorrected
    is_close = abs(paper.params["ATE"] - 1) < 2 * paper.bse["ATE"]
    assert is_close or "BalanceWarning" in warned(paper)


@pytest.mark.parametrize("name", GROUPS)
def test_a_group_is_one_term_that_can_be_pasted_and_is_balanced(name):
    design, (data,) = samples(name, 1)
    results = fit(design.formula, data, flexible=True)
    (group,) = (term for term in results.outcome_terms if term == GROUPS[name])
    columns = np.asarray(patsy.dmatrix(f"0 + {group}", data))
    signed = results.matching_weights * (2 * data["w"] - 1) / len(data)
    # The weights balance the group along one direction: that in which it predicts the outcome.
    regressors = np.column_stack([columns, results.model.exog, data["w"], np.ones(len(data))])
    slopes = np.linalg.lstsq(regressors, data["y"], rcond=None)[0]
    predicted = regressors[:, :-2] @ slopes[:-2]
    raw = predicted[data["w"] == 1].mean() - predicted[data["w"] == 0].mean()
    assert abs(signed @ predicted) < abs(raw) / 3
    np.testing.assert_allclose(results.predict(data), results.propensity)


def test_groups_are_tested_on_the_rows_that_the_search_leaves_out(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_ROWS", 300)
    design, (data,) = samples("45 weak products", 1)
    assert GROUPS["45 weak products"] in fit(design.formula, data, flexible=True).outcome_terms


def test_a_curve_along_the_score_needs_no_products():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 12))
    index = x.sum(axis=1) / np.sqrt(12)
    w = rng.random(3000) < expit(1.5 * index)
    results = fit_arrays(w + 2 * np.sin(2 * index) + rng.normal(size=3000), w, x, flexible=True)
    assert abs(results.params["ATE"] - 1) < 3 * results.bse["ATE"] < 0.25
    assert len(results.outcome_terms) < 8 and "curve along" in str(results.summary(details=True))
    swapped = fit_arrays(results.model.endog + 100 * w, w, x, flexible=True, treated=False)
    assert -swapped.params["ATE"] - 100 == pytest.approx(results.params["ATE"], abs=1e-7)


def test_a_cluster_trial_counts_clusters_and_a_rare_outcome_events():
    design, frames = samples("a trial in 40 clusters", 25)
    fits = [fit(design.formula, each, flexible=True, groups="group") for each in frames]
    # Had the three covariates of a cluster been known to be linear, this would be about 0.34.
    assert np.sqrt(np.mean([(each.params["ATE"] - 1) ** 2 for each in fits])) < 0.55
    design, frames = samples("a 2% outcome", 12)
    assert max(fit(design.formula, each, flexible=True).bse["ATE"] for each in frames) < 0.012


@pytest.mark.parametrize("seed", [s for s in range(30) if len(random_case(s).data) < 1500][:8])
def test_swapping_the_arms_only_negates_the_effect(seed):
    case = random_case(seed)
    mirror = {"att": "atc", "atc": "att"}.get(case.options["estimand"], case.options["estimand"])
    first = fit(case.formula, case.data, flexible=True, **case.options)
    second = fit(
        case.formula, case.data, flexible=True, treated=0, **case.options | {"estimand": mirror}
    )
    assert -second.params.iloc[0] == pytest.approx(first.params.iloc[0], rel=1e-6)
    assert second.bse.iloc[0] == pytest.approx(first.bse.iloc[0], rel=1e-6)


def test_the_coding_of_a_group_does_not_move_it():
    design, (data,) = samples("an effect in each of 100 cells", 1)
    recoded = data.assign(s=data["s"] * 7 % 10, t=pd.Categorical(-data["t"]), x=3 - 5 * data["x"])
    fits = [fit(design.formula, each, flexible=True) for each in (data, recoded[::-1])]
    assert_same(*fits, 1e-6)


@pytest.mark.parametrize("cluster_size", [1, 10])
def test_the_joint_test_holds_its_level_with_skewed_noise(cluster_size):
    rng, n, count = np.random.default_rng(0), 600, 1000
    clusters = np.arange(n) // cluster_size
    columns = rng.normal(size=(20, n))[:, clusters]
    noises = (rng.exponential(size=(count, n)) - 1)[:, clusters]
    p_values = np.array([joint_p_value(columns * noise, clusters) for noise in noises])
    assert np.mean(p_values < 0.05) == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / count))


def test_the_penalty_of_second_slopes_maximises_the_marginal_likelihood():
    rng, n = np.random.default_rng(0), 120
    columns = rng.normal(size=(15, n))
    outcome = 0.3 * rng.normal(size=15) @ columns + rng.normal(size=n)

    def deviance(penalty):
        covariance = np.eye(n) + columns.T @ columns / (n * penalty)
        spread = outcome @ np.linalg.solve(covariance, outcome)
        return n * np.log(spread) + np.linalg.slogdet(covariance)[1]

    best = _most_likely_penalty(
        columns @ columns.T / n, columns @ outcome / n, np.mean(outcome**2), slice(0, 15), n
    )
    assert deviance(best) < min(deviance(best * 1.5), deviance(best / 1.5))


def test_the_joint_test_is_the_sum_over_pairs_of_clusters():
    scores, clusters = np.random.default_rng(0).normal(0.2, size=(4, 30)), np.arange(30) // 3
    u = dummies(clusters) @ scores.T
    pairs = np.array([u[i] @ u[j] for i, j in permutations(range(10), 2)])
    df = np.trace(u.T @ u) ** 2 / np.trace(u.T @ u @ u.T @ u)
    statistic = df + np.sqrt(2 * df) * pairs.sum() / np.sqrt(2 * pairs @ pairs)
    assert joint_p_value(scores, clusters) == pytest.approx(stats.chi2.sf(statistic, df))


def test_the_screen_adds_the_weighted_score_tests_of_a_groups_products():
    data, y = small_data()
    (a, b, _), v, labels = data.covariates + 2, data.weights, np.arange(150) % 4
    variables = [*variables_of([a, b]), Variable("g", "g", labels, tuple("pqrs"))]
    search = groups.GroupSearch(variables, v, None)
    first, levels = (residuals_on(np.ones((1, 150)), each, v) for each in (a, dummies(labels)))
    e = y + 1.5 * first * levels[0]
    u = first * levels * e * v
    statistic = np.sum(u.sum(axis=1) ** 2 / np.sum(u**2, axis=1)) * 3 / 4
    scaled = (e * np.sqrt(v))[None]
    assert search._pair_statistics(scaled)[0, 0, 2] == pytest.approx(statistic)
    (margin,) = (
        z for z, each in search._screened(search._groups, scaled) if each.code == "x0:C(g)"
    )
    # Wilson and Hilferty's approximation is this close. Two groups of this kind share the level.
    exact = stats.norm.isf(stats.chi2.sf(statistic, 3)) - stats.norm.isf(tuning.GROUP_LEVEL / 2)
    assert margin == pytest.approx(exact, abs=0.04)


def test_a_group_is_tested_net_of_the_regressors_under_the_weights(monkeypatch):
    data, y = small_data(width=2)
    x, v, tested = data.covariates, data.weights, []
    monkeypatch.setattr(groups, "joint_p_value", lambda u, _: tested.append(u) or 1.0)
    known = np.vstack([np.ones(150), x])
    search = groups.GroupSearch(variables_of(x), v, None)
    found, runners_up = search.run(y[None], lambda: known)
    net = residuals_on(known, term_columns(runners_up, variables_of(x)), v)
    expected = whitened(net, v) * v * y
    assert runners_up and not found
    np.testing.assert_allclose(tested[0].T @ tested[0], expected.T @ expected, atol=1e-7)


def test_runners_up_are_kept_while_they_have_room(monkeypatch):
    monkeypatch.setattr(groups, "joint_p_value", lambda *_: 1.0)
    x, labels = np.random.default_rng(0).normal(size=(2, 70)), np.arange(70) % 5
    variables = [*variables_of(x), Variable("g", "g", labels, tuple("pqrst"))]
    search = groups.GroupSearch(variables, None, None)
    monkeypatch.setattr(search, "_screened", lambda given, _: [(1.0, each) for each in given[:2]])
    _, runners_up = search.run(x[:1], lambda: np.ones((1, 70)))
    assert {term.group for term in runners_up} == {"x0:C(g)"}  # 4 columns each, and room for 7


def curve_search(outcome):
    data, _ = small_data(300)
    linear, y = np.vstack([np.ones(300), data.covariates]), outcome(data.covariates)
    return groups.CurveSearch(data.covariates, linear, y, data.weights, None), data, linear, y


def test_a_rows_own_influence_is_its_fit_less_the_fit_without_it():
    search, data, linear, y = curve_search(lambda x: np.exp(x[0]))
    for row in range(3):
        without = residuals_on(linear, y, data.weights * (np.arange(300) != row))
        expected = without - residuals_on(linear, y, data.weights)
        assert search.own_influence()[row] == pytest.approx(expected[row])


def test_a_curve_is_tested_on_the_leave_one_out_index_to_first_order(monkeypatch):
    search, data, linear, y = curve_search(lambda x: np.exp(x[0]))
    tested, start, own = [], np.array([3.0, 0, 4]), np.sin(np.arange(300))
    monkeypatch.setattr(groups, "joint_p_value", lambda u, _: tested.append(u) or 1.0)
    assert search.along(start, own) is None
    v, index = data.weights, start @ data.covariates
    knots = np.sort(index)[[[29, 30], [89, 90], [149, 150], [209, 210], [269, 270]]].mean(axis=1)
    is_above = index > knots[:, None]
    hinges = is_above * (index - knots[:, None]) - (is_above - is_above.mean(1)[:, None]) * own
    expected = whitened(residuals_on(linear, hinges, v), v) * v * residuals_on(linear, y, v)
    np.testing.assert_allclose(tested[0].T @ tested[0], expected.T @ expected, atol=1e-5)


def test_the_direction_of_a_curve_is_refined_to_the_true_one():
    truth = np.array([0.6, -0.64, 0.48])
    search, *_ = curve_search(lambda x: np.abs(truth @ x))
    direction, _ = search.along(np.array([3.0, -1.5, 1]))
    np.testing.assert_allclose(direction, truth, atol=0.01)


def test_a_significant_group_is_selected_and_written_as_a_formula():
    data, y = small_data(300, width=4)
    x = data.covariates
    search = groups.GroupSearch(variables_of(x), data.weights, None)
    residuals = x[1] * (x[0] + x[2] + x[3]) + 0.1 * y
    found, _ = search.run(residuals[None], lambda: np.vstack([np.ones(300), x]))
    columns = term_columns(found, variables_of(x))
    assert residuals_on(np.vstack([np.ones(300), x, columns]), residuals).std() < 0.1 * y.std()
    assert "x1:(x0 + x2 + x3)" in [group.code for group in search._groups]
