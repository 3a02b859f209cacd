"""Sort rows by an index into cells of equal value, and fit an isotonic score to them."""

from dataclasses import dataclass

import numpy as np
import scipy  # scipy.optimize is slow to import, and loads when it is first used

from isoate._data.sample import EstimationData
from isoate._util.arrays import LARGE, Flags, Floats, Ints, chunks

_PACKED_ROWS = 2**13  # with more, the bits would reach the tolerance


@dataclass(frozen=True)
class SortedRows:
    """Runs of tied rows, in increasing order of the index.

    Cell ``j`` is the rows ``order[bounds[j]:bounds[j + 1]]``, with the total weight
    ``weight[j]`` and the treated weight ``treated[j]``. ``index`` is in the rows' own order.
    """

    index: Floats
    order: Ints
    bounds: Ints
    weight: Floats
    treated: Floats

    def reversed(self) -> "SortedRows":
        """Return the cells of the negated index."""
        bounds = len(self.order) - self.bounds[::-1]
        return SortedRows(
            -self.index, self.order[::-1], bounds, self.weight[::-1], self.treated[::-1]
        )

    def spread(self, borders: Ints, values: np.ndarray) -> np.ndarray:
        """Give every row the value of its run of cells, in the rows' own order."""
        edges = self.bounds.take(borders)
        # Scattered writes miss the cache, and narrow ones miss it less.
        is_narrow = len(self.order) >= LARGE and len(values) < 2**16
        scattered = np.arange(len(values), dtype=np.uint16) if is_narrow else values
        per_row = np.empty(len(self.order), scattered.dtype)
        per_row[self.order] = scattered.repeat(edges[1:] - edges[:-1])
        return values[per_row] if is_narrow else per_row

    def highest(self, borders: Ints) -> Floats:
        """Return the index at the top of each run of cells."""
        return self.index[self.order[self.bounds[borders[1:]] - 1]]

    def tied_index(self) -> Floats:
        """Return a copy of the index that is exactly equal within each cell."""
        lows = self.bounds[:-1]
        highs = self.bounds[1:]
        shared = np.flatnonzero(np.concatenate([highs[p] - lows[p] > 1 for p in chunks(len(lows))]))
        starts = self.bounds[shared]
        sizes = self.bounds[shared + 1] - starts
        within = np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)
        index = self.index.copy()
        firsts = starts.repeat(sizes)
        index[self.order[firsts + within]] = index[self.order[firsts]]
        return index

    def rows_below(self, counts: Ints | None) -> Ints:
        """Count the rows, with repeats, below each border between cells."""
        if counts is None:
            return self.bounds
        return np.concatenate(([0], counts.take(self.order).cumsum())).take(self.bounds)


def sort_into_cells(
    data: EstimationData, index: Floats, tolerance: float = 0.0, presorted: bool = False
) -> SortedRows:
    """Sort the rows, and tie neighbours whose index differs by at most ``tolerance``."""
    n_rows = len(index)
    starts_cell = np.empty(n_rows + 1, dtype=bool)
    starts_cell[0] = starts_cell[-1] = True
    order = _packed_order(index, tolerance, starts_cell[1:-1]) if n_rows >= LARGE else None
    if order is None:
        order = np.arange(n_rows) if presorted else index.argsort()
        values = index if presorted else index.take(order)
        np.greater(values[1:] - values[:-1], tolerance, out=starts_cell[1:-1])
    bounds = starts_cell.nonzero()[0]
    is_treated = data.treated.take(order)
    if data.weights is None:
        weight = np.subtract(bounds[1:], bounds[:-1], dtype=float)
        return SortedRows(index, order, bounds, weight, _count_in_cells(is_treated, starts_cell))
    weight = data.weights.take(order)
    treated = weight * is_treated
    if len(bounds) <= n_rows:
        weight, treated = (np.add.reduceat(each, bounds[:-1]) for each in (weight, treated))
    return SortedRows(index, order, bounds, weight, treated)


