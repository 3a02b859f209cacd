"""The outcome's regression on searched terms, with empirical Bayes ridge penalties."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from isoate._calibration import tuning
from isoate._calibration.terms import Term, term_columns
from isoate._data.sample import EstimationData
from isoate._data.variables import Variables, take_rows
from isoate._util.arrays import (
    Floats,
    Ints,
    chunks,
    cross_products,
    inverse_where_varying,
    ratio,
    varying_axes,
)

_MOST_STORED = 10**7  # entries, or 80 MB; larger designs are evaluated again in chunks
# For a term of both arms (None) or of one: the (control, treated) multipliers of its main column,
# and of its interaction column. With +-sqrt(1/2), the latter has the same norm in all three cases.
_SLOPES = {None: ((1, 1), (-(0.5**0.5), 0.5**0.5)), 0: ((1, 0), (0, 1)), 1: ((0, 1), (1, 0))}
_PENALTIES = np.geomspace(1e2, 1e-8, 101)  # from almost full shrinkage to almost none


class OutcomeDesign:
    """The design matrix of one outcome's regression, evaluated in chunks of rows.

    Its columns are, in order:

    1. ``n_own`` that always enter: a constant, the treatment, the covariates and any adjusters;
    2. the selected ``terms``, standardised;
    3. the ``score_columns``, at the positions ``of_score``. Up to here there are ``n_first``;
    4. a second copy of each term that was selected ``alone``, for its interaction with the arm.

    ``by_arm`` has shape (2, columns), and multiplies each column under control and under treatment.
    """

    def __init__(
        self,
        data: EstimationData,
        variables: Variables,
        terms: Sequence[Term],
        score_columns: Floats,
    ) -> None:
        self.terms = list(terms)
        self.variables = variables
        self.score_columns = score_columns
        self.alone = np.flatnonzero([not term.group for term in terms])
        self.n_own = 2 + sum(len(each) for each in _own_columns(data))
        self.of_score = slice(self.n_own + len(terms), self.n_own + len(terms) + len(score_columns))
        self.n_first: int = self.of_score.stop

        own = [(1, 1), (-0.5, 0.5), *[(1, 1)] * (self.n_own - 2)]
        first = [_SLOPES[term.arm][0] for term in terms] + [(1, 1)] * len(score_columns)
        second = [_SLOPES[terms[at].arm][1] for at in self.alone.tolist()]
        self.by_arm = np.array([*own, *first, *second], dtype=float).T

        n_rows = len(data.treated)
        self._stored = None
        self._center = np.zeros((len(terms), 1))
        self._scale = np.ones((len(terms), 1))
        self._center += (
            sum(self._evaluate(p).sum(1, keepdims=True) for p in chunks(n_rows)) / n_rows
        )
        squares = sum((self._evaluate(p) ** 2).sum(1, keepdims=True) for p in chunks(n_rows))
        self._scale = np.where(squares, np.sqrt(squares / n_rows), 1.0)
        if len(terms) * n_rows <= _MOST_STORED:
            self._stored = self._evaluate(slice(None))

    def columns(self, data: EstimationData, chunk: slice) -> Floats:
        """Return the columns on a chunk of rows, before ``by_arm`` multiplies them."""
        rows = chunk if data.positions is None else data.positions[chunk]
        terms = self._evaluate(rows) if self._stored is None else self._stored[:, rows]
        own = [each[:, chunk] for each in _own_columns(data)]
        constants = np.ones((2, terms.shape[1]))
        of_score = self.score_columns[:, rows]
        return np.concatenate([constants, *own, terms, of_score, terms[self.alone]])

    def observed(self, data: EstimationData, chunk: slice) -> Floats:
        """Return the columns under each row's own arm."""
        columns = self.columns(data, chunk)
        for at in np.flatnonzero(self.by_arm[0] != self.by_arm[1]):
            columns[at] *= self.by_arm[:, at].take(data.treated[chunk])
        return columns

    def _evaluate(self, rows: slice | Ints) -> Floats:
        columns = term_columns(self.terms, take_rows(self.variables, rows))
        return (columns - self._center) / self._scale


