"""Intervals and tests that hold where an arm has few events, or none.

An arm's figure is read as so many events among so many rows, with the effective numbers of Korn and
Graubard (1998). Its limits are then Clopper and Pearson's, which are quantiles of two beta
distributions. A comparison melds the two arms' distributions (Fay, Proschan and Brittain 2015).
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from isoate._util.arrays import Floats

FEW = 10
"""With fewer rows, events or clusters in an arm, a normal interval cannot be trusted."""
_GRID = (np.arange(500) + 0.5) / 500  # each arm's quantiles; all pairs give a tail to about 1%
_POISSON = 1e8  # among this many rows, a binomial count is a Poisson one


class EventCount(NamedTuple):
    """One arm's figure, which is ``offset + scale * events / size``."""

    events: float
    size: float
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of_share(cls, share: float, variance: float, size: float) -> "EventCount":
        """Lower Kish's ``size`` where the variance shows that the share is less precise."""
        share = float(np.clip(share, 0, 1))
        if 0 < share * (1 - share) < variance * size:
            size = share * (1 - share) / variance
        return cls(share * size, float(size))

    @classmethod
    def of_rate(cls, events: float, exposure: float) -> "EventCount":
        """Hold a Poisson count."""
        return cls(float(events), _POISSON, _POISSON / float(exposure))

    @property
    def fewest(self) -> float:
        """The events, or the rows without one if those are fewer."""
        return min(self.events, self.size - self.events)

    def quantiles(self, levels: Floats | float, side: int, df: float) -> Floats:
        """Return quantiles of the lower (-1) or upper (1) distribution of the figure.

        With few clusters the counts shrink by (z / t)^2, as Korn and Graubard's do.
        """
        shrink = 1.0 if np.isinf(df) else (special.ndtri(0.975) / special.stdtrit(df, 0.975)) ** 2
        if self.scale < 0:
            side = -side
            levels = 1 - np.asarray(levels)
        events = shrink * self.events
        others = shrink * max(self.size - self.events, 0.0)
        shapes = events + (side > 0), others + (side < 0)
        if min(shapes) < 1e-9:  # the whole distribution is at 0, or at 1
            return np.full(np.shape(levels), self.offset + self.scale * (shapes[0] > shapes[1]))
        return self.offset + self.scale * special.betaincinv(*shapes, levels)


def if_few(counts: Iterable[EventCount], least: float = FEW) -> tuple[EventCount, ...]:
    """Return the arms' counts if any is too low for a normal interval, and otherwise none."""
    arms = tuple(counts)
    return arms if min(each.fewest for each in arms) < least - 1e-9 else ()


def limits(counts: Sequence[EventCount], link: str, alpha: float, df: float) -> Floats:
    """Return the limits of one arm's figure, or of the second arm's against the first's."""
    if len(counts) == 1:
        return np.array(
            [counts[0].quantiles(0.5 + side * (1 - alpha) / 2, side, df) for side in (-1, 1)]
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
    control = counts[0].quantiles(_GRID, -side, df)
    treated = counts[1].quantiles(_GRID, side, df)
    if link == "difference":
        return np.subtract.outer(treated, control).ravel()
    with np.errstate(divide="ignore", over="ignore"):
        if link == "odds ratio":
            control = control / (1 - control)
            treated = treated / (1 - treated)
        return np.divide.outer(treated, control).ravel()
