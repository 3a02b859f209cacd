"""A weighted least-squares fit whose columns come and go."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from isoate._scores.search.score_test import design_effect, score_statistic
from isoate._util.arrays import Floats, Ints

_COLLINEAR = 1e-6
# A robust statistic is noisy, so it need reach only this share of the penalty.
_ROBUST_SHARE = 0.6
_MOST_REFUSALS = 40


class LeastSquares:
    """Regress ``response`` on ``columns``, which are both scaled by the weights' root.

    ``noise`` is the residual variance; None has it estimated. A gain is the fall in the
    residual sum of squares, over that.
    """

    def __init__(
        self, columns: Floats, response: Floats, ridge: float, noise: float | None
    ) -> None:
        self.columns, self._response, self._ridge, self._noise = columns, response, ridge, noise
        gram = columns @ columns.T
        gram[np.diag_indices_from(gram)] += ridge
        self._inverse = cho_solve(cho_factor(gram, check_finite=False), np.eye(len(gram)))
        self._totals = columns @ response
        self._solve()

    def t_squares(self) -> Floats:
        """Return each column's squared t statistic."""
        return self._coefficients**2 / np.diag(self._inverse) / self.noise

    def drop(self, position: int) -> None:
        """Take one column out. Call :meth:`keep` when the last has gone."""
        along = self._inverse[position].copy()
        self._coefficients -= along * (self._coefficients[position] / along[position])
        self._inverse -= np.outer(along, along / along[position])
        self._inverse[position, position] = 1.0

    def keep(self, positions: Ints) -> None:
        """Forget the columns that were dropped."""
        self.columns, self._totals = self.columns[positions], self._totals[positions]
        self._inverse = self._inverse[np.ix_(positions, positions)]
        self._solve()

    def swap_gains(self, candidates: Floats, positions: Ints) -> Floats:
        """Return what each candidate would gain in place of the column at its position."""
        slopes, spreads, totals = self._orthogonalised(candidates)[1:]
        own, diagonal = slopes[np.arange(len(positions)), positions], np.diag(self._inverse)
        coefficients, diagonal = self._coefficients[positions], diagonal[positions]
        freed = spreads + own**2 / diagonal
        gains = (totals + own * coefficients / diagonal) ** 2 / np.maximum(freed, 1e-300)
        usable = freed > _COLLINEAR * np.einsum("ij,ij->i", candidates, candidates)
        return (np.where(usable, gains, 0.0) - coefficients**2 / diagonal) / self.noise

    def additions(
        self, candidates: Floats, penalties: Floats, favour: Floats, clusters: Ints | None
    ) -> Iterator[int]:
        """Yield candidates, best first, while each beats its penalty given those before it.

        ``favour`` settles ties. A candidate must also pass by its robust score statistic, so
        that a few rows, events or clusters do not buy terms.
        """
        crossed, slopes, spreads, totals = self._orthogonalised(candidates)
        least = _COLLINEAR * np.einsum("ij,ij->i", candidates, candidates) + 2 * self._ridge
        residuals, noise, first, refused = self.residuals, self.noise, 0.0, 0
        added, along = np.empty((0, len(residuals))), np.empty((0, len(candidates)))
        while refused < _MOST_REFUSALS:
            gains = np.where(spreads > least, totals**2 / np.maximum(spreads, least), 0.0) / noise
            best = int((gains * favour - penalties).argmax())
            if gains[best] <= max(penalties[best], first / 10):
                return
            length = np.sqrt(spreads[best])
            unit = candidates[best] - slopes[best] @ self.columns - along[:, best] @ added
            unit /= length
            size = totals[best] / length
            remaining = residuals - size * unit
            if (
                score_statistic(unit * residuals, clusters) <= _ROBUST_SHARE * penalties[best]
                or gains[best] <= design_effect(unit * remaining, clusters) * penalties[best]
            ):
                least[best], refused = np.inf, refused + 1
                continue
            yield best
            overlap = candidates @ candidates[best] - crossed @ slopes[best]
            overlap = (overlap - along[:, best] @ along) / length
            totals, spreads = totals - size * overlap, spreads - overlap**2
            added, along = np.vstack([added, unit]), np.vstack([along, overlap])
            least[best], residuals, first = np.inf, remaining, first or gains[best]

    def _solve(self) -> None:
        self._coefficients = self._inverse @ self._totals
        self.residuals = self._response - self._coefficients @ self.columns
        freedom = max(len(self.residuals) - len(self.columns), 1)
        # Where the fit is exact, what remains is rounding and must not look like signal.
        least = 1e-12 * (self._response @ self._response) + 1e-300
        self.noise = self._noise or max(self.residuals @ self.residuals, least) / freedom

    def _orthogonalised(self, candidates: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        crossed = candidates @ self.columns.T
        slopes = crossed @ self._inverse
        spreads = np.einsum("ij,ij->i", candidates, candidates) + self._ridge
        spreads -= np.einsum("ij,ij->i", crossed, slopes)
        return crossed, slopes, spreads, candidates @ self.residuals
