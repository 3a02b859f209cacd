"""Weighted quantiles, their influence values, and the warning of a point mass."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._data.sample import Outcome
from isoate._designs.quantiles import _heap_findings, _Quantiles, _statistics
from isoate._inference.estimate_set import Label
from tests.small import small_data


def least_reaching(y, weights, level):
    return min(each for each in y if np.average(y <= each, weights=weights) >= level)


def test_the_quantiles_and_woodruffs_slopes():
    data, y = small_data(120)
    y, levels = y.round(1), np.array([0.3, 0.8])
    arrays = SimpleNamespace(weights=data.weights.copy, sample=data)
    function = _Quantiles(y, levels)
    found = _statistics(
        Outcome("y", y), function, levels, SimpleNamespace(data=data, arrays=arrays)
    )
    masses = function.by_arm(data, data.weights, np.array([levels, levels]))[1]
    drawn = function(SimpleNamespace(data=data, weights=data.weights))
    for arm in (0, 1):
        is_own = data.treated == arm
        own, weights = y[is_own], data.weights[is_own]
        for at, level in enumerate(levels):
            reach = 1.96 * np.sqrt(level - level**2) * np.linalg.norm(weights / weights.sum())
            low, middle, high = (
                least_reaching(own, weights, level + k * reach) for k in (-1, 0, 1)
            )
            assert found[at].values[arm] == middle == drawn.reshape(2, 2)[at, arm]
            assert masses[arm, at] == pytest.approx(np.average(own == middle, weights=weights))
            density = 2 * reach / (high - low)
            expected = np.where(own > middle, level, level - 1) / density
            assert_allclose(found[at].influence[is_own], expected)


@pytest.mark.parametrize(("rows", "mass", "warns"), [(6, 0.051, 1), (4, 0.051, 0), (6, 0.049, 0)])
def test_a_point_mass_needs_a_twentieth_of_both_the_rows_and_the_weight(rows, mass, warns):
    y = Outcome("y", np.append(np.full(rows, 2.5), np.arange(100 - rows)))
    found = _heap_findings(y, [Label("Q")], np.array([[7], [2.5]]), np.array([[0.3], [mass]]))
    assert ["I(y <= 2.5)" in x.remedy for x in found] == [True] * warns
