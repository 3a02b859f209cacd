"""Find the index along which the propensity score increases."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from isoate._util.arrays import LARGE, Floats, chunks, cross_products, varying_axes
from isoate._weights.cells import Cells, RowFit, isotonic_runs, sort_into_cells
from isoate._weights.data import EstimationData

TIE_TOLERANCE = 1e-10
"""Whitened index values this close are equal: they differ by rounding alone."""

_SOLVED = 1e-3  # on a chi-square scale, so about 3% of a standard error
_SHORTEST_STEP = 1 / 64  # after seven overshoots, S jumps across zero here
_MAX_STEPS = 60  # about twice what a solution usually takes
_GRID_POINTS = 2**14  # fine enough that the exact equation then needs only a step or two
FLEXIBLE_RIDGE = 1.0
"""A standard normal prior on each whitened slope, which keeps a separating term finite."""

_Fit = TypeVar("_Fit")


@dataclass(frozen=True)
class Index:
    """A direction among the whitened covariates; zero if none predicts treatment at all.

    With several covariates, the index is ``direction @ covariates - offset``. ``criterion``
    is the distance from a root of the score equation, on a chi-square scale.
    """

    direction: Floats
    criterion: float = 0.0
    steps: int = 0
    offset: float = 0.0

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

    def __init__(self, data: EstimationData, whitened: Floats, penalty: float = 1e-6) -> None:
        self._data, self._whitened = data, whitened
        self._logit = ridge_logit(data, whitened, penalty)
        self.slope = float(np.sqrt(self._logit.slopes @ self._logit.slopes))
        self.start = self._logit.slopes / (self.slope or 1.0)

    @cached_property
    def inverse(self) -> Floats:
        """The inverse of the information, in the directions across the index."""
        across = np.eye(len(self.start)) - np.outer(self.start, self.start)
        return across @ np.linalg.inv(self._logit.information) @ across

    def solve(self) -> tuple[Index, Cells]:
        """Step from the logit's direction to a zero crossing."""
        data, inverse = self._data, self.inverse
        if data.n_rows < LARGE:
            direction, _, criterion, steps = _search(
                self._without_cells(), self.start, inverse, self.slope, _SOLVED
            )
            return Index(direction, criterion, steps), self.cells(direction)
        # Steps on a grid need no sort. The exact equation then has the last word.
        start, _, reached, early_steps = _search(
            self._on_grid, self.start, inverse, self.slope, _SOLVED
        )
        goal = float(np.clip(2 * reached, 2 * _SOLVED, 0.1))
        direction, cells, criterion, steps = _search(self._exact, start, inverse, self.slope, goal)
        return Index(direction, criterion, early_steps + steps), cells

    def cells(self, direction: Floats) -> Cells:
        """Sort the rows along a direction."""
        return sort_into_cells(self._data, direction @ self._whitened, TIE_TOLERANCE)

    def _exact(self, direction: Floats) -> tuple[Floats, Cells]:
        cells = self.cells(direction)
        score = cells.spread(*isotonic_runs(cells.treated, cells.weight))
        return self._logit.treated_totals - self._whitened @ self._data.weigh(score), cells

    def _without_cells(self) -> Callable[[Floats], tuple[Floats, None]]:
        """Return the exact equation in the fewest calls, which are a small sample's whole cost."""
        data, whitened, observed = self._data, self._whitened, self._logit.treated_totals
        fit, weighted = RowFit(data, TIE_TOLERANCE), data.weigh(whitened)
        return lambda direction: (observed - weighted.dot(fit(direction.dot(whitened))), None)

    def _on_grid(self, direction: Floats) -> tuple[Floats, None]:
        expected = _expected_on_grid(self._data, self._whitened, direction)
        return self._logit.treated_totals - expected, None


def find_index(data: EstimationData, by_logit: bool = False) -> tuple[Index, Cells]:
    """Solve the simple score equation, or take a logit's index. One covariate needs a sign."""
    if not len(data.covariates):
        return _flat(data, 0)
    if data.only_covariate is not None:
        return _oriented(data, sort_into_cells(data, data.only_covariate, presorted=data.presorted))
    whitened, transform, center = _white_under_weights(data)
    if len(whitened) == 1:
        index, cells = _oriented(data, sort_into_cells(data, whitened[0], TIE_TOLERANCE))
    else:
        equation = _ScoreEquation(data, whitened, FLEXIBLE_RIDGE if by_logit else 1e-6)
        if equation.slope < 1e-9:
            index, cells = _flat(data, len(whitened))
        elif by_logit:
            index = Index(equation.start)
            cells = equation.cells(equation.start)
        else:
            index, cells = equation.solve()
    direction = index.direction @ transform
    return replace(index, direction=direction, offset=float(direction @ center)), cells


