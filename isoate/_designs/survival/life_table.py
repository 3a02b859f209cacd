"""Weighted life tables, the risks and the hazard ratio that follow, and their derivatives.

Step 0 is time zero before any event, and step j is the j-th time of an event of any cause. An array
has a row for the controls and one for the treated, and a column for each step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from isoate._data.sample import EstimationData
from isoate._designs.survival.censoring_model import CensoringModel
from isoate._designs.survival.event_codes import CENSORED, COMPETING, EVENT
from isoate._designs.survival.inverse_censoring import InverseCensoring
from isoate._util.arrays import Flags, Floats, Ints, ratio
from isoate._util.newton import NewtonStep, minimise
from isoate.exceptions import OverlapError

# Once a row at risk has a stabilised weight above this, the time counts for less in a hazard ratio.
# Otherwise that row's one event would decide it.
_LARGEST_WEIGHT = 20
_LEAST_FOLLOWED = 0.05
_ROUNDING = 1e-12  # of the weights' total
_ALL_LEAVE = 1 - 1e-6  # a hazard; weights for censoring are summed to about 1e-8


class Gradient(NamedTuple):
    """A statistic's derivatives by the three arrays of a life table."""

    at_risk: Floats
    events: Floats
    competing: Floats


class FollowUp:
    """A sample's times and their ``status``, and any ``columns`` that censoring depends on.

    With delayed ``entry``, a row is at risk only after that time. One that enters at 0 is at risk
    from the start, as it is without an entry. Censoring has a model for each span of time up to one
    of the ``ends``, and none after the last.
    """

    def __init__(
        self,
        time: Floats,
        status: Ints,
        columns: Floats | None = None,
        ridge: float = 1.0,
        entry: Floats | None = None,
        ends: Sequence[float] = (np.inf,),
    ) -> None:
        self.time = time
        self.status = status
        self.columns = columns
        self._ridge = ridge
        self.ends = np.array(ends)
        self.times = np.append(0.0, np.unique(time[status != CENSORED]))
        # A row is at risk up to its step, so a censored row counts at a tied event.
        self.steps = self.step_at(time)
        self.entry = None if entry is None else np.where(entry > 0, entry, -1.0)
        self._entry_steps = None if self.entry is None else self.step_at(self.entry)
        if columns is not None:
            self._ranks = np.empty(len(time), dtype=np.intp)
            self._ranks[np.lexsort((status == CENSORED, time))] = np.arange(len(time))

    def with_censoring(
        self, columns: Floats, ridge: float = 1.0, ends: Sequence[float] = (np.inf,)
    ) -> "FollowUp":
        """Return the same follow-up, weighted for censoring that depends on some columns."""
        return FollowUp(self.time, self.status, columns, ridge, self.entry, ends)

    def without_censoring(self) -> "FollowUp":
        """Return the same follow-up, with no weights for censoring."""
        return FollowUp(self.time, self.status, entry=self.entry)

    @property
    def is_censored_early(self) -> Flags:
        """Which rows are followed for a time, and censored before the last event."""
        is_early = (self.status == CENSORED) & (self.steps < len(self.times) - 1)
        return is_early & (self.time_at_risk > 0)

    @property
    def time_at_risk(self) -> Floats:
        """How long each row is followed."""
        return self.time if self.entry is None else self.time - self.entry.clip(0)

    def is_at_risk(self, time: float) -> Flags:
        """Mark the rows that are followed at a time."""
        return (self.time >= time) & (True if self.entry is None else self.entry < time)

    def step_at(self, times: Floats | float) -> Ints:
        """Return the last step at or before some times."""
        return np.asarray(self.times[1:].searchsorted(times, "right"))

    def table(self, data: EstimationData, weights: Floats) -> "LifeTable":
        """Tabulate the sample's rows, or a draw's."""
        steps = data.on_these_rows(self.steps)
        status = data.on_these_rows(self.status)
        cells = (2 * status + data.treated) * len(self.times) + steps
        size = 6 * len(self.times)
        counted = (weights > 0) * (1.0 if data.counts is None else data.counts)
        tied = np.bincount(cells, counted, size).reshape(3, 2, -1)[EVENT]
        totals = np.bincount(cells, weights, size).reshape(3, 2, -1)
        leaving = totals.sum(axis=0)
        if self._entry_steps is not None:  # a row that has not entered is as one that has left
            entered = data.treated * len(self.times) + data.on_these_rows(self._entry_steps)
            leaving -= np.bincount(entered, weights, leaving.size).reshape(2, -1)
        at_risk = leaving[:, ::-1].cumsum(axis=1)[:, ::-1]
        if self._entry_steps is not None:
            at_risk[at_risk < _ROUNDING * data.n_rows] = 0.0
        if self.columns is None:
            return LifeTable(at_risk, totals[EVENT], totals[COMPETING], tied)
        censoring = [self._censoring(data, weights, arm) for arm in (0, 1)]
        uncensored = ratio(at_risk, np.array([own.at_risk(weights[x]) for x, own in censoring]))
        weights = weights.copy()
        for rows, own in censoring:
            weights[rows] *= own.own
        totals = np.bincount(cells, weights, size).reshape(3, 2, -1) * uncensored
        return LifeTable(at_risk, totals[EVENT], totals[COMPETING], tied, censoring, uncensored)

    def influence(self, table: "LifeTable", gradient: Gradient, data: EstimationData) -> Floats:
        """Return n times a statistic's derivative by each of the sample's weights."""
        cells = data.treated * len(self.times) + self.steps
        found = (gradient.events * table.uncensored).take(cells) * (self.status == EVENT)
        found += (gradient.competing * table.uncensored).take(cells) * (self.status == COMPETING)
        by_at_risk = gradient.at_risk
        if table.censoring:
            # The events are multiplied by the weight at risk, over that weight divided by G.
            by_log_scale = gradient.events * table.events + gradient.competing * table.competing
            by_scale = ratio(by_log_scale, table.at_risk)
            by_at_risk = by_at_risk + by_scale
            for (rows, own), by_sum in zip(
                table.censoring, -by_scale * table.uncensored, strict=True
            ):
                found[rows] = own.influence(by_sum, found[rows])
        by_staying = by_at_risk.cumsum(axis=1)
        found += by_staying.take(cells)
        if self._entry_steps is not None:
            found -= by_staying.take(data.treated * len(self.times) + self._entry_steps)
        return data.n_rows * found

    def _censoring(
        self, data: EstimationData, weights: Floats, arm: int
    ) -> tuple[Ints, InverseCensoring]:
        assert self.columns is not None
        is_followed = (data.treated == arm) & (weights > 0)
        if self.entry is not None:
            is_followed &= data.on_these_rows(self.entry < self.time)
        rows = np.flatnonzero(is_followed)
        if not len(rows):
            raise OverlapError("No row of an arm is ever at risk.")
        rows = rows[data.on_these_rows(self._ranks)[rows].argsort()]
        own = rows if data.positions is None else data.positions[rows]
        entry, entry_steps = (x if x is None else x[own] for x in (self.entry, self._entry_steps))
        time = self.time[own]
        spans = np.where(self.status[own] == CENSORED, self.ends.searchsorted(time), -1)
        columns = self.columns.take(own, axis=1)
        models = [
            CensoringModel(time, spans == span, columns, weights[rows], self._ridge, entry)
            for span in range(len(self.ends))
        ]
        return rows, InverseCensoring(models, self.ends, self.times, self.steps[own], entry_steps)


