"""Exact strata at a cost that grows with the rows alone.

`levels_by_stratum` forms the blocks of every match with ``exact=``. `index_with_strata` fits the
index where the strata are too many for dummy columns, and gives the index that dummies would.
"""

from dataclasses import replace

import numpy as np
import scipy

from isoate._data.sample import EstimationData
from isoate._matching.options import requested_size
from isoate._paper.cells import SortedRows, rises
from isoate._paper.index import Index, solve_index
from isoate._paper.logit import LEAST_RIDGE, RELATIVE_GAIN, Logit
from isoate._util.arrays import Floats, Ints, Solver, cross_products, ratio, varying_axes
from isoate._util.likelihood import row_likelihood
from isoate._util.newton import NewtonStep, minimise
from isoate._util.types import Boundary


class ColumnsWithStrata:
    """A linear operator for the whitened covariates, stacked on an indicator of each stratum.

    The covariates are centred within strata, and each indicator has a mean square of 1, so that
    all are orthonormal under the weights.
    """

    __array_ufunc__ = None  # so that ``array @ self`` comes here

    def __init__(self, data: EstimationData) -> None:
        assert data.exact is not None
        self.strata = data.exact
        sizes = data.totals(data.exact, 0)
        self._means = ratio(
            np.array([data.totals(data.exact, 0, x) for x in data.covariates]), sizes
        )
        within = data.covariates - self._means.take(data.exact, axis=1)
        variances, axes = varying_axes(cross_products(within, data.weights) / data.n_rows)
        self._transform = (axes / np.sqrt(variances)).T
        self.within = self._transform @ within
        self.scales = ratio(np.sqrt(data.n_rows), np.sqrt(sizes))  # a draw may lack a stratum
        self.constant = np.append(np.zeros(len(variances)), np.sqrt(sizes / data.n_rows))

    def __len__(self) -> int:
        return len(self.constant)

    def __rmatmul__(self, coefficients: Floats) -> Floats:
        slopes, levels = np.split(coefficients, [len(self.within)])
        return slopes @ self.within + (levels * self.scales).take(self.strata)

    def __matmul__(self, values: Floats) -> Floats:
        return np.append(self.within @ values, self._totals(values) * self.scales)

    def _totals(self, values: Floats) -> Floats:
        return np.bincount(self.strata, values, len(self.scales))

    def unwhitened(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return slopes on the data's covariates, and a shift for each stratum."""
        slopes = coefficients[: len(self.within)] @ self._transform
        return slopes, coefficients[len(self.within) :] * self.scales - slopes @ self._means

    def solver(self, weights: Floats, ridge: float) -> Solver:
        """Invert X' diag(weights) X + ridge I, by the Schur complement of its diagonal block."""
        diagonal = self._totals(weights) * self.scales**2 + ridge
        crossed = np.array([self._totals(x * weights) for x in self.within])
        crossed = crossed.reshape(-1, len(diagonal)) * self.scales
        rest = cross_products(self.within, weights) - crossed / diagonal @ crossed.T
        inverse = np.linalg.inv(rest + ridge * np.eye(len(rest)))

        def solve(values: Floats) -> Floats:
            upper, lower = np.split(values, [len(rest)])
            slopes = inverse @ (upper - crossed @ (lower / diagonal))
            return np.append(slopes, (lower - slopes @ crossed) / diagonal)

        return solve


def index_with_strata(data: EstimationData) -> tuple[Index, SortedRows]:
    """Do what `find_index` does, with an absorbed intercept for each exact stratum."""
    columns = ColumnsWithStrata(data)
    index, cells = solve_index(data, columns, _logit_with_strata(data, columns))
    direction, shifts = columns.unwhitened(index.direction)
    return replace(index, direction=direction, shifts=shifts), cells


def _logit_with_strata(data: EstimationData, columns: ColumnsWithStrata) -> Logit:
    """Do what `ridge_logit` does. The ridge shrinks the intercepts towards the overall log-odds."""
    treated = data.weigh(data.treated.astype(float))
    share = treated.sum() / data.n_rows
    intercept = np.log(share / (1 - share))

    sign = 2.0 * data.treated - 1
    solve: Solver = np.asarray  # replaced at each evaluation

    def evaluate(at: Floats) -> tuple[float, NewtonStep]:
        nonlocal solve
        value, slope, curvature = row_likelihood("logit", sign * (at @ columns + intercept))
        descent = columns @ data.weigh(sign * slope) - LEAST_RIDGE * at
        solve = columns.solver(data.weigh(curvature), LEAST_RIDGE + 1e-12)
        loss = LEAST_RIDGE * (at @ at) / 2 - data.weigh(value).sum()
        return loss, lambda: (descent, solve(descent))

    slopes, _ = minimise(evaluate, np.zeros(len(columns)), relative=RELATIVE_GAIN)
    # The indicators span a constant, which orders no rows. Project it out, with the direction.
    slopes -= columns.constant * (columns.constant @ slopes)
    fixed = np.array([slopes / (np.linalg.norm(slopes) or 1.0), columns.constant])

    def project(values: Floats) -> Floats:
        return values - (fixed @ values) @ fixed

    return Logit(intercept, slopes, columns @ treated, lambda x: project(solve(project(x))))


def levels_by_stratum(
    data: EstimationData, index: Floats, boundary: Boundary, tolerance: float
) -> tuple[Floats, Ints, Ints]:
    """Do what `score_levels` does, in all strata at once.

    Return the index at the top of each level, its stratum, and each row's level.
    """
    assert data.exact is not None
    order = np.lexsort((index, data.exact))
    strata = data.exact[order]
    values = index[order]
    is_treated = data.treated[order]
    counts = np.ones(len(order), dtype=np.intp) if data.counts is None else data.counts[order]
    opens_stratum = np.diff(strata, prepend=-1) > 0
    cells = np.flatnonzero(opens_stratum | (np.diff(values, prepend=0) > tolerance))

    first_rows = np.flatnonzero(opens_stratum)
    totals = np.add.reduceat([counts, counts * is_treated], first_rows, axis=1)
    below = np.append(0, np.add.reduceat(counts, cells).cumsum())
    is_first = opens_stratum[cells]
    low, high = _end_cuts(below, np.flatnonzero(is_first), _end_sizes(boundary, *totals))
    own = is_first.cumsum() - 1
    numbers = np.arange(len(cells))
    starts = cells[is_first | ((numbers >= low[own]) & (numbers <= high[own]))]

    weights = data.weigh(np.ones(len(order)))[order]
    weight, treated = np.add.reduceat([weights, weights * is_treated], starts, axis=1)
    # Add twice the stratum's number to its shares, so that one isotonic fit never pools two strata.
    fit = scipy.optimize.isotonic_regression(treated / weight + 2 * strata[starts], weights=weight)
    starts = starts[fit["blocks"][:-1]]
    weight, treated = np.add.reduceat([weights, weights * is_treated], starts, axis=1)
    starts = starts[opens_stratum[starts] | np.append(True, rises(data, treated, weight))]

    labels = np.empty(len(order), dtype=np.intp)
    sizes = np.diff(starts, append=len(order))
    labels[order] = np.arange(len(starts)).repeat(sizes)
    return values[starts + sizes - 1], strata[starts], labels


def _end_sizes(boundary: Boundary, n_rows: Ints, n_treated: Ints) -> Ints:
    pairs = list(
        zip(n_rows.tolist(), np.minimum(n_treated, n_rows - n_treated).tolist(), strict=True)
    )
    sizes = {pair: min(requested_size(boundary, *pair), pair[0] // 2) for pair in set(pairs)}
    return np.array([sizes[pair] for pair in pairs])


def _end_cuts(rows_below: Ints, first: Ints, end_sizes: Ints) -> tuple[Ints, Ints]:
    """Apply the rule of `end_cuts` to strata that start at the cells ``first``."""
    past = np.append(first[1:], len(rows_below) - 1)

    def nearest(goals: Ints, prefer_above: bool) -> Ints:
        above = rows_below.searchsorted(goals).clip(first + 1, past - 1)
        below = np.maximum(above - 1, first + 1)
        lead = np.abs(rows_below[below] - goals) - np.abs(rows_below[above] - goals)
        return np.where((lead > 0) | ((lead == 0) & prefer_above), above, below)

    low = nearest(rows_below[first] + end_sizes, True)
    high = nearest(rows_below[past] - end_sizes, False)
    return np.minimum(low, high), np.maximum(low, high)
