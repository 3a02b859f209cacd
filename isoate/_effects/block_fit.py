"""An outcome's means within sides, and the paper's influence terms m, M and A.

Arrays of terms have a row for the control mean and one for the treated mean.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from isoate._effects.adjustment import Adjustment
from isoate._scores.match import Match
from isoate._util.arrays import Flags, Floats, pieces, ratio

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
