"""The summary of a fit, of any estimates, or of a match."""

import re
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import EstimateSet
from isoate._inference.metadata import FitMetadata, IndexFit
from isoate._records.answer import Answer
from isoate._report.tables.cells import (
    PAGE_WIDTH,
    Cell,
    Number,
    Panel,
    Row,
    count,
    decimals_for,
    display_width,
    number,
    one_line,
    panel_lines,
    wrapped,
)
from isoate._report.tables.summary_estimates import EstimateReport, Lines, event_columns, sizes
from isoate._report.tables.table import Table, Writer
from isoate._util.findings import ON_SCREEN, counted

_MOST_COEFFICIENTS = 20
_MOST_TERMS = 12
_PRINTED = {"small-sample": "a small-sample term", "correction": "a term for the correction"}
_COMPONENTS = {
    "(m+M)^2": "(m+M)^2  if the index were known",
    "A^2": "A^2      from estimating the index",
    "2(m+M)A": "2(m+M)A  their covariance, twice",
    "small-sample": "c        small-sample term",
    "correction": "         from the bias correction",
    "total": "Total",
    "m^2": "m^2      weighting by a known score",
    "M^2": "M^2      from estimating the score",
    "2mM": "2mM      these three sum to (m+M)^2",
}


class Summary(Table):
    """What ``results.summary()`` returns. Print it, or export it like any :class:`Table`.

    Text, HTML, Markdown, CSV and Excel hold every panel. LaTeX and Word give the table for a
    paper: the estimates with both standard errors, the sample, and every note and warning.
    """

    _steps: Sequence[Panel] = ()  # a summary that an earlier release pickled has none

    def __init__(
        self,
        metadata: FitMetadata,
        estimates: EstimateSet | None = None,
        frame: pd.DataFrame | None = None,
        interval: tuple[float, str] = (0.05, "normal"),
        details: bool = False,
        uncorrected: Answer | None = None,
    ) -> None:
        self._facts = description(metadata, estimates)
        self._warnings = [str(note) for note in metadata.notes if note.kind]
        self._remarks = [str(note) for note in metadata.notes if not note.kind]
        in_order = sorted(metadata.notes, key=lambda note: not note.kind)
        self._paper_notes = [
            *variance_notes(metadata),
            *(x.printed for x in in_order if x.brief != ON_SCREEN),
        ]
        legend = method_notes(metadata)
        self._sample = self._paper = Panel(["", ""], [self._facts])
        self._leading: list[Panel] = []
        self._details = detail_panels(metadata) + (on_request(metadata) if details else [])
        numbers = None
        if estimates is not None and frame is not None:
            report = EstimateReport(metadata, estimates, frame, *interval, uncorrected)
            self._leading = [report.effects()]
            self._paper = report.paper()
            self._steps = report.steps()
            numbers = Table([report.paper(as_numbers=True)]).as_frame()
            self._details[:0] = report.errors(details)
            self._words = report.words
            legend.insert(0, report.legend())
            self._remarks += report.notes()
        elif self._details:
            first = self._details[0]
            blanks = [""] * (len(first.header) - 2)
            counts = [[*line, *blanks] for line in sizes(metadata)]
            self._paper = Panel(first.header, [counts, *first.sections])
        self._paper_notes[:0] = [" ".join(legend)] if legend else []
        self._remarks += method_notes(metadata)
        self._remarks += detail_notes(metadata) if details else []
        on = f" on {metadata.outcome}" if metadata.outcome else ""
        subject = (
            f"effect of {metadata.names.treatment}{on}" if estimates else metadata.names.treatment
        )
        panels = [self._sample, *self._leading, *self._steps, *self._details]
        notes = self._warnings + self._remarks
        super().__init__(panels, f"{metadata.title}: {subject}", None, notes, frame=numbers)

    @property
    def tables(self) -> list[Table]:
        """Each panel as a table of its own: the sample, the estimates, and then the rest."""
        return [Table([Panel(p.header, p.sections)], p.title) for p in self._panels]

    def _for_print(self) -> tuple[list[Panel], list[str]]:
        return [self._paper], self._paper_notes

    def _print_frame(self) -> pd.DataFrame:
        """Return the estimates of the table for a paper, in the form that ``as_table`` reads."""
        frame = Table([Panel(self._paper.header, self._paper.sections[:1])]).as_frame()
        frame.index = list(self._words)
        frame.attrs = {"notes": self._paper_notes, "p_values": ["p-value"], "fixed": ["FMI"]}
        frame.attrs["headings"] = {name: text for name, text in self._words.items() if text != name}
        return frame

    def _markup(self, write: Writer) -> str:
        top = write(self._leading, self._caption, self._warnings)
        return f"{top}\n{write([*self._steps, self._sample, *self._details], '', self._remarks)}"

    def _text(self) -> str:
        lines = wrapped(self._caption, PAGE_WIDTH)
        for panel in self._leading:
            lines += panel_lines(panel, PAGE_WIDTH)
        lines += [] if self._leading else ["=" * PAGE_WIDTH]
        for warning in self._warnings:
            lines += wrapped(f"! {warning}", PAGE_WIDTH, "  ")
        for panel in self._steps:
            top_rule, *rest = panel_lines(panel, PAGE_WIDTH)
            lines += [top_rule, *rest] if self._warnings else rest
        lines += ([""] if self._leading or self._warnings else []) + _side_by_side(self._facts)
        for panel in self._details:
            lines += ["", *panel_lines(panel, PAGE_WIDTH)]
        if self._remarks:
            lines += ["", "Notes:"]
        for position, text in enumerate(self._remarks, 1):
            lines += wrapped(f"[{position}] {text}", PAGE_WIDTH, "    ")
        return "\n".join(lines)


