"""Regression within block arms, which moves both arms to the target population's covariates."""

import numpy as np

from isoate._matching.blocks import BlockWeights
from isoate._util.arrays import Floats, chunks, inverse_where_varying


class Adjustment:
    """Each arm's regression on the matching weights, with a fixed effect for each block.

    The slopes are b_a = (sum of w z z')^-1 (sum of w z y), where z is a row's regressors less their
    mean in its block arm. All that needs no outcome is done once.
    """

    def __init__(self, match: BlockWeights) -> None:
        data = match.data
        self._match = match
        is_own = data.adjusters is None
        means = match.covariate_means if is_own else match.column_means(data.regressors)
        self.target_mean = (means * (match.weight * match.target)).sum(axis=(1, 2)) / data.n_rows
        self.block_gaps = means - self.target_mean[:, None, None]
        self._centers = means.reshape(len(means), match.weight.size)
        within = np.zeros((2, len(means), len(means)))
        for chunk in chunks(len(match.block_arms)):
            centred = self._centred(chunk)
            for arm, weights in enumerate(self._weights(chunk)):
                within[arm] += (centred * weights) @ centred.T
        self._inverses = np.array([inverse_where_varying(each) for each in within])
        imbalance = np.einsum("kba,b->ak", self.block_gaps, match.shares)
        self._influence_weight = -np.einsum("ajk,ak->aj", self._inverses, imbalance)

    def slopes(self, outcome: Floats) -> Floats:
        """Return each arm's coefficients."""
        totals = np.zeros(self._influence_weight.shape)
        for chunk in chunks(len(outcome)):
            totals += (self._weights(chunk) * outcome[chunk]) @ self._centred(chunk).T
        return np.einsum("ajk,ak->aj", self._inverses, totals)

    def factors(self, chunk: slice = slice(None)) -> Floats:
        """Return what turns a matching weight into the weight that the adjusted means imply."""
        control, treated = self._influence_weight @ self._centred(chunk)
        return 1 + np.where(self._match.data.treated[chunk], treated, control)

    def leverages(self, chunk: slice) -> Floats:
        """Return each row's leverage on the slopes."""
        centred = self._centred(chunk)
        return (((self._inverses @ centred) * centred).sum(axis=1) * self._weights(chunk)).sum(
            axis=0
        )

    def _centred(self, chunk: slice) -> Floats:
        centers = self._centers.take(self._match.block_arms[chunk], axis=1)
        return self._match.data.regressors[:, chunk] - centers

    def _weights(self, chunk: slice) -> Floats:
        match = self._match
        data = self._match.data
        weights = data.weigh(match.per_row(match.multiplier / data.n_rows, chunk), chunk)
        return data.arms(chunk) * weights
