"""An outcome's means within blocks, and the influence terms m, M and A (Xu and Otsu 2025).

Arrays of terms have a row for the control mean and one for the treated mean. The symbols are those
of docs/method.md.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from isoate._data.sample import Sample
from isoate._inference.estimate_set import unit_totals
from isoate._means.adjustment import Adjustment
from isoate._util.arrays import (
    NEGLIGIBLE_VARIANCE,
    Flags,
    Floats,
    cross_products,
    pieces,
    ratio,
    varying_axes,
)
from isoate._weights.blocks import Match

IndexTerm = Callable[[slice], Floats]
"""Gives A on a run of rows."""

_EXACT_FIT = 1 - 1e-9


class BlockFit:
    """Compare the arms within blocks, which is both matching and inverse weighting.

    With adjustment, ``side_means`` are of the outcome moved to the target's mean covariates.
    """

    def __init__(self, match: Match, outcome: Floats, adjustment: Adjustment | None = None) -> None:
        self.match, self.outcome, self._adjustment = match, outcome, adjustment
        self.side_means = match.means(outcome)
        if adjustment:
            self._slopes = adjustment.slopes(outcome)
            self.side_means -= np.einsum("ak,kba->ba", self._slopes, adjustment.side_gaps)
        self.means = match.shares @ self.side_means
        self.index_term: IndexTerm | None = None
        # By mean and side: the multiple of the residual, and T times the block's gap.
        self._inverse_scores = (np.eye(2)[:, None, :] * match.multiplier).reshape(2, -1)
        self._spreads = (self.side_means - self.means).T.repeat(2, axis=1) * match.target.ravel()

    @cached_property
    def residuals(self) -> Floats:
        """The outcome less its mean in the row's side, and less its regression."""
        residuals = self.match.per_row(-self.side_means)
        residuals += self.outcome
        for piece in pieces(len(residuals)) if self._adjustment else ():
            residuals[piece] -= (self._regression(piece) * self.match.cohort.arms(piece)).sum(
                axis=0
            )
        return residuals

    def known_index(self, piece: slice) -> Floats:
        """Return m + M: the weighted residual, and the target's spread of the means."""
        match, sides = self.match, self.match.sides[piece]
        terms = self._inverse_scores.take(sides, axis=1)
        terms *= self.residuals[piece]
        if self._adjustment:
            terms *= self._adjustment.factors(piece)
            terms += match.target.take(sides) * self._regression(piece)
        terms += self._spreads.take(sides, axis=1)
        return terms

    def estimated_index(self, piece: slice) -> Floats:
        """Return A."""
        if self.index_term is None:
            return np.zeros((2, len(self.match.sides[piece])))
        return self.index_term(piece)

    def hidden(self, piece: slice) -> Floats:
        """Return the small-sample term, whose squares restore what fitting took from residuals."""
        match = self.match
        if (scales := self._scales_by_side) is None:
            return match.cohort.arms(piece) * self._hidden_by_row[piece]
        return scales.take(match.sides[piece], axis=1) * self.residuals[piece]

    def implied_weights(self) -> Floats:
        """Return the weights whose difference in means is the estimate."""
        weights = self.match.weights
        return weights * self._adjustment.factors() if self._adjustment else weights

    def _regression(self, piece: slice) -> Floats:
        assert self._adjustment is not None
        regressors = self.match.cohort.regressors[:, piece]
        return self._slopes @ (regressors - self._adjustment.target_mean[:, None])

    @cached_property
    def _scales_by_side(self) -> Floats | None:
        """Each mean's multiple of the residual, where all rows of a side have one leverage."""
        match, rows = self.match, self.match.weight.ravel()
        if (
            match.cohort.weights is not None
            or self._adjustment
            or match.weight.max(axis=0).min() < 2
        ):
            return None
        treated = np.arange(len(rows)) % 2 == 1
        scales = hidden_scales(match.multiplier.ravel(), ratio(1.0, rows), 0.0, treated, rows)
        return scales * [~treated, treated]

    @cached_property
    def _hidden_by_row(self) -> Floats:
        match, cohort, weights = self.match, self.match.cohort, self.implied_weights()
        on_means = cohort.weigh(match.per_row(ratio(1.0, match.weight)))
        on_slopes = np.zeros(len(weights))
        if self._adjustment:
            on_slopes = np.hstack([self._adjustment.leverages(p) for p in pieces(len(weights))])
        hidden = hidden_scales(weights, on_means, on_slopes, cohort.treated, np.ones(len(weights)))
        hidden *= self.residuals
        for own in (~cohort.treated, cohort.treated):
            if (on_means + on_slopes)[own].min() > _EXACT_FIT:  # only the outcome itself can tell
                spread = self.outcome[own] - self.outcome[own].mean()
                hidden[own] = spread * np.sqrt(weights[own] @ weights[own] / (len(spread) - 1))
        return hidden


def hidden_scales(
    weights: Floats, on_means: Floats, on_slopes: Floats | float, treated: Flags, rows: Floats
) -> Floats:
    """Scale residuals so that their squares are the variance that their leverages hid.

    Each entry stands for so many ``rows``. Leverage on a side's mean counts once, which is
    unbiased. Leverage on slopes counts twice, as in a jackknife, since the rows that have it also
    have the noisiest weights.
    """
    leverage = on_means + on_slopes
    remainder = np.where(leverage > _EXACT_FIT, 0.0, 1 - leverage)
    squares = weights**2 * (ratio(1 - on_means, remainder**2) - 1).clip(0)
    # A row that is fitted exactly has no residual, and borrows its arm's variance.
    for own in (~treated, treated):
        borrowed, lenders = (rows * weights**2) @ (own & (remainder == 0)), own & (remainder > 0)
        squares[lenders] += borrowed / remainder[lenders] / rows[lenders].sum()
    return np.sqrt(squares)


