"""Many exact strata and many subgroups give what the plain arithmetic gives for a few."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root
from scipy.special import expit

import isoate
from isoate import IsotonicMatching, LimitError
from isoate._data.sample import EstimationData
from isoate._inference import covariance, estimate_set
from isoate._matching import strata
from isoate._records import score_rule as rule
from tests import slow
from tests.small import residuals_on, small_data
from tests.support import quietly


def stratified(n, n_strata):
    """The strata drive a covariate, the treatment and the outcome. The effect is 1."""
    rng = np.random.default_rng(n_strata)
    s = np.arange(n) % n_strata
    level, (a, b) = rng.normal(size=n_strata)[s], rng.normal(size=(2, n))
    w = (rng.random(n) < expit(0.5 * a - 0.5 * level)).astype(int)
    return pd.DataFrame({"a": a + level, "b": b, "level": level, "s": s, "w": w}).assign(
        y=w + a + 4 * level + rng.normal(size=n),
        v=rng.uniform(0.5, 2, n),
        g=rng.integers(n // 10, size=n),
    )


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("a + b", {}),
        ("a", {}),
        ("1", {}),
        ("a + level", {}),
        ("a + b", {"weights": "v", "estimand": "att"}),
        ("a + b", {"adjust": True}),
        ("a + b", {"flexible": True, "groups": "g", "weights": "v"}),
    ],
)
def test_absorbed_strata_give_what_their_dummies_give(monkeypatch, terms, options):
    data = stratified(2400, 60)

    def fit():
        with quietly():
            given = {"exact": "s", "flexible": False, **options}
            model = IsotonicMatching.from_formula(f"y ~ w | {terms}", data, **given)
            return model.fit(n_boot=5, rng=1)

    absorbed = fit()
    monkeypatch.setattr(rule, "_ABSORBED_ABOVE", 60)
    dummies = fit()
    assert len(dummies.index_params) > 50 > len(absorbed.index_params)
    # The flexible fit differs in its ridge, and in the terms that it nearly takes.
    tolerance = 1e-3 if "flexible" in options else 1e-7
    np.testing.assert_allclose(absorbed.params, dummies.params, rtol=tolerance)
    np.testing.assert_allclose(absorbed.bse, dummies.bse, rtol=20 * tolerance)
    np.testing.assert_allclose(absorbed.corrected_effect, dummies.corrected_effect, rtol=0.01)
    if terms != "1":
        np.testing.assert_array_equal(absorbed.predict(data), absorbed.propensity)


def test_twenty_thousand_strata_are_taken_and_more_are_refused():
    data = stratified(120_000, 20_000)
    with quietly():
        model = IsotonicMatching.from_formula("y ~ w | a + b", data, exact="s", flexible=True)
        results = model.fit(n_boot=0)
    assert abs(results.params["ATE"] - 1) < 4 * results.bse["ATE"] < 0.04
    with pytest.raises(LimitError, match="at most 20,000 groups"):
        isoate.match("w ~ a", data.assign(s=data.index % 20_001), exact="s")
    with pytest.raises(LimitError, match="gives each exact stratum a column"), quietly():
        isoate.Stratification.from_formula("y ~ w | a", data, exact="s").fit(n_boot=0)


@pytest.mark.parametrize("options", [{}, {"groups": "g"}])
def test_many_subgroups_have_the_covariance_of_the_dense_sums(monkeypatch, options):
    data = stratified(9000, 150).assign(w=lambda d: (d.index // 150) % 2)

    def found():
        with quietly():
            matched = isoate.match("w ~ b", data, checks=False, **options)
            return matched.effects("y", by="s", n_boot=0, checks=False).cov_params()

    sparse = found()
    monkeypatch.setattr(covariance, "SPARSE_SHARE", 0.0)
    monkeypatch.setattr(estimate_set, "sparse_if_quicker", np.asarray)
    np.testing.assert_allclose(sparse, found(), rtol=1e-9, atol=1e-14)
    with quietly():
        alone = IsotonicMatching.from_formula("y ~ w | b", data[data["s"] == 0], **options)
        variance = alone.fit(n_boot=0, checks=False).bse["ATE"] ** 2
    assert sparse.iloc[0, 0] == pytest.approx(variance)


def followed_up(n, n_strata, dependence):
    """The strata drive the event and, by ``dependence``, the censoring. There is no effect."""
    rng = np.random.default_rng(n_strata)
    s = np.arange(n) % n_strata
    high = s % 2
    event = rng.exponential(1 / np.where(high, 1.5, 0.3))
    leaves = rng.exponential(1 / np.exp(dependence * (2 * high - 1) - 0.5))
    columns = {"s": s, "high": high, "x": rng.normal(size=n), "w": rng.integers(2, size=n)}
    return pd.DataFrame(columns).assign(t=np.minimum(event, leaves), d=(event < leaves) * 1)


RISK_AT_ONE = 1 - (np.exp(-1.5) + np.exp(-0.3)) / 2


def survival(data, **options):
    with quietly():
        matched = isoate.match("w ~ x", data, exact="s", flexible=False, checks=False)
        return matched.survival("t", "d", at=1, n_boot=0, **options)


def assert_right_risks(results):
    for name in ("Risk0(1)", "Risk1(1)"):
        assert abs(results.params[name] - RISK_AT_ONE) < 4 * results.bse[name] < 0.06


def test_absorbed_strata_do_nearly_what_their_columns_would_for_censoring(monkeypatch):
    data = followed_up(12_000, 60, dependence=1)
    absorbed = survival(data)
    monkeypatch.setattr(rule, "_ABSORBED_ABOVE", 60)
    assert (abs(absorbed.params - survival(data).params) < absorbed.bse / 2).all()


@pytest.mark.parametrize("n_strata", [60, 1200])
@pytest.mark.parametrize("censoring", [None, True, "x + high"])
def test_censoring_by_absorbed_strata_is_weighted_for(n_strata, censoring):
    assert_right_risks(survival(followed_up(24_000, n_strata, dependence=1), censoring=censoring))


def test_outcomes_missing_by_absorbed_strata_are_weighted_for():
    data = stratified(24_000, 200)
    is_lost = np.random.default_rng(0).random(len(data)) < 0.6 * (data["level"] > 0)
    data["y"] += 2 * data["w"] * (data["level"] > 0)
    data["seen"] = data["y"].mask(is_lost)
    with quietly():
        matched = isoate.match("w ~ b", data, exact="s")
        whole, results = (matched.effect(y, n_boot=0) for y in ("y", "seen"))
    assert results.params["ATE"] == pytest.approx(whole.params["ATE"], abs=3 * results.bse["ATE"])


def test_balance_of_strata_equals_that_of_their_indicators():
    data = stratified(2400, 60)
    with quietly():
        matched = isoate.match("w ~ a", data, exact="s", weights="v")
    table = matched.balance("I(1.0 * (s == 7))")
    np.testing.assert_allclose(table.loc["s[T.7]"], table.iloc[-1], atol=1e-12)


def test_tables_of_many_strata_take_memory_that_grows_with_the_rows(tmp_path):
    data = stratified(30_000, 3000)
    with quietly():
        results = IsotonicMatching.from_formula("y ~ w | a + level", data, exact="s").fit(n_boot=0)
    tracemalloc.start()
    try:
        summary, table_one = str(results.summary()), str(results.table_one())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 30_000 * 3000 / 10
    assert "ATE" in summary
    assert "too many levels to show: s" in " ".join(table_one.split())
    results.save(tmp_path / "fit.isoate")
    assert isoate.load(tmp_path / "fit.isoate").index_params.isna().tolist() == [False, True]


def test_the_operator_and_its_solver_are_those_of_a_dense_orthonormal_matrix():
    data, y = small_data(exact=np.arange(150) ** 2 % 7 // 2)
    columns, v = strata.ColumnsWithStrata(data), data.weights
    dense, at = np.array([each @ columns for each in np.eye(6)]), y[:6]
    np.testing.assert_allclose(dense * v @ dense.T / 150, np.eye(6), atol=1e-9)
    np.testing.assert_allclose(columns @ y, dense @ y)
    np.testing.assert_allclose(columns.constant @ dense, 1)
    slopes, shifts = columns.unwhitened(at)
    np.testing.assert_allclose(slopes @ data.covariates + shifts[data.exact], at @ dense)
    expected = np.linalg.solve(dense * y**2 @ dense.T + 30 * np.eye(6), at)
    np.testing.assert_allclose(columns.solver(y**2, 30.0)(at), expected)


def test_the_logit_with_absorbed_strata_is_the_penalised_maximum(monkeypatch):
    monkeypatch.setattr(strata, "LEAST_RIDGE", 9.0)
    monkeypatch.setattr(strata, "RELATIVE_GAIN", 1e-16)
    data, _ = small_data(exact=np.arange(150) % 3)
    columns, v, w = strata.ColumnsWithStrata(data), data.weights, data.treated
    dense = np.array([each @ columns for each in np.eye(6)])
    found, intercept = strata._logit_with_strata(data, columns), np.log(v @ w / (v @ ~w))
    at = root(lambda b: dense @ (v * (w - expit(intercept + b @ dense))) - 9 * b, np.zeros(6)).x
    index, p = at @ dense, expit(intercept + at @ dense)
    np.testing.assert_allclose(found.slopes @ dense, index - v @ index / 150, atol=1e-6)
    across = residuals_on(np.array([at, columns.constant]), np.eye(6))
    expected = across @ np.linalg.inv(dense * v * p * (1 - p) @ dense.T + 9 * np.eye(6)) @ across
    np.testing.assert_allclose([found.inverse(each) for each in np.eye(6)], expected, atol=1e-7)


@pytest.mark.parametrize("boundary", [0, 2, "paper", "smaller-arm"])
@pytest.mark.parametrize("distinct", [4, 100])
def test_each_stratum_has_the_levels_of_the_max_min_formula(boundary, distinct):
    rng, exact = np.random.default_rng(0), np.arange(15).repeat(np.arange(1, 30, 2))
    u = 1.0 * rng.integers(distinct, size=225)
    w = rng.random(225) < 0.1 + 0.5 * u / distinct + 0.35 * (exact % 2)
    data = EstimationData(w, u[None], exact=exact)
    tops, of_level, labels = strata.levels_by_stratum(data, u, boundary, 1e-10)
    np.testing.assert_array_equal(tops, pd.Series(u).groupby(labels).max())
    np.testing.assert_array_equal(of_level[labels], exact)
    score = (np.bincount(labels, w) / np.bincount(labels))[labels]
    for own in exact == np.arange(15)[:, None]:
        n, smaller = own.sum(), np.bincount(w[own], minlength=2).min()
        rows = {"paper": n, "smaller-arm": 2 * smaller}.get(boundary)
        size = boundary if rows is None else max(m for m in range(n + 1) if m**3 <= rows**2)
        expected = slow.max_min_score(u[own].tolist(), (1 * w[own]).tolist(), min(size, n // 2))
        assert score[own].tolist() == list(map(float, expected))
        assert len(set(labels[own])) == len(set(expected))
