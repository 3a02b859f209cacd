"""The effect on a time to an event: risks, restricted means, hazard ratios and curves."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from isoate._data.columns.read import Column
from isoate._data.times import CENSORED
from isoate._data.variables import MOST_STRATUM_COLUMNS
from isoate._diagnostics.bias import BIAS_LIMIT
from isoate._diagnostics.censoring import (
    NAME_THE_TERMS,
    censoring_drivers,
    censoring_in_strata,
    positivity_findings,
)
from isoate._diagnostics.overlap import ARMS
from isoate._diagnostics.precision import sparse_findings
from isoate._inference.bootstrap import FitOptions
from isoate._inference.estimate_set import Kind, Label
from isoate._inference.few_events import FEW
from isoate._inference.transforms import Comparison
from isoate._means.life_table import FollowUp, LifeTable
from isoate._means.record import required
from isoate._methods.pseudo_values import (
    ArmStatistic,
    centred_in_arms,
    statistics_part,
    variances_under_known_weights,
)
from isoate._methods.weighting import DrawnWeights, Part, Weighting
from isoate._questions.curves import band_steps, weighted_curves
from isoate._questions.engine import Answer
from isoate._questions.follow_up import Summaries, TimeToEvent
from isoate._questions.study import Study
from isoate._questions.subgroups import Posed, Question, ask
from isoate._util.arrays import Floats, Ints, effective_size
from isoate._util.findings import Finding, guarded, listed
from isoate._weights.rule import with_stratum_summaries
from isoate.exceptions import CensoringWarning, OverlapError, SmallSampleWarning

Hazards = Callable[[LifeTable], list[float]]
"""Gives the treated arm's value of each log hazard ratio, from a draw's table."""
_PREDICTS = 3.0  # a z statistic that chance seldom gives


def survival_effects(
    study: Study, asked: TimeToEvent, by: Sequence[Column], options: FitOptions
) -> Answer:
    """Estimate risks at some times, mean times to a horizon, the hazard ratios and the curves."""
    labels = [each.label for each in _comparisons(asked)]
    question = Question(asked.times.name, asked.needed, partial(_pose, asked, options), labels)
    answer = ask(study, [question], by, options)
    return answer._replace(metadata=asked.described(answer.metadata))


def _comparisons(asked: TimeToEvent) -> list[Comparison]:
    """Name the estimates. Statistic k has the control's value at 2k, and the treated's after it."""

    def label(name: str, kind: Kind, measure: str, time: float | None) -> Label:
        family = "RD" if measure == "RD" else None
        return Label(name, kind, asked.times.name, family=family, measure=measure, at=time)

    found, at = [], 0
    for time in asked.at.tolist():
        by = f"({time:.12g})"
        found.append(Comparison(label(f"RD{by}", "effect", "RD", time), at + 1, at))
        found.append(Comparison(label(f"RR{by}", "ratio", "RR", time), at + 1, at))
        found += [Comparison(label(f"Risk{a}{by}", "mean", "Risk", time), at + a) for a in (0, 1)]
        at += 2
    if horizon := asked.horizon:
        name = asked.mean_name
        found.append(Comparison(label(name, "effect", name, horizon), at + 1, at))
        found += [Comparison(label(f"{name}{a}", "mean", name, horizon), at + a) for a in (0, 1)]
        at += 2
    for name, end in zip(asked.hazard_names, (None, horizon), strict=False):
        found.append(Comparison(label(name, "ratio", "HR", end), at + 1, at, are_logs=True))
        at += 2
    return found


def _pose(asked: TimeToEvent, options: FitOptions, weighting: Weighting) -> Posed:
    follow_up, notes = asked.read(weighting)
    summaries = Summaries(asked, follow_up)
    table = follow_up.table(weighting.data, weighting.arrays.weights())
    of_curves, of_hazards = (
        summaries.of_curves(weighting, table),
        summaries.of_hazards(weighting, table),
    )
    statistics = [*of_curves, replace(of_hazards[0], checked=True), *of_hazards[1:]]
    comparisons = [_with_counts(each, statistics) for each in _comparisons(asked)]

    # The hazard ratios come last.
    for at, step in enumerate(summaries.hazard_steps, len(comparisons) - len(of_hazards)):
        label = replace(comparisons[at].label, risk=float(table.risks_by(step).max()))
        comparisons[at] = replace(comparisons[at], label=label)
    findings = []
    if options.checks:
        findings = sparse_findings({each.name: each.counts for each in statistics})
        findings += follow_up_findings(weighting, summaries, table, statistics)
    values = np.concatenate([each.values for each in statistics])
    findings += no_event_notes(comparisons, [each.value(values) for each in comparisons])

    hazards = partial(_log_hazard_ratios, summaries.hazard_steps)
    part, curves = survival_part(
        weighting, summaries, table, statistics, hazards, options, findings, notes
    )
    return Posed(part, comparisons, asked.totals(weighting, follow_up), curves)


def survival_part(
    weighting: Weighting,
    summaries: Summaries,
    table: LifeTable,
    statistics: Sequence[ArmStatistic],
    hazards: Hazards,
    options: FitOptions,
    findings: Sequence[Finding],
    notes: Sequence[Finding],
) -> tuple[Part, Callable[[Floats | None], pd.DataFrame]]:
    """Return the part, and its curves. The curves' statistics come first, and then the hazards'."""
    asked, follow_up = summaries.asked, summaries.follow_up
    in_a_draw = _InADraw(summaries, hazards, band_steps(follow_up))
    part, fits = statistics_part(
        weighting, asked.times.name, statistics, in_a_draw, options, findings, notes
    )
    risks = follow_up.step_at(asked.at), part.values.reshape(-1, 2)[: len(asked.at)].T
    of_hazard, as_risk = fits[len(asked.all_times)], asked.cause is not None
    curves = partial(
        weighted_curves, weighting, follow_up, table, options, of_hazard, risks, as_risk
    )
    return replace(part, n_side=2 * len(in_a_draw.band)), curves


def no_event_notes(comparisons: Sequence[Comparison], values: Iterable[Any]) -> list[Finding]:
    """Name the ratios that have no value."""
    names = [x.label.name for x, value in zip(comparisons, values, strict=True) if np.isnan(value)]
    text = f"{listed(names, quote=False)} cannot be estimated: an arm has no event."
    return [Finding(text)] if names else []


def _log_hazard_ratios(steps: Sequence[int], table: LifeTable) -> list[float]:
    return [table.cox(step).log_ratio for step in steps]


def _with_counts(comparison: Comparison, statistics: Sequence[ArmStatistic]) -> Comparison:
    number, arm = divmod(comparison.treated, 2)
    counts = statistics[number].counts
    own = counts[arm : arm + 1] if comparison.control is None else counts
    return replace(comparison, label=replace(comparison.label, counts=own))


@dataclass(frozen=True)
class _InADraw:
    """Gives a draw's statistics, and then its risks at the steps of the ``band``."""

    summaries: Summaries
    hazards: Hazards
    band: Ints

    def __call__(self, draw: DrawnWeights) -> Floats:
        table = self.summaries.follow_up.table(draw.data, draw.weights)
        hazards = [(0.0, value) for value in self.hazards(table)]
        parts = self.summaries.sums(table), hazards, table.risks[:, self.band]
        return np.concatenate([np.ravel(each) for each in parts])


