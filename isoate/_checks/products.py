"""Score tests for squares and products that a model of dropout omits."""

import numpy as np
from scipy import special

from isoate._util.arrays import Floats, cross_products, ratio


def telling_products(
    columns: Floats, residuals: Floats, level: float
) -> dict[tuple[int, int], float]:
    """Return z^2 for each pair of columns whose product predicts the residuals, largest first.

    The ``level`` is Bonferroni-corrected over all pairs, including squares.
    """
    centred = columns - columns.mean(axis=1, keepdims=True)
    residuals = residuals - residuals.mean()
    scores = centred * residuals @ centred.T
    # Take the larger of the robust and the homoskedastic variance. Either can be too small by
    # chance where a product rests on a few rows.
    robust = cross_products(centred**2, residuals**2)
    plain = cross_products(centred**2) * residuals.var()
    statistics = np.triu(ratio(scores**2, np.maximum(robust, plain)))
    n_pairs = max(len(columns) * (len(columns) + 1) // 2, 1)
    pairs = np.argwhere(statistics > special.chdtri(1, level / n_pairs)).tolist()
    found = {(first, second): float(statistics[first, second]) for first, second in pairs}
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))
