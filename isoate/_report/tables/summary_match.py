"""What a summary says beside its estimates: the sample, balance, variance and index."""

import re
from collections.abc import Sequence

import numpy as np

from isoate._inference.estimate_set import EstimateSet
from isoate._means.record import FitMetadata
from isoate._report.tables.cells import Cell, Number, Panel, Row, count, decimals_for, number
from isoate._util.findings import counted, listed
from isoate._util.lazy import Lazy

Lines = list[tuple[str, Cell]]

_MOST_COEFFICIENTS, _MOST_TERMS = 20, 12
_COMPONENTS = {
    "(m+M)^2": "(m+M)^2  if the index were known",
    "A^2": "A^2      from estimating the index",
    "2(m+M)A": "2(m+M)A  their covariance, twice",
    "small-sample": "c        small-sample term",
    "total": "Total",
    "m^2": "m^2      weighting by a known score",
    "M^2": "M^2      from estimating the score",
    "2mM": "2mM      these three sum to (m+M)^2",
}


def description(metadata: FitMetadata, estimates: EstimateSet | None) -> Lines:
    """List the model, its settings and its sample."""
    names, counts = metadata.names, metadata.counts
    lines: Lines = [("Outcome", metadata.outcome)] if metadata.outcome else []
    lines += [
        ("Treatment", f"{names.treatment} ({names.arms[1]} vs {names.arms[0]})"),
        ("Estimand", metadata.estimand.upper()),
        ("Design columns", count(len(metadata.columns))),
        *metadata.settings.items(),
    ]
    lines += [("Covariance type", estimates.cov_type)] if estimates else []
    lines += [("Weights", names.weights)] if names.weights else []
    lines += [("Clustered by", names.groups)] if names.groups else []
    lines += [
        ("Rows given", count(counts["given"])),
        ("Rows dropped", count(counts["given"] - counts["used"])),
    ]
    lines += sizes(metadata)
    if estimates and estimates.draws is not None:
        total, failed = len(estimates.draws), estimates.n_failed
        lines.append(
            ("Bootstrap draws", f"{total:,} ({failed:,} failed)" if failed else count(total))
        )
    if estimates and estimates.seed is not None:
        lines.append(("Seed (rng)", Number(str(estimates.seed), estimates.seed)))
    return lines


def sizes(metadata: FitMetadata) -> Lines:
    """Count the rows, the arms and whatever groups them."""
    counts = metadata.counts
    found = {"Observations": counts["used"]}
    if "treated" in counts:
        found |= {"Treated": counts["treated"], "Controls": counts["used"] - counts["treated"]}
    keys = "trimmed", "clusters", "strata", "blocks"
    found |= {key.capitalize(): counts[key] for key in keys if counts.get(key)}
    return [(name, count(size)) for name, size in found.items()]


def details(metadata: FitMetadata, has_outcome: bool) -> list[Panel]:
    """Return the panels on balance, the variance and the index, where they apply."""
    figures, panels = metadata.figures, []
    if "balance" in figures and "unmatched" in metadata.counts:
        panels.append(_balance(metadata))
    elif "balance" in figures and "mean_all" in figures["balance"]:
        panels.append(_levels(figures))
    if "index_slopes" in figures:
        has_index = len(figures["index_slopes"]) > 1
        panels += [_components(figures["components"], has_index)] if has_outcome else []
        panels += [_index(metadata)] if has_index else []
    return panels


def method_notes(metadata: FitMetadata) -> list[str]:
    """Say where the method is not the published one."""
    if not (
        metadata.figures.get("flexible") or metadata.settings.get("Adjustment") == "searched terms"
    ):
        return []
    return [
        "Terms were chosen by a search, which is this package's extension of the published "
        "method. Bootstrap draws keep the terms, and do not search again."
    ]


def notes(metadata: FitMetadata, has_outcome: bool) -> list[str]:
    """List the terms that a search found, and explain the variance and the index."""
    figures, texts = metadata.figures, method_notes(metadata)
    if figures.get("flexible"):
        texts += [
            _terms(part, figures[f"{part}_terms"])
            for part in ("score", "outcome")
            if f"{part}_terms" in figures
        ]
    if curves := figures.get("outcome_curves"):
        texts.append(f"The outcome's regression has a curve along {' and '.join(curves)}.")
    if "index_slopes" not in figures:
        return texts
    values = figures["components"] if has_outcome else {"A^2": 0, "2(m+M)A": 0}
    change = values["A^2"] + values["2(m+M)A"]
    if values["A^2"] and values["total"] > change:
        texts.append(
            f"Estimating the index {'lowers' if change < 0 else 'raises'} the variance by "
            f"{abs(change) / (values['total'] - change):.1%}, against a known index."
        )
    if _has_index_errors(metadata) and np.isnan(figures["index_errors"]).any():
        texts.append(
            "The index coefficients have no standard errors, because the blocks are too few or "
            "the covariates vary in too few directions within them. The effect's are unaffected."
        )
    return texts


