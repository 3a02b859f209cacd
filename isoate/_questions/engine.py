"""The one inference step: covariance, checks and bootstrap draws, for any question.

A question lists its *parts*, each some numbers computed on one weighting, and may say how to
combine their estimates. `infer` does the rest.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from isoate._checks.precision import disagreement_findings, error_that_covers
from isoate._data.sample import Rows, Units
from isoate._inference.bootstrap import FitOptions
from isoate._inference.covariance import degrees_of_freedom
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.joint import Joint, Numbers, Refit
from isoate._inference.transforms import few_event_counts
from isoate._methods.weighting import Part
from isoate._records.fit import Counts, FitMetadata, Statistics, Uncorrected
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import Finding, announce, listed, one_per_kind, silenced, unannounced

_NO_DRAWS = Finding("These estimates have bootstrap errors only, and n_boot is 0.")


class Answer(NamedTuple):
    """Estimates, what is known of their analysis, and the rows that any of them uses."""

    estimates: EstimateSet
    metadata: FitMetadata
    rows: Rows

    def finished(self, finish: Callable[["Answer", bool], "Answer"]) -> "Answer":
        """Apply a question's last step, and to any uncorrected answer too, which it is told of."""
        answer, paper = finish(self, False), self.metadata.uncorrected
        if paper is None:
            return answer

        def uncorrected() -> Uncorrected:
            with silenced():
                estimates, metadata, _ = finish(Answer(*paper(), self.rows), True)
            return Uncorrected(estimates, metadata)

        return answer._replace(metadata=replace(answer.metadata, uncorrected=cache(uncorrected)))


def infer(
    parts: Sequence[Part],
    options: FitOptions,
    combine: Callable[[EstimateSet], EstimateSet] | None = None,
    units_of: Callable[[Ints], Units] | None = None,
    remedies: Mapping[str, str] | None = None,
    draws: Floats | None = None,
) -> Answer:
    """Give the parts' estimates their joint covariance, checks and draws, and combine them.

    Parts on different rows need ``units_of``, which numbers the sampling units of some rows.
    ``remedies`` replace those that do not suit the question. The parts' ``draws`` may have been
    made already, beside others.
    """
    first = parts[0].weighting.sample
    has_one_sample = all(part.weighting.sample is first for part in parts)
    joint = Joint(
        list(map(_numbers, parts)), first.units if has_one_sample or not units_of else units_of
    )
    options, on_draws = joint.possible(options)
    raw = joint.analytic() if all(part.influence for part in parts) else _without_influence(parts)
    raw = replace(raw, cov_type=options.cov_type)
    labels = [label for part in parts for label in part.labels]
    contrasts = block_diag(*(part.contrasts for part in parts))
    levels = np.concatenate([part.levels for part in parts])
    starts = np.cumsum([0, *(len(part.labels) for part in parts)])

    # The checks come first, so that a warning which is raised as an error costs no draws.
    estimates = raw.combined(labels, contrasts, levels)
    std_errors = estimates.std_errors("analytic")
    for start in starts[:-1]:
        _count_few_events(labels, estimates, std_errors, start)
    estimates = replace(estimates, labels=tuple(labels))
    reviews = [
        part.review(estimates.values[start:stop], std_errors[start:stop])
        for part, start, stop in zip(parts, starts, starts[1:], strict=False)
    ]
    found = [findings for findings, _ in reviews]
    notes = _gathered(parts, found, remedies or {}, announced=()) + on_draws
    announce(_gathered(parts, found, remedies or {}, options.announced))

    if options.n_boot:
        raw, failures = joint.with_draws(raw, options, draws)
        estimates = raw.combined(labels, contrasts, levels)
        estimates, doubts = _with_errors_that_cover(estimates, parts, starts, options)
        later = one_per_kind(failures + _attributed(parts, doubts, {}))
        announce(later)
        notes += later
    elif np.isnan(raw.covariance).all():
        notes.append(_NO_DRAWS)

    metadata = replace(_described(parts, joint.rows, joint.units), notes=tuple(notes))
    if combine is None and len(parts) == 1:  # statistics describe a part's own estimates
        metadata = replace(metadata, statistics=reviews[0][1])
    estimates = replace(estimates, seed=estimates.seed if options.n_boot else parts[0].seed)
    if any(part.uncorrected for part in parts):
        again = partial(
            infer, options=options, combine=combine, units_of=units_of, remedies=remedies
        )
        metadata = replace(metadata, uncorrected=cache(partial(_uncorrected, parts, raw, again)))
    return Answer(combine(estimates) if combine else estimates, metadata, joint.rows)


def _with_errors_that_cover(
    estimates: EstimateSet, parts: Sequence[Part], starts: Ints, options: FitOptions
) -> tuple[EstimateSet, list[list[Finding]]]:
    """Turn to the draws' errors if the analytic ones are too small, and note any that differ."""
    cases = {
        number: (start + part.focus, part.weighting.sample, part.weighting.metadata.flexible)
        for number, (part, start) in enumerate(zip(parts, starts, strict=False))
        if part.focus is not None
    }
    verdicts = {error_that_covers(estimates, *case) for case in cases.values()} - {None}
    if options.may_choose_errors and verdicts == {"bootstrap"}:
        estimates = replace(estimates, cov_type="bootstrap")
    doubts: list[list[Finding]] = [[] for _ in parts]
    for number, case in cases.items():
        doubts[number] = disagreement_findings(
            estimates, *case, is_users_choice=options.checks and not options.may_choose_errors
        )
    return estimates, doubts


