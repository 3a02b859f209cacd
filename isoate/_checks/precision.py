"""Find where there is too little information for the usual interval."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from isoate._checks.overlap import ARMS, NARROW, one_arm_level_notes
from isoate._data.sample import EstimationData, Sample
from isoate._inference.few_events import FEW, EventCount, has_very_few
from isoate._inference.units import cluster_shares
from isoate._matching.options import may_trim
from isoate._paper.index import Index
from isoate._records.rows import FitArrays
from isoate._util.arrays import Floats, effective_size
from isoate._util.findings import Finding, counted
from isoate.exceptions import ConvergenceWarning, DataError, OverlapWarning, SmallSampleWarning

_FEW_CLUSTERS = 30
_FEW_EFFECTIVE_CLUSTERS = 20
_FEW_BEYOND_A_QUANTILE = 5


def sample_size_notes(sample: Sample) -> list[Finding]:
    """Warn of a design that is wider than an arm, and note few clusters."""
    notes = []
    units = sample.units
    smaller_arm = sample.smaller_arm
    if len(sample.design.names) > smaller_arm:
        text = (
            f"The design has more columns ({len(sample.design.names):,}) than the smaller arm has "
            f"rows ({counted(smaller_arm)}), so the score is overfitted."
        )
        notes.append(
            Finding(text, SmallSampleWarning, "Use fewer covariates.", code="too_many_columns")
        )
    if sample.names.groups and units.of_row is not None:
        weights = np.array([~sample.treated, sample.treated, np.ones(sample.n_rows)])
        shares = cluster_shares(weights * sample.row_weights, units)
        *arms, overall = map(effective_size, shares)
        # A stratified survey's variance estimator is designed for two units per stratum.
        is_few = units.strata is None and (
            units.count < _FEW_CLUSTERS or overall < _FEW_EFFECTIVE_CLUSTERS
        )
        if is_few or min(arms) < FEW:
            text = (
                f"groups {sample.names.groups!r} has {units.count:,} clusters, whose sizes and "
                f"weights leave an effective number of {overall:.1f}, and {min(arms):.1f} in one "
                "arm. The standard errors are themselves noisy, so intervals use t."
            )
            notes.append(Finding(text, code="few_clusters"))
    return notes


def small_arm_findings(arrays: FitArrays) -> list[Finding]:
    """Find an arm with too few rows, or too few that carry weight, for a normal interval."""
    sample = arrays.sample
    smaller_arm = sample.smaller_arm
    if smaller_arm < FEW:
        text = (
            f"One arm has only {counted(smaller_arm, sample.noun)}. With under {FEW}, "
            "an interval holds only if their noise is near normal, and like that of the other arm."
        )
        remedy = "In an experiment, use permutation_test()."
        return [Finding(text, SmallSampleWarning, remedy, code="small_arm")]
    sizes = effective_sizes(arrays)
    arm = int(sizes.argmin())
    rows = sample.n_treated if arm else sample.n_rows - sample.n_treated
    if sizes[arm] >= min(FEW, rows / 5):
        return []
    word = sample.arm_words[arm]
    who = counted(rows, f"{word} {sample.noun}")
    text = f"After weighting, the {who} have an effective size of only {sizes[arm]:.1f}."
    finding = Finding(text, OverlapWarning, NARROW, code="small_effective_size", subject=(word,))
    given = sample.weights
    if given is not None and effective_size(given[sample.treated == arm]) < 3 * sizes[arm]:
        remedy = "The sampling weights do this. Cap the largest, and report both estimates."
        finding = replace(finding, kind=SmallSampleWarning, remedy=remedy)
    return [finding]


def convergence_findings(index: Index, remedy: str) -> list[Finding]:
    """Find an index that is further from a solution than its own sampling error."""
    text = (
        f"The index solver stopped at a criterion of {index.criterion:.3g} after {index.steps} "
        "steps; it should be below 1."
    )
    if index.stopped_short:
        return [Finding(text, ConvergenceWarning, remedy, code="index_not_solved")]
    return []


def regression_findings(data: EstimationData, harm: str, remedy: str) -> list[Finding]:
    """Find an arm with too few rows for its regression."""
    width = len(data.regressors)
    text = (
        f"The outcome is regressed on {counted(width, 'column')} in an arm of "
        f"{counted(data.smaller_arm)}. With under {FEW} rows a column, {harm}."
    )
    if data.smaller_arm < FEW * width:
        return [Finding(text, SmallSampleWarning, remedy, code="too_many_regressors")]
    return []


def effective_sizes(arrays: FitArrays) -> Floats:
    """Return Kish's effective size of each arm after matching."""
    weights = arrays.weights()
    treated = arrays.sample.treated
    total, total_treated = weights.sum(), weights @ treated
    squares, squares_treated = np.sum(weights**2), weights**2 @ treated
    return np.array(
        [
            (total - total_treated) ** 2 / (squares - squares_treated),
            total_treated**2 / squares_treated,
        ]
    )


def sparse_findings(
    counts: Mapping[str, Sequence[EventCount]], arms: Sequence[str] = ARMS
) -> list[Finding]:
    """Note the arm and statistic with the fewest effective events, if those are very few."""
    cases = [
        (each, what, arm) for what in counts for each, arm in zip(counts[what], arms, strict=False)
    ]
    if not has_very_few([case[0] for case in cases]):
        return []
    count, what, arm = min(cases, key=lambda case: case[0].fewest)
    kind = "events" if count.fewest == count.events else "rows without an event"
    text = f"The {arm} arm has an effective number of only {count.fewest:.1f} {kind} for {what}."
    return [Finding(text, code="few_events", subject=(arm, what))]


def tail_findings(arrays: FitArrays, levels: Floats) -> list[Finding]:
    """Warn of a quantile with under five effective rows beyond it; its interval undercovers."""
    size = effective_sizes(arrays).min()
    tails = np.minimum(levels, 1 - levels)
    least = _FEW_BEYOND_A_QUANTILE / size
    text = (
        f"One arm has only {size * tails.min():.1f} effective rows beyond its "
        f"{levels[tails.argmin()]:g} quantile, so that interval is too narrow."
    )
    bound = np.ceil(least * 1000) / 1000
    remedy = f"Choose q from {bound:g} to {1 - bound:g}." if bound < 0.5 else ""
    if tails.min() < least:
        return [Finding(text, SmallSampleWarning, remedy, code="thin_tail")]
    return []


def with_sample_checks(sample: Sample, options: Mapping[str, Any]) -> Sample:
    """Add notes on levels that one arm lacks, too many columns, and too few clusters.

    If the ``options`` allow trimming, such levels get a note only. The later check of overlap warns
    of any that remain.
    """
    on_levels = one_arm_level_notes(sample, options["estimand"], not may_trim(options))
    return replace(sample, notes=(*sample.notes, *on_levels, *sample_size_notes(sample)))


def is_coded(codes: tuple[float, float] | None) -> bool:
    """Tell whether an outcome's only two values look like codes for no and yes, as 1 and 2 do."""
    return codes is not None and all(each % 1 == 0 and abs(each) < 10 for each in codes)


def refuse_coded_outcome(name: str | None, codes: tuple[float, float] | None) -> None:
    """Refuse a ratio of an outcome with such codes, whose means are no risks."""
    if codes and is_coded(codes):
        low, high = codes
        raise DataError(
            f"A ratio needs an event or an amount; the outcome {name!r} is always {low:g} or "
            f"{high:g}, which look like codes for no and yes. Name the event, as in "
            f"I({name} == {high:g}). If they are amounts, divide the means with transform()."
        )
