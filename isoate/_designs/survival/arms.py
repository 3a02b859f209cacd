"""A time to an event under more than two arms: each level's risks, against the control's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from isoate._checks.precision import sparse_findings
from isoate._designs.arms.effects import Levels
from isoate._designs.survival.dropout import read_follow_up, weighted_notes
from isoate._designs.survival.effects import follow_up_findings, no_event_notes, survival_part
from isoate._designs.survival.follow_up import (
    Summaries,
    TimeToEvent,
    calibrated_for_follow_up,
    hazard_counts,
)
from isoate._designs.survival.life_table import Gradient, LifeTable
from isoate._inference.estimate_set import Label
from isoate._inference.few_events import EventCount, if_few
from isoate._inference.options import FitOptions
from isoate._inference.transforms import Comparison
from isoate._records.answer import Answer
from isoate._util.arrays import Floats
from isoate._weighting.parts import Part, part_curves
from isoate._weighting.pseudo_values import ArmStatistic
from isoate._weighting.weighting import Weighting


@dataclass(frozen=True)
class _HazardTerm:
    """One level's term in a log hazard ratio, which is the treated term less the control's.

    A draw refits each level separately, so it never has both life tables. The term is linearised
    instead, as value + gradient . (drawn table - ``table``).
    """

    value: float
    gradient: Floats
    table: Floats


class _Level:
    """One level's match against the rest, and the statistics that are asked of its own arm."""

    def __init__(
        self, name: str, weighting: Weighting, asked: TimeToEvent, options: FitOptions
    ) -> None:
        self.name = name
        follow_up, self._notes = read_follow_up(asked, weighting, options.checks, (None, name))
        weighting = calibrated_for_follow_up(weighting, follow_up, options.progress)
        self._notes += weighted_notes(follow_up, weighting, has_two_arms=False)
        self.weighting = weighting
        self.summaries = Summaries(asked, follow_up)
        self.table = follow_up.table(weighting.data, weighting.arrays.weights())
        self.of_curves = self.summaries.of_curves(weighting, self.table)
        self.statistics = list(self.of_curves)
        self._hazard_terms: list[_HazardTerm] = []

    def add_hazard_term(
        self, value: float, gradient: Floats, step: int, counts: tuple[EventCount, ...]
    ) -> int:
        """Add this level's term of a log hazard ratio, and return its position."""
        self._hazard_terms.append(_HazardTerm(value, gradient, _own_table(self.table)))
        # The other rows get an influence on a hazard ratio too, so that the outcome regression can
        # pool slopes across the arms.
        both = -np.array(self.table.cox(step).gradient())
        both[:2, 1] = gradient / self.table.at_risk[1, 0]
        data = self.weighting.data
        influence = self.summaries.follow_up.influence(self.table, Gradient(*both), data)
        values = np.array([0.0, value])
        self.statistics.append(
            ArmStatistic("the hazard", values, influence, counts=counts, checked=True)
        )
        return len(self.statistics) - 1

    def part(self, options: FitOptions) -> Part:
        """Check the level, and return its part."""
        own = (self.weighting, self.summaries, self.table)
        findings = []
        if options.checks:
            counts = {
                each.name: if_few(each.counts[-1:]) for each in self.statistics if each.counts
            }
            findings = sparse_findings(counts, [self.name])
            findings += follow_up_findings(*own, (None, self.name))
        hazards = partial(_terms_in_draw, self._hazard_terms)
        part = survival_part(*own, self.statistics, hazards, options, findings, self._notes)
        return replace(part, name=self.name)


