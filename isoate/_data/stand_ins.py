"""Reweight a sample to represent other rows: those with no outcome, or a target population.

A *transfer* moves the weight of the rows to be represented (the *givers*, such as nonrespondents)
to similar rows of the sample (the *takers*, such as respondents). A taker with weight u, covariates
z and exact stratum c gains u exp(eta), where eta = gamma'z + alpha_c. The coefficients b = (gamma,
alpha) minimise the convex loss

    sum_takers u exp(eta) - sum_givers u eta + sum_j ridge_j b_j^2 / 2.

Without the ridge penalty, the first-order conditions are

    sum_takers u exp(eta) z = sum_givers u z,

and the same for each stratum's indicator. This is calibration by raking (Deville and Sarndal 1992).
For a missing outcome, 1 + exp(eta) is the inverse probability of response under a logit (Graham,
Pinto and Egel 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from isoate._util.arrays import Flags, Floats, Ints, cross_products, ratio
from isoate._util.newton import NewtonStep, minimise

if TYPE_CHECKING:
    from isoate._data.sample import Rows, Units

# The penalty on alpha_c. It is small, so that each stratum's total is nearly matched. It is not
# zero, since a small stratum may have no exact solution.
_STRATUM_RIDGE = 0.1
# Newton's method takes one last step once its decrement is below this share of the loss.
_TOLERANCE = 1e-12
_BOOTSTRAP_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Transfer:
    """One raking step, which moves the weight of the ``givers`` to the ``takers``.

    Attributes
    ----------
    takers, givers
        Positions among the population's rows.
    columns, strata
        z and c, for the takers and then the givers. The first column is a constant.
    ridges
        The ridge penalty on each element of gamma.
    keeps_own
        True for a missing outcome, where a taker ends with the weight u (1 + exp(eta)). False for
        a target population, where it ends with u exp(eta).
    coefficients
        gamma, and then alpha.
    """

    takers: Ints
    givers: Ints
    columns: Floats
    strata: Ints
    ridges: Floats
    keeps_own: bool
    coefficients: Floats

    def fitted(self, weights: Floats, tolerance: float = _TOLERANCE) -> "Transfer":
        """Minimise the loss for the population's ``weights``, starting from these coefficients."""
        n_takers = len(self.takers)
        given = weights[self.givers]
        ridges = np.append(self.ridges, np.full(self.strata.max() + 1, _STRATUM_RIDGE))
        target_totals = self._totals(given, slice(n_takers, None))

        def evaluate(at: Floats) -> tuple[float, NewtonStep]:
            gains = weights[self.takers] * np.exp(self._index(at)[:n_takers])
            descent = target_totals - self._totals(gains, slice(n_takers)) - ridges * at
            loss = gains.sum() - target_totals @ at + ridges @ at**2 / 2
            return loss, lambda: (descent, _Hessian(self, gains).solve(descent))

        found, _ = minimise(evaluate, self.coefficients, relative=tolerance)
        return replace(self, coefficients=found)

    def __call__(self, weights: Floats) -> Floats:
        """Return the population's weights after the transfer."""
        after = weights.copy()
        after[self.takers] *= self.keeps_own + self._odds
        after[self.givers] = 0.0
        return after

    def chained(self, derivatives: Floats, weights: Floats) -> Floats:
        """Apply the chain rule: turn derivatives by the new weights into those by the old ones.

        Each row d of ``derivatives`` belongs to one estimate. Let g be the fitted values from
        regressing d on z and the strata among the takers, with weights u exp(eta). The result is

            g                                     for a giver,
            keeps_own * d + exp(eta) (d - g) / s  for a taker,

        where s = sqrt((1 - h) (1 - h_c)). The factor 1 - h is HC2's, with h the taker's leverage.
        The factor 1 - h_c, with h_c its leverage on its stratum's intercept, is there because the
        stratum's givers all share the noise in that intercept, but are treated as independent.
        """
        n_takers = len(self.takers)
        gains = weights[self.takers] * self._odds
        hessian = _Hessian(self, gains)
        hc2_divisor = np.sqrt((1 - hessian.leverages()).prod(axis=0).round(9).clip(0))
        before = derivatives.copy()
        for row in before:
            own = row[self.takers]
            fitted = self._index(hessian.solve(self._totals(gains * own, slice(n_takers))))
            residuals = ratio(own - fitted[:n_takers], hc2_divisor)
            row[self.takers] = self.keeps_own * own + self._odds * residuals
            row[self.givers] = fitted[n_takers:]
        return before

    @cached_property
    def _odds(self) -> Floats:
        """exp(eta) for each taker. For a missing outcome, these are the odds of nonresponse."""
        return np.exp(self._index(self.coefficients)[: len(self.takers)])

    def _index(self, coefficients: Floats) -> Floats:
        """Return eta = gamma'z + alpha_c, for the takers and then the givers."""
        slopes, levels = np.split(coefficients, [len(self.columns)])
        return slopes @ self.columns + levels.take(self.strata)

    def _totals(self, values: Floats, rows: slice) -> Floats:
        """Return the sum of ``values`` times z, and then their sum in each stratum."""
        by_stratum = np.bincount(self.strata[rows], values, self.strata.max() + 1)
        return np.append(self.columns[:, rows] @ values, by_stratum)


