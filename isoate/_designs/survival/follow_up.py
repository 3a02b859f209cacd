"""What a user asks about a time to an event, and its statistics on one weighting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from isoate._checks.balance import arm_totals, events_column
from isoate._checks.overlap import ARMS
from isoate._data.build import rows_in_use
from isoate._data.columns.read import Column
from isoate._data.formula.coding import TermCovariates
from isoate._data.formula.factors import Scope
from isoate._data.formula.parse import read_terms
from isoate._data.inputs import Expression, Inputs
from isoate._data.sample import EstimationData, Rows
from isoate._designs.survival.entry import entry_notes, first_entry, read_entry, refuse_split_rows
from isoate._designs.survival.event_codes import CENSORED, COMPETING, EVENT, EventCodes
from isoate._designs.survival.life_table import FollowUp, Gradient, LifeTable
from isoate._designs.survival.times import (
    blank_findings,
    in_units,
    read_periods,
    read_time,
    time_unit,
    with_ties,
)
from isoate._inference.estimate_set import Kind, Label
from isoate._inference.few_events import EventCount, if_few
from isoate._inference.metadata import FitMetadata
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, listed, shown
from isoate._util.options import check_between, check_numbers
from isoate._util.types import Level
from isoate._weighting.pseudo_values import ArmStatistic, calibrated_to, share_counts
from isoate._weighting.weighting import Weighting
from isoate.exceptions import OptionError

Censoring = bool | TermCovariates | None
"""Whether censoring depends on the match's covariates, or on which terms. None is the default."""

PERIODS = "periods"
"""The family of the hazard ratios in successive periods."""

_WORDS = {
    "RD": "Risk difference",
    "RR": "Risk ratio",
    "HR": "Hazard ratio",
    "SHR": "Subdistribution hazard ratio",
    "Risk": "Risk",
    "RMST": "Restricted mean survival",
    "RMTL": "Mean time lost",
}


def read_censoring(censoring: object, scope: Scope) -> Censoring:
    """Read the option ``censoring``."""
    if censoring is None:
        return None
    if isinstance(censoring, bool | np.bool_):
        return bool(censoring)
    if not isinstance(censoring, str):
        raise OptionError(
            f"censoring must be True, or terms such as 'x1 + x2'; found {shown(censoring)}."
        )
    terms = read_terms(censoring)
    return TermCovariates(terms, scope) if terms else False


