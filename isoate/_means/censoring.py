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

_STUDY_END = 0.9  # where this share of those still followed leave at once, no covariate chose them
_MOST_STEPS = 50
_LARGEST_LOG_WEIGHT, _LARGEST_EXPONENT = 25.0, 600.0  # past these, sums lose their digits


class CensoringModel:
    """One arm's fit. Rows are in order of time, and at one time those with an event come first.

    Rows that are censored together count for half in their own risk set, as in a life table. The
    coefficients of the whitened ``columns`` have a normal prior, whose precision is the ``ridge``.
    """

    def __init__(
        self, time: Floats, censored: Flags, columns: Floats, weights: Floats, ridge: float = 1.0
    ) -> None:
        self.weights = weights
        self._columns = columns - columns @ weights[:, None] / weights.sum()
        rows = np.flatnonzero(censored)
        starts = rows[np.diff(time[rows], prepend=-np.inf) > 0]
        stops = time.searchsorted(time[starts], "right")
        tails = _tail_sums(weights)
        leaving = tails[starts] - tails[stops]
        is_modelled = leaving < _STUDY_END * tails[starts]
        self._starts, self._stops = starts[is_modelled], stops[is_modelled]
        self._leaving, self._times = leaving[is_modelled], time[self._starts]
        # The censoring times that a row has reached, and those that it has passed.
        self._reached, self._passed = (
            np.bincount(each, minlength=len(time) + 1).cumsum()[:-1]
            for each in (self._starts, self._stops)
        )
        self._censored = self._reached > self._passed
        self._ridge = ridge * weights.sum() / effective_size(weights)
        self._fit()

    @property
    def is_empty(self) -> bool:
        """Whether nobody is censored before the study's end."""
        return not len(self._times)

    def cumulative_hazard(self, times: Floats) -> Floats:
        """Return L just before some times."""
        return np.append(0.0, self._hazard.cumsum())[self._times.searchsorted(times)]

    def coefficient_influence(self) -> Floats:
        """Return the derivative of gamma by each weight: H^-1 times the integral of (x - E) dM."""
        scores = self._columns * self._martingale - self._martingale_integral(self._means)
        return np.linalg.solve(self._information, scores)

    def influence(self, by_log_risk: Floats, by_hazard: Floats, times: Floats) -> Floats:
        """Return how each weight moves a statistic by way of this model.

        The statistic has the derivatives ``by_log_risk``, by each row's log r, and ``by_hazard``,
        by L just before each of some sorted ``times``.
        """
        by_jump = _tail_sums(by_hazard)[times.searchsorted(self._times, "right")]
        by_gamma = self._columns @ by_log_risk - self._means @ (by_jump * self._hazard)
        solved = np.linalg.solve(self._information, by_gamma)
        along_time = by_jump / self._at_risk - solved @ self._means
        return solved @ self._columns * self._martingale + self._martingale_integral(along_time)

    def _fit(self) -> None:
        """Maximise the penalised partial likelihood by Newton's method, with halved steps."""
        columns, weights, best = self._columns, self.weights, -np.inf
        gamma, step = np.zeros(len(columns)), np.zeros(len(columns))
        observed = columns @ (weights * self._censored)
        for _ in range(_MOST_STEPS):
            trial = gamma + step
            index = trial @ columns
            self.risk = np.exp((index - index.max()).clip(-_LARGEST_EXPONENT))
            self._at_risk = self._risk_set_sums(weights * self.risk)
            value = trial @ observed - self._leaving @ (np.log(self._at_risk) + index.max())
            value -= self._ridge * trial @ trial / 2
            if not value >= best - 1e-9 * abs(value):
                step /= 2
                continue
            self.coefficients, gamma, best = trial, trial, value
            self._hazard = self._leaving / self._at_risk
            self._means = self._risk_set_sums(columns * (weights * self.risk)) / self._at_risk
            expected = weights * self.risk * self._exposure(self._hazard)
            self._information = cross_products(columns, expected) + self._ridge * np.eye(len(gamma))
            self._information -= cross_products(self._means, self._leaving)
            gradient = observed - columns @ expected - self._ridge * gamma
            step = np.linalg.solve(self._information, gradient)
            if gradient @ step < 1e-9 * self._ridge:
                return
        raise _determined_error()

    def _risk_set_sums(self, values: Floats) -> Floats:
        tails = _tail_sums(values)
        return (tails.take(self._starts, axis=-1) + tails.take(self._stops, axis=-1)) / 2

    def _exposure(self, jumps: Floats) -> Floats:
        """Add up a function of the censoring times over those at which each row is at risk."""
        sums = np.concatenate([np.zeros((*jumps.shape[:-1], 1)), jumps.cumsum(axis=-1)], axis=-1)
        return (sums.take(self._reached, axis=-1) + sums.take(self._passed, axis=-1)) / 2

    @cached_property
    def _martingale(self) -> Floats:
        return self._martingale_integral(np.ones(len(self._times)))

    def _martingale_integral(self, values: Floats) -> Floats:
        """Integrate a function of the censoring times against each row's dM = dN - r dL."""
        found = -self.risk * self._exposure(values * self._hazard)
        found[..., self._censored] += values.take(self._passed[self._censored], axis=-1)
        return found


class InverseCensoring:
    """Sums of w / G over the rows at risk at each of some ``times``; a row is up to its ``step``.

    1 / G = exp(L r) is the sum over k of L^k r^k / k!. Each term parts the rows from the times, so
    no matrix of rows by times is needed.
    """

    def __init__(self, model: CensoringModel, times: Floats, steps: Ints) -> None:
        self.model, self._times, self._steps = model, times, steps
        hazard = model.cumulative_hazard(times)
        top = hazard[-1] or 1.0
        self._hazard = hazard / top
        self._risk = model.risk * hazard[-1]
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

    def influence(self, by_at_risk: Floats, by_own_event: Floats) -> Floats:
        """Return the derivative of a statistic by each weight, with G fitted again.

        It has the derivatives ``by_at_risk`` at each time, and by each row's weighted event.
        """
        weights, own = self.model.weights, by_own_event * self.own
        direct, by_log_risk = own.copy(), own * np.log(self.own)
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
        of_rows, of_times = np.ones(len(self._risk)), np.ones(len(self._times))
        for power in range(self._n_terms):
            yield power, of_rows, of_times
            of_rows, of_times = of_rows * (self._risk / (power + 1)), of_times * self._hazard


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
