"""Bounds, benchmarks and E-values from a given effect and scale."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from scipy import stats
from statsmodels.api import WLS

from isoate._checks.confounding import BiasBound
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._results import sensitivity
from tests.results.test_e_values_by_hand import explained
from tests.small import sample_of, small_data

DATA, Y = small_data()


@pytest.fixture
def build(monkeypatch):
    bound = BiasBound(0.3, 2.0, 4.5, np.diag([0.0025, 0]))  # its scale is 3
    monkeypatch.setattr(BiasBound, "of", lambda *_: bound)
    monkeypatch.setattr(sensitivity, "benchmark", lambda *_: {"cf_y": 0.16, "cf_d": 0.2, "by": 7})
    labels = tuple(map(Label, ["ATE", "POM0", "POM1"]))
    covariance = np.array([[25, -9, 16], [-9, 9, 0], [16, 0, 16]]) / 1e4
    estimates = EstimateSet(labels, np.array([0.3, 0.2, 0.5]), covariance, np.full(3, np.inf))
    statistics = Stub(effect=Stub(outcome_codes=None))
    metadata = Stub(statistics=statistics, estimand="ate", outcome="y", notes=())

    def build(y):
        arrays = Stub(fitted=Stub(values=y), sample=DATA)
        return sensitivity.Sensitivity(estimates, metadata, arrays, "x", 0.1, 0.05)

    return build


def test_the_bounds_have_one_sided_limits(build):
    found = build(Y)
    reach = 0.6 + 0.05 * stats.norm.ppf(0.9)
    assert found.benchmarks.loc["x"].tolist() == pytest.approx([0.16, 0.2, 7, -0.3, 0.9])
    assert found.bounds(0.16, 0.2).tolist() == pytest.approx([-0.3, 0.9, 0.3 - reach, 0.3 + reach])
    assert "one-sided 90% limit" in " ".join(str(found).split())


def test_a_number_is_measured_from_the_null_in_standard_deviations(build):
    found = build(Y)
    spread = np.sqrt(np.cov(Y, aweights=DATA.weights))
    logs = np.log([explained(found.e_value), explained(found.e_value_interval)])
    assert logs * spread / 0.91 == pytest.approx([0.25, stats.norm(0.25, 0.05).ppf(0.05)])


def test_a_risk_is_compared_with_the_risk_under_the_null(build):
    assert explained(build(1.0 * (Y > 0)).e_value) == pytest.approx(0.5 / 0.25)


def test_a_benchmarks_shares_are_the_relative_gains_from_its_covariate():
    sample = sample_of(DATA, DATA.covariates[:1])
    short = WLS(Y, np.column_stack([np.ones(150), DATA.treated]), DATA.weights).fit()
    nu2 = 150 * short.normalized_cov_params[1, 1]
    full = BiasBound(short.params[1] - 0.4, short.ssr / 150 / 1.3, 1.2 * nu2, np.eye(2))
    arrays = Stub(sample=sample, options=Stub(), fitted=Stub(values=Y))
    found = sensitivity.benchmark(arrays, full, ["x0"])
    assert found == pytest.approx({"cf_y": 0.3, "cf_d": 0.2, "change": 0.4})
