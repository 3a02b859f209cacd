"""Life tables against loops and statsmodels, and their gradients against differences."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from isoate._designs.survival.event_codes import CENSORED, COMPETING, EVENT
from isoate._designs.survival.life_table import FollowUp, LifeTable
from tests.designs.derivatives import slope
from tests.small import residuals_on, small_data

N = 60
DATA = small_data(N, 2)[0]
RNG = np.random.default_rng(1)
TIME = RNG.integers(2, 12, N) * 1.5
STATUS = RNG.choice([CENSORED, EVENT, COMPETING], N, p=[0.35, 0.45, 0.2])
ENTRY = np.where(RNG.random(N) < 0.4, TIME * RNG.uniform(0.2, 0.8, N), 0)
COEFFICIENTS = RNG.normal(size=(2, 1 + len(np.unique(TIME[STATUS != CENSORED]))))


@pytest.mark.parametrize("entry", [None, ENTRY])
def test_the_risks_are_aalen_and_johansens(entry):
    follow_up = FollowUp(TIME, STATUS, entry=entry)
    table = follow_up.table(DATA, DATA.weights)
    start = np.zeros(N) if entry is None else entry
    assert_allclose(start + follow_up.time_at_risk, TIME)
    for arm, weights in enumerate(DATA.arms() * DATA.weights):
        risk, survival = 0, 1
        for step, time in enumerate(follow_up.times[1:], 1):
            followed = (start < time) & (time <= TIME)
            assert (follow_up.is_at_risk(time) == followed).all()
            shares = weights * (time == TIME) / (weights @ followed)
            risk += survival * shares @ (STATUS == EVENT)
            survival *= 1 - shares @ (STATUS != CENSORED)
            assert table.risks[arm, step] == pytest.approx(risk)
            assert table.at_risk[arm, step] == pytest.approx(weights @ followed)


def test_the_hazard_ratio_of_a_period_is_efrons():
    follow_up = FollowUp(TIME, STATUS)
    found = follow_up.table(DATA, np.full(N, 1.7)).cox(7, 3).log_ratio
    counts = (STATUS == EVENT) & (follow_up.steps >= 3) & (follow_up.steps <= 7)
    theirs = PHReg(TIME, 1.0 * DATA.treated[:, None], 1 * counts, ties="efron").fit()
    assert found == pytest.approx(theirs.params[0], abs=1e-6)


def test_without_censoring_fine_and_gray_keep_a_competing_row_at_risk_for_good():
    status = np.where(STATUS == CENSORED, EVENT, STATUS)
    time = np.where(DATA.treated, TIME.clip(max=10.5), TIME)  # so that one arm empties early
    found = FollowUp(time, status).table(DATA, np.full(N, 1.7)).fine_gray(99).log_ratio
    is_event = status == EVENT
    model = PHReg(np.where(is_event, time, 99), 1.0 * DATA.treated[:, None], is_event, ties="efron")
    assert found == pytest.approx(model.fit().params[0], abs=1e-6)


def risks(table):
    return np.sum(COEFFICIENTS * table.risks), table.risk_gradient(COEFFICIENTS)


def cox(table):
    model = table.cox(8, 2)
    return model.log_ratio, model.gradient()


def fine_gray(table):
    model = table.fine_gray(9)
    return model.log_ratio, table.fine_gray_gradient(model)


def assert_influence_is_the_derivative(follow_up, statistic):
    # This direction leaves each arm's total and Kish's size, and so its model's prior, unchanged.
    noise = np.random.default_rng(2).normal(size=N)
    direction = residuals_on(np.vstack([DATA.arms(), DATA.arms() * DATA.weights]), noise)
    table = follow_up.table(DATA, DATA.weights)
    influence = follow_up.influence(table, statistic(table)[1], DATA)
    expected = slope(
        lambda w: statistic(follow_up.table(DATA, w))[0], DATA.weights, direction, 1e-3
    )
    assert influence @ direction / N == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("statistic", [risks, cox, fine_gray])
@pytest.mark.parametrize("entry", [None, ENTRY])
@pytest.mark.parametrize("ends", [None, (np.inf,), (7.0, np.inf)])
def test_influence_values_are_derivatives_by_the_weights(statistic, entry, ends):
    follow_up = FollowUp(TIME, STATUS, entry=entry)
    if ends:
        follow_up = follow_up.with_censoring(DATA.covariates, 0.7, ends)
    assert_influence_is_the_derivative(follow_up, statistic)


def test_so_are_fine_and_grays_after_an_arm_has_emptied():
    is_late = DATA.treated & (TIME >= 10.5)
    status = np.where(is_late & (STATUS == CENSORED), EVENT, STATUS)
    assert_influence_is_the_derivative(FollowUp(np.where(is_late, 10.5, TIME), status), fine_gray)


def test_with_censoring_weights_a_hazard_is_the_weighted_share_of_the_rows_at_risk():
    follow_up = FollowUp(TIME, STATUS, DATA.covariates)
    table = follow_up.table(DATA, DATA.weights)
    for arm, (rows, inverse) in enumerate(table.censoring):
        (model,) = inverse.models
        for step, time in enumerate(follow_up.times):
            weights = DATA.weights[rows] * np.exp(model.cumulative_hazard(time) * model.risk)
            is_event = (TIME[rows] == time) & (STATUS[rows] == EVENT)
            hazard = weights @ is_event / (weights @ (TIME[rows] >= time))
            assert table.events[arm, step] / table.at_risk[arm, step] == pytest.approx(hazard)


def test_a_time_counts_less_once_a_stabilised_weight_passes_20():
    largest = [[30.0, 100, 50], [10, 20, 200]]
    censoring = [(None, SimpleNamespace(largest_at_risk=x.copy)) for x in np.array(largest)]
    table = LifeTable(*np.ones((4, 2, 3)), censoring, np.array([[0.6, 0.5, 0.3], [0.9, 0.8, 0.4]]))
    assert_allclose(table._time_weights, [1, 20 / 50, 20 / 80])


def test_a_risk_is_read_no_later_than_the_last_step_with_a_twentieth_at_risk():
    at_risk = np.array([[200, 100, 10.1], [200, 100, 9.9]])
    events = at_risk * [0, 0.2, 0.5]
    table = LifeTable(at_risk, events, 0 * events, events)
    assert_allclose([table.risks_by(2), table.risks_by(1)], [[0.6, 0.2], [0.2, 0.2]])


def test_early_censoring_is_after_the_start_and_before_the_last_event():
    status = np.array([CENSORED, EVENT, CENSORED, EVENT, CENSORED])
    found = FollowUp(np.array([0.0, 2, 3, 5, 5]), status).is_censored_early
    assert np.flatnonzero(found).tolist() == [2]
