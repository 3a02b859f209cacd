from dataclasses import replace

import numpy as np
import pytest
from statsmodels.regression.linear_model import OLS

from isoate import DataError
from isoate._data.sample import Outcome
from isoate._data.variables import Variable
from isoate._designs.survival import grouped_rows
from tests.small import sample_of, small_data


@pytest.mark.parametrize("limit", ["_UNEQUAL", "_LEVEL"])
def test_cells_are_refused_just_beyond_the_difference_in_time_and_its_t_test(monkeypatch, limit):
    data, y = small_data(width=2)
    x, w, v = 3 * data.covariates + 5, data.treated, data.weights
    time = np.exp(y / 4 + 0.15 * x[0] * w)
    given = sample_of(data, x), v, Outcome("d", np.full(150, 4.0)), Outcome("t", time)
    by_time, plain = (
        np.average(x[0], weights=own * w) - np.average(x[0], weights=own * ~w)
        for own in (v * time, v)
    )
    p_value = OLS(np.log(time), np.column_stack([np.ones(150), w, *x, x[0] * w])).fit().pvalues[-1]
    figure, step = (abs(by_time - plain) / 3, 0.01) if limit == "_UNEQUAL" else (2 * p_value, -0.01)
    monkeypatch.setattr(grouped_rows, limit, figure * (1 + step))
    grouped_rows.refuse_table_of_cells(*given)
    monkeypatch.setattr(grouped_rows, limit, figure * (1 - step))
    with pytest.raises(DataError, match="differs by 'x0'"):
        grouped_rows.refuse_table_of_cells(*given)


@pytest.mark.parametrize(("treated", "is_even"), [(13, True), (14, False)])
def test_a_cell_of_25_rows_is_even_if_its_arms_differ_by_under_two_and_a_half(treated, is_even):
    rows = np.arange(150)
    fields = {"treated": rows % 25 < treated, "variables": [Variable("x", "x", rows // 25)]}
    assert grouped_rows._has_even_cells(replace(sample_of(small_data()[0]), **fields)) == is_even
