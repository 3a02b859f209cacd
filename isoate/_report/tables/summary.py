"""The summary of one fit."""

from itertools import zip_longest

import numpy as np
import pandas as pd

from isoate._data.sample import Sample
from isoate._diagnostics.balance import balance_table
from isoate._diagnostics.overlap import overlap_table
from isoate._inference.bootstrap import count_failed
from isoate._inference.record import Fit, IsotonicDetails
from isoate._report.escape import one_line
from isoate._report.tables.cells import Cell, Number, Panel, Row, count, decimals_for, number
from isoate._report.tables.table import Table
from isoate._report.tables.text import PAGE_WIDTH, display_width, panel_lines, wrapped
from isoate._util.arrays import Floats
from isoate._util.notes import Note

_Facts = list[tuple[str, Cell]]

_ESTIMANDS = {
    "ate": "the average treatment effect",
    "att": "the average effect on the treated",
    "atc": "the average effect on the controls",
}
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
        sample: Sample,
        fit: Fit,
        estimates: pd.DataFrame,
        interval: tuple[float, str],
        index_errors: Floats | None,
    ) -> None:
        self._facts = _facts(sample, fit)
        style = _style(estimates, 4)
        panels = [
            Panel(["", ""], [self._facts]),
            _effects(estimates, fit, style, interval),
            _errors(estimates, fit, style),
            _balance(sample, fit),
        ]
        self._warnings = [note for note in fit.notes if note.category]
        notes = [*self._warnings, *(note for note in fit.notes if not note.category)]
        if fit.isotonic and fit.rule and index_errors is not None:
            panels.append(_components(fit.isotonic, len(index_errors) > 1))
            if len(index_errors) > 1:
                panels.append(_index(sample, fit.isotonic, fit.rule.unit_slopes, index_errors))
            notes += _isotonic_notes(fit.isotonic, index_errors)
        title = f"{fit.title}: effect of {sample.names.treatment} on {sample.names.outcome}"
        super().__init__(panels, title, None, list(map(str, notes)))
        self._title = fit.title
        self._paper = _paper_panel(sample, fit, estimates, _style(estimates, 3), interval[0])
        self._paper_notes = [_legend(sample, fit, interval), *map(str, fit.notes)]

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
    has_noise = effect["std_err_analytic"] > 1e-9 * abs(effect["coef"])
    return decimals_for(effect["std_err_analytic" if has_noise else "coef"], figures)


def _facts(sample: Sample, fit: Fit) -> _Facts:
    names, n_given = sample.names, len(sample.rows.given)
    facts: _Facts = [
        ("Outcome", names.outcome),
        ("Treatment", f"{names.treatment} ({names.arms[1]} vs {names.arms[0]})"),
        ("Estimand", fit.names[0]),
        ("Design columns", count(len(sample.design.names))),
        *fit.settings.items(),
        ("Covariance type", fit.cov_type),
    ]
    facts += [("Weights", names.weights)] if names.weights else []
    facts += [
        ("Rows given", count(n_given)),
        ("Rows dropped", count(n_given - sample.n_rows)),
        *_sizes(sample, fit),
    ]
    if fit.draws is not None:
        failed = count_failed(fit.draws)
        draws = f"{len(fit.draws):,} ({failed:,} failed)" if failed else count(len(fit.draws))
        facts.append(("Bootstrap draws", draws))
    if fit.seed is not None:
        facts.append(("Seed (rng)", Number(str(fit.seed), fit.seed)))
    return facts


def _sizes(sample: Sample, fit: Fit) -> _Facts:
    sizes: _Facts = [
        ("Observations", count(sample.n_rows)),
        ("Treated", count(sample.n_treated)),
        ("Controls", count(sample.n_rows - sample.n_treated)),
    ]
    sizes += [("Clusters", count(sample.n_clusters))] if sample.n_clusters else []
    return sizes + ([("Blocks", count(len(fit.partition.shares)))] if fit.partition else [])


def _fact_lines(facts: _Facts) -> list[str]:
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
    estimates: pd.DataFrame, fit: Fit, style: tuple[int, bool], interval: tuple[float, str]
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
    check: list[Row] = []
    if fit.isotonic and fit.isotonic.adjusted is not None:
        check = [[f"{fit.names[0]}, adjusted", number(fit.isotonic.adjusted, *style), *[""] * 5]]
    corner = "" if method == "normal" else f"({method} CI)"
    header = [corner, "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Panel(header, [rows, check])


def _errors(estimates: pd.DataFrame, fit: Fit, style: tuple[int, bool]) -> Panel:
    rows = [
        [
            str(name),
            number(row["std_err_analytic"], *style),
            "not run" if fit.draws is None else number(row["std_err_bootstrap"], *style),
        ]
        for name, row in estimates.iterrows()
    ]
    return Panel(["", "analytic", "bootstrap"], [rows], "Standard errors")


def _balance(sample: Sample, fit: Fit) -> Panel:
    balance, overlap = balance_table(sample, fit, with_ks=False), overlap_table(sample, fit)
    differences = []
    for stage in ("before", "after"):
        sizes = balance[f"smd_{stage}"].abs().fillna(np.inf)
        label = f"Largest |std. difference| {stage}: {sizes.idxmax()}"
        differences.append([label, number(sizes.max(), 3, False)])
    effective = [
        [f"Effective size, {arm} arm", number(overlap.loc[arm, "effective_n"], 1, False)]
        for arm in ("treated", "control")
    ]
    unmatched: Row = ["Rows without a counterpart", count(len(fit.unmatched))]
    return Panel(["", ""], [[*differences, *effective, unmatched]], "Balance and overlap")


def _components(details: IsotonicDetails, has_index: bool) -> Panel:
    values = details.components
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


def _index(sample: Sample, details: IsotonicDetails, slopes: Floats, errors: Floats) -> Panel:
    rows = [
        [name, number(slope, 5), number(error, 5)]
        for name, slope, error in zip(sample.design.names, slopes, errors, strict=True)
    ]
    title = (
        f"Index coefficients, length 1 (solver criterion {details.criterion:.2g} after "
        f"{details.steps} steps)"
    )
    return Panel(["", "coef", "std err"], [rows], title)


def _isotonic_notes(details: IsotonicDetails, index_errors: Floats) -> list[Note]:
    values, texts = details.components, []
    if details.adjusted is not None:
        texts.append("The adjusted row is a check: it is the estimate that adjust=True gives.")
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
    sample: Sample, fit: Fit, estimates: pd.DataFrame, style: tuple[int, bool], alpha: float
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
    sizes = [[name, value, *[""] * (len(headings) - 1)] for name, value in _sizes(sample, fit)]
    return Panel(["", *headings.values()], [rows, sizes])


def _legend(sample: Sample, fit: Fit, interval: tuple[float, str]) -> str:
    names = sample.names
    text = (
        f"{fit.names[0]} is {_ESTIMANDS[fit.estimand]}; POM0 and POM1 are that population's mean "
        f"outcomes at {names.treatment} = {names.arms[0]} and {names.arms[1]}. "
    )
    if interval[1] == "normal":
        text += f"Intervals and p-values use the {fit.cov_type} standard error."
    else:
        text += f"Intervals are {interval[1]} bootstrap; p-values use the {fit.cov_type} error."
    if fit.draws is not None:
        text += f" The bootstrap has {len(fit.draws):,} draws (seed {fit.seed})."
    text += f" Weighted by {names.weights}." if names.weights else ""
    text += f" Clustered by {names.groups}." if names.groups else ""
    return text + "".join(f" {name}: {value}." for name, value in fit.settings.items())
