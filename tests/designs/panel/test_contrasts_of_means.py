"""A contrast without covariates, and the counts of its sampling units."""

from types import SimpleNamespace as Stub

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from isoate._data.sample import Units
from isoate._designs.panel.contrasts import CohortFit, _sampling_units
from tests.designs.derivatives import jacobian
from tests.small import small_data


def test_the_influence_of_a_difference_in_means_is_its_derivative():
    data, y = small_data(20)
    fit = object.__new__(CohortFit)
    fit._weights = lambda contrast: data.weights
    fit._design = Stub(inputs=Stub(columns=["weights"]), panel=Stub(labels=pd.RangeIndex(20)))
    contrast = Stub(treated=data.treated, outcome=y + 3, units=np.arange(20))
    found = fit._difference_in_means(contrast, None)

    def effect(weights):
        return np.diff([np.average(y, weights=own) for own in data.arms() * weights])

    assert_allclose(found.statistic.values, effect(data.weights))
    terms = found.statistic.influence.terms(slice(None))[0]
    assert_allclose(terms, 20 * data.weights * jacobian(effect, data.weights), atol=1e-7)
    assert_allclose(data.arms() @ found.weights, data.treated.sum())
    controls = data.weights[~data.treated]
    assert found.effective_controls == pytest.approx(controls.sum() ** 2 / (controls @ controls))


def test_clusters_are_counted_by_their_total_weights():
    arms = np.array([[2.0, 3, 4, 0, 0], [0, 0, 0, 5, 6]])
    counts, sizes = _sampling_units(arms, Units(3, np.array([0, 0, 1, 2, 2])))
    assert_allclose([counts, sizes], [[2, 1], [81 / 41, 1]])
