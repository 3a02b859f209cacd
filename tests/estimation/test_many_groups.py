"""Many exact strata and many subgroups give what the plain arithmetic gives for a few."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import isoate
from isoate import IsotonicMatching, LimitError
from isoate._inference import estimate_set
from isoate._weights import rule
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
            model = IsotonicMatching.from_formula(f"y ~ w | {terms}", data, exact="s", **options)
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

    def covariance():
        with quietly():
            matched = isoate.match("w ~ b", data, checks=False, **options)
            return matched.effects("y", by="s", n_boot=0, checks=False).cov_params()

    sparse = covariance()
    monkeypatch.setattr(estimate_set, "SPARSE_SHARE", 0.0)
    monkeypatch.setattr(estimate_set, "sparse_if_quicker", np.asarray)
    np.testing.assert_allclose(sparse, covariance(), rtol=1e-9, atol=1e-14)
    with quietly():
        alone = IsotonicMatching.from_formula("y ~ w | b", data[data["s"] == 0], **options)
        variance = alone.fit(n_boot=0, checks=False).bse["ATE"] ** 2
    assert sparse.iloc[0, 0] == pytest.approx(variance)
