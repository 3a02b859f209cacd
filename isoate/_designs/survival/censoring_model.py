"""A Cox model for censoring in one arm.

The probability of being uncensored just before time s is

    G(s) = exp(-L(s) r),    r = exp(x'gamma),

where L is the baseline cumulative hazard. With delayed entry at e, L(s) - L(e) replaces L(s). The
fit uses the matching weights, so any statistic is a function of those weights alone, and its
influence values are its exact derivatives with respect to them.
"""

import numpy as np

from isoate._designs.survival.risk_sets import RiskSets, head_sums, tail_sums
from isoate._util.arrays import Flags, Floats, cross_products, effective_size
from isoate._util.newton import NewtonStep, minimise
from isoate.exceptions import OverlapError


class CensoringModel:
    """One arm's fit. Rows must be sorted by time, with events before censorings at a tie.

    A row at risk at a censoring time stays with probability exp(-u), where u = r dL. This is the
    grouped-data likelihood of Prentice and Gloeckler (1978), which is exact for any number of ties.
    The coefficients of the whitened ``columns`` have a normal prior of precision ``ridge``.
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

        # Drop a time at which everyone at risk is censored: its dL is infinite, and no row is left
        # to weight.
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
        """Return a statistic's derivative with respect to each weight, through gamma and L.

        The arguments are its partial derivatives with respect to each row's log r
        (``by_log_risk``), to L at each row's entry (``by_entry``), and to L just before each of the
        sorted ``times`` (``by_hazard``). The result is that gradient, times the inverse
        information, times the row's score.
        """
        by_jump = tail_sums(by_hazard)[times.searchsorted(self._times, "right")]
        by_log_jump = self._jumps * (by_jump + self._staying.over_waiting_rows(by_entry))
        by_gamma = self._columns @ by_log_risk - self._means @ by_log_jump
        solved = np.linalg.solve(self._information, by_gamma)
        along_time = by_log_jump / self._jump_information - solved @ self._means
        return solved @ self._columns * self.martingale + self._martingale_integral(along_time)

    def _fit(self) -> None:
        """Maximise over gamma and the logs of the jumps by Newton's method, with halved steps."""
        size = len(self._columns)
        weights = self.weights
        leaving = self._sum_by_censoring_time(weights[self._censored])
        jumps = np.log1p(leaving / self._staying.over_rows(weights))

        def evaluate(at: Floats) -> tuple[float, NewtonStep]:
            return -self._set_parameters(at[:size], at[size:]), self._newton_step

        # The model stays at the last point evaluated, where its information is known.
        start = np.append(np.zeros(size), np.log(jumps))
        _, converged = minimise(evaluate, start, 1e-9 * self._ridge)
        if not converged:
            raise determined_error()

    def _set_parameters(self, gamma: Floats, log_jumps: Floats) -> float:
        """Set the parameters, and return the penalised log-likelihood."""
        self.coefficients = gamma
        self._jumps = np.exp(log_jumps)
        self.risk = np.exp(gamma @ self._columns)
        self._cumulative_hazards = self.risk * self._staying.over_times(self._jumps)
        u = self.risk[self._censored] * self._jumps[self._own_time]
        # d log(1 - exp(-u)) / d log u takes the place of the count dN, and tends to 1 as u -> 0.
        self._counts = u / np.expm1(u)
        self._curvatures = self._counts * (self._counts + u - 1)
        value = (
            self.weights[self._censored] @ np.log(-np.expm1(-u))
            - self.weights @ self._cumulative_hazards
        )
        return float(value - self._ridge * gamma @ gamma / 2)

    def _newton_step(self) -> tuple[Floats, Floats]:
        """Return the gradient and the Newton step.

        The information of the log jumps is diagonal, so they are eliminated by a Schur complement,
        which leaves a system of the size of gamma.
        """
        columns = self._columns
        weights = self.weights
        censored = self._censored
        staying = weights * self.risk
        leaving = weights[censored] * self._curvatures
        expected = self._jumps * self._staying.over_rows(staying)
        self._jump_information = expected + self._sum_by_censoring_time(leaving)
        crossed = self._jumps * self._staying.over_rows(columns * staying)
        crossed += self._sum_by_censoring_time(columns[:, censored] * leaving)
        self._means = crossed / self._jump_information
        by_row = weights * self._cumulative_hazards
        by_row[censored] += leaving
        self._information = cross_products(columns, by_row) - self._means @ crossed.T
        self._information += self._ridge * np.eye(len(columns))

        self.martingale = -self._cumulative_hazards
        self.martingale[censored] += self._counts
        by_gamma = columns @ (weights * self.martingale) - self._ridge * self.coefficients
        by_jumps = self._sum_by_censoring_time(weights[censored] * self._counts) - expected
        step = np.linalg.solve(self._information, by_gamma - self._means @ by_jumps)
        of_jumps = by_jumps / self._jump_information - step @ self._means
        return np.append(by_gamma, by_jumps), np.append(step, of_jumps)

    def _sum_by_censoring_time(self, values: Floats) -> Floats:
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
    """Return the error for covariates that determine the time of censoring."""
    return OverlapError(
        "Everyone needs some chance of staying uncensored; here the covariates all but fix when a "
        "row is censored, as a date of entry does. Give censoring= the other terms only."
    )
