"""What can be said of several imputed data sets' analyses together."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import EstimateSet
from isoate._inference.pooling import pooled
from isoate._questions.survival.curves import pooled_curves
from isoate._records.fit import Counts, Deferred, FitMetadata, Settings, Statistics, Uncorrected
from isoate._util.arrays import Flags, Floats
from isoate._util.findings import Finding, listed, shown
from isoate.exceptions import DataWarning


def pooled_metadata(
    analyses: Sequence[FitMetadata], cov_type: str, fraction_missing: Floats, df: float | None
) -> FitMetadata:
    """Keep what all analyses share, and pool what goes with their estimates."""
    count = len(analyses)
    note = Finding(
        f"Pooled over {count} imputed data sets by Rubin's rules, from {cov_type} standard errors. "
        f"The fraction of missing information is at most {np.nanmax(fraction_missing):.2f}."
    )
    own, metadata = [each.statistics for each in analyses], shared_metadata(analyses)
    further = {name: cache(partial(_pooled_further, own, name, df)) for name in own[0].further}
    curves = [each.curves for each in own if each.curves]
    if all(each.uncorrected for each in analyses):
        uncorrected = cache(partial(_pooled_uncorrected, analyses, cov_type, df))
        metadata = replace(metadata, uncorrected=uncorrected)
    return replace(metadata, notes=(note, *metadata.notes)).with_statistics(
        fraction_missing=fraction_missing,
        further=further,
        curves=cache(lambda: pooled_curves([each() for each in curves]))
        if len(curves) == count
        else None,
    )


def _pooled_uncorrected(
    analyses: Sequence[FitMetadata], cov_type: str, df: float | None
) -> Uncorrected:
    papers = [each.uncorrected() for each in analyses if each.uncorrected]
    estimates, missing = pooled([each.estimates for each in papers], df)
    metadata = pooled_metadata([each.metadata for each in papers], cov_type, missing, df)
    return Uncorrected(estimates, metadata)


def _pooled_further(own: Sequence[Statistics], name: str, df: float | None) -> EstimateSet | None:
    sets = [found for each in own if (found := each.more(name))]
    is_alike = len(sets) == len(own) and all(each.names == sets[0].names for each in sets)
    return pooled(sets, df)[0] if is_alike else None


def averaged(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Average the numbers of some tables, row by row. Counts stay whole."""
    joined = pd.concat([pd.DataFrame(each) for each in tables])
    rules = {
        name: "mean" if dtype.kind in "fiu" else "first" for name, dtype in joined.dtypes.items()
    }
    table = joined.groupby(level=list(range(joined.index.nlevels)), sort=False).agg(rules)
    whole = [name for name, dtype in joined.dtypes.items() if dtype.kind in "iu"]
    table = table.round(dict.fromkeys(whole, 0)).astype(dict.fromkeys(whole, int))
    table.attrs = tables[0].attrs | {
        "notes": [
            *tables[0].attrs.get("notes", []),
            f"Averaged over {len(tables)} imputed data sets.",
        ]
    }
    return table


def _averaged_statistics(own: Sequence[Statistics]) -> Statistics:
    def later(name: str) -> Deferred[pd.DataFrame] | None:
        tables = [getattr(each, name) for each in own]
        return cache(lambda: averaged([table() for table in tables])) if all(tables) else None

    totals = [
        x.totals.set_index(["outcome", "subgroup", "arm"]) for x in own if x.totals is not None
    ]
    totals = [each[[x for x in each if all(x in other for other in totals)]] for each in totals]
    cohorts = [each.cohorts for each in own if each.cohorts is not None]
    return Statistics(
        balance=later("balance"),
        overlap=later("overlap"),
        compliers=later("compliers"),
        totals=averaged(totals).reset_index() if len(totals) == len(own) else None,
        cohorts=averaged(cohorts) if cohorts else None,
    )


def shared_metadata(analyses: Sequence[FitMetadata]) -> FitMetadata:
    """Keep what all analyses share, their average tables, and one example of each kind of note."""
    first, count = analyses[0], len(analyses)
    shared = [note for note in first.notes if all(note in each.notes for each in analyses)]
    others = [[note for note in each.notes if note not in shared] for each in analyses]
    kinds = Counter(kind for notes in others for kind in {_sort_of(x) for x in notes})
    examples = {_sort_of(note): note for notes in reversed(others) for note in notes}
    notes = [
        note.about(f"In {kinds[kind]} of {count} data sets, for example")
        for kind, note in examples.items()
    ]
    counts = _in_common([each.counts for each in analyses])
    counts["given"] = round(sum(each.counts.given for each in analyses) / count)
    counts["used"] = round(sum(each.counts.used for each in analyses) / count)
    settings = _in_common([each.settings for each in analyses]) | {"imputations": f"{count:,}"}
    return replace(
        first,
        counts=Counts(**counts),
        settings=Settings(**settings),
        notes=(*shared, *notes),
        statistics=_averaged_statistics([each.statistics for each in analyses]),
        uncorrected=None,
        private_levels=tuple(dict.fromkeys(x for each in analyses for x in each.private_levels)),
    )


def _sort_of(note: Finding) -> object:
    """Warnings of one kind are alike, and so are notes that differ only in their figures."""
    return note.kind or re.sub(r"-?[\d.,]+|inf", "", note.cause)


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
