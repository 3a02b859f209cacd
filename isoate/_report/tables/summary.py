"""The summary of one fit."""

from itertools import zip_longest

import numpy as np
import pandas as pd

from isoate._effects.record import Facts
from isoate._inference.estimate_set import EstimateSet
from isoate._report.escape import one_line
from isoate._report.tables.cells import Cell, Number, Panel, Row, count, decimals_for, number
from isoate._report.tables.table import Table
from isoate._report.tables.text import PAGE_WIDTH, display_width, panel_lines, wrapped
from isoate._scores.estimands import ESTIMANDS
from isoate._util.lazy import Lazy
from isoate._util.notes import Note

_Lines = list[tuple[str, Cell]]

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


class Summary(Table):
    """What ``results.summary()`` returns. Print it, or export it like any :class:`Table`.

    Text, HTML, Markdown and CSV hold every panel. ``as_latex()`` gives the table for a paper:
    the estimates with both standard errors, the sample, and every note and warning.
    """

    def __init__(
        self,
        facts: Facts,
        estimates: EstimateSet | None = None,
        frame: pd.DataFrame | None = None,
        interval: tuple[float, str] = (0.05, "normal"),
    ) -> None:
        figures, self._facts = facts.figures, _facts(facts, estimates)
        panels = [Panel(["", ""], [self._facts])]
        self._paper, self._paper_notes = panels[0], list(map(str, facts.notes))
        if estimates is not None and frame is not None:
            style = _style(frame, 4)
            panels += [_effects(frame, facts, style, interval), _errors(frame, estimates, style)]
            self._paper = _paper_panel(facts, estimates, frame, _style(frame, 3), interval[0])
            self._paper_notes.insert(0, _legend(facts, estimates, interval))
        self._warnings = [note for note in facts.notes if note.category]
        notes = [*self._warnings, *(note for note in facts.notes if not note.category)]
        if "balance" in figures and "unmatched" in facts.counts:
            panels.append(_balance(facts))
        if "index_slopes" in figures:
            has_index = len(figures["index_slopes"]) > 1
            panels += [_components(figures["components"], has_index)] if estimates else []
            panels += [_index(figures)] * has_index
            notes += _isotonic_notes(figures) if estimates else []
        on = f" on {facts.outcome}" if facts.outcome else ""
        super().__init__(
            panels,
            f"{facts.title}: effect of {facts.names.treatment}{on}",
            None,
            list(map(str, notes)),
        )
        self._title = facts.title

    @property
    def tables(self) -> list[Table]:
        """Each panel as a table of its own, to export one by one."""
        return [Table([Panel(p.header, p.sections)], p.title) for p in self._panels]

    def _for_print(self) -> tuple[list[Panel], list[str]]:
        return [self._paper], self._paper_notes

    def _text(self) -> str:
        lines = [
            self._title.center(PAGE_WIDTH).rstrip(),
            "=" * PAGE_WIDTH,
            *_fact_lines(self._facts),
        ]
        for panel in self._panels[1:]:
            lines += [""] * bool(panel.title) + panel_lines(panel, PAGE_WIDTH)
            if panel is self._panels[1]:  # warnings belong beside the number that they doubt
                for note in self._warnings:
                    lines += wrapped(f"! {note}", PAGE_WIDTH, "  ")
        notes = self._notes[len(self._warnings) :]
        lines += ["", "Notes:"] * bool(notes)
        for position, text in enumerate(notes, 1):
            lines += wrapped(f"[{position}] {text}", PAGE_WIDTH, "    ")
        return "\n".join(lines)


def _style(estimates: pd.DataFrame, figures: int) -> tuple[int, bool]:
    """Choose digits that show the effect's standard error to some figures."""
    effect = estimates.iloc[0]
    if estimates["coef"].abs().max() >= 1e15:
        return figures, True
    # With no noise, the error is rounding and the effect itself sets the scale.
    error = (
        effect["std_err"] if np.isnan(effect["std_err_analytic"]) else effect["std_err_analytic"]
    )
    return decimals_for(error if error > 1e-9 * abs(effect["coef"]) else effect["coef"], figures)


