"""Correct any weights for the imbalance that they leave in an outcome's regression.

For arm a, with weights w that sum to n in it and the target population's mean columns t_a,

    mean_a = sum(w y) / n + (t_a - sum(w x) / n)' beta.

That is linear in y, and the *implied weights* are its coefficients. Under the regression's prior
they have the least mean squared error, so a term adds no more variance than the bias it removes.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from isoate._means.regression import OutcomeDesign, Regression
from isoate._util.arrays import Floats, Ints, chunks, ratio
from isoate._weights.blocks import BlockWeights
from isoate._weights.data import EstimationData
from isoate._weights.search.find import TermSearch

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
        data, design, outcome = regression.data, regression.design, regression.outcome
        totals, uncorrected = np.zeros((3, design.by_arm.shape[1])), np.zeros(2)
        for chunk in chunks(len(outcome)):
            by_arm = data.arms(chunk) * weights[chunk] / data.n_rows
            totals += np.vstack([by_arm, target[chunk] / data.n_rows]) @ (
                design.columns(data, chunk).T
            )
            uncorrected += by_arm @ outcome[chunk]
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

    def noise(self, chunk: slice) -> Floats:
        """Return what deleting a row does to each mean, through its outcome."""
        return self._rows.influence_weights[:, chunk] * self._deleted_residuals[chunk]

    def known_index(self, chunk: slice) -> Floats:
        """Return m + M, by the jackknife: the row's noise, and its place in the target."""
        terms = self.noise(chunk) + self._target[chunk] * self.fitted[:, chunk]
        weights = self.regression.data.weights
        return terms if weights is None else terms / weights[chunk]

    def borrowed_noise(self, chunk: slice) -> Floats:
        """Return the noise of rows that are fitted exactly: they borrow the others' variance."""
        regression = self.regression
        spread = 0.0 if regression.is_exact else np.sqrt(regression.noise)
        is_exact = 1 - self._rows.leverage[chunk] <= _EXACT_FIT
        return self._rows.influence_weights[:, chunk] * (is_exact * spread)

    def shrinkage_variance(self) -> float:
        """Return the effect's expected squared bias, from the imbalance that shrinkage leaves.

        That imbalance is penalty * s, where s = inverse @ imbalance, and each slope's prior
        variance is noise / (n * penalty).
        """
        regression = self.regression
        solved = regression.inverse @ (self.imbalance[1] - self.imbalance[0])
        noise = 0.0 if regression.is_exact else regression.noise
        return float(noise * (regression.penalties @ solved**2) / regression.data.n_rows)

    @cached_property
    def _deleted_residuals(self) -> Floats:
        """Each residual over 1 - leverage. A cluster's mean takes the cluster's leverage."""
        remainder = 1 - self._rows.leverage
        remainder[remainder <= _EXACT_FIT] = np.inf
        if (clusters := self._clusters) is None:
            return self.residuals / remainder
        data, design = self.regression.data, self.regression.design
        sizes = data.totals(clusters, 0)
        totals = np.zeros((len(sizes), design.by_arm.shape[1]))
        for chunk in chunks(len(clusters)):
            np.add.at(totals, clusters[chunk], data.weigh(self.regression.observed(chunk), chunk).T)
        leverage = ratio(np.einsum("ij,ij->i", totals @ self.regression.inverse, totals), sizes)
        if strata := self.regression.strata:
            cells = np.unique(clusters * len(strata.sizes) + strata.of_row, return_inverse=True)[1]
            shares = data.totals(cells, 0)[cells] / strata.sizes[strata.of_row]
            leverage += data.n_rows * ratio(data.totals(clusters, 0, shares), sizes) - sizes
        # The constant's part, a cluster's share of the rows, is allowed for in the covariance.
        leverage = ((leverage - sizes) / data.n_rows).clip(0, _MOST_CLUSTER_LEVERAGE)
        means = ratio(data.totals(clusters, 0, self.residuals), sizes)
        return (self.residuals - means[clusters]) / remainder + (means / (1 - leverage))[clusters]

    @cached_property
    def _rows(self) -> "_Rows":
        regression = self.regression
        data, design, n_rows = regression.data, regression.design, len(regression.outcome)
        rows = _Rows(*np.empty((2, 2, n_rows)), *np.empty((2, n_rows)))
        center = (self._target_means @ regression.coefficients)[:, None]
        for chunk in chunks(n_rows):
            columns, treated = design.columns(data, chunk), data.treated[chunk]
            rows.fitted[:, chunk] = (design.by_arm * regression.coefficients) @ columns - center
            on_slopes = data.weigh(regression.inverse @ regression.observed(chunk), chunk)
            weights = data.arms(chunk) * self._weights[chunk] + self.imbalance @ on_slopes
            rows.implied[chunk] = np.where(treated, 1, -1) * (weights[1] - weights[0])
            # How a row's outcome moves its own two fitted values, which the target already counts.
            on_own = design.by_arm @ (on_slopes * columns) / n_rows
            on_target = self._target_means @ on_slopes / n_rows
            if regression.strata:
                effects, on_own_effect, on_target_effect = self._through_strata(chunk, on_slopes)
                rows.fitted[:, chunk] += effects
                on_own += on_own_effect
                on_target += on_target_effect
            rows.leverage[chunk] = np.where(treated, on_own[1], on_own[0])
            rows.influence_weights[:, chunk] = weights - self._target[chunk] * (on_own - on_target)
        return rows

    def _through_strata(self, chunk: slice, on_slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """Return rows' stratum effects less the target's, and how their outcomes move each of both.

        Matching balances the strata exactly, so their effects move no mean.
        """
        data, strata = self.regression.data, self.regression.strata
        assert strata is not None
        own, n_rows = strata.of_row[chunk], data.n_rows
        shares = np.bincount(strata.of_row, self._target) / n_rows
        effects = strata.effects(self.regression.coefficients)
        on_own = data.weigh(1 / strata.sizes[own] - 1 / n_rows, chunk)
        on_own -= np.einsum("ij,ij->j", strata.columns[:, own], on_slopes) / n_rows
        on_target = data.weigh(shares[own] / strata.sizes[own] - 1 / n_rows, chunk)
        on_target -= strata.columns @ shares @ on_slopes / n_rows
        return effects[own] - shares @ effects, on_own, on_target


class _Rows(NamedTuple):
    """``influence_weights`` are each mean's weights on the deleted residuals."""

    influence_weights: Floats
    fitted: Floats
    implied: Floats
    leverage: Floats


_DF_OF_A_CHOICE = 2  # beyond its slope's; MARS charges three in all (Friedman 1991)


class SearchedFit(CorrectedFit):
    """The estimate of ``flexible=True``.

    The second design is the first with the terms that were nearly taken. How far they move the
    effect enters its variance, for the choice of terms.
    """

    def __init__(
        self,
        match: BlockWeights,
        designs: Sequence[OutcomeDesign],
        outcome: Floats,
        clusters: Ints | None,
    ) -> None:
        chosen, with_runners_up = designs
        regression = Regression(match.data, chosen, outcome)
        super().__init__(regression, match.gentle_weights, match.row_targets, clusters)
        self._match, self._lenient = match, with_runners_up

    def by_block_arm(self) -> Floats:
        """Return each block arm's mean: the block's fitted mean, plus its own mean residual."""
        match = self._match
        mass = match.weight * match.target
        fitted = np.transpose([(match.means(each) * mass).sum(axis=1) for each in self.fitted])
        means = ratio(fitted, mass.sum(axis=1, keepdims=True)) + match.means(self.residuals)
        return means + (self.means - match.shares @ means)

    def estimated_index(self, chunk: slice) -> Floats:
        """Return A, which is zero: the correction removes the index's first-order effect."""
        return np.zeros((2, len(self._weights[chunk])))

    def leverage_correction(self, chunk: slice) -> Floats:
        """Return what the choice of terms, shrinkage and exactly fitted rows add to the noise."""
        noise = self.noise(chunk)
        return np.copysign(np.hypot(self.borrowed_noise(chunk), self._inflation * noise), noise)

    @cached_property
    def _inflation(self) -> float:
        """The error that the choice of terms and shrinkage add, over that from noise."""
        own = self.regression
        if own.is_exact:
            return 0.0
        variance = self.shrinkage_variance()
        if self._lenient is not own.design:
            lenient = Regression(own.data, self._lenient, own.outcome)
            moves = CorrectedFit(lenient, self._weights, self._target).means - self.means
            variance += (moves[1] - moves[0]) ** 2
        noise = np.diff(self.noise(slice(None)), axis=0)[0] / own.data.n_rows
        # Choosing a term and its knots fits noise that its leverage does not count.
        searched = _DF_OF_A_CHOICE * sum(not term.group for term in own.design.terms)
        overfit = searched / max(own.data.n_rows - own.design.n_first - searched, searched, 1)
        return float(np.sqrt(ratio(variance, np.array(noise @ noise)) + overfit))


def outcome_designs(
    searcher: TermSearch,
    data: EstimationData,
    outcome: Floats,
    score: Floats,
    progress: bool | None,
) -> list[OutcomeDesign]:
    """Return the design of an outcome's regression, and the same with the runners-up.

    ``score`` is each row's propensity score, from any estimator.
    """
    searched = outcome
    if data.absorbs_strata:  # the search has no columns for them
        plain = Regression(data, OutcomeDesign(data, searcher.variables, ()), outcome)
        assert plain.strata is not None
        searched = outcome - plain.strata.effects(plain.coefficients)[plain.strata.of_row]
    variables, terms, runners_up = searcher.outcome_terms(data, searched, score, progress)
    design = OutcomeDesign(data, variables, terms)
    regression = Regression(data, design, outcome)
    if not regression.is_exact:
        # Confounding is in both residuals, so their sum or their difference shows it soonest.
        own, treatment = (
            each / each.std() for each in (regression.residuals, data.treated - score)
        )
        groups, near_groups = searcher.groups.run(
            np.array([own, own + treatment, own - treatment]),
            lambda: design.observed(data, slice(None))[: design.n_first],
        )
        runners_up += near_groups
        if groups:
            design = OutcomeDesign(data, variables, [*terms, *groups])
    if not runners_up or searcher.quick:
        return [design, design]
    return [design, OutcomeDesign(data, variables, [*design.terms, *runners_up])]
