"""The results table of a medical journal: a row for each outcome."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import Label
from isoate._report.labels import subgroup_label, variable_labels
from isoate._report.tables.cells import INDENT, Bracketed, Cell, Number, Panel, Row, count, number
from isoate._report.tables.table import Table, check_notes
from isoate._report.wording import doubt, joined, population
from isoate._util.findings import listed, shown, silenced
from isoate._util.options import check_between, check_count, suggests_keywords
from isoate._util.types import Labels
from isoate.estimates import Estimates
from isoate.exceptions import IsoateError, OptionError

__all__ = ["outcome_table"]

_EFFECTS = "Difference", "Ratio", "Hazard ratio"


@dataclass
class _Line:
    """One row. ``totals`` and ``means`` have the treated first; an effect has its two limits."""

    name: str
    totals: pd.DataFrame
    means: np.ndarray = field(default_factory=lambda: np.full(2, np.nan))
    effects: dict[str, np.ndarray] = field(default_factory=dict)
    is_risk: bool = False
    meaning: str = ""
    subgroup: str = ""


@suggests_keywords
def outcome_table(
    outcomes: Mapping[str, Estimates] | Sequence[Estimates] | Estimates,
    *,
    at: float | None = None,
    alpha: float = 0.05,
    digits: int = 2,
    labels: Labels = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
) -> Table:
    r"""Tabulate each outcome's events, its risks or means in each arm, and its effects.

    Parameters
    ----------
    outcomes : dict, list or Estimates
        What ``effect()``, ``effects()``, ``survival()`` or ``rates()`` gave, pooled or not. A
        dict's keys name the rows. Each subgroup gets a row of its own.
    at : float, optional
        The time of the risks to show. By default, the last that each ``survival()`` has.
    alpha : float
        One minus the intervals' level.
    digits : int
        Decimal places of means and ratios. Percentages have one fewer.
    labels : dict, optional
        Labels for ``"Treated"``, ``"Control"``, outcomes and subgroups. Others are passed over.
    caption, label : str, optional
        The caption, and the key for LaTeX's ``\ref``.
    notes : str or list of str, optional
        Notes to add below the table.

    Returns
    -------
    Table
        In Excel, CSV and ``as_frame()``, each number has a column of its own.

    Examples
    --------
    >>> import isoate
    >>> matched = isoate.match("qsmk ~ age + wt71 + C(sex)", isoate.datasets.load_nhefs())
    >>> table = outcome_table({"Gained 5 kg": matched.effect("I(wt82_71 > 5)", n_boot=0)})
    >>> int(table.as_frame().loc["Gained 5 kg", "Treated N"])
    403
    """
    alpha, digits = check_between("alpha", alpha, 0, 1), check_count("digits", digits, 0)
    results, renamed = _named(outcomes), variable_labels(labels)
    lines = [x for name, each in results.items() for x in _lines(name, each, at, alpha, renamed)]
    effects = [kind for kind in _EFFECTS if any(kind in line.effects for line in lines)]
    arms = [renamed.get(arm, arm) for arm in ("Treated", "Control")]
    header = ["", *arms, *(f"{kind} ({100 * (1 - alpha):g}% CI)" for kind in effects)]
    rows: list[Row] = []
    for before, line in zip([None, *lines], lines, strict=False):
        if line.subgroup and (before is None or before.name != line.name):
            rows.append([line.name, *[""] * (len(header) - 1)])
        name = INDENT + line.subgroup if line.subgroup else line.name
        rows.append([name, *_arm_cells(line, digits), *_effect_cells(line, effects, digits)])
    legend = [*_legend(results, lines), *check_notes(notes)]
    return Table(
        [Panel(header, [rows])], caption, label, legend, _plain(lines, arms, effects, digits)
    )


def _named(outcomes: object) -> dict[str, Estimates]:
    listing = outcomes if isinstance(outcomes, Mapping | list | tuple) else [outcomes]
    given: list[Any] = list(listing.values() if isinstance(listing, Mapping) else listing)
    if not given or not all(isinstance(each, Estimates) for each in given):
        found = listed(type(each).__name__ for each in given) or "none"
        raise OptionError(f"outcome_table needs a dict of isoate's results; found {found}.")
    own = [x._metadata.settings.event or x._metadata.outcome or "" for x in given]
    names = [
        x if isinstance(x, str) else str(x)
        for x in (listing if isinstance(listing, Mapping) else own)
    ]
    if len(set(names)) < len(names):
        raise OptionError(f"Each row needs a name of its own; found {listed(names)}. Pass a dict.")
    return dict(zip(names, given, strict=True))


def _lines(
    name: str, result: Estimates, at: float | None, alpha: float, renamed: Mapping[str, str]
) -> Iterator[_Line]:
    totals, settings = result._totals(), result._metadata.settings
    is_known = totals is not None and ("mean" in totals or "time" in totals) and not settings.scale
    if totals is None or not is_known or set(totals["arm"]) != {"control", "treated"}:
        raise OptionError(
            f"outcome_table shows two arms of effect(), effects(), survival() or rates(); {name!r} "
            "is something else, or is from an earlier release. Use isoate.compare for it."
        )
    frame, labels = result.summary_frame(alpha), list(result._estimates.labels)
    with suppress(IsoateError), silenced():  # a mean of zero has no ratio
        if hasattr(result, "ratios") and "events" in totals:
            ratios = result.ratios()
            frame, labels = (
                pd.concat([frame, ratios.summary_frame(alpha)]),
                labels + list(ratios._estimates.labels),
            )
    figures = frame[["coef", "ci_lower", "ci_upper"]].to_numpy()
    for (outcome, group), own in totals.groupby(["outcome", "subgroup"], sort=False):
        found = {
            x: row
            for x, row in zip(labels, figures, strict=True)
            if (x.outcome, x.subgroup or "") == (outcome, group)
        }
        title = renamed.get(outcome, outcome)
        title = (
            renamed.get(name, name)
            if totals["outcome"].nunique() == 1
            else ", ".join(filter(None, [name, title]))
        )
        line = _Line(title, own[::-1], subgroup=subgroup_label(group, renamed))
        if settings.event:
            _add_survival(line, found, at, settings.horizon)
        else:
            _add_means(line, found, settings.rates_per)
        yield line


def _add_means(line: _Line, found: Mapping[Label, np.ndarray], rates_per: str | None) -> None:
    for label, figures in found.items():
        if (
            label.kind != "mean"
            and label.measure != "OR"
            and label.name not in ("Raw", "Explained")
        ):
            line.effects["Ratio" if label.kind == "ratio" else "Difference"] = figures
    if rates_per:
        line.means = np.array([x[0] for label, x in found.items() if label.kind == "mean"])[::-1]
        line.meaning = f"rates per {rates_per}"
    else:
        line.means = line.totals["mean"].to_numpy()
        line.is_risk = "events" in line.totals and bool(line.totals["events"].notna().all())


def _add_survival(
    line: _Line, found: Mapping[Label, np.ndarray], at: float | None, horizon: str | None
) -> None:
    named = {x.name.removesuffix(f" [{x.subgroup}]"): figures for x, figures in found.items()}
    times = {float(name[3:-1]): name[2:] for name in named if name.startswith("RD(")}
    if at is not None and at not in times:
        raise OptionError(
            f"at must be a time of {line.name!r}, {listed(times) or 'which has none'}; found "
            f"{shown(at)}."
        )
    if "HR" not in named:
        raise OptionError(
            f"outcome_table needs {line.name!r} as survival() gave it. Use isoate.compare."
        )
    line.effects["Hazard ratio"] = named["HR"]
    if times:
        time = times[max(times) if at is None else at]
        line.means = np.array([named[f"Risk{arm}{time}"][0] for arm in (1, 0)])
        line.effects |= {"Difference": named[f"RD{time}"], "Ratio": named[f"RR{time}"]}
        line.is_risk, line.meaning = True, f"risks by time {time[1:-1]}"
    elif horizon:
        mean, words = ("RMST", "survival time") if "RMST" in named else ("RMTL", "time lost")
        line.means = np.array([named[f"{mean}{arm}"][0] for arm in (1, 0)])
        line.effects["Difference"], line.meaning = (
            named[mean],
            f"the mean {words} up to time {horizon}",
        )


def _shown(line: _Line, kind: str, digits: int) -> tuple[float, int]:
    """Return the factor and the decimals of a row's means or differences, or of its ratios."""
    return (100.0, max(digits - 1, 0)) if line.is_risk and kind == "Difference" else (1.0, digits)