class SearchedDesigns(NamedTuple):
    """The design with the selected terms, and the same with the nearly selected ones added."""

    chosen: OutcomeDesign
    with_runners_up: OutcomeDesign


def _own_columns(data: EstimationData) -> list[Floats]:
    return [data.covariates] + ([] if data.adjusters is None else [data.adjusters])


class StratumMeans:
    """The means for the within transformation, which absorbs exact strata as fixed effects.

    ``columns`` and ``outcome`` are each stratum's means, less the overall means.
    """

    def __init__(self, data: EstimationData, design: OutcomeDesign, outcome: Floats) -> None:
        assert data.exact is not None
        self.of_row = data.exact
        self.sizes = data.totals(data.exact, 0)
        totals = np.zeros((design.by_arm.shape[1] + 1, len(self.sizes)))
        for chunk in chunks(len(outcome)):
            columns = data.weigh(np.vstack([design.observed(data, chunk), outcome[chunk]]), chunk)
            totals += [np.bincount(self.of_row[chunk], each, len(self.sizes)) for each in columns]
        means = ratio(totals, self.sizes) - totals.sum(axis=1, keepdims=True) / self.sizes.sum()
        self.columns = means[:-1]
        self.outcome = means[-1]

    def effects(self, coefficients: Floats) -> Floats:
        """Return each stratum's fixed effect."""
        return self.outcome - coefficients @ self.columns


