"""Many exact strata and many subgroups give what the plain arithmetic gives for a few."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import isoate
from isoate import IsotonicMatching, LimitError
from isoate._inference import covariance, estimate_set
from isoate._records import score_rule as rule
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
