"""Inverse probability weights for any estimand. Arrays have one row for each arm."""

import numpy as np

from isoate._scores.cohort import Cohort
from isoate._scores.estimands import ESTIMANDS
from isoate._util.arrays import Floats, ratio
from isoate.comparison._score import Score


def inverse_weights(cohort: Cohort, probabilities: Floats, estimand: str) -> Floats:
    """Weight each arm up to the target population, by h(p) over its own probability."""
    # The tilt is the mean of T, written so that a tiny 1 - p keeps its digits.
    target = ESTIMANDS[estimand].target(probabilities[1])
    return cohort.arms() * (target + target[::-1] * ratio(probabilities[::-1], probabilities))


def normalised(cohort: Cohort, weights: Floats) -> Floats:
    """Scale each arm's weights to a weighted mean of 1."""
    return weights / cohort.weigh(weights).mean(axis=1, keepdims=True)


def score_estimation(cohort: Cohort, score: Score, residuals: Floats, estimand: str) -> Floats:
    """Return what estimating the score adds to the means of ``inverse_weights * residuals``."""
    signs = np.array([[1.0], [-1.0]]) * ESTIMANDS[estimand].target(score.values)[::-1]
    slopes = signs * ratio(cohort.arms() * score.density, score.by_arm**2)
    derivatives = cohort.weigh(slopes * residuals) @ score.design.T / cohort.n_rows
    return score.influence(cohort, derivatives)
