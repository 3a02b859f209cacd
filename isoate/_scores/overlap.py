"""Which blocks leave the target population, and which join a neighbour."""

import numpy as np

from isoate._scores.estimands import ESTIMANDS
from isoate._scores.plan import Limits
from isoate._util.arrays import Flags, Floats, Ints
from isoate.exceptions import OverlapError


def outside_limits(score: Floats, weight: Floats, estimand: str, trim: Limits) -> Flags:
    """Mark the blocks, or rows, whose score ``trim`` leaves out."""
    if trim is None:
        return np.zeros(len(score), dtype=bool)
    tilt = ESTIMANDS[estimand].tilt(score)
    if isinstance(trim, str):
        outside = _beyond_optimal(score, weight, tilt)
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


def _beyond_optimal(score: Floats, weight: Floats, tilt: Floats) -> Flags:
    """Keep the scores that give the least variance (Crump, Hotz, Imbens and Mitnik 2009)."""
    spread = score * (1 - score)
    cost = np.where(tilt > 0, np.inf, 0.0)
    np.divide(tilt, spread, out=cost, where=spread > 0)
    order = np.flatnonzero((tilt > 0) & (spread > 0))
    if not len(order):
        return cost > 0
    order = order[cost[order].argsort()]
    mass = (weight * tilt)[order]
    variance = (mass * cost[order]).cumsum() / mass.cumsum() ** 2
    return cost > cost[order[variance.argmin()]] * (1 + 1e-12)


def joined(rows: Floats, weight: Floats, runs: Ints, fewest: Floats) -> Ints:
    """Join the thinnest block to its nearer neighbour until each arm has its ``fewest`` rows.

    Only neighbours with the same number in ``runs`` can join. Return the first old block of
    each new one.
    """
    starts, rows, weight = np.arange(len(rows)), rows.copy(), weight.copy()
    while True:
        can_join = np.concatenate(([False], runs[1:] == runs[:-1], [False]))
        supply = np.where(rows < fewest, rows, np.inf).min(axis=1)
        supply[~(can_join[:-1] | can_join[1:])] = np.inf
        if supply.min() == np.inf:
            return starts
        steps = np.abs(np.diff(weight[:, 1] / weight.sum(axis=1), prepend=0, append=0))
        steps[~can_join] = np.inf
        # Of equally thin blocks, take the one nearest to a neighbour: no end comes first.
        nearest = np.where(supply == supply.min(), np.minimum(steps[:-1], steps[1:]), np.inf)
        thin = int(nearest.argmin())
        upper = thin + int(steps[thin + 1] < steps[thin])
        rows[upper - 1] += rows[upper]
        weight[upper - 1] += weight[upper]
        stays = np.arange(len(starts)) != upper
        starts, rows, weight, runs = starts[stays], rows[stays], weight[stays], runs[stays]
