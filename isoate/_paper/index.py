"""The index X'alpha, along which the propensity score increases: equations (11) to (14).

The paper minimises the length of

    S(alpha) = sum of X (W - p_alpha(X'alpha)),

where p_alpha is the isotonic regression (13). We depart in three ways. X is whitened, so that units
cannot matter. The component of S along alpha is dropped, since alpha has length 1. And as S is a
step function, we look for a zero crossing (Balabdaoui, Groeneboom and Hendrickx 2019).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from isoate._data.sample import EstimationData
from isoate._paper.cells import SortedRows, isotonic_runs, sort_into_cells
from isoate._paper.fast_index import equation_on_grid, equation_without_cells, whiten_under_weights
from isoate._paper.logit import Logit, ridge_logit
from isoate._util.arrays import LARGE, Floats

TIE_TOLERANCE = 1e-10
"""Whitened index values this close are equal: they differ by rounding alone."""

_SOLVED = 1e-3  # on a chi-square scale, so about 3% of a standard error
_SOLVED_IN_A_DRAW = 0.01  # for each degree of freedom: 1% of the variance that draws give the index
_SHORTEST_STEP = 1 / 64  # after seven overshoots, S jumps across zero here
_MAX_STEPS = 60  # about twice what a solution usually takes

_Cells = TypeVar("_Cells")


@dataclass(frozen=True)
class Index:
    """alpha, for the whitened covariates; zero if none predicts treatment at all.

    With several covariates, the index is ``direction @ covariates - offset``. ``criterion`` is the
    length of S on a chi-square scale. ``shifts`` are the intercepts of any absorbed exact strata.
    """

    direction: Floats
    criterion: float = 0.0
    steps: int = 0
    offset: float = 0.0
    shifts: Floats | None = None

    @property
    def stopped_short(self) -> bool:
        """Whether the steps ran out far from a root.

        A search that ends on a short step has found a jump of S across zero, which is a solution
        whatever the criterion.
        """
        return self.criterion > 1 and self.steps >= _MAX_STEPS

    def tied_values(self, data: EstimationData) -> Floats:
        """Return each row's index without the offset, exactly equal wherever it is tied."""
        if data.only_covariate is not None:
            return self.direction[0] * data.only_covariate
        values = self.direction @ data.covariates
        return sort_into_cells(data, values, TIE_TOLERANCE).tied_index()


def find_index(data: EstimationData) -> tuple[Index, SortedRows]:
    """Estimate alpha, and sort the rows by X'alpha. With one covariate, alpha is 1 or -1."""
    if not len(data.covariates):
        return _constant_index(data, 0)
    if data.only_covariate is not None:
        return _oriented(data, sort_into_cells(data, data.only_covariate, presorted=data.presorted))
    whitened, transform, center = whiten_under_weights(data)
    if len(whitened) == 1:
        index, cells = _oriented(data, sort_into_cells(data, whitened[0], TIE_TOLERANCE))
    else:
        index, cells = solve_index(data, whitened, ridge_logit(data, whitened))
    direction = index.direction @ transform
    return replace(index, direction=direction, offset=float(direction @ center)), cells


def score_equation(
    data: EstimationData, whitened: Floats, treated_totals: Floats, direction: Floats
) -> tuple[Floats, SortedRows]:
    """Return S(alpha) = sum of X W - sum of X p_alpha(X'alpha), and the rows sorted by X'alpha."""
    cells = sort_into_cells(data, direction @ whitened, TIE_TOLERANCE)
    score = cells.spread(*isotonic_runs(cells.treated, cells.weight))
    return treated_totals - whitened @ data.weigh(score), cells


def solve_index(data: EstimationData, whitened: Any, logit: Logit) -> tuple[Index, SortedRows]:
    """Solve (14), from a logit's direction. ``whitened`` is X, or has its ``len`` and ``@``."""
    length = math.sqrt(logit.slopes @ logit.slopes)
    if length < 1e-9:
        return _constant_index(data, len(whitened))
    start = logit.slopes / length
    tolerance = _tolerance(data, df=len(start) - 1)
    given = data, whitened, logit.treated_totals
    if data.n_rows < LARGE:
        equation = equation_without_cells(*given, TIE_TOLERANCE)
        index, _ = _zero_crossing(equation, start, logit, tolerance)
        return index, sort_into_cells(data, index.direction @ whitened, TIE_TOLERANCE)
    # Come close on a grid, which needs no sort, and then solve the exact equation about as well.
    rough, _ = _zero_crossing(partial(equation_on_grid, *given), start, logit, tolerance)
    tolerance = max(min(2 * rough.criterion, 0.1), 2 * tolerance)
    exact = partial(score_equation, *given)
    index, cells = _zero_crossing(exact, rough.direction, logit, tolerance)
    return replace(index, steps=rough.steps + index.steps), cells


def _zero_crossing(
    equation: Callable[[Floats], tuple[Floats, _Cells]],
    direction: Floats,
    logit: Logit,
    tolerance: float,
) -> tuple[Index, _Cells]:
    """Step from alpha to alpha + V S / |b|, and return the point with the least S'V S.

    S has no derivative, so the logit's slopes b and inverse information V stand in for one. The
    step size is halved whenever S changes sign along the step.
    """
    length = math.sqrt(logit.slopes @ logit.slopes)
    size = 1.0
    previous = None
    best = None
    steps = 0
    while True:
        value, cells = equation(direction)
        value = value - direction * direction.dot(value)
        step = logit.inverse(value)
        criterion = max(float(value.dot(step)), 0.0)
        # The margin keeps rounding from choosing between equally good points.
        if best is None or criterion < best[1] * (1 - 1e-7):
            best = direction, criterion, cells
        if previous is not None and previous.dot(step) < 0:
            size /= 2
        if criterion < tolerance or size < _SHORTEST_STEP or steps == _MAX_STEPS:
            return Index(best[0], best[1], steps), best[2]
        direction = direction + step * (size / length)
        direction /= math.sqrt(direction.dot(direction))
        previous = value
        steps += 1


def _tolerance(data: EstimationData, df: int) -> float:
    """Return the criterion at which the steps stop. A draw needs less precision than the sample."""
    return _SOLVED if data.counts is None else _SOLVED_IN_A_DRAW * df


def _oriented(data: EstimationData, cells: SortedRows) -> tuple[Index, SortedRows]:
    """Choose the sign of alpha so that Cov(W, mid-rank) > 0. The paper assumes that it is 1."""
    below = cells.rows_below(data.counts)
    ranks = (below[1:] + below[:-1] - data.n_rows).astype(float)
    total = cells.weight.sum()
    treated = cells.treated.sum()
    covariance = total * (ranks @ cells.treated) - treated * (ranks @ cells.weight)
    if abs(covariance) <= 1e-14 * data.n_rows * treated * (total - treated):
        return _constant_index(data, 1)
    return Index(np.sign([covariance])), cells if covariance > 0 else cells.reversed()


def _constant_index(data: EstimationData, width: int) -> tuple[Index, SortedRows]:
    cells = sort_into_cells(data, np.zeros(len(data.treated)), presorted=True)
    return Index(np.zeros(width)), cells