def index_term(match: Match, residuals: Floats) -> IndexTerm | None:
    """Return A = -G'J^+ R (W - p); None where it is zero."""
    assert match.blocks.index is not None
    direction = match.blocks.index.direction
    if len(direction) < 2 or len(match.weight) < 2:
        return None
    across = Across(match, direction)
    if not across.axes.size:
        return None
    # Only the slope's shape matters. Slopes between neighbouring blocks would blow up where
    # two small blocks nearly coincide.
    slope = match.score * (1 - match.score)
    return across.influence_of(
        across.derivatives(residuals, slope) @ across.inverse_jacobian(slope)
    )


class Across:
    """R: how the covariates vary within blocks, across the index.

    ``axes`` are the directions that still vary once what remains along the index is
    regressed out.
    """

    def __init__(self, match: Match, direction: Floats) -> None:
        self._match, self._cohort = match, match.cohort
        totals = (match.covariate_means * match.weight).sum(axis=2)
        self.block_means = totals / match.weight.sum(axis=1)
        within = self._within(None)
        along = within @ direction
        self._projection = projection = np.eye(len(direction))
        if direction @ along > NEGLIGIBLE_VARIANCE * (direction @ direction):
            projection -= np.outer(along, direction) / (direction @ along)
        self.axes = projection.T @ varying_axes(projection @ within @ projection.T)[1]

    def inverse_jacobian(self, slope: Floats) -> Floats:
        """Return J^+, given the score's slope in each block."""
        jacobian = self.axes.T @ self._within(slope) @ self.axes
        return self.axes @ np.linalg.pinv(jacobian, 1e-13, hermitian=True) @ self.axes.T

    def derivatives(self, residuals: Floats, slope: Floats) -> Floats:
        """Return -G: how the two means move with the index's direction."""
        cohort, match = self._cohort, self._match
        own_score = match.weight / match.weight.sum(axis=1, keepdims=True)
        # For any tilt, D is the residual times the other arm's T, over the own score squared.
        table = ratio(match.target[:, ::-1] * slope[:, None], own_score**2) / cohort.n_rows
        # Residuals sum to zero in each side, so the covariates need no centring.
        both = cohort.weigh(match.per_row(table))
        both *= residuals
        total = cohort.covariates @ both
        both *= cohort.treated
        treated = cohort.covariates @ both
        return np.array([total - treated, -treated]) @ self._projection.T

    def influence_of(self, coefficients: Floats) -> IndexTerm:
        """Return ``coefficients @ (x - block mean) * (w - score)``, a run of rows at a time."""
        offsets = (coefficients @ self.block_means).repeat(2, axis=1)
        surprise = np.arange(2) - self._match.score[:, None]

        def term(piece: slice) -> Floats:
            values = coefficients @ self._cohort.covariates[:, piece]
            values -= offsets.take(self._match.sides[piece], axis=1)
            values *= self._match.per_row(surprise, piece)
            return values

        return term

    def _within(self, scale: Floats | None) -> Floats:
        """Return the mean outer product of the covariates about their block means."""
        cohort, means = self._cohort, self.block_means
        weights, totals = cohort.weights, self._match.weight.sum(axis=1)
        if scale is not None:
            weights, totals = cohort.weigh(self._match.per_row(scale[:, None])), totals * scale
        return (
            cross_products(cohort.covariates, weights) - (means * totals) @ means.T
        ) / cohort.n_rows


def index_errors(sample: Sample, match: Match, slopes: Floats) -> Floats:
    """Return standard errors of the unit-length index; NaN where they are not identified."""
    width, cohort = len(slopes), match.cohort
    if width == 1:
        return np.zeros(1)
    variance = match.score * (1 - match.score)
    mixed = variance > 0
    if mixed.sum() < 2:
        return np.full(width, np.nan)
    transform = sample.design.basis.transform
    direction = np.linalg.solve(transform.T, slopes)
    across = Across(match, direction)
    if across.axes.shape[1] < width - 1:
        return np.full(width, np.nan)

    # Here the slope's scale matters, so it comes from a line through the blocks' log-odds.
    log_odds = np.log(match.weight[mixed, 1] / match.weight[mixed, 0])
    precision = (match.weight.sum(axis=1) * variance)[mixed]
    index = direction @ across.block_means[:, mixed]
    index -= np.average(index, weights=precision)
    steepness = (precision * index) @ log_odds / (precision @ index**2)

    length = np.linalg.norm(slopes)
    normalising = (np.eye(width) - np.outer(slopes, slopes) / length**2) / length
    mapping = normalising @ transform.T @ across.inverse_jacobian(steepness * variance)
    influence = cohort.weigh(across.influence_of(mapping)(slice(None)))
    totals, _ = unit_totals(influence, cohort.weigh(np.ones((1, cohort.n_rows))), sample.units)
    return np.sqrt((totals**2).sum(axis=1)) / cohort.n_rows
