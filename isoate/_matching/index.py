"""Find the index along which the propensity score increases."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.linalg import blas, lapack

from isoate._data.sample import EstimationData
from isoate._matching.sorting import RowFit, SortedRows, isotonic_runs, sort_into_cells
from isoate._matching.strata import ColumnsWithStrata, StrataLogit
from isoate._util.arrays import (
    LARGE,
    NEGLIGIBLE_VARIANCE,
    RELATIVE_GAIN,
    Floats,
    Solver,
    chunks,
    cross_products,
    minimise,
    varying_axes,
)

TIE_TOLERANCE = 1e-10
"""Whitened index values this close are equal: they differ by rounding alone."""

_SOLVED = 1e-3  # on a chi-square scale, so about 3% of a standard error
_SOLVED_IN_A_DRAW = 0.01  # for each degree of freedom: 1% of the variance that draws give the index
_LOGIT_GAIN_IN_A_DRAW = 0.01  # of its loss; the logit only starts the steps
_SHORTEST_STEP = 1 / 64  # after seven overshoots, S jumps across zero here
_MAX_STEPS = 60  # about twice what a solution usually takes
_GRID_POINTS = 2**14  # fine enough that the exact equation then needs only a step or two
_LEAST_RIDGE = 1e-6  # keeps the starting logit finite where a column separates the arms

_Fit = TypeVar("_Fit")
_Columns = Floats | ColumnsWithStrata


@dataclass(frozen=True)
class Index:
    """A direction among the whitened covariates; zero if none predicts treatment at all.

    With several covariates, the index is ``direction @ covariates - offset``. ``criterion``
    is the distance from a root of the score equation, on a chi-square scale. Absorbed strata
    each add one of the ``shifts``, which order no rows within a stratum.
    """

    direction: Floats
    criterion: float = 0.0
    steps: int = 0
    offset: float = 0.0
    shifts: Floats | None = None

    @property
    def stopped_short(self) -> bool:
        """Whether the steps ran out far from a root.

        Steps that end by overshooting ever less have found a jump across zero, which is a
        solution whatever the criterion.
        """
        return self.criterion > 1 and self.steps >= _MAX_STEPS

    def tied_values(self, data: EstimationData) -> Floats:
        """Return each row's index without the offset, exactly equal wherever it is tied."""
        if data.only_covariate is not None:
            return self.direction[0] * data.only_covariate
        values = self.direction @ data.covariates
        return sort_into_cells(data, values, TIE_TOLERANCE).tied_index()


class _ScoreEquation:
    """The paper's equation for the index: S(a) = sum of X (W - p_a(X'a)) = 0.

    p_a is the isotonic regression of W on X'a, and X is whitened under the weights. S is a step
    function with no derivative, so a logit's information stands in for its Jacobian.

    ``slope`` is the length of the logit's coefficients, and ``start`` their direction.
    """

    def __init__(
        self, data: EstimationData, whitened: _Columns, logit: "Logit | StrataLogit"
    ) -> None:
        self._data = data
        self._whitened = whitened
        self._logit = logit
        self.slope = float(np.sqrt(logit.slopes @ logit.slopes))
        self.start = logit.slopes / (self.slope or 1.0)

    def solve(self) -> tuple[Index, SortedRows]:
        """Step from the logit's direction to a zero crossing."""
        data = self._data
        inverse = self._logit.inverse_across(self.start)
        solved = _tolerance(data, df=len(self.start) - 1)
        if data.n_rows < LARGE:
            direction, _, criterion, steps = _search(
                self._without_cells(), self.start, inverse, self.slope, solved
            )
            return Index(direction, criterion, steps), self.cells(direction)
        # Steps on a grid need no sort. The exact equation then has the last word.
        start, _, reached, early_steps = _search(
            self._on_grid, self.start, inverse, self.slope, solved
        )
        goal = max(min(2 * reached, 0.1), 2 * solved)
        direction, cells, criterion, steps = _search(self._exact, start, inverse, self.slope, goal)
        return Index(direction, criterion, early_steps + steps), cells

    def cells(self, direction: Floats) -> SortedRows:
        """Sort the rows along a direction."""
        return sort_into_cells(self._data, direction @ self._whitened, TIE_TOLERANCE)

    def _exact(self, direction: Floats) -> tuple[Floats, SortedRows]:
        cells = self.cells(direction)
        score = cells.spread(*isotonic_runs(cells.treated, cells.weight))
        return self._logit.treated_totals - self._whitened @ self._data.weigh(score), cells

    def _without_cells(self) -> Callable[[Floats], tuple[Floats, None]]:
        """Return the exact equation in the fewest calls, which are a small sample's whole cost."""
        data = self._data
        whitened = self._whitened
        observed = self._logit.treated_totals
        fit = RowFit(data, TIE_TOLERANCE)
        return lambda direction: (observed - whitened @ fit(direction @ whitened), None)

    def _on_grid(self, direction: Floats) -> tuple[Floats, None]:
        expected = _expected_on_grid(self._data, self._whitened, direction)
        return self._logit.treated_totals - expected, None


