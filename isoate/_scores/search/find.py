"""Search a sample for the score's terms, and for an outcome's."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from isoate._data.sample import Sample
from isoate._data.variables import take_rows
from isoate._scores.cells import sort_into_cells
from isoate._scores.cohort import Cohort
from isoate._scores.index import FLEXIBLE_RIDGE, TIE_TOLERANCE
from isoate._scores.logit import ridge_logit
from isoate._scores.search.atoms import Grid
from isoate._scores.search.stepwise import MOST_ROUNDS, Model, Search
from isoate._scores.search.terms import Term
from isoate._util.arrays import Floats, Ints
from isoate._util.axes import varying_axes
from isoate._util.parallel import progress_bar

_SHIFTS = (-1 / 3, 1 / 3)
_MOST_BYTES_KEPT = 50e6
_MOST_ROWS, _MOST_ROWS_IN_A_CHECK = 20_000, 5_000


class Searcher:
    """Runs searches on one sample, which share its rows and atoms.

    A ``quick`` one, for a check, takes fewer rows, searches once and moves no knots.
    """

    def __init__(self, sample: Sample, cohort: Cohort, quick: bool = False) -> None:
        self._sample, self._cohort, self._quick = sample, cohort, quick
        self._grids: dict[float, Grid] = {}
        self._subset = _Subset(cohort, _MOST_ROWS_IN_A_CHECK if quick else _MOST_ROWS)

    def score_terms(self, progress: bool | None) -> tuple[Term, ...]:
        """Find what a logit of the treatment needs beyond the user's columns."""
        rows = self._subset.rows(None)
        cohort = self._on(rows)

        def linearise(columns: Floats) -> tuple[Floats, Floats]:
            centred = columns[1:] - cohort.weigh(columns[1:]).mean(axis=1, keepdims=True)
            logit = ridge_logit(cohort, centred, FLEXIBLE_RIDGE)
            index = logit.intercept + logit.slopes @ centred
            score = expit(index).clip(1e-4, 1 - 1e-4)
            variance = score * (1 - score)
            return index + (cohort.treated - score) / variance, cohort.weigh(variance)

        fixed, clusters = _independent([cohort.covariates]), self._clusters(rows)
        model = Model(
            fixed,
            linearise,
            None,
            clusters,
            strictness=1.0,
            patience=0.3,
            ridge=FLEXIBLE_RIDGE,
            is_logit=True,
        )
        return tuple(self._run(model, rows, 0.0, "Score terms", progress).terms)

    def outcome_terms(self, outcome: Floats, progress: bool | None) -> list[tuple[Term, ...]]:
        """Find what a regression of the outcome needs, in searches on shifted knots.

        Unless the searcher is quick, the last item is the first again with the terms that it
        nearly took, which `AveragedFit` uses for the variance only.
        """
        rows = self._subset.rows(outcome)
        cohort, response = self._on(rows), outcome if rows is None else outcome[rows]
        parts = [cohort.treated[None] - 0.5, cohort.covariates]
        fixed = _independent(parts + ([] if cohort.adjusters is None else [cohort.adjusters]))
        model = Model(
            fixed,
            lambda _: (response, cohort.weights),
            cohort.treated,
            self._clusters(rows),
            strictness=0.75,
            patience=0.8,
        )
        first = self._run(model, rows, 0.0, "Outcome terms", progress)
        found = [tuple(first.terms)]
        if self._quick:
            return found
        lenient = tuple(first.with_runners_up())
        del first  # it holds its atoms
        found += [
            tuple(self._run(model, rows, shift, "Outcome terms", progress).terms)
            for shift in _SHIFTS
        ]
        return [*found, lenient]

    def _on(self, rows: Ints | None) -> Cohort:
        if rows is None:
            return self._cohort
        cohort = self._cohort.take(rows)
        weights = cohort.weights
        return cohort if weights is None else replace(cohort, weights=weights / weights.mean())

    def _clusters(self, rows: Ints | None) -> Ints | None:
        clusters = self._sample.clusters
        return clusters if clusters is None or rows is None else clusters[rows]

    def _run(
        self, model: Model, rows: Ints | None, shift: float, label: str, progress: bool | None
    ) -> Search:
        variables = take_rows(self._sample.variables, rows)
        grid = self._grids.get(shift) or Grid(variables, shift)
        if grid.matrix.nbytes < _MOST_BYTES_KEPT:
            self._grids[shift] = grid
        with progress_bar(MOST_ROUNDS, label, progress) as advance:
            search = Search(model, variables, grid)
            search.run(not self._quick, advance)
        return search


def _independent(parts: list[Floats]) -> Floats:
    """Return a constant above white columns that span the same as some others."""
    columns = np.vstack(parts)
    columns -= columns.mean(axis=1, keepdims=True)
    variances, axes = varying_axes(columns @ columns.T / columns.shape[1])
    return np.vstack([np.ones(columns.shape[1]), (axes / np.sqrt(variances)).T @ columns])


class _Subset:
    """Evenly spaced rows of each arm, in an order that the rows' values alone decide."""

    def __init__(self, cohort: Cohort, most: int) -> None:
        self._treated, self._most, self._cells = cohort.treated, most, None
        if cohort.n_rows > most:
            columns = cohort.covariates
            lean = columns @ cohort.treated.astype(float)
            # Units and the coding of categories change none of these.
            key = np.log1p(np.einsum("ij,ij->j", columns, columns))
            key += (lean / (np.linalg.norm(lean) or 1.0) / np.e) @ columns
            key += 0 if cohort.weights is None else np.log(cohort.weights) / np.pi
            cells = sort_into_cells(cohort, key, TIE_TOLERANCE)
            self._cells = cells.order, np.diff(cells.bounds)

    def rows(self, outcome: Floats | None) -> Ints | None:
        """Return the rows; among identical ones, evenly spaced in the outcome."""
        if self._cells is None:
            return None
        order, sizes = self._cells
        if outcome is not None and len(sizes) < len(order):
            tied, shared = np.flatnonzero((sizes > 1).repeat(sizes)), sizes[sizes > 1]
            cell, order = np.arange(len(shared)).repeat(shared), order.copy()
            order[tied] = order[tied][np.lexsort((outcome[order[tied]], cell))]
        is_treated = self._treated[order]
        smaller, larger = sorted((order[is_treated], order[~is_treated]), key=len)
        count = min(len(smaller), self._most // 2)  # a rare arm is kept whole
        return np.concatenate([_spaced(smaller, count), _spaced(larger, self._most - count)])


def _spaced(rows: Ints, count: int) -> Ints:
    return rows[(2 * np.arange(count) + 1) * len(rows) // (2 * count)]
