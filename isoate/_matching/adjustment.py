"""Regression within block arms, which moves both arms to the target population's covariates."""

import numpy as np

from isoate._paper.estimate import BlockFit
from isoate._paper.weights import BlockWeights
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
        block_gaps = means - self.target_mean[:, None, None]
        self._centers = means.reshape(len(means), match.weight.size)
        within = np.zeros((2, len(means), len(means)))
        for chunk in chunks(len(match.block_arms)):
            centred = self._centred(chunk)
            for arm, weights in enumerate(self._weights(chunk)):
                within[arm] += (centred * weights) @ centred.T
        self._inverses = np.array([inverse_where_varying(each) for each in within])
        imbalance = np.einsum("kba,b->ak", block_gaps, match.shares)
        self._influence_weight = -np.einsum("ajk,ak->aj", self._inverses, imbalance)

    def slopes(self, outcome: Floats) -> Floats:
        """Return each arm's coefficients."""
        totals = np.zeros(self._influence_weight.shape)
        for chunk in chunks(len(outcome)):
            totals += (self._weights(chunk) * outcome[chunk]) @ self._centred(chunk).T
        return np.einsum("ajk,ak->aj", self._inverses, totals)

    def factors(self, chunk: slice = slice(None)) -> Floats:
        """Return the implied weight over the matching weight: 1 - d'(sum of w z z')^-1 z.

        d is the arm's weighted mean of the regressors, less the target's.
        """
        control, treated = self._influence_weight @ self._centred(chunk)
        return 1 + np.where(self._match.data.treated[chunk], treated, control)

    def leverages(self, chunk: slice) -> Floats:
        """Return each row's leverage on the slopes."""
        centred = self._centred(chunk)
        by_arm = ((self._inverses @ centred) * centred).sum(axis=1)
        return (by_arm * self._weights(chunk)).sum(axis=0)

    def _centred(self, chunk: slice) -> Floats:
        centers = self._centers.take(self._match.block_arms[chunk], axis=1)
        return self._match.data.regressors[:, chunk] - centers

    def _weights(self, chunk: slice) -> Floats:
        match = self._match
        data = self._match.data
        weights = data.weigh(match.per_row(match.multiplier / data.n_rows, chunk), chunk)
        return data.arms(chunk) * weights


class AdjustedFit(BlockFit):
    """The paper's estimate for the outcome Y - (Z - the target's mean of Z)'b_W."""

    def __init__(self, match: BlockWeights, outcome: Floats) -> None:
        self.match = match
        self.unadjusted = outcome
        self.adjustment = Adjustment(match)
        self._slopes = self.adjustment.slopes(outcome)
        fitted = [(self._fitted(p) * match.data.arms(p)).sum(axis=0) for p in chunks(len(outcome))]
        super().__init__(match, outcome - np.concatenate(fitted))

    def with_known_index(self, chunk: slice) -> Floats:
        """Return m + M, with the implied weight for kappa and the regression added to mu_w."""
        block_arms = self.match.block_arms[chunk]
        terms = self._kappa.take(block_arms, axis=1)
        terms *= self.residuals[chunk] * self.adjustment.factors(chunk)
        terms += self.match.target.take(block_arms) * self._fitted(chunk)
        return terms + self._deviations.take(block_arms, axis=1)

    def implied_weights(self) -> Floats:
        """Return the weights whose difference in means is the estimate. Some can be negative."""
        return self.match.weights * self.adjustment.factors()

    def _fitted(self, chunk: slice) -> Floats:
        """Return (Z - the target's mean of Z)'b_w for both arms w."""
        regressors = self.match.data.regressors[:, chunk]
        return self._slopes @ (regressors - self.adjustment.target_mean[:, None])
