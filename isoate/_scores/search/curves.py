"""Find where the outcome is a curve along one index of the covariates.

A search would spend a hundred products on such a curve. Along the score's index, this is the
regression on the propensity score that Xu and Otsu leave to future work.
"""

import numpy as np

from isoate._scores.search.atoms import Knots
from isoate._scores.search.score_test import beyond, joint_p_value, less_projection
from isoate._util.arrays import Floats, Ints

_LEVEL = 0.001
_MOST_STEPS = 8


class CurveSearch:
    """Fits outcome = linear terms + a linear spline of (direction @ covariates).

    ``covariates`` are whitened, and ``linear`` spans them, the treatment and a constant.
    """

    def __init__(
        self,
        covariates: Floats,
        linear: Floats,
        outcome: Floats,
        weights: Floats | None,
        clusters: Ints | None,
    ) -> None:
        self._covariates, self._clusters = covariates, clusters
        self._root = np.ones(len(outcome)) if weights is None else np.sqrt(weights)
        self._known = beyond(linear * self._root, np.empty((0, len(outcome))))
        self._outcome = outcome * self._root
        self._residuals = less_projection(self._outcome, self._known)

    def along(self, start: Floats, own_share: Floats | float = 0.0) -> tuple[Floats, Floats] | None:
        """Return a curve's direction and knots, or None if there is no curve near ``start``.

        ``own_share`` is the part of each row's index that its own outcome put there. The test
        takes it out, to first order. A curve that passes joins the linear terms.
        """
        length = np.linalg.norm(start)
        is_fitted = self._residuals @ self._residuals <= 1e-12 * (self._outcome @ self._outcome)
        if is_fitted or not length:
            return None
        hinges = self._hinges(start @ self._covariates / length)[1]
        slopes = 1.0 * (hinges > 0)
        hinges -= (slopes - slopes.mean(axis=1, keepdims=True)) * own_share * self._root / length
        if not self._passes(beyond(hinges, self._known), self._residuals):
            return None
        direction = self._refined(start / length)
        knots, hinges = self._hinges(direction @ self._covariates)
        added = beyond(hinges, self._known)
        self._known = np.vstack([self._known, added])
        self._residuals = less_projection(self._residuals, added)
        return direction, knots

    def own_share(self) -> Floats:
        """Return how far each row's own outcome moves its fitted value: h e / (1 - h)."""
        leverage = np.mean(self._known**2, axis=0) * len(self._known) / len(self._root)
        return self._residuals / self._root * leverage / (1 - leverage).clip(1e-6)

    def _hinges(self, index: Floats) -> tuple[Floats, Floats]:
        # As with a histogram's bins, the best number grows as the cube root of the rows.
        count = round(0.7 * len(index) ** (1 / 3))
        shares = (np.arange(count) + 0.5) / count
        knots = np.array(Knots(index.round(9)).at(shares))  # rounding must not part tied rows
        return knots, np.maximum(index - knots[:, None], 0) * self._root

    def _passes(self, white: Floats, residuals: Floats) -> bool:
        return joint_p_value(white * residuals, self._clusters) < _LEVEL

    def _fit(self, direction: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the spline's columns net of the linear terms, its slope, and the residuals."""
        hinges = self._hinges(direction @ self._covariates)[1]
        net = less_projection(hinges, self._known)
        coefficients = np.linalg.lstsq(net.T, self._residuals, rcond=1e-7)[0]
        return net, coefficients @ (hinges > 1e-8), self._residuals - coefficients @ net

    def _refined(self, direction: Floats) -> Floats:
        """Turn the index by Gauss-Newton steps, as projection pursuit does, while they pass."""
        spline, slope, residuals = self._fit(direction)
        for _ in range(_MOST_STEPS):
            across = self._covariates - np.outer(direction, direction @ self._covariates)
            gradient = less_projection(across * slope * self._root, self._known)
            gradient = less_projection(gradient, beyond(spline, self._known[:0]))
            information = gradient @ gradient.T
            # A direction that the curve barely depends on must not take a long step.
            ridge = 1e-3 * np.trace(information) / len(information) + 1e-300
            scaled = np.linalg.cholesky(information + ridge * np.eye(len(information)))
            white = np.linalg.inv(scaled) @ gradient
            if not self._passes(white, residuals):
                break
            step = np.linalg.solve(scaled.T, white @ residuals)
            for size in (1, 1 / 2, 1 / 4):
                turned = (direction + size * step) / np.linalg.norm(direction + size * step)
                fit = self._fit(turned)
                if fit[2] @ fit[2] < residuals @ residuals:
                    direction, (spline, slope, residuals) = turned, fit
                    break
            else:
                break
        return direction
