"""A Cox model for censoring in one arm, and the sums that weight by its inverse.

A row's chance of being uncensored just before s is G(s) = exp(-L(s) r), where L is the baseline
cumulative hazard and r = exp(x'gamma). The model is fitted under the matching weights, so whatever
follows from it is a function of those weights alone, and has an exact derivative by each.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from isoate._util.arrays import Flags, Floats, Ints, cross_products, effective_size
from isoate.exceptions import OverlapError

_MOST_STEPS = 100
# Past these, sums lose their digits.
_LARGEST_LOG_WEIGHT = 25.0
_LARGEST_EXPONENT = 600.0


class CensoringModel:
    """One arm's fit. Rows are in order of time, and at one time those with an event come first.

    A row at risk at a censoring time stays with chance exp(-u), where u = r times L's jump there.
    That is the likelihood of Prentice and Gloeckler (1978), which is exact however many rows leave
    at once. The whitened ``columns``' coefficients have a normal prior of precision ``ridge``.
    """

    def __init__(
        self, time: Floats, censored: Flags, columns: Floats, weights: Floats, ridge: float = 1.0
    ) -> None:
        self.weights = weights
        self._columns = columns - columns @ weights[:, None] / weights.sum()
        # Those who leave last say nothing: everyone left then, and nobody is weighted after.
        self._censored = np.flatnonzero(censored & (time < time[-1]))
        self._times, self._own_time = np.unique(time[self._censored], return_inverse=True)
        self._first_censored = self._own_time.searchsorted(np.arange(len(self._times)))
        self._first_staying = time.searchsorted(self._times, "right")
        self._n_stayed = self._times.searchsorted(time)
        self._ridge = ridge * weights.sum() / effective_size(weights)
        self._fit()

    def cumulative_hazard(self, times: Floats) -> Floats:
        """Return L just before some times."""
        return np.append(0.0, self._jumps.cumsum())[self._times.searchsorted(times)]

    def coefficient_influence(self) -> Floats:
        """Return the derivative of gamma by each weight: H^-1 times the integral of (x - E) dM."""
        scores = self._columns * self.martingale - self._martingale_integral(self._means)
        return np.linalg.solve(self._information, scores)

    def influence(self, by_log_risk: Floats, by_hazard: Floats, times: Floats) -> Floats:
        """Return how each weight moves a statistic by way of this model.

        The statistic has the derivatives ``by_log_risk``, by each row's log r, and ``by_hazard``,
        by L just before each of some sorted ``times``.
        """
        by_log_jump = self._jumps * _tail_sums(by_hazard)[times.searchsorted(self._times, "right")]
        by_gamma = self._columns @ by_log_risk - self._means @ by_log_jump
        solved = np.linalg.solve(self._information, by_gamma)
        along_time = by_log_jump / self._of_jumps - solved @ self._means
        return solved @ self._columns * self.martingale + self._martingale_integral(along_time)

    def _fit(self) -> None:
        """Maximise over gamma and the logs of the jumps by Newton's method, with halved steps."""
        size = len(self._columns)
        weights = self.weights
        best = -np.inf
        leaving = self._sums_of_leavers(weights[self._censored])
        jumps = np.log1p(leaving / _tail_sums(weights)[self._first_staying])
        at = np.append(np.zeros(size), np.log(jumps))
        step = np.zeros(len(at))
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):  # a step that overflows is halved
                value = self._move_to(*np.split(at + step, [size]))
            if not value >= best - 1e-9 * abs(best):
                step /= 2
                continue
            at = at + step
            best = value
            gradient, step = self._newton_step()
            if gradient @ step < 1e-9 * self._ridge:
                return
        raise _determined_error()

    def _move_to(self, gamma: Floats, log_jumps: Floats) -> float:
        """Take some parameters, and return their penalised log-likelihood."""
        self.coefficients = gamma
        self._jumps = np.exp(log_jumps)
        self.risk = np.exp(gamma @ self._columns)
        self._stayed = self.risk * self._sums_while_staying(self._jumps)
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
        expected = self._jumps * _tail_sums(staying)[self._first_staying]
        self._of_jumps = expected + self._sums_of_leavers(leaving)
        crossed = self._jumps * _tail_sums(columns * staying).take(self._first_staying, axis=1)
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

    def _sums_while_staying(self, values: Floats) -> Floats:
        """Add up a function of the censoring times over those that each row outlasted."""
        sums = np.concatenate([np.zeros((*values.shape[:-1], 1)), values.cumsum(axis=-1)], axis=-1)
        return sums.take(self._n_stayed, axis=-1)

    def _martingale_integral(self, values: Floats) -> Floats:
        """Integrate a function of the censoring times against each row's dM = dN - r dL."""
        found = -self.risk * self._sums_while_staying(values * self._jumps)
        found[..., self._censored] += self._counts * values.take(self._own_time, axis=-1)
        return found


