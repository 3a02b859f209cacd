"""Inverse probability weights for any estimand. Arrays have one row for each arm."""

from dataclasses import dataclass

import numpy as np

from isoate._calibration.tilt import StartingWeights
from isoate._data.sample import EstimationData
from isoate._matching.options import ESTIMANDS, Limits
from isoate._matching.trimming import outside_limits
from isoate._util.arrays import Flags, Floats, ratio
from isoate._util.findings import counted
from isoate._weighting.logit import Score
from isoate.exceptions import OverlapError

_LEAST_PROBABILITY = 1e-100  # below it, the square of a weight's derivative overflows


def kept_rows(data: EstimationData, scores: Floats, estimand: str, trim: Limits) -> Flags:
    """Mark the rows that ``trim`` keeps. The others neither seek nor serve as counterparts."""
    if trim is None:
        return np.ones(len(scores), dtype=bool)
    kept = ~outside_limits(scores, data.weigh(np.ones(len(scores))), estimand, trim)
    controls, treated = np.bincount(data.treated[kept], minlength=2)
    if min(controls, treated) < 2:
        raise OverlapError(
            f"trim must leave 2 rows of each arm; it leaves {treated:,} treated and {controls:,} "
            "control rows. Widen the limits."
        )
    return kept


@dataclass(frozen=True)
class InverseWeights:
    """``by_arm`` is h(p) over the own arm's probability, and ``target`` the membership T.

    Both leave out the sampling weights, and are zero unless the row is ``kept``.
    """

    data: EstimationData
    estimand: str
    scores: Floats
    kept: Flags
    by_arm: Floats
    target: Floats

    @classmethod
    def of(
        cls, data: EstimationData, probabilities: Floats, estimand: str, trim: Limits
    ) -> "InverseWeights":
        """Weight each arm up to the target population, given both arms' probabilities."""
        kept = kept_rows(data, probabilities[1], estimand, trim)
        target = ESTIMANDS[estimand].target(probabilities[1]) * kept
        # The tilt is the mean of T, written so that a tiny 1 - p keeps its digits.
        own = data.arms() * target
        stands_for = data.arms() * (target * probabilities)[::-1]
        if impossible := np.count_nonzero(stands_for * _LEAST_PROBABILITY > probabilities):
            raise OverlapError(
                "A row's own arm must have a positive probability; the score gives zero in "
                f"{counted(impossible)}. Look for a miscoded covariate, or pass trim=0.01."
            )
        weights = own + ratio(stands_for, probabilities)
        return cls(data, estimand, probabilities[1], kept, weights, own.sum(axis=0))

    def average(self, values: Floats) -> Floats:
        """Average along the rows, under the sampling weights."""
        return self.data.weigh(values).sum(axis=-1, keepdims=True) / self.data.n_rows

    @property
    def normalised(self) -> Floats:
        """The weights, scaled to a mean of 1 in each arm."""
        return self.by_arm / self.average(self.by_arm)

    @property
    def weights(self) -> Floats:
        """The matching weights, sampling weights included. They sum to the rows in each arm."""
        return self.data.weigh(self.normalised.sum(axis=0))

    @property
    def row_targets(self) -> Floats:
        """Each row's weight in the target population; they sum to the number of rows."""
        return self.data.weigh(self.target / self.average(self.target))

    @property
    def starting_weights(self) -> StartingWeights:
        """The weights that a calibration starts from."""
        return StartingWeights(self.data, self.weights, self.row_targets)

    def means(self, outcome: Floats) -> Floats:
        """Return the two weighted means of an outcome that goes by the sample's rows."""
        return self.average(self.normalised * self.data.on_these_rows(outcome)).ravel()

    def score_estimation(
        self, score: Score, residuals: Floats, gaps: Floats | None = None
    ) -> Floats:
        """Return what estimating the score adds to means of weights * residuals + T * gaps."""
        data = self.data
        target = ESTIMANDS[self.estimand].target
        signed = np.array([[1.0], [-1.0]]) * target(self.scores)[::-1] * data.arms() * self.kept
        slopes = ratio(signed * score.density, score.by_arm**2) * residuals
        if gaps is not None:
            # T is at most quadratic in the score, so this difference is its derivative.
            moves = (target(self.scores + 0.5) - target(self.scores - 0.5)) * data.arms()
            slopes += moves.sum(axis=0) * self.kept * score.density * gaps
        return score.influence(data, data.weigh(slopes) @ score.design.T / data.n_rows)
