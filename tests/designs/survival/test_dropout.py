"""The spans, columns and limits of the model of censoring."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._data.sample import DesignMatrix, find_basis
from isoate._designs.survival import dropout
from isoate._designs.survival.event_codes import CENSORED, EVENT
from isoate._designs.survival.life_table import FollowUp


def design_of(*columns):
    columns = np.array(columns)
    return DesignMatrix(columns, tuple("abc"[: len(columns)]), find_basis(columns)[1])


@pytest.mark.parametrize(("censored", "ends"), [(119, []), (120, [5]), (179, [5]), (180, [4, 6])])
def test_each_span_has_ten_censored_rows_for_each_slope_of_each_arm(censored, ends):
    time = np.append(np.arange(2.0, 9), np.full(censored, 2.5))
    plain = FollowUp(time, np.repeat([EVENT, CENSORED], [7, censored]))
    assert_allclose(dropout._span_ends(plain, Stub(names="abc")), [*ends, np.inf])


def test_a_covariate_is_clipped_at_five_standard_deviations():
    x = np.append(np.linspace(2, 9, 98), [300, -200])
    found = dropout._modelled(FollowUp(np.ones(100), np.ones(100, dtype=int)), design_of(x))
    assert_allclose(found.columns[0], np.clip((x - x.mean()) / x.std(), -5, 5))


def test_a_column_is_kept_if_the_entry_leaves_a_fifth_of_its_variance():
    entry = np.repeat([2.0, 8.0], 4)  # its variance is 9
    first, second = np.tile([[1, -1, 1, -1], [1, 1, -1, -1]], 2)
    found = dropout._net_of_entry(design_of(entry + 1.45 * first, entry + 1.55 * second), entry)
    assert found.names == ("b",)
    assert_allclose(found.columns[0], 1.55 * second)


@pytest.mark.parametrize(("chance", "is_plausible"), [(1 / 3900, True), (1 / 4100, False)])
def test_a_model_is_implausible_below_a_chance_of_one_in_100_n(monkeypatch, chance, is_plausible):
    table = Stub(censoring=[(range(40), Stub(least_chance=chance))])
    monkeypatch.setattr(dropout, "_table", lambda *_: table)
    assert (dropout._plausible_table(None, None) is table) == is_plausible
