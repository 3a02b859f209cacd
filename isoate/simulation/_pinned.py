"""Pinned ends: the variant of the estimator that reproduces the paper's isotonic figures.

It weights by an isotonic score that is fitted to an altered treatment. It is not a matching
estimator, and it changes when a constant is added to the outcome, so it is for replication only.
"""

import numpy as np
import scipy

from isoate._data.sample import EstimationData
from isoate._paper.index import find_index
from isoate._util.arrays import Floats


def pinned_ends(data: EstimationData, outcome: Floats, end_size: int) -> Floats:
    """Return the inverse-probability-weighted means of the control and the treated outcome.

    The score is fitted as if the row with the lowest index were treated and the highest a control,
    which keeps it inside (0, 1). The first and last ``end_size`` rows are each averaged beforehand.
    """
    if data.only_covariate is None:
        order = find_index(data)[1].order
    else:
        order = (
            np.arange(len(data.only_covariate)) if data.presorted else data.only_covariate.argsort()
        )
    if data.counts is not None:
        order = order.repeat(data.counts[order])
    treated = data.treated[order].astype(float)
    outcome = data.on_these_rows(outcome)[order]

    pinned = treated.copy()
    pinned[0] = 1.0
    pinned[-1] = 0.0
    # The two ends may overlap in a small sample, so compute both means before writing either.
    low = pinned[:end_size].mean()
    high = pinned[-end_size:].mean()
    pinned[:end_size] = low
    pinned[-end_size:] = high
    score = scipy.optimize.isotonic_regression(pinned).x
    treated_mean = outcome @ (treated / score) / len(order)
    control_mean = outcome @ ((1 - treated) / (1 - score)) / len(order)
    return np.array([control_mean, treated_mean])
