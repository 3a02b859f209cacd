"""Isotonic matching from top to bottom. Fits, draws and simulations all run these steps.

1. `_data.build.build_sample` turns a formula and a table into a `Sample`.
2. `EstimationData.of` whitens its covariates; a draw is a `EstimationData` too.
3. `find_match` finds the index, the blocks and the weights, and never sees an outcome.
4. `fit_outcome` gives the two potential-outcome means. The effect is their difference.
5. `influence` gives m + M + A, from which `_inference.covariance` takes the variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from isoate._inference.estimate_set import Influence
from isoate._means.adjustment import Adjustment
from isoate._means.correction import SearchedFit
from isoate._means.paper import BlockFit, index_term
from isoate._means.regression import OutcomeDesign
from isoate._util.arrays import Floats, Ints
from isoate._weights.blocks import BlockWeights, isotonic_blocks, match_in_blocks
from isoate._weights.data import EstimationData
from isoate._weights.index import find_index
from isoate._weights.options import MatchOptions

OutcomeFit = BlockFit | SearchedFit


def find_match(data: EstimationData, plan: MatchOptions) -> BlockWeights:
    """Sort the rows along the index, and match them within the levels of the isotonic score."""
    index, cells = find_index(data, by_logit=plan.flexible)
    blocks, labels = isotonic_blocks(data, index, cells, plan.boundary)
    del cells  # five arrays as long as the data
    return match_in_blocks(data, blocks, labels, plan)


def fit_outcome(
    match: BlockWeights,
    outcome: Floats,
    plan: MatchOptions,
    designs: Sequence[OutcomeDesign] = (),
    clusters: Ints | None = None,
) -> OutcomeFit:
    """Estimate both means: as the paper does, with adjustment, or with searched terms."""
    if designs:
        return SearchedFit(match, designs, outcome, clusters)
    fit = BlockFit(match, outcome, Adjustment(match) if plan.adjust else None)
    fit.index_term = index_term(match, fit.residuals)
    return fit


def influence(match: BlockWeights, fit: OutcomeFit) -> Influence:
    """Give each row's v(m + M + A), and its small-sample term."""
    data = match.data

    def terms(chunk: slice) -> tuple[Floats, Floats]:
        values = fit.known_index(chunk)
        values += fit.estimated_index(chunk)
        return data.weigh(values, chunk), fit.leverage_correction(chunk)

    return Influence(terms, lambda: data.arms() * match.weights, data.n_rows)


@dataclass(frozen=True)
class Means:
    """The bare estimator, for draws: one match, and both means of each outcome."""

    plan: MatchOptions
    outcomes: Sequence[Floats]
    designs: Sequence[Sequence[OutcomeDesign]] = ()

    def __call__(self, data: EstimationData) -> Floats:
        """Return the means, outcome by outcome."""
        match, outcomes = find_match(data, self.plan), map(data.on_these_rows, self.outcomes)
        if self.plan.flexible:
            pairs = zip(outcomes, self.designs, strict=True)
            return np.concatenate([fit_outcome(match, y, self.plan, d).means for y, d in pairs])
        weights = match.weights * Adjustment(match).factors() if self.plan.adjust else match.weights
        by_arm = data.arms() * weights
        return np.concatenate([by_arm @ outcome for outcome in outcomes]) / data.n_rows
