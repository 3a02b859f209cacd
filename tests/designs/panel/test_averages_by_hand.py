"""Averages of given cells, worked by hand, and their Jacobians."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._designs.panel.averages import CellAverages
from tests.designs.derivatives import jacobian

# Each cell's cohort, period and effect. The cohorts have sizes of 0.2 and 0.6.
CELLS = (2, 2, 3), (2, 3, 5), (2, 4, 13), (3, 1, -2), (3, 3, 7), (3, 4, 11)


def averages():
    effects, values = [], []
    for cohort, period, effect in CELLS:
        contrasts = [Stub(sign=sign, treated=np.ones(cohort)) for sign in (-1, 1)]
        cell = Stub(period=period, contrasts=contrasts, rows=range(14))
        effects.append(Stub(cohort=cohort, cell=cell, event_time=period - cohort, estimated="ab"))
        values += [period, period + effect]
    panel = Stub(cohort_name=str, periods=Stub(names="abcde"), follows_units=True)
    design = Stub(panel=panel, outcome_name="y", subgroup=None)
    statistics = [Stub(values=np.array([*values, 0.2, 0.6]))]
    fit = Stub(effects=effects, statistics=statistics, design=design, cohorts=[2, 3])
    return CellAverages(fit, False)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("group_time", [3, 5, 13, -2, 7, 11]),
        ("by_cohort", [7, 9]),
        ("cohort", [8.5]),
        ("cell", [(21 + 3 * 18) / 9]),
        ("event_study", [-2, 6, 9.5, 13]),
        ("event", [9.5]),
        ("by_period", [3, 6.5, 11.5]),
        ("period", [7]),
    ],
)
def test_cells_are_weighted_by_their_cohorts_sizes(name, expected):
    cells = averages()
    found = getattr(cells, name)()
    assert_allclose(found.function(cells.values), expected)
    assert_allclose(found.jacobian, jacobian(found.function, cells.values), atol=1e-6)


def test_the_labels_count_the_units():
    assert [label.n_treated for label in averages().event_study().labels] == [3, 5, 5, 2]
    assert averages().group_time().labels[0].nobs == 7
