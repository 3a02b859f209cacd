"""The effect on a handful of treated units, which are too few to match.

Their outcomes are compared with a regression that is fitted on the controls alone. With no columns,
that is the difference in means, and its influence values are Callaway and Sant'Anna's (2021).
"""

from typing import NamedTuple

import numpy as np

from isoate._inference.few_events import FEW
from isoate._methods.logit import with_constant
from isoate._util.arrays import Flags, Floats, Ints, ratio


class Imputed(NamedTuple):
    """An effect, with each row's ``influence``, implied weight and residual.

    ``distance`` is Mahalanobis's, of the treated's mean columns from the controls'.
    """

    effect: float
    influence: Floats
    weights: Floats
    residuals: Floats
    distance: float


def imputed_effect(outcome: Floats, treated: Flags, weights: Floats, columns: Floats) -> Imputed:
    """Return the treated's mean of y - x'b, where b is the controls' least-squares fit.

    A control's implied weight is a = w x'(X'WX)^-1 (the treated's mean x). With columns, or with
    few controls, its residual is divided by one less its leverage, as in a jackknife.
    """
    outcome = outcome - outcome.mean()
    design = with_constant(columns)
    shares, own = (weights * arm / (weights @ arm) for arm in (treated, ~treated))
    solved = np.linalg.pinv(design * own @ design.T, 1e-10, hermitian=True) @ design * own
    implied = (design @ shares) @ solved
    residuals = outcome - (solved @ outcome) @ design
    effect = float(shares @ residuals)
    residuals[treated] -= effect
    remainder = np.ones(len(outcome))
    if len(columns) or np.count_nonzero(~treated) < FEW:
        remainder = (1 - (solved * design).sum(axis=0)).round(9)
    influence = (shares - implied) * ratio(residuals, remainder)
    distance = float(np.sqrt(max(np.sum(ratio(implied**2, own)) - 1, 0.0)))
    return Imputed(
        effect, len(outcome) * influence, len(outcome) * (shares + implied), residuals, distance
    )


def borrowed_noise(
    residuals: Floats, treated: Flags, weights: Floats, clusters: Ints
) -> tuple[Floats, Floats]:
    """Return terms, by cluster and by row, whose squares are the variance that residuals miss.

    The residuals of m treated clusters sum to zero, and so miss the noise of one of them: all of
    it, if m is 1. It is taken to be that of a control cluster (Conley and Taber 2011). The terms by
    row add what a cluster of fewer rows than the controls' has beyond that.
    """
    control = weights * ~treated
    sizes = np.bincount(clusters, control)
    totals = np.bincount(clusters, weights * treated)
    means = ratio(np.bincount(clusters, control * residuals), sizes)
    count = np.count_nonzero(sizes)
    share = np.sum(totals**2) / totals.sum() ** 2
    inverse_sizes = ratio(np.bincount(clusters, control**2), sizes**2)[sizes > 0].mean()
    excess = max(np.sum((weights * treated) ** 2) / np.sum(totals**2) - inverse_sizes, 0.0)
    within = (residuals - means[clusters]) * ~treated
    df = max(int(np.sum(~treated) - count), 1)
    return share * means / np.sqrt(count - 1), share * within * np.sqrt(excess / df)
