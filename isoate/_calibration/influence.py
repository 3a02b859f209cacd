"""The two means under calibrated weights, and their variance.

With weights w, the target's weights T and the regression's prediction f = X beta, an arm's mean is

    mean(w y) = [mean(w y) + mean((T - w) f)] - mean((T - w) f).

The bracket is the augmented estimate, which is linear in y. Its variance is the jackknife's, with
the terms and the weights held fixed. The last term is the imbalance in f that the weights leave,
because f was limited or could not be reached. No row's influence shows it, so its square is added.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from isoate._calibration import tuning
from isoate._calibration.model import Calibration
from isoate._calibration.regression import Regression
from isoate._data.sample import Outcome
from isoate._inference.covariance import MOST_LEVERAGE, Influence
from isoate._inference.units import Assignment
from isoate._util.arrays import Floats, Ints, chunks, ratio, weighted_means

_EXACT_FIT = 1e-6  # one less the leverage of a row that has no residual
_ALL = slice(None)


class CalibratedMeans:
    """Any outcome's two means under a calibration's weights. Arrays have a row for each arm."""

    def __init__(self, calibration: Calibration, outcome: Outcome, clusters: Ints | None) -> None:
        self.calibration = calibration
        self.regression, self.designs = calibration.regression_of(outcome)
        regression = self.regression
        self.target = calibration.start.target
        self._weights = calibration.weights
        self._clusters = clusters

        self.means = weighted_means(regression.outcome, self._weights, regression.data.treated)
        # A constant arm has no error, whatever slopes it shares with the other.
        self.varies = calibration.varies(regression.outcome)

    @property
    def residuals(self) -> Floats:
        """The regression's residuals, e."""
        return self.regression.residuals

    @cached_property
    def fitted(self) -> Floats:
        """The predictions, less their means in the target population."""
        predictions = self.regression.predictions
        return predictions - (predictions @ self.target / self.regression.data.n_rows)[:, None]

    @cached_property
    def biases(self) -> Floats:
        """The regression's estimate of each mean's bias: mean((w - T) f)."""
        data = self.regression.data
        return self.varies * ((data.arms() * self.fitted) @ self._weights) / data.n_rows

    def influence(self) -> Influence:
        """Return all that the variance of the two means needs."""
        data = self.regression.data
        return Influence(
            lambda chunk: (self.jackknife(chunk), self.extra_noise(chunk)),
            lambda: data.arms() * self._weights,
            Assignment.of(data),
            biases=np.diag(self.biases),
        )

    def outcome_influence(self, chunk: slice) -> Floats:
        """Return c e / (1 - h): what deleting a row does to each mean, through its outcome."""
        coefficients, _ = self._coefficients_and_leverage
        return coefficients[:, chunk] * self.varies[:, None] * self._deleted_residuals[chunk]

    def jackknife(self, chunk: slice) -> Floats:
        """Return each row's weighted influence, c e / (1 - h) + T (f - the target's mean of f)."""
        in_target = self.target[chunk] * self.fitted[:, chunk]
        return self.outcome_influence(chunk) + in_target * self.varies[:, None]

    def extra_noise(self, chunk: slice) -> Floats:
        """Return what the choice of terms, shrinkage and exactly fitted rows add to the noise."""
        noise = self.outcome_influence(chunk)
        terms = np.copysign(
            np.hypot(self.exact_fit_noise(chunk), self._extra_error_ratio * noise), noise
        )
        return terms * self.varies[:, None]

    def slope_influence(self) -> Floats:
        """Return what a draw misses by holding the regression: the jackknife less w e + T f."""
        data = self.regression.data
        direct = data.arms() * self._weights * self.residuals
        values = (self.outcome_influence(_ALL) - direct) * self.varies[:, None]
        sampling_weights = data.weigh(np.ones(data.n_rows))  # a draw applies its own
        return values / sampling_weights - values.mean(axis=1, keepdims=True)

    def block_means(self, blocks: Ints) -> Floats:
        """Return each block's two means: its target's fitted mean, plus the arm's mean residual.

        They are shifted so that, weighted by the blocks' shares of the target, they give `means`.
        """
        data = self.regression.data
        mass = np.bincount(blocks, self.target)
        fitted = np.transpose([np.bincount(blocks, self.target * each) for each in self.fitted])
        block_arms = 2 * blocks + data.treated
        totals = data.totals(block_arms, 2 * len(mass), self.residuals)
        residuals = ratio(totals, data.totals(block_arms, 2 * len(mass))).reshape(-1, 2)
        means = ratio(fitted, mass[:, None]) + residuals
        return means + (self.means - mass @ means / mass.sum())

    def exact_fit_noise(self, chunk: slice) -> Floats:
        """Return c s for rows with leverage 1, where s is the residual standard deviation."""
        regression = self.regression
        spread = 0.0 if regression.is_exact else np.sqrt(regression.residual_variance)
        coefficients, leverage = self._coefficients_and_leverage
        is_exact = 1 - leverage[chunk] <= _EXACT_FIT
        return coefficients[:, chunk] * (is_exact * spread)

    def shrinkage_variance(self) -> float:
        """Return the effect's expected squared bias, from the imbalance that shrinkage leaves.

        That imbalance is penalty * s, where s = inverse @ imbalance, and each slope's prior
        variance is noise / (n * penalty).
        """
        regression = self.regression
        imbalance = self._column_means.imbalance
        solved = regression.inverse @ (imbalance[1] - imbalance[0])
        noise = 0.0 if regression.is_exact else regression.residual_variance
        return float(noise * (regression.penalties @ solved**2) / regression.data.n_rows)

    @cached_property
    def _extra_error_ratio(self) -> float:
        """The error that the choice of terms and shrinkage add, over that from noise."""
        own = self.regression
        if own.is_exact:
            return 0.0
        variance = self.shrinkage_variance() + self._change_with_runners_up() ** 2
        noise = np.diff(self.outcome_influence(_ALL), axis=0)[0] / own.data.n_rows
        # Choosing a term and its knots fits noise that its leverage does not count.
        searched = tuning.DF_OF_A_CHOICE * len(own.design.alone)
        overfit = searched / max(own.data.n_rows - own.design.n_first - searched, searched, 1)
        return float(np.sqrt(ratio(variance, np.array(noise @ noise)) + overfit))

    def _change_with_runners_up(self) -> float:
        """Return how far the terms that were nearly taken would move the effect.

        The score's columns are unshrunk on both sides. `shrinkage_variance` covers them, and
        a runner-up that is collinear with one must not count that again.
        """
        own = self.regression
        designs = self.designs
        if designs.with_runners_up is designs.chosen:
            return 0.0
        corrections = []
        for design in designs:
            regression = own
            if design is not own.design or len(design.score_columns):
                regression = Regression(own.data, design, own.outcome, shrinks_score=False)
            imbalance = self.column_means(regression, self._weights).imbalance
            control, treated = imbalance @ regression.coefficients
            corrections.append(treated - control)
        return float(corrections[1] - corrections[0])

    def column_means(self, regression: Regression, weights: Floats) -> "ColumnMeans":
        """Compare the means of a regression's columns in the target and under some weights."""
        data = regression.data
        design = regression.design
        totals = np.zeros((3, design.by_arm.shape[1]))
        for chunk in chunks(len(weights)):
            gaps = self.target[chunk] - data.arms(chunk) * weights[chunk]
            totals += np.vstack([self.target[chunk], gaps]) @ design.columns(data, chunk).T
        imbalance = design.by_arm * totals[1:]
        stratum_gaps = None
        strata = regression.strata
        if strata:
            gaps = self.target - data.arms() * weights
            stratum_gaps = np.array([np.bincount(strata.of_row, each) for each in gaps])
            imbalance -= stratum_gaps @ strata.columns.T
        imbalance *= self.varies[:, None] / data.n_rows
        return ColumnMeans(design.by_arm * totals[0] / data.n_rows, imbalance, stratum_gaps)

    @cached_property
    def _column_means(self) -> "ColumnMeans":
        return self.column_means(self.regression, self._weights)

    @cached_property
    def _deleted_residuals(self) -> Floats:
        """Each e / (1 - h). A cluster's mean residual is divided by 1 - H_g instead."""
        remainder = 1 - self._coefficients_and_leverage[1]
        remainder[remainder <= _EXACT_FIT] = np.inf
        clusters = self._clusters
        if clusters is None:
            return self.residuals / remainder
        data = self.regression.data
        sizes = data.totals(clusters, 0)
        leverage = ratio(self._quadratic_forms(clusters, np.ones(len(clusters))), sizes)
        strata = self.regression.strata
        if strata:
            cells = np.unique(clusters * len(strata.sizes) + strata.of_row, return_inverse=True)[1]
            shares = data.totals(cells, 0)[cells] / strata.sizes[strata.of_row]
            leverage += data.n_rows * ratio(data.totals(clusters, 0, shares), sizes) - sizes
        # The constant's part, a cluster's share of the rows, is allowed for in the covariance.
        leverage = ((leverage - sizes) / data.n_rows).clip(0, MOST_LEVERAGE)
        # With m a cluster's mean residual and H its leverage: (e - m) / (1 - h) + m / (1 - H).
        means = ratio(data.totals(clusters, 0, self.residuals), sizes)
        of_clusters = means / (1 - leverage)
        deleted = (self.residuals - means[clusters]) / remainder + of_clusters[clusters]
        if data.exact is None:
            return deleted
        # A stratum within one cluster is deleted with it, so its fixed effect has no leverage.
        some_cluster = np.zeros(data.exact.max() + 1, dtype=np.intp)
        some_cluster[data.exact] = clusters
        is_spread = np.bincount(data.exact, clusters != some_cluster[data.exact]) > 0
        within = self.residuals / (1 - self._leverage_of_contrasts(clusters))[clusters]
        return np.where(is_spread[data.exact], deleted, within)

    def _leverage_of_contrasts(self, clusters: Ints) -> Floats:
        """Return the leverage of each cluster's gap between its arms, on the covariates' slopes."""
        data = self.regression.data
        shares = ratio(data.totals(clusters, 0, data.treated * 1.0), data.totals(clusters, 0))
        contrast: Floats = data.treated - shares[clusters]
        squares = data.totals(clusters, 0, contrast**2)
        leverage = ratio(self._quadratic_forms(clusters, contrast), squares) / data.n_rows
        # The effect's part, a cluster's share of all the gaps, is allowed for in the covariance.
        return (leverage - ratio(squares, squares.sum())).clip(0, MOST_LEVERAGE)

    def _quadratic_forms(self, clusters: Ints, factors: Floats) -> Floats:
        """Return t' (X'X / n)^-1 t for each cluster, where t totals its columns times factors."""
        regression = self.regression
        totals = np.zeros((clusters.max() + 1, len(regression.inverse)))
        for chunk in chunks(len(clusters)):
            columns = regression.data.weigh(regression.observed(chunk) * factors[chunk], chunk)
            np.add.at(totals, clusters[chunk], columns.T)
        return np.einsum("ij,ij->i", totals @ regression.inverse, totals)

    @cached_property
    def _coefficients_and_leverage(self) -> tuple[Floats, Floats]:
        """Each mean's coefficient c on a row's deleted residual, and the row's leverage h."""
        regression = self.regression
        data = regression.data
        design = regression.design
        of_target, imbalance, _ = self._column_means
        n_rows = len(regression.outcome)
        coefficients = np.empty((2, n_rows))
        leverage = np.empty(n_rows)
        for chunk in chunks(n_rows):
            on_slopes = data.weigh(regression.inverse @ regression.observed(chunk), chunk)
            # The augmented estimate's coefficient on each outcome.
            weights = data.arms(chunk) * self._weights[chunk] + imbalance @ on_slopes
            # How a row's outcome moves its own two fitted values, which the target already counts.
            on_own = design.by_arm @ (on_slopes * design.columns(data, chunk)) / n_rows
            on_target = of_target @ on_slopes / n_rows
            if regression.strata:
                on_means, on_own_effect, on_target_effect = self._through_strata(chunk, on_slopes)
                weights += on_means
                on_own += on_own_effect
                on_target += on_target_effect
            leverage[chunk] = np.where(data.treated[chunk], on_own[1], on_own[0])
            coefficients[:, chunk] = weights - self.target[chunk] * (on_own - on_target)
        return coefficients, leverage

    def _through_strata(self, chunk: slice, on_slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """Return three derivatives by a row's outcome, through the strata's fixed effects.

        They are of the augmented means, the row's own fixed effect, and the target's mean of those.
        """
        regression = self.regression
        data = regression.data
        strata = regression.strata
        stratum_gaps = self._column_means.stratum_gaps
        assert strata is not None and stratum_gaps is not None
        own = strata.of_row[chunk]
        n_rows = data.n_rows
        shares = np.bincount(strata.of_row, self.target) / n_rows
        weights = data.weigh(np.ones(len(own)), chunk)
        in_stratum = ratio(weights, strata.sizes[own])
        in_all = weights / strata.sizes.sum()
        on_own = in_stratum - in_all
        on_own -= np.einsum("ij,ij->j", strata.columns[:, own], on_slopes) / n_rows
        on_target = shares[own] * in_stratum - in_all
        on_target -= strata.columns @ shares @ on_slopes / n_rows
        return stratum_gaps[:, own] * in_stratum, on_own, on_target


class ColumnMeans(NamedTuple):
    """A regression's mean columns ``of_target`` under each arm, and that less the arm's own means.

    With absorbed strata, the ``imbalance`` is within them. ``stratum_gaps`` total T - w in each.
    """

    of_target: Floats
    imbalance: Floats
    stratum_gaps: Floats | None
