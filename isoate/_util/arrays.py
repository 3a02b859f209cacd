"""Array types, and passes over wide data that work on one cache-sized chunk at a time.

Matrices hold one variable in each *row*, so that each variable is contiguous.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# Always float64; NumPy's stubs lose that through bincount and linalg.
Floats = NDArray[Any]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]

LARGE = 50_000
"""From this many rows, memory traffic costs more than calls do, and some steps change form."""

SPARSE_SHARE = 0.02
"""With fewer of its entries filled, a sparse matrix multiplies more quickly than a dense one."""

_CHUNK_ROWS = 8192  # 64 kB a variable
_WIDE = 48  # from so many columns, computing half of a symmetric product pays
Solver = Callable[[Floats], Floats]
"""Multiplies a vector by the inverse of a Hessian."""


def chunks(n_rows: int) -> Iterator[slice]:
    """Cut the rows into runs whose temporaries stay in the cache."""
    return (slice(start, start + _CHUNK_ROWS) for start in range(0, n_rows, _CHUNK_ROWS))


def by_variable(matrix: np.ndarray) -> Floats:
    """Copy a matrix with one observation a row into one with one variable a row."""
    columns = np.empty(matrix.shape[::-1])
    for chunk in chunks(len(matrix)):
        columns[:, chunk] = matrix[chunk].T
    return columns


def cross_products(columns: Floats, weights: Floats | None = None) -> Floats:
    """Sum the weighted outer products of the observations."""
    if len(columns) == 2 and weights is None:  # three dot products need no copy
        first, second = columns
        crossed = first @ second
        return np.array([[first @ first, crossed], [crossed, second @ second]])
    total = np.zeros((len(columns), len(columns)))
    for chunk in chunks(columns.shape[1]):
        part = columns[:, chunk]
        # With one array on both sides NumPy calls syrk, which is slow for thin matrices.
        if len(part) >= _WIDE and (weights is None or weights[chunk].min() >= 0):
            part = part if weights is None else part * np.sqrt(weights[chunk])
            total += part @ part.T
        else:
            total += (part.copy() if weights is None else part * weights[chunk]) @ part.T
    return total


def sparse_if_quicker(matrix: Floats) -> Floats | sparse.csr_array:
    """Prepare a matrix for products. Those of many subgroups are large, and nearly empty."""
    is_sparse = matrix.size >= LARGE and np.count_nonzero(matrix) < SPARSE_SHARE * matrix.size
    return sparse.csr_array(matrix) if is_sparse else matrix


def value_count_up_to_three(values: Floats) -> int:
    """Tell a constant (1) from a binary (2) from any other variable (3)."""
    if len(set(values[:50].tolist())) > 2:
        return 3
    low = values.min()
    high = values.max()
    if low == high:
        return 1
    return 3 if ((values != low) & (values != high)).any() else 2


def ratio(numerator: Floats | float, denominator: Floats | float) -> Floats:
    """Divide, with zero where the denominator is."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def effective_size(weights: Floats) -> float:
    """Return Kish's effective sample size, (sum of w)^2 / (sum of w^2)."""
    return float(weights.sum() ** 2 / (weights @ weights))


def weighted_means(values: Floats, weights: Floats, treated: Flags) -> Floats:
    """Return the controls' weighted mean and the treated's; NaN for an arm with no weight."""
    with np.errstate(invalid="ignore"):
        return np.bincount(treated, weights * values, 2) / np.bincount(treated, weights, 2)


def nonzero_codes(values: Floats) -> tuple[float, float] | None:
    """Return the two values of a variable that has just two, unless one is zero."""
    if value_count_up_to_three(values) != 2 or not values.all():
        return None
    return float(values.min()), float(values.max())


def two_values(values: Floats) -> tuple[float, float] | None:
    """Return the lower and the higher value of a variable that says no or yes, in any coding."""
    if is_zero_one(values):
        return 0.0, 1.0
    if value_count_up_to_three(values) != 2:
        return None
    return float(values.min()), float(values.max())


def is_zero_one(values: Floats) -> bool:
    """Tell whether every value is 0 or 1. The first few usually settle it."""
    return all(((part == 0) | (part == 1)).all() for part in (values[:100], values))


NEGLIGIBLE_VARIANCE = 1e-10
"""A whitened direction with less variance than this is rounding noise."""


def varying_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the variances and axes of whitened columns that are more than rounding."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > NEGLIGIBLE_VARIANCE
    return variances[kept], axes[:, kept]


def inverse_where_varying(covariance: Floats) -> Floats:
    """Invert a covariance of whitened columns in the directions where they vary."""
    variances, axes = varying_axes(covariance)
    return (axes / variances) @ axes.T
