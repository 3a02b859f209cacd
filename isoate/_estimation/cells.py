"""Sort rows by an index into cells of equal value, and fit an isotonic score to them."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from isoate._data.arrays import Floats, Ints
from isoate._estimation.problem import Problem


@dataclass(frozen=True)
class Cells:
    """Runs of tied rows, in increasing order of the index.

    Cell ``j`` is ``order[bounds[j]:bounds[j + 1]]``. ``values`` is the index in sorted
    order, and ``weight`` and ``treated`` are each cell's total and treated weight.
    """

    order: Ints
    values: Floats
    bounds: Ints
    weight: Floats
    treated: Floats

    def reversed(self) -> "Cells":
        """Return the cells of the negated index."""
        return Cells(
            self.order[::-1],
            -self.values[::-1],
            len(self.order) - self.bounds[::-1],
            self.weight[::-1],
            self.treated[::-1],
        )

    def spread(self, borders: Ints, values: np.ndarray) -> np.ndarray:
        """Give every row the value of its run of cells, in the rows' own order."""
        edges = self.bounds.take(borders)
        per_row = np.empty(len(self.order), values.dtype)
        per_row[self.order] = values.repeat(edges[1:] - edges[:-1])
        return per_row

    def rows_below(self, counts: Ints | None) -> Ints:
        """Count the rows, with repeats, below each border between cells."""
        if counts is None:
            return self.bounds
        return np.concatenate(([0], counts.take(self.order).cumsum())).take(self.bounds)


def sort_into_cells(
    problem: Problem, index: Floats, tolerance: float = 0.0, presorted: bool = False
) -> Cells:
    """Sort the rows, and tie neighbours whose index differs by at most ``tolerance``."""
    n_rows = len(index)
    order = np.arange(n_rows) if presorted else index.argsort()
    values = index if presorted else index.take(order)
    starts_cell = np.ones(n_rows + 1, dtype=bool)
    np.greater(values[1:] - values[:-1], tolerance, out=starts_cell[1:-1])
    bounds = starts_cell.nonzero()[0]
    weight = np.ones(n_rows) if problem.weights is None else problem.weights.take(order)
    treated = weight * problem.treated.take(order)
    if len(bounds) <= n_rows:
        weight = np.add.reduceat(weight, bounds[:-1])
        treated = np.add.reduceat(treated, bounds[:-1])
    return Cells(order, values, bounds, weight, treated)


def isotonic_runs(treated: Floats, weight: Floats) -> tuple[Ints, Floats]:
    """Return the borders of the isotonic fit's runs of points, and each run's level."""
    fit = isotonic_regression(treated / weight, weights=weight)
    return fit.blocks, fit.x.take(fit.blocks[:-1])
