"""Weights by which a sample stands for other rows: those with no outcome, or a target population.

A *transfer* moves the weight u of some rows, the givers, to like rows, the takers. A taker gains
u exp(eta), where eta = gamma'z + alpha_c has its columns z and its exact stratum c. The
coefficients minimise the convex

    sum over takers of u exp(eta) - sum over givers of u eta + sum of ridge * coefficient^2 / 2.

So, but for the ridge, what the takers gain has the givers' total, in z and in each stratum. This is
calibration by raking (Deville and Sarndal 1992). For a missing outcome, 1 + exp(eta) is the inverse
of a logit's chance of response (Graham, Pinto and Egel 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from isoate._util.arrays import Flags, Floats, Ints, Solver, cross_products, minimise, ratio

if TYPE_CHECKING:
    from isoate._data.sample import Rows, Units

# Small, so that a stratum keeps nearly all of its total. It is not zero, since a small stratum's
# takers may all be unlike its givers.
_STRATUM_RIDGE = 0.1
# Newton decrements, as shares of the loss. One more step follows each.
_SOLVED = 1e-12
_SOLVED_IN_A_DRAW = 1e-4


@dataclass(frozen=True)
class Transfer:
    """How the weight of the ``givers`` goes to the ``takers``. Both are places in a population.

    Attributes
    ----------
    columns, strata
        z and c, for the takers and then the givers. The first column is a constant.
    ridges
        One for each column.
    keeps_own
        Whether a taker keeps its own weight too. It does not, if the givers are the whole target.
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

    def fitted(self, weights: Floats, tolerance: float = _SOLVED) -> "Transfer":
        """Solve for some weights of the population, starting from these coefficients."""
        n_takers = len(self.takers)
        given = weights[self.givers]
        ridges = np.append(self.ridges, np.full(self.strata.max() + 1, _STRATUM_RIDGE))
        wanted = self._totals(given, slice(n_takers, None))

        def evaluate(at: Floats) -> tuple[float, Floats, Solver]:
            with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows is halved
                gains = weights[self.takers] * np.exp(self._index(at)[:n_takers])
                loss = np.nan_to_num(gains.sum() - wanted @ at + ridges @ at**2 / 2, nan=np.inf)
                descent = wanted - self._totals(gains, slice(n_takers)) - ridges * at
            return loss, descent, lambda values: _Hessian(self, gains).solve(values)

        start = self.coefficients
        loss, descent, solve = evaluate(start)
        found, _ = minimise(evaluate, start, loss, solve(descent), len(weights), tolerance)
        return replace(self, coefficients=found)

    def __call__(self, weights: Floats) -> Floats:
        """Return the population's weights after the transfer."""
        after = weights.copy()
        after[self.takers] *= self.keeps_own + self._odds
        after[self.givers] = 0.0
        return after

    def chained(self, derivatives: Floats, weights: Floats) -> Floats:
        """Turn derivatives d by the new weights into those by the old ``weights``.

        Let g be the regression of d on z and c among the takers, weighted by their gains. A giver
        gets g, and a taker's gain counts exp(eta) (d - g) in place of exp(eta) d. That residual is
        divided by sqrt(1 - its leverage), as in HC2, and again for its leverage on its stratum: the
        givers there share that noise, but count as independent.
        """
        n_takers = len(self.takers)
        gains = weights[self.takers] * self._odds
        hessian = _Hessian(self, gains)
        remainder = np.sqrt((1 - hessian.leverages()).prod(axis=0).round(9).clip(0))
        before = derivatives.copy()
        for row in before:
            own = row[self.takers]
            fitted = self._index(hessian.solve(self._totals(gains * own, slice(n_takers))))
            residuals = ratio(own - fitted[:n_takers], remainder)
            row[self.takers] = self.keeps_own * own + self._odds * residuals
            row[self.givers] = fitted[n_takers:]
        return before

    @cached_property
    def _odds(self) -> Floats:
        return np.exp(self._index(self.coefficients)[: len(self.takers)])

    def _index(self, coefficients: Floats) -> Floats:
        slopes, levels = np.split(coefficients, [len(self.columns)])
        return slopes @ self.columns + levels.take(self.strata)

    def _totals(self, values: Floats, rows: slice) -> Floats:
        by_stratum = np.bincount(self.strata[rows], values, self.strata.max() + 1)
        return np.append(self.columns[:, rows] @ values, by_stratum)


class _Hessian:
    """That of a transfer's loss. The strata's block is diagonal, and is eliminated first."""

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
        """Multiply by the inverse."""
        of_columns, of_strata = np.split(values, [len(self._columns)])
        slopes = self._inverse @ (of_columns - self._means @ of_strata)
        return np.append(slopes, of_strata / self._diagonal - slopes @ self._means)

    def leverages(self) -> Floats:
        """Return each taker's whole leverage, and then that on its stratum's effect."""
        centred = self._columns - self._means[:, self._strata]
        on_slopes = np.einsum("ij,ij->j", self._inverse @ centred, centred)
        on_stratum = 1 / self._diagonal[self._strata]
        return self._gains * np.array([on_slopes + on_stratum, on_stratum])


@dataclass(frozen=True)
class StandIns:
    """A population, and the ``transfers`` that leave all of its weight with a sample.

    Attributes
    ----------
    rows, units, treated, exact, weights
        The population's rows, with their sampling units, arms, exact strata and sampling weights.
        Those of a target are numbered after the study's.
    places
        Where the sample's rows stand among them.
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
        """The weights that the sample's rows end with."""
        return self._stages[-1][self.places]

    def placed(self, values: np.ndarray) -> np.ndarray:
        """Bring values of the sample's rows to the population's, with zero for the others."""
        found = np.zeros((*values.shape[:-1], len(self.weights)), dtype=values.dtype)
        found[..., self.places] = values
        return found

    def influence(self, values: Floats) -> Floats:
        """Turn weighted influence values that take the weights as known into the population's."""
        derivatives = self.placed(values / self.sample_weights)
        for transfer, weights in zip(self.transfers[::-1], self._stages[-2::-1], strict=True):
            derivatives = transfer.chained(derivatives, weights)
        return derivatives * self.weights

    def in_a_draw(self, multipliers: Floats) -> Floats:
        """Solve again with the population's weights multiplied, and return the new multipliers."""
        weights = self.weights * multipliers
        for transfer in self.transfers:
            if weights[transfer.takers].any() and weights[transfer.givers].any():
                weights = transfer.fitted(weights, _SOLVED_IN_A_DRAW)(weights)
        return ratio(weights, self._stages[-1])