def follow_up_findings(
    weighting: Weighting,
    summaries: Summaries,
    table: LifeTable,
    statistics: Sequence[ArmStatistic],
    arms: Sequence[str | None] = ARMS,
) -> list[Finding]:
    """Check that enough rows are followed to the last time, and what censoring depends on."""
    asked, follow_up = summaries.asked, summaries.follow_up
    findings = []
    for arm, name in enumerate(arms if len(asked.at) else ()):
        is_followed = (follow_up.time >= asked.at.max()) & (weighting.data.treated == arm)
        own = weighting.arrays.weights()[is_followed]
        if name and (size := effective_size(own) if own.any() else 0.0) < FEW:
            cause = (
                f"The {name} arm has an effective number of only {size:.1f} rows at risk at time "
                f"{asked.at.max():g}, so intervals may be too narrow."
            )
            findings = [Finding(cause, SmallSampleWarning, "Choose an earlier time.")]
    if table.censoring:
        step = _last_step(summaries, table)
        return findings + positivity_findings(table, follow_up.times, step, arms)
    is_early = (follow_up.status == CENSORED) & (follow_up.steps < len(follow_up.times) - 1)
    if is_early.sum() < FEW or not (weighting.design.names or weighting.sample.exact):
        return findings
    check = partial(_dependence_findings, weighting, summaries, statistics, arms)
    return findings + guarded("censoring", check)


