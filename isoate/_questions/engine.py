"""The one inference step: covariance, checks and bootstrap draws, for any question.

A question lists its *parts*, each some numbers computed on one weighting, and may say how to
combine their estimates. `infer` does the rest.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from isoate._data.sample import Rows, Units
from isoate._diagnostics.precision import disagreement_findings
from isoate._inference.bootstrap import FitOptions, Resampler, Task, failure_findings
from isoate._inference.estimate_set import EstimateSet, degrees_of_freedom
from isoate._means.record import Counts, FitMetadata, Statistics
from isoate._methods.weighting import Part
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import Finding, announce, listed, one_per_kind
from isoate._weights.data import EstimationData

_NO_DRAWS = Finding("These estimates have bootstrap errors only, and n_boot is 0.")


class Answer(NamedTuple):
    """Estimates, what is known of their analysis, and the rows that any of them uses."""

    estimates: EstimateSet
    metadata: FitMetadata
    rows: Rows


def infer(
    parts: Sequence[Part],
    options: FitOptions,
    combine: Callable[[EstimateSet], EstimateSet] | None = None,
    units_of: Callable[[Ints], Units] | None = None,
    remedies: Mapping[str, str] | None = None,
    announced: Collection[Finding] = (),
) -> Answer:
    """Give the parts' estimates their joint covariance, checks and draws, and combine them.

    Parts on different rows need ``units_of``, which numbers the sampling units of some rows.
    ``remedies`` replace those that do not suit the question. The user has already been warned of
    the ``announced`` findings.
    """
    rows, units, places = _all_rows(parts, units_of)
    raw = replace(_analytic(parts, units, places), cov_type=options.cov_type)
    labels = [label for part in parts for label in part.labels]
    contrasts = block_diag(*(part.contrasts for part in parts))
    levels = np.concatenate([part.levels for part in parts])
    starts = np.cumsum([0, *(len(part.labels) for part in parts)])

    # The checks come first, so that a warning which is raised as an error costs no draws.
    estimates = raw.combined(labels, contrasts, levels)
    reviews = [
        part.review(estimates.values[start:stop], estimates.std_errors("analytic")[start:stop])
        for part, start, stop in zip(parts, starts, starts[1:], strict=False)
    ]
    by_part = [
        [*part.weighting.metadata.notes, *part.notes, *one_per_kind(findings)]
        for part, (findings, _) in zip(parts, reviews, strict=True)
    ]
    notes = _attributed(parts, by_part, remedies or {})
    announce(note for note in notes if note not in announced)

    if options.n_boot:
        raw, failures = _with_draws(raw, parts, units, places, options)
        estimates = raw.combined(labels, contrasts, levels)
        by_part = [
            one_per_kind(
                failures
                + disagreement_findings(estimates, start + part.focus, part.weighting.sample)
            )
            if options.checks and part.focus is not None
            else failures
            for part, start in zip(parts, starts, strict=False)
        ]
        announce(later := _attributed(parts, by_part, {}))
        notes += later
    elif np.isnan(raw.covariance).all():
        notes.append(_NO_DRAWS)

    metadata = replace(_described(parts, rows, units), notes=tuple(notes))
    if combine is None and len(parts) == 1:  # statistics describe a part's own estimates
        metadata = replace(metadata, statistics=reviews[0][1])
    estimates = replace(estimates, seed=estimates.seed if options.n_boot else parts[0].seed)
    return Answer(combine(estimates) if combine else estimates, metadata, rows)


def _all_rows(
    parts: Sequence[Part], units_of: Callable[[Ints], Units] | None
) -> tuple[Rows, Units, list[Ints | None]]:
    """Return the rows that any part uses, their units, and each part's places among them."""
    samples = [part.weighting.sample for part in parts]
    if units_of is None or all(sample is samples[0] for sample in samples):
        return samples[0].rows, samples[0].units, [None] * len(parts)
    numbers = np.flatnonzero(np.bincount(np.concatenate([each.rows.numbers for each in samples])))
    places = [
        None if each.n_rows == len(numbers) else numbers.searchsorted(each.rows.numbers)
        for each in samples
    ]
    return Rows(samples[0].rows.given, numbers), units_of(numbers), places