class InverseCensoring:
    """Sums of w / G over the rows at risk at each of some ``times``; a row is up to its ``step``.

    1 / G = exp(L r) is the sum over k of L^k r^k / k!. Each term parts the rows from the times, so
    no matrix of rows by times is needed.
    """

    def __init__(self, model: CensoringModel, times: Floats, steps: Ints) -> None:
        self.model = model
        self._times = times
        self._steps = steps
        hazard = model.cumulative_hazard(times)
        top = hazard[-1] or 1.0
        self._hazard = hazard / top
        # A row that is never weighted may have any r, which must not overflow.
        self._risk = np.where(hazard.take(steps) > 0, model.risk * hazard[-1], 0.0)
        logs = self._hazard.take(steps) * self._risk
        largest = logs.max()
        # The terms fall off as a Poisson's probabilities do, to about 1e-8 here.
        self._n_terms = int(largest + 6 * np.sqrt(largest)) + 6
        reach = self._n_terms * np.log(max(self._risk.max(), 1.0))
        if largest > _LARGEST_LOG_WEIGHT or reach > _LARGEST_EXPONENT:
            raise _determined_error()
        self.own = np.exp(logs)
        """Each row's 1 / G at its last step."""

    def at_risk(self, values: Floats) -> Floats:
        """Return the sum of values / G over the rows at risk at each time."""
        first = self._steps.searchsorted(np.arange(len(self._times)))
        sums = np.zeros(len(self._times))
        for _, of_rows, of_times in self._terms():
            sums += of_times * _tail_sums(values * of_rows).take(first)
        return sums

    def largest_at_risk(self) -> Floats:
        """Return the largest 1 / G among the rows at risk at each time; 1 if there is none."""
        first = self._steps.searchsorted(np.arange(len(self._times)))
        largest_risks = np.maximum.accumulate(self._risk[::-1])[::-1]
        return np.exp(self._hazard * np.append(largest_risks, 0.0).take(first))

    def influence(self, by_at_risk: Floats, by_own_event: Floats) -> Floats:
        """Return the derivative of a statistic by each weight, with G fitted again.

        It has the derivatives ``by_at_risk`` at each time, and by each row's weighted event.
        """
        weights = self.model.weights
        own = by_own_event * self.own
        direct = own.copy()
        by_log_risk = own * np.log(self.own)
        for power, of_rows, of_times in self._terms():
            term = (by_at_risk * of_times).cumsum().take(self._steps) * of_rows
            direct += term
            by_log_risk += power * term
        by_hazard = by_at_risk * self._risk_at_risk
        by_hazard += np.bincount(self._steps, own * weights * self.model.risk, len(self._times))
        return direct + self.model.influence(weights * by_log_risk, by_hazard, self._times)

    @cached_property
    def _risk_at_risk(self) -> Floats:
        return self.at_risk(self.model.weights * self.model.risk)

    def _terms(self) -> Iterator[tuple[int, Floats, Floats]]:
        of_rows = np.ones(len(self._risk))
        of_times = np.ones(len(self._times))
        for power in range(self._n_terms):
            yield power, of_rows, of_times
            of_rows = of_rows * (self._risk / (power + 1))
            of_times = of_times * self._hazard


def _tail_sums(values: Floats) -> Floats:
    """Sum from each position to the end, with a zero after the last."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=sums[..., -2::-1])
    return sums


def _determined_error() -> OverlapError:
    return OverlapError(
        "Everyone needs some chance of staying uncensored; here the covariates all but fix when a "
        "row is censored, as a date of entry does. Give censoring= the other terms only."
    )