def _side_by_side(metadata: Lines) -> list[str]:
    """Lay out name-value pairs in two columns. A long pair gets a line of its own, above them."""
    half = PAGE_WIDTH // 2 - 2
    lines = []
    short = []
    for name, value in metadata:
        text = one_line(str(value))
        gap = half - display_width(f"{name}:{text}")
        if gap > 0:
            short.append(f"{name}:{' ' * gap}{text}")
        else:
            lines += wrapped(f"{name}: {text}", PAGE_WIDTH, "  ")
    middle = (len(short) + 1) // 2
    pairs = zip_longest(short[:middle], short[middle:], fillvalue="")
    return lines + [f"{left}    {right}".rstrip() for left, right in pairs]


def description(metadata: FitMetadata, estimates: EstimateSet | None) -> Lines:
    """List the model, its settings and its sample."""
    names = metadata.names
    counts = metadata.counts
    lines: Lines = [("Outcome", metadata.outcome)] if metadata.outcome else []
    lines += [
        ("Treatment", metadata.treatment_words()),
        ("Estimand", metadata.estimand.upper()),
        *([] if counts.periods else [("Design columns", count(len(metadata.columns)))]),
        *metadata.setting_lines().items(),
    ]
    lines += [("Covariance type", estimates.cov_type)] if estimates else []
    lines += [("Weights", names.weights)] if names.weights else []
    lines += [("Clustered by", names.groups)] if names.groups else []
    lines += [
        ("Rows given", count(counts.given)),
        ("Rows dropped", count(counts.given - counts.used)),
    ]
    lines += sizes(metadata)
    if estimates and estimates.draws is not None:
        total = len(estimates.draws)
        failed = estimates.n_failed
        lines.append(
            ("Bootstrap draws", f"{total:,} ({failed:,} failed)" if failed else count(total))
        )
    if estimates and estimates.seed is not None:
        lines.append(("Seed (rng)", Number(str(estimates.seed), estimates.seed)))
    return lines


def detail_panels(metadata: FitMetadata) -> list[Panel]:
    """Return the panels on events, balance and the variance, where they apply."""
    statistics = metadata.statistics
    totals, cohorts, balance, overlap = map(
        statistics.table, ("totals", "cohorts", "balance", "overlap")
    )
    panels = []
    if totals is not None and "events" in totals:
        panels.append(_events(metadata, totals))
    if cohorts is not None:
        panels.append(_cohorts(cohorts, balance))
    if balance is not None and overlap is not None:
        has_two_arms = balance.index.nlevels == 1 and overlap.index.name == "arm"
        panels.append(
            _balance(metadata, balance, overlap)
            if has_two_arms
            else _balance_by_level(balance, overlap)
        )
    if statistics.index and statistics.effect.components:
        panels.append(_components(statistics.effect.components(), len(statistics.index.slopes) > 1))
    return panels