def _flat(data: EstimationData, width: int) -> tuple[Index, Cells]:
    cells = sort_into_cells(data, np.zeros(len(data.treated)), presorted=True)
    return Index(np.zeros(width)), cells


def _oriented(data: EstimationData, cells: Cells) -> tuple[Index, Cells]:
    """Take the sign that makes treatment covary positively with the mid-rank."""
    below = cells.rows_below(data.counts)
    ranks = (below[1:] + below[:-1] - data.n_rows).astype(float)
    total, treated = cells.weight.sum(), cells.treated.sum()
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
    variances, axes = varying_axes(cross_products(centered, data.weights) / data.n_rows)
    transform = (axes / np.sqrt(variances)).T
    return transform @ centered, transform, center


def _search(
    equation: Callable[[Floats], tuple[Floats, _Fit]],
    direction: Floats,
    inverse: Floats,
    slope: float,
    goal: float,
) -> tuple[Floats, _Fit, float, int]:
    """Take Newton steps, halved at each overshoot, and keep the best point seen."""
    size, previous, best, steps = 1.0, None, None, 0
    while True:
        value, fit = equation(direction)
        value = value - direction * direction.dot(value)
        step = inverse.dot(value)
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
        previous, steps = value, steps + 1


def _expected_on_grid(data: EstimationData, whitened: Floats, direction: Floats) -> Floats:
    """Sum the covariates times an isotonic score that ties all rows at one grid point."""
    index = direction @ whitened
    low, strata = index.min(), np.empty(len(index), dtype=np.intp)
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


# A start need not be exact. Under separation the gain stays a large share of the loss,
# so that the steps go on until the arms are apart.
_RELATIVE_GAIN = 1e-4
_MAX_PASSES = 100


@dataclass(frozen=True)
class Logit:
    """The fit, the slopes' information net of the intercept, and the treated's column sums."""

    intercept: float
    slopes: Floats
    information: Floats
    treated_totals: Floats


def ridge_logit(data: EstimationData, whitened: Floats, penalty: float = 1e-6) -> Logit:
    """Fit by Newton's method, on columns with mean 0 and variance 1 under the weights."""
    size, total = len(whitened) + 1, data.n_rows
    treated = data.weigh(data.treated.astype(float))
    observed = np.append(treated.sum(), whitened @ treated)
    share = observed[0] / total
    ridge = np.append(0.0, np.full(size - 1, penalty))

    # With zero slopes the loss and its derivatives are known without a pass.
    coefficients = np.append(np.log(share / (1 - share)), np.zeros(size - 1))
    loss = -total * (share * np.log(share) + (1 - share) * np.log(1 - share))
    hessian = np.diag(total * share * (1 - share) + ridge)
    gradient = np.append(0.0, observed[1:])
    step = gradient / np.diag(hessian)
    for _ in range(_MAX_PASSES):
        trial = coefficients + step
        partition, expected, curvature = _moments(data, whitened, trial)
        trial_loss = partition - observed @ trial + ridge @ trial**2 / 2
        if trial_loss > loss + 1e-10 * total:
            step = step / 2
            continue
        coefficients, loss, hessian = trial, trial_loss, curvature + np.diag(ridge + 1e-12)
        gradient = observed - expected - ridge * trial
        step = np.linalg.solve(hessian, gradient)
        if gradient @ step < _RELATIVE_GAIN * loss:
            coefficients = coefficients + step
            break
    information = hessian[1:, 1:] - np.outer(hessian[0, 1:], hessian[0, 1:]) / hessian[0, 0]
    return Logit(coefficients[0], coefficients[1:], information, observed[1:])


def _moments(data: EstimationData, whitened: Floats, at: Floats) -> tuple[float, Floats, Floats]:
    """Return the sum of log(1 + exp(index)), with its gradient and Hessian."""
    partition, expected, curvature = 0.0, np.zeros(len(at)), np.zeros((len(at), len(at)))
    for chunk in chunks(whitened.shape[1]):
        columns = whitened[:, chunk]
        index = at[1:] @ columns + at[0]
        capped = np.minimum(index, 500.0)
        odds = np.exp(capped)
        denominator = odds + 1.0
        softplus, score = np.log(denominator) + (index - capped), odds / denominator
        if data.weights is not None:
            softplus *= data.weights[chunk]
            score *= data.weights[chunk]
        variance = score / denominator
        partition += softplus.sum()
        expected[0] += score.sum()
        expected[1:] += columns @ score
        curvature[0, 0] += variance.sum()
        curvature[0, 1:] += columns @ variance
        curvature[1:, 1:] += (columns * variance) @ columns.T
    curvature[1:, 0] = curvature[0, 1:]
    return partition, expected, curvature
