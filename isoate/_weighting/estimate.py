"""From a question's parts to its answer: warn, resample, infer, and describe the analysis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from types import MappingProxyType

import numpy as np

from isoate._checks.two_errors import chosen_errors, doubt_about_draws
from isoate._data.sample import Rows, Units
from isoate._inference.bootstrap import Draws, failure_findings, resample
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.few_events import sparseness
from isoate._inference.infer import infer
from isoate._inference.metadata import Counts, FitMetadata, Statistics
from isoate._inference.options import FitOptions
from isoate._inference.statistic import Stack, UnitsOf, common_rows, influence_by_row
from isoate._inference.units import NORMAL_DF
from isoate._records.answer import Answer
from isoate._util.findings import Finding, announce, attributed, one_per_kind, silenced, unannounced
from isoate._weighting.means import MeansPart, means_part
from isoate._weighting.parts import Part, labelled

_NO_DRAWS = Finding("These estimates have bootstrap errors only, and n_boot is 0.")


def estimate(
    parts: Sequence[Part],
    options: FitOptions,
    finish: Callable[[Answer, Sequence[Part]], Answer] | None = None,
    units_of: UnitsOf | None = None,
    remedies: Mapping[str, str] = MappingProxyType({}),
) -> Answer:
    """Estimate some parts jointly, and any uncorrected ones on the same resamples.

    ``finish`` turns the parts' own estimates into those of the question, and adds its tables. It is
    applied to the corrected and the uncorrected answer alike. ``remedies`` replace those that do
    not suit the question.
    """
    # Warnings come first, so that one which is raised as an error costs no draws.
    announce(_gathered(parts, remedies, options.announced))
    stack = Stack.of([part.statistic for part in parts], units_of)
    paper_fits = {
        at: part.fit.uncorrected
        for at, part in enumerate(parts)
        if isinstance(part, MeansPart) and part.fit.uncorrected
    }
    draws = resample(stack, stack.feasible(options)[0], [x.statistic for x in paper_fits.values()])

    def answer_for(parts: Sequence[Part], stack: Stack, positions: Sequence[int]) -> Answer:
        answer = _answer(parts, stack, draws and draws.of(positions), options, units_of, remedies)
        if finish:
            answer = finish(answer, parts)
        if stack.units.of_row is None:
            answer = answer._replace(estimates=_with_df_of_few_events(answer.estimates))
        return answer

    def uncorrected() -> Answer:
        # A part with no covariate, as in some subgroups, has no correction to leave out.
        own = list(parts)
        positions = list(range(len(parts)))
        for position, (at, fit) in enumerate(paper_fits.items(), len(parts)):
            part = parts[at]
            assert isinstance(part, MeansPart)
            own[at] = replace(means_part(fit, options, part.focus, part.focus_name), name=part.name)
            positions[at] = position
        with silenced():  # the user is not asked to report these estimates
            return answer_for(own, Stack.of([x.statistic for x in own], units_of), positions)

    answer = answer_for(parts, stack, range(len(parts)))
    return answer._replace(uncorrected=cache(uncorrected)) if paper_fits else answer


def _answer(
    parts: Sequence[Part],
    stack: Stack,
    draws: Draws | None,
    options: FitOptions,
    units_of: UnitsOf | None,
    remedies: Mapping[str, str],
) -> Answer:
    """Return the parts' own estimates, with the choice of standard error and all the notes."""
    options, on_two_ways = stack.feasible(options)
    statistics = [part.statistic for part in parts]
    rows, units, places = common_rows(statistics, units_of)
    values = replace(infer(stack, draws), cov_type=options.cov_type)
    if stack.influences:  # a user sees those of the rows in use, without the population's
        by_row = partial(influence_by_row, statistics, places, len(rows.numbers))
        values = replace(values, influence=by_row)
    estimates = _with_counts_of_few_events(labelled(values, parts), _starts(parts))

    notes = [*_gathered(parts, remedies, announced=()), *on_two_ways, *stack.notes]
    if draws:
        failures = failure_findings(stack, draws, options.cov_type)
        estimates, on_errors = _with_chosen_errors(estimates, parts, options)
        on_draws = one_per_kind(failures + on_errors)
        announce(on_draws)
        notes += on_draws
    elif np.isnan(values.covariance).all():
        notes.append(_NO_DRAWS)
    return Answer(estimates, replace(_described(parts, rows, units), notes=tuple(notes)), rows)


