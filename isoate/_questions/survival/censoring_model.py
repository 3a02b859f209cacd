"""A Cox model for censoring in one arm, and the sums that weight by its inverse.

A row's chance of being uncensored just before s is G(s) = exp(-L(s) r), where L is the baseline
cumulative hazard and r = exp(x'gamma). With delayed entry at e, L(s) - L(e) stands for L(s). The
model is fitted under the matching weights, so whatever follows from it is a function of those
weights alone, and has an exact derivative by each.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from operator import itemgetter

import numpy as np
from scipy import special

from isoate._questions.survival.risk_sets import RiskSets, head_sums, tail_sums
from isoate._util.arrays import Flags, Floats, Ints, cross_products, effective_size, ratio
from isoate.exceptions import OverlapError

_MOST_STEPS = 100
_GRID_POINTS = 20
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
        best = -np.inf
        leaving = self._sums_of_leavers(weights[self._censored])
        jumps = np.log1p(leaving / self._staying.over_rows(weights))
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


class InverseCensoring:
    """Sums of w / G over the rows at risk at each of some ``times``.

    Each span of time, up to one of the ``ends``, has one of the ``models``, and G is the product of
    theirs. A row is at risk up to its step, and after any step of its entry. exp(L r) is the sum
    over k of L^k r^k / k!. Each term parts the rows from the times, so no matrix of rows by times
    is needed.

    With entry at e, a row's 1 / G is multiplied by exp(L(e)). Rows of average risk then count alike
    whenever they entered, as they do without the weights.
    """

    def __init__(
        self,
        models: Sequence[CensoringModel],
        ends: Floats,
        times: Floats,
        steps: Ints,
        entry_steps: Ints | None,
    ) -> None:
        self.models = models
        self.weights = models[0].weights
        self._times = times
        self._steps = steps
        self._entry_steps = -1 if entry_steps is None else entry_steps
        self._span_of_time = ends[:-1].searchsorted(times)
        self._sets = RiskSets(
            steps + 1, None if entry_steps is None else entry_steps + 1, len(times)
        )
        # These have a row for each span. L is scaled to end at 1, and r by the inverse.
        hazard = np.array([each.cumulative_hazard(times) for each in models])
        totals = hazard[:, -1:]
        self._average = hazard.sum(axis=0)
        self._hazard = ratio(hazard, totals)
        # A row that is never weighted may have any r, which must not overflow.
        is_weighted = hazard.take(steps, axis=1) > 0
        self._risk = np.where(is_weighted, [each.risk for each in models], 0.0) * totals
        at_entry = np.array([each.hazard_at_entry() for each in models])
        self._at_entry = self._risk * ratio(at_entry, totals)
        self._first_logs = (at_entry - self._at_entry).sum(axis=0)
        self._at_exit = at_exit = self._hazard.take(steps, axis=1) * self._risk
        self.least_chance = np.exp(-(at_exit - self._at_entry).sum(axis=0).max())
        """The least G that any row had, of the follow-up that it did get."""
        # The terms fall off as a Poisson's probabilities do, to about 1e-8 here.
        largest = at_exit.max(axis=1)
        self._n_terms = counts = (largest + 6 * np.sqrt(largest)).astype(np.intp) + 6
        reach = counts * np.log(self._risk.max(axis=1).clip(counts)) - special.gammaln(counts + 1)
        logs = at_exit.sum(axis=0) + self._first_logs
        if logs.max() > _LARGEST_LOG_WEIGHT or reach.max() > _LARGEST_EXPONENT:
            raise _determined_error()
        self.own = np.exp(logs)
        """Each row's weight at its last step."""

    def at_steps(self, steps: Ints) -> Floats:
        """Return each row's weight at a step of its own."""
        return np.exp((self._hazard[:, steps] * self._risk).sum(axis=0) + self._first_logs)

    def excess_hazard(self, time: float) -> Floats:
        """Return each row's cumulative hazard from its entry to a time, less an average row's."""
        return np.sum(
            [
                (x.cumulative_hazard(np.array(time)) - x.hazard_at_entry()).clip(0) * (x.risk - 1)
                for x in self.models
            ],
            axis=0,
        )

    def at_risk(self, values: Floats) -> Floats:
        """Return the sum of values / G over the rows at risk at each time."""
        sums = np.zeros(len(self._times))
        for _, _, of_rows, of_times in self._terms():
            sums += of_times * self._sets.over_rows(values * of_rows)
        return sums

    def largest_at_risk(self) -> Floats:
        """Return about the largest weight among the rows at risk at each time, from a grid."""
        grid = np.unique(np.linspace(0, len(self._times) - 1, _GRID_POINTS).round().astype(np.intp))
        logs = [
            (self._hazard[:, step] @ self._risk + self._first_logs).max(
                initial=0.0, where=(self._entry_steps < step) & (step <= self._steps)
            )
            - self._average[step]
            for step in grid
        ]
        return np.exp(np.interp(np.arange(len(self._times)), grid, logs) + self._average)

    def influence(self, by_at_risk: Floats, by_own_event: Floats) -> Floats:
        """Return the derivative of a statistic by each weight, with G fitted again.

        It has the derivatives ``by_at_risk`` at each time, and by each row's weighted event.
        """
        own = by_own_event * self.own
        direct = own.copy()
        by_log_risk = own * self._at_exit
        for span, terms in groupby(self._terms(), itemgetter(0)):
            in_span = np.zeros(len(own))
            for _, power, of_rows, of_times in terms:
                term = self._sets.over_times(by_at_risk * of_times) * of_rows
                in_span += term
                by_log_risk[span] += power * term
            direct += in_span
            by_log_risk[:span] += self._risk[:span] * in_span
        by_log_risk = self.weights * (by_log_risk - self._at_entry * direct)
        found = direct.copy()
        for model, by_risk, at_risk in zip(
            self.models, by_log_risk, self._risk_at_risk, strict=True
        ):
            by_entry = self.weights * (1 - model.risk) * direct
            of_events = np.bincount(self._steps, own * self.weights * model.risk, len(self._times))
            by_hazard = by_at_risk * at_risk + of_events
            found += model.influence(by_risk, by_entry, by_hazard, self._times)
        return found

    @cached_property
    def _risk_at_risk(self) -> list[Floats]:
        return [self.at_risk(self.weights * each.risk) for each in self.models]

    def _terms(self) -> Iterator[tuple[int, int, Floats, Floats]]:
        """Yield each span and power, with the term's factors. Earlier spans' weights carry over."""
        for span, count in enumerate(self._n_terms):
            of_rows = np.exp(self._first_logs + self._at_exit[:span].sum(axis=0))
            of_times = 1.0 * (self._span_of_time == span)
            for power in range(count):
                yield span, power, of_rows, of_times
                of_rows = of_rows * (self._risk[span] / (power + 1))
                of_times = of_times * self._hazard[span]


def _determined_error() -> OverlapError:
    return OverlapError(
        "Everyone needs some chance of staying uncensored; here the covariates all but fix when a "
        "row is censored, as a date of entry does. Give censoring= the other terms only."
    )
