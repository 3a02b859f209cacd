"""The effect on a time to an event, from weighted Kaplan-Meier curves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.inputs import Expression
from isoate._data.sample import Outcome
from isoate._data.times import blank_findings, in_units, read_event, read_time, with_ties
from isoate._diagnostics.overlap import ARMS
from isoate._diagnostics.precision import FEW
from isoate._inference.bootstrap import FitOptions
from isoate._inference.estimate_set import Label
from isoate._inference.intervals import critical_values
from isoate._methods.weighting import DrawnWeights, Weighting, stand_in_findings, weights_part
from isoate._questions.engine import Answer, infer
from isoate._questions.study import Study
from isoate._util.arrays import Flags, Floats, Ints, effective_size, ratio
from isoate._util.findings import Finding, counted, listed
from isoate._util.options import check_between, check_numbers
from isoate._weights.data import EstimationData
from isoate.exceptions import DataError, OptionError, SmallSampleWarning

_ASSUMED = "Censoring is taken to be independent of the event within each arm. HR is marginal."


_COARSE_POINTS, _FEWEST_IN_A_STEP = 20, 10  # ten is a common least cell in disclosure rules
_BAND_POINTS = 60


class Survival:
    """Gives the survival figures under any weights.

    In order: for each time in ``at``, the risks' difference and ratio and both risks; to a
    ``horizon``, the mean times' difference and both means; the hazard ratio; and both curves at
    the ``band_steps``.

    Step 0 of a curve is time zero before any event, and step j is the j-th event time.
    """

    def __init__(self, time: Floats, event: Flags, at: Floats, horizon: float | None) -> None:
        self.times = np.append(0.0, np.unique(time[event]))
        # A row is at risk up to its step, so a censored row counts at a tied event.
        self._cells = 4 * self.times[1:].searchsorted(time, "right") + 2 * event
        self._at = self.times[1:].searchsorted(at, "right")
        self._widths = (
            None if horizon is None else np.diff(np.minimum(self.times, horizon), append=horizon)
        )
        # The variance changes fastest at both ends.
        last = len(self.times) - 1
        early = np.geomspace(1, last, _BAND_POINTS)
        steps = np.concatenate(
            [early, np.linspace(1, last, _BAND_POINTS), last + 1 - early]
        ).round()
        self.band_steps: Ints = np.unique(steps).astype(np.intp)

    def tables(self, data: EstimationData, weights: Floats) -> tuple[Floats, Floats]:
        """Return each arm's weight at risk, and weight of events, at each step."""
        cells = data.on_these_rows(self._cells) + data.treated
        totals = np.bincount(cells, weights, 4 * len(self.times)).reshape(-1, 4).T
        leaving = totals[:2] + totals[2:]
        return leaving[:, ::-1].cumsum(axis=1)[:, ::-1], totals[2:]

    @staticmethod
    def curves(at_risk: Floats, events: Floats) -> Floats:
        """Return both arms' survival."""
        return (1 - ratio(events, at_risk)).clip(0).cumprod(axis=1)

    def __call__(self, draw: DrawnWeights) -> Floats:
        """Return a draw's figures."""
        return self.figures(draw.data, draw.weights)

    def figures(self, data: EstimationData, weights: Floats) -> Floats:
        """Return all the figures."""
        at_risk, events = self.tables(data, weights)
        curves = self.curves(at_risk, events)
        control, treated = 1 - curves[:, self._at]
        ratios = np.where(control * treated > 0, ratio(treated, control), np.nan)
        figures = [np.column_stack([treated - control, ratios, control, treated]).ravel()]
        if self._widths is not None:
            control, treated = curves @ self._widths
            figures.append(np.array([treated - control, control, treated]))
        cells = data.on_these_rows(self._cells)
        counts = (cells & 2 > 0) & (weights > 0)
        tied = np.bincount(
            cells >> 2, counts * (1 if data.counts is None else data.counts), len(self.times)
        )
        figures.append(np.array([_hazard_ratio(at_risk, events, tied.astype(np.intp))]))
        return np.concatenate([*figures, curves[:, self.band_steps].ravel()])


