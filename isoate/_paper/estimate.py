"""The estimate, (9) and (16), and the influence terms m and M of (17).

The paper has only the effect tau. We keep the two means whose difference it is, so arrays of terms
have a row for the control mean and a row for the treated mean.
"""

from functools import cached_property

import numpy as np

from isoate._data.sample import Outcome
from isoate._paper.index_term import IndexTerm
from isoate._paper.weights import BlockWeights
from isoate._util.arrays import Floats


class BlockFit:
    """An outcome's ``means`` under control and under treatment.

    The paper's tau is the mean of (2W - 1) (Y - the mean of Y in J(i)). Summed block by block, that
    is POM_1 - POM_0, where

        POM_w = sum over blocks of (N_k / N) mu_w.

    For our other estimands, a block's share of the total of T replaces N_k / N.
    """

    def __init__(self, match: BlockWeights, outcome: Floats) -> None:
        self.match = match
        self.outcome = outcome
        self.block_means = match.means(outcome)
        self.means = match.shares @ self.block_means
        self.index_term: IndexTerm | None = None
        # For each mean w and each block arm: 1[W = w] kappa, and T (mu_w - POM_w).
        self._kappa = (np.eye(2)[:, None, :] * match.multiplier).reshape(2, -1)
        self._deviations = (self.block_means - self.means).T.repeat(
            2, axis=1
        ) * match.target.ravel()

    @cached_property
    def residuals(self) -> Floats:
        """Each row's e = Y - mu_W."""
        residuals = self.match.per_row(-self.block_means)
        residuals += self.outcome
        return residuals

    def with_known_index(self, chunk: slice) -> Floats:
        """Return m + M = 1[W = w] kappa e + T (mu_w - POM_w) for each mean, on a run of rows.

        Its variance is the Omega of Theorem 3. `influence_terms` has m and M apart.
        """
        block_arms = self.match.block_arms[chunk]
        terms = self._kappa.take(block_arms, axis=1)
        terms *= self.residuals[chunk]
        terms += self._deviations.take(block_arms, axis=1)
        return terms

    def from_estimated_index(self, chunk: slice) -> Floats:
        """Return A for each mean, once ``index_term`` has been set."""
        if self.index_term is None:
            return np.zeros((2, len(self.match.block_arms[chunk])))
        return self.index_term(chunk)

    def implied_weights(self) -> Floats:
        """Return the weights whose difference in means is the estimate (Theorem 2)."""
        return self.match.weights


def influence_terms(match: BlockWeights, fit: BlockFit, outcome: Outcome) -> dict[str, Floats]:
    """Return the effect's m, M and A of (17), without sampling weights.

    For the ATE, m = (2W - 1) Y / q - tau, and with block means for the conditional expectation,

        M = -E[D | X'alpha] (W - p) = -(mu_1 / p + mu_0 / (1 - p)) (W - p).

    That is the case T = 1 of M = T (mu_1 - mu_0) - (2W - 1) kappa mu_W. Both m and M grow with the
    outcome's level, which cancels in their sum. So m is found as (m + M) - M, to lose no digits.
    """
    combined = np.diff(fit.with_known_index(slice(None)), axis=0)[0]
    means = fit.block_means
    signed = match.multiplier * [-1.0, 1.0] * (means + outcome.level)
    from_score = match.per_row(match.target * np.diff(means, axis=1) - signed)
    from_index = np.diff(fit.from_estimated_index(slice(None)), axis=0)[0]
    return {"m": combined - from_score, "M": from_score, "A": from_index}