def _facts(facts: Facts, estimates: EstimateSet | None) -> _Lines:
    names, counts = facts.names, facts.counts
    lines: _Lines = [("Outcome", facts.outcome)] if facts.outcome else []
    lines += [
        ("Treatment", f"{names.treatment} ({names.arms[1]} vs {names.arms[0]})"),
        ("Estimand", facts.estimand.upper()),
        ("Design columns", count(len(facts.columns))),
        *facts.settings.items(),
    ]
    lines += [("Covariance type", estimates.cov_type)] if estimates else []
    lines += [("Weights", names.weights)] if names.weights else []
    lines += [
        ("Rows given", count(counts["given"])),
        ("Rows dropped", count(counts["given"] - counts["used"])),
    ]
    lines += _sizes(counts)
    if estimates and estimates.draws is not None:
        total, failed = len(estimates.draws), estimates.n_failed
        lines.append(
            ("Bootstrap draws", f"{total:,} ({failed:,} failed)" if failed else count(total))
        )
    if estimates and estimates.seed is not None:
        lines.append(("Seed (rng)", Number(str(estimates.seed), estimates.seed)))
    return lines


def _sizes(counts: dict[str, int]) -> _Lines:
    sizes = {"Observations": counts["used"]}
    if "treated" in counts:
        sizes |= {"Treated": counts["treated"], "Controls": counts["used"] - counts["treated"]}
    sizes |= {
        key.capitalize(): counts[key] for key in ("clusters", "strata", "blocks") if key in counts
    }
    return [(name, count(size)) for name, size in sizes.items()]


def _fact_lines(facts: _Lines) -> list[str]:
    half = PAGE_WIDTH // 2 - 2
    lines, short = [], []
    for name, value in facts:
        text = one_line(str(value))
        gap = half - display_width(f"{name}:{text}")
        if gap > 0:
            short.append(f"{name}:{' ' * gap}{text}")
        else:
            lines += wrapped(f"{name}: {text}", PAGE_WIDTH, "  ")
    middle = (len(short) + 1) // 2
    pairs = zip_longest(short[:middle], short[middle:], fillvalue="")
    return lines + [f"{left}    {right}".rstrip() for left, right in pairs]


