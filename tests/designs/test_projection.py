"""The projection of a given signal on a basis, against weighted least squares."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.api import WLS

from isoate._data.sample import Outcome, Units
from isoate._designs.heterogeneity import projection
from isoate._inference.estimate_set import Label
from tests.small import small_data


@pytest.mark.parametrize("clusters", [None, np.arange(40) % 9])
def test_the_projection_is_least_squares_with_hc2_residuals(monkeypatch, clusters):
    data, y = small_data(40, 2)
    target, basis = data.weights, np.vstack([np.ones(40), data.covariates + 0.3])
    noise, in_sample, drawn, weights, *biases = np.random.default_rng(1).uniform(0.5, 2, (6, 40))
    signal = SimpleNamespace(
        values=target * y,
        target=target,
        weights=weights,
        extra_noise=lambda: noise,
        in_sample=lambda: target * in_sample,
        biases=lambda: target * biases,
        drawn=lambda draw: (target * drawn, target),
    )
    weighting = SimpleNamespace(
        data=data,
        sample=SimpleNamespace(units=Units(9, clusters)),
        uncorrected=None,
        findings=lambda checks: [],
        statistic=lambda *parts: parts,
    )
    parts = []

    def estimate(given, options):
        parts.extend(given)
        return None, SimpleNamespace(with_settings=dict), None

    monkeypatch.setattr(projection, "Signal", lambda *_: signal)
    monkeypatch.setattr(projection, "sampling_units", lambda sample: sample.units)
    monkeypatch.setattr(projection, "estimate", estimate)
    contrasts = np.array([[0.5, 2, -3]])
    options = SimpleNamespace(progress=False, checks=False)
    projection.projected(weighting, Outcome("y", y), basis, [Label("a")], contrasts, options)
    coefficients, influence, in_draw = parts[0].statistic

    def fitted(values):
        return WLS(values, basis.T, target).fit().params

    by_row = np.transpose([fitted(each) for each in np.eye(40)])
    leverage = np.diag(basis.T @ by_row) - target / 40
    if clusters is not None:
        leverage = (clusters[:, None] == clusters) @ leverage
        shares = np.bincount(clusters, (contrasts @ by_row * weights / target)[0] ** 2)
        assert parts[0].max_df == pytest.approx(1 / np.sum((shares / shares.sum()) ** 2))
    terms, corrections = influence.terms(slice(None))
    assert_allclose(coefficients, fitted(y))
    assert_allclose(terms, 40 * by_row * (y - fitted(y) @ basis) / np.sqrt(1 - leverage))
    assert_allclose(corrections, 40 * by_row * noise / target)
    assert_allclose(influence.biases.T, [fitted(each) for each in biases])
    assert_allclose(in_draw(SimpleNamespace(data=data)), fitted(drawn + y - in_sample))


@pytest.mark.parametrize(
    ("rows", "events", "clusters", "words"),
    [
        (4, None, None, "4.0 rows"),
        (6, None, None, None),
        (20, 4, None, "4.0 events"),
        (20, 16, None, "4.0 rows without an event"),
        (20, 6, None, None),
        (20, None, np.arange(80) % 4, "4.0 clusters"),
    ],
)
def test_an_estimate_is_thin_under_five_effective_rows(rows, events, clusters, words):
    at = np.arange(80)
    shares = np.array([[0.3 * (at >= 40), 2.5 * (at < rows)]])
    y = at + 0.5 if events is None else 1.0 * ((at < events) | (at >= 60))
    if clusters is not None:
        clusters = np.where(at < 40, clusters, at)
    found = projection._thin_findings([Label("a")], shares, Outcome("y", y), clusters)
    assert [f"only {words} in the treated" in x.printed for x in found] == [True] * bool(words)
