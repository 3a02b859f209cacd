from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from isoate._results.e_values import EValues


@pytest.mark.parametrize(
    ("measure", "events", "expected"),
    [("OR", 20, 9), ("OR", 22, 3), ("HR", 22, (7 / 8) / (1 - 2 ** (-1 / 3))), ("RR", 22, 9)],
)
def test_a_ratio_is_converted_if_an_older_files_counts_show_a_common_event(
    measure, events, expected
):
    totals = pd.DataFrame({"subgroup": "", "n": [120, 80], "events": [9, events]})
    found = object.__new__(EValues)
    found._metadata, found._converted = (
        SimpleNamespace(statistics=SimpleNamespace(table={"totals": totals}.get)),
        [],
    )
    label = SimpleNamespace(name=measure, measure=measure, risk=None, subgroup=None, at=None)
    assert found._as_risk_ratios(label, np.array([9.0])) == pytest.approx(expected)