class Regression:
    """A ridge regression of the centred outcome: beta = (X'X / n + diag(penalties))^-1 X'y / n.

    Each penalty is sigma^2 / (n tau^2), where tau^2 is the prior variance of the slope.

    - A term that was selected singly has tau^2 = the outcome's variance within arms. This weak
      prior shrinks only slopes that are barely identified.
    - The interactions with the arm share one tau^2, chosen by restricted maximum likelihood.
    - So do the score's columns, which therefore all but drop out if they predict only treatment.
    - Groups of terms are not shrunk, so that the fit does not depend on how they are coded.
    - Nor are the user's columns, unless under `tuning.LEAST_DF` degrees of freedom remain.
    """

    def __init__(
        self,
        data: EstimationData,
        design: OutcomeDesign,
        outcome: Floats,
        shrinks_score: bool = True,
    ) -> None:
        self.data = data
        self.design = design
        self.outcome = outcome
        n_rows = data.n_rows
        size = design.by_arm.shape[1]
        first = design.n_first
        strata = StratumMeans(data, design, outcome) if data.absorbs_strata else None
        if strata:
            outcome = outcome - strata.outcome[strata.of_row]
        self.strata = strata
        self._within = outcome
        n_absorbed = int(np.count_nonzero(strata.sizes)) - 1 if strata else 0
        gram = np.zeros((size, size))
        moments = np.zeros(size)
        for chunk in chunks(len(outcome)):
            columns = self.observed(chunk)
            weights = None if data.weights is None else data.weights[chunk]
            gram += cross_products(columns, weights) / n_rows
            moments += columns @ data.weigh(outcome[chunk], chunk) / n_rows

        mean_square = data.weigh(outcome) @ outcome / n_rows
        inverse = inverse_where_varying(gram[:first, :first])
        df = n_rows - n_absorbed - round(np.sum(inverse * gram[:first, :first]))
        between_arms = moments[:2] @ inverse_where_varying(gram[:2, :2]) @ moments[:2]
        within_arms = max(mean_square - between_arms, 0.0)
        unexplained = max(mean_square - moments[:first] @ inverse @ moments[:first], 0.0)
        self.residual_variance = unexplained * n_rows / max(df, 1)
        if df <= 0:  # any outcome is fitted exactly, so all of its variance may be noise
            unexplained = self.residual_variance = within_arms
        self.is_exact = unexplained <= 1e-12 * mean_square

        self.penalties = np.zeros(size)
        if not self.is_exact:
            self.penalties[2 : design.n_own] = max(1 - df / tuning.LEAST_DF, 0) / n_rows
            weak_prior = self.residual_variance / (n_rows * within_arms)
            self.penalties[design.n_own + design.alone] = weak_prior
            self.penalties[first:] = weak_prior
        # The score's first column is its index, along which confounding concentrates. So it gets
        # its own prior variance, apart from the other columns.
        start = design.of_score.start
        of_score = [slice(start, min(start + 1, first)), slice(start + 1, first)]
        for block in [*(of_score if shrinks_score else []), slice(first, size)]:
            if block.stop > block.start:
                self.penalties[block] += _most_likely_penalty(
                    gram, moments, mean_square, block, n_rows - n_absorbed
                )
        self.inverse = inverse_where_varying(gram + np.diag(self.penalties))
        self.coefficients = self.inverse @ moments
        own = slice(design.n_own)
        self._linear_coefficients = inverse_where_varying(gram[own, own]) @ moments[own]

    def observed(self, chunk: slice) -> Floats:
        """Return the columns under each row's own arm, net of any absorbed strata."""
        columns = self.design.observed(self.data, chunk)
        if self.strata:
            columns -= self.strata.columns[:, self.strata.of_row[chunk]]
        return columns

    @cached_property
    def predictions(self) -> Floats:
        """Each row's fitted outcome under control, and under treatment."""
        slopes = self.design.by_arm * self.coefficients
        runs = chunks(len(self.outcome))
        predictions = np.hstack([slopes @ self.design.columns(self.data, each) for each in runs])
        if self.strata:
            predictions += self.strata.effects(self.coefficients)[self.strata.of_row]
        return predictions

    @cached_property
    def linear_predictions(self) -> Floats:
        """The two predictions from least squares on the user's columns alone."""
        slopes = self.design.by_arm[:, : self.design.n_own] * self._linear_coefficients
        predictions = slopes[:, :2].sum(axis=1, keepdims=True)  # the constant and the treatment
        start = 2
        for columns in _own_columns(self.data):
            predictions = predictions + slopes[:, start : start + len(columns)] @ columns
            start += len(columns)
        if self.strata:
            effects = self.strata.outcome - self._linear_coefficients @ self.strata.columns[:start]
            predictions += effects[self.strata.of_row]
        return predictions

    @cached_property
    def residuals(self) -> Floats:
        """The outcome less its fit."""
        fitted = [self.coefficients @ self.observed(p) for p in chunks(len(self.outcome))]
        return self._within - np.concatenate(fitted)


def _most_likely_penalty(
    gram: Floats, moments: Floats, mean_square: float, block: slice, n_rows: int
) -> float:
    """Choose a block of columns' ridge penalty by restricted maximum likelihood, on a grid.

    The columns before the block are partialled out. With d the eigenvalues of the block's Gram
    matrix, and z the moments X'y / n along its eigenvectors, the penalty minimises

        df * log(unexplained - sum of z^2 / (d + penalty)) + sum of log(1 + d / penalty).
    """
    before = slice(block.start)
    inverse = inverse_where_varying(gram[before, before])
    df = max(n_rows - np.sum(inverse * gram[before, before]), 1.0)
    unexplained = mean_square - moments[before] @ inverse @ moments[before]
    unexplained = max(unexplained, 1e-12 * mean_square, 1e-300)
    slopes = gram[block, before] @ inverse
    eigenvalues, axes = varying_axes(gram[block, block] - slopes @ gram[before, block])
    along_axes = (moments[block] - slopes @ moments[before]) @ axes

    penalties = _PENALTIES[:, None]
    explained = np.sum(along_axes**2 / (eigenvalues + penalties), axis=1)
    deviance = df * np.log((unexplained - explained).clip(1e-12 * unexplained))
    deviance += np.log1p(eigenvalues / penalties).sum(axis=1)
    return float(penalties[deviance.argmin(), 0])
