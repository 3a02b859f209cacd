"""Matched sets as windows on one arm's sorted scores, summed through prefix sums."""

from dataclasses import dataclass

import numpy as np

from isoate._util.arrays import Flags, Floats, Ints

# Distances this close are equal: they differ by rounding alone.
_TIE = 1e-13


@dataclass(frozen=True)
class Windows:
    """For each of some scores, the rows ``members[start:stop]``."""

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
        """Give each row the total amount of the windows that hold it."""
        size = len(self.members) + 1

        def running(values: Floats | None) -> Floats:
            steps = np.bincount(self.start, values, size) - np.bincount(self.stop, values, size)
            return steps.cumsum()[:-1].astype(float)

        received = np.zeros(n_rows)
        # A row in no window gets an exact zero, and not what rounding left of the sum.
        received[self.members] = running(amounts) * (running((amounts != 0) * 1.0) > 0)
        return received


class Pool:
    """One arm's rows in order of their score."""

    def __init__(self, scores: Floats, is_member: Flags) -> None:
        members = np.flatnonzero(is_member)
        self.members = members[scores[members].argsort()]
        self.scores = scores[self.members]

    def within(self, scores: Floats, radius: float | Floats) -> Windows:
        """Find the members at most ``radius`` from each score."""
        start = self.scores.searchsorted(scores - radius - _TIE, "left")
        stop = self.scores.searchsorted(scores + radius + _TIE, "right")
        return Windows(self.members, start, stop)

    def nearest(self, scores: Floats, count: int) -> Windows:
        """Find the ``count`` members nearest to each score, and all that tie with the last."""
        count = min(count, len(self.scores))
        # A run gives way to the next when the score passes the middle of their outer ends.
        first = ((self.scores[:-count] + self.scores[count:]) / 2).searchsorted(scores)
        radius = np.maximum(scores - self.scores[first], self.scores[first + count - 1] - scores)
        return self.within(scores, radius)
