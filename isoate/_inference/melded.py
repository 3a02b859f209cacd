"""The limits and p-values of few events in files of formats 3 and 4, which keep their figures.

An arm's limits are Clopper and Pearson's, which are quantiles of two beta distributions. A
comparison melds the two arms' distributions (Fay, Proschan and Brittain 2015).
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from isoate._inference.few_events import EventCount
from isoate._util.arrays import Floats

_GRID = (np.arange(500) + 0.5) / 500  # each arm's quantiles; all pairs give a tail to about 1%


def limits(counts: Sequence[EventCount], link: str, alpha: float, df: float) -> Floats:
    """Return the limits of one arm's figure, or of the second arm's against the first's."""
    if len(counts) == 1:
        return np.array(
            [_quantiles(counts[0], 0.5 + side * (1 - alpha) / 2, side, df) for side in (-1, 1)]
        )
    rank = int(alpha / 2 * len(_GRID) ** 2)
    lower, upper = (_melded(counts, link, side, df) for side in (-1, 1))
    return np.array([np.partition(lower, rank)[rank], -np.partition(-upper, rank)[rank]])


def p_value(counts: Sequence[EventCount], link: str, null: float, df: float) -> float:
    """Return the least alpha at which a comparison's limits leave out the ``null``."""
    lower, upper = (_melded(counts, link, side, df) for side in (-1, 1))
    tail = min(np.mean(lower <= null), np.mean(upper >= null))
    return float(np.clip(2 * tail, 1 / len(lower), 1))


def _melded(counts: Sequence[EventCount], link: str, side: int, df: float) -> Floats:
    control = _quantiles(counts[0], _GRID, -side, df)
    treated = _quantiles(counts[1], _GRID, side, df)
    if link == "difference":
        return np.subtract.outer(treated, control).ravel()
    with np.errstate(divide="ignore", over="ignore"):
        if link == "odds ratio":
            control = control / (1 - control)
            treated = treated / (1 - treated)
        return np.divide.outer(treated, control).ravel()


def _quantiles(count: EventCount, levels: Floats | float, side: int, df: float) -> Floats:
    """Return quantiles of the lower (-1) or upper (1) distribution of the figure.

    With few clusters the counts shrink by (z / t)^2, as Korn and Graubard's do.
    """
    shrink = 1.0 if np.isinf(df) else (special.ndtri(0.975) / special.stdtrit(df, 0.975)) ** 2
    if count.scale < 0:
        side = -side
        levels = 1 - np.asarray(levels)
    events = shrink * count.events
    others = shrink * max(count.size - count.events, 0.0)
    shapes = events + (side > 0), others + (side < 0)
    if min(shapes) < 1e-9:  # the whole distribution is at 0, or at 1
        return np.full(np.shape(levels), count.offset + count.scale * (shapes[0] > shapes[1]))
    return count.offset + count.scale * special.betaincinv(*shapes, levels)
