"""Choose the tilt of a match's own weights, which see no outcome.

Exact balance can leave few rows with weight, so it is not sought. Each arm starts from the ridge
tilt on the user's columns, and goes further in steps, while half of its effective size remains.
"""

import numpy as np

from isoate._calibration import tuning
from isoate._calibration.search import SearchedScore
from isoate._calibration.tilt import StartingWeights, Tilt
from isoate._checks.balance import standardised_differences
from isoate._data.sample import Sample
from isoate._inference.units import has_pairs
from isoate._util.arrays import Floats, effective_size

_BALANCED = 0.05  # a standardised difference; half of the 0.1 that referees look for
_LEAST_SIZE = 0.5  # of an arm's effective size under the first tilt
_LEAST_GAIN = 0.9  # stop unless a step cuts the largest difference to this share of itself
_RIDGES = tuning.COLUMN_RIDGE / 4.0 ** np.arange(1, 7)  # by the last, balance is all but exact
# Times the columns' ridge. The score's terms may be many, so their balance starts far looser.
_RIDGE_FACTORS_OF_SCORE = 64.0, 16.0, 4.0, 1.0, 1 / 4, 1 / 16


def balancing_tilt(
    sample: Sample, estimand: str, start: StartingWeights, score: SearchedScore
) -> Tilt:
    """Balance the user's columns to within 0.05, and then the score's terms, as far as is safe."""
    n_own = start.data.n_own
    keeps_blocks = not has_pairs(sample)

    def tilt(ridge: float, score_ridge: float | None = None) -> Tilt:
        columns = score.columns[: 0 if score_ridge is None else None]
        ridges = [ridge] * n_own + [score_ridge] * len(columns)
        both_arms = np.broadcast_to(columns, (2, *columns.shape))
        return Tilt(both_arms, np.array([ridges, ridges], dtype=float), keeps_blocks)

    def measure(candidate: Tilt) -> tuple[float, Floats]:
        """Return the largest standardised difference, and the arms' effective sizes."""
        weights = candidate(start)
        differences = standardised_differences(sample, weights, estimand)
        sizes = [effective_size(weights[sample.treated == arm]) for arm in (0, 1)]
        return float(np.abs(differences).max(initial=0)), np.array(sizes)

    ridge = tuning.COLUMN_RIDGE
    largest, sizes = measure(tilt(ridge))
    least_sizes = _LEAST_SIZE * sizes
    for smaller in _RIDGES:
        if largest <= _BALANCED:
            break
        difference, sizes = measure(tilt(smaller))
        if difference > _LEAST_GAIN * largest or (sizes < least_sizes).any():
            break
        ridge = smaller
        largest = difference

    # `bootstrap()` has only these weights, so nothing else would adjust it for the score's terms.
    chosen = tilt(ridge)
    for factor in _RIDGE_FACTORS_OF_SCORE if len(score.columns) else ():
        candidate = tilt(ridge, factor * tuning.COLUMN_RIDGE)
        difference, sizes = measure(candidate)
        if difference > max(largest, _BALANCED) or (sizes < least_sizes).any():
            break
        chosen = candidate
    return chosen
