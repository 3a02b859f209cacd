from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from isoate._paper.cells import isotonic_runs, rises, sort_into_cells
from tests.small import dummies, small_data, weights_of


@pytest.mark.parametrize("weighted", [False, True])
def test_a_cell_holds_the_rows_that_tie_within_the_tolerance(weighted):
    data, noise = small_data(40, weighted=weighted)
    exact, counts = (2 * data.covariates[0]).round(), 1 + np.arange(40) % 3
    cells = sort_into_cells(data, exact + 1e-5 * noise, 1e-3)
    members, levels = dummies(exact), np.unique(exact)
    every = np.arange(len(levels) + 1)
    for found, own, sign in ((cells, members, 1), (cells.reversed(), members[::-1], -1)):
        assert_allclose(found.weight, own @ weights_of(data))
        assert_allclose(found.treated, own @ (weights_of(data) * data.treated))
        assert_array_equal(found.rows_below(counts), [0, *(own @ counts).cumsum()])
        assert_allclose(found.highest(every), np.sort(sign * levels), atol=1e-3)
        assert_array_equal(found.spread(every, np.sort(sign * levels)), sign * exact)
    assert_array_equal(dummies(cells.tied_index()), members)


def test_a_run_has_the_weighted_share_of_the_points_that_it_pools():
    borders, levels = isotonic_runs(np.array([1.0, 3, 2, 6]), np.array([5.0, 4, 7, 8]))
    assert borders.tolist() == [0, 1, 3, 4]
    assert_allclose(levels, [1 / 5, 5 / 11, 6 / 8])


def test_a_rise_of_rounding_size_counts_only_with_whole_weights():
    data, _ = small_data(10)
    weight = np.array([6.0, 9, 12, 15, 18])
    treated = weight * [0.25, 0.25, 0.25 + 1e-14, 0.25 + 1e-9, 0.2]
    assert rises(data, treated, weight).tolist() == [False, False, True, False]
    whole = replace(data, has_integer_weights=True)
    assert rises(whole, treated, weight).tolist() == [False, True, True, False]
