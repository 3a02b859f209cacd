"""Functions of estimates, against derivatives worked by hand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.hypotheses import wald_test
from isoate._inference.transforms import Comparison, compared, transformed

COVARIANCE = np.array([[0.004, 0.001], [0.001, 0.009]])
DRAWS = np.array([[0.25, 0.5], [0.1, 0.7]])
RISKS = EstimateSet(
    (Label("a", "mean"), Label("b", "mean")),
    np.array([0.2, 0.6]),
    COVARIANCE,
    np.full(2, 9.0),
    draws=DRAWS,
)


def assert_delta_method(found, value, gradient, draws):
    assert found.values[0] == pytest.approx(value)
    assert found.covariance[0, 0] == pytest.approx(gradient @ COVARIANCE @ gradient, rel=1e-5)
    np.testing.assert_allclose(found.draws[:, 0], draws)


@pytest.mark.parametrize(
    ("label", "are_logs", "value", "gradient", "draws"),
    [
        (Label(""), False, 0.4, [-1, 1], [0.25, 0.6]),
        (Label("", "ratio", measure="RR"), False, 3, [-15, 5], [2, 7]),
        (Label("", "ratio", measure="OR"), False, 6, [-37.5, 25], [3, 21]),
        (
            Label("", "ratio"),
            True,
            np.exp(0.4),
            np.exp(0.4) * np.array([-1, 1]),
            np.exp([0.25, 0.6]),
        ),
    ],
)
def test_comparisons(label, are_logs, value, gradient, draws):
    found = compared(RISKS, [Comparison(label, 1, 0, are_logs)])
    assert_delta_method(found, value, np.array(gradient), draws)


def test_a_users_function():
    found, _ = transformed(RISKS, lambda x: x["a"] * x["b"] ** 2, is_ratio=False)
    assert_delta_method(found, 0.072, np.array([0.36, 0.24]), [0.0625, 0.049])


def test_a_joint_test_on_few_degrees_of_freedom_is_hotellings():
    gap = RISKS.values - [0.1, 0.4]
    f = gap @ np.linalg.solve(COVARIANCE, gap) * 8 / (2 * 9)
    found = wald_test(RISKS, np.eye(2), np.array([0.1, 0.4]))
    assert found.pvalue == pytest.approx(stats.f.sf(f, 2, 8))


def test_ratios_are_compared_on_the_log_scale():
    ratios = replace(RISKS, labels=(Label("a", "ratio"), Label("b", "ratio")))
    gradient = np.array([1 / 0.2, -1 / 0.6])
    f = np.log(2 * 0.2 / (1.5 * 0.6)) ** 2 / (gradient @ COVARIANCE @ gradient)
    assert wald_test(ratios, np.array([[2, -1.5]]), np.zeros(1)).fvalue == pytest.approx(f)
