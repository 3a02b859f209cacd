"""The journal table: one column a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from isoate._report.tables.cells import Cell, Number, Panel, Row, count, number
from isoate._report.tables.columns import Column, default_rows, read_result
from isoate._report.tables.frames import cell_of
from isoate._report.tables.table import Table, check_labels, check_notes
from isoate._util.notes import listed, shown, suggestion
from isoate._util.options import (
    check_between,
    check_choice,
    check_count,
    check_flag,
    suggests_keywords,
)
from isoate.exceptions import OptionError

_SIZES = ("N", "Treated", "Controls", "Trimmed", "Clusters", "Blocks")


@suggests_keywords
def compare(
    results: Any,
    *,
    params: str | Sequence[str] | None = None,
    se: str | None = None,
    intervals: bool = False,
    alpha: float = 0.05,
    stars: bool | Sequence[float] = False,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    extra_rows: Mapping[str, Any] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
    show_warnings: bool = True,
) -> Table:
    r"""Set results side by side, as a journal would print them.

    Parameters
    ----------
    results : list or dict
        Results of isoate or of statsmodels. A dict's keys name the columns.
    params : str or list of str, optional
        The rows to show, such as ``["ATE", "POM0"]``. By default, each of our results'
        effect, and a regression's coefficient on the same treatment.
    se : {"analytic", "bootstrap", "both"}, optional
        The standard errors to show. By default, each result's ``cov_type``. Stars and
        intervals follow the one shown, or the analytic one of both.
    intervals : bool
        Show normal confidence intervals in place of standard errors.
    alpha : float
        One minus the intervals' level.
    stars : bool or list of float
        True marks p-values below 0.1, 0.05 and 0.01. A list gives other thresholds.
    digits : int
        Decimal places. Numbers too small for them are written with an exponent.
    labels : dict, optional
        New names for rows and columns. Rows given the same name share one line, so
        ``{"treat": "ATE"}`` puts a regression coefficient beside the ATE.
    extra_rows : dict, optional
        Your own rows. Each has a list with one value a column, or a dict by column name.
    caption, label : str, optional
        The caption, and the key for LaTeX's ``\ref``.
    notes : str or list of str, optional
        Notes to add below the table.
    show_warnings : bool
        Whether a note names the warnings that each fit gave.

    Returns
    -------
    Table
    """
    se = None if se is None else check_choice("se", se, ("analytic", "bootstrap", "both"))
    if check_flag("intervals", intervals) and se == "both":
        raise OptionError(
            "An interval uses one standard error; choose se='analytic' or 'bootstrap'."
        )
    if check_between("alpha", alpha, 0, 1) != 0.05 and not intervals:
        raise OptionError("alpha sets the level of intervals; pass intervals=True too.")
    digits, thresholds = check_count("digits", digits, 0), _thresholds(stars)
    columns = {name: read_result(name, each, se, alpha) for name, each in _named(results).items()}
    if se in ("bootstrap", "both") and not any("bootstrap" in c.errors for c in columns.values()):
        raise OptionError(
            f"se={se!r} needs bootstrap draws; no result has any. Fit with n_boot=500."
        )
    chosen = _chosen_rows(columns, params)
    terms = list(dict.fromkeys(term for each in chosen.values() for term in each))
    renamed = check_labels(labels, [*terms, *_SIZES, *columns])

    shown_rows: list[Row] = []
    plain_rows: list[Row] = []
    for name in dict.fromkeys(renamed.get(term, term) for term in terms):
        picks = [
            (column, _one_term(name, [t for t in chosen[key] if renamed.get(t, t) == name]))
            for key, column in columns.items()
        ]
        lines = _lines(name, picks, se == "both", intervals, thresholds, digits)
        shown_rows += lines[0]
        plain_rows += lines[1]
    footer: list[Row] = [
        [
            renamed.get(size, size),
            *(count(c.sizes[size]) if size in c.sizes else "" for c in columns.values()),
        ]
        for size in _SIZES
        if any(size in column.sizes for column in columns.values())
    ]
    footer += _extra_rows(extra_rows, list(columns), digits)
    header = ["", *(renamed.get(name, name) for name in columns)]
    by_heading = list(zip(header[1:], columns.values(), strict=True))
    legend = [_legend(by_heading, se == "both", alpha if intervals else None, thresholds)]
    if check_flag("show_warnings", show_warnings):
        legend += [
            f"{n}: the fit gave {', '.join(c.warnings)}." for n, c in by_heading if c.warnings
        ]
    return Table(
        [Panel(header, [shown_rows, footer])],
        caption,
        label,
        [*legend, *check_notes(notes)],
        Panel(header, [plain_rows, footer]),
    )


def _named(results: Any) -> dict[str, Any]:
    if isinstance(results, Mapping):
        named = {key if isinstance(key, str) else str(key): r for key, r in results.items()}
    else:
        results = results if isinstance(results, list | tuple) else [results]
        named = {f"({position})": result for position, result in enumerate(results, 1)}
    if not named or len(named) < len(results):
        raise OptionError("compare needs one or more results, each under a name of its own.")
    return named


def _thresholds(stars: Any) -> list[float]:
    if isinstance(stars, list | tuple):
        if len(stars) > 3:
            raise OptionError(f"stars takes at most three thresholds; found {shown(stars)}.")
        return sorted((check_between("stars", each, 0, 1) for each in stars), reverse=True)
    return [0.1, 0.05, 0.01] if check_flag("stars", stars) else []


def _chosen_rows(columns: Mapping[str, Column], params: Any) -> dict[str, list[str]]:
    if params is None:
        treatments = {column.treatment for column in columns.values() if column.treatment}
        return {name: default_rows(column, treatments) for name, column in columns.items()}
    wanted = [params] if isinstance(params, str) else list(params)
    known = list(dict.fromkeys(term for c in columns.values() for term in c.params.index))
    for term in wanted or [None]:
        if term not in known:
            raise OptionError(
                f"params must be among {listed(known, most=12)}; found {shown(term)}."
                + suggestion(term, known)
            )
    return {name: [t for t in wanted if t in c.params.index] for name, c in columns.items()}


def _one_term(name: str, terms: list[str]) -> str | None:
    if len(terms) > 1:
        raise OptionError(f"labels gives {listed(terms)} of one model the same name, {name!r}.")
    return terms[0] if terms else None


def _lines(
    name: str,
    picks: list[tuple[Column, str | None]],
    both: bool,
    intervals: bool,
    thresholds: list[float],
    digits: int,
) -> tuple[list[Row], list[Row]]:
    """Return one estimate's rows as they are shown, and as bare numbers."""
    below = ["lower", "upper"] if intervals else ["s.e."] + ["bootstrap s.e."] * both
    shown_cells: list[list[Cell]] = [[name], [""], [""]]
    plain = [[name], *([f"{name} {each}"] for each in below + ["p-value"] * bool(thresholds))]
    plain_cells: list[list[Cell]] = [list(row) for row in plain]
    for column, term in picks:
        estimate, pvalue, spread = np.nan, np.nan, [np.nan, np.nan]
        if term is not None:
            estimate, pvalue = column.params[term], column.pvalues[term]
            errors = [each[term] for each in column.errors.values()]
            spread = list(column.limits.loc[term]) if intervals else [*errors, np.nan][:2]
        values = [estimate, *spread[: len(below)], pvalue]
        for row, value in zip(plain_cells, values, strict=False):
            row.append(number(value, digits))
        # A small standard error must not round away, and its estimate shares its form.
        scale = (spread[1] - spread[0]) / 4 if intervals else spread[0]
        scientific = "e" in str(number(scale if scale > 0 else estimate, digits))
        scientific = abs(estimate) >= 1e15 or (scientific and abs(estimate) < 1)
        first, second = (
            str(number(value, digits, scientific or (False if intervals else None)))
            for value in spread
        )
        marks = "*" * sum(pvalue < threshold for threshold in thresholds)
        texts = [
            str(number(estimate, digits, scientific)),
            first and f"({first})",
            second and f"[{second}]",
        ]
        if intervals:
            texts[1:] = first and f"[{first}, {second}]", ""
        for row, text, mark in zip(shown_cells, texts, (marks, "", ""), strict=True):
            row.append(Number(text, estimate, mark) if text else "")
    return list(shown_cells[: 2 + both]), list(plain_cells)


def _extra_rows(extra_rows: Any, names: list[str], digits: int) -> list[Row]:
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


def _legend(
    columns: list[tuple[Any, Column]], both: bool, alpha: float | None, thresholds: list[float]
) -> str:
    kinds: dict[str, list[str]] = {}
    for name, column in columns:
        kinds.setdefault(next(iter(column.errors)), []).append(str(name))
    words = {"analytic": "analytic", "bootstrap": "bootstrap", "own": "the model's own"}
    source = "; ".join(
        words[kind] + f" for {', '.join(names)}" * (len(kinds) > 1) for kind, names in kinds.items()
    )
    if alpha is None:
        text = f"Standard errors in parentheses: {source}."
    else:
        text = f"{100 * (1 - alpha):g}% intervals in brackets. Standard errors: {source}."
    text += " Bootstrap standard errors in brackets." * both
    marks = ", ".join(f"{'*' * n} p < {limit:g}" for n, limit in enumerate(thresholds, 1))
    return f"{text} {marks}." if marks else text
