import numpy as np
import pytest

from isoate._results.pool import other_rows_findings


@pytest.mark.parametrize(("changed", "warns"), [(31, False), (32, True)])
def test_treatments_warn_if_they_differ_three_quarters_as_often_as_unrelated_ones(changed, warns):
    first = np.arange(100) < 30  # unrelated rows differ with the chance 0.42
    found = other_rows_findings([first, first, first ^ (np.arange(100) < changed)])
    expected = "32% of the rows between data sets 1 and 3"
    assert [expected in each.printed for each in found] == [True] * warns
