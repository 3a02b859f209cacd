"""The outcome's moments given the score, from the two nearest rows (Abadie and Imbens)."""

from dataclasses import dataclass

import numpy as np

from isoate._scores.cohort import Cohort
from isoate._scores.estimands import ESTIMANDS
from isoate._util.arrays import Floats, ratio
from isoate.comparison._matching import Matches
from isoate.comparison._score import Score

_NEIGHBOURS = 2


@dataclass(frozen=True)
class LocalMoments:
    """Each row's outcome variance in its own arm, and two derivatives of the two means.

    Both are by the score's coefficients. ``imbalance`` moves the estimates, as matching on
    a wrong score leaves covariates unequal. ``population`` moves the truth, as the score
    decides who is in the target population.
    """

    variances: Floats
    imbalance: Floats
    population: Floats


def local_moments(
    cohort: Cohort, outcome: Floats, score: Score, matches: Matches, estimand: str
) -> LocalMoments:
    """Estimate the moments at every row's score, in each arm."""
    scores, probabilities = score.values, score.by_arm
    in_target = np.array(ESTIMANDS[estimand].needs_match, dtype=float)
    density = cohort.weigh(score.density) / (matches.weights @ in_target[cohort.treated * 1])
    order = scores.argsort()  # searches in sorted order stay in the cache
    variances = np.zeros(len(outcome))
    imbalance, population = np.zeros((2, 2, len(score.design)))
    for arm, pool in enumerate(matches.pools):
        windows = pool.nearest(scores[order], _NEIGHBOURS)
        sizes = windows.sizes.astype(float)
        means = windows.sums(outcome) / sizes
        spread = (windows.sums(outcome**2) - sizes * means**2).clip(0) / (sizes - 1)
        variances[order] += spread * (cohort.treated[order] == arm)
        per_chance = ratio(density, probabilities[arm])[order]
        gaps = means - matches.potential_means[arm]
        for position, column in enumerate(score.design):
            covariances = (windows.sums(column * outcome) - windows.sums(column) * means) / (
                sizes - 1
            )
            imbalance[arm, position] = per_chance @ covariances
            population[arm, position] = density[order] @ (column[order] * gaps + covariances)
    imbalance *= (np.array([1.0, -1.0]) * in_target[::-1])[:, None]
    return LocalMoments(variances, imbalance, population * (in_target[1] - in_target[0]))
