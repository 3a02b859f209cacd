"""Tilt weights until they balance what a regression predicts (Wu and Sitter 2001).

For arm a, let f be the regression's prediction for that arm on every row, s its residual standard
deviation, and x the user's whitened columns.

1. Limit f to about the range that it takes on the arm's own rows; see `limited_predictions`.
2. Multiply the weights by exp(lambda f / s + gamma'x), with a ridge of 1/N on lambda; see `tilt`.

If the weights w give f its mean under the target's weights T, then

    mean(w y) = mean(T f) + mean(w (y - f)),

so the plain weighted mean is the augmented (AIPW) estimate.
"""

from collections.abc import Sequence

import numpy as np

from isoate._calibration import tuning
from isoate._calibration.regression import Regression, SearchedDesigns
from isoate._calibration.tilt import StartingWeights, Tilt
from isoate._data.sample import Outcome
from isoate._util.arrays import Flags, Floats, ratio, weighted_means

_ROUNDING = 1e-9  # relative tolerance, so that identical rows fall on the same side of a limit
_LEAST_RIDGE = 1e-8  # an exact fit would get a ridge of 0, and lambda might then be infinite


class Calibration:
    """Weights that balance the predicted values of one or more outcomes.

    ``weights`` are the sample's, and ``tilt`` recomputes them in a bootstrap draw. ``designs`` has
    one entry for each outcome.
    """

    def __init__(
        self,
        start: StartingWeights,
        outcomes: Sequence[Outcome],
        designs: Sequence[SearchedDesigns],
        keeps_blocks: bool,
    ) -> None:
        self.start = start
        self._outcomes = outcomes
        self._designs = designs
        self._regressions = list(map(self._regress, outcomes, designs))

        data = start.data
        columns = np.zeros((2, len(outcomes), len(data.treated)))
        ridges = np.full((2, data.n_own + len(outcomes)), tuning.COLUMN_RIDGE)
        for at, regression in enumerate(self._regressions):
            for arm in np.flatnonzero(self.varies(regression.outcome)).tolist():
                predicted = self.limited_predictions(regression, arm)
                spread = predicted.std()
                if spread > _ROUNDING * regression.outcome.std():
                    # The same as a ridge of 1 on f / s, but well conditioned where s is tiny.
                    columns[arm, at] = predicted / spread
                    ridge = regression.residual_variance / spread**2
                    ridges[arm, data.n_own + at] = max(ridge, _LEAST_RIDGE)
        self.tilt = Tilt(columns, ridges, keeps_blocks)
        self.weights = self.tilt(start)

    def regression_of(self, outcome: Outcome) -> tuple[Regression, SearchedDesigns]:
        """Regress any outcome, on the terms of the balanced outcome most correlated with it."""
        for at, balanced in enumerate(self._outcomes):
            if balanced is outcome:
                return self._regressions[at], self._designs[at]
        wanted = self._standardised(outcome)
        correlations = [abs(wanted @ self._standardised(each)) for each in self._outcomes]
        designs = self._designs[int(np.argmax(np.round(correlations, 9)))]
        return self._regress(outcome, designs), designs

    def varies(self, outcome: Floats) -> Flags:
        """Tell whether an outcome varies in each arm. If not, no weights can move its mean."""
        return np.array([np.ptp(outcome[self._own_rows(arm)]) > 0 for arm in (0, 1)])

    def limited_predictions(self, regression: Regression, arm: int) -> Floats:
        """Clip an arm's predictions to their range on its own rows, plus a margin at each end.

        Otherwise one extrapolated prediction, say of a cubic term, would pull all the weight to the
        arm's most extreme row. There are two candidate margins: half the range, and the distance to
        the row's prediction from a linear regression. The second keeps a linear outcome unbiased. A
        row gets the larger of the two, or the smaller if over 5% of the target is out of range.
        """
        predicted = regression.predictions[arm]
        own = predicted[self._own_rows(arm)]
        low = own.min()
        high = own.max()
        if regression.is_exact:  # with no residual, a prediction can be trusted anywhere
            return predicted
        extrapolates = self.share_beyond_range(regression, arm) > tuning.MUCH_BEYOND
        choose = np.minimum if extrapolates else np.maximum
        linear = regression.linear_predictions[arm]
        below = choose(tuning.MARGIN * (high - low), (low - linear).clip(0))
        above = choose(tuning.MARGIN * (high - low), (linear - high).clip(0))
        return predicted.clip(low - below, high + above)

    def share_beyond_range(self, regression: Regression, arm: int) -> float:
        """Return the share of the target whose prediction is outside the arm's own range."""
        predicted = regression.predictions[arm]
        own = predicted[self._own_rows(arm)]
        rounding = _ROUNDING * np.ptp(predicted)
        is_outside = (predicted < own.min() - rounding) | (predicted > own.max() + rounding)
        return float(self.start.target @ is_outside / self.start.data.n_rows)

    def _own_rows(self, arm: int) -> Flags:
        return (self.start.data.treated == arm) & (self.start.weights > 0)

    def _standardised(self, outcome: Outcome) -> Floats:
        """Centre an outcome in each arm, and scale it to length 1."""
        treated = self.start.data.treated
        means = weighted_means(outcome.centred, self.start.weights, treated)
        centred = outcome.centred - means.take(treated)
        return ratio(centred, float(np.linalg.norm(centred)))

    def _regress(self, outcome: Outcome, designs: SearchedDesigns) -> Regression:
        return Regression(self.start.data, designs.chosen, outcome.centred)
