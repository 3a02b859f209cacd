"""Bound an effect where trends are not parallel, by relative magnitudes (Rambachan and Roth 2023).

After the base, the gap in trends may move in each period by M times its largest move before. The
effect at event time t is then off by at most M (t - base) max|d|, where d are those earlier moves.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.intervals import wald_limits
from isoate._util.arrays import Floats
from isoate.exceptions import OptionError

_LARGEST_M = 2.0**20  # an effect that survives it has leads of exactly zero


@dataclass(frozen=True)
class TrendBounds:
    """An ``effect`` of an event ``study``, and what each earlier move adds to its bias for M = 1.

    Both are weights on the study's estimates.
    """

    study: EstimateSet
    effect: Floats
    biases: Floats

    @classmethod
    def of(
        cls, study: EstimateSet, base: float, earliest: float, event_time: int | None
    ) -> "TrendBounds":
        """Bound the effect at one event time, or the mean from 0.

        Where the cohorts' bases differ, the gap has been moving since the ``earliest``.
        """
        times = np.array([label.at for label in study.labels], dtype=float)
        is_chosen = times >= 0 if event_time is None else times == event_time
        if not is_chosen.any():
            raise OptionError(f"event_time may be at most {times.max():g}; found {event_time}.")
        if not study.std_errors("analytic")[times < base].any():
            raise OptionError(
                "The bounds need a period before some cohort's base, which was not matched on."
            )
        effect = is_chosen / is_chosen.sum()
        leads = np.vstack([np.eye(len(times))[times < base], np.zeros(len(times))])
        moves = np.diff(leads, axis=0) / np.diff([*times[times < base], base])[:, None]
        return cls(study, effect, effect @ (times - earliest) * moves)

    def at(self, multiple: float, alpha: float) -> list[float]:
        """Return the ends of the estimated set, and of an interval for the effect.

        Each end of the set is one of some linear functions. So the outermost of their limits hold
        the effect, by the union argument.
        """
        matrix = self.effect + multiple * np.vstack([self.biases, -self.biases])
        ends = self.study.combined([Label("")] * len(matrix), matrix)
        lower, upper = wald_limits(ends, alpha)
        return [ends.values.min(), ends.values.max(), lower.min(), upper.max()]

    def breakdown(self, alpha: float, null: float) -> float:
        """Return the M at which the interval first holds the ``null``."""

        def distance(multiple: float) -> float:
            lower, upper = self.at(multiple, alpha)[2:]
            return max(lower - null, null - upper)

        if distance(0.0) <= 0:
            return 0.0
        if distance(_LARGEST_M) > 0:
            return np.inf
        return float(optimize.brentq(distance, 0.0, _LARGEST_M))
