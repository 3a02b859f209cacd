"""Take extreme scores out of the target population."""

import numpy as np

from isoate._matching.options import ESTIMANDS, Limits
from isoate._util.arrays import Flags, Floats
from isoate.exceptions import OverlapError


def outside_limits(score: Floats, weight: Floats, estimand: str, trim: Limits) -> Flags:
    """Mark the blocks, or rows, whose score ``trim`` leaves out."""
    if trim is None:
        return np.zeros(len(score), dtype=bool)
    tilt = ESTIMANDS[estimand].tilt(score)
    if isinstance(trim, str):
        outside = _outside_optimal_limits(score, weight, tilt)
    else:
        # A one-sided estimand gives the other end no weight, so that limit has no use.
        controls, treated = ESTIMANDS[estimand].needs_match
        outside = (score < trim[0] - 1e-12) & (controls >= treated)
        outside |= (score > trim[1] + 1e-12) & (treated >= controls)
    if not tilt[~outside].any():
        raise OverlapError(
            f"trim must leave some of the target population; the scores run from {score.min():.3g} "
            f"to {score.max():.3g}, and none stays. Widen the limits."
        )
    return outside


def _outside_optimal_limits(score: Floats, weight: Floats, tilt: Floats) -> Flags:
    """Mark the scores to drop for the least variance (Crump, Hotz, Imbens and Mitnik 2009).

    Over the kept scores, the variance is sum(h^2 / (p (1 - p))) / (sum of h)^2. The best set
    is a threshold on the ``cost`` h / (p (1 - p)), so only those are tried.
    """
    binomial = score * (1 - score)
    cost = np.where(tilt > 0, np.inf, 0.0)
    np.divide(tilt, binomial, out=cost, where=binomial > 0)
    order = np.flatnonzero((tilt > 0) & (binomial > 0))
    if not len(order):
        return cost > 0
    order = order[cost[order].argsort()]
    mass = (weight * tilt)[order]
    variance = (mass * cost[order]).cumsum() / mass.cumsum() ** 2
    return cost > cost[order[variance.argmin()]] * (1 + 1e-12)
