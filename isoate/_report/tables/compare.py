"""The regression-style table of a journal, with one column for each model."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from isoate._report.tables.arrangement import SIZES, Arrangement, arrange, read_columns
from isoate._report.tables.cells import INDENT, Cell, Number, Panel, Row, count, number
from isoate._report.tables.columns import DIFFERENCE, NONE, RATIO, Entry
from isoate._report.tables.frames import cell_of
from isoate._report.tables.latex_layout import STARS_WIDTH, TINY, has_stars, lay_out, text_width
from isoate._report.tables.table import Table, check_notes
from isoate._util.findings import joined, listed, shown
from isoate._util.options import (
    check_between,
    check_choice,
    check_count,
    check_flag,
    suggests_keywords,
)
from isoate.exceptions import OptionError

_TRAITS = (
    "Outcome",
    "Treatment",
    "Estimand",
    "Scale",
    "Weights",
    "Clustered by",
    "Adjustment",
    "Exact strata",
)


@suggests_keywords
def compare(
    results: object,
    *,
    params: str | Sequence[str] | None = None,
    se: Literal["analytic", "bootstrap", "both"] | None = None,
    intervals: bool = False,
    alpha: float = 0.05,
    stars: bool | Sequence[float] = False,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    extra_rows: Mapping[str, object] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
    show_warnings: bool = True,
) -> Table:
    r"""Set results side by side, as a journal would print them.

    Rows below the estimates give the outcome, estimand, scale, weights, clusters and adjustment,
    wherever the columns differ in them.

    Parameters
    ----------
    results : list or dict
        Results or :class:`Estimates` of isoate, or results of statsmodels, pyfixest or DoubleML.
        A dict's keys name the columns. A column may itself be a dict from the names of rows to
        results, or a list of results on different outcomes.
    params : str or list of str, optional
        The rows to show, such as ``["ATE", "POM0"]``. By default, our estimates other than
        means, and another model's coefficient on the same treatment. That stands beside our
        effect if it is a difference between the same two arms.
    se : {"analytic", "bootstrap", "both"}, optional
        The standard errors to show. By default, each result's ``cov_type``. Stars and
        intervals follow the one shown, or the analytic one of both.
    intervals : bool
        Show confidence intervals, as in ``summary()``, in place of standard errors.
    alpha : float
        One minus the intervals' level.
    stars : bool or list of float
        True marks p-values below 0.1, 0.05 and 0.01. A list gives other thresholds.
        Means get no stars.
    digits : int
        Decimal places. Numbers too small for them are written with an exponent.
    labels : dict, optional
        New names for rows, columns and outcomes. Rows given the same name share one line.
    extra_rows : dict, optional
        Your own rows. Each has a list with one value a column, or a dict by column name.
    caption, label : str, optional
        The caption, and the key for LaTeX's ``\ref``.
    notes : str or list of str, optional
        Notes to add below the table.
    show_warnings : bool
        Whether a note says what each fit warned of.

    Returns
    -------
    Table

    Raises
    ------
    OptionError
        If a result cannot be read, or an option names no row or column.

    See Also
    --------
    outcome_table : One row for each outcome, with each arm's risk or mean.
    as_table : Export one result, or any DataFrame.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
    >>> table = isoate.compare({"Corrected": results, "Paper": results.uncorrected})
    >>> table.as_frame().loc["ATE"].round(1).to_dict()
    {'Corrected': 3.1, 'Paper': 3.1}
    """
    kind = None if se is None else check_choice("se", se, ("analytic", "bootstrap", "both"))
    if check_flag("intervals", intervals) and kind == "both":
        raise OptionError(
            "An interval uses one standard error; choose se='analytic' or 'bootstrap'."
        )
    if check_between("alpha", alpha, 0, 1) != 0.05 and not intervals:
        raise OptionError("alpha sets the level of intervals; pass intervals=True too.")
    digits = check_count("digits", digits, 0)
    thresholds = _thresholds(stars)
    layout = arrange(read_columns(results, kind, alpha), params, labels)
    if kind in ("bootstrap", "both") and not any("bootstrap" in e.errors for e in layout.entries()):
        raise OptionError(
            f"se={se!r} needs bootstrap draws; no result has any. Fit with n_boot=500."
        )

    extra = _extra_rows(extra_rows, list(layout.columns), digits)
    beneath, footer = _descriptive_rows(layout)
    footer = [row for row in footer if row[0] not in [own[0] for own in extra]]
    # Build three versions of the rows: to print, for Excel, and with bare numbers for CSV.
    printed: list[Row] = []
    sheet: list[Row] = []
    plain: list[Row] = []
    for name, entries in layout.rows.items():
        forms = [_cells(entry, intervals, thresholds, digits) for entry in entries]
        estimates, first, second, interval = zip(*forms, strict=True)
        errors: list[Row] = [["", *first], ["", *second]] if kind == "both" else [["", *first]]
        ends: list[Row] = [[f"{name} lower", *first], [f"{name} upper", *second]]
        more: list[Row] = [[f"{INDENT}{row[0]}", *row[1:]] for row in beneath[name]]
        printed += [
            [layout.printed(name), *estimates],
            *([["", *interval]] if intervals else errors),
            *more,
        ]
        sheet += [[name, *estimates], *(ends if intervals else errors), *more]
        named = zip(("s.e.", "bootstrap s.e."), errors, strict=False)
        named_errors: list[Row] = [[f"{name} {what}", *row[1:]] for what, row in named]
        figures = [[name, *estimates], *(ends if intervals else named_errors)]
        if thresholds:
            p_values = (number(entry.pvalue, 3) if entry else "" for entry in entries)
            figures.append([f"{name} p-value", *p_values])
        plain += [*figures, *([f"{name} {row[0]}", *row[1:]] for row in beneath[name])]

    legend = [_legend(layout, kind == "both", alpha if intervals else None, thresholds)]
    legend += filter(None, [_common_traits_note(layout)])
    legend += _warnings(layout) if check_flag("show_warnings", show_warnings) else []
    header = ["", *layout.headings]
    numbers, cells = (Panel(header, [rows, footer + extra]) for rows in (plain, sheet))
    page, moved = _move_wide_rows_to_notes(header, printed, footer, extra)
    frame = _numeric_frame(header, [*plain, *footer], extra)
    return Table(
        [page],
        caption,
        label,
        [legend[0], *moved, *legend[1:], *check_notes(notes)],
        numbers,
        cells,
        frame,
    )


def _move_wide_rows_to_notes(
    header: Row, estimates: list[Row], footer: list[Row], extra: list[Row]
) -> tuple[Panel, list[str]]:
    """Turn the widest rows of text into notes, if that keeps the columns in one panel."""
    texts = [row for row in footer if any(cell and isinstance(cell, str) for cell in row[1:])]
    texts.sort(key=lambda row: -sum(map(text_width, row[1:])))
    for count_moved in range(len(texts) + 1):
        moved = texts[:count_moved]
        page = Panel(header, [estimates, [row for row in footer if row not in moved] + extra])
        if _fits(page):
            break
    else:
        return Panel(header, [estimates, footer + extra]), []
    notes = []
    for row in (each for each in footer if each in moved):
        columns: dict[str, list[str]] = {}
        for heading, cell in zip(header[1:], row[1:], strict=True):
            columns.setdefault(str(cell), []).append(str(heading))
        values = (f"{text} for {joined(names)}" for text, names in columns.items() if text)
        notes.append(f"{row[0]}: {'; '.join(values)}.")
    return page, [" ".join(notes)] if notes else []


def _fits(page: Panel) -> bool:
    """Tell whether one panel holds all the columns, with no word of the body broken."""
    first, *others = lay_out(page)
    words = (
        (at, word)
        for row in page.rows
        for at, cell in enumerate(row)
        if at and isinstance(cell, str)
        for word in cell.split()
    )
    is_legible = not others and first.size != TINY
    return is_legible and (
        len(page.header) < 6
        or all(
            text_width(word) <= first.widths[at] + STARS_WIDTH * has_stars(page, at) + 1e-9
            for at, word in words
        )
    )


def _numeric_frame(header: Row, rows: list[Row], extra: list[Row]) -> pd.DataFrame:
    """Build the frame of ``as_frame()``. Rows of text go to ``attrs``, to keep it numeric."""
    texts = [row for row in rows if any(cell and isinstance(cell, str) for cell in row[1:])]
    frame = Table([Panel(header, [[row for row in rows if row not in texts], extra])]).as_frame()
    frame.attrs = {"about": {str(row[0]): list(map(str, row[1:])) for row in texts}}
    return frame


def _thresholds(stars: object) -> list[float]:
    if isinstance(stars, list | tuple):
        if len(stars) > 3:
            raise OptionError(f"stars takes at most three thresholds; found {shown(stars)}.")
        return sorted((check_between("stars", each, 0, 1) for each in stars), reverse=True)
    return [0.1, 0.05, 0.01] if check_flag("stars", stars) else []


def _cells(
    entry: Entry | None, intervals: bool, thresholds: list[float], digits: int
) -> tuple[Cell, Cell, Cell, Cell]:
    """Return an estimate, its two errors or its two limits, and the limits in one cell."""
    if entry is None or np.isnan(entry.value):
        return "", "", "", ""
    spread = list(entry.limits) if intervals else [*entry.errors.values(), np.nan][:2]
    # Use an exponent if the standard error would round to zero, and then for its estimate too. A
    # 95% interval is about four standard errors wide.
    scale = (spread[1] - spread[0]) / 4 if intervals else spread[0]
    scientific = "e" in str(number(scale if 0 < scale < np.inf else entry.value, digits))
    scientific = abs(entry.value) >= 1e15 or (scientific and abs(entry.value) < 1)
    marks = "*" * sum(entry.pvalue < threshold for threshold in thresholds)
    estimate = Number(str(number(entry.value, digits, scientific)), float(entry.value), marks)
    cells = [number(v, digits, scientific or (False if intervals else None)) for v in spread]
    if intervals:
        both = Number("[{}, {}]".format(*cells), np.nan) if all(cells) else ""
        if entry.gap:
            below, above = (number(each, digits) for each in entry.gap)
            both = Number(f"[-inf, {below}] and [{above}, inf]", np.nan)
        return estimate, cells[0], cells[1], both
    first, second = (
        Number(form.format(cell), cell.value) if isinstance(cell, Number) else ""
        for form, cell in zip(("({})", "[{}]"), cells, strict=True)
    )
    return estimate, first, second, ""


def _trait_values(entries: Sequence[Entry | None], trait: str) -> set[str]:
    return {entry.traits.get(trait, "") for entry in entries if entry} - {""}


def _descriptive_rows(layout: Arrangement) -> tuple[dict[str, list[Row]], list[Row]]:
    """Return rows on how the models differ, such as in their estimands, and on their sizes.

    A trait that is constant within each column goes in the footer, which is the second result. Any
    other goes beneath each estimate; the first result holds those rows, by the estimate's name.
    """
    beneath: dict[str, list[Row]] = {name: [] for name in layout.rows}
    footer: list[Row] = []
    columns = [layout.entries(at) for at in range(len(layout.columns))]

    def row(heading: str, values: Sequence[set[str]]) -> Row:
        texts = [min(each, default="") for each in values]
        # A label for the row "ATE" names the treatment, not the estimand.
        texts = texts if heading == "Estimand" else [layout.renamed.get(t, t) for t in texts]
        return [layout.renamed.get(heading, heading), *texts]

    for trait in _TRAITS:
        by_column = [_trait_values(entries, trait) for entries in columns]
        if len(set().union(*by_column)) < 2:
            continue
        if max(map(len, by_column)) == 1:
            footer.append(row(trait, by_column))
            continue
        for name, entries in layout.rows.items():
            found = _trait_values(entries, trait)
            # A row's name gives its outcome, and a note says which rows are ratios.
            is_redundant = trait == "Outcome" or (trait == "Scale" and found <= {DIFFERENCE, RATIO})
            if len(found) > 1 or not is_redundant:
                beneath[name].append(
                    row(trait, [_trait_values([entry], trait) for entry in entries])
                )

    varies = any(len({entry.nobs for entry in entries}) > 1 for entries in columns)
    for name, entries in layout.rows.items() if varies else ():
        sizes = [count(entry.nobs) if entry else "" for entry in entries]
        beneath[name].append([layout.renamed.get("N", "N"), *sizes])
    for size in SIZES:
        counts = [
            {m.sizes.get(size) for m in models.values()} for models in layout.columns.values()
        ]
        shared = [each.pop() if len(each) == 1 else None for each in counts]
        if any(shared) and not (varies and size in SIZES[:3]):
            footer.append(
                [layout.renamed.get(size, size), *(count(n) if n else "" for n in shared)]
            )
    strengths = [
        {name: value for model in models.values() for name, value in model.strengths.items()}
        for models in layout.columns.values()
    ]
    for name in dict.fromkeys(name for each in strengths for name in each):
        footer.append([name, *(number(each.get(name, np.nan), 1, False) for each in strengths)])
    return beneath, footer


def _extra_rows(extra_rows: object, names: list[str], digits: int) -> list[Row]:
    if extra_rows is not None and not isinstance(extra_rows, Mapping):
        raise OptionError(f"extra_rows must be a dict of rows; found {shown(extra_rows)}.")
    rows: list[Row] = []
    for name, values in (extra_rows or {}).items():
        if isinstance(values, Mapping) and set(values) <= set(names):
            values = [values.get(column) for column in names]
        if (
            isinstance(values, str | Mapping)
            or not hasattr(values, "__len__")
            or len(values) != len(names)
        ):
            raise OptionError(
                f"extra_rows[{name!r}] must be a list of {len(names)} values, or a dict by the "
                f"column names {listed(names)}; found {shown(values)}."
            )
        heading = name if isinstance(name, str) else str(name)
        rows.append([heading, *(cell_of(value, digits) for value in values)])
    return rows


def _legend(layout: Arrangement, both: bool, alpha: float | None, thresholds: list[float]) -> str:
    """Write the note on the standard errors, intervals, ratios and stars."""
    kinds: dict[str, list[str]] = {}
    remarks: dict[str, list[str]] = {}
    for at, (name, models) in enumerate(zip(layout.headings, layout.columns.values(), strict=True)):
        entries = layout.entries(at)
        for kind in dict.fromkeys(next(iter(entry.errors)) for entry in entries):
            kinds.setdefault(kind, []).append(name)
        said = [f"Pooled over {m.pooled} imputations" for m in models.values() if m.pooled]
        if alpha or thresholds:
            said += [entry.method for entry in entries if entry.method]
        for text in dict.fromkeys(said):
            remarks.setdefault(text, []).append(name)
    words = {"analytic": "analytic", "bootstrap": "bootstrap", "own": "the model's own"}
    source = "; ".join(
        words[kind] + (f" for {joined(names)}" if len(kinds) > 1 else "")
        for kind, names in kinds.items()
    )
    if alpha is None:
        text = f"Standard errors in parentheses: {source}."
    else:
        text = f"{100 * (1 - alpha):g}% intervals in brackets. Standard errors: {source}."
    if both:
        text += " Bootstrap standard errors in brackets."
    for remark, names in remarks.items():
        text += f" {remark}{(f' for {joined(names)}' if len(names) < len(layout.columns) else '')}."
    ratios = [
        name for name, row in layout.rows.items() if any(e and e.kind == "ratio" for e in row)
    ]
    if ratios:
        # A name that is spelt out says that it is a ratio.
        abbreviated = [name for name in ratios if layout.printed(name) == name]
        text += (
            f" Ratios{f' ({joined(ratios)})' if abbreviated else ''} are tested against 1, on the "
            "log scale."
        )
    if bool(thresholds) and any(e.kind == "mean" for e in layout.entries()):
        text += " Means are not tested."
    marks = ", ".join(f"{'*' * n} p < {limit:g}" for n, limit in enumerate(thresholds, 1))
    return f"{text} {marks}." if marks else text


def _common_traits_note(layout: Arrangement) -> str:
    """Write the note on what all columns share, such as the outcome, unless a row shows it."""
    sentences = []
    for trait, words in (
        ("Outcome", "The outcome is {}."),
        ("Estimand", "The estimand is the {}."),
        ("Weights", "Weighted by {}."),
        ("Clustered by", "Clustered by {}."),
    ):
        values = _trait_values(layout.entries(), trait)
        if len(values) == 1:
            value = values.pop()
            name = value if trait == "Estimand" else layout.renamed.get(value, value)
            if value not in (NONE, "Yes", "Coefficient") and name not in layout.rows:
                sentences.append(words.format(name))
    return " ".join(sentences)


def _warnings(layout: Arrangement) -> list[str]:
    found: dict[str, list[str]] = {}
    for name, models in zip(layout.headings, layout.columns.values(), strict=True):
        for key, model in models.items():
            for text in model.doubts:
                where = f"{name} ({layout.renamed.get(key, key)})" if key else name
                found.setdefault(text, []).append(where)
    return [f"Warning for {joined(names)}: {text}." for text, names in found.items()]
