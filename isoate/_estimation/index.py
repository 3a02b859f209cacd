"""Find the index along which the propensity score increases."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from isoate._estimation.cells import Cells, isotonic_runs, sort_into_cells
from isoate._estimation.logit import Logit, ridge_logit
from isoate._estimation.problem import Problem
from isoate._util.arrays import LARGE, Floats, cross_products, pieces
from isoate._util.axes import varying_axes
from isoate._util.notes import Note
from isoate.exceptions import ConvergenceWarning

TIE_TOLERANCE = 1e-10
"""Whitened index values this close are equal: they differ by rounding alone."""

_SOLVED = 1e-3
_SHORTEST_STEP = 1 / 64
_MAX_STEPS = 60
_GRID_POINTS = 2**14

_Fit = TypeVar("_Fit")


@dataclass(frozen=True)
class Index:
    """The index, as cells and as a direction among the problem's whitened covariates.

    ``criterion`` is the distance from a root of the score equation, on a chi-square scale.
    A direction of zero means that no index predicts treatment at all. With several
    covariates, the cells' index is ``direction @ covariates - offset``.
    """

    direction: Floats
    cells: Cells
    criterion: float = 0.0
    steps: int = 0
    offset: float = 0.0


def find_index(problem: Problem) -> Index:
    """Solve the simple score equation; with one covariate, only choose its sign."""
    if problem.single is not None:
        cells = sort_into_cells(problem, problem.single, presorted=problem.presorted)
        return _oriented(problem, cells, np.ones(1))
    whitened, transform, center = _white_under_weights(problem)
    if len(whitened) == 1:
        cells = sort_into_cells(problem, whitened[0], TIE_TOLERANCE)
        index = _oriented(problem, cells, np.ones(1))
    else:
        index = _solve(problem, whitened, ridge_logit(problem, whitened))
    direction = index.direction @ transform
    return replace(index, direction=direction, offset=float(direction @ center))


def convergence_notes(index: Index) -> list[Note]:
    """Warn if the index is further from a root than its sampling error."""
    text = (
        f"The index solver stopped at a criterion of {index.criterion:.3g} after {index.steps} "
        "steps; it should be below 1. Covariates that are all discrete, or arms that barely "
        "overlap, can leave the score equation without a root. Check balance(), and compare "
        "with adjust=True."
    )
    return [Note(text, ConvergenceWarning)] if index.criterion > 1 else []


def _flat(problem: Problem, width: int) -> Index:
    cells = sort_into_cells(problem, np.zeros(len(problem.treated)), presorted=True)
    return Index(np.zeros(width), cells)


def _oriented(problem: Problem, cells: Cells, direction: Floats) -> Index:
    """Take the sign that makes treatment covary positively with the mid-rank."""
    below = cells.rows_below(problem.counts)
    ranks = (below[1:] + below[:-1] - problem.n_rows).astype(float)
    total, treated = cells.weight.sum(), cells.treated.sum()
    covariance = total * (ranks @ cells.treated) - treated * (ranks @ cells.weight)
    if abs(covariance) <= 1e-14 * problem.n_rows * treated * (total - treated):
        return _flat(problem, 1)
    return Index(direction, cells) if covariance > 0 else Index(-direction, cells.reversed())


def _white_under_weights(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """Whiten again for weights or a draw, which may have lost a rare dummy."""
    columns = problem.covariates
    if problem.weights is None:
        return columns, np.eye(len(columns)), np.zeros(len(columns))
    center = columns @ problem.weights / problem.n_rows
    centered = columns - center[:, None]
    variances, axes = varying_axes(cross_products(centered, problem.weights) / problem.n_rows)
    transform = (axes / np.sqrt(variances)).T
    return transform @ centered, transform, center


def _solve(problem: Problem, whitened: Floats, logit: Logit) -> Index:
    length = float(np.linalg.norm(logit.slopes))
    if length < 1e-9:
        return _flat(problem, len(whitened))
    start = logit.slopes / length
    # The inverse of the information in the directions across the index.
    across = np.eye(len(start)) - np.outer(start, start)
    inverse = across @ np.linalg.inv(logit.information) @ across
    observed = logit.treated_totals

    def exact(direction: Floats) -> tuple[Floats, Cells]:
        cells = sort_into_cells(problem, direction @ whitened, TIE_TOLERANCE)
        score = cells.spread(*isotonic_runs(cells.treated, cells.weight))
        return observed - whitened @ problem.weigh(score), cells

    def on_grid(direction: Floats) -> tuple[Floats, None]:
        return observed - _expected_on_grid(problem, whitened, direction), None

    goal, early_steps = _SOLVED, 0
    if problem.n_rows >= LARGE:
        # Steps on a grid need no sort. The exact equation then has the last word.
        start, _, reached, early_steps = _search(on_grid, start, inverse, length, goal)
        goal = float(np.clip(2 * reached, 2 * _SOLVED, 0.1))
    direction, cells, criterion, steps = _search(exact, start, inverse, length, goal)
    return Index(direction, cells, criterion, early_steps + steps)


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
        value = value - direction * (direction @ value)
        step = inverse @ value
        criterion = max(float(value @ step), 0.0)
        # The margin keeps rounding from choosing between equally good points.
        if best is None or criterion < best[2] * (1 - 1e-7):
            best = direction, fit, criterion
        if previous is not None and previous @ step < 0:
            size /= 2
        if criterion < goal or size < _SHORTEST_STEP or steps == _MAX_STEPS:
            return *best, steps
        direction = direction + step * (size / slope)
        direction /= np.sqrt(direction @ direction)
        previous, steps = value, steps + 1


def _expected_on_grid(problem: Problem, whitened: Floats, direction: Floats) -> Floats:
    """Sum the covariates times an isotonic score that ties all rows at one grid point."""
    index = direction @ whitened
    low, strata = index.min(), np.empty(len(index), dtype=np.intp)
    scale = (_GRID_POINTS - 1) / (index.max() - low)
    for piece in pieces(len(index)):
        point = ((index[piece] - low) * scale + 0.5).astype(np.intp)
        strata[piece] = 2 * point + problem.treated[piece]
    arms = problem.totals(strata, 2 * _GRID_POINTS).reshape(-1, 2)
    weight = arms.sum(axis=1)
    used = np.flatnonzero(weight)
    borders, levels = isotonic_runs(arms[used, 1], weight[used])
    score = np.zeros(_GRID_POINTS)
    score[used] = levels.repeat(np.diff(borders))
    return whitened @ problem.weigh(score.repeat(2).take(strata, out=index, mode="clip"))