@dataclass(frozen=True)
class LifeTable:
    """The weight ``at_risk`` at each step, and that of its ``events`` and ``competing`` events.

    ``tied`` counts the events. With ``censoring``, which is each arm's rows and model, a row's
    weight is multiplied by ``uncensored`` / G, where G is its chance of being uncensored, and
    ``uncensored`` that of its arm. Such stabilised weights (Robins and Finkelstein 2000) leave the
    weight at risk as it is, so a hazard ratio weights the times as it does without them.
    """

    at_risk: Floats
    events: Floats
    competing: Floats
    tied: Floats
    censoring: Sequence[tuple[Ints, InverseCensoring]] = ()
    uncensored: Floats | float = 1.0

    @cached_property
    def risks(self) -> Floats:
        """Aalen and Johansen's cumulative incidence: F(t) = sum over s <= t of S(s-) h(s).

        h is the event's hazard, and S the Kaplan-Meier chance of no event of any cause. Where
        nothing competes, F = 1 - S.
        """
        return (self._survival_before * self._hazards[0]).cumsum(axis=1).clip(max=1)

    def risks_by(self, step: int) -> Floats:
        """Return each arm's risk by a step; or earlier, while a twentieth of it is still followed.

        The last few rows can carry a curve anywhere.
        """
        is_followed = self.at_risk >= _LEAST_FOLLOWED * self.at_risk.max(axis=1, keepdims=True)
        last = (is_followed * np.arange(is_followed.shape[1])).max(axis=1)
        return self.risks[[0, 1], np.minimum(step, last)]

    def risk_gradient(self, coefficients: Floats) -> Gradient:
        """Differentiate the sum of the risks times some coefficients, which may be by arm.

        A step's hazard adds its own events, and like a competing one thins out all later events.
        """
        hazard, competing = self._hazards
        worth = coefficients[..., ::-1].cumsum(axis=-1)[..., ::-1] * self._survival_before
        later = np.zeros_like(worth)
        later[:, :-1] = (worth * hazard)[:, :0:-1].cumsum(axis=1)[:, ::-1]
        by_competing = -ratio(later, 1 - hazard - competing)
        by_hazard = worth + by_competing
        by_at_risk = -(by_hazard * hazard + by_competing * competing)
        return Gradient(*ratio(np.array([by_at_risk, by_hazard, by_competing]), self.at_risk))

    def cox(self, last_step: int, first_step: int = 0) -> "Cox":
        """Fit a Cox model on the treatment alone, from one step to another."""
        return self._model(self.at_risk, first_step, last_step)

    def fine_gray(self, last_step: int) -> "Cox":
        """Fit Fine and Gray's model, in which a row stays at risk after a competing event.

        It stays for as long as it might have gone uncensored in its arm. That multiplies the weight
        at risk by (1 - F(t-)) / S(t-) (Geskus 2011). Once S is 0, nobody is censored any more.
        """
        at_risk = self.at_risk * self._staying
        for arm, last in self._emptied():
            at_risk[arm, last + 1 :] = max(at_risk[arm, last] - self.events[arm, last], 0.0)
        return self._model(at_risk, 0, last_step)

    def fine_gray_gradient(self, model: "Cox") -> Gradient:
        """Differentiate that model's log ratio, also by way of F and S."""
        direct = model.gradient()
        for arm, last in self._emptied():
            by_the_rest = direct.at_risk[arm, last + 1 :].sum()
            direct.at_risk[arm, last] += by_the_rest
            direct.events[arm, last] -= by_the_rest
        by_risk = np.zeros_like(self.at_risk)
        by_risk[:, :-1] = -ratio(direct.at_risk * self.at_risk, self._survival_before)[:, 1:]
        through_risks = self.risk_gradient(by_risk)
        # Each step's hazard of any cause lowers S at all later steps.
        later = np.zeros_like(by_risk)
        by_log_survival = direct.at_risk * self.at_risk * self._staying
        later[:, :-1] = by_log_survival[:, :0:-1].cumsum(axis=1)[:, ::-1]
        hazard = self._hazards.sum(axis=0)
        by_any_event = ratio(later, (1 - hazard) * self.at_risk)
        return Gradient(
            direct.at_risk * self._staying + through_risks.at_risk - by_any_event * hazard,
            direct.events + through_risks.events + by_any_event,
            through_risks.competing + by_any_event,
        )

    def _model(self, at_risk: Floats, first_step: int, last_step: int) -> "Cox":
        steps = np.arange(self.events.shape[1])
        time_weights = self._time_weights * ((first_step <= steps) & (steps <= last_step))
        return Cox(at_risk, self.events, self.tied.sum(axis=0), time_weights)

    def _emptied(self) -> list[tuple[int, int]]:
        """List each arm whose last rows all have an event, with that step."""
        last = ((self.at_risk > 0) * np.arange(self.at_risk.shape[1])).max(axis=1).tolist()
        hazards = self._hazards.sum(axis=0)
        return [(arm, step) for arm, step in enumerate(last) if hazards[arm, step] > _ALL_LEAVE]

    @cached_property
    def _staying(self) -> Floats:
        risks_before = np.zeros_like(self.risks)
        risks_before[:, 1:] = self.risks[:, :-1]
        return ratio(1 - risks_before, self._survival_before)

    @cached_property
    def _time_weights(self) -> Floats | float:
        if not self.censoring:
            return 1.0
        largest = self.uncensored * np.array([own.largest_at_risk() for _, own in self.censoring])
        return _LARGEST_WEIGHT / largest.max(axis=0).clip(_LARGEST_WEIGHT)

    @cached_property
    def _hazards(self) -> Floats:
        return ratio(np.array([self.events, self.competing]), self.at_risk)

    @cached_property
    def _survival_before(self) -> Floats:
        before = np.ones_like(self.events)
        before[:, 1:] = (1 - self._hazards.sum(axis=0)).clip(0).cumprod(axis=1)[:, :-1]
        return before


