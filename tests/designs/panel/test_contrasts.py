"""Cohorts and subgroups with very few units."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from isoate._data.sample import DesignMatrix, find_basis
from isoate._designs.panel.contrasts import _with_ridge
from tests.designs.panel.test_averages import did
from tests.support import quietly


def few_units(seed, n_treated, n_controls, n_columns):
    """No effect. The treated have a higher x0, which sets the trend."""
    rng = np.random.default_rng(seed)
    treated = np.arange(n_treated + n_controls) < n_treated
    units = pd.DataFrame(rng.normal(size=(len(treated), n_columns))).add_prefix("x")
    formula = f"y ~ first | {' + '.join(units)}"
    units = units.assign(id=units.index, first=2 * treated, x0=units.x0 + 0.7 * treated)
    change = 2 * units.x0 + rng.normal(0, 0.5, len(units))
    return pd.concat([units.assign(year=1, y=0.0), units.assign(year=2, y=change)]), formula


@pytest.mark.parametrize("sizes", [(4, 12, 4), (1, 9, 3), (4, 6, 12)])
def test_few_units_are_adjusted_as_far_as_they_can_be(sizes):
    gains = []
    covered = []
    for seed in range(60):
        rows, formula = few_units(seed, *sizes)
        found = did(rows, formula)
        gains.append(did(rows).params["ATT"] - found.params["ATT"])
        covered.append(found.pvalues["ATT"] > 0.05)
        assert found.bse["ATT"] < 10 * np.ptp(rows.y)
    assert np.mean(gains) > 3 * stats.sem(gains)
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 60)


@pytest.mark.parametrize("is_constant", [False, True])
def test_every_cohort_is_in_table_one(is_constant):
    rows, formula = few_units(0, 3, 4, 4)
    rows = pd.concat([rows, rows[rows.year == 2].assign(year=3)], ignore_index=True)
    rows.loc[rows.id == 0, "first"] = 3
    if is_constant:  # but for the later cohort
        rows.loc[rows.id > 0, ["x0", "x1", "x2", "x3"]] = 1.0
    found = did(rows, formula)
    with quietly():
        assert found.table_one().as_frame().loc["Observations"].dropna().iloc[0] == 3
        assert found.plot_balance() and str(found.summary())
        assert found.table_one(cohort=2) and found.plot_balance(cohort=3)


@pytest.mark.parametrize(("units", "ridge"), [(4, 1), (7, 0.6), (9, 0.2), (10, 0)])
def test_few_units_are_whitened_by_their_correlations_plus_a_ridge(units, ridge):
    columns = np.random.default_rng(0).normal(size=(3, units)) * [[2], [30], [0.4]]
    transform = _with_ridge(
        DesignMatrix(columns, tuple("abc"), find_basis(columns)[1])
    ).basis.transform
    covariance = np.cov(columns, ddof=0) + ridge * np.diag(columns.var(axis=1))
    np.testing.assert_allclose(transform @ covariance @ transform.T, np.eye(3), atol=1e-9)
