"""Faster forms of steps in `index`. Each states the plain expression that it equals."""

from collections.abc import Callable

import numpy as np
import scipy
from scipy.linalg import blas, lapack

from isoate._data.sample import EstimationData
from isoate._paper.cells import isotonic_runs
from isoate._util.arrays import NEGLIGIBLE_VARIANCE, Floats, chunks, cross_products, varying_axes

_PACKED_ROWS = 2**13  # with more, the bits of the row number would exceed the tolerance for ties
_GRID_POINTS = 2**14  # fine enough that the exact equation then needs only a step or two


def equation_without_cells(
    data: EstimationData, whitened: Floats, treated_totals: Floats, tolerance: float
) -> Callable[[Floats], tuple[Floats, None]]:
    """Return a function equal to `score_equation`, in the fewest NumPy calls, for small samples.

    It lowers the index of treated rows by the ``tolerance``. Among tied rows they then come first,
    and an isotonic regression always pools a falling run, so there is no need to form cells.
    """
    treated = data.treated.astype(float)
    weights = data.weigh(np.ones(len(treated)))
    shift = tolerance * treated
    rows = np.arange(len(treated))
    mask = (1 << len(rows).bit_length()) - 1

    def equation(direction: Floats) -> tuple[Floats, None]:
        index = direction @ whitened
        index -= shift
        if mask < _PACKED_ROWS:
            # Store the row number in the low mantissa bits, so that `sort` also gives the order.
            order = index.view(np.int64)
            order &= ~mask
            order |= rows
            index.sort()
            order = order & mask
        else:
            order = index.argsort()
        fit = scipy.optimize.isotonic_regression(treated.take(order), weights=weights.take(order))
        score = index  # reuse its memory
        score[order] = fit["x"]
        score *= weights
        return treated_totals - whitened @ score, None

    return equation


def equation_on_grid(
    data: EstimationData, whitened: Floats, treated_totals: Floats, direction: Floats
) -> tuple[Floats, None]:
    """Return `score_equation` with X'alpha rounded to a grid, where counting replaces the sort."""
    index = direction @ whitened
    low = index.min()
    point_arms = np.empty(len(index), dtype=np.intp)
    scale = (_GRID_POINTS - 1) / (index.max() - low)
    for chunk in chunks(len(index)):
        point = ((index[chunk] - low) * scale + 0.5).astype(np.intp)
        point_arms[chunk] = 2 * point + data.treated[chunk]
    arms = data.totals(point_arms, 2 * _GRID_POINTS).reshape(-1, 2)
    weight = arms.sum(axis=1)
    used = np.flatnonzero(weight)
    borders, levels = isotonic_runs(arms[used, 1], weight[used])
    score = np.zeros(_GRID_POINTS)
    score[used] = levels.repeat(np.diff(borders))
    by_row = score.repeat(2).take(point_arms, out=index, mode="clip")
    return treated_totals - whitened @ data.weigh(by_row), None


def whiten_under_weights(data: EstimationData) -> tuple[Floats, Floats, Floats]:
    """Return C^(-1/2) (X - mean), C^(-1/2) and the mean, where C is X's weighted covariance.

    Unweighted covariates are white already. Directions with no variance are dropped, since a draw
    may have lost a rare dummy.
    """
    columns = data.covariates
    if data.weights is None:
        return columns, np.eye(len(columns)), np.zeros(len(columns))
    center = columns @ data.weights / data.n_rows
    centered = columns - center[:, None]
    covariance = cross_products(centered, data.weights) / data.n_rows
    # A Cholesky factor is several times faster than eigenvectors, and gives the same index.
    root, failed = lapack.dpotrf(covariance, lower=True)
    if not failed:
        transform = lapack.dtrtri(root, lower=True)[0]
        if np.vdot(transform, transform) < 0.01 / NEGLIGIBLE_VARIANCE:  # trace(C^-1) is moderate
            white = blas.dtrmm(1.0, transform.T, centered.T, side=1, overwrite_b=True)
            return white.T, transform, center
    variances, axes = varying_axes(covariance)
    transform = (axes / np.sqrt(variances)).T
    return transform @ centered, transform, center