def arm_survival(levels: Levels, asked: TimeToEvent, options: FitOptions) -> Answer:
    """Estimate each level's risks and mean time, their contrasts, and the hazard ratios."""
    arms = [
        _Level(name, weighting, asked, options)
        for name, weighting in zip(levels.names, levels.weightings, strict=True)
    ]
    hazards = []
    for end, step in zip(asked.hazard_ends, arms[0].summaries.hazard_steps, strict=True):
        for other in levels.others:
            counts, control, treated = _add_hazard_ratio(arms[levels.reference], arms[other], step)
            label = _label(asked.label("HR", "ratio", end), levels, other).shaped(counts=counts)
            risk = max(arms[at].table.risks_by(step)[1] for at in (levels.reference, other))
            label = replace(label, at=end, risk=float(risk))
            hazards.append((label, other, control, treated))
    parts = [arm.part(options) for arm in arms]
    starts = np.cumsum([0, *(len(part.labels) for part in parts)])

    def place(level: int, statistic: int) -> int:
        return int(starts[level]) + 2 * statistic + 1  # the value of the rest comes first

    comparisons = _of_curves(asked, levels, arms, place)
    comparisons += [
        Comparison(label, place(other, treated), place(levels.reference, control), are_logs=True)
        for label, other, control, treated in hazards
    ]
    totals = [part.totals() for part in parts]
    estimates, metadata, rows, arrays, _ = levels.answer(parts, comparisons, totals, options)
    metadata = metadata.noting(*no_event_notes(comparisons, estimates.values))

    @cache
    def all_curves() -> pd.DataFrame:
        frames = [
            curves.query("arm == 'treated'").assign(arm=level)
            for curves, level in zip(part_curves(parts, estimates), levels.names, strict=True)
        ]
        return pd.concat(frames, ignore_index=True)

    return Answer(estimates, asked.described(metadata).with_tables(curves=all_curves), rows, arrays)


def _add_hazard_ratio(
    control: _Level, treated: _Level, step: int
) -> tuple[tuple[EventCount, ...], int, int]:
    """Fit a Cox model to two levels. Return its event counts and each term's position."""
    cox = _paired(control.table, treated.table).cox(step)
    events = [each.summaries.event_counts(each.weighting, step)[1] for each in (control, treated)]
    counts = hazard_counts(events, cox.log_ratio)
    gradient = np.array(cox.gradient())[:2] * control.table.at_risk[1, 0]
    return (
        counts,
        control.add_hazard_term(0.0, -gradient[:, 0], step, counts[:1]),
        treated.add_hazard_term(cox.log_ratio, gradient[:, 1], step, counts[1:]),
    )


def _of_curves(
    asked: TimeToEvent, levels: Levels, arms: Sequence[_Level], place: Callable[[int, int], int]
) -> list[Comparison]:
    """Name each level's risks and mean time, and their contrasts with the control's."""
    kinds: list[tuple[float, str, dict[str, Any]]] = [
        (time, "Risk", {"RD": "effect", "RR": "ratio"}) for time in asked.at
    ]
    if asked.horizon:
        kinds.append((asked.horizon, asked.mean_name, {asked.mean_name: "effect"}))
    found = []
    for number, (time, measure, contrasts) in enumerate(kinds):
        own = [arm.of_curves[number] for arm in arms]
        for at, statistic in enumerate(own):
            of_all = asked.label(measure, "mean", time)
            label = _label(of_all, levels, at)
            label = replace(label, family=of_all.name).shaped(counts=statistic.counts[1:])
            found.append(Comparison(label, place(at, number)))
        for (name, kind), at in product(contrasts.items(), levels.others):
            pair = own[levels.reference], own[at]
            counts = tuple(x.all_counts[1] for x in pair) if any(x.counts for x in pair) else ()
            label = _label(asked.label(name, kind, time), levels, at).shaped(counts=counts)
            found.append(Comparison(label, place(at, number), place(levels.reference, number)))
    return found


def _label(label: Label, levels: Levels, at: int) -> Label:
    """Say which level an estimate is of, or which it compares with the control."""
    suffix = f": {levels.names[at]}"
    if label.kind != "mean":
        suffix += f" vs {levels.names[levels.reference]}"
    return replace(
        label, name=label.name + suffix, words=label.words + suffix, family=None, at=None
    )


def _terms_in_draw(terms: Sequence[_HazardTerm], table: LifeTable) -> list[float]:
    own = _own_table(table)
    return [term.value + float(np.sum(term.gradient * (own - term.table))) for term in terms]


def _own_table(table: LifeTable) -> Floats:
    """Return the level's weighted numbers at risk and of events, over its total weight."""
    return np.array([table.at_risk[1], table.events[1]]) / table.at_risk[1, 0]


def _paired(control: LifeTable, treated: LifeTable) -> LifeTable:
    """Make a two-arm life table from the treated rows of two levels' tables."""
    both = [[x.at_risk[1], x.events[1], x.competing[1], x.tied[1]] for x in (control, treated)]
    return LifeTable(*np.stack(both, axis=1))