class Cox:
    """The weighted Cox model of two arms, with Efron's rule for ``tied`` events.

    The log hazard ratio b solves U = sum over events of w (W - p) = 0, where p = e^b Y1 /
    (Y0 + e^b Y1), and Y is an arm's weight at risk. Both tables are multiplied by ``time_weights``.
    """

    def __init__(self, at_risk: Floats, events: Floats, tied: Floats, time_weights: Floats) -> None:
        self._time_weights = time_weights
        at_risk = at_risk * time_weights
        events = events * time_weights
        tied = np.where(events.any(axis=0), tied, 0).astype(np.intp)
        self._step = step = np.arange(len(tied)).repeat(tied)
        self._tied = tied.take(step)
        # Each of d tied events sees a further 1/d of their weight gone from the risk set.
        self._gone = (np.arange(len(step)) - (tied.cumsum() - tied).take(step)) / self._tied
        own = events.take(step, axis=1)
        self._at_risk = at_risk.take(step, axis=1) - self._gone * own
        self._weight = own.sum(axis=0) / self._tied
        # Without an event in each arm while the other is at risk, the likelihood has no maximum.
        has_maximum = ((events > 0) & (at_risk[::-1] > 0)).any(axis=1).all()
        self.log_ratio = self._solve(events[1].sum()) if has_maximum else np.nan

    def gradient(self) -> Gradient:
        """Differentiate b, which moves by the change in U over the information."""
        size = len(self._time_weights)
        if np.isnan(self.log_ratio):
            return Gradient(*np.zeros((3, 2, size)))
        share, total = self._treated_share(self.log_ratio)
        by_at_risk = self._weight / total * np.array([share, (share - 1) * np.exp(self.log_ratio)])
        by_events = (np.arange(2)[:, None] - share) / self._tied - self._gone * by_at_risk
        scale = self._time_weights / (self._weight @ (share * (1 - share)))
        at_risk, events = (
            scale * np.array([np.bincount(self._step, arm, size) for arm in each])
            for each in (by_at_risk, by_events)
        )
        return Gradient(at_risk, events, np.zeros((2, size)))

    def _solve(self, observed: float) -> float:
        def evaluate(at: Floats) -> tuple[float, NewtonStep]:
            share, total = self._treated_share(at[0])
            expected = self._weight * share
            score = observed - expected.sum()
            # A longer step could land where the information underflows.
            step = min(max(score / (expected @ (1 - share)), -1.0), 1.0)
            loss = self._weight @ np.log(total) - observed * at[0]
            return loss, lambda: (np.array([score]), np.array([step]))

        return float(minimise(evaluate, np.zeros(1), 1e-11 * self._weight.sum())[0][0])

    def _treated_share(self, log_ratio: float) -> tuple[Floats, Floats]:
        treated = self._at_risk[1] * np.exp(log_ratio)
        total = self._at_risk[0] + treated
        return treated / total, total
