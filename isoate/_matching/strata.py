"""Exact strata at a cost that grows with the rows alone.

`levels_by_stratum` forms the blocks of every match with ``exact=``. The two classes fit the index
where the strata are too many for dummy columns, and give the index that dummies would.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import expit

from isoate._data.sample import EstimationData
from isoate._matching.options import requested_size
from isoate._matching.sorting import rises
from isoate._util.arrays import Floats, Ints, cross_products, minimise, ratio, varying_axes
from isoate._util.types import Boundary


class ColumnsWithStrata:
    """Stands for whitened covariates above an indicator of each stratum, in products with them.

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
        self.heights = ratio(np.sqrt(data.n_rows), np.sqrt(sizes))  # a draw may lack a stratum
        self.constant = np.append(np.zeros(len(variances)), np.sqrt(sizes / data.n_rows))

    def __len__(self) -> int:
        return len(self.constant)

    def __rmatmul__(self, coefficients: Floats) -> Floats:
        slopes, levels = np.split(coefficients, [len(self.within)])
        return slopes @ self.within + (levels * self.heights).take(self.strata)

    def __matmul__(self, values: Floats) -> Floats:
        return np.append(self.within @ values, self._totals(values) * self.heights)

    def _totals(self, values: Floats) -> Floats:
        return np.bincount(self.strata, values, len(self.heights))

    def in_own_terms(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return slopes on the data's covariates, and a shift for each stratum."""
        slopes = coefficients[: len(self.within)] @ self._transform
        return slopes, coefficients[len(self.within) :] * self.heights - slopes @ self._means

    def solver(self, weights: Floats, ridge: float) -> Callable[[Floats], Floats]:
        """Invert the weighted cross products plus a ridge, by eliminating their diagonal block."""
        diagonal = self._totals(weights) * self.heights**2 + ridge
        crossed = np.array([self._totals(x * weights) for x in self.within])
        crossed = crossed.reshape(-1, len(diagonal)) * self.heights
        rest = cross_products(self.within, weights) - crossed / diagonal @ crossed.T
        inverse = np.linalg.inv(rest + ridge * np.eye(len(rest)))

        def solve(values: Floats) -> Floats:
            upper, lower = np.split(values, [len(rest)])
            slopes = inverse @ (upper - crossed @ (lower / diagonal))
            return np.append(slopes, (lower - slopes @ crossed) / diagonal)

        return solve


@dataclass(frozen=True)
class StrataLogit:
    """A logit with an intercept for each stratum. ``slopes`` are net of their common level."""

    slopes: Floats
    treated_totals: Floats
    inverse: Callable[[Floats], Floats]
    constant: Floats

    @classmethod
    def of(cls, data: EstimationData, columns: ColumnsWithStrata, penalty: float) -> "StrataLogit":
        """Fit by Newton's method, with a ridge towards the whole sample's odds."""
        treated = data.weigh(data.treated.astype(float))
        share = treated.sum() / data.n_rows
        level = np.log(share / (1 - share))

        def evaluate(at: Floats) -> tuple[float, Floats, Callable[[Floats], Floats]]:
            index = at @ columns + level
            score = expit(index)
            loss = data.weigh(np.logaddexp(0, index)).sum() - treated @ index
            descent = columns @ (treated - data.weigh(score)) - penalty * at
            solve = columns.solver(data.weigh(score * (1 - score)), penalty + 1e-12)
            return loss + penalty * (at @ at) / 2, descent, solve

        start = np.zeros(len(columns))
        loss, descent, solve = evaluate(start)
        slopes, solve = minimise(evaluate, start, loss, solve(descent), data.n_rows)
        slopes -= columns.constant * (columns.constant @ slopes)
        return cls(slopes, columns @ treated, solve, columns.constant)

    def inverse_across(self, direction: Floats) -> Callable[[Floats], Floats]:
        """Return the product with the inverse information, across a direction and the constant."""
        along = np.array([direction, self.constant])

        def across(values: Floats) -> Floats:
            return values - (along @ values) @ along

        return lambda values: across(self.inverse(across(values)))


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
    # Each stratum is raised above the last, so that one isotonic fit never pools two of them.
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