@dataclass(frozen=True)
class TimeToEvent:
    """The checked arguments of a survival question, and ``notes`` on its columns."""

    times: Expression
    codes: EventCodes
    at: Floats
    horizon: float | None
    cause: Level | None
    censoring: Censoring
    notes: Sequence[Finding] = ()
    entry: Expression | None = None
    periods: Sequence[tuple[float, float]] = ()
    fills_gaps: bool = False

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        times: Expression,
        events: Expression,
        at: Any,
        horizon: Any,
        cause: Level | None,
        censoring: Censoring,
        censored: Any,
        entry: Expression | None = None,
        periods: Any = None,
    ) -> "TimeToEvent":
        """Validate the arguments, on all the rows in use."""
        columns = censoring.columns if isinstance(censoring, TermCovariates) else {}
        used = set(columns) & {*times.columns, *events.columns}
        if used:
            raise OptionError(
                f"censoring takes terms that are known at the start; {listed(used)} gives the time "
                "or the event. Leave it out."
            )
        with_event = Rows(inputs.index, rows_in_use(inputs, list(events.columns.values()))[0])
        codes = EventCodes.of(events, with_event, cause, censored)
        notes = blank_findings(
            inputs, times, events, lambda rows: codes.on(rows).values != CENSORED
        )
        unit = time_unit(times)
        at = np.empty(0) if at is None else check_numbers("at", in_units("at", at, unit), 0)
        if horizon is not None:
            horizon = check_between("horizon", in_units("horizon", horizon, unit), 0)
        if entry:
            refuse_split_rows(inputs, entry, times)
        spans = read_periods(periods, unit)
        notes += codes.notes
        fills_gaps = inputs.missing == "indicator"
        return cls(times, codes, at, horizon, cause, censoring, notes, entry, spans, fills_gaps)

    @property
    def needed(self) -> list[Column]:
        """The columns in which a row must be complete."""
        terms = self.censoring.columns if isinstance(self.censoring, TermCovariates) else {}
        terms = {} if self.fills_gaps else terms
        expressions = filter(None, [self.times, self.codes.expression, self.entry])
        return [*(x for each in expressions for x in each.columns.values()), *terms.values()]

    @property
    def all_times(self) -> Floats:
        """The times ``at``, and then any horizon."""
        return np.append(self.at, self.horizon or [])

    @property
    def mean_name(self) -> str:
        """The restricted mean is of survival time, or of the time lost to a cause."""
        return "RMST" if self.cause is None else "RMTL"

    @property
    def hazard_ends(self) -> list[float | None]:
        """Where each hazard ratio stops: nowhere, and at any horizon."""
        return [None, self.horizon] if self.horizon else [None]

    def label(self, measure: str, kind: Kind, time: float | None, arm: int | None = None) -> Label:
        """Name one estimate, as in ``Risk0(5)``, and spell it out for a journal."""
        name = measure if arm is None else f"{measure}{arm}"
        words = _WORDS[measure]
        if measure == "HR" and self.cause is not None:
            words = "Cause-specific hazard ratio"
        if measure == self.mean_name:
            words += ", difference" if kind == "effect" else ""
        elif time is not None:
            name += f"({time:.12g})"
            words += f" {'to' if measure.endswith('HR') else 'by'} time {time:.12g}"
        if arm is not None:
            words += f", {ARMS[arm]}"
        family = "RD" if measure == "RD" else None
        return Label(
            name, kind, self.times.name, family=family, measure=measure, at=time, words=words
        )

    def described(self, metadata: FitMetadata) -> FitMetadata:
        """Add the settings, and say what is assumed."""
        given = ""
        model = None
        if any(note.code == "censoring_weights" for note in metadata.notes):
            given = ", given the covariates"
            model = "Cox model"
        if model and isinstance(self.censoring, TermCovariates):
            terms = " + ".join(":".join(term) for term in self.censoring.coder.terms)
            given = f", given {terms}"
            model = f"Cox model on {terms}"
        kind = "marginal" if self.cause is None else "marginal and cause-specific"
        text = (
            f"Censoring is taken to be independent of the event within each arm{given}. HR is "
            f"{kind}, and covers all follow-up"
        )
        if self.horizon:
            text += f"; HR({self.horizon:.12g}) stops at time {self.horizon:.12g}"
        if self.entry:
            text += (
                f". A row is at risk only after {self.entry.name!r}, and its entry is taken to be "
                "independent of the event too"
            )
        # The hazard ratios of periods are there to be compared.
        metadata = replace(metadata, main_families=(PERIODS, "HR"))
        return metadata.noting(Finding(f"{text}.")).with_settings(
            entry=self.entry.name if self.entry else None,
            event=self.codes.expression.name,
            cause=None if self.cause is None else str(self.cause),
            censoring=model,
            horizon=self.horizon,
            time_unit=time_unit(self.times),
        )

    def read(
        self, weighting: Weighting, arms: Sequence[str | None] = ARMS
    ) -> tuple[FollowUp, list[Finding]]:
        """Read a sample's follow-up, which must reach the times asked for in the named ``arms``."""
        sample = weighting.sample
        borders = [end for span in self.periods for end in span if 0 < end < np.inf]
        time = with_ties(read_time(self.times, sample), np.append(self.all_times, borders))
        event = self.codes.on(sample.rows)
        notes = [*self.notes, *time.notes, *event.notes]
        for arm, name in enumerate(arms):
            own = (sample.treated == arm) & (weighting.arrays.weights() > 0)
            last = time.values[own].max()
            # If the last rows all have an event, the curve is known at every later time.
            if name and not event.values[own & (time.values == last)].all():
                self._refuse_times_after(last, name)
        status = event.values.astype(np.intp)
        if self.entry is None:
            return FollowUp(time.values, status), notes
        entry = read_entry(self.entry, self.times, time.values, status != CENSORED, sample)
        # Start both curves when both arms have entered, so that the risks cover the same span.
        has_weight = weighting.arrays.weights() > 0
        by_arm = has_weight & ~sample.treated, has_weight & sample.treated
        start = max(first_entry(entry.values[own], time.values[own]) for own in by_arm)
        if self.all_times.min(initial=np.inf) <= start:
            raise OptionError(
                f"at and horizon must come after both arms' first entry, {start:g}; found "
                f"{self.all_times.min():g}. Times are on the scale of {self.times.name!r}."
            )
        entries = entry.values.clip(start, None)
        is_never = (entries >= time.values) & (entries > 0)
        notes += [*entry.notes, *entry_notes(start, is_never, status != CENSORED)]
        status[is_never] = CENSORED
        # A row that is never at risk is censored at its entry.
        times = np.where(is_never, entries, time.values)
        return FollowUp(times, status, entry=entries if entries.any() else None), notes

    def totals(self, weighting: Weighting, follow_up: FollowUp) -> pd.DataFrame:
        """Count each arm's events and person-time, and its events by each time asked for."""
        happened = follow_up.status == EVENT
        columns = {"events": happened, "time": follow_up.time_at_risk}
        if self.cause is not None:
            columns["competing"] = follow_up.status == COMPETING
        columns |= {events_column(t): happened & (follow_up.time <= t) for t in self.all_times}
        return arm_totals(weighting.arrays, **columns)

    def _refuse_times_after(self, last: float, arm: str) -> None:
        times = {"at": self.at.max(initial=0), "horizon": self.horizon or 0}
        times["periods"] = max((start for start, _ in self.periods), default=0)
        for option, latest in times.items():
            if latest > last:
                raise OptionError(
                    f"{option} must lie within both arms' follow-up; found {latest:g}, but the "
                    f"{arm} arm's last {self.times.name!r} is {last:g}."
                )


