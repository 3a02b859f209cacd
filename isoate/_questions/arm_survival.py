"""A time to an event under more than two arms: each level's risks, against the control's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from isoate._diagnostics.precision import sparse_findings
from isoate._inference.bootstrap import FitOptions
from isoate._inference.estimate_set import Label
from isoate._inference.few_events import if_few
from isoate._inference.transforms import Comparison
from isoate._means.life_table import Gradient, LifeTable
from isoate._methods.pseudo_values import ArmStatistic, statistics_part
from isoate._methods.weighting import DrawnWeights, Weighting
from isoate._questions.arms import Levels
from isoate._questions.curves import band_steps, weighted_curves
from isoate._questions.engine import Answer
from isoate._questions.follow_up import Summaries, TimeToEvent, hazard_counts
from isoate._questions.time_to_event import follow_up_findings
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import Finding, listed


@dataclass(frozen=True)
class _Half:
    """One level's side of a log hazard ratio, which is the other level's less the control's.

    No one match holds both tables. So in a draw, a side is its ``value`` plus its ``gradient``
    times the change in the level's own ``table``.
    """

    value: float
    gradient: Floats
    table: Floats

    def at(self, table: Floats) -> float:
        return self.value + float(np.sum(self.gradient * (table - self.table)))


@dataclass(frozen=True)
class _InADraw:
    summaries: Summaries
    halves: Sequence[_Half]
    band: Ints
    n_rows: int

    def __call__(self, draw: DrawnWeights) -> Floats:
        table = self.summaries.follow_up.table(draw.data, draw.weights)
        own = _own_table(table) * (self.n_rows / draw.data.n_rows)
        hazards = [(0.0, half.at(own)) for half in self.halves]
        parts = self.summaries.sums(table), hazards, table.risks[:, self.band]
        return np.concatenate([np.ravel(each) for each in parts])


def arm_survival(levels: Levels, asked: TimeToEvent, options: FitOptions) -> Answer:
    """Estimate each level's risks and mean time, their contrasts, and the hazard ratios."""
    read = [asked.read(w, (None, x)) for w, x in zip(levels.weightings, levels.names, strict=True)]
    summaries = [Summaries(asked, follow_up) for follow_up, _ in read]
    tables = [
        follow_up.table(weighting.data, weighting.arrays.weights())
        for (follow_up, _), weighting in zip(read, levels.weightings, strict=True)
    ]
    statistics = [
        each.of_curves(weighting, table)
        for each, weighting, table in zip(summaries, levels.weightings, tables, strict=True)
    ]
    against_rest = [
        [*own, *each.of_hazards(weighting, table)]
        for own, each, weighting, table in zip(
            statistics, summaries, levels.weightings, tables, strict=True
        )
    ]
    halves: list[list[_Half]] = [[] for _ in tables]
    # For each hazard ratio: its label, and the level and the place of each of its two sides.
    hazards = []
    for name, step in zip(asked.hazard_names, summaries[0].hazard_steps, strict=True):
        for other in levels.others:
            pair = levels.reference, other
            cox = _paired(*(tables[at] for at in pair)).cox(step)
            events = [summaries[at].event_counts(levels.weightings[at], step)[1] for at in pair]
            counts = hazard_counts(events, cox.log_ratio)
            label = replace(_label(asked, levels, name, "ratio", "HR", other), counts=counts)
            hazards.append((label, [(at, len(statistics[at])) for at in pair]))
            for side, at in enumerate(pair):
                gradient = np.array(cox.gradient())[:, side] * (1 if side else -1)
                half = _Half(cox.log_ratio if side else 0.0, gradient[:2], _own_table(tables[at]))
                own = _statistic(summaries[at], levels.weightings[at], tables[at], step, half)
                statistics[at].append(replace(own, counts=counts[side : side + 1] * 2))
                halves[at].append(half)

    parts, curves = [], []
    for at, (weighting, level) in enumerate(zip(levels.weightings, levels.names, strict=True)):
        (follow_up, notes), findings = read[at], []
        if options.checks:
            own_counts = {x.name: if_few(x.counts[1:]) for x in statistics[at] if x.counts}
            findings = sparse_findings(own_counts, [level])
            findings += follow_up_findings(
                weighting, summaries[at], tables[at], against_rest[at], (None, level)
            )
        band = band_steps(follow_up)
        in_a_draw = _InADraw(summaries[at], halves[at], band, weighting.data.n_rows)
        part, fits = statistics_part(
            weighting, asked.times.name, statistics[at], in_a_draw, options, findings, notes
        )
        parts.append(replace(part, n_side=2 * len(band), name=level))
        risks = follow_up.step_at(asked.at), part.values[: 2 * len(asked.at)].reshape(-1, 2).T
        model, as_risk = fits[len(asked.all_times)], asked.cause is not None
        curves.append(
            partial(
                weighted_curves, weighting, follow_up, tables[at], options, model, risks, as_risk
            )
        )

    # A level's value of statistic k is the second of that statistic's two in its part.
    starts = np.cumsum([1, *(len(part.values) for part in parts)]).tolist()
    comparisons = _of_curves(asked, levels, statistics, starts)
    for label, sides in hazards:
        control, treated = (starts[at] + 2 * place for at, place in sides)
        comparisons.append(Comparison(label, treated, control, are_logs=True))
    totals = [
        asked.totals(w, x.follow_up) for w, x in zip(levels.weightings, summaries, strict=True)
    ]
    estimates, metadata, rows = levels.answer(parts, comparisons, totals, options)
    if missing := [estimates.names[at] for at in np.flatnonzero(np.isnan(estimates.values))]:
        names = listed(missing, quote=False)
        metadata = metadata.noting(Finding(f"{names} cannot be estimated: an arm has no event."))

    @cache
    def all_curves() -> pd.DataFrame:
        draws = estimates.side_draws if estimates.cov_type == "bootstrap" else [None] * len(parts)
        frames = [
            curve(own).query("arm == 'treated'").assign(arm=level)
            for curve, own, level in zip(curves, draws, levels.names, strict=True)
        ]
        return pd.concat(frames, ignore_index=True)

    return Answer(estimates, asked.described(metadata).with_statistics(curves=all_curves), rows)


