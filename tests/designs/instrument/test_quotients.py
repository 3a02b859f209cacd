"""The LATE from given effects: its covariance, its set, its strength and its compliers."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from isoate._designs.instrument import effects
from isoate._inference.estimate_set import EstimateSet, Label
from isoate.exceptions import WeakInstrumentWarning
from tests.designs.derivatives import jacobian
from tests.small import sample_of, small_data

COVARIANCE = np.array([[0.3, 0.02], [0.02, 0.01]])


def late(first_stage):
    raw = EstimateSet(
        tuple(map(Label, "abcdef")),
        np.array([2.5, 3, 5.5, first_stage, 0.1, 0.1 + first_stage]),
        np.kron(COVARIANCE, np.diag([1, 2, 3])),
        np.full(6, np.inf),
    )
    return effects._with_quotients(list(map(Label, ["LATE", "ITT", "First stage"])), raw)


def test_the_covariance_is_the_delta_methods_and_the_set_ends_where_the_test_rejects():
    found, pair = late(0.6), np.array([2.5, 0.6])
    slopes = jacobian(lambda x: np.append(x[0] / x[1], x), pair)
    assert_allclose(found.values, [25 / 6, 2.5, 0.6])
    assert_allclose(found.covariance, slopes @ COVARIANCE @ slopes.T, rtol=1e-6)
    (ends,) = effects.anderson_rubin_set(found, 0.1)
    z = [pair @ c / np.sqrt(c @ COVARIANCE @ c) for c in np.array([[1, -end] for end in ends])]
    assert_allclose(z, stats.norm.ppf([0.95, 0.05]))


@pytest.mark.parametrize(("strength", "kind"), [(16.3, WeakInstrumentWarning), (16.5, None)])
def test_an_instrument_is_weak_below_stock_and_yogos_limit(strength, kind):
    (found,) = effects.strength_findings(late(0.1 * np.sqrt(strength)))
    assert found.kind is kind and f"F is {strength}," in found.printed


def test_the_compliers_mean_averages_those_of_the_treated_and_the_untreated(monkeypatch):
    data, y = small_data(60, 1)
    x, taken = data.covariates[0] + 2, 1.0 * (y + 3 * data.treated > 1)
    by_arm = data.arms() * data.weights
    by_arm /= by_arm.mean(axis=1)[:, None]
    target = data.weights

    def tau(values):
        return np.diff([np.average(values, weights=own) for own in by_arm])[0]

    # In place of the standard error, take a figure that shows which outcome it was asked of.
    monkeypatch.setattr(effects, "standard_errors", lambda outcome, *_: [outcome.values.std()])
    rows = Stub(sample=sample_of(data, x[None]), fitted=Stub(values=taken), target=target.copy)
    rows.implied_weights = lambda: by_arm.sum(axis=0)
    weighting = Stub(fit_weighted_means=lambda outcome: Stub(influence=outcome))
    found = effects._complier_means(Stub(rows=rows, weighting=weighting)).loc["x0"]
    everyone = np.average(x, weights=target)
    mean = everyone + np.mean([tau(d * (x - everyone)) / tau(d) for d in (taken, taken - 1)])
    error = np.std(np.where(taken, x - mean, mean - x)) / 2 / tau(taken)
    assert_allclose(found, [mean, everyone, error])
