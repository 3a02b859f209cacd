"""The knots, points and spline of a curve of effects."""

import numpy as np
from numpy.testing import assert_allclose

from isoate._designs.heterogeneity.curve import _knots, _points, _spline


def test_the_basis_reproduces_a_natural_spline_beyond_its_knots_too():
    def natural(x):  # the cubic and square terms cancel after the last knot
        return 2 - 3 * x + np.array([3, -5, 2]) @ (x - knots[:, None]).clip(0) ** 3

    knots, x = np.array([2.0, 4, 7]), np.linspace(-1, 11, 14)
    assert_allclose(natural(knots) @ _spline(knots, x), natural(x))


def test_knots_are_at_weighted_percentiles_and_a_heap_takes_one():
    values = np.arange(1.0, 11)
    assert _knots(values, values, 4).tolist() == [2, 6, 8, 10]  # at 2.75, 19.25, 35.75 and 52.25
    assert _knots(np.append(values, 0), np.append(values, 70), 4).tolist() == [0, 2, 7, 10]


def test_points_are_a_rounded_grid_that_skips_gaps():
    values = np.append(np.linspace(10, 22, 50), np.linspace(58, 70, 50)) + 0.123
    assert_allclose(_points(values), np.append(np.arange(10, 23, 2), np.arange(58, 71, 2)) + 0.1)
    assert_allclose(_points(np.array([3.14159, 7.777])), [3.14, 7.78])
