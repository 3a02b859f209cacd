"""Sums over the rows at risk at each time, and over the times at which each row is at risk."""

import numpy as np

from isoate._util.arrays import Floats, Ints


class RiskSets:
    """Row i is at risk at the times j with ``starts[i] <= j < stops[i]``.

    The rows must be sorted by ``stops``. With no ``starts``, all are at risk from the first time.
    """

    def __init__(self, stops: Ints, starts: Ints | None, n_times: int) -> None:
        self._stops = stops
        self._starts = starts
        self._first_staying = stops.searchsorted(np.arange(n_times), "right")
        if starts is not None:
            self._by_start = starts.argsort()
            self._first_waiting = starts[self._by_start].searchsorted(np.arange(n_times), "right")

    def over_rows(self, values: Floats) -> Floats:
        """At each time, sum some values over the rows at risk."""
        sums = tail_sums(values).take(self._first_staying, axis=-1)
        return sums if self._starts is None else sums - self.over_waiting_rows(values)

    def over_waiting_rows(self, values: Floats) -> Floats:
        """At each time, sum some values over the rows that have yet to enter."""
        if self._starts is None:
            return np.zeros(len(self._first_staying))
        return tail_sums(values.take(self._by_start, axis=-1)).take(self._first_waiting, axis=-1)

    def over_times(self, values: Floats) -> Floats:
        """For each row, sum a function of the times over those at which it is at risk."""
        sums = head_sums(values)
        own = sums.take(self._stops, axis=-1)
        return own if self._starts is None else own - sums.take(self._starts, axis=-1)

    def before_entry(self, values: Floats) -> Floats:
        """For each row, sum a function of the times over those before its entry."""
        if self._starts is None:
            return np.zeros(len(self._stops))
        return head_sums(values).take(self._starts)


def head_sums(values: Floats) -> Floats:
    """Sum up to each position, with a zero before the first."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums


def tail_sums(values: Floats) -> Floats:
    """Sum from each position to the end, with a zero after the last."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=sums[..., -2::-1])
    return sums
