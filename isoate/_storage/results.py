"""Write and read estimates, with what is known of their analysis. Every key is literal."""

from isoate._data.sample import Rows
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._means.record import FitArrays, FitMetadata
from isoate._storage import samples
from isoate._storage.envelope import Content
from isoate._util.lazy import Lazy
from isoate._weights.options import MatchOptions


def write_results(
    estimates: EstimateSet, metadata: FitMetadata, rows: Rows | None, matched: FitArrays | None
) -> Content:
    """Describe a result."""
    return {
        "estimates": {
            "labels": [
                (x.name, x.kind, x.outcome, x.subgroup, x.nobs, x.family) for x in estimates.labels
            ],
            "values": estimates.values,
            "covariance": estimates.covariance,
            "freedom": estimates.df,
            "influence": estimates.influence and estimates.influence(),
            "draws": estimates.draws,
            "seed": estimates.seed,
            "cov_type": estimates.cov_type,
        },
        "facts": {
            "title": metadata.title,
            "estimand": metadata.estimand,
            "names": samples.write_names(metadata.names),
            "columns": metadata.columns,
            "counts": metadata.counts,
            "settings": metadata.settings,
            "outcome": metadata.outcome,
            "notes": samples.write_notes(metadata.notes),
            "figures": dict(metadata.figures),
        },
        "rows": rows and samples.write_rows(rows),
        "matched": matched and _write_matched(matched),
    }


def read_results(saved: Content) -> tuple[EstimateSet, FitMetadata, Rows | None, FitArrays | None]:
    """Undo :func:`write_results`."""
    numbers, metadata = saved["estimates"], saved["facts"]
    influence = numbers["influence"]
    estimates = EstimateSet(
        tuple(Label(*label) for label in numbers["labels"]),
        numbers["values"],
        numbers["covariance"],
        numbers["freedom"],
        None if influence is None else influence.copy,
        numbers["draws"],
        numbers["seed"],
        numbers["cov_type"],
    )
    known = FitMetadata(
        metadata["title"],
        metadata["estimand"],
        samples.read_names(metadata["names"]),
        metadata["columns"],
        metadata["counts"],
        metadata["settings"],
        metadata["outcome"],
        samples.read_notes(metadata["notes"]),
        Lazy(**metadata["figures"]),
    )
    rows = saved["rows"] and samples.read_rows(saved["rows"])
    return estimates, known, rows, saved["matched"] and _read_matched(saved["matched"])


def _write_matched(matched: FitArrays) -> Content:
    plan = matched.plan
    return {
        "sample": samples.write_sample(matched.sample),
        "arrays": dict(matched.arrays),
        "unmatched": matched.unmatched,
        "rule": matched.rule and samples.write_rule(matched.rule),
        "plan": plan
        and {
            "estimand": plan.estimand,
            "boundary": plan.boundary,
            "no_overlap": plan.no_overlap,
            "trim": plan.trim,
            "adjust": plan.adjust,
            "flexible": plan.flexible,
        },
        "outcome_terms": list(map(samples.write_terms, matched.outcome_terms)),
    }


def _read_matched(saved: Content) -> FitArrays:
    plan, keys = saved["plan"], ("estimand", "boundary", "no_overlap", "trim", "adjust", "flexible")
    return FitArrays(
        samples.read_sample(saved["sample"]),
        Lazy(**saved["arrays"]),
        saved["unmatched"],
        saved["rule"] and samples.read_rule(saved["rule"]),
        plan and MatchOptions(*(plan[key] for key in keys)),
        tuple(map(samples.read_terms, saved["outcome_terms"])),
    )
