"""Bounds on an effect under relative magnitudes of trend violations (Rambachan and Roth 2023).

Let d be the changes per period in the event study before the base. After the base, the difference
in trends may change by M max|d| per period, so at event time t

    |bias| <= M (t - base) max|d|.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.intervals import wald_limits
from isoate._util.arrays import Floats
from isoate.exceptions import OptionError

_LARGEST_M = 2.0**20  # no breakdown by this M means that the leads are exactly zero


@dataclass(frozen=True)
class TrendBounds:
    """The ``effect`` and its candidate ``biases`` at M = 1, as weights on an event ``study``.

    ``biases`` has one row for each pre-period change d.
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
        """Return the limits of the identified set, and of a confidence interval, at M.

        The set's limits are among the linear combinations effect +- M bias_k. The union of their
        Wald intervals therefore covers the effect, conservatively.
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
