"""Write and read estimates, with what is known of their analysis.

Every key is written out here, so that renaming a field fails loudly and breaks no file.
"""

from dataclasses import replace
from typing import Any

from isoate._data.sample import Sample, private_levels
from isoate._inference.anderson_rubin import Quotient
from isoate._inference.estimate_set import EstimateSet, Imputations, Label, Shape
from isoate._inference.few_events import EventCount
from isoate._inference.metadata import (
    Counts,
    EffectFigures,
    FitMetadata,
    IndexFit,
    Statistics,
    known,
)
from isoate._matching.options import MatchOptions
from isoate._records.answer import Answer
from isoate._records.rows import BlockArrays, FitArrays, Neighbours, OutcomeArrays
from isoate._storage import samples
from isoate._storage.envelope import Content
from isoate._util.arrays import nonzero_codes

# The keys of each record. A star marks a deferred field, whose value is what is saved.
_KEYS = {
    EstimateSet: "values covariance df *influence draws seed cov_type",
    Label: "name kind outcome subgroup nobs family measure at risk words n_treated split",
    Shape: "is_melded effective_size two_values is_skewed",
    Imputations: "count between complete_df",
    FitMetadata: "title estimand columns outcome flexible choices private_levels main_families",
    Counts: "given used treated unmatched trimmed clusters strata blocks units periods cohorts",
    IndexFit: "names slopes *std_errors criterion steps end_size",
    EffectFigures: "*components *adjusted corrected outcome_terms outcome_curves effective_sizes "
    "interval outcome_codes",
    FitArrays: "*propensity *weights *target unmatched counted",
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
        name = key.lstrip("*")
        if name in saved:
            is_deferred = key.startswith("*") and saved[name] is not None
            fields[name] = known(saved[name]) if is_deferred else saved[name]
    return kind(**fields, **others)


def write_results(answer: Answer) -> Content:
    """Describe a result. The uncorrected answer shares its rows and its sample."""
    estimates, metadata, rows, arrays, uncorrected = answer
    paper = uncorrected() if uncorrected else None
    of_paper = paper and (_write_estimates(paper.estimates), _write_metadata(paper.metadata))
    content: Content = {
        "estimates": _write_estimates(estimates),
        "metadata": _write_metadata(metadata) | {"uncorrected": of_paper},
        "rows": rows and samples.write_rows(rows),
        "arrays": None,
    }
    if arrays:
        content["arrays"] = _write_arrays(arrays) | {
            "sample": samples.write_sample(arrays.sample),
            "uncorrected": paper and paper.arrays and _write_arrays(paper.arrays),
        }
    return content


def read_results(saved: Content) -> Answer:
    """Undo :func:`write_results`."""
    rows = saved["rows"] and samples.read_rows(saved["rows"])
    arrays = saved["arrays"]
    sample = arrays and samples.read_sample(arrays["sample"])

    def answer(estimates: Content, metadata: Content, own_arrays: Content | None) -> Answer:
        by_row = _read_arrays(own_arrays, sample) if own_arrays else None
        described = _read_metadata(metadata)
        if by_row:  # older files do not list the levels that a shared copy withholds
            levels = (*described.private_levels, *private_levels(by_row.sample))
            described = replace(described, private_levels=tuple(dict.fromkeys(levels)))
        if by_row and by_row.outcome:  # nor do they hold the codes of a two-valued outcome
            described = described.with_effect(outcome_codes=nonzero_codes(by_row.outcome.values))
        return Answer(_read_estimates(estimates), described, rows, by_row)

    found = answer(saved["estimates"], saved["metadata"], arrays)
    if not saved["metadata"]["uncorrected"]:
        return found
    estimates, metadata = saved["metadata"]["uncorrected"]
    paper = answer(estimates, metadata, arrays and arrays["uncorrected"])
    return found._replace(uncorrected=known(paper))


def _write_metadata(metadata: FitMetadata) -> Content:
    statistics = metadata.statistics
    further = {name: statistics.more(name) for name in statistics.further}
    index = statistics.index and _write(statistics.index)
    return _write(
        metadata,
        names=samples.write_names(metadata.names),
        counts=_write(metadata.counts),
        settings=dict(metadata.settings),
        notes=samples.write_notes(metadata.notes),
        statistics={
            "index": index,
            "effect": _write(statistics.effect),
            "tables": {name: table() for name, table in statistics.tables.items()},
            "further": {name: _write_estimates(each) for name, each in further.items() if each},
            "fraction_missing": statistics.fraction_missing,
            "score_terms": statistics.score_terms,
        },
    )


def _read_metadata(saved: Content) -> FitMetadata:
    statistics = saved["statistics"]
    index = statistics["index"] and _read(IndexFit, statistics["index"])
    further = {k: known(_read_estimates(x)) for k, x in statistics.get("further", {}).items()}
    return _read(
        FitMetadata,
        saved,
        names=samples.read_names(saved["names"]),
        counts=_read(Counts, saved["counts"]),
        settings=saved["settings"],
        notes=samples.read_notes(saved["notes"]),
        statistics=Statistics(
            index,
            _read(EffectFigures, statistics["effect"]),
            {name: known(table) for name, table in statistics["tables"].items()},
            further,
            statistics["fraction_missing"],
            statistics["score_terms"],
        ),
    )


def _write_estimates(estimates: EstimateSet) -> Content:
    labels = list(map(_write_label, estimates.labels))
    pooled = estimates.imputations
    return _write(estimates, labels=labels, imputations=pooled and _write(pooled))


def _write_label(label: Label) -> Content:
    shape = label.shape
    counts = [tuple(each) for each in shape.counts]
    return _write(label) | _write(
        shape, counts=counts, quotient=shape.quotient and tuple(shape.quotient)
    )


def _read_estimates(saved: Content) -> EstimateSet:
    labels = tuple(map(_read_label, saved["labels"]))
    pooled = saved.get("imputations")
    return _read(
        EstimateSet, saved, labels=labels, imputations=pooled and _read(Imputations, pooled)
    )


def _read_label(saved: Content) -> Label:
    counts = tuple(EventCount(*each) for each in saved.get("counts", ()))
    quotient = Quotient(*saved["quotient"]) if saved.get("quotient") else None
    return _read(Label, saved, shape=_read(Shape, saved, counts=counts, quotient=quotient))


def _write_arrays(arrays: FitArrays) -> Content:
    """Describe all but the sample, which a corrected fit and the paper's share."""
    blocks = arrays.blocks
    outcome = arrays.outcome
    near = arrays.neighbours
    return _write(
        arrays,
        rule=arrays.rule and samples.write_rule(arrays.rule),
        options=arrays.options and _write(arrays.options),
        blocks=blocks and (blocks.of_row(), blocks.index(), blocks.shares),
        outcome=outcome
        and _write(
            outcome,
            terms=list(map(samples.write_terms, outcome.terms)),
            score_terms=samples.write_terms(outcome.score_terms),
        ),
        columns=list(map(samples.write_column, arrays.columns)),
        neighbours=near and (near.order, near.start, near.stop),
    )


def _read_arrays(saved: Content, sample: Sample) -> FitArrays:
    blocks = saved["blocks"]
    outcome = saved["outcome"]
    if outcome:
        terms = tuple(map(samples.read_terms, outcome["terms"]))
        score_terms = samples.read_terms(outcome["score_terms"])
        outcome = _read(OutcomeArrays, outcome, terms=terms, score_terms=score_terms)
    return _read(
        FitArrays,
        saved,
        sample=sample,
        rule=saved["rule"] and samples.read_rule(saved["rule"]),
        options=saved["options"] and MatchOptions.of(saved["options"]),
        blocks=blocks and BlockArrays(known(blocks[0]), known(blocks[1]), blocks[2]),
        outcome=outcome,
        columns=tuple(map(samples.read_column, saved["columns"])),
        neighbours=saved["neighbours"] and Neighbours(*saved["neighbours"]),
    )