def _tolerance(data: EstimationData, df: int) -> float:
    """Return the criterion at which the steps stop. A draw needs less than the sample."""
    return _SOLVED if data.counts is None else _SOLVED_IN_A_DRAW * df


def find_index(data: EstimationData) -> tuple[Index, SortedRows]:
    """Solve the simple score equation. One covariate needs a sign."""
    if not len(data.covariates):
        return _flat(data, 0)
    if data.only_covariate is not None:
        return _oriented(data, sort_into_cells(data, data.only_covariate, presorted=data.presorted))
    if data.absorbs_strata:
        columns = ColumnsWithStrata(data)
        index, cells = _solved(data, columns, StrataLogit.of(data, columns, _LEAST_RIDGE))
        direction, shifts = columns.in_own_terms(index.direction)
        return replace(index, direction=direction, shifts=shifts), cells
    whitened, transform, center = _white_under_weights(data)
    if len(whitened) == 1:
        index, cells = _oriented(data, sort_into_cells(data, whitened[0], TIE_TOLERANCE))
    else:
        index, cells = _solved(data, whitened, ridge_logit(data, whitened))
    direction = index.direction @ transform
    return replace(index, direction=direction, offset=float(direction @ center)), cells


def _solved(
    data: EstimationData, whitened: _Columns, logit: "Logit | StrataLogit"
) -> tuple[Index, SortedRows]:
    equation = _ScoreEquation(data, whitened, logit)
    if equation.slope < 1e-9:
        return _flat(data, len(whitened))
    return equation.solve()


def _flat(data: EstimationData, width: int) -> tuple[Index, SortedRows]:
    cells = sort_into_cells(data, np.zeros(len(data.treated)), presorted=True)
    return Index(np.zeros(width)), cells


def _oriented(data: EstimationData, cells: SortedRows) -> tuple[Index, SortedRows]:
    """Take the sign that makes treatment covary positively with the mid-rank."""
    below = cells.rows_below(data.counts)
    ranks = (below[1:] + below[:-1] - data.n_rows).astype(float)
    total = cells.weight.sum()
    treated = cells.treated.sum()
    covariance = total * (ranks @ cells.treated) - treated * (ranks @ cells.weight)
    if abs(covariance) <= 1e-14 * data.n_rows * treated * (total - treated):
        return _flat(data, 1)
    return Index(np.sign([covariance])), cells if covariance > 0 else cells.reversed()


def _white_under_weights(data: EstimationData) -> tuple[Floats, Floats, Floats]:
    """Whiten again for weights or a draw, which may have lost a rare dummy."""
    columns = data.covariates
    if data.weights is None:
        return columns, np.eye(len(columns)), np.zeros(len(columns))
    center = columns @ data.weights / data.n_rows
    centered = columns - center[:, None]
    covariance = cross_products(centered, data.weights) / data.n_rows
    # A triangular root is several times quicker than the axes, and any root gives the same index.
    root, failed = lapack.dpotrf(covariance, lower=True)
    if not failed:
        transform = lapack.dtrtri(root, lower=True)[0]
        if np.vdot(transform, transform) < 0.01 / NEGLIGIBLE_VARIANCE:  # no axis is near to lost
            white = blas.dtrmm(1.0, transform.T, centered.T, side=1, overwrite_b=True)
            return white.T, transform, center
    variances, axes = varying_axes(covariance)
    transform = (axes / np.sqrt(variances)).T
    return transform @ centered, transform, center


def _search(
    equation: Callable[[Floats], tuple[Floats, _Fit]],
    direction: Floats,
    inverse: Solver,
    slope: float,
    goal: float,
) -> tuple[Floats, _Fit, float, int]:
    """Take Newton steps, halved at each overshoot, and keep the best point seen."""
    size = 1.0
    previous = None
    best = None
    steps = 0
    while True:
        value, fit = equation(direction)
        value = value - direction * direction.dot(value)
        step = inverse(value)
        criterion = max(float(value.dot(step)), 0.0)
        # The margin keeps rounding from choosing between equally good points.
        if best is None or criterion < best[2] * (1 - 1e-7):
            best = direction, fit, criterion
        if previous is not None and previous.dot(step) < 0:
            size /= 2
        if criterion < goal or size < _SHORTEST_STEP or steps == _MAX_STEPS:
            return *best, steps
        direction = direction + step * (size / slope)
        direction /= math.sqrt(direction.dot(direction))
        previous = value
        steps = steps + 1