def _arm_cells(line: _Line, digits: int) -> list[Cell]:
    factor, places = _shown(line, "Difference", digits)
    cells: list[Cell] = []
    for mean, (_, arm) in zip(line.means, line.totals.iterrows(), strict=True):
        counts = (
            f"{arm['n']:,}" if pd.isna(arm.get("events")) else f"{arm['events']:,.0f}/{arm['n']:,}"
        )
        if np.isnan(mean):
            cells.append(Number(counts, arm["n"]))
        else:
            cells.append(
                Bracketed.of(
                    f"{factor * mean:,.{places}f}{'%' if line.is_risk else ''}", counts, mean
                )
            )
    return cells


def _effect_cells(line: _Line, effects: Sequence[str], digits: int) -> list[Cell]:
    cells: list[Cell] = []
    for kind in effects:
        factor, places = _shown(line, kind, digits)
        value, low, high = factor * line.effects.get(kind, np.full(3, np.nan))
        # Enough decimals that the two limits do not read alike.
        places = (
            max(places, -int(np.floor(np.log10(high - low)))) if 0 < high - low < np.inf else places
        )
        texts = [f"{round(each, places) + 0.0:,.{places}f}" for each in (value, low, high)]
        joiner = " to " if any("," in each for each in texts) else ", "
        cells.append(
            "" if np.isnan(value) else Bracketed.of(texts[0], joiner.join(texts[1:]), value)
        )
    return cells