def _effects(
    estimates: pd.DataFrame, facts: Facts, style: tuple[int, bool], interval: tuple[float, str]
) -> Panel:
    alpha, method = interval
    rows = [
        [
            str(name),
            number(row["coef"], *style),
            number(row["std_err"], *style),
            number(row["z"], 3, abs(row["z"]) >= 1e5),
            number(row["p_value"], 3, False),
            number(row["ci_lower"], *style),
            number(row["ci_upper"], *style),
        ]
        for name, row in estimates.iterrows()
    ]
    check: list[Row] = [
        [f"{estimates.index[0]}, {key}", number(facts.figures[key], *style), *[""] * 5]
        for key in ("adjusted", "corrected")
        if key in facts.figures and "corrected" in facts.figures
    ]
    corner = "" if method == "normal" else f"({method} CI)"
    header = [corner, "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Panel(header, [rows, check])


def _errors(estimates: pd.DataFrame, fit: EstimateSet, style: tuple[int, bool]) -> Panel:
    rows = [
        [
            str(name),
            number(row["std_err_analytic"], *style),
            "not run" if fit.draws is None else number(row["std_err_bootstrap"], *style),
        ]
        for name, row in estimates.iterrows()
    ]
    return Panel(["", "analytic", "bootstrap"], [rows], "Standard errors")


def _balance(facts: Facts) -> Panel:
    balance, overlap = facts.figures["balance"], facts.figures["overlap"]
    differences = []
    for stage in ("before", "after"):
        sizes = balance[f"smd_{stage}"].abs().fillna(np.inf)
        label = f"Largest |std. difference| {stage}: {sizes.idxmax()}"
        differences.append([label, number(sizes.max(), 3, False)])
    effective = [
        [f"Effective size, {arm} arm", number(overlap.loc[arm, "effective_n"], 1, False)]
        for arm in ("treated", "control")
    ]
    unmatched: Row = ["Rows without a counterpart", count(facts.counts["unmatched"])]
    return Panel(["", ""], [[*differences, *effective, unmatched]], "Balance and overlap")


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

    adding = ["(m+M)^2", *["A^2", "2(m+M)A"] * has_index, "small-sample"]
    sections = [list(map(row, names)) for names in (adding, ["total"], ["m^2", "M^2", "2mM"])]
    return Panel(["", "variance", "share"], sections, "Analytic variance of the effect")


def _index(figures: Lazy) -> Panel:
    rows = [
        [name, number(slope, 5), number(error, 5)]
        for name, slope, error in zip(
            *(figures[f"index_{key}"] for key in ("names", "slopes", "errors")), strict=True
        )
    ]
    title = (
        f"Index coefficients, length 1 (solver criterion {figures['criterion']:.2g} after "
        f"{figures['steps']} steps)"
    )
    return Panel(["", "coef", "std err"], [rows], title)


def _isotonic_notes(figures: Lazy) -> list[Note]:
    values, texts, index_errors = figures["components"], [], figures["index_errors"]
    if "corrected" in figures:
        texts.append("Two rows are checks: with adjust=True, and with searched terms balanced.")
    change = values["A^2"] + values["2(m+M)A"]
    if values["A^2"] and values["total"] > change:
        texts.append(
            f"Estimating the index {'lowers' if change < 0 else 'raises'} the variance by "
            f"{abs(change) / (values['total'] - change):.1%}, against a known index."
        )
    if np.isnan(index_errors).any():
        texts.append(
            "The index coefficients have no standard errors, because the blocks are too few or "
            "the covariates vary in too few directions within them. The effect's are unaffected."
        )
    return list(map(Note, texts))


def _paper_panel(
    facts: Facts, fit: EstimateSet, estimates: pd.DataFrame, style: tuple[int, bool], alpha: float
) -> Panel:
    level = f"{100 * (1 - alpha):g}%"
    headings = {
        "coef": "Estimate",
        "std_err_analytic": "Analytic s.e.",
        "std_err_bootstrap": "Bootstrap s.e.",
        "p_value": "p-value",
        "ci_lower": f"{level} lower",
        "ci_upper": f"{level} upper",
    }
    if fit.draws is None:
        del headings["std_err_bootstrap"]

    def cell(column: str, value: float) -> Cell:
        if column != "p_value":
            return number(value, *style)
        return Number("<0.001", value) if value < 0.001 else number(value, 3, False)

    rows = [
        [str(name), *(cell(column, row[column]) for column in headings)]
        for name, row in estimates.iterrows()
    ]
    sizes = [[name, value, *[""] * (len(headings) - 1)] for name, value in _sizes(facts.counts)]
    return Panel(["", *headings.values()], [rows, sizes])


def _legend(facts: Facts, estimates: EstimateSet, interval: tuple[float, str]) -> str:
    names, text = facts.names, f"Effects are for {ESTIMANDS[facts.estimand].population}. "
    if "POM0" in estimates.names:
        text += (
            f"POM0 and POM1 are its mean outcomes at {names.treatment} = {names.arms[0]} and "
            f"{names.arms[1]}. "
        )
    if interval[1] == "normal":
        text += f"Intervals and p-values use the {estimates.cov_type} standard error."
    else:
        text += f"Intervals are {interval[1]} ones; p-values use the {estimates.cov_type} error."
    if estimates.draws is not None:
        text += f" The bootstrap has {len(estimates.draws):,} draws (seed {estimates.seed})."
    text += f" Weighted by {names.weights}." if names.weights else ""
    text += f" Clustered by {names.groups}." if names.groups else ""
    return text + "".join(f" {name}: {value}." for name, value in facts.settings.items())
