"""The set of ratios of two effects that a test does not reject, which holds at any first stage."""

import numpy as np

from isoate._inference.estimate_set import EstimateSet
from isoate._inference.intervals import critical_values


def anderson_rubin_set(estimates: EstimateSet, alpha: float) -> list[tuple[float, float]]:
    """Return the one or two pieces of {b: (ITT - b FS)^2 <= c^2 Var(ITT - b FS)}.

    The estimates are the LATE, the ITT and the first stage FS. The rule is a b^2 - 2 h b + k <= 0,
    where a is positive just if the first stage differs from zero at this level.
    """
    itt, first = estimates.values[1:]
    (of_itt, crossed), (_, of_first) = estimates.covariance_by()[1:, 1:]
    critical = float(critical_values(alpha, estimates.df.min())) ** 2
    a, h, k = (
        first**2 - critical * of_first,
        itt * first - critical * crossed,
        itt**2 - critical * of_itt,
    )
    if a <= 0 and h**2 <= a * k:
        return [(-np.inf, np.inf)]
    low, high = sorted((h + np.array([-1, 1]) * np.sqrt(max(h**2 - a * k, 0.0))) / a)
    return [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]