def _plain(
    lines: Sequence[_Line], arms: Sequence[str], effects: Sequence[str], digits: int
) -> Panel:
    """Give each number a cell of its own. Risks and their differences are shares here."""
    header = ["", *(f"{arm} {what}" for arm in arms for what in ("events", "N", "mean"))]
    header += [f"{kind}{end}" for kind in effects for end in ("", " lower", " upper")]
    rows = []
    for line in lines:
        row: list[Cell] = [", ".join(filter(None, [line.name, line.subgroup]))]
        places = digits + line.is_risk
        for mean, (_, arm) in zip(line.means, line.totals.iterrows(), strict=True):
            row += [
                number(arm.get("events", np.nan), 0, False),
                count(arm["n"]),
                number(mean, places),
            ]
        row += [number(x, places) for kind in effects for x in line.effects.get(kind, [np.nan] * 3)]
        rows.append(row)
    return Panel(header, [rows])


def _legend(results: Mapping[str, Estimates], lines: Sequence[_Line]) -> list[str]:
    def for_rows(texts: Mapping[str, Sequence[str]], always: bool = False) -> list[str]:
        """Say each text once, and name its rows unless it is about all."""
        names: dict[str, list[str]] = {}
        for name, own in texts.items():
            for text in filter(None, own):
                names.setdefault(text, []).append(name)
        return [
            f"{text[0].upper()}{text[1:]}."
            if len(own) == len(texts) and not always
            else f"{joined(own)}: {text}."
            for text, own in names.items()
        ]

    def about(result: Estimates) -> list[str]:
        metadata = result._metadata
        names, settings = metadata.names, metadata.settings
        return [
            f"effects of {names.treatment} are for {population(metadata)}",
            f"weighted by {names.weights}" if names.weights else "",
            f"clustered by {names.groups}" if names.groups else "",
            f"pooled over {settings.imputations} imputed data sets" if settings.imputations else "",
            "the hazard ratio is cause-specific" if settings.cause else "",
            "weighted for censoring" if settings.censoring else "",
        ]

    text = [
        "Each arm shows its risk or mean after matching and, in parentheses, its events/N or N "
        "before any weighting."
    ]
    if any(line.is_risk for line in lines):
        text.append("Differences of risks are in percentage points.")
    text += for_rows({line.name: [line.meaning] for line in lines}, always=True)
    if any("Hazard ratio" in line.effects for line in lines):
        text.append("Events and hazard ratios cover all follow-up.")
    text += for_rows({name: about(result) for name, result in results.items()})
    doubts = {
        name: list(dict.fromkeys(doubt(x) for x in result._metadata.notes if x.kind))
        for name, result in results.items()
    }
    return [" ".join(text), *(f"Warning for {each}" for each in for_rows(doubts, always=True))]