def survival_effects(
    study: Study, times: Expression, events: Expression, at: Any, horizon: Any, options: FitOptions
) -> Answer:
    """Estimate risks at some times, mean times to a horizon, the hazard ratio and the curves."""
    blanks = blank_findings(study.inputs, times, events)
    weighting = study.weighting(
        [*times.columns.values(), *events.columns.values()], options.progress
    )
    data, weights = weighting.data, weighting.arrays.weights()
    (time, unit), event = (
        read_time(times, weighting.sample),
        read_event(events, weighting.sample.rows),
    )
    at = np.empty(0) if at is None else check_numbers("at", in_units("at", at, unit), 0)
    if horizon is not None:
        horizon = check_between("horizon", in_units("horizon", horizon, unit), 0)
    asked = {"at": at, "horizon": np.array([horizon] if horizon else [])}
    time = with_ties(time, np.concatenate(list(asked.values())))
    _check(weighting, time, event, asked)
    function = Survival(time.values, event.values == 1, at, horizon)
    values, labels = function.figures(data, weights), _labels(time.name, at, horizon)

    # A martingale residual is high where the event came early, whatever the censoring.
    at_risk, failures = function.tables(data, weights)
    hazard = ratio(failures.sum(axis=0), at_risk.sum(axis=0)).cumsum()
    excess = event.values - hazard[function.times[1:].searchsorted(time.values, "right")]
    findings = stand_in_findings(weighting, Outcome("the risk of the event", excess), options)
    if options.checks:
        findings += _few_events_findings(weighting, time.values, event.values == 1, at)
    if missing := [x.name for x, value in zip(labels, values, strict=False) if np.isnan(value)]:
        findings.append(
            Finding(f"{listed(missing, quote=False)} cannot be estimated: an arm has no event.")
        )

    # The curves' points get draws like any estimate, for their band, and are then set aside.
    size, notes = len(labels), [*blanks, *time.notes, *event.notes]
    points = [Label(f"step {number}", "mean", time.name) for number in range(len(values) - size)]
    part = weights_part(weighting, [*labels, *points], values, function, options, findings, notes)
    full, metadata, rows = infer([part], options)
    errors = full.std_errors()[size:].reshape(2, -1)
    metadata = metadata.noting(Finding(_ASSUMED)).with_settings(
        event=event.name, time_unit=unit, horizon=None if horizon is None else f"{horizon:.12g}"
    )
    curves = _curves(weighting, function, errors, full.df[0], time.values)
    estimates = full.combined(labels, np.eye(size, len(values)))
    return Answer(estimates, metadata.with_statistics(curves=curves), rows)


def _labels(outcome: str, at: Floats, horizon: float | None) -> list[Label]:
    labels = []
    for time in at:
        labels += [
            Label(f"RD({time:.12g})", family="RD"),
            Label(f"RR({time:.12g})", "ratio", family=None),
        ]
        labels += [Label(f"Risk{arm}({time:.12g})", "mean", family=None) for arm in (0, 1)]
    if horizon is not None:
        labels += [
            Label("RMST", family=None),
            *(Label(f"RMST{arm}", "mean", family=None) for arm in (0, 1)),
        ]
    return [
        replace(label, outcome=outcome) for label in (*labels, Label("HR", "ratio", family=None))
    ]


def _check(weighting: Weighting, time: Outcome, event: Outcome, asked: dict[str, Floats]) -> None:
    if negative := np.count_nonzero(time.values < 0):
        raise DataError(
            f"The time {time.name!r} must not be negative; it is in {counted(negative)}, down to "
            f"{time.values.min():g}. Correct or drop those rows."
        )
    if not event.values.any():
        raise DataError(f"The event {event.name!r} must be 1 in some row; every row is censored.")
    for arm, name in enumerate(ARMS):
        own = (weighting.sample.treated == arm) & (weighting.arrays.weights() > 0)
        last = time.values[own].max()
        if event.values[own & (time.values == last)].all():
            continue  # the curve has reached zero, so nothing later is unknown
        for option, times in asked.items():
            if (times > last).any():
                raise OptionError(
                    f"{option} must lie within both arms' follow-up; found {times.max():g}, but "
                    f"the {name} arm's last {time.name!r} is {last:g}."
                )