def _analytic(parts: Sequence[Part], units: Units, places: Sequence[Ints | None]) -> EstimateSet:
    """Hold the parts' raw numbers, with the analytic covariance if they have one."""
    values = np.concatenate([part.values for part in parts])
    influences = [
        replace(part.influence, rows=rows)
        for part, rows in zip(parts, places, strict=True)
        if part.influence
    ]
    if len(influences) == len(parts):
        return EstimateSet.of_influence(values, influences, units)
    covariance, df = np.full((len(values), len(values)), np.nan), []
    if len(parts) == 1 and parts[0].covariance is not None:
        covariance = parts[0].covariance
    for part in parts:
        own = part.weighting
        weights = own.data.arms() * own.arrays.weights()
        df += [degrees_of_freedom(weights, own.sample.units)] * len(part.values)
    return EstimateSet((), values, covariance, np.array(df))


@dataclass(frozen=True)
class _Redraw:
    """Weights a draw's rows once, and computes the numbers of all parts that share the weights."""

    rematch: Callable[[EstimationData], Any]
    functions: Sequence[Callable[[Any], Floats]]

    def __call__(self, data: EstimationData) -> Floats:
        match = self.rematch(data)
        return np.concatenate([function(match) for function in self.functions])


def _with_draws(
    raw: EstimateSet,
    parts: Sequence[Part],
    units: Units,
    places: Sequence[Ints | None],
    options: FitOptions,
) -> tuple[EstimateSet, list[Finding]]:
    sharing = defaultdict(list)
    for at, part in enumerate(parts):
        sharing[id(part.weighting.data)].append(at)
    tasks, sizes = [], [len(part.values) + part.n_side for part in parts]
    for own in sharing.values():
        weighting, size = parts[own[0]].weighting, sum(sizes[at] for at in own)
        redraw = _Redraw(weighting.rematch, [parts[at].redo for at in own])
        tasks.append(Task(redraw, weighting.data, size, places[own[0]]))
    draws, reason = Resampler(tasks, units, options.seed).run(
        options.n_boot, options.n_jobs, options.progress
    )
    order = [at for own in sharing.values() for at in own]
    columns = np.split(draws, np.cumsum([sizes[at] for at in order])[:-1], axis=1)
    by_part = dict(zip(order, columns, strict=True))
    own_draws, side_draws = zip(
        *(np.split(by_part[at], [len(part.values)], axis=1) for at, part in enumerate(parts)),
        strict=True,
    )
    raw = replace(raw, draws=np.hstack(own_draws), side_draws=side_draws, seed=options.seed)
    return raw, failure_findings(raw, reason)


def _attributed(
    parts: Sequence[Part], by_part: Sequence[Sequence[Finding]], remedies: Mapping[str, str]
) -> list[Finding]:
    """Give each finding once, and name the parts that it is about unless it is about all."""
    names: dict[Finding, list[str]] = defaultdict(list)
    for part, findings in zip(parts, by_part, strict=True):
        for finding in dict.fromkeys(findings):
            names[finding.with_remedy_from(remedies)].append(part.name)
    return [
        finding if len(own) == len(parts) else finding.about(f"For {listed(own, len(own), False)}")
        for finding, own in names.items()
    ]


def _described(parts: Sequence[Part], rows: Rows, units: Units) -> FitMetadata:
    """Describe what the parts have in common."""
    first, outcomes = parts[0].weighting, {part.labels[0].outcome for part in parts}
    outcome = outcomes.pop() if len(outcomes) == 1 else None
    metadata = replace(first.metadata, outcome=outcome, statistics=Statistics())
    if all(part.weighting.data is first.data for part in parts):
        return metadata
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