def _of_curves(
    asked: TimeToEvent,
    levels: Levels,
    statistics: Sequence[Sequence[ArmStatistic]],
    starts: list[int],
) -> list[Comparison]:
    """Name each level's risks and mean time, and their contrasts with the control's."""
    kinds = [(f"({time:.12g})", "Risk", {"RD": "effect", "RR": "ratio"}) for time in asked.at]
    kinds += [("", asked.mean_name, {asked.mean_name: "effect"})] if asked.horizon else []
    found = []
    for number, (time, measure, contrasts) in enumerate(kinds):
        places = [start + 2 * number for start in starts]
        own = [each[number] for each in statistics]
        for at, statistic in enumerate(own):
            label = _label(asked, levels, measure + time, "mean", measure, at)
            counts = statistic.counts[1:]
            found.append(
                Comparison(replace(label, counts=counts, family=measure + time), places[at])
            )
        for (name, kind), at in product(contrasts.items(), levels.others):
            pair = own[levels.reference], own[at]
            counts = tuple(x.all_counts[1] for x in pair) if any(x.counts for x in pair) else ()
            label = replace(_label(asked, levels, name + time, kind, name, at), counts=counts)
            found.append(Comparison(label, places[at], places[levels.reference]))
    return found


def _label(
    asked: TimeToEvent, levels: Levels, name: str, kind: Any, measure: str, at: int
) -> Label:
    against = "" if kind == "mean" else f" vs {levels.names[levels.reference]}"
    name = f"{name}: {levels.names[at]}{against}"
    return Label(name, kind, asked.times.name, family=None, measure=measure)


def _statistic(
    summaries: Summaries, weighting: Weighting, table: LifeTable, step: int, half: _Half
) -> ArmStatistic:
    """Give the level's rows their influence on a side. The rest lend theirs to the regression."""
    gradient = -np.array(table.cox(step).gradient())
    gradient[:2, 1] = half.gradient
    influence = summaries.follow_up.influence(table, Gradient(*gradient), weighting.data)
    return ArmStatistic("the hazard", np.array([0.0, half.value]), influence, checked=True)


def _own_table(table: LifeTable) -> Floats:
    return np.array([table.at_risk[1], table.events[1]])


def _paired(control: LifeTable, treated: LifeTable) -> LifeTable:
    """Put two levels' tables side by side, as the arms of one."""
    names = "at_risk", "events", "competing", "tied", "followed"
    pairs = {x: np.array([getattr(control, x)[1], getattr(treated, x)[1]]) for x in names}
    return LifeTable(**pairs, censoring=[])