class _Hessian:
    """The Hessian of a transfer's loss, in a form that is cheap to invert with many strata.

    Its block for alpha is diagonal. So, as in a regression with fixed effects, z is centred within
    strata, and only the Schur complement, whose size is that of gamma, is inverted.
    """

    def __init__(self, transfer: Transfer, gains: Floats) -> None:
        count = len(gains)
        self._gains = gains
        self._columns = columns = transfer.columns[:, :count]
        self._strata = transfer.strata[:count]
        n_strata = transfer.strata.max() + 1
        self._diagonal = np.bincount(self._strata, gains, n_strata) + _STRATUM_RIDGE
        by_stratum = sparse.csr_array(
            (gains, self._strata, np.arange(count + 1)), (count, n_strata)
        )
        crossed = columns @ by_stratum
        self._means = crossed / self._diagonal
        within = cross_products(columns, gains) - self._means @ crossed.T
        self._inverse = np.linalg.inv(within + np.diag(transfer.ridges))

    def solve(self, values: Floats) -> Floats:
        """Return H^-1 values."""
        column_part, stratum_part = np.split(values, [len(self._columns)])
        slopes = self._inverse @ (column_part - self._means @ stratum_part)
        return np.append(slopes, stratum_part / self._diagonal - slopes @ self._means)

    def leverages(self) -> Floats:
        """Return two rows: each taker's leverage h, and the part h_c due to its stratum."""
        centred = self._columns - self._means[:, self._strata]
        on_slopes = np.einsum("ij,ij->j", self._inverse @ centred, centred)
        on_stratum = 1 / self._diagonal[self._strata]
        return self._gains * np.array([on_slopes + on_stratum, on_stratum])


@dataclass(frozen=True)
class StandIns:
    """A population, and the ``transfers`` that move all of its weight to the sample's rows.

    Attributes
    ----------
    rows, units, treated, exact, weights
        The population's rows, with their sampling units, arms, exact strata and sampling weights.
        Those of a target are numbered after the study's.
    places
        The positions of the sample's rows among the population's.
    """

    rows: "Rows"
    units: "Units"
    treated: Flags
    exact: Ints | None
    weights: Floats
    places: Ints
    transfers: Sequence[Transfer]

    @cached_property
    def _stages(self) -> list[Floats]:
        """The population's weights before each transfer, and then after all."""
        stages = [self.weights]
        for transfer in self.transfers:
            stages.append(transfer(stages[-1]))
        return stages

    @property
    def sample_weights(self) -> Floats:
        """The final weights of the sample's rows."""
        return self._stages[-1][self.places]

    def placed(self, values: np.ndarray) -> np.ndarray:
        """Expand values on the sample's rows to the population's rows, with zero elsewhere."""
        found = np.zeros((*values.shape[:-1], len(self.weights)), dtype=values.dtype)
        found[..., self.places] = values
        return found

    def influence(self, values: Floats) -> Floats:
        """Correct influence values for the estimation of the weights.

        ``values`` are the sample's weighted influence values with the weights taken as known. The
        result has one for each row of the population.
        """
        derivatives = self.placed(values / self.sample_weights)
        for transfer, weights in zip(self.transfers[::-1], self._stages[-2::-1], strict=True):
            derivatives = transfer.chained(derivatives, weights)
        return derivatives * self.weights

    def in_a_draw(self, multipliers: Floats) -> Floats:
        """Refit the transfers in a bootstrap draw, which multiplies the population's weights.

        Return each row's final weight in the draw, divided by its final weight in the original fit.
        """
        weights = self.weights * multipliers
        for transfer in self.transfers:
            if weights[transfer.takers].any() and weights[transfer.givers].any():
                weights = transfer.fitted(weights, _BOOTSTRAP_TOLERANCE)(weights)
        return ratio(weights, self._stages[-1])