def on_request(metadata: FitMetadata) -> list[Panel]:
    """Return the panels of ``details=True``: the index, and the terms that the search added."""
    statistics = metadata.statistics
    panels = []
    if statistics.index and len(statistics.index.slopes) > 1:
        panels.append(_index(metadata, statistics.index))
    for part, terms in _searched_terms(metadata).items():
        panels += [_terms(part, terms)] if terms else []
    return panels


def _events(metadata: FitMetadata, totals: pd.DataFrame) -> Panel:
    totals = totals.dropna(subset="events")
    keys = ["outcome"] if metadata.outcome is None else []
    names = [", ".join(filter(None, row)) for row in totals[[*keys, "subgroup", "arm"]].to_numpy()]
    columns = {"N": list(map(count, totals["n"]))} | event_columns(metadata, totals)
    rows = list(zip(names, *columns.values(), strict=True))
    return Panel(["", *columns], [rows], "Counts, without weights")


def method_notes(metadata: FitMetadata) -> list[str]:
    """Say where the method is not the published one."""
    text = "The bias correction is this package's extension."
    return [text] if metadata.flexible else []


def variance_notes(metadata: FitMetadata) -> list[str]:
    """Write the variance decomposition as a note, for the LaTeX and Word tables."""
    statistics = metadata.statistics
    if not (statistics.index and statistics.effect.components):
        return []
    values = statistics.effect.components()
    style = _variance_style(values)

    def terms(*names: str) -> str:
        pairs = ((_PRINTED.get(x, x), number(values[x], *style)) for x in names if x in values)
        return ", ".join(f"{name} = {value}" for name, value in pairs).replace("^2", "\u00b2")

    text = (
        f"The effect's analytic variance is the sum of "
        f"{terms('(m+M)^2', 'A^2', '2(m+M)A', 'small-sample', 'correction')}. Its first part is "
        f"the sum of {terms('m^2', 'M^2', '2mM')}. The terms m, M and A are Xu and Otsu's (2025)."
    )
    return [text.replace("= -", "= \u2212")]


def detail_notes(metadata: FitMetadata) -> list[str]:
    """Say if a search found no term, and explain the variance and the index."""
    statistics = metadata.statistics
    texts = []
    for part, terms in _searched_terms(metadata).items():
        if terms == []:
            texts.append(f"The search added no term for the {part}.")
    curves = statistics.effect.outcome_curves
    if curves:
        texts.append(f"The outcome's regression has a curve along {' and '.join(curves)}.")
    if statistics.index is None:
        return texts
    values = statistics.effect.components() if statistics.effect.components else {}
    if values.get("A^2"):
        # Var(m + M + A) - Var(m + M) = Var(A) + 2 Cov(m + M, A).
        change = values["A^2"] + values["2(m+M)A"]
        known = values["(m+M)^2"] + values["small-sample"]
        if known > 0:
            texts.append(
                f"Estimating the index {'lowers' if change < 0 else 'raises'} the variance of the "
                f"paper's estimate by {abs(change) / known:.1%}, against a known index."
            )
    if _has_index_errors(metadata) and np.isnan(statistics.index.std_errors()).any():
        texts.append(
            "The index coefficients have no standard errors, because the blocks are too few or "
            "the covariates vary in too few directions within them. The effect's are unaffected."
        )
    return texts


def _shorten_numbers(term: str) -> str:
    """Shorten the knots and cut points of a term, which are kept to 17 digits."""

    def short(found: re.Match[str]) -> str:
        value = float(found[0])
        return f"{value:.0f}" if 1e3 <= value < 1e15 else f"{value:.4g}"

    return re.sub(r"(?<![\w.'\"])\d+\.\d{5,}(e[-+]?\d+)?", short, term)


def _terms(part: str, terms: Sequence[str]) -> Panel:
    title = f"Terms found for the {part}, the most important first"
    if len(terms) > _MOST_TERMS:
        title += f". The first {_MOST_TERMS} of {len(terms):,}; {part}_terms has all."
    return Panel(["", ""], [[[_shorten_numbers(term), ""] for term in terms[:_MOST_TERMS]]], title)


def _has_index_errors(metadata: FitMetadata) -> bool:
    return not metadata.setting("exact_strata")


