"""Sort the rows by an index, and regress the treatment on it isotonically.

The paper's covariates are continuous, so it has no ties. We group tied rows into a *cell*, which
is one weighted point of the regression, so that they always get the same score.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # scipy.optimize is slow to import, and loads when it is first used

from isoate._data.sample import EstimationData
from isoate._paper.fast_sorting import count_in_cells, packed_order, pooled_in_chunks, scattered
from isoate._util.arrays import LARGE, Floats, Ints, chunks


@dataclass(frozen=True)
class SortedRows:
    """Cells of tied rows, in increasing order of the index.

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
        sizes = edges[1:] - edges[:-1]
        if len(self.order) >= LARGE and len(values) < 2**16:
            return scattered(values, sizes, self.order)
        per_row = np.empty(len(self.order), values.dtype)
        per_row[self.order] = values.repeat(sizes)
        return per_row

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
    order = packed_order(index, tolerance, starts_cell[1:-1]) if n_rows >= LARGE else None
    if order is None:
        order = np.arange(n_rows) if presorted else index.argsort()
        values = index if presorted else index.take(order)
        np.greater(values[1:] - values[:-1], tolerance, out=starts_cell[1:-1])
    bounds = starts_cell.nonzero()[0]
    is_treated = data.treated.take(order)
    if data.weights is None:
        weight = np.subtract(bounds[1:], bounds[:-1], dtype=float)
        return SortedRows(index, order, bounds, weight, count_in_cells(is_treated, starts_cell))
    weight = data.weights.take(order)
    treated = weight * is_treated
    if len(bounds) <= n_rows:
        weight, treated = (np.add.reduceat(each, bounds[:-1]) for each in (weight, treated))
    return SortedRows(index, order, bounds, weight, treated)


def isotonic_runs(treated: Floats, weight: Floats) -> tuple[Ints, Floats]:
    """Solve (2) or (13): minimise the sum of (W - p)^2 over increasing p.

    Each point is a cell, with the response ``treated / weight``. The solution is constant on runs
    of points. Return the borders of the runs, and p on each.
    """
    n_points = len(weight)
    starts = None
    if n_points >= LARGE:
        starts, treated, weight = pooled_in_chunks(treated, weight)
    fit = scipy.optimize.isotonic_regression(treated / weight, weights=weight)
    borders = fit["blocks"] if starts is None else np.append(starts, n_points).take(fit["blocks"])
    return borders, fit["x"].take(fit["blocks"][:-1])


def rises(data: EstimationData, treated: Floats, weight: Floats) -> np.ndarray:
    """Tell which runs have a higher treated share than the run before.

    (3) needs strictly increasing levels, but rounding in SciPy's running means can split equal
    ones. So compare t1 / w1 > t0 / w0 as t1 w0 > t0 w1, which is exact for whole numbers.
    """
    margin = 1.0 if data.has_integer_weights else 1 + 1e-12
    return treated[1:] * weight[:-1] > treated[:-1] * weight[1:] * margin