def _gathered(
    parts: Sequence[Part],
    reviews: Sequence[Sequence[Finding]],
    remedies: Mapping[str, str],
    announced: Sequence[Finding],
) -> list[Finding]:
    """List the notes on the parts' inputs and their checks' findings, less the ``announced``."""
    by_part = [
        [
            *unannounced([*part.weighting.metadata.notes, *part.notes], announced),
            *one_per_kind(unannounced(findings, announced)),
        ]
        for part, findings in zip(parts, reviews, strict=True)
    ]
    return _attributed(parts, by_part, remedies)


def _count_few_events(
    labels: list[Label], estimates: EstimateSet, errors: Floats, start: int
) -> None:
    """Give counts to a part that is an effect and two risks, if its events are few."""
    if labels[start].kind != "effect" or start + 2 >= len(labels):
        return
    if counts := few_event_counts(estimates, errors, (start + 1, start + 2)):
        for at, own in enumerate([counts, counts[:1], counts[1:]], start):
            labels[at] = replace(labels[at], counts=own)


def _uncorrected(
    parts: Sequence[Part], raw: EstimateSet, again: Callable[..., Answer]
) -> Uncorrected:
    """Answer by the paper's estimator, whose draws were made beside the ``raw`` ones."""
    # A part with no covariate, as in some subgroups, has no correction to leave out.
    papers = [replace(x.uncorrected(), name=x.name) if x.uncorrected else x for x in parts]
    draws = None
    if raw.draws is not None:
        own = np.split(raw.draws, np.cumsum([len(part.values) for part in parts])[:-1], axis=1)
        by_part = zip(parts, raw.side_draws, own, strict=True)
        draws = np.hstack([side if part.uncorrected else main for part, side, main in by_part])
    with silenced():  # its warnings are about an estimate that the user is not asked to report
        estimates, metadata, _ = again(papers, draws=draws)
    return Uncorrected(estimates, metadata)


def _numbers(part: Part) -> Numbers:
    weighting = part.weighting
    refit = Refit(weighting.data, weighting.rematch, part.redo, part.n_side)
    return Numbers(part.values, part.influence, weighting.sample.rows, refit)


def _without_influence(parts: Sequence[Part]) -> EstimateSet:
    """Hold numbers whose analytic covariance is given, or unknown."""
    values = np.concatenate([part.values for part in parts])
    covariance, df = np.full((len(values), len(values)), np.nan), []
    if len(parts) == 1 and parts[0].covariance is not None:
        covariance = parts[0].covariance
    for part in parts:
        own = part.weighting
        weights = own.data.arms() * own.arrays.weights()
        df += [degrees_of_freedom(weights, own.sample.units)] * len(part.values)
    return EstimateSet((), values, covariance, np.array(df))


def _attributed(
    parts: Sequence[Part], by_part: Sequence[Sequence[Finding]], remedies: Mapping[str, str]
) -> list[Finding]:
    """Give each finding once, and name the parts that it is about unless it is about all.

    Among the warnings of one kind that are about some parts only, all but the first become notes.
    """
    names: dict[Finding, list[str]] = defaultdict(list)
    for part, findings in zip(parts, by_part, strict=True):
        for finding in dict.fromkeys(findings):
            names[finding.with_remedy_from(remedies)].append(part.name)
    by_kind: dict[object, list[Finding]] = defaultdict(list)
    notes = []
    for finding, own in names.items():
        if len(own) == len(parts):
            notes.append(finding)
        elif finding.kind:
            by_kind[finding.kind].append(finding)
        else:
            notes.append(finding.about(f"For {listed(own, len(own), False)}"))
    for same in by_kind.values():
        first, *others = (x.about(f"For {listed(names[x], len(names[x]), False)}") for x in same)
        if others:
            more = listed(dict.fromkeys(name for x in same[1:] for name in names[x]), quote=False)
            first = first.followed_by(f"The notes have more of this kind, for {more}.")
        notes += [first, *(each.as_note() for each in others)]
    return notes


def _described(parts: Sequence[Part], rows: Rows, units: Units) -> FitMetadata:
    """Describe what the parts have in common."""
    first, outcomes = parts[0].weighting, {part.labels[0].outcome for part in parts}
    outcome = outcomes.pop() if len(outcomes) == 1 else None
    metadata = replace(first.metadata, outcome=outcome, statistics=Statistics())
    if all(part.weighting.data is first.data for part in parts):
        return metadata
    private = (level for part in parts for level in part.weighting.metadata.private_levels)
    metadata = replace(metadata, private_levels=tuple(dict.fromkeys(private)))
    treated = np.zeros(len(rows.given), dtype=bool)
    for sample in (part.weighting.sample for part in parts):
        treated[sample.rows.numbers] = sample.treated
    counts = Counts(
        len(treated),
        len(rows.numbers),
        int(treated.sum()),
        clusters=metadata.counts.clusters and units.count,
        strata=units.n_strata or None,
    )
    return replace(metadata, counts=counts).with_settings(end_size=None)
