"""Further hazard ratios of two arms: one in each period, and Fine and Gray's."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from isoate._designs.survival.follow_up import PERIODS, Summaries, TimeToEvent
from isoate._designs.survival.life_table import LifeTable
from isoate._inference.estimate_set import Label
from isoate._weighting.pseudo_values import ArmStatistic
from isoate._weighting.weighting import Weighting

Hazards = Callable[[LifeTable], list[float]]
"""Computes the log hazard ratios from a draw's life table."""


def further_labels(asked: TimeToEvent) -> list[Label]:
    """Name the hazard ratios by period, and then the subdistribution hazard ratios."""
    whole = asked.label("HR", "ratio", None)
    labels = []
    for start, end in asked.periods:
        span = f"{start:.12g} to {end:.12g}" if end < np.inf else f"{start:.12g} on"
        words = f"{whole.words} from time {span}"
        labels.append(replace(whole, name=f"HR({span})", words=words, family=PERIODS))
    if asked.cause is not None:
        labels += [asked.label("SHR", "ratio", end) for end in asked.hazard_ends]
    return labels


def _spans(summaries: Summaries) -> list[tuple[int, int]]:
    """Return each period's first and last step. An event at a border is the earlier period's."""
    step_at = summaries.follow_up.step_at
    return [
        (int(step_at(start)) + 1 if start else 0, int(step_at(end)))
        for start, end in summaries.asked.periods
    ]


def _fine_gray_steps(summaries: Summaries) -> list[int]:
    return [] if summaries.asked.cause is None else summaries.hazard_steps


def further_statistics(
    summaries: Summaries, weighting: Weighting, table: LifeTable
) -> list[ArmStatistic]:
    """Return the log hazard ratios of `further_labels`, with influence values."""
    found = [summaries.of_cox(weighting, table, last, first) for first, last in _spans(summaries)]
    for last in _fine_gray_steps(summaries):
        model = table.fine_gray(last)
        gradient = table.fine_gray_gradient(model)
        found.append(summaries.of_hazard(weighting, table, last, model.log_ratio, gradient))
    return found


def hazards_in_a_draw(summaries: Summaries) -> Hazards:
    """Return a function of a draw's life table that gives every log hazard ratio."""
    spans = [(0, step) for step in summaries.hazard_steps] + _spans(summaries)
    return partial(_log_hazard_ratios, spans, _fine_gray_steps(summaries))


def _log_hazard_ratios(
    spans: list[tuple[int, int]], fine_gray_steps: list[int], table: LifeTable
) -> list[float]:
    models = [table.cox(last, first_step=first) for first, last in spans]
    models += map(table.fine_gray, fine_gray_steps)
    return [each.log_ratio for each in models]
