"""Find squares and products of columns that a model of dropout has left in its residuals."""

import numpy as np
from scipy import special

from isoate._util.arrays import Floats, cross_products, ratio


def telling_products(
    columns: Floats, residuals: Floats, level: float
) -> dict[tuple[int, int], float]:
    """Return the pairs of columns whose product goes with the residuals, and each one's z^2.

    The ``level`` is shared among all pairs, as Bonferroni's is. The strongest pair comes first.
    """
    centred = columns - columns.mean(axis=1, keepdims=True)
    residuals = residuals - residuals.mean()
    scores = centred * residuals @ centred.T
    # Either variance alone is too small by chance, where a product rests on a few rows.
    robust = cross_products(centred**2, residuals**2)
    plain = cross_products(centred**2) * residuals.var()
    statistics = np.triu(ratio(scores**2, np.maximum(robust, plain)))
    n_pairs = max(len(columns) * (len(columns) + 1) // 2, 1)
    pairs = np.argwhere(statistics > special.chdtri(1, level / n_pairs)).tolist()
    found = {(first, second): float(statistics[first, second]) for first, second in pairs}
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))
