"""Differences of weighted quantiles (Firpo 2007)."""

import numpy as np

from isoate._util.arrays import Floats
from isoate._weights.data import EstimationData


class QuantileEffects:
    """Gives the treated's quantiles less the controls', under any weights. It sorts once."""

    def __init__(self, outcome: Floats, levels: Floats) -> None:
        self._values, self._ranks = np.unique(outcome, return_inverse=True)
        self._levels = levels

    def by_arm(self, data: EstimationData, weights: Floats) -> tuple[Floats, Floats]:
        """Return each arm's least values that reach the levels, and the weight on each."""
        cells = 2 * data.on_these_rows(self._ranks) + data.treated
        mass = np.bincount(cells, weights, 2 * len(self._values)).reshape(-1, 2).T
        mass = mass / mass.sum(axis=1, keepdims=True)
        at = np.array([each.cumsum().searchsorted(self._levels - 1e-12) for each in mass])
        return self._values[at], np.take_along_axis(mass, at, axis=1)

    def __call__(self, data: EstimationData, weights: Floats) -> Floats:
        """Return the effects."""
        control, treated = self.by_arm(data, weights)[0]
        return treated - control