def _starts(parts: Sequence[Part]) -> list[int]:
    """Return the position of each part's first estimate."""
    return np.cumsum([0, *(len(part.labels) for part in parts[:-1])]).tolist()


def _with_chosen_errors(
    estimates: EstimateSet, parts: Sequence[Part], options: FitOptions
) -> tuple[EstimateSet, list[Finding]]:
    """Compare the two standard errors of each mean effect."""
    focus = [
        start + part.focus if isinstance(part, MeansPart) else None
        for part, start in zip(parts, _starts(parts), strict=True)
    ]
    weightings = {at: x.weighting for at, x in zip(focus, parts, strict=True) if at is not None}
    doubts = {at: doubt_about_draws(each.sample) for at, each in weightings.items()}
    corrected = [at for at, each in weightings.items() if each.metadata.flexible]
    cov_type, findings = chosen_errors(estimates, options, doubts, corrected)
    by_part = [[] if at is None else findings[at] for at in focus]
    return replace(estimates, cov_type=cov_type), attributed([x.name for x in parts], by_part, {})


def _with_counts_of_few_events(estimates: EstimateSet, starts: Sequence[int]) -> EstimateSet:
    """Give counts to each part that is an effect and two risks, if its events are few."""
    labels = list(estimates.labels)
    for start in starts:
        if labels[start].kind != "effect" or start + 2 >= len(labels):
            continue
        counts = estimates.few_event_counts((start + 1, start + 2))
        if counts:
            for at, own in enumerate([counts, counts[:1], counts[1:]], start):
                labels[at] = labels[at].shaped(counts=own)
    return replace(estimates, labels=tuple(labels))


def _with_df_of_few_events(estimates: EstimateSet) -> EstimateSet:
    """Return df / (1 - s), where s is the score test's weight, for independent rows.

    The effective counts of few events allow for unequal weights already, so t must not do it twice.
    """
    weights = np.array([sparseness(label.shape.counts) for label in estimates.labels])
    with np.errstate(divide="ignore"):
        df = estimates.df / (1 - weights)
    return replace(estimates, df=np.where((weights > 0) & (df > NORMAL_DF), np.inf, df))


def _described(parts: Sequence[Part], rows: Rows, units: Units) -> FitMetadata:
    """Describe what the parts have in common."""
    weightings = [part.weighting for part in parts]
    first = weightings[0]
    outcomes = {part.labels[0].outcome for part in parts}
    outcome = outcomes.pop() if len(outcomes) == 1 else None
    metadata = replace(first.metadata, outcome=outcome, statistics=Statistics())
    if all(each.key == first.key for each in weightings):
        return metadata
    is_treated = np.zeros(len(rows.given), dtype=bool)
    for each in weightings:
        is_treated[each.sample.rows.numbers] = each.sample.treated
    counts = Counts(
        given=len(is_treated),
        used=len(rows.numbers),
        treated=int(is_treated.sum()),
        clusters=metadata.counts.clusters and units.count,
        strata=units.n_strata or None,
    )
    private = dict.fromkeys(level for x in weightings for level in x.metadata.private_levels)
    metadata = replace(metadata, counts=counts, private_levels=tuple(private))
    return metadata.with_settings(end_size=None)


def _gathered(
    parts: Sequence[Part], remedies: Mapping[str, str], announced: Sequence[Finding]
) -> list[Finding]:
    """List the notes on the parts' inputs and their checks' findings, less the ``announced``."""
    by_part = [
        [
            *unannounced([*part.weighting.metadata.notes, *part.notes], announced),
            *one_per_kind(unannounced(part.findings, announced)),
        ]
        for part in parts
    ]
    return attributed([part.name for part in parts], by_part, remedies)
