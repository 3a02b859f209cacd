"""The outcome's moments given the score, from rows that are near on it (Abadie and Imbens)."""

import numpy as np

from isoate._data.sample import EstimationData
from isoate._estimators.distance.matches import Matches
from isoate._estimators.distance.windows import Windows
from isoate._matching.options import ESTIMANDS
from isoate._util.arrays import Floats, ratio
from isoate._weighting.logit import Score

_NEIGHBOURS = 2


class LocalMoments:
    """Moments in each arm, at the score of every row that was neither trimmed nor lost.

    Derivatives are those of the two means by the score's coefficients. With a ``radius``,
    all rows within it are neighbours.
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
        """Return each row's outcome variance in its own arm."""
        variances = np.zeros(len(self._outcome))
        for arm, windows in enumerate(self._windows):
            own = self._data.treated[self._rows] == arm
            spread = _covariances(windows, self._outcome, self._outcome).clip(0)
            # A row that is alone in its arm of an exact stratum borrows the arm's variance.
            lenders = own & (windows.sizes > 1)
            if lenders.any():
                spread[~lenders] = spread[lenders].mean()
            variances[self._rows[own]] = spread[own]
        return variances

    def imbalance(self, values: Floats) -> Floats:
        """Return how matched means move, as a wrong score leaves covariates unequal."""
        design = self._score.design
        probabilities = self._score.by_arm[:, self._rows]
        # A score that rules an arm out has a density that is smaller still.
        per_probability = ratio(self._density, np.where(probabilities > 1e-100, probabilities, 0.0))
        derivatives = [
            [_covariances(windows, column, values) @ weights for column in design]
            for windows, weights in zip(self._windows, per_probability, strict=True)
        ]
        return np.array(derivatives) * (np.array([1.0, -1.0]) * self._in_target[::-1])[:, None]

    def imbalance_across_index(self) -> Floats:
        """Return the outcome's ``imbalance`` net of its trend along the index.

        Wide windows hold that trend, but stretching the index changes no row's rank.
        """
        coefficients = self._score.coefficients
        total = self.imbalance(self._outcome)
        trend = self.imbalance(self._score.index)
        spread = trend @ coefficients
        slopes = (total @ coefficients) / np.where(np.abs(spread) > 1e-10, spread, np.inf)
        return total - slopes[:, None] * trend

    def population(self) -> Floats:
        """Return how the truth moves, as the score decides who is in the target population."""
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
        """Leave a row out of its own mean, or its covariates would count twice."""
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