@dataclass(frozen=True)
class CurveSums:
    """Risks and restricted means, as linear functions of the curve: weights @ F + offsets."""

    weights: Floats
    offsets: Floats

    def __call__(self, table: LifeTable) -> Floats:
        """Return the values, of shape (n_statistics, 2)."""
        return self.weights @ table.risks.T + self.offsets[:, None]


class Summaries:
    """Computes the risk at each time, any restricted mean, and the log hazard ratios.

    Every statistic has a value for each arm. A log hazard ratio is stored as (0, log HR).
    """

    def __init__(self, asked: TimeToEvent, follow_up: FollowUp) -> None:
        self.asked = asked
        self.follow_up = follow_up
        steps = np.arange(len(follow_up.times))
        horizon = asked.horizon
        sums = [1.0 * (steps == step) for step in follow_up.step_at(asked.at)]
        self.hazard_steps = [len(steps) - 1]
        offsets = np.zeros(len(asked.all_times))
        if horizon:
            # RMTL = integral of F from 0 to the horizon, and RMST = horizon - RMTL.
            widths = np.diff(np.minimum(follow_up.times, horizon), append=horizon)
            sums.append(-widths if asked.cause is None else widths)
            offsets[-1] = horizon if asked.cause is None else 0.0
            self.hazard_steps.append(int(follow_up.step_at(horizon)))
        self.sums = CurveSums(np.reshape(sums, (-1, len(steps))), offsets)

    def of_curves(self, weighting: Weighting, table: LifeTable) -> list[ArmStatistic]:
        """Return the risks and any restricted mean, with influence values and event counts."""
        asked = self.asked
        follow_up = self.follow_up
        found = []
        for at, (time, values) in enumerate(zip(asked.all_times, self.sums(table), strict=True)):
            gradient = table.risk_gradient(self.sums.weights[at])
            influence = follow_up.influence(table, gradient, weighting.data)
            is_seen = (follow_up.status != CENSORED) | (follow_up.time >= time)
            name = f"the risk by time {time:g}"
            top = 1.0
            scale = 1.0
            if at == len(asked.at):
                name = f"the mean time to {time:g}"
                top = time
                scale = -time if asked.cause is None else time
            # The interval for few events needs a proportion: (value - offset) / scale is in [0, 1].
            offset = float(self.sums.offsets[at])
            shares = share_counts(weighting, (values - offset) / scale, influence / scale, is_seen)
            counts = tuple(each._replace(scale=float(scale), offset=offset) for each in shares)
            statistic = ArmStatistic(name, values, influence, bounds=(0, top), all_counts=counts)
            is_last = at == asked.all_times.argmax()
            found.append(replace(statistic, counts=if_few(counts), checked=is_last))
        return found

    def of_hazard(
        self,
        weighting: Weighting,
        table: LifeTable,
        step: int,
        log_ratio: float,
        gradient: Gradient,
        first_step: int = 0,
    ) -> ArmStatistic:
        """Return a log hazard ratio up to a step, with any counts of few events."""
        statistic = hazard_statistic(self.follow_up, weighting.data, table, log_ratio, gradient)
        counts = hazard_counts(self.event_counts(weighting, step, first_step), log_ratio)
        return replace(statistic, counts=counts)

    def event_counts(self, weighting: Weighting, step: int, first_step: int = 0) -> list[float]:
        """Return each arm's effective number of events up to a step."""
        steps = self.follow_up.steps
        happened = 1.0 * (self.follow_up.status == EVENT) * (first_step <= steps) * (steps <= step)
        data = weighting.data
        shares = data.arms() * weighting.arrays.weights() @ happened / data.n_rows
        return [each.events for each in share_counts(weighting, shares, happened)]

    def of_cox(
        self, weighting: Weighting, table: LifeTable, step: int, first_step: int = 0
    ) -> ArmStatistic:
        """Return the log hazard ratio of a Cox model of the events between two steps."""
        cox = table.cox(step, first_step)
        return self.of_hazard(weighting, table, step, cox.log_ratio, cox.gradient(), first_step)


