"""The two means under calibrated weights, and their variance.

With an arm's weights w, the target population's weights T and the regression's prediction
f = X beta, the arm's mean is

    mean(w y) = [mean(w y) + mean((T - w) f)] - mean((T - w) f).

The bracket is the augmented (AIPW) estimate, which is linear in y. Its variance is estimated by the
jackknife, with the selected terms and the weights held fixed.

The last term is the imbalance in f that remains because f was clipped, or because no weights could
balance it. It is a bias, which the jackknife misses, so its square is added to the variance.

Below, e is a row's residual, h its leverage, and c the coefficient of e / (1 - h) in the mean.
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

_EXACT_FIT = 1e-6  # a row with 1 - h below this is taken to have h = 1
_ALL = slice(None)


class CalibratedMeans:
    """An outcome's two means under calibrated weights. Arrays have one row for each arm."""

    def __init__(self, calibration: Calibration, outcome: Outcome, clusters: Ints | None) -> None:
        self.calibration = calibration
        self.regression, self.designs = calibration.regression_of(outcome)
        regression = self.regression
        self.target = calibration.start.target
        self._weights = calibration.weights
        self._clusters = clusters

        self.means = weighted_means(regression.outcome, self._weights, regression.data.treated)
        # The mean of an arm with a constant outcome has no error, even if it shares slopes.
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
        """Return the influence values, extra noise and biases that make up the means' variance."""
        data = self.regression.data
        return Influence(
            lambda chunk: (self.jackknife(chunk), self.extra_noise(chunk)),
            lambda: data.arms() * self._weights,
            Assignment.of(data),
            biases=np.diag(self.biases),
        )

    def outcome_influence(self, chunk: slice) -> Floats:
        """Return c e / (1 - h), the part of a row's jackknife influence that is due to y."""
        coefficients, _ = self._coefficients_and_leverage
        return coefficients[:, chunk] * self.varies[:, None] * self._deleted_residuals[chunk]

    def jackknife(self, chunk: slice) -> Floats:
        """Return each row's weighted influence, c e / (1 - h) + T (f - the target's mean of f)."""
        in_target = self.target[chunk] * self.fitted[:, chunk]
        return self.outcome_influence(chunk) + in_target * self.varies[:, None]

    def extra_noise(self, chunk: slice) -> Floats:
        """Return terms whose squares add to the variance what the jackknife misses.

        That is the error from selecting terms and from shrinkage, and the noise of rows with h = 1.
        """
        noise = self.outcome_influence(chunk)
        terms = np.copysign(
            np.hypot(self.exact_fit_noise(chunk), self._extra_error_ratio * noise), noise
        )
        return terms * self.varies[:, None]

    def slope_influence(self) -> Floats:
        """Return each row's influence on the means through the regression's coefficients.

        It is c e / (1 - h) - w e, centred. A bootstrap draw holds the regression fixed, and adds
        the mean of this over its rows as a first-order substitute for refitting.
        """
        data = self.regression.data
        direct = data.arms() * self._weights * self.residuals
        values = (self.outcome_influence(_ALL) - direct) * self.varies[:, None]
        sampling_weights = data.weigh(np.ones(data.n_rows))  # divided out: a draw reapplies them
        return values / sampling_weights - values.mean(axis=1, keepdims=True)

    def block_means(self, blocks: Ints) -> Floats:
        """Return each block's two means: the target's mean of f, plus the arm's mean residual.

        A constant is added in each arm, so that their target-weighted average equals `means`.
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
        """Return c s for rows with h = 1, whose residual is zero by construction; s is its SD."""
        regression = self.regression
        spread = 0.0 if regression.is_exact else np.sqrt(regression.residual_variance)
        coefficients, leverage = self._coefficients_and_leverage
        is_exact = 1 - leverage[chunk] <= _EXACT_FIT
        return coefficients[:, chunk] * (is_exact * spread)

    def shrinkage_variance(self) -> float:
        """Return the effect's expected squared bias from ridge shrinkage, under the ridge's prior.

        With s = (X'X / n + diag(penalty))^-1 imbalance, the bias is sum(penalty s beta). Each beta
        has prior variance sigma^2 / (n penalty), so its expected square is sigma^2 sum(penalty s^2)
        / n.
        """
        regression = self.regression
        imbalance = self._column_means.imbalance
        solved = regression.inverse @ (imbalance[1] - imbalance[0])
        noise = 0.0 if regression.is_exact else regression.residual_variance
        return float(noise * (regression.penalties @ solved**2) / regression.data.n_rows)

    @cached_property
    def _extra_error_ratio(self) -> float:
        """The error that term selection and shrinkage add, over that from the residuals."""
        own = self.regression
        if own.is_exact:
            return 0.0
        variance = self.shrinkage_variance() + self._change_with_runners_up() ** 2
        noise = np.diff(self.outcome_influence(_ALL), axis=0)[0] / own.data.n_rows
        # Selecting a term and its knots uses degrees of freedom beyond those in the leverages.
        searched = tuning.DF_OF_A_CHOICE * len(own.design.alone)
        overfit = searched / max(own.data.n_rows - own.design.n_first - searched, searched, 1)
        return float(np.sqrt(ratio(variance, np.array(noise @ noise)) + overfit))

    def _change_with_runners_up(self) -> float:
        """Return the change in the bias correction if the nearly selected terms are added.

        Both regressions leave the score's columns unshrunk. `shrinkage_variance` already covers
        their shrinkage, which a runner-up collinear with them would otherwise count twice.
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
        """Return the design's column means in the target, and their imbalance under ``weights``."""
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
        """The leave-one-out residuals e / (1 - h), or an approximate leave-one-cluster-out version.

        With m a cluster's mean residual and H the leverage of that mean, the latter is (e - m) / (1
        - h) + m / (1 - H).
        """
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
        # Subtract the intercept's leverage, n_g / n, which the covariance already corrects for.
        leverage = ((leverage - sizes) / data.n_rows).clip(0, MOST_LEVERAGE)
        means = ratio(data.totals(clusters, 0, self.residuals), sizes)
        of_clusters = means / (1 - leverage)
        deleted = (self.residuals - means[clusters]) / remainder + of_clusters[clusters]
        if data.exact is None:
            return deleted
        # Leaving out a cluster also removes any stratum nested in it, so that stratum's fixed
        # effect adds no leverage.
        some_cluster = np.zeros(data.exact.max() + 1, dtype=np.intp)
        some_cluster[data.exact] = clusters
        spans_clusters = np.bincount(data.exact, clusters != some_cluster[data.exact]) > 0
        within = self.residuals / (1 - self._leverage_of_contrasts(clusters))[clusters]
        return np.where(spans_clusters[data.exact], deleted, within)

    def _leverage_of_contrasts(self, clusters: Ints) -> Floats:
        """Return the leverage of each cluster's treated-control contrast, through the slopes."""
        data = self.regression.data
        shares = ratio(data.totals(clusters, 0, data.treated * 1.0), data.totals(clusters, 0))
        contrast: Floats = data.treated - shares[clusters]
        squares = data.totals(clusters, 0, contrast**2)
        leverage = ratio(self._quadratic_forms(clusters, contrast), squares) / data.n_rows
        # Subtract the treatment's own leverage, which the covariance already corrects for.
        return (leverage - ratio(squares, squares.sum())).clip(0, MOST_LEVERAGE)

    def _quadratic_forms(self, clusters: Ints, factors: Floats) -> Floats:
        """Return t' (X'X / n)^-1 t for each cluster, where t is its sum of x_i factor_i."""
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
            # The derivatives by y_i of the row's own two predictions, and of their target means.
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
        """Return three derivatives with respect to a row's outcome, via the strata's fixed effects.

        They are those of the augmented means, of the row's own fixed effect, and of the target's
        mean fixed effect.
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
    """Means of a regression's columns X, with the treatment set to each arm in turn.

    ``of_target`` is mean(T X), and ``imbalance`` is mean((T - w) X), within any absorbed strata.
    ``stratum_gaps`` is the sum of T - w in each of those strata.
    """

    of_target: Floats
    imbalance: Floats
    stratum_gaps: Floats | None
