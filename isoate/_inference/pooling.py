"""Rubin's rules, for estimates from several imputed data sets."""

from collections.abc import Sequence

import numpy as np

from isoate._inference.estimate_set import EstimateSet
from isoate._util.arrays import Floats, ratio


def pooled(
    sets: Sequence[EstimateSet], complete_freedom: float | None
) -> tuple[EstimateSet, Floats]:
    """Return the pooled estimates, and the fraction of information that each is missing.

    Ratios are pooled on the log scale. The degrees of freedom are Barnard and Rubin's (1999).
    """
    first, count = sets[0], len(sets)
    values = np.array([each.tested(each.values) for each in sets])
    within = np.mean(
        [each.covariance_by() / np.outer(each.stretch, each.stretch) for each in sets], axis=0
    )
    between = (1 + 1 / count) * np.atleast_2d(np.cov(values, rowvar=False))
    share = ratio(np.diag(between), np.diag(within + between))

    complete = np.min([each.freedom for each in sets], axis=0)
    complete = complete if complete_freedom is None else np.full(len(complete), complete_freedom)
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = np.where(
            np.isinf(complete), np.inf, (1 - 2 / (complete + 3)) * complete * (1 - share)
        )
        freedom = 1 / (share**2 / (count - 1) + 1 / observed)
    center = first.natural(values.mean(axis=0))
    stretch = np.where(first.is_ratio, center, 1.0)
    estimates = EstimateSet(
        first.labels, center, (within + between) * np.outer(stretch, stretch), freedom
    )
    return estimates, share + (1 - share) * 2 / (freedom + 3)
