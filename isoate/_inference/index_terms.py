"""What estimating the index adds to the variance, and the index's own standard errors."""

from dataclasses import dataclass

import numpy as np

from isoate._data.sample import Sample
from isoate._estimation.effect import Effect, block_effect, ratio
from isoate._estimation.estimator import Estimate
from isoate._estimation.problem import Problem
from isoate._inference.covariance import summed_squares
from isoate._inference.influence import IndexTerm, Variance, block_residuals, block_variance
from isoate._util.arrays import Floats, Ints, cross_products
from isoate._util.axes import NEGLIGIBLE_VARIANCE, varying_axes


@dataclass(frozen=True)
class Across:
    """How the covariates vary within blocks, across the index.

    ``projection`` regresses out what remains along the index, and ``axes`` are the
    directions that still vary after it.
    """

    problem: Problem
    effect: Effect
    block_means: Floats
    projection: Floats
    axes: Floats

    @classmethod
    def of(cls, problem: Problem, effect: Effect, direction: Floats, means: Floats) -> "Across":
        """Measure from the covariates' means in each stratum."""
        block_means = (means * effect.weight).sum(axis=2) / effect.weight.sum(axis=1)
        within = _within(problem, effect, block_means, None)
        along = within @ direction
        projection = np.eye(len(direction))
        if direction @ along > NEGLIGIBLE_VARIANCE * (direction @ direction):
            projection -= np.outer(along, direction) / (direction @ along)
        axes = projection.T @ varying_axes(projection @ within @ projection.T)[1]
        return cls(problem, effect, block_means, projection, axes)

    def inverse_jacobian(self, slope: Floats) -> Floats:
        """Invert the score equation's derivative, given the score's slope in each block."""
        jacobian = self.axes.T @ _within(self.problem, self.effect, self.block_means, slope)
        inverse = np.linalg.pinv(jacobian @ self.axes, 1e-13, hermitian=True)
        return self.axes @ inverse @ self.axes.T

    def derivatives(self, residuals: Floats, slope: Floats) -> Floats:
        """Return how the two potential-outcome means move with the index's direction."""
        problem, effect = self.problem, self.effect
        arm_share = effect.weight / effect.weight.sum(axis=1, keepdims=True)
        table = ratio(effect.target[:, ::-1] * slope[:, None], arm_share**2) / problem.n_rows
        # Residuals sum to zero in each stratum, so the covariates need no centring.
        both = problem.weigh(effect.per_row(table))
        both *= residuals
        total = problem.covariates @ both
        both *= problem.treated
        treated = problem.covariates @ both
        return np.array([total - treated, -treated]) @ self.projection.T

    def influence_of(self, coefficients: Floats) -> IndexTerm:
        """Return ``coefficients @ (x - block mean) * (w - score)``, a run of rows at a time."""
        offsets = (coefficients @ self.block_means).repeat(2, axis=1)
        surprise = (np.arange(2) - self.effect.score[:, None]).ravel()

        def term(piece: slice) -> Floats:
            strata = self.effect.strata[piece]
            values = coefficients @ self.problem.covariates[:, piece]
            values -= offsets.take(strata, axis=1)
            values *= surprise.take(strata)
            return values

        return term


def isotonic_variance(
    problem: Problem, effect: Effect, direction: Floats, clusters: Ints | None, means: Floats
) -> tuple[Variance, Floats]:
    """Return the variance and the residuals. ``means`` are the covariates' stratum means."""
    residuals, term = block_residuals(problem, effect), None
    if len(direction) > 1 and len(effect.weight) > 1:
        across = Across.of(problem, effect, direction, means)
        if across.axes.size:
            slope = np.gradient(effect.score, direction @ across.block_means)
            derivatives = across.derivatives(residuals, slope)
            term = across.influence_of(derivatives @ across.inverse_jacobian(slope))
    return block_variance(problem, effect, residuals, clusters, term), residuals


def standard_error(problem: Problem, estimate: Estimate, clusters: Ints | None) -> float:
    """Return the analytic standard error of an estimate's effect."""
    effect, direction = estimate.effect, estimate.index.direction
    means = effect.column_means(problem, problem.covariates)
    variance, _ = isotonic_variance(problem, effect, direction, clusters, means)
    return float(np.sqrt(variance.covariance[0, 0]))


def index_errors(sample: Sample, blocks: Ints, slopes: Floats) -> Floats:
    """Return standard errors of the unit-length index; NaN where they are not identified."""
    width = len(slopes)
    if width == 1:
        return np.zeros(1)
    problem, transform = Problem.of(sample), sample.design.basis.transform
    effect = block_effect(problem, blocks, np.zeros(blocks.max() + 1, dtype=bool), "ate")
    variance = effect.score * (1 - effect.score)
    mixed = variance > 0
    if mixed.sum() < 2:
        return np.full(width, np.nan)
    direction = np.linalg.solve(transform.T, slopes)
    across = Across.of(problem, effect, direction, effect.column_means(problem, problem.covariates))
    if across.axes.shape[1] < width - 1:
        return np.full(width, np.nan)

    # Here the slope's scale matters, and slopes between neighbouring blocks are too steep.
    log_odds = np.log(effect.weight[mixed, 1] / effect.weight[mixed, 0])
    precision = (effect.weight.sum(axis=1) * variance)[mixed]
    index = direction @ across.block_means[:, mixed]
    index -= np.average(index, weights=precision)
    steepness = (precision * index) @ log_odds / (precision @ index**2)

    length = np.linalg.norm(slopes)
    normalising = (np.eye(width) - np.outer(slopes, slopes) / length**2) / length
    mapping = normalising @ transform.T @ across.inverse_jacobian(steepness * variance)
    influence = problem.weigh(across.influence_of(mapping)(slice(None)))
    return np.sqrt(np.diag(summed_squares(influence, sample.clusters))) / problem.n_rows


def _within(problem: Problem, effect: Effect, means: Floats, scale: Floats | None) -> Floats:
    """Return the mean outer product of the covariates about their block means."""
    weights, totals = problem.weights, effect.weight.sum(axis=1)
    if scale is not None:
        weights, totals = problem.weigh(effect.per_row(scale[:, None])), totals * scale
    between = (means * totals) @ means.T
    return (cross_products(problem.covariates, weights) - between) / problem.n_rows
