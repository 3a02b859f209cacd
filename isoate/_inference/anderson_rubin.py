"""Anderson and Rubin's test of a ratio of two effects, which holds at any first stage."""

from typing import NamedTuple

import numpy as np


class Quotient(NamedTuple):
    """The two effects whose ratio is the LATE, and their covariance."""

    itt: float
    first_stage: float
    itt_variance: float
    covariance: float
    first_stage_variance: float

    def statistic(self, late: float) -> float:
        """Return (ITT - b FS) over its error at b = ``late``, signed as the estimate less b."""
        gap = (self.itt - late * self.first_stage) * np.sign(self.first_stage)
        variance = (
            self.itt_variance - 2 * late * self.covariance + late**2 * self.first_stage_variance
        )
        return float(gap / np.sqrt(variance)) if variance > 0 else np.nan

    def pieces(self, critical: float) -> list[tuple[float, float]]:
        """Return the one or two pieces of the set of b whose statistic is within ``critical``.

        Squared, the rule is a b^2 - 2 h b + k <= 0. The set is bounded if a is positive, which is
        when the first stage differs from zero at this level.
        """
        a = self.first_stage**2 - critical**2 * self.first_stage_variance
        h = self.itt * self.first_stage - critical**2 * self.covariance
        k = self.itt**2 - critical**2 * self.itt_variance
        if a <= 0 and h**2 <= a * k:
            return [(-np.inf, np.inf)]
        root = np.sqrt(max(h**2 - a * k, 0.0))
        low, high = sorted([(h - root) / a, (h + root) / a])
        return [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]
