"""The effect on a time to an event: risks, restricted means, hazard ratios and curves."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from isoate._checks.overlap import ARMS
from isoate._checks.precision import sparse_findings
from isoate._designs.survival.censoring_checks import positivity_findings
from isoate._designs.survival.curves import band_steps, weighted_curves
from isoate._designs.survival.dropout import last_step, read_follow_up, weighted_notes
from isoate._designs.survival.follow_up import (
    CurveSums,
    Summaries,
    TimeToEvent,
    calibrated_for_follow_up,
)
from isoate._designs.survival.hazards import (
    Hazards,
    further_labels,
    further_statistics,
    hazards_in_a_draw,
)
from isoate._designs.survival.life_table import FollowUp, LifeTable
from isoate._inference.bootstrap import DrawError
from isoate._inference.few_events import FEW
from isoate._inference.options import FitOptions
from isoate._inference.transforms import Comparison
from isoate._util.arrays import Floats, Ints, effective_size, ratio
from isoate._util.findings import Finding, listed
from isoate._weighting.parts import DrawnWeights, Part
from isoate._weighting.pseudo_values import ArmStatistic, statistics_part
from isoate._weighting.weighting import Weighting
from isoate.exceptions import OverlapError, SmallSampleWarning

_START_LATER = (
    "Start later: keep the rows that leave after some time, and let none enter before it."
)


def two_arm_comparisons(asked: TimeToEvent) -> list[Comparison]:
    """Name the estimates. Statistic k has its control value at 2k, and its treated at 2k + 1."""
    found = []
    at = 0
    for time in asked.at.tolist():
        found.append(Comparison(asked.label("RD", "effect", time), at + 1, at))
        found.append(Comparison(asked.label("RR", "ratio", time), at + 1, at))
        found += [Comparison(asked.label("Risk", "mean", time, arm), at + arm) for arm in (0, 1)]
        at += 2
    horizon = asked.horizon
    if horizon:
        name = asked.mean_name
        found.append(Comparison(asked.label(name, "effect", horizon), at + 1, at))
        found += [Comparison(asked.label(name, "mean", horizon, arm), at + arm) for arm in (0, 1)]
        at += 2
    ratios = [asked.label("HR", "ratio", end) for end in asked.hazard_ends]
    for label in [*ratios, *further_labels(asked)]:
        found.append(Comparison(label, at + 1, at, are_logs=True))
        at += 2
    return found


def two_arm_part(asked: TimeToEvent, options: FitOptions, weighting: Weighting) -> Part:
    """Estimate the risks, restricted means and hazard ratios on one weighting."""
    follow_up, notes = read_follow_up(asked, weighting, options.checks)
    weighting = calibrated_for_follow_up(weighting, follow_up, options.progress)
    notes += weighted_notes(follow_up, weighting)
    summaries = Summaries(asked, follow_up)
    table = follow_up.table(weighting.data, weighting.arrays.weights())
    of_curves = summaries.of_curves(weighting, table)
    of_hazards = [summaries.of_cox(weighting, table, step) for step in summaries.hazard_steps]
    of_hazards += further_statistics(summaries, weighting, table)
    statistics = [*of_curves, replace(of_hazards[0], checked=True), *of_hazards[1:]]
    comparisons = [_with_counts(each, statistics) for each in two_arm_comparisons(asked)]

    # Give each hazard ratio (they come last) the larger arm's risk, for its E-value.
    for at in range(len(comparisons) - len(of_hazards), len(comparisons)):
        label = comparisons[at].label
        step = int(follow_up.step_at(np.inf if label.at is None else label.at))
        label = replace(label, risk=float(table.risks_by(step).max()))
        comparisons[at] = replace(comparisons[at], label=label)
    findings = []
    if options.checks:
        findings = sparse_findings({each.name: each.counts for each in statistics})
        findings += follow_up_findings(weighting, summaries, table)
    values = np.concatenate([each.values for each in statistics])
    findings += no_event_notes(comparisons, [each.value(values) for each in comparisons])

    hazards = hazards_in_a_draw(summaries)
    part = survival_part(weighting, summaries, table, statistics, hazards, options, findings, notes)
    return replace(part, comparisons=comparisons)


def survival_part(
    weighting: Weighting,
    summaries: Summaries,
    table: LifeTable,
    statistics: Sequence[ArmStatistic],
    hazards: Hazards,
    options: FitOptions,
    findings: Sequence[Finding],
    notes: Sequence[Finding],
) -> Part:
    """Build the part for some ``statistics``: the risks and means, then the hazard ratios."""
    asked = summaries.asked
    follow_up = summaries.follow_up
    band = band_steps(follow_up)
    in_draw = partial(_in_draw, follow_up, summaries.sums, hazards, band)
    name = asked.times.name
    part = statistics_part(
        weighting, name, statistics, in_draw, options, findings, notes, n_extra=2 * len(band)
    )
    as_risk = asked.cause is not None
    steps = follow_up.step_at(asked.at)
    curves = partial(weighted_curves, weighting, follow_up, table, steps, as_risk)
    return replace(part, totals=partial(asked.totals, weighting, follow_up), curves=curves)


def no_event_notes(comparisons: Sequence[Comparison], values: Iterable[Any]) -> list[Finding]:
    """Name the ratios that have no value."""
    names = [x.label.name for x, value in zip(comparisons, values, strict=True) if np.isnan(value)]
    text = f"{listed(names, quote=False)} cannot be estimated: an arm has no event."
    return [Finding(text)] if names else []


def _with_counts(comparison: Comparison, statistics: Sequence[ArmStatistic]) -> Comparison:
    """Attach the event counts of the arms involved, for intervals with few events."""
    number, arm = divmod(comparison.treated, 2)
    counts = statistics[number].counts
    own = counts[arm : arm + 1] if comparison.control is None else counts
    return replace(comparison, label=comparison.label.shaped(counts=own))


def _in_draw(
    follow_up: FollowUp, sums: CurveSums, hazards: Hazards, band: Ints, draw: DrawnWeights
) -> Floats:
    """Return a resample's statistics, followed by its risks at the steps in ``band``.

    The arguments are sent to worker processes, so none may refer to the user's formula.
    """
    try:
        table = follow_up.table(draw.data, draw.weights)
    except OverlapError:
        raise DrawError("the covariates all but fixed when a row was censored") from None
    log_ratios = [(0.0, value) for value in hazards(table)]
    parts = sums(table), log_ratios, table.risks[:, band]
    return np.concatenate([np.ravel(each) for each in parts])


def follow_up_findings(
    weighting: Weighting, summaries: Summaries, table: LifeTable, arms: Sequence[str | None] = ARMS
) -> list[Finding]:
    """Check the numbers at risk, delayed entry, and the positivity of censoring weights."""
    asked = summaries.asked
    follow_up = summaries.follow_up
    findings = []
    for arm, name in enumerate(arms if len(asked.at) else ()):
        is_followed = follow_up.is_at_risk(asked.at.max()) & (weighting.data.treated == arm)
        own = weighting.arrays.weights()[is_followed]
        size = effective_size(own) if own.any() else 0.0
        if name and size < FEW:
            cause = (
                f"The {name} arm has an effective number of only {size:.1f} rows at risk at time "
                f"{asked.at.max():g}, so intervals may be too narrow."
            )
            remedy = "Choose an earlier time."
            findings = [
                Finding(cause, SmallSampleWarning, remedy, code="few_at_risk", subject=(name,))
            ]
    if follow_up.entry is not None and len(asked.all_times):
        time = asked.all_times.max()
        findings += _early_event_findings(follow_up, table, time) or _unseen_span_findings(
            follow_up, table, time, weighting
        )
    if table.censoring:
        step = last_step(asked, follow_up, table)
        findings += positivity_findings(table, follow_up, step, arms)
    return findings


def _early_event_findings(follow_up: FollowUp, table: LifeTable, time: float) -> list[Finding]:
    """Warn of an event in a tiny early risk set, which shifts the whole curve after it."""
    steps = np.arange(len(follow_up.times))
    is_early = (steps <= follow_up.step_at(time)) & (steps < table.at_risk.argmax(axis=1)[:, None])
    shares = ratio(table.events, table.at_risk * table.tied) * is_early
    arm, step = np.unravel_index(shares.argmax(), shares.shape)
    cause = (
        f"At time {follow_up.times[step]:.4g}, so few {ARMS[arm]} rows had entered that one event "
        f"takes {shares.max():.0%} of the arm. Every later risk rests on it."
    )
    if shares.max() > 1 / FEW:
        return [
            Finding(
                cause, SmallSampleWarning, _START_LATER, code="early_event", subject=(ARMS[arm],)
            )
        ]
    return []


def _unseen_span_findings(
    follow_up: FollowUp, table: LifeTable, time: float, weighting: Weighting
) -> list[Finding]:
    """Warn if one arm accrues much risk while the other has hardly entered."""
    plain = follow_up.without_censoring()
    counts = plain.table(weighting.data, 1.0 * (weighting.arrays.weights() > 0)).at_risk
    more_to_come = np.maximum.accumulate(counts[:, ::-1], axis=1)[:, ::-1] >= 2 * FEW
    is_thin = (counts < FEW) & more_to_come & (counts[::-1] >= FEW) & (follow_up.times <= time)
    unseen = (np.diff(table.risks, prepend=0)[::-1] * is_thin).sum(axis=1)
    # A risk among n rows has a standard error of at most 1 / (2 sqrt(n)).
    in_errors = 2 * unseen * np.sqrt(counts.max(axis=1))
    arm = int(in_errors.argmax())
    cause = (
        f"The {ARMS[1 - arm]} arm has a risk of {unseen[arm]:.2f} while under {FEW} {ARMS[arm]} "
        "rows are at risk, so the two risks hardly cover the same span."
    )
    if in_errors[arm] > 2:
        return [
            Finding(
                cause, SmallSampleWarning, _START_LATER, code="unseen_span", subject=(ARMS[arm],)
            )
        ]
    return []
