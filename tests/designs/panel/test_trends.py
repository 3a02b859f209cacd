"""Bounds under violations of parallel trends, worked by hand."""

import numpy as np
import pytest
from scipy import stats

from isoate._designs.panel.trends import TrendBounds
from isoate._inference.estimate_set import EstimateSet, Label

LABELS = tuple(Label(str(at), at=at) for at in (-7, -4, 0, 3))
STUDY = EstimateSet(LABELS, np.array([1.1, 0.2, 5, 9]), 0.04 * np.eye(4), np.full(4, np.inf))


@pytest.mark.parametrize(
    ("event_time", "effect", "periods", "variance"), [(3, 9, 6, 0.04), (None, 7, 4.5, 0.02)]
)
def test_the_largest_move_per_period_is_carried_forward(event_time, effect, periods, variance):
    # The moves are -0.9 in three periods, and -0.2 in the two up to the base.
    bounds = TrendBounds.of(STUDY, -2, -3, event_time)
    bias = 1.5 * periods * 0.3
    reach = bias + stats.norm.ppf(0.95) * np.sqrt(variance + 0.08 * (1.5 * periods / 3) ** 2)
    assert bounds.at(1.5, 0.1) == pytest.approx(effect + np.array([-bias, bias, -reach, reach]))
    for null in (effect - reach, effect + reach):
        assert bounds.breakdown(0.1, null) == pytest.approx(1.5)
    assert bounds.breakdown(0.1, effect + 0.1) == 0
