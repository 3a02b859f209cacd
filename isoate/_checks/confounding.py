"""Bounds on the bias from an unmeasured confounder.

Following Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long story short",

    |bias| <= sqrt(sigma2 nu2) sqrt(cf_y cf_d / (1 - cf_d)),

where cf_y and cf_d are the shares of the residual variance and of the Riesz representer's mean
square that the confounder explains. The first factor is called the scale, and the second the
strength.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from isoate._data.sample import EstimationData
from isoate._inference.covariance import unit_covariance
from isoate._matching.options import ESTIMANDS
from isoate._records.rows import FitArrays
from isoate._util.arrays import Floats, ratio


@dataclass(frozen=True)
class BiasBound:
    """An effect, its residual variance ``sigma2``, and the weights' mean square ``nu2``.

    ``covariance`` is the 2 x 2 covariance of the effect and the ``scale``.
    """

    effect: float
    sigma2: float
    nu2: float
    covariance: Floats

    @classmethod
    def of(cls, arrays: FitArrays, estimand: str, effect: float, variance: float) -> "BiasBound":
        """Estimate the scale from a fit, and its covariance with the effect."""
        sample = arrays.sample
        weights = sample.row_weights
        squares = model_residuals(arrays) ** 2
        inverse_scores = arrays.weights() / weights
        sigma2, nu2 = (float(np.mean(weights * each)) for each in (squares, inverse_scores**2))

        # The influence of nu2 allows for the estimated score.
        score = arrays.propensity()
        tilted = ESTIMANDS[estimand]
        own = np.where(sample.treated, score, 1 - score)
        control, treated = tilted.target(score)
        target = ratio(np.where(sample.treated, treated, control), tilted.tilt(score))
        of_nu2 = (2 * target * ratio(own, 1 - own) - 1) * inverse_scores**2
        of_scale = nu2 * (squares - sigma2) + sigma2 * (of_nu2 - np.mean(weights * of_nu2))
        of_scale = ratio(of_scale, np.array(2 * np.sqrt(sigma2 * nu2)))
        of_effect = sum(arrays.fitted.influence_terms().values(), np.zeros(sample.n_rows))
        by_arm = np.array([~sample.treated, sample.treated]) * arrays.weights()
        influence = weights * [of_effect, of_scale] / sample.n_rows
        covariance = unit_covariance(influence, by_arm, sample.units)
        if covariance[0, 0]:  # rescale to the reported variance, keeping the correlation
            covariance[[0, 1], [1, 0]] *= np.sqrt(variance / covariance[0, 0])
        covariance[0, 0] = variance
        return cls(effect, sigma2, nu2, covariance)

    @property
    def scale(self) -> float:
        """The bias of a confounder of strength 1."""
        return float(np.sqrt(self.sigma2 * self.nu2))

    def limit(self, side: int, strength: Floats | float, critical: float = 0.0) -> Floats:
        """Return the lower (-1) or upper (1) bound, moved out by so many standard errors."""
        (of_effect, crossed), (_, of_scale) = self.covariance
        variance = of_effect + 2 * side * strength * crossed + strength**2 * of_scale
        return self.effect + side * (
            strength * self.scale + critical * np.sqrt(np.maximum(variance, 0))
        )

    def robustness(self, null: float, critical: float = 0.0) -> float:
        """Return the robustness value: the least cf_y = cf_d at which a bound reaches ``null``."""
        side = -1 if self.effect > null else 1

        def distance(share: float) -> float:
            return float(side * (null - self.limit(side, strength(share, share), critical)))

        if distance(0.0) <= 0:
            return 0.0
        if distance(1 - 1e-12) > 0:
            return 1.0
        return float(scipy.optimize.brentq(distance, 0, 1 - 1e-12))


def strength(cf_y: Floats | float, cf_d: Floats | float) -> Floats:
    """Return a confounder's bias in units of the scale: sqrt(cf_y cf_d / (1 - cf_d))."""
    return np.asarray(np.sqrt(cf_y * cf_d / (1 - cf_d)))


def e_value(risk_ratio: float) -> float:
    """Return VanderWeele and Ding's (2017) E-value, RR + sqrt(RR (RR - 1))."""
    larger = max(risk_ratio, 1 / risk_ratio)
    return float(larger + np.sqrt(larger * (larger - 1)))


def model_residuals(arrays: FitArrays) -> Floats:
    """Return the fit's own residuals; or those of a regression in each arm, within blocks."""
    sample = arrays.sample
    own_residuals = arrays.fitted.model_residuals
    if own_residuals:
        return own_residuals()
    data = EstimationData.of(sample)
    blocks = arrays.blocks.of_row() if arrays.blocks else 0
    block_arms = 2 * blocks + sample.treated.astype(np.intp)
    size = block_arms.max() + 1
    outcome = arrays.fitted.values
    columns = np.vstack([outcome - outcome.mean(), data.covariates, data.regressors])
    totals = np.array([data.totals(block_arms, size, each) for each in columns])
    columns -= ratio(totals, data.totals(block_arms, size))[:, block_arms]
    for arm in (0, 1):
        own = np.flatnonzero(sample.treated == arm)
        root = 1 if sample.weights is None else np.sqrt(sample.weights[own])
        scaled = columns[:, own] * root
        varies = np.append(False, (scaled[1:] ** 2).mean(axis=1) > 1e-10)
        slopes = np.linalg.lstsq(scaled[varies].T, scaled[0], rcond=1e-7)[0]
        columns[0, own] -= slopes @ columns[varies][:, own]
    return columns[0]
