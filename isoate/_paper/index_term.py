"""The term A of (17): what estimating alpha adds to a row's influence.

    A = -G' J^+ R (W - p),    G = E[p' Cov(D, X | X'alpha)],    J = E[p' Cov(X | X'alpha)].

Here R = X - E[X | X'alpha], D = Y / q^2, and J^+ is a generalised inverse. J^+ R (W - p) is the
row's influence on alpha, and -G is the derivative of the estimate by alpha.

The paper gives no estimator of these. We condition on the block in place of X'alpha, regress out of
R what remains of the index within blocks, and take p' from `slope`. In G, an end block counts only
2/3 of its p'; see `slopes_at_borders`.
"""

from collections.abc import Callable

import numpy as np

from isoate._paper.slope import score_slopes, slopes_at_borders
from isoate._paper.weights import BlockWeights
from isoate._util.arrays import NEGLIGIBLE_VARIANCE, Floats, cross_products, ratio, varying_axes

IndexTerm = Callable[[slice], Floats]
"""Gives A for the two means, on a run of rows."""


def index_term(match: BlockWeights, residuals: Floats) -> IndexTerm | None:
    """Return A, or None where it is zero, as it is with one covariate."""
    index = match.blocks.index
    assert index is not None
    if len(index.direction) < 2 or len(match.weight) < 2:
        return None
    within_blocks = WithinBlockCovariates(match, index.direction)
    if not within_blocks.axes.size:
        return None
    block_index = index.direction @ within_blocks.block_means
    if index.shifts is not None:
        block_index += index.shifts[match.blocks.strata]
    slopes = score_slopes(match, block_index)
    derivatives = within_blocks.derivatives(residuals, slopes_at_borders(match, slopes))
    return within_blocks.index_term_for(derivatives @ within_blocks.inverse_jacobian(slopes))


class WithinBlockCovariates:
    """R, the covariates less their block's mean, net of the index.

    ``axes`` span the directions in which R varies. J is inverted on those.
    """

    def __init__(self, match: BlockWeights, direction: Floats) -> None:
        self._match = match
        self._data = match.data
        totals = (match.covariate_means * match.weight).sum(axis=2)
        self.block_means = totals / match.weight.sum(axis=1)
        within = self._within(None)
        along = within @ direction
        self._projection = projection = np.eye(len(direction))
        if direction @ along > NEGLIGIBLE_VARIANCE * (direction @ direction):
            projection -= np.outer(along, direction) / (direction @ along)
        self.axes = projection.T @ varying_axes(projection @ within @ projection.T)[1]

    def inverse_jacobian(self, slope: Floats) -> Floats:
        """Return J^+, where J = mean(p' R R'), given p' in each block."""
        jacobian = self.axes.T @ self._within(slope) @ self.axes
        return self.axes @ np.linalg.pinv(jacobian, 1e-13, hermitian=True) @ self.axes.T

    def derivatives(self, residuals: Floats, slope: Floats) -> Floats:
        """Return the means' derivatives by alpha, whose difference is -G = -mean(p' D R).

        We put the residual e for Y in D, which leaves its covariance with X in a block arm the
        same. For any estimand, D = e T* / q^2, where T* is the row's T were it in the other arm.
        """
        data = self._data
        match = self._match
        own_score = match.weight / match.weight.sum(axis=1, keepdims=True)
        table = ratio(match.target[:, ::-1] * slope[:, None], own_score**2) / data.n_rows
        # Residuals sum to zero in each block arm, so the covariates need no centring.
        both = data.weigh(match.per_row(table))
        both *= residuals
        total = data.covariates @ both
        both *= data.treated
        treated = data.covariates @ both
        return np.array([total - treated, -treated]) @ self._projection.T

    def index_term_for(self, coefficients: Floats) -> IndexTerm:
        """Return ``coefficients @ (x - block mean) * (w - score)``, a run of rows at a time."""
        offsets = (coefficients @ self.block_means).repeat(2, axis=1)
        treatment_residual = np.arange(2) - self._match.score[:, None]

        def term(chunk: slice) -> Floats:
            values = coefficients @ self._data.covariates[:, chunk]
            values -= offsets.take(self._match.block_arms[chunk], axis=1)
            values *= self._match.per_row(treatment_residual, chunk)
            return values

        return term

    def _within(self, scale: Floats | None) -> Floats:
        """Return mean(scale (X - block mean) (X - block mean)'), with a ``scale`` by block."""
        data = self._data
        means = self.block_means
        weights = data.weights
        totals = self._match.weight.sum(axis=1)
        if scale is not None:
            weights = data.weigh(self._match.per_row(scale[:, None]))
            totals = totals * scale
        return (cross_products(data.covariates, weights) - (means * totals) @ means.T) / data.n_rows
