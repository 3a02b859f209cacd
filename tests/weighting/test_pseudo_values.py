"""Pseudo-values and the signal, against their definitions."""

import numpy as np
import pytest

import isoate
from isoate._data.sample import Outcome
from isoate._weighting.pseudo_values import ArmStatistic, _WithRegressions, share_counts
from isoate._weighting.signal import Signal
from isoate._weighting.weighting import moved_within
from tests.support import fit, quietly


@pytest.fixture
def weighting(frame):
    with quietly():
        return isoate.match("t ~ x + age", frame, weights="v", estimand="att")._study.weighting()


def test_pseudo_values_are_the_statistic_plus_the_centred_influence(frame, weighting):
    weights = weighting.arrays.weights()
    found = ArmStatistic("", np.array([2.0, 5.0]), frame.y.to_numpy()).pseudo_values(weighting)
    for arm, value in enumerate([2, 5]):
        own = frame.t == arm
        centred = frame.y[own] - np.average(frame.y[own], weights=weights[own])
        np.testing.assert_allclose(found.values[own], value + centred)


def test_a_share_counts_the_rows_that_are_seen_less_its_design_effect(frame, weighting):
    is_seen = (frame.age > 30).to_numpy()
    found = share_counts(weighting, np.array([0.2, 0.3]), 3 * frame.y.to_numpy(), is_seen)
    for arm, share in enumerate([0.2, 0.3]):
        weights = weighting.arrays.weights()[frame.t == arm]
        influence = 3 * frame.y[frame.t == arm]
        terms = weights * (influence - np.average(influence, weights=weights)) / weights.sum()
        # The variance is above the binomial's, so it alone sets the size.
        size = share * (1 - share) / (terms @ terms)
        assert found[arm][:2] == pytest.approx((share * size, size))
    # With no variance to go by, the size is Kish's.
    kish = share_counts(weighting, np.array([0.2, 0.3]), np.zeros(400), is_seen)[1].size
    seen = weighting.arrays.weights()[is_seen & (frame.t == 1)]
    assert kish == pytest.approx(seen.sum() ** 2 / (seen @ seen))


def test_a_draw_adds_its_regression_to_the_statistic_that_has_one():
    additions = {1: (lambda draw: np.array([0.25, -0.5]), (0.0, 10.0))}
    found = _WithRegressions(lambda draw: np.array([1.0, 2.0, 3.0, 4.0]), additions)(None)
    np.testing.assert_allclose(found, [1, 2, 3.25, 3.5])


def test_a_value_at_a_bound_or_bound_to_pass_one_is_not_moved():
    values = np.array([2 * (1 + 1e-14), 5 * (1 - 1e-14), 3, 3, 3])
    found = moved_within(values, np.array([1, -1, 2.5, -1.5, 0.5]), 2, 5)
    np.testing.assert_allclose(found, [2, 5, 3, 3, 3.5])


def test_the_signal_averages_to_the_effect_and_a_draw_of_all_rows_repeats_it(frame, weighting):
    signal = Signal(weighting, Outcome("y", frame.y.to_numpy()), progress=False)
    effect = fit("y ~ t | x + age", frame, weights="v", estimand="att")
    assert signal.values.sum() / signal.target.sum() == pytest.approx(effect.params["ATT"])
    plain = signal.in_sample()
    # Leaving a row out moves its residual by its leverage, a few in a hundred.
    assert np.std(signal.values - plain) < 0.1 * np.std(plain)
    assert np.std(plain - signal.target * effect.params["ATT"]) / 20 == pytest.approx(
        effect.bse["ATT"], rel=0.1
    )
    np.testing.assert_allclose(signal.drawn(weighting.rematch(weighting.data))[0], plain, atol=1e-6)


def test_the_index_has_length_one_and_the_adjusted_effect_is_that_of_adjust(frame):
    paper = fit("y ~ t | x + age", frame, flexible=False)
    assert np.linalg.norm(paper.index_params) == pytest.approx(1)
    adjusted = fit("y ~ t | x + age", frame, flexible=False, adjust=True)
    assert paper.adjusted_effect == pytest.approx(adjusted.params["ATE"])


def test_the_rows_parts_of_the_bias_add_up_to_each_arms_bias():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    t = rng.logistic(size=400) < 3 * x
    y = x**3 + rng.normal(size=400)
    with quietly():
        weighting = isoate.match("t ~ x", {"t": t, "x": x})._study.weighting()
    signal = Signal(weighting, Outcome("y", y), progress=False)
    assert signal._fit.biases.all()
    np.testing.assert_allclose(signal.biases().mean(axis=1), [-1, 1] * signal._fit.biases)
