"""Nearest-neighbour estimates of moments given the score (Abadie and Imbens 2016)."""

import numpy as np

from isoate._data.sample import EstimationData
from isoate._estimators.distance.matches import Matches, Windows
from isoate._matching.options import ESTIMANDS
from isoate._util.arrays import Floats, ratio
from isoate._weighting.logit import Score

_NEIGHBOURS = 2


class LocalMoments:
    """Each arm's conditional moments, at the score of every row that is in the matched sample.

    They are estimated from the two nearest rows of the arm, or from all within ``radius``.
    Derivatives are those of the two means with respect to the score's coefficients, and have shape
    (2, coefficients).
    """

    def __init__(
        self,
        data: EstimationData,
        outcome: Floats,
        score: Score,
        matches: Matches,
        estimand: str,
        radius: float = 0.0,
    ) -> None:
        self._data = data
        self._outcome = outcome
        self._score = score
        self._matches = matches
        self._in_target = np.array(ESTIMANDS[estimand].needs_match, dtype=float)
        present = matches.kept.copy()
        present[matches.lost] = False
        rows = np.flatnonzero(present)
        self._rows = rows = rows[score.values[rows].argsort()]  # sorted searches stay in the cache
        self._density = data.weigh(score.density)[rows] / matches.target_weight
        self._windows = [pool.nearest(rows, _NEIGHBOURS, least=radius) for pool in matches.pools]

    def variances(self) -> Floats:
        """Return Var(y | score, own arm) for each row."""
        variances = np.zeros(len(self._outcome))
        for arm, windows in enumerate(self._windows):
            own = self._data.treated[self._rows] == arm
            spread = _covariances(windows, self._outcome, self._outcome).clip(0)
            # A row that is alone in its arm of an exact stratum gets the arm's mean variance.
            has_neighbours = own & (windows.sizes > 1)
            if has_neighbours.any():
                spread[~has_neighbours] = spread[has_neighbours].mean()
            variances[self._rows[own]] = spread[own]
        return variances

    def imbalance(self, values: Floats) -> Floats:
        """Return the derivative of the matched means of ``values``, for a fixed target population.

        Up to its sign, it is E[f Cov(x, values | score, arm) / P(arm | x)], where f is the link's
        density. It is zero for an arm that supplies no matches.
        """
        design = self._score.design
        probabilities = self._score.by_arm[:, self._rows]
        # Where a probability underflows, so does the density: take their ratio as zero.
        per_probability = ratio(self._density, np.where(probabilities > 1e-100, probabilities, 0.0))
        derivatives = [
            [_covariances(windows, column, values) @ weights for column in design]
            for windows, weights in zip(self._windows, per_probability, strict=True)
        ]
        return np.array(derivatives) * (np.array([1.0, -1.0]) * self._in_target[::-1])[:, None]

    def imbalance_across_index(self) -> Floats:
        """Return the outcome's ``imbalance``, less the part due to its linear trend in the index.

        Within a wide radius that trend adds to Cov(x, y). But the derivative along the coefficients
        themselves should be zero, since rescaling the index does not reorder the rows.
        """
        coefficients = self._score.coefficients
        total = self.imbalance(self._outcome)
        trend = self.imbalance(self._score.index)
        spread = trend @ coefficients
        slopes = (total @ coefficients) / np.where(np.abs(spread) > 1e-10, spread, np.inf)
        return total - slopes[:, None] * trend

    def population(self) -> Floats:
        """Return the derivative of the true means, through who is in the target population.

        For the ATT, it is E[f (x (E[y | score, arm] - mean) + Cov(x, y | score, arm))] /
        P(treated). It has the opposite sign for the ATC, and is zero for the ATE.
        """
        design = self._score.design
        rows = self._rows
        outcome = self._outcome
        derivatives = np.zeros((2, len(design)))
        sign = self._in_target[1] - self._in_target[0]
        for arm, windows in enumerate(self._windows if sign else ()):
            gaps = self._means_of_others(arm) - self._matches.potential_means[arm]
            gaps *= windows.sizes > 0
            for at, column in enumerate(design):
                moment = column[rows] * gaps + _covariances(windows, column, outcome)
                derivatives[arm, at] = sign * self._density @ moment
        return derivatives

    def _means_of_others(self, arm: int) -> Floats:
        """Return E[y | score, arm], without the row itself, whose y is correlated with its x."""
        rows = self._rows
        outcome = self._outcome
        windows = self._windows[arm]
        means = ratio(windows.sums(outcome), windows.sizes)
        own = np.flatnonzero((self._data.treated[rows] == arm) & (windows.sizes > 1))
        wider = self._matches.pools[arm].nearest(rows[own], _NEIGHBOURS + 1)
        means[own] = (wider.sums(outcome) - outcome[rows[own]]) / (wider.sizes - 1)
        return means


def _covariances(windows: Windows, column: Floats, values: Floats) -> Floats:
    """Return each window's sample covariance; zero where it has under two rows."""
    means = ratio(windows.sums(values), windows.sizes)
    return ratio(windows.sums(column * values) - windows.sums(column) * means, windows.sizes - 1)
