"""Sums of inverse chances of staying uncensored, against a matrix of rows by times."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._designs.survival.life_table import FollowUp
from tests.designs.survival.test_life_table import DATA, ENTRY, STATUS, TIME


@pytest.mark.parametrize("entry", [None, ENTRY])
def test_the_series_gives_the_dense_sums(entry):
    follow_up = FollowUp(TIME, STATUS, DATA.covariates, 0.7, entry, (7.0, np.inf))
    rows, found = follow_up.table(DATA, DATA.weights).censoring[0]
    times, steps = follow_up.times, follow_up.steps[rows]
    hazard, excess, at_entry = 0, 0, 0
    for model in found.models:
        since = model.cumulative_hazard(times)[:, None] - model.hazard_at_entry()
        hazard += since * model.risk
        excess += since[6].clip(0) * model.risk - since[6].clip(0)
        at_entry += model.hazard_at_entry()
    inverse = np.exp(hazard + at_entry)
    followed = np.array([follow_up.is_at_risk(each)[rows] for each in times])
    own = steps, np.arange(len(rows))
    values = DATA.weights[rows]
    assert_allclose(found.at_risk(values)[1:], (inverse * followed @ values)[1:], rtol=1e-6)
    assert_allclose(found.own, inverse[own])
    assert_allclose(found.at_steps(steps.clip(max=4)), inverse[steps.clip(max=4), own[1]])
    assert_allclose(found.largest_at_risk(), (inverse * followed).max(axis=1))
    assert_allclose(found.excess_hazard(times[6]), excess, atol=1e-12)
    assert found.least_chance == pytest.approx(np.exp(-hazard[own]).min())