def calibrated_for_follow_up(
    weighting: Weighting, follow_up: FollowUp, progress: bool | None
) -> Weighting:
    """Calibrate to the hazard ratio, and to the risks at the quartiles of the event times.

    These targets depend on the data alone, so the weights do not change with ``at`` or ``horizon``.
    """

    def statistics() -> list[ArmStatistic]:
        data = weighting.data
        weights = weighting.arrays.weights()
        table = follow_up.table(data, weights)
        cox = table.cox(len(follow_up.times) - 1)
        found = [hazard_statistic(follow_up, data, table, cox.log_ratio, cox.gradient())]
        times = follow_up.time[(follow_up.status == EVENT) & (weights > 0)]
        quartiles = np.quantile(times, [0.25, 0.5, 0.75]) if len(times) else times
        steps = np.unique(follow_up.step_at(quartiles))
        return found + [risk_statistic(follow_up, data, table, step) for step in steps]

    return calibrated_to(weighting, statistics, progress)


def risk_statistic(
    follow_up: FollowUp, data: EstimationData, table: LifeTable, step: int
) -> ArmStatistic:
    """Return the two risks by one step, with their influence values."""
    gradient = table.risk_gradient(1.0 * (np.arange(len(follow_up.times)) == step))
    return ArmStatistic(
        "the risk", table.risks[:, step], follow_up.influence(table, gradient, data)
    )


def hazard_statistic(
    follow_up: FollowUp,
    data: EstimationData,
    table: LifeTable,
    log_ratio: float,
    gradient: Gradient,
) -> ArmStatistic:
    """Return a log hazard ratio, as the treated arm's value against 0, with its influence."""
    influence = follow_up.influence(table, gradient, data)
    influence *= np.where(data.treated, 1, -1)  # the controls' value is subtracted
    return ArmStatistic("the hazard", np.array([0.0, log_ratio]), influence)


def hazard_counts(events: Sequence[float], log_ratio: float) -> tuple[EventCount, ...]:
    """Express a hazard ratio as a ratio of Poisson rates, for an interval with few events.

    Each arm's exposure is events / rate, with rates 1 and HR. With no event the ratio is undefined,
    and the exposure arbitrary.
    """
    rates = 1.0, np.exp(np.nan_to_num(log_ratio))
    return if_few(EventCount.of_rate(x, (x or 1) / r) for x, r in zip(events, rates, strict=True))