def isotonic_runs(treated: Floats, weight: Floats) -> tuple[Ints, Floats]:
    """Return the borders of the isotonic fit's runs of points, and each run's level."""
    if len(weight) < LARGE:
        fit = scipy.optimize.isotonic_regression(treated / weight, weights=weight)
        return fit["blocks"], fit["x"].take(fit["blocks"][:-1])
    # Points that a chunk's own fit pools are pooled in the whole fit too.
    starts = []
    totals = []
    for chunk in chunks(len(weight)):
        borders = isotonic_runs(treated[chunk], weight[chunk])[0][:-1]
        starts.append(borders + chunk.start)
        totals.append([np.add.reduceat(each[chunk], borders) for each in (treated, weight)])
    pooled_treated, pooled_weight = np.hstack(totals)
    fit = scipy.optimize.isotonic_regression(pooled_treated / pooled_weight, weights=pooled_weight)
    borders = np.concatenate([*starts, [len(weight)]]).take(fit["blocks"])
    return borders, fit["x"].take(fit["blocks"][:-1])


class RowFit:
    """Gives each row its weighted isotonic score along any index, without forming cells.

    Treated rows are moved down by the tolerance. Among tied rows they then come first, and a
    run that falls is always pooled.
    """

    def __init__(self, data: EstimationData, tolerance: float) -> None:
        self._treated = data.treated.astype(float)
        self._weights = data.weigh(np.ones(len(self._treated)))
        self._shift = tolerance * self._treated
        self._rows = np.arange(len(self._treated))
        self._mask = (1 << len(self._rows).bit_length()) - 1

    def __call__(self, index: Floats) -> Floats:
        """Return the scores times the weights, in the memory of ``index``."""
        index -= self._shift
        if self._mask < _PACKED_ROWS:
            # The row's number rides in the last bits, as sorting is quicker than argsort.
            order = index.view(np.int64)
            order &= ~self._mask
            order |= self._rows
            index.sort()
            order = order & self._mask
        else:
            order = index.argsort()
        index[order] = scipy.optimize.isotonic_regression(
            self._treated.take(order), weights=self._weights.take(order)
        )["x"]
        index *= self._weights
        return index


def _count_in_cells(flags: Flags, starts_cell: Flags) -> Floats:
    """Count by cell, at little cost where most cells have one row."""
    counts = flags[starts_cell[:-1]].astype(float)
    later = np.flatnonzero(~starts_cell)
    np.add.at(counts, later - np.arange(1, len(later) + 1), flags[later].astype(float))
    return counts


def _packed_order(index: Floats, tolerance: float, rises: Flags) -> Ints | None:
    """Sort integers that hold the rounded index above the row number, and fill ``rises``.

    That is several times quicker than ``argsort``. It gives None unless the rounding is well
    within the tolerance.
    """
    if not tolerance:
        return None
    row_bits = len(index).bit_length()
    low = index.min()
    unit = tolerance / 4
    if (index.max() - low) / unit >= 2.0 ** (63 - row_bits):
        return None
    keys = np.empty(len(index), dtype=np.int64)
    for chunk in chunks(len(index)):
        rounded = ((index[chunk] - low) * (1 / unit)).astype(np.int64)
        keys[chunk] = rounded << row_bits | np.arange(chunk.start, chunk.start + len(rounded))
    keys.sort()
    for chunk in chunks(len(rises)):
        rounded = keys[chunk.start : chunk.stop + 1] >> row_bits
        np.greater(rounded[1:] - rounded[:-1], 4, out=rises[chunk])
    keys &= (1 << row_bits) - 1
    return keys


def rises(data: EstimationData, treated: Floats, weight: Floats) -> np.ndarray:
    """Tell which runs have a higher treated share than the run before.

    SciPy's running means split equal levels by rounding; cross products of counts do not.
    """
    margin = 1.0 if data.has_integer_weights else 1 + 1e-12
    return treated[1:] * weight[:-1] > treated[:-1] * weight[1:] * margin