def _few_events_findings(
    weighting: Weighting, time: Floats, event: np.ndarray, at: Floats
) -> list[Finding]:
    """Find the first figure that rests on few events, or on few rows still at risk."""
    weights, first = weighting.arrays.weights(), at.min(initial=np.inf)
    by_first = f"events by time {first:g}" if len(at) else "events"
    cases = [(event & (time <= first), by_first, "a later time")]
    if len(at):
        cases.append((time >= at.max(), f"rows at risk at time {at.max():g}", "an earlier time"))
    for rows, what, choice in cases:
        for arm, name in enumerate(ARMS):
            own = weights[rows & (weighting.sample.treated == arm)]
            if (size := effective_size(own) if own.any() else 0.0) < FEW:
                text = (
                    f"The {name} arm has an effective number of only {size:.1f} {what}, so "
                    "intervals may be too narrow."
                )
                return [
                    Finding(
                        text, SmallSampleWarning, f"Choose {choice}, if there is one with more."
                    )
                ]
    return []


def _curves(
    weighting: Weighting, function: Survival, errors: Floats, df: float, time: Floats
) -> pd.DataFrame:
    """List each arm's steps, with a pointwise 95% band on the log-log scale."""
    data = weighting.data
    weights, frames = weighting.arrays.weights(), []
    curves = function.curves(*function.tables(data, weights))
    for arm, name in enumerate(ARMS):
        own = np.sort(time[(data.treated == arm) & (weights > 0)])
        times = np.unique(np.append(own, 0.0))
        steps = function.times[1:].searchsorted(times, "right")
        survival = curves[arm, steps]
        known = curves[arm, function.band_steps]
        error = np.sqrt(np.interp(-survival, -known, errors[arm] ** 2))
        with np.errstate(divide="ignore", invalid="ignore"):
            power = np.exp(
                critical_values(0.05, np.array(df)) * error / -(survival * np.log(survival))
            )
        power = np.where((survival > 0) & (survival < 1), power, 1 + 0 * error)
        band = np.where(np.isnan(power), np.nan, [survival**power, survival ** (1 / power)])
        columns = {"time": times, "survival": survival, "lower": band[0], "upper": band[1]}
        frames.append(
            pd.DataFrame({"arm": name, **columns, "at_risk": len(own) - own.searchsorted(times)})
        )
    return pd.concat(frames, ignore_index=True)


def _hazard_ratio(at_risk: Floats, events: Floats, tied: Ints) -> float:
    """Fit a weighted Cox model on the treatment alone, with Efron's rule for ``tied`` events."""
    step = np.arange(len(tied)).repeat(tied)
    # Each of d tied events sees a further 1/d of their weight gone from the risk set.
    gone = (np.arange(len(step)) - (tied.cumsum() - tied).take(step)) / tied.take(step)
    own = events.take(step, axis=1)
    control, treated = at_risk.take(step, axis=1) - gone * own
    weight = own.sum(axis=0) / tied.take(step)
    observed = events[1].sum()
    # Without an event in each arm while the other is at risk, the likelihood has no maximum.
    if not ((events > 0) & (at_risk[::-1] > 0)).any(axis=1).all():
        return np.nan
    log_ratio = 0.0
    for _ in range(100):
        scaled = treated * np.exp(log_ratio)
        share = scaled / (control + scaled)
        expected = weight * share
        move = (observed - expected.sum()) / (expected @ (1 - share))
        log_ratio += np.clip(move, -1, 1)
        if abs(move) < 1e-5:  # Newton's next step would be about its square
            break
    return float(np.exp(log_ratio))


def coarse_curves(curves: pd.DataFrame) -> pd.DataFrame:
    """Keep the curves at round times, far enough apart that no step tells of one person."""
    last = curves["time"].max()
    power = 10 ** np.floor(np.log10(last / _COARSE_POINTS)) if last else 1.0
    step = next(each * power for each in (1, 2, 5, 10) if each * power * _COARSE_POINTS >= last)
    frames = []
    for _, own in curves.groupby("arm", sort=False):
        grid = np.arange(0, own["time"].max() + step * 1e-9, step).round(12)
        frame = own.iloc[own["time"].searchsorted(grid, "right") - 1].assign(time=grid)
        later = own["time"].searchsorted(grid).clip(max=len(own) - 1)
        frame["at_risk"] = at_risk = own["at_risk"].to_numpy()[later]
        kept = [0]
        for at, count in enumerate(at_risk):
            if min(at_risk[kept[-1]] - count, count) >= _FEWEST_IN_A_STEP:
                kept.append(at)
        frames.append(frame.iloc[kept])
    return pd.concat(frames, ignore_index=True)
