"""Regression within sides, which moves both arms to the target population's covariates."""

import numpy as np

from isoate._util.arrays import Floats, inverse_where_varying, pieces
from isoate._weights.blocks import Match


class Adjustment:
    """Each arm's regression on the matching weights, with a fixed effect for each block.

    All that needs no outcome is done once.
    """

    def __init__(self, match: Match) -> None:
        cohort, self._match = match.cohort, match
        is_own = cohort.adjusters is None
        means = match.covariate_means if is_own else match.column_means(cohort.regressors)
        self.target_mean = (means * (match.weight * match.target)).sum(axis=(1, 2)) / cohort.n_rows
        self.side_gaps = means - self.target_mean[:, None, None]
        self._centers = means.reshape(len(means), -1)
        within = np.zeros((2, len(means), len(means)))
        for piece in pieces(len(match.sides)):
            centred = self._centred(piece)
            for arm, weights in enumerate(self._weights(piece)):
                within[arm] += (centred * weights) @ centred.T
        self._inverses = np.array([inverse_where_varying(each) for each in within])
        imbalance = np.einsum("kba,b->ak", self.side_gaps, match.shares)
        self._pull = -np.einsum("ajk,ak->aj", self._inverses, imbalance)

    def slopes(self, outcome: Floats) -> Floats:
        """Return each arm's coefficients."""
        totals = np.zeros(self._pull.shape)
        for piece in pieces(len(outcome)):
            totals += (self._weights(piece) * outcome[piece]) @ self._centred(piece).T
        return np.einsum("ajk,ak->aj", self._inverses, totals)

    def factors(self, piece: slice = slice(None)) -> Floats:
        """Return what turns a matching weight into the weight that the adjusted means imply."""
        control, treated = self._pull @ self._centred(piece)
        return 1 + np.where(self._match.cohort.treated[piece], treated, control)

    def leverages(self, piece: slice) -> Floats:
        """Return each row's leverage on the slopes."""
        centred = self._centred(piece)
        return (((self._inverses @ centred) * centred).sum(axis=1) * self._weights(piece)).sum(
            axis=0
        )

    def _centred(self, piece: slice) -> Floats:
        centers = self._centers.take(self._match.sides[piece], axis=1)
        return self._match.cohort.regressors[:, piece] - centers

    def _weights(self, piece: slice) -> Floats:
        match, cohort = self._match, self._match.cohort
        weights = cohort.weigh(match.per_row(match.multiplier / cohort.n_rows, piece), piece)
        return cohort.arms(piece) * weights
