import numpy as np
import pytest

from isoate._checks.coarse import end_group_findings
from isoate._data.sample import EstimationData
from isoate._matching.blocks import find_match
from isoate._matching.options import MatchOptions


@pytest.mark.parametrize(
    ("others", "size", "warns"), [(20, 14, True), (20, 13, False), (24, 14, False)]
)
def test_an_end_group_warns_if_it_holds_thrice_its_share_of_the_target(others, size, warns):
    # The top block has a tenth of the rows, and 10 of the treated.
    rows = np.arange(200)
    treated, strata = (rows < others) | (rows >= 190), 1 * (rows >= 180)
    match = find_match(
        EstimationData(treated, np.empty((0, 200)), exact=strata), MatchOptions("att")
    )
    found = end_group_findings(match, 1.0 * rows, size)
    assert ["of 20 rows, holds 33%" in each.printed for each in found] == [True] * warns
