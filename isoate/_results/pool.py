"""Pool the estimates, notes and tables of several imputed data sets' analyses."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import EstimateSet
from isoate._inference.metadata import Counts, Deferred, FitMetadata, Statistics
from isoate._inference.pooling import pooled
from isoate._records.answer import Answer
from isoate._results.estimates import Estimates
from isoate._util.arrays import Flags, Floats
from isoate._util.findings import Finding, announce, listed, shown
from isoate._util.options import check_between, suggests_keywords
from isoate.exceptions import DataWarning, OptionError


@suggests_keywords
def pool(results: Iterable[Estimates], *, df_complete: float | None = None) -> Estimates:
    """Combine the analyses of several imputed data sets by Rubin's rules.

    Match within each data set, and pool the results. Ratios are pooled on the log scale.

    Parameters
    ----------
    results : iterable of Estimates
        Two or more results or estimates with the same names. Each gives the covariance that
        its ``cov_type`` chose.
    df_complete : float, optional
        The degrees of freedom without missing data. By default, the results' own ``df``.

    Returns
    -------
    Estimates
        With Barnard and Rubin's ``df``, and ``fraction_missing``. What goes with the estimates
        is pooled too: ratios, curves, an event study, counts and balance.

    See Also
    --------
    match : Takes a list of imputed data sets, and pools every estimate.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> imputed = [data.assign(age=data["age"].mask(data.index < 9, age)) for age in (40, 50)]
    >>> fits = [isoate.match("qsmk ~ age", each).effect("wt82_71", n_boot=0) for each in imputed]
    >>> bool(pool(fits).fraction_missing["ATE"] < 0.1)
    True

    Raises
    ------
    OptionError
        If the results are not of one analysis, or have no standard errors.

    Warns
    -----
    DataWarning
        If the analyses differ in their options or rows, or not at all.
    """
    given = results.values() if isinstance(results, dict) else results
    parts = list(given) if isinstance(given, Iterable) else []
    if len(parts) < 2 or not all(isinstance(each, Estimates) for each in parts):
        found = listed(type(each).__name__ for each in parts or [results])
        raise OptionError(
            f"pool needs a list of two or more fitted results or Estimates; found {found}."
        )
    ours = _analysis_key(parts[0])
    for number, each in enumerate(parts, 1):
        theirs = _analysis_key(each)
        if ours != theirs:
            found = next(
                f"{shown(a)} and {shown(b)}" for a, b in zip(ours, theirs, strict=True) if a != b
            )
            raise OptionError(
                f"pool needs the same analysis of each data set; results 1 and {number} have "
                f"{found}. If a level is imputed in only some, join it to another."
            )
        if not np.isfinite(each.bse).any():
            raise OptionError(
                f"pool needs standard errors; result {number} has none. Fit with n_boot=500."
            )
    df = None if df_complete is None else check_between("df_complete", df_complete, 0)
    estimates, missing = pooled([each._estimates for each in parts], df)
    analyses = [each._for_pooling() for each in parts]
    findings = pooling_findings(analyses, [each._estimates for each in parts])
    treatments = [each._arrays.sample.treated for each in parts if each._arrays]
    if treatments:
        findings += other_rows_findings(treatments)
    announce(findings)
    metadata = pooled_metadata(analyses, parts[0].cov_type, missing, df).noting(*findings)
    result = parts[0]._pooled(estimates, metadata, analyses)
    papers = [each._uncorrected for each in parts if each._uncorrected]
    if len(papers) == len(parts):
        result._uncorrected = cache(partial(pooled_answer, papers, parts[0].cov_type, df))
    return result


def _analysis_key(result: Estimates) -> tuple[object, ...]:
    """Return what must agree among analyses that are pooled."""
    metadata = result._metadata
    keys = "event", "cause", "horizon", "rates_per"
    settings = [f"{key}={metadata.setting(key) or None}" for key in keys]
    about = metadata.title, metadata.estimand, metadata.outcome
    treatment = metadata.names.treatment, metadata.names.arms
    return result._estimates.names, *about, *treatment, *settings


def pooled_metadata(
    analyses: Sequence[FitMetadata], cov_type: str, fraction_missing: Floats, df: float | None
) -> FitMetadata:
    """Keep what all analyses share, and pool what goes with their estimates."""
    count = len(analyses)
    note = Finding(
        f"Pooled over {count} imputed data sets by Rubin's rules, from {cov_type} standard errors. "
        f"The fraction of missing information is at most {np.nanmax(fraction_missing):.2f}."
    )
    own = [each.statistics for each in analyses]
    metadata = shared_metadata(analyses)
    further = {name: cache(partial(_pooled_further, own, name, df)) for name in own[0].further}
    return replace(metadata, notes=(note, *metadata.notes)).with_statistics(
        fraction_missing=fraction_missing, further=further
    )


def pooled_answer(answers: Sequence[Deferred[Answer]], cov_type: str, df: float | None) -> Answer:
    """Pool answers that were deferred, such as the uncorrected ones."""
    found = [each() for each in answers]
    estimates, missing = pooled([each.estimates for each in found], df)
    return Answer(estimates, pooled_metadata([x.metadata for x in found], cov_type, missing, df))


def _pooled_further(own: Sequence[Statistics], name: str, df: float | None) -> EstimateSet | None:
    sets = list(filter(None, (each.more(name) for each in own)))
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
    note = f"Averaged over {len(tables)} imputed data sets."
    table.attrs = tables[0].attrs | {"notes": [*tables[0].attrs.get("notes", []), note]}
    return table


def _averaged_statistics(analyses: Sequence[FitMetadata]) -> Statistics:
    """Average the tables that all analyses have. Curves are pooled instead."""

    def average(name: str) -> pd.DataFrame:
        tables = [each.table(name) for each in analyses]
        if name != "totals":
            return averaged(tables)
        shared = [column for column in tables[0] if all(column in each for each in tables)]
        keys = ["outcome", "subgroup", "arm"]
        return averaged([each[shared].set_index(keys) for each in tables]).reset_index()

    first, *others = (each.statistics.tables for each in analyses)
    names = [name for name in first if name != "curves" and all(name in each for each in others)]
    return Statistics(tables={name: cache(partial(average, name)) for name in names})


def shared_metadata(analyses: Sequence[FitMetadata]) -> FitMetadata:
    """Keep what all analyses share, their average tables, and one example of each kind of note."""
    first = analyses[0]
    count = len(analyses)
    shared = [note for note in first.notes if all(note in each.notes for each in analyses)]
    others = [[note for note in each.notes if note not in shared] for each in analyses]
    kinds = Counter(kind for notes in others for kind in {_note_key(x) for x in notes})
    examples = {_note_key(note): note for notes in reversed(others) for note in notes}
    notes = [
        note.about(f"In {kinds[kind]} of {count} data sets, for example")
        for kind, note in examples.items()
    ]
    counts = _in_common([asdict(each.counts) for each in analyses])
    counts["given"] = round(sum(each.counts.given for each in analyses) / count)
    counts["used"] = round(sum(each.counts.used for each in analyses) / count)
    # They are compared as they are shown, since older files hold them as text.
    shown_alike = _in_common([{name: x.setting(name) for name in x.settings} for x in analyses])
    settings = {name: first.settings[name] for name in shown_alike} | {"imputations": count}
    return replace(
        first,
        counts=Counts(**counts),
        settings=settings,
        notes=(*shared, *notes),
        statistics=_averaged_statistics(analyses),
        private_levels=tuple(dict.fromkeys(x for each in analyses for x in each.private_levels)),
    )


def _note_key(note: Finding) -> object:
    """Return a key for grouping: a warning's class, or a note's `identity`."""
    return note.kind or note.identity


def pooling_findings(analyses: Sequence[FitMetadata], sets: Sequence[EstimateSet]) -> list[Finding]:
    """Find analyses that differ in more than imputed values, or in nothing at all."""
    findings = []
    keys = list(dict.fromkeys(key for each in analyses for key in each.settings))
    first, *others = (_choices(each, keys) for each in analyses)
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
    lacking = [sets[0].names[at] for at in np.flatnonzero(is_lacking)]
    if lacking:
        names = listed(lacking, quote=False)
        findings.append(Finding(f"Some data set gives no estimate or no error for {names}."))
    return findings


def other_rows_findings(treatments: Sequence[Flags]) -> list[Finding]:
    """Warn if data sets of equal size differ in treatment as much as unrelated rows would."""
    first = treatments[0]
    by_chance = 2 * first.mean() * (1 - first.mean())
    for number, other in enumerate(treatments, 1):
        # Imputation changes few treatments, whereas unrelated rows differ with chance 2 p (1 - p).
        share = np.mean(other != first) if len(other) == len(first) else 0.0
        if share > 0.75 * by_chance:
            cause = (
                f"The treatment differs in {share:.0%} of the rows between data sets 1 and "
                f"{number}, so they seem to be other rows, or in another order."
            )
            remedy = "Pool imputed copies of one table, with its rows in one order."
            return [Finding(cause, DataWarning, remedy)]
    return []


def _choices(analysis: FitMetadata, keys: Sequence[str]) -> dict[str, Any]:
    """Return the settings that should be equal in every imputed data set."""
    names = analysis.names
    analysis = analysis.with_settings(end_size=None)
    return {
        "the number of rows in use": analysis.counts.used,
        **analysis.choices,
        "weights": names.weights,
        "groups": names.groups,
        "survey_strata": names.survey_strata,
        "flexible": analysis.flexible,
        **{key.replace("_", " "): analysis.setting(key) or None for key in keys},
    }


def _in_common(records: Sequence[Any]) -> dict[str, Any]:
    first, *others = records
    return {key: value for key, value in first.items() if all(x.get(key) == value for x in others)}
