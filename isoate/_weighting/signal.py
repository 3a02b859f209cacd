"""The doubly robust signal: a pseudo-outcome whose mean, given covariates x, is the effect at x.

Following Semenova and Chernozhukov (2021), it is T * effect + the row's influence on the effect,
where T is its weight in the target population. Weights alone balance no slope, so it always comes
from the calibrated weights and their regression.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from isoate._calibration.regression import OutcomeDesign, Regression
from isoate._calibration.tilt import Tilt
from isoate._data.sample import Outcome
from isoate._util.arrays import Floats
from isoate._weighting.weighting import Weighting

_ALL = slice(None)


class Signal:
    """The ``values``, and each row's ``target`` weight. Both include the sampling weights."""

    def __init__(self, weighting: Weighting, outcome: Outcome, progress: bool | None) -> None:
        calibration = weighting.calibration([outcome], progress)
        self._fit = fit = weighting.calibrated_means(calibration, outcome)
        self.target = target = fit.target
        self.weights = calibration.weights
        # The influence values are centred so that the signal's mean is the effect.
        influence = np.diff(fit.jackknife(_ALL), axis=0)[0]
        level = fit.means[1] - fit.means[0] - influence.sum() / target.sum()
        self.values = influence + target * level
        self.drawn = DrawnSignal(fit.designs.chosen, calibration.tilt, outcome.centred)

    def in_sample(self) -> Floats:
        """Return the signal with in-sample residuals, in place of leave-one-out ones."""
        return _plain_signal(self._fit.regression, self.weights, self.target)

    def extra_noise(self) -> Floats:
        """Return the terms whose squares add the variance of selection and shrinkage."""
        return np.diff(self._fit.extra_noise(_ALL), axis=0)[0]

    def biases(self) -> Floats:
        """Return each row's part in each arm's bias, signed as it enters the effect.

        What clipping moved stays with the rows that were clipped. The rest is spread evenly.
        """
        fit = self._fit
        regression = fit.regression
        limited = np.array([fit.calibration.limited_predictions(regression, a) for a in (0, 1)])
        clipped = self.target * (limited - regression.predictions) * fit.varies[:, None]
        rest = fit.biases - clipped.mean(axis=1)
        return np.array([[-1.0], [1.0]]) * (clipped + rest[:, None] * self.target)


@dataclass(frozen=True)
class DrawnSignal:
    """Gives a draw's signal, on the sample's terms."""

    design: OutcomeDesign
    tilt: Tilt
    outcome: Floats

    def __call__(self, draw: Any) -> tuple[Floats, Floats]:
        """Fit the regression again. Return the signal, and the target's weights."""
        start = draw.starting_weights
        regression = Regression(draw.data, self.design, draw.data.on_these_rows(self.outcome))
        return _plain_signal(regression, self.tilt(start), start.target), start.target


def _plain_signal(regression: Regression, weights: Floats, target: Floats) -> Floats:
    """Return (2W - 1) w e + T (f_1 - f_0)."""
    control, treated = regression.predictions
    signs = np.where(regression.data.treated, 1, -1)
    return signs * weights * regression.residuals + target * (treated - control)
