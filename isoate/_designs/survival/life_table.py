"""Weighted life tables, their risks and hazard ratios, and the derivatives of those.

Step 0 is time zero, and step j is the j-th distinct time of an event of any cause. Arrays have the
shape (2, n_steps), with the controls first. A name ``by_x`` is a derivative with respect to x.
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

# A hazard ratio downweights the times at which a row at risk has a larger stabilised weight than
# this. Otherwise that row's one event could decide the estimate.
_LARGEST_WEIGHT = 20
_LEAST_FOLLOWED = 0.05
_ROUNDING = 1e-12  # of the weights' total
_ALL_LEAVE = 1 - 1e-6  # a hazard of 1, allowing for the error of about 1e-8 in censoring weights


class Gradient(NamedTuple):
    """A statistic's derivatives by the three arrays of a life table."""

    at_risk: Floats
    events: Floats
    competing: Floats


class FollowUp:
    """Each row's exit ``time`` and ``status``, and any ``columns`` of a censoring model.

    With delayed ``entry``, a row is at risk only after that time; an entry of 0 means from the
    start. Censoring has a separate model for each span of time up to one of the ``ends``, and is
    not weighted for after the last.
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
        if self._entry_steps is not None:  # subtract the rows that have yet to enter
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
        """Return influence values: n times a statistic's derivative with respect to each weight.

        This is the chain rule from the statistic's ``gradient`` with respect to the life ``table``.
        """
        cells = data.treated * len(self.times) + self.steps
        found = (gradient.events * table.uncensored).take(cells) * (self.status == EVENT)
        found += (gradient.competing * table.uncensored).take(cells) * (self.status == COMPETING)
        by_at_risk = gradient.at_risk
        if table.censoring:
            # Events are scaled by sum(w) / sum(w / G) over the risk set; differentiate both sums.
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
        """Fit an arm's censoring models. Return its rows in order of time, and their weights."""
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
    """Weighted numbers ``at_risk``, of ``events`` and of ``competing`` events, by step.

    ``tied`` is the unweighted number of events. ``censoring`` holds each arm's rows and censoring
    weights. An event's weight is then multiplied by ``uncensored`` / G, where G is the row's
    probability of being uncensored, and ``uncensored`` is its arm's. These stabilised weights
    (Robins and Finkelstein 2000) leave the total at risk unchanged, so a hazard ratio averages over
    time as it does without them.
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
        """Return each arm's risk by a step, or by the last step with 5% still at risk.

        The tail of a curve rests on too few rows to describe how common the event is.
        """
        is_followed = self.at_risk >= _LEAST_FOLLOWED * self.at_risk.max(axis=1, keepdims=True)
        last = (is_followed * np.arange(is_followed.shape[1])).max(axis=1)
        return self.risks[[0, 1], np.minimum(step, last)]

    def risk_gradient(self, coefficients: Floats) -> Gradient:
        """Differentiate sum over t of c(t) F(t), where the ``coefficients`` c may be by arm.

        With C(s) the sum of c(t) over t >= s, that is the sum of C(s) S(s-) h(s). The hazard h(s)
        enters its own term, and, like the competing hazard, lowers S in all later terms.
        """
        hazard, competing = self._hazards
        direct = coefficients[..., ::-1].cumsum(axis=-1)[..., ::-1] * self._survival_before
        later = np.zeros_like(direct)
        later[:, :-1] = (direct * hazard)[:, :0:-1].cumsum(axis=1)[:, ::-1]
        by_competing = -ratio(later, 1 - hazard - competing)
        by_hazard = direct + by_competing
        by_at_risk = -(by_hazard * hazard + by_competing * competing)
        return Gradient(*ratio(np.array([by_at_risk, by_hazard, by_competing]), self.at_risk))

    def cox(self, last_step: int, first_step: int = 0) -> "Cox":
        """Fit a Cox model on the treatment alone, from one step to another."""
        return self._model(self.at_risk, first_step, last_step)

    def fine_gray(self, last_step: int) -> "Cox":
        """Fit Fine and Gray's model, in which a row stays at risk after a competing event.

        It stays with its arm's probability of remaining uncensored, which multiplies the number at
        risk by (1 - F(t-)) / S(t-) (Geskus 2011). Once S is 0, there is no further censoring.
        """
        at_risk = self.at_risk * self._fine_gray_factor
        for arm, last in self._emptied():
            at_risk[arm, last + 1 :] = max(at_risk[arm, last] - self.events[arm, last], 0.0)
        return self._model(at_risk, 0, last_step)

    def fine_gray_gradient(self, model: "Cox") -> Gradient:
        """Differentiate the log subdistribution hazard ratio, directly and through F and S."""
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
        by_log_survival = direct.at_risk * self.at_risk * self._fine_gray_factor
        later[:, :-1] = by_log_survival[:, :0:-1].cumsum(axis=1)[:, ::-1]
        hazard = self._hazards.sum(axis=0)
        by_any_event = ratio(later, (1 - hazard) * self.at_risk)
        return Gradient(
            direct.at_risk * self._fine_gray_factor + through_risks.at_risk - by_any_event * hazard,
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
    def _fine_gray_factor(self) -> Floats:
        """Fine and Gray's factor on the number at risk, (1 - F(t-)) / S(t-)."""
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
    """The weighted Cox model on the treatment alone, with Efron's method for ``tied`` events.

    With Y0 and Y1 the arms' weighted numbers at risk, the log hazard ratio b solves

        U(b) = sum over events of w (W - p) = 0,    p = e^b Y1 / (Y0 + e^b Y1).

    The numbers at risk and of events are first multiplied by ``time_weights``.
    """

    def __init__(self, at_risk: Floats, events: Floats, tied: Floats, time_weights: Floats) -> None:
        self._time_weights = time_weights
        at_risk = at_risk * time_weights
        events = events * time_weights
        tied = np.where(events.any(axis=0), tied, 0).astype(np.intp)
        self._step = step = np.arange(len(tied)).repeat(tied)
        self._tied = tied.take(step)
        # Efron: the k-th of d tied events sees k / d of their total weight removed from the risk
        # set.
        self._removed = (np.arange(len(step)) - (tied.cumsum() - tied).take(step)) / self._tied
        own = events.take(step, axis=1)
        self._at_risk = at_risk.take(step, axis=1) - self._removed * own
        self._weight = own.sum(axis=0) / self._tied
        # Without an event in each arm while the other is at risk, the likelihood has no maximum.
        has_maximum = ((events > 0) & (at_risk[::-1] > 0)).any(axis=1).all()
        self.log_ratio = self._solve(events[1].sum()) if has_maximum else np.nan

    def gradient(self) -> Gradient:
        """Differentiate b with respect to the life table: db = dU / sum of w p (1 - p)."""
        size = len(self._time_weights)
        if np.isnan(self.log_ratio):
            return Gradient(*np.zeros((3, 2, size)))
        share, total = self._treated_share(self.log_ratio)
        by_at_risk = self._weight / total * np.array([share, (share - 1) * np.exp(self.log_ratio)])
        by_events = (np.arange(2)[:, None] - share) / self._tied - self._removed * by_at_risk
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
