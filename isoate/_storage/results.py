"""Write and read estimates, with what is known of their analysis. Every key is literal."""

from isoate._data.sample import Rows
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._means.record import Facts, Matched
from isoate._storage import samples
from isoate._storage.envelope import Content
from isoate._util.lazy import Lazy
from isoate._weights.options import Plan


def write_results(
    estimates: EstimateSet, facts: Facts, rows: Rows | None, matched: Matched | None
) -> Content:
    """Describe a result."""
    return {
        "estimates": {
            "labels": [
                (x.name, x.kind, x.outcome, x.subgroup, x.nobs, x.family) for x in estimates.labels
            ],
            "values": estimates.values,
            "covariance": estimates.covariance,
            "freedom": estimates.freedom,
            "influence": estimates.influence and estimates.influence(),
            "draws": estimates.draws,
            "seed": estimates.seed,
            "cov_type": estimates.cov_type,
        },
        "facts": {
            "title": facts.title,
            "estimand": facts.estimand,
            "names": samples.write_names(facts.names),
            "columns": facts.columns,
            "counts": facts.counts,
            "settings": facts.settings,
            "outcome": facts.outcome,
            "notes": samples.write_notes(facts.notes),
            "figures": dict(facts.figures),
        },
        "rows": rows and samples.write_rows(rows),
        "matched": matched and _write_matched(matched),
    }


def read_results(saved: Content) -> tuple[EstimateSet, Facts, Rows | None, Matched | None]:
    """Undo :func:`write_results`."""
    numbers, facts = saved["estimates"], saved["facts"]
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
    known = Facts(
        facts["title"],
        facts["estimand"],
        samples.read_names(facts["names"]),
        facts["columns"],
        facts["counts"],
        facts["settings"],
        facts["outcome"],
        samples.read_notes(facts["notes"]),
        Lazy(**facts["figures"]),
    )
    rows = saved["rows"] and samples.read_rows(saved["rows"])
    return estimates, known, rows, saved["matched"] and _read_matched(saved["matched"])


def _write_matched(matched: Matched) -> Content:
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


def _read_matched(saved: Content) -> Matched:
    plan, keys = saved["plan"], ("estimand", "boundary", "no_overlap", "trim", "adjust", "flexible")
    return Matched(
        samples.read_sample(saved["sample"]),
        Lazy(**saved["arrays"]),
        saved["unmatched"],
        saved["rule"] and samples.read_rule(saved["rule"]),
        plan and Plan(*(plan[key] for key in keys)),
        tuple(map(samples.read_terms, saved["outcome_terms"])),
    )
