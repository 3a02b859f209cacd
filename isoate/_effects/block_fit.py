"""An outcome's means within sides, and the paper's influence terms m, M and A.

Arrays of terms have a row for the control mean and one for the treated mean.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from isoate._effects.adjustment import Adjustment
from isoate._scores.match import Match
from isoate._util.arrays import Floats, pieces, ratio

IndexTerm = Callable[[slice], Floats]
"""Gives A on a run of rows."""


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
        match = self.match
        gaps = (self.side_means - self.means).T.repeat(2, axis=1).take(match.sides[piece], axis=1)
        if self._adjustment:
            gaps += self._regression(piece)
        noise = self._inverse_scores(piece) * self.residuals[piece]
        return match.cohort.arms(piece) * noise + match.per_row(match.target, piece) * gaps

    def estimated_index(self, piece: slice) -> Floats:
        """Return A."""
        if self.index_term is None:
            return np.zeros((2, len(self.match.sides[piece])))
        return self.index_term(piece)

    def hidden(self, piece: slice) -> Floats:
        """Return the small-sample term, whose squares restore what fitting took from residuals."""
        return self.match.cohort.arms(piece) * self._hidden[piece]

    def implied_weights(self) -> Floats:
        """Return the weights whose difference in means is the estimate."""
        return self.match.cohort.weigh(self._inverse_scores(slice(None)))

    def _inverse_scores(self, piece: slice) -> Floats:
        scores = self.match.per_row(self.match.multiplier, piece)
        return scores * self._adjustment.factors(piece) if self._adjustment else scores

    def _regression(self, piece: slice) -> Floats:
        assert self._adjustment is not None
        regressors = self.match.cohort.regressors[:, piece]
        return self._slopes @ (regressors - self._adjustment.target_mean[:, None])

    @cached_property
    def _hidden(self) -> Floats:
        match, cohort = self.match, self.match.cohort
        if cohort.weights is None and not self._adjustment and (match.weight != 1).all():
            # The same as below, side by side in place of row by row.
            return (
                match.per_row(match.multiplier * np.sqrt(ratio(1.0, match.weight - 1)))
                * self.residuals
            )
        leverage = cohort.weigh(match.per_row(ratio(1.0, match.weight)))
        on_slopes = np.zeros(len(leverage))
        if self._adjustment:
            on_slopes = np.hstack([self._adjustment.leverages(p) for p in pieces(len(leverage))])
        return hidden_noise(
            self.residuals,
            self.implied_weights(),
            leverage,
            on_slopes,
            cohort.treated,
            self.outcome,
        )


def hidden_noise(
    residuals: Floats,
    weights: Floats,
    on_means: Floats,
    on_slopes: Floats | float,
    treated: np.ndarray,
    outcome: Floats,
) -> Floats:
    """Scale each residual so that its square is the variance that its leverages hid.

    Leverage on a side's mean counts once, which is unbiased. Leverage on slopes counts twice,
    as in a jackknife, since the rows that have it also have the noisiest weights.
    """
    remainder = 1 - on_means - on_slopes
    remainder = np.where(remainder > 1e-9, remainder, 0.0)
    inflation = ratio(1 - on_means, remainder**2)
    squares, noise = weights**2 * (inflation - 1).clip(0), residuals.copy()
    # A row that is fitted exactly has no residual, and borrows its arm's variance.
    for arm in (0, 1):
        own = treated == arm
        if borrowed := np.sum(weights[own & (remainder == 0)] ** 2):
            lenders = own & (remainder > 0)
            if lenders.any():
                squares[lenders] += borrowed / remainder[lenders] / np.count_nonzero(lenders)
            else:
                noise[own] = outcome[own] - outcome[own].mean()
                squares[own] = borrowed / (np.count_nonzero(own) - 1)
    return noise * np.sqrt(squares)
