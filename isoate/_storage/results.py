"""Write and read estimates, with what is known of their analysis.

Every key is written out here, so that renaming a field fails loudly and breaks no file.
"""

from dataclasses import replace
from typing import Any

from isoate._data.sample import Rows
from isoate._inference.estimate_set import EstimateSet, Imputations, Label
from isoate._inference.few_events import EventCount
from isoate._means.record import (
    BlockArrays,
    Counts,
    FitArrays,
    FitMetadata,
    IndexFit,
    Neighbours,
    OutcomeArrays,
    Settings,
    Statistics,
    known,
)
from isoate._storage import samples
from isoate._storage.envelope import Content
from isoate._weights.options import MatchOptions

# The keys of each record. A star marks a deferred field, whose value is what is saved.
_KEYS = {
    EstimateSet: "values covariance df *influence draws seed cov_type",
    Imputations: "count between complete_df",
    FitMetadata: "title estimand columns outcome flexible choices",
    Counts: "given used treated unmatched trimmed clusters strata blocks units periods cohorts",
    Settings: "end_size adjustment exact_strata trim score strata_of matches caliper radius "
    "outcome_model folds event cause censoring horizon time_unit rates_per "
    "comparison base_period instrument along scale imputations",
    IndexFit: "names slopes *std_errors criterion steps end_size",
    Statistics: "score_terms outcome_terms outcome_curves *components *adjusted corrected "
    "effective_sizes few_events outcome_codes *balance *overlap *curves totals "
    "fraction_missing cohorts *compliers",
    FitArrays: "*propensity *weights *target unmatched",
    OutcomeArrays: "values *influence_terms *implied_weights *residuals *block_means "
    "*model_residuals indices",
    MatchOptions: "estimand boundary no_overlap trim adjust flexible",
}


def _write(record: Any, **others: Any) -> Content:
    content = {}
    for key in _KEYS[type(record)].split():
        value = getattr(record, key.lstrip("*"))
        content[key.lstrip("*")] = value() if key.startswith("*") and value else value
    return content | others


def _read(kind: type, saved: Content, **others: Any) -> Any:
    """Build a record. A key that an older file lacks keeps its default."""
    fields = {}
    for key in _KEYS[kind].split():
        if (name := key.lstrip("*")) in saved:
            is_deferred = key.startswith("*") and saved[name] is not None
            fields[name] = known(saved[name]) if is_deferred else saved[name]
    return kind(**fields, **others)


def write_results(
    estimates: EstimateSet, metadata: FitMetadata, rows: Rows | None, arrays: FitArrays | None
) -> Content:
    """Describe a result."""
    statistics = metadata.statistics
    further = {k: _write_estimates(x) for k in statistics.further if (x := statistics.more(k))}
    index = statistics.index and _write(statistics.index)
    return {
        "estimates": _write_estimates(estimates),
        "metadata": _write(
            metadata,
            names=samples.write_names(metadata.names),
            counts=_write(metadata.counts),
            settings=_write(metadata.settings),
            notes=samples.write_notes(metadata.notes),
            statistics=_write(statistics, index=index, further=further),
        ),
        "rows": rows and samples.write_rows(rows),
        "arrays": arrays and _write_arrays(arrays),
    }


def read_results(saved: Content) -> tuple[EstimateSet, FitMetadata, Rows | None, FitArrays | None]:
    """Undo :func:`write_results`."""
    about, statistics = saved["metadata"], saved["metadata"]["statistics"]
    index = statistics["index"] and _read(IndexFit, statistics["index"])
    further = {k: known(_read_estimates(x)) for k, x in statistics.get("further", {}).items()}
    metadata = _read(
        FitMetadata,
        about,
        names=samples.read_names(about["names"]),
        counts=_read(Counts, about["counts"]),
        settings=_read(Settings, about["settings"]),
        notes=samples.read_notes(about["notes"]),
        statistics=_read(Statistics, statistics, index=index, further=further),
    )
    return (
        _read_estimates(saved["estimates"]),
        metadata,
        saved["rows"] and samples.read_rows(saved["rows"]),
        saved["arrays"] and _read_arrays(saved["arrays"]),
    )


def _write_estimates(estimates: EstimateSet) -> Content:
    labels = [
        (
            x.name,
            x.kind,
            x.outcome,
            x.subgroup,
            x.nobs,
            x.family,
            x.measure,
            [*map(tuple, x.counts)],
            x.at,
        )
        for x in estimates.labels
    ]
    pooled = estimates.imputations
    return _write(estimates, labels=labels, imputations=pooled and _write(pooled))


def _read_estimates(saved: Content) -> EstimateSet:
    labels, pooled = tuple(map(_read_label, saved["labels"])), saved.get("imputations")
    return _read(
        EstimateSet, saved, labels=labels, imputations=pooled and _read(Imputations, pooled)
    )


def _read_label(saved: tuple[Any, ...]) -> Label:
    label = Label(*saved)
    return replace(label, counts=tuple(EventCount(*each) for each in label.counts))


def _write_arrays(arrays: FitArrays) -> Content:
    blocks, outcome, near = arrays.blocks, arrays.outcome, arrays.neighbours
    return _write(
        arrays,
        sample=samples.write_sample(arrays.sample),
        rule=arrays.rule and samples.write_rule(arrays.rule),
        options=arrays.options and _write(arrays.options),
        blocks=blocks and (blocks.of_row(), blocks.index(), blocks.shares),
        outcome=outcome and _write(outcome, terms=list(map(samples.write_terms, outcome.terms))),
        neighbours=near and (near.order, near.start, near.stop),
    )


def _read_arrays(saved: Content) -> FitArrays:
    blocks, outcome = saved["blocks"], saved["outcome"]
    terms = tuple(map(samples.read_terms, outcome["terms"]))
    return _read(
        FitArrays,
        saved,
        sample=samples.read_sample(saved["sample"]),
        rule=saved["rule"] and samples.read_rule(saved["rule"]),
        options=saved["options"] and MatchOptions.of(saved["options"]),
        blocks=blocks and BlockArrays(known(blocks[0]), known(blocks[1]), blocks[2]),
        outcome=_read(OutcomeArrays, outcome, terms=terms),
        neighbours=saved["neighbours"] and Neighbours(*saved["neighbours"]),
    )
