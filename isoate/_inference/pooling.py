"""Rubin's rules, for estimates from several imputed data sets."""

from collections.abc import Sequence

import numpy as np

from isoate._inference.estimate_set import EstimateSet
from isoate._util.arrays import Floats, ratio


def pooled(sets: Sequence[EstimateSet], complete_df: float | None) -> tuple[EstimateSet, Floats]:
    """Return the pooled estimates, and the fraction of information that each is missing.

    Over m data sets, the covariance is the mean one within them plus (1 + 1/m) times that between
    them (Rubin 1987). Ratios are pooled on the log scale.
    The degrees of freedom are Barnard and Rubin's (1999).
    """
    first, count = sets[0], len(sets)
    values = np.array([each.on_test_scale(each.values) for each in sets])
    within = np.mean(
        [
            each.covariance_by() / np.outer(each.link_derivative, each.link_derivative)
            for each in sets
        ],
        axis=0,
    )
    between = (1 + 1 / count) * np.atleast_2d(np.cov(values, rowvar=False))
    share = ratio(np.diag(between), np.diag(within + between))

    complete = np.min([each.df for each in sets], axis=0)
    complete = complete if complete_df is None else np.full(len(complete), complete_df)
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = np.where(
            np.isinf(complete), np.inf, (1 - 2 / (complete + 3)) * complete * (1 - share)
        )
        df = 1 / (share**2 / (count - 1) + 1 / observed)
    center = first.on_own_scale(values.mean(axis=0))
    link_derivative = np.where(first.is_ratio, center, 1.0)
    estimates = EstimateSet(
        first.labels, center, (within + between) * np.outer(link_derivative, link_derivative), df
    )
    return estimates, share + (1 - share) * 2 / (df + 3)
