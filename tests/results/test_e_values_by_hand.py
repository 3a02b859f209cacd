"""E-values of given ratios, from their definition."""

import numpy as np
import pytest
from scipy import stats

from isoate._inference.estimate_set import EstimateSet, Label
from isoate._results.e_values import EValues


def explained(e_value):
    """Return the risk ratio that a confounder of this strength can explain away."""
    return e_value**2 / (2 * e_value - 1)


@pytest.mark.parametrize("ratio", [4, 0.25])
@pytest.mark.parametrize(("risk", "power"), [(0.149, 1), (0.151, 0.5)])
def test_an_odds_ratio_of_a_common_event_enters_by_its_root(ratio, risk, power):
    label = Label("OR", "ratio", measure="OR", risk=risk)
    variance = np.array([[(0.2 * ratio) ** 2]])
    estimates = EstimateSet((label,), np.array([ratio]), variance, np.array([np.inf]))
    found = EValues(estimates, None, 0.1)
    nearer = stats.lognorm(0.2, scale=4).ppf(0.05)
    assert explained(found.e_value["OR"]) == pytest.approx(4**power)
    assert explained(found.e_value_interval["OR"]) == pytest.approx(nearer**power)