def _rounded(term: str) -> str:
    """Shorten the knots and cut points of a term, which are kept to 17 digits."""

    def short(found: re.Match[str]) -> str:
        value = float(found[0])
        return f"{value:.0f}" if 1e3 <= value < 1e15 else f"{value:.4g}"

    return re.sub(r"(?<![\w.'\"])\d+\.\d{5,}(e[-+]?\d+)?", short, term)


def _terms(part: str, terms: Sequence[str]) -> str:
    if not terms:
        return f"The search added no term for the {part}."
    text = listed(map(_rounded, terms), _MOST_TERMS, quote=False)
    return f"Terms found for the {part}: {text}. See {part}_terms for them in full."


def _has_index_errors(metadata: FitMetadata) -> bool:
    return not metadata.figures.get("flexible") and "Exact strata" not in metadata.settings


def _levels(figures: Lazy) -> Panel:
    rows: list[Row] = []
    for level, size in figures["overlap"]["effective_n"].items():
        largest = figures["balance"].loc[level][["smd_before", "smd_after"]].abs().max()
        rows.append([str(level), *(number(v, 3, False) for v in largest), number(size, 1, False)])
    header = ["Level", "Largest |SMD| before", "after", "Effective size"]
    return Panel(header, [rows], "Balance and overlap")


def _balance(metadata: FitMetadata) -> Panel:
    balance, overlap = metadata.figures["balance"], metadata.figures["overlap"]
    differences = []
    for stage in ("before", "after"):
        gaps = balance[f"smd_{stage}"].abs().fillna(np.inf)
        label = f"Largest |std. difference| {stage}: {_rounded(gaps.idxmax())}"
        differences.append([label, number(gaps.max(), 3, False)])
    effective = [
        [f"Effective size, {arm} arm", number(overlap.loc[arm, "effective_n"], 1, False)]
        for arm in ("treated", "control")
    ]
    unmatched: Row = ["Rows without a counterpart", count(metadata.counts["unmatched"])]
    rows: list[Row] = [*differences, *effective, unmatched]
    negative = int(overlap["n_negative"].sum()) if "n_negative" in overlap else 0
    if negative or (metadata.figures.get("flexible") and metadata.outcome):
        rows.append(["Negative implied weights", count(negative)])
    return Panel(["", ""], [rows], "Balance and overlap")


def _components(values: dict[str, float], has_index: bool) -> Panel:
    style = decimals_for(values["total"], 4)
    if max(map(abs, values.values())) >= 1e11:
        style = 3, True

    def row(name: str) -> Row:
        share = values[name] / values["total"] if values["total"] else np.nan
        return [
            _COMPONENTS[name],
            number(values[name], *style),
            number(share, 3, abs(share) >= 1e6),
        ]

    adding = ["(m+M)^2", *(["A^2", "2(m+M)A"] if has_index else []), "small-sample"]
    sections = [list(map(row, names)) for names in (adding, ["total"], ["m^2", "M^2", "2mM"])]
    return Panel(["", "variance", "share"], sections, "Analytic variance of the effect")


def _index(metadata: FitMetadata) -> Panel:
    figures = metadata.figures
    names, title = figures["index_names"], "Index coefficients, length 1"
    columns = {"coef": figures["index_slopes"]}
    if _has_index_errors(metadata):
        columns["std err"] = figures["index_errors"]
    if not figures.get("flexible"):
        steps = counted(figures["steps"], "step")
        title += f" (solver criterion {figures['criterion']:.2g} after {steps})"
    if len(names) > _MOST_COEFFICIENTS:
        title += f". The first {_MOST_COEFFICIENTS} of {len(names):,}; index_params has all."
    rows = [
        [_rounded(name), *(number(values[at], 5) for values in columns.values())]
        for at, name in enumerate(names[:_MOST_COEFFICIENTS])
    ]
    return Panel(["", *columns], [rows], title)
