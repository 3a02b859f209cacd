"""A Cox model for censoring in one arm.

A row's chance of being uncensored just before s is G(s) = exp(-L(s) r), where L is the baseline
cumulative hazard and r = exp(x'gamma). With delayed entry at e, L(s) - L(e) stands for L(s). The
model is fitted under the matching weights, so whatever follows from it is a function of those
weights alone, and has an exact derivative by each.
"""

import numpy as np

from isoate._designs.survival.risk_sets import RiskSets, head_sums, tail_sums
from isoate._util.arrays import Flags, Floats, cross_products, effective_size
from isoate._util.newton import NewtonStep, minimise
from isoate.exceptions import OverlapError


class CensoringModel:
    """One arm's fit. Rows are in order of time, and at one time those with an event come first.

    A row at risk at a censoring time stays with chance exp(-u), where u = r times L's jump there.
    That is the likelihood of Prentice and Gloeckler (1978), which is exact however many rows leave
    at once. The whitened ``columns``' coefficients have a normal prior of precision ``ridge``.
    """

    def __init__(
        self,
        time: Floats,
        censored: Flags,
        columns: Floats,
        weights: Floats,
        ridge: float = 1.0,
        entry: Floats | None = None,
    ) -> None:
        self.weights = weights
        self._columns = columns - columns.mean(axis=1, keepdims=True)

        def staying(times: Floats) -> RiskSets:
            starts = None if entry is None else times.searchsorted(entry, "right")
            return RiskSets(times.searchsorted(time), starts, len(times))

        # A time at which everyone leaves says nothing, and nobody is weighted for it.
        times = np.unique(time[censored])
        self._times = times[staying(times).over_rows(np.ones(len(time))) > 0]
        self._staying = staying(self._times)
        self._censored = np.flatnonzero(censored & np.isin(time, self._times))
        self._own_time = self._times.searchsorted(time[self._censored])
        self._first_censored = self._own_time.searchsorted(np.arange(len(self._times)))
        self._ridge = ridge * weights.sum() / effective_size(weights)
        self._fit()

    def cumulative_hazard(self, times: Floats) -> Floats:
        """Return L just before some times."""
        return head_sums(self._jumps)[self._times.searchsorted(times)]

    def hazard_at_entry(self) -> Floats:
        """Return L at each row's entry."""
        return self._staying.before_entry(self._jumps)

    def influence(
        self, by_log_risk: Floats, by_entry: Floats, by_hazard: Floats, times: Floats
    ) -> Floats:
        """Return how each weight moves a statistic by way of this model.

        The statistic has the derivatives ``by_log_risk`` and ``by_entry``, by each row's log r and
        by L at its entry; and ``by_hazard``, by L just before each of some sorted ``times``.
        """
        by_jump = tail_sums(by_hazard)[times.searchsorted(self._times, "right")]
        by_log_jump = self._jumps * (by_jump + self._staying.over_waiting_rows(by_entry))
        by_gamma = self._columns @ by_log_risk - self._means @ by_log_jump
        solved = np.linalg.solve(self._information, by_gamma)
        along_time = by_log_jump / self._of_jumps - solved @ self._means
        return solved @ self._columns * self.martingale + self._martingale_integral(along_time)

    def _fit(self) -> None:
        """Maximise over gamma and the logs of the jumps by Newton's method, with halved steps."""
        size = len(self._columns)
        weights = self.weights
        leaving = self._sums_of_leavers(weights[self._censored])
        jumps = np.log1p(leaving / self._staying.over_rows(weights))

        def evaluate(at: Floats) -> tuple[float, NewtonStep]:
            return -self._move_to(at[:size], at[size:]), self._newton_step

        # The model stays at the last point evaluated, where its information is known.
        start = np.append(np.zeros(size), np.log(jumps))
        _, converged = minimise(evaluate, start, 1e-9 * self._ridge)
        if not converged:
            raise determined_error()

    def _move_to(self, gamma: Floats, log_jumps: Floats) -> float:
        """Take some parameters, and return their penalised log-likelihood."""
        self.coefficients = gamma
        self._jumps = np.exp(log_jumps)
        self.risk = np.exp(gamma @ self._columns)
        self._stayed = self.risk * self._staying.over_times(self._jumps)
        u = self.risk[self._censored] * self._jumps[self._own_time]
        # The slope of log(1 - exp(-u)) by log u stands for the count dN; for small u it is 1.
        self._counts = u / np.expm1(u)
        self._curvatures = self._counts * (self._counts + u - 1)
        value = self.weights[self._censored] @ np.log(-np.expm1(-u)) - self.weights @ self._stayed
        return float(value - self._ridge * gamma @ gamma / 2)

    def _newton_step(self) -> tuple[Floats, Floats]:
        """Return the gradient and the step. The jumps' information is diagonal, and drops out."""
        columns = self._columns
        weights = self.weights
        censored = self._censored
        staying = weights * self.risk
        leaving = weights[censored] * self._curvatures
        expected = self._jumps * self._staying.over_rows(staying)
        self._of_jumps = expected + self._sums_of_leavers(leaving)
        crossed = self._jumps * self._staying.over_rows(columns * staying)
        crossed += self._sums_of_leavers(columns[:, censored] * leaving)
        self._means = crossed / self._of_jumps
        by_row = weights * self._stayed
        by_row[censored] += leaving
        self._information = cross_products(columns, by_row) - self._means @ crossed.T
        self._information += self._ridge * np.eye(len(columns))

        self.martingale = -self._stayed
        self.martingale[censored] += self._counts
        by_gamma = columns @ (weights * self.martingale) - self._ridge * self.coefficients
        by_jumps = self._sums_of_leavers(weights[censored] * self._counts) - expected
        step = np.linalg.solve(self._information, by_gamma - self._means @ by_jumps)
        of_jumps = by_jumps / self._of_jumps - step @ self._means
        return np.append(by_gamma, by_jumps), np.append(step, of_jumps)

    def _sums_of_leavers(self, values: Floats) -> Floats:
        """Add up values of the censored rows at each censoring time."""
        if not values.size:
            return np.zeros((*values.shape[:-1], len(self._times)))
        return np.add.reduceat(values, self._first_censored, axis=-1)

    def _martingale_integral(self, values: Floats) -> Floats:
        """Integrate a function of the censoring times against each row's dM = dN - r dL."""
        found = -self.risk * self._staying.over_times(values * self._jumps)
        found[..., self._censored] += self._counts * values.take(self._own_time, axis=-1)
        return found


def determined_error() -> OverlapError:
    """Say that some rows have no chance of staying uncensored."""
    return OverlapError(
        "Everyone needs some chance of staying uncensored; here the covariates all but fix when a "
        "row is censored, as a date of entry does. Give censoring= the other terms only."
    )
