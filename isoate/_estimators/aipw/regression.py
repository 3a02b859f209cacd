"""A linear regression of the outcome in each arm."""

from dataclasses import dataclass

import numpy as np

from isoate._data.sample import EstimationData
from isoate._util.arrays import Floats, cross_products, varying_axes
from isoate._weighting.logit import with_constant


@dataclass(frozen=True)
class Regressions:
    """Each arm's coefficients on the ``design`` X, and its (X'X / n)^-1 in ``inverses``."""

    design: Floats
    coefficients: Floats
    inverses: Floats
    full_rank: bool

    def influence_weight(self, data: EstimationData, weights: Floats) -> Floats:
        """Return the coefficient of each y_i in mean(weights * predictions), times n.

        It is mean(weights x)' (X'X / n)^-1 x_i in the row's own arm, and zero in the other.
        """
        derivatives = data.weigh(weights) @ self.design.T / data.n_rows
        return (np.einsum("aj,ajk->ak", derivatives, self.inverses) @ self.design) * data.arms()


def fit_outcomes(data: EstimationData, outcome: Floats) -> Regressions:
    """Fit by least squares. A column that is constant in an arm gets no slope there."""
    design = with_constant(data.regressors)
    coefficients = []
    inverses = []
    ranks = []
    for weights in data.weigh(data.arms()) / data.n_rows:
        center = data.regressors @ weights / weights.sum()
        variances, axes = varying_axes(cross_products(data.regressors - center[:, None], weights))
        # Invert on the centred columns, so that a rank deficiency never drops the intercept.
        mapping = np.vstack([-center @ axes, axes])
        inverse = (mapping / variances) @ mapping.T
        inverse[0, 0] += 1 / weights.sum()
        coefficients.append(inverse @ (design @ (weights * outcome)))
        inverses.append(inverse)
        ranks.append(len(variances))
    full_rank = min(ranks) == len(data.regressors)
    return Regressions(design, np.array(coefficients), np.array(inverses), full_rank)
