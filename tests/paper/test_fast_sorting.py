"""Each fast form equals the plain expression that it states, over several chunks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

from isoate._paper.fast_sorting import count_in_cells, packed_order, pooled_in_chunks
from isoate._util import arrays


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_ROWS", 7)


@pytest.mark.parametrize("level", [-1e13, 3.0])
def test_packed_keys_sort_and_tie_as_argsort_does(level):
    rng, rises = np.random.default_rng(0), np.empty(39, bool)
    gaps = rng.choice([0.05, 0.16, 0.9], 40)
    index = rng.permutation(level + gaps.cumsum())
    assert_array_equal(packed_order(index, 0.1, rises), index.argsort())
    assert_array_equal(rises, gaps[1:] > 0.1)


@pytest.mark.parametrize(("share", "fits"), [(0.9, True), (1.1, False)])
def test_keys_are_packed_only_if_they_fit_in_63_bits(share, fits):
    span = share * 2.0**61 * 0.1 / 4  # three rows take two bits
    order = packed_order(span * np.array([3, 2, 2.5]), 0.1, np.empty(2, bool))
    assert order.tolist() == [1, 2, 0] if fits else order is None


def test_flags_are_counted_in_their_cells():
    flags, starts = np.random.default_rng(0).random((2, 41)) < 0.6
    starts[[0, -1]] = True
    expected = np.add.reduceat(1 * flags[:40], np.flatnonzero(starts[:40]))
    assert_array_equal(count_in_cells(flags[:40], starts), expected)


def test_pooling_in_chunks_leaves_the_isotonic_fit():
    rng = np.random.default_rng(0)
    weight, shares = rng.uniform(0.3, 4, 40), np.linspace(0, 2, 40) + rng.random(40)
    starts, treated, pooled = pooled_in_chunks(shares * weight, weight)
    found = isotonic_regression(treated / pooled, weights=pooled).x
    assert len(starts) < 30
    assert_allclose(
        found.repeat(np.diff(starts, append=40)), isotonic_regression(shares, weights=weight).x
    )
