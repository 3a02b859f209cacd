"""Correct any weights for the imbalance that they leave in an outcome's regression.

For arm a, with weights w that sum to n in it and the target population's mean columns t_a,

    mean_a = sum(w y) / n + (t_a - sum(w x) / n)' beta.

That is linear in y, and the *implied weights* are its coefficients. Under the regression's prior
they have the least mean squared error, so a term adds no more variance than the bias it removes.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from isoate._effects.regression import Regression
from isoate._util.arrays import Floats, Ints, pieces, ratio

_EXACT_FIT = 1e-6  # one less the leverage of a row that has no residual
_MOST_CLUSTER_LEVERAGE = 0.9


class CorrectedFit:
    """The two means under corrected weights.

    ``weights`` sum to the number of rows in each arm, and ``target`` does over all rows.
    ``imbalance`` is what the given weights leave of each column, for each mean.
    """

    def __init__(
        self, regression: Regression, weights: Floats, target: Floats, clusters: Ints | None = None
    ) -> None:
        self.regression, self._weights, self._target = regression, weights, target
        self._clusters = clusters
        cohort, design, outcome = regression.cohort, regression.design, regression.outcome
        totals, uncorrected = np.zeros((3, design.by_arm.shape[1])), np.zeros(2)
        for piece in pieces(len(outcome)):
            by_arm = cohort.arms(piece) * weights[piece] / cohort.n_rows
            totals += np.vstack([by_arm, target[piece] / cohort.n_rows]) @ (
                design.columns(cohort, piece).T
            )
            uncorrected += by_arm @ outcome[piece]
        self._target_means = design.by_arm * totals[2]
        self.imbalance = self._target_means - design.by_arm * totals[:2]
        self.means = uncorrected + self.imbalance @ regression.coefficients

    @property
    def residuals(self) -> Floats:
        """The outcome less its regression."""
        return self.regression.residuals

    @property
    def fitted(self) -> Floats:
        """Each row's two fitted outcomes, less their means in the target population."""
        return self._rows.fitted

    def implied_weights(self) -> Floats:
        """Return the weights whose difference in means is the estimate."""
        return self._rows.implied

    def noise(self, piece: slice) -> Floats:
        """Return what deleting a row does to each mean, through its outcome."""
        return self._rows.influence_weights[:, piece] * self._deleted_residuals[piece]

    def known_index(self, piece: slice) -> Floats:
        """Return m + M, by the jackknife: the row's noise, and its place in the target."""
        terms = self.noise(piece) + self._target[piece] * self.fitted[:, piece]
        weights = self.regression.cohort.weights
        return terms if weights is None else terms / weights[piece]

    def borrowed_noise(self, piece: slice) -> Floats:
        """Return the noise of rows that are fitted exactly: they borrow the others' variance."""
        regression = self.regression
        spread = 0.0 if regression.is_exact else np.sqrt(regression.noise)
        is_exact = 1 - self._rows.leverage[piece] <= _EXACT_FIT
        return self._rows.influence_weights[:, piece] * (is_exact * spread)

    def shrinkage_variance(self) -> float:
        """Return the effect's expected squared bias, from the imbalance that shrinkage leaves.

        That imbalance is penalty * s, where s = inverse @ imbalance, and each slope's prior
        variance is noise / (n * penalty).
        """
        regression = self.regression
        solved = regression.inverse @ (self.imbalance[1] - self.imbalance[0])
        noise = 0.0 if regression.is_exact else regression.noise
        return float(noise * (regression.penalties @ solved**2) / regression.cohort.n_rows)

    @cached_property
    def _deleted_residuals(self) -> Floats:
        """Each residual over 1 - leverage. A cluster's mean takes the cluster's leverage."""
        remainder = 1 - self._rows.leverage
        remainder[remainder <= _EXACT_FIT] = np.inf
        if (clusters := self._clusters) is None:
            return self.residuals / remainder
        cohort, design = self.regression.cohort, self.regression.design
        sizes = cohort.totals(clusters, 0)
        totals = np.zeros((len(sizes), design.by_arm.shape[1]))
        for piece in pieces(len(clusters)):
            np.add.at(
                totals, clusters[piece], cohort.weigh(design.observed(cohort, piece), piece).T
            )
        leverage = ratio(np.einsum("ij,ij->i", totals @ self.regression.inverse, totals), sizes)
        # The constant's part, a cluster's share of the rows, is allowed for in the covariance.
        leverage = ((leverage - sizes) / cohort.n_rows).clip(0, _MOST_CLUSTER_LEVERAGE)
        means = ratio(cohort.totals(clusters, 0, self.residuals), sizes)
        return (self.residuals - means[clusters]) / remainder + (means / (1 - leverage))[clusters]

    @cached_property
    def _rows(self) -> "_Rows":
        regression = self.regression
        cohort, design, n_rows = regression.cohort, regression.design, len(regression.outcome)
        rows = _Rows(*np.empty((2, 2, n_rows)), *np.empty((2, n_rows)))
        center = (self._target_means @ regression.coefficients)[:, None]
        for piece in pieces(n_rows):
            columns, treated = design.columns(cohort, piece), cohort.treated[piece]
            rows.fitted[:, piece] = (design.by_arm * regression.coefficients) @ columns - center
            on_slopes = cohort.weigh(regression.inverse @ design.observed(cohort, piece), piece)
            weights = cohort.arms(piece) * self._weights[piece] + self.imbalance @ on_slopes
            rows.implied[piece] = np.where(treated, 1, -1) * (weights[1] - weights[0])
            # How a row's outcome moves its own two fitted values, which the target already counts.
            on_own = design.by_arm @ (on_slopes * columns) / n_rows
            rows.leverage[piece] = np.where(treated, on_own[1], on_own[0])
            on_fitted = on_own - self._target_means @ on_slopes / n_rows
            rows.influence_weights[:, piece] = weights - self._target[piece] * on_fitted
        return rows


class _Rows(NamedTuple):
    """``influence_weights`` are each mean's weights on the deleted residuals."""

    influence_weights: Floats
    fitted: Floats
    implied: Floats
    leverage: Floats
