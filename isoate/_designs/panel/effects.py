"""Joint inference for a panel's outcomes and subgroups."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from isoate._checks.two_errors import chosen_errors
from isoate._designs.panel.averages import CellAverages
from isoate._designs.panel.findings import once_each
from isoate._designs.panel.fit import PanelFit
from isoate._designs.panel.matches import (
    balance_by_cohort,
    cohort_matches,
    cohort_table,
    pooled_balance,
)
from isoate._designs.subgroups import not_estimated
from isoate._inference.averages import Averages
from isoate._inference.bootstrap import failure_findings, resample
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.infer import infer
from isoate._inference.metadata import Counts, FitMetadata, known
from isoate._inference.options import FitOptions
from isoate._inference.statistic import Stack, common_rows
from isoate._records.answer import Answer
from isoate._util.findings import Finding, announce, one_per_kind, unannounced
from isoate.exceptions import IsoateError

Asked = dict[tuple[str, str], IsoateError | None]
"""Each outcome and subgroup, with the reason if it has no fit."""

_FURTHER = (
    CellAverages.event_study,
    CellAverages.balanced_event_study,
    CellAverages.by_cohort,
    CellAverages.by_period,
    CellAverages.group_time,
)
_OTHER_ATTS = (
    CellAverages.event,
    CellAverages.balanced_event,
    CellAverages.cell,
    CellAverages.period,
)


def panel_effects(
    fits: Sequence[PanelFit], asked: Asked, metadata: FitMetadata, options: FitOptions
) -> Answer:
    """Estimate each fit's overall ATT. Other aggregations are deferred, on the same draws."""
    first = fits[0].design
    several_outcomes = len({outcome for outcome, _ in asked}) > 1
    by_fit = [(x.design.named(x.design.outcome_name), x.design.notes + x.notes) for x in fits]
    notes = [*one_per_kind(failures(asked)), *once_each(by_fit, ", ".join)]
    announce(unannounced(notes, options.announced))
    averages = [CellAverages(fit, several_outcomes) for fit in fits]
    # A unit that drops out is a unit of the panel too, so it counts among the rows in use.
    statistics = [each.in_population() for fit in fits for each in fit.statistics]
    rows, units, _ = common_rows(statistics, first.units_of)
    stack = Stack.of(statistics, first.units_of)
    options, on_two_ways = stack.feasible(options)
    draws = resample(stack, options)
    on_draws = failure_findings(stack, draws, options.cov_type)
    estimates = infer(stack, draws, _of_all(CellAverages.cohort, averages))
    cov_type, on_errors = chosen_errors(
        estimates, options, {0: ""}, [0] if metadata.flexible else []
    )
    on_draws = one_per_kind(on_draws + on_errors[0])
    announce(on_draws)
    notes += [*on_two_ways, *stack.notes, *on_draws]

    labels = []
    for (outcome, group), error in asked.items():
        name = outcome if several_outcomes else "ATT"
        size = 0 if error else None
        labels.append(Label(f"{name} [{group}]", "effect", outcome, group, size, family=name))
    estimates = replace(estimates, cov_type=cov_type).among(labels)

    def further(kind: Callable[[CellAverages], Averages | None]) -> EstimateSet | None:
        chosen = _of_all(kind, averages)
        if chosen is None:
            return None
        found = replace(infer(stack, draws, chosen), cov_type=cov_type)
        return found.among(labels) if kind in _OTHER_ATTS else found

    later = {kind.__name__: cache(partial(further, kind)) for kind in (*_FURTHER, *_OTHER_ATTS)}
    metadata = metadata.with_statistics(further=later)

    is_read = np.zeros(len(first.inputs.index), dtype=bool)
    effects = [each for fit in fits for each in fit.effects]
    for each in effects:
        is_read[each.cell.rows] = True
    counts = Counts(
        given=len(is_read),
        used=int(is_read.sum()),
        clusters=units.count if first.clusters else None,
        strata=units.n_strata or None,
        units=len(rows.numbers) if first.panel.follows_units else None,
        periods=len(first.panel.rows),
        cohorts=len({each.cohort for each in effects}),
    )
    is_matched = any(own.arrays for each in effects for own in each.estimated)
    metadata = replace(
        metadata,
        outcome=None if several_outcomes else first.outcome_name,
        counts=counts,
        notes=tuple(dict.fromkeys(notes)),
        flexible=metadata.flexible and is_matched,
        private_levels=tuple(sorted({level for fit in fits for level in fit.private_levels})),
    )
    if metadata.flexible:
        metadata = metadata.with_settings(adjustment="searched terms")
    matches = cohort_matches(fits)
    metadata = metadata.with_tables(cohorts=known(cohort_table(fits)))
    if any(each.arrays for each in matches.values()):
        metadata = metadata.with_tables(
            balance=cache(partial(balance_by_cohort, matches)),
            pooled_balance=cache(partial(pooled_balance, list(matches.values()))),
        )
    return Answer(estimates, metadata, rows)


def failures(asked: Asked) -> list[Finding]:
    """Say which subgroups have no estimate."""
    return [not_estimated("{} [{}]".format(*key), error) for key, error in asked.items() if error]


def _of_all(
    kind: Callable[[CellAverages], Averages | None], averages: Sequence[CellAverages]
) -> Averages | None:
    """Apply one aggregation to every fit; None if some fit lacks it."""
    found = list(filter(None, map(kind, averages)))
    return Averages.side_by_side(found) if len(found) == len(averages) else None