def _last_step(summaries: Summaries, table: LifeTable) -> int:
    """Return the last step asked about; or else the last at which half are still uncensored."""
    if len(times := summaries.asked.all_times):
        return int(summaries.follow_up.step_at(times.max()))
    is_followed = (table.uncensored > 0.5) & (table.followed > 0)
    return max(int(np.minimum.accumulate(is_followed.all(axis=0)).sum()) - 1, 0)


def _predicts_the_event(table: LifeTable, residuals: Floats) -> bool:
    """Tell whether, in some arm, the censoring model's index goes with the hazard's residuals."""
    for rows, inverse in table.censoring:
        weights, index = inverse.model.weights, np.log(inverse.model.risk.clip(1e-300))
        scores = weights * index * residuals[rows]
        if abs(scores.sum()) > _PREDICTS * np.linalg.norm(scores):
            return True
    return False


class _Move(NamedTuple):
    """How far weighting for censoring moves an estimate, in its standard errors."""

    errors: float
    text: str


def _dependence_findings(
    weighting: Weighting,
    summaries: Summaries,
    plain: Sequence[ArmStatistic],
    arms: Sequence[str | None],
) -> list[Finding]:
    """Find censoring that depends on the covariates, if weighting for it moves an estimate."""
    data, weights, own = weighting.data, weighting.arrays.weights(), summaries.follow_up
    remedy = "Pass censoring=True, which weights for it."
    design, columns = weighting.design, data.covariates
    if data.absorbs_strata:
        exact = required(weighting.sample.exact)
        in_strata = censoring_in_strata(own, data.treated, exact.of_row)
        design = with_stratum_summaries(design, exact.label, in_strata)
        columns = design.basis.whiten(design.columns)
        remedy = remedy if len(exact) <= MOST_STRATUM_COLUMNS else NAME_THE_TERMS
    if not len(columns):
        return []
    try:
        follow_up = FollowUp(own.time, own.status, columns)
        table = follow_up.table(data, weights)
    except OverlapError:  # a strong prior still shows the direction, and part of the size
        follow_up = FollowUp(own.time, own.status, columns, ridge=data.smaller_arm / 20)
        table = follow_up.table(data, weights)
        remedy = "It all but fixes the follow-up, so choose times that every row could reach."
    if not (drivers := censoring_drivers(table, design, weighting.sample.units)):
        return []
    weighted = Summaries(summaries.asked, follow_up)
    # These time weights keep the hazard ratio on the follow-up that the plain one covers.
    others = weighted.of_curves(weighting, table)
    others += weighted.of_hazards(weighting, table, table.uncensored.min(axis=0))
    before, after = (np.concatenate([x.values for x in each]) for each in (plain, others))
    influences = [
        (a.influence, a.influence - b.influence) for a, b in zip(plain, others, strict=True)
    ]
    variances, of_moves = (
        np.concatenate([variances_under_known_weights(weighting, x) for x in each])
        for each in zip(*influences, strict=True)
    )
    moves = []
    for each in _comparisons(summaries.asked):
        used = [each.treated] if each.control is None else [each.treated, each.control]
        gap = abs((after - before)[used] @ [1, -1][: len(used)])
        is_named = all(arms[at % 2] for at in used)
        if is_named and each.label.measure != "RR" and gap > 2 * np.sqrt(of_moves[used].sum()) > 0:
            text = f"{each.label.name} from {each.value(before):.3g} to {each.value(after):.3g}"
            moves.append(_Move(gap / np.sqrt(variances[used].sum()), text))
    if not moves or max(moves).errors < BIAS_LIMIT:
        # Weights move nothing where the rows that they would need are all gone.
        if not _predicts_the_event(table, centred_in_arms(weighting, plain[-1].influence)):
            return []
        gone = positivity_findings(table, own.times, _last_step(summaries, table), arms)
        return [
            x.about(f"Censoring depends on {listed(drivers)}, and so does the event") for x in gone
        ]
    cause = (
        f"Censoring depends on {listed(drivers)}. Weighting for that moves {max(moves).text}, or "
        f"by {max(moves).errors:.1f} standard errors, so the intervals may miss the truth."
    )
    return [Finding(cause, CensoringWarning, remedy)]