def _cohorts(cohorts: pd.DataFrame, balance: pd.DataFrame | None) -> Panel:
    def span(fewest: int, most: int) -> Cell:
        return count(most) if fewest == most else f"{fewest:,} to {most:,}"

    rows: list[Row] = []
    for name, row in cohorts.iterrows():
        sizes = span(row["n_fewest"], row["n"]), span(row["comparison_fewest"], row["comparison"])
        gaps: list[Cell] = ["", ""]
        if balance is not None and name in balance.index:
            largest = balance.loc[name][["smd_before", "smd_after"]].abs().max()
            gaps = [number(each, 2, False) for each in largest]
        rows.append([str(name), *sizes, row["method"], *(gaps if balance is not None else [])])
    header = ["Cohort", "Size", "Comparison", "Method", "Largest |SMD| before", "after"]
    return Panel(header[: len(rows[0])], [rows], "Cohorts")


def _balance_by_level(balance: pd.DataFrame, overlap: pd.DataFrame) -> Panel:
    rows: list[Row] = []
    # For a subgroup, report the effective size of its smaller arm.
    for level, size in overlap["effective_n"].groupby(level=0, sort=False).min().items():
        own = balance.loc[level] if level in balance.index else balance[:0]
        largest = own[["smd_before", "smd_after"]].astype(float).abs().max()
        rows.append([str(level), *(number(v, 3, False) for v in largest), number(size, 1, False)])
    header = ["Level", "Largest |SMD| before", "after", "Effective size"]
    return Panel(header, [rows], "Balance and overlap")


def _balance(metadata: FitMetadata, balance: pd.DataFrame, overlap: pd.DataFrame) -> Panel:
    differences = []
    for stage in ("before", "after") if len(balance) else ():
        gaps = balance[f"smd_{stage}"].abs().fillna(np.inf)
        label = f"Largest |std. difference| {stage}: {_shorten_numbers(gaps.idxmax())}"
        differences.append([label, number(gaps.max(), 3, False)])
    arms = {"treated": "treated arm", "control": "control arm"}
    title = "Balance and overlap"
    if metadata.setting("instrument"):
        arms = {"treated": "instrument on", "control": "instrument off"}
        title += " of the instrument's arms"
    effective = [
        [f"Effective size, {words}", number(overlap.loc[arm, "effective_n"], 1, False)]
        for arm, words in arms.items()
    ]
    unmatched: Row = ["Rows without a counterpart", count(int(overlap["no_counterpart"].sum()))]
    rows: list[Row] = [*differences, *effective, unmatched]
    negative = int(overlap["n_negative"].sum()) if "n_negative" in overlap else 0
    if negative:
        rows.append(["Negative implied weights", count(negative)])
    return Panel(["", ""], [rows], title)


def _variance_style(values: dict[str, float]) -> tuple[int, bool]:
    is_huge = max(map(abs, values.values())) >= 1e11
    return (3, True) if is_huge else decimals_for(values["total"], 4)


def _components(values: dict[str, float], has_index: bool) -> Panel:
    """Tabulate the variance of the influence function m + M + A, term by term."""
    style = _variance_style(values)

    def row(name: str) -> Row:
        share = values[name] / values["total"] if values["total"] else np.nan
        return [
            _COMPONENTS[name],
            number(values[name], *style),
            number(share, 3, abs(share) >= 1e6),
        ]

    addends = ["(m+M)^2", *(["A^2", "2(m+M)A"] if has_index else []), "small-sample"]
    addends += [name for name in ("correction", "total") if name in values]
    sections = [list(map(row, names)) for names in (addends, ["m^2", "M^2", "2mM"])]
    return Panel(["", "variance", "share"], sections, "Analytic variance of the effect")


def _index(metadata: FitMetadata, index: IndexFit) -> Panel:
    names = index.names
    title = "Index coefficients, length 1"
    columns = {"coef": index.slopes}
    if _has_index_errors(metadata):
        columns["std err"] = index.std_errors()
    title += f" (solver criterion {index.criterion:.2g} after {counted(index.steps, 'step')})"
    if len(names) > _MOST_COEFFICIENTS:
        title += f". The first {_MOST_COEFFICIENTS} of {len(names):,}; index_params has all."
    rows = [
        [_shorten_numbers(name), *(number(values[at], 5) for values in columns.values())]
        for at, name in enumerate(names[:_MOST_COEFFICIENTS])
    ]
    return Panel(["", *columns], [rows], title)


def _searched_terms(metadata: FitMetadata) -> dict[str, list[str] | None]:
    """Return the terms of the score and of the outcome; None where there was no search."""
    if not metadata.flexible:
        return {}
    statistics = metadata.statistics
    return {"score": statistics.score_terms, "outcome": statistics.effect.outcome_terms}
