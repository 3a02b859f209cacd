"""Sums weighted by the inverse probability of censoring, and their derivatives."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from operator import itemgetter

import numpy as np
from scipy import special

from isoate._designs.survival.censoring_model import CensoringModel, determined_error
from isoate._designs.survival.risk_sets import RiskSets
from isoate._util.arrays import Floats, Ints, ratio

_GRID_POINTS = 20
# Beyond these limits, the sums lose precision or overflow.
_LARGEST_LOG_WEIGHT = 25.0
_LARGEST_EXPONENT = 600.0


class InverseCensoring:
    """Sums of w / G(t) over the rows at risk, at each of the event ``times``.

    Each span of time, up to one of the ``ends``, has one of the ``models``, and G is the product
    over spans. A row is at risk after its entry step, up to and including its step. The series

        1 / G_i(t) = exp(L(t) r_i) = sum over k of L(t)^k r_i^k / k!

    separates rows from times, so each term is a cumulative sum, and no rows-by-times matrix is
    needed.

    With entry at e, 1 / G is multiplied by exp(L(e)). Rows of average risk then have equal weight
    whenever they entered, as they do without censoring weights.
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
        # These arrays have a row per span. L is scaled to end at 1, and r inversely, so that L^k
        # cannot overflow.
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
        """The smallest G of any row, at its own exit."""
        # The terms are proportional to Poisson probabilities of mean L r. Stopping six standard
        # deviations out leaves a relative error of about 1e-8.
        largest = at_exit.max(axis=1)
        self._n_terms = counts = (largest + 6 * np.sqrt(largest)).astype(np.intp) + 6
        log_largest_term = counts * np.log(self._risk.max(axis=1).clip(counts)) - special.gammaln(
            counts + 1
        )
        logs = at_exit.sum(axis=0) + self._first_logs
        if logs.max() > _LARGEST_LOG_WEIGHT or log_largest_term.max() > _LARGEST_EXPONENT:
            raise determined_error()
        self.own = np.exp(logs)
        """Each row's weight at its last step."""

    def at_steps(self, steps: Ints) -> Floats:
        """Return each row's 1 / G, at the step given for that row."""
        return np.exp((self._hazard[:, steps] * self._risk).sum(axis=0) + self._first_logs)

    def excess_hazard(self, time: float) -> Floats:
        """Return each row's cumulative hazard from its entry to a time, less an average row's."""
        hazards = [x.cumulative_hazard(np.array(time)) - x.hazard_at_entry() for x in self.models]
        return np.sum(np.clip(hazards, 0, None) * [x.risk - 1 for x in self.models], axis=0)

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
        """Return a statistic's derivative with respect to each weight, allowing for G's refit.

        The arguments are its partial derivatives with respect to the sum at risk at each time, and
        to each row's weighted event.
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
        """Yield (span, k, r^k / k!, L^k). The rows' factor includes 1 / G of earlier spans."""
        for span, count in enumerate(self._n_terms):
            of_rows = np.exp(self._first_logs + self._at_exit[:span].sum(axis=0))
            of_times = 1.0 * (self._span_of_time == span)
            for power in range(count):
                yield span, power, of_rows, of_times
                of_rows = of_rows * (self._risk[span] / (power + 1))
                of_times = of_times * self._hazard[span]
