"""Correct any weights so that they balance the terms of a searched outcome model.

The implied weights are the nearest to the given ones that balance every term exactly.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from isoate._data.variables import Variables, take_rows
from isoate._scores.cohort import Cohort
from isoate._scores.search.terms import Term, term_columns
from isoate._util.arrays import Floats, Ints, cross_products, pieces
from isoate._util.axes import inverse_where_varying

TREATMENT = Term((), by_treatment=True)
_EXACT_FIT = 1e-6
_MOST_STORED = 10**7


class OutcomeDesign:
    """The columns of one outcome's regression, on the rows of a sample or of a draw.

    They are a constant, the cohort's own columns and the terms, and last the treatment with
    the terms that it multiplies.
    """

    def __init__(self, cohort: Cohort, variables: Variables, terms: Sequence[Term]) -> None:
        self.terms = sorted((TREATMENT, *terms), key=lambda term: term.by_treatment)
        self.n_own = 1 + sum(len(each) for each in _own_columns(cohort))
        self.n_shared = self.n_own + sum(not term.by_treatment for term in self.terms)
        self._variables, self._stored, self._scale = variables, None, np.ones((len(self.terms), 1))
        n_rows = len(cohort.treated)
        squares = sum((self._evaluate(piece) ** 2).sum(axis=1) for piece in pieces(n_rows))
        self._scale = np.sqrt(np.reshape(squares, (-1, 1)) / n_rows)
        if len(self.terms) * n_rows <= _MOST_STORED:
            self._stored, self._variables = self._evaluate(slice(None)), []

    def columns(self, cohort: Cohort, piece: slice) -> Floats:
        """Return the columns of a run of rows, as they would be under treatment."""
        rows = piece if cohort.positions is None else cohort.positions[piece]
        terms = self._evaluate(rows) if self._stored is None else self._stored[:, rows]
        own = [each[:, piece] for each in _own_columns(cohort)]
        return np.concatenate([np.ones((1, terms.shape[1])), *own, terms])

    def _evaluate(self, rows: slice | Ints) -> Floats:
        return term_columns(self.terms, take_rows(self._variables, rows)) / self._scale


def _own_columns(cohort: Cohort) -> list[Floats]:
    return [cohort.covariates] + ([] if cohort.adjusters is None else [cohort.adjusters])


class TermFit:
    """The two means under corrected weights.

    ``weights`` sum to the number of rows in each arm, and ``target`` does over all rows.
    ``imbalance`` is what the given weights leave of each column, for each mean.
    """

    def __init__(
        self,
        cohort: Cohort,
        design: OutcomeDesign,
        outcome: Floats,
        weights: Floats,
        target: Floats,
    ) -> None:
        self._cohort, self.design, self.outcome = cohort, design, outcome
        self._weights, self._target = weights, target
        size = design.n_own + len(design.terms)
        self.gram, totals = np.zeros((size, size)), np.zeros((4, size))
        uncorrected = np.zeros(2)
        for piece in pieces(len(outcome)):
            columns = design.columns(cohort, piece)
            totals[3] += columns @ target[piece]
            columns[design.n_shared :] *= cohort.treated[piece]
            by_arm = cohort.arms(piece) * weights[piece]
            totals[:3] += np.vstack([by_arm, cohort.weigh(outcome[piece], piece)]) @ columns.T
            self.gram += cross_products(
                columns, None if cohort.weights is None else cohort.weights[piece]
            )
            uncorrected += by_arm @ outcome[piece]
        self.gram /= cohort.n_rows
        totals /= cohort.n_rows
        self.weighted_means, self.moments = totals[:2], totals[2]
        self._target_means = self._under_each_arm(totals[3])
        self.imbalance = self._target_means - self.weighted_means
        self._inverse = inverse_where_varying(self.gram)
        self.coefficients = self._inverse @ self.moments
        self.means = uncorrected / cohort.n_rows + self.imbalance @ self.coefficients

    @property
    def residuals(self) -> Floats:
        """The outcome less its regression."""
        return self._rows.residuals

    @property
    def fitted(self) -> Floats:
        """Each row's two fitted outcomes, less their means in the target population."""
        return self._rows.fitted

    def implied_weights(self) -> Floats:
        """Return the weights whose difference in means is the estimate."""
        return self._rows.implied

    def noise(self, piece: slice) -> Floats:
        """Return what deleting a row does to each mean, through its outcome."""
        remainder = 1 - self._rows.leverage[piece]
        deleted = self.residuals[piece] / np.where(remainder > _EXACT_FIT, remainder, np.inf)
        return self._rows.pull[:, piece] * deleted

    def influence(self, piece: slice) -> Floats:
        """Return m + M, by the jackknife: the row's noise, and its place in the target."""
        terms = self.noise(piece) + self._target[piece] * self.fitted[:, piece]
        return terms if self._cohort.weights is None else terms / self._cohort.weights[piece]

    def hidden(self, piece: slice) -> Floats:
        """Return the noise of rows that are fitted exactly: they borrow the others' variance."""
        is_exact = 1 - self._rows.leverage[piece] <= _EXACT_FIT
        return self._rows.pull[:, piece] * (is_exact * self._noise)

    def _under_each_arm(self, values: Floats) -> Floats:
        both = np.array([values, values])
        both[0, self.design.n_shared :] = 0.0
        return both

    @cached_property
    def _noise(self) -> float:
        freedom = max(len(self.outcome) - self._rows.leverage.sum(), 1)
        return float(np.sqrt(self.residuals @ self._cohort.weigh(self.residuals) / freedom))

    @cached_property
    def _rows(self) -> "_Rows":
        cohort, shared, n_rows = self._cohort, self.design.n_shared, len(self.outcome)
        rows = _Rows(*np.empty((2, 2, n_rows)), *np.empty((3, n_rows)))
        coefficients = self._under_each_arm(self.coefficients)
        center = (coefficients * self._target_means).sum(axis=1, keepdims=True)
        for piece in pieces(n_rows):
            columns, treated = self.design.columns(cohort, piece), cohort.treated[piece]
            rows.fitted[:, piece] = coefficients @ columns - center
            of_treated = columns[shared:].copy()
            columns[shared:] *= treated
            rows.residuals[piece] = self.outcome[piece] - self.coefficients @ columns
            on_slopes = cohort.weigh(self._inverse @ columns, piece)
            weights = cohort.arms(piece) * self._weights[piece] + self.imbalance @ on_slopes
            rows.implied[piece] = np.where(treated, 1, -1) * (weights[1] - weights[0])
            # How a row's outcome moves its own two fitted values, which the target already counts.
            on_control = np.einsum("ij,ij->j", on_slopes[:shared], columns[:shared])
            on_treated = on_control + np.einsum("ij,ij->j", on_slopes[shared:], of_treated)
            rows.leverage[piece] = np.where(treated, on_treated, on_control) / n_rows
            on_fitted = (
                np.array([on_control, on_treated]) - self._target_means @ on_slopes
            ) / n_rows
            rows.pull[:, piece] = weights - self._target[piece] * on_fitted
        return rows


class _Rows(NamedTuple):
    """``pull`` is each mean's weight on the row's deleted residual."""

    pull: Floats
    fitted: Floats
    residuals: Floats
    leverage: Floats
    implied: Floats
