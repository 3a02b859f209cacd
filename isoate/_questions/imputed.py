"""What can be said of several imputed data sets' analyses together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from isoate._diagnostics.precision import SCORE_INTERVAL
from isoate._inference.estimate_set import EstimateSet
from isoate._means.record import Counts, FitMetadata, Settings, Statistics
from isoate._util.arrays import Flags, Floats
from isoate._util.findings import Finding, listed, shown
from isoate.exceptions import DataWarning

_REMEDIES = {
    SCORE_INTERVAL: "Report each data set's score interval beside this one, which is symmetric."
}


def pooled_metadata(
    analyses: Sequence[FitMetadata], cov_type: str, fraction_missing: Floats
) -> FitMetadata:
    """Keep what all analyses share, and one example of each kind of warning."""
    first, count = analyses[0], len(analyses)
    shared = [note for note in first.notes if all(note in each.notes for each in analyses)]
    others = [[note for note in each.notes if note not in shared] for each in analyses]
    kinds = Counter(kind for notes in others for kind in {note.kind for note in notes})
    examples = {note.kind: note for notes in reversed(others) for note in notes}
    notes = [
        note.about(f"In {kinds[kind]} of {count} data sets, for example")
        for kind, note in examples.items()
    ]
    pooled = Finding(
        f"Pooled over {count} imputed data sets by Rubin's rules, from {cov_type} standard errors. "
        f"The fraction of missing information is at most {np.nanmax(fraction_missing):.2f}."
    )
    counts = _in_common([each.counts for each in analyses])
    counts["given"] = round(sum(each.counts.given for each in analyses) / count)
    counts["used"] = round(sum(each.counts.used for each in analyses) / count)
    settings = _in_common([each.settings for each in analyses]) | {"imputations": f"{count:,}"}
    return replace(
        first,
        counts=Counts(**counts),
        settings=Settings(**settings),
        notes=(pooled, *(note.with_remedy_from(_REMEDIES) for note in (*shared, *notes))),
        statistics=Statistics(fraction_missing=fraction_missing),
    )


def pooling_findings(analyses: Sequence[FitMetadata], sets: Sequence[EstimateSet]) -> list[Finding]:
    """Find analyses that differ in more than imputed values, or in nothing at all."""
    findings, (first, *others) = [], map(_choices, analyses)
    differences = {
        key: f"{key} ({shown(value)} in the first, {shown(other[key])} in number {number})"
        for number, other in reversed(list(enumerate(others, 2)))
        for key, value in first.items()
        if other.get(key, value) != value  # an older file holds fewer choices
    }
    if differences:
        cause = f"The pooled analyses differ in {listed(differences.values(), quote=False)}."
        remedy = "Run the same analysis on each imputed data set, and leave out the unimputed one."
        findings.append(Finding(cause, DataWarning, remedy))
    values = np.array([each.values for each in sets])
    if np.allclose(values, values[0], 1e-12, 0, equal_nan=True):
        cause = (
            f"All {len(sets)} analyses give the same estimates, so imputing adds no uncertainty. "
            "Either they use no imputed value, or they are all of one table."
        )
        remedy = "If an imputer reuses its table, as MICEData does, keep a copy of each imputation."
        findings.append(Finding(cause, DataWarning, remedy))
    is_lacking = np.isnan([each.values + each.std_errors() for each in sets]).any(axis=0)
    if lacking := [sets[0].names[at] for at in np.flatnonzero(is_lacking)]:
        names = listed(lacking, quote=False)
        findings.append(Finding(f"Some data set gives no estimate or no error for {names}."))
    return findings


def other_rows_findings(treatments: Sequence[Flags]) -> list[Finding]:
    """Find data sets of one size whose rows are not the same people, as their arms show."""
    first = treatments[0]
    by_chance = 2 * first.mean() * (1 - first.mean())
    for number, other in enumerate(treatments, 1):
        # Imputing a treatment changes it in a few rows; in other people it differs as by chance.
        if len(other) == len(first) and (share := np.mean(other != first)) > 0.75 * by_chance:
            cause = (
                f"The treatment differs in {share:.0%} of the rows between data sets 1 and "
                f"{number}, so they seem to be other rows, or in another order."
            )
            remedy = "Pool imputed copies of one table, with its rows in one order."
            return [Finding(cause, DataWarning, remedy)]
    return []


def _choices(analysis: FitMetadata) -> dict[str, Any]:
    """Return what imputing leaves alone."""
    names, settings = analysis.names, asdict(replace(analysis.settings, end_size=None))
    return {
        "the number of rows in use": analysis.counts.used,
        **analysis.choices,
        "weights": names.weights,
        "groups": names.groups,
        "survey_strata": names.survey_strata,
        "flexible": analysis.flexible,
        **{key.replace("_", " "): value for key, value in settings.items()},
    }


def _in_common(records: Sequence[Any]) -> dict[str, Any]:
    first, *others = map(asdict, records)
    return {key: value for key, value in first.items() if all(x[key] == value for x in others)}
