"""What estimating the index adds to the variance, and the index's own standard errors."""

import numpy as np

from isoate._data.sample import Sample
from isoate._effects.block_fit import IndexTerm
from isoate._inference.covariance import unit_totals
from isoate._scores.match import Match
from isoate._util.arrays import Floats, cross_products, ratio
from isoate._util.axes import NEGLIGIBLE_VARIANCE, varying_axes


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
