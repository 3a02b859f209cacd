"""The UC-isotonic score, equations (6) and (7). Its K levels are the blocks."""

from dataclasses import dataclass

import numpy as np

from isoate._data.sample import EstimationData
from isoate._paper.cells import SortedRows, isotonic_runs, rises
from isoate._paper.index import Index
from isoate._util.arrays import Floats, Ints


@dataclass(frozen=True)
class Blocks:
    """Each block's highest index value, and its exact stratum, which is 0 if there are none."""

    tops: Floats
    strata: Ints
    index: Index | None = None


def score_levels(data: EstimationData, cells: SortedRows, end_size: int) -> Ints:
    """Return the blocks of (7), as borders between cells: the paper's n_1, ..., n_K, and the end.

    (7) is the isotonic regression of W after (6) has averaged its two ends, which keeps the score
    away from 0 and 1 and makes it uniformly consistent (Theorems 1 and 4).
    """
    n_cells = len(cells.weight)
    if n_cells == 1:
        return np.array([0, 1])
    low, high = end_cuts(cells.rows_below(data.counts), end_size)
    treated = pool_ends(cells.treated, low, high)
    weight = pool_ends(cells.weight, low, high)
    starts = isotonic_runs(treated, weight)[0][:-1]
    treated = np.add.reduceat(treated, starts)
    weight = np.add.reduceat(weight, starts)
    inner = starts[1:][rises(data, treated, weight)] + (low - 1)  # the low group was one point
    return np.concatenate(([0], inner, [n_cells]))


def level_scores(cells: SortedRows, borders: Ints) -> Floats:
    """Return p = N_k1 / N_k in each block (Proposition 3)."""
    treated, weight = (np.add.reduceat(v, borders[:-1]) for v in (cells.treated, cells.weight))
    return treated / weight


def pool_ends(values: Floats, low: int, high: int) -> Floats:
    """Apply (6): sum the cells below ``low`` into one point, and those from ``high`` into another.

    An isotonic fit never splits equal neighbours, so one point can stand for the averaged rows.
    """
    return np.concatenate(([values[:low].sum()], values[low:high], [values[high:].sum()]))


def end_cuts(rows_below: Ints, end_size: int) -> tuple[int, int]:
    """Return the borders that close the low group and open the high one.

    The paper cuts ``end_size`` rows from each end. We never split tied rows, so we take the nearest
    inner border between cells; of two equally near, the one that makes the larger group.
    """
    last = len(rows_below) - 2

    def nearest(goal: int, prefer_above: bool) -> int:
        above = min(max(int(rows_below.searchsorted(goal)), 1), last)
        below = max(above - 1, 1)
        lead = abs(rows_below[below] - goal) - abs(rows_below[above] - goal)
        return above if lead > 0 or (lead == 0 and prefer_above) else below

    low = nearest(end_size, True)
    high = nearest(rows_below[-1] - end_size, False)
    return min(low, high), max(low, high)


def paper_end_size(n_rows: int) -> int:
    """Return floor(N^(2/3)), the number of rows that (6) averages at each end."""
    return floor_power(n_rows, 2, 3)


def floor_power(base: int, numerator: int, denominator: int) -> int:
    """Round a power down exactly; in floating point 1000 ** (2 / 3) is below 100."""
    root = round(base ** (numerator / denominator))
    return root if root**denominator <= base**numerator else root - 1