def _expected_on_grid(data: EstimationData, whitened: _Columns, direction: Floats) -> Floats:
    """Sum the covariates times an isotonic score that ties all rows at one grid point."""
    index = direction @ whitened
    low = index.min()
    strata = np.empty(len(index), dtype=np.intp)
    scale = (_GRID_POINTS - 1) / (index.max() - low)
    for chunk in chunks(len(index)):
        point = ((index[chunk] - low) * scale + 0.5).astype(np.intp)
        strata[chunk] = 2 * point + data.treated[chunk]
    arms = data.totals(strata, 2 * _GRID_POINTS).reshape(-1, 2)
    weight = arms.sum(axis=1)
    used = np.flatnonzero(weight)
    borders, levels = isotonic_runs(arms[used, 1], weight[used])
    score = np.zeros(_GRID_POINTS)
    score[used] = levels.repeat(np.diff(borders))
    return whitened @ data.weigh(score.repeat(2).take(strata, out=index, mode="clip"))


@dataclass(frozen=True)
class Logit:
    """The fit, and the treated's column sums. ``inverse`` multiplies by the inverse Hessian."""

    intercept: float
    slopes: Floats
    treated_totals: Floats
    inverse: Solver

    def inverse_across(self, direction: Floats) -> Solver:
        """Return the product with the slopes' inverse information, across a direction."""
        across = np.eye(len(direction) + 1, len(direction), -1)  # the intercept's row is zero
        across[1:] -= np.outer(direction, direction)
        return (across.T @ self.inverse(across)).dot


def ridge_logit(data: EstimationData, whitened: Floats, penalty: float = _LEAST_RIDGE) -> Logit:
    """Fit by Newton's method, on columns with mean 0 and variance 1 under the weights."""
    size = len(whitened) + 1
    total = data.n_rows
    treated = data.weigh(data.treated.astype(float))
    observed = np.concatenate(([treated.sum()], whitened @ treated))
    share = observed[0] / total
    ridge = np.full(size, penalty)
    start = np.zeros(size)
    ridge[0] = 0.0
    start[0] = math.log(share / (1 - share))
    diagonal = np.diag(ridge + 1e-12)

    def evaluate(at: Floats) -> tuple[float, Floats, Solver]:
        partition, expected, curvature = _moments(data, whitened, at)
        loss = partition - observed @ at + ridge @ at**2 / 2
        return (
            loss,
            observed - expected - ridge * at,
            partial(np.linalg.solve, curvature + diagonal),
        )

    # With zero slopes the loss and its derivatives are known without a pass.
    loss = -total * (share * math.log(share) + (1 - share) * math.log(1 - share))
    step = observed / (total * share * (1 - share) + ridge)
    step[0] = 0.0
    least_gain = RELATIVE_GAIN if data.counts is None else _LOGIT_GAIN_IN_A_DRAW
    coefficients, inverse = minimise(evaluate, start, loss, step, total, least_gain)
    return Logit(coefficients[0], coefficients[1:], observed[1:], inverse)


def _moments(data: EstimationData, whitened: Floats, at: Floats) -> tuple[float, Floats, Floats]:
    """Return the sum of log(1 + exp(index)), with its gradient and Hessian."""
    partition = 0.0
    expected = np.zeros(len(at))
    curvature = np.zeros((len(at), len(at)))
    for chunk in chunks(whitened.shape[1]):
        columns = whitened[:, chunk]
        index = at[1:] @ columns + at[0]
        capped = np.minimum(index, 500.0)
        odds = np.exp(capped)
        denominator = odds + 1.0
        softplus = np.log(denominator) + (index - capped)
        score = odds / denominator
        if data.weights is not None:
            softplus *= data.weights[chunk]
            score *= data.weights[chunk]
        variance = score / denominator
        partition += softplus.sum()
        expected[0] += score.sum()
        expected[1:] += columns @ score
        curvature[0, 0] += variance.sum()
        curvature[0, 1:] += columns @ variance
        curvature[1:, 1:] += cross_products(columns, variance)
    curvature[1:, 0] = curvature[0, 1:]
    return partition, expected, curvature
