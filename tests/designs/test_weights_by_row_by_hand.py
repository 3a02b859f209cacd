"""Given matches of subgroups and of levels, combined."""

from types import SimpleNamespace as Stub

import numpy as np
from numpy.testing import assert_allclose

from isoate._designs import weights_by_row

SAMPLE = Stub(rows=Stub(numbers=np.arange(5)), n_rows=5, row_weights=np.array([3, 4, 2, 6, 5]) / 4)


def matched(numbers, treated, weights):
    weights = np.array(weights)
    rows = Stub(numbers=np.array(numbers))
    sample = Stub(rows=rows, treated=np.array(treated) > 0, n_rows=len(numbers))
    arrays = Stub(sample=sample, weights=weights.copy, unmatched=np.arange(0), neighbours=None)
    arrays.propensity, arrays.target = (weights / 10).copy, (weights * sample.treated).copy
    return Stub(arrays=arrays, metadata=Stub(estimand="att"))


def test_a_subgroup_is_scaled_to_its_share_of_the_treated_weight(monkeypatch):
    monkeypatch.setattr(weights_by_row, "build_sample", lambda *_: SAMPLE)
    groups = [matched([0, 2, 4], [1, 0, 0], [3, 1.2, 1.8]), matched([1, 3], [0, 1], [2, 2])]
    found = weights_by_row.of_subgroups(None, groups)
    assert_allclose(found.weights(), 5 * np.array([1, 2, 0.4, 2, 0.6]) / 3)
    assert_allclose(found.target(), 5 * np.array([1, 0, 0, 2, 0]) / 3)


def test_each_levels_weights_sum_to_all_the_rows(monkeypatch):
    monkeypatch.setattr(weights_by_row, "build_sample", lambda *_, **__: SAMPLE)
    first = matched([0, 1, 2, 4], [1, 0, 1, 1], [0.8, 4, 1.2, 2])
    second = matched([0, 1, 3], [0, 1, 1], [3, 0.6, 2.4])
    found = weights_by_row.of_arms(None, [first, second], [np.array([0, 2, 4]), np.array([1, 3])])
    assert_allclose(found.weights(), [1, 1, 1.5, 4, 2.5])
