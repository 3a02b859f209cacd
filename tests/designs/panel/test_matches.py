"""The cohorts' matches, stacked."""

from types import SimpleNamespace as Stub

import numpy as np
from numpy.testing import assert_allclose

from isoate._designs.panel import matches


def test_each_arm_of_a_cohort_counts_by_the_cohorts_size(monkeypatch):
    monkeypatch.setattr(matches, "Groups", lambda treated, stages, *_, **__: stages)
    sample = Stub(treated=np.array([0, 0, 1, 1]) > 0, given_weights=np.array([2.0, 6, 3, 2]))
    arrays = Stub(sample=sample, weights=lambda: np.array([7.0, 3, 4, 16]))
    cohorts = [matches.CohortMatch(None, size, arrays) for size in (2, 5)]
    before, after = matches.pooled_groups(cohorts)[1]
    assert_allclose(before, [0.5, 1.5, 1.2, 0.8, 1.25, 3.75, 3, 2])
    assert_allclose(after, [1.4, 0.6, 0.4, 1.6, 3.5, 1.5, 1, 4])
