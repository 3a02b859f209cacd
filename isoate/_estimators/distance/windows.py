"""Matched sets as ranges of one arm's sorted scores, so that cumulative sums give their totals."""

from dataclasses import dataclass

import numpy as np

from isoate._matching.blocks import rows_by_stratum
from isoate._util.arrays import Flags, Floats, Ints

# Distances this close are equal: they differ by rounding alone.
_TIE = 1e-13


@dataclass(frozen=True)
class Windows:
    """Matched sets: the i-th is the rows ``members[start[i]:stop[i]]``."""

    members: Ints
    start: Ints
    stop: Ints

    @property
    def sizes(self) -> Ints:
        """The number of rows in each window."""
        return self.stop - self.start

    def sums(self, values: Floats) -> Floats:
        """Sum a per-row variable over each window."""
        running = np.concatenate(([0.0], values.take(self.members).cumsum()))
        return running.take(self.stop) - running.take(self.start)

    def shared_out(self, amounts: Floats, n_rows: int) -> Floats:
        """Return, for each row, the sum of ``amounts`` over the windows that contain it."""
        size = len(self.members) + 1

        def running(values: Floats | None) -> Floats:
            steps = np.bincount(self.start, values, size) - np.bincount(self.stop, values, size)
            return steps.cumsum()[:-1].astype(float)

        received = np.zeros(n_rows)
        # A row in no window gets an exact zero, and not what rounding left of the sum.
        received[self.members] = running(amounts) * (running((amounts != 0) * 1.0) > 0)
        return received


class Pool:
    """One arm's rows in order of their exact stratum, and of their score within it."""

    def __init__(self, scores: Floats, is_member: Flags, exact: Ints | None) -> None:
        members = np.flatnonzero(is_member)
        self.members = members[scores[members].argsort()]
        if exact is not None:
            self.members = self.members[exact[self.members].argsort(kind="stable")]
        self._scores = scores
        self._exact = exact

    def nearest(self, rows: Ints, count: int, least: float = 0.0, most: float = np.inf) -> Windows:
        """Find the ``count`` members nearest to each row in its stratum, and ties with the last.

        Members within the distance ``least`` are always found, and none beyond ``most``.
        """
        start, stop = np.empty((2, len(rows)), dtype=np.intp)
        ordered = self._scores[self.members]
        exact = self._exact
        strata = None if exact is None else exact[self.members]
        for stratum, at in rows_by_stratum(None if exact is None else exact[rows]):
            low, high = (0, None) if strata is None else strata.searchsorted([stratum, stratum + 1])
            candidates = ordered[low:high]
            sought = self._scores[rows[at]]
            distance = np.clip(_kth_distance(candidates, sought, count), least, most)
            start[at] = low + candidates.searchsorted(sought - distance - _TIE, "left")
            stop[at] = low + candidates.searchsorted(sought + distance + _TIE, "right")
        return Windows(self.members, start, stop)


def _kth_distance(candidates: Floats, sought: Floats, count: int) -> Floats | float:
    """Return the distance from each sought score to its ``count``-th nearest."""
    count = min(count, len(candidates))
    if not count:
        return 0.0
    # The nearest are consecutive. Candidate i + count replaces candidate i once the score is past
    # their midpoint.
    first = ((candidates[:-count] + candidates[count:]) / 2).searchsorted(sought)
    return np.maximum(sought - candidates[first], candidates[first + count - 1] - sought)
