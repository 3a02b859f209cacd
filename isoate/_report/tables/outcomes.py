"""The results table of a medical journal: a row for each outcome."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from isoate._checks.balance import events_column
from isoate._inference.estimate_set import Label
from isoate._report.labels import subgroup_label, variable_labels
from isoate._report.tables.cells import INDENT, Bracketed, Cell, Number, Panel, Row, number
from isoate._report.tables.summary_estimates import population
from isoate._report.tables.table import Table, check_notes
from isoate._util.findings import joined, listed, shown, silenced
from isoate._util.options import check_between, check_count, suggests_keywords
from isoate._util.types import Labels
from isoate.exceptions import IsoateError, OptionError

if TYPE_CHECKING:
    from isoate._results.estimates import Estimates

_EFFECTS = "Difference", "Ratio", "Hazard ratio"


@dataclass
class _Line:
    """One row of the table: an outcome, or one of its subgroups.

    ``totals`` and ``means`` list the treated arm first. Each of ``effects`` is an estimate and its
    two confidence limits. ``meaning`` is the row's text in the legend.
    """

    name: str
    totals: pd.DataFrame
    means: np.ndarray = field(default_factory=lambda: np.full(2, np.nan))
    effects: dict[str, np.ndarray] = field(default_factory=dict)
    is_risk: bool = False
    meaning: str = ""
    subgroup: str = ""
    time: float | None = None
    hazard_to_horizon: bool = False
    is_rate: bool = False

    @property
    def events(self) -> np.ndarray:
        """Each arm's events, by the ``time`` of its risks; NaN if the outcome is no event."""
        return self.totals.reindex(columns=[events_column(self.time)]).to_numpy(float).ravel()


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
        dict's keys name the rows. Each subgroup gets a row of its own. The hazard ratio is the
        overall one; ``summary()`` has those of periods and the subdistribution.
    at : float, optional
        The time of the risks to show. By default, the last that each ``survival()`` has. Where
        that is its ``horizon``, the hazard ratio is the one up to then.
    alpha : float
        One minus the intervals' level.
    digits : int
        Decimal places of means and ratios. Percentages have one fewer.
    labels : dict, optional
        Labels for ``"Treated"``, ``"Control"``, outcomes and subgroups. Others are ignored.
    caption, label : str, optional
        The caption, and the key for LaTeX's ``\ref``.
    notes : str or list of str, optional
        Notes to add below the table.

    Returns
    -------
    Table
        In Excel, CSV and ``as_frame()``, each number has a column of its own.

    Raises
    ------
    OptionError
        If a result is not of two arms' means, risks or rates, two rows have the same name, or
        ``at`` is not among the times of a ``survival()``.

    See Also
    --------
    compare : One column for each model, with standard errors.

    Examples
    --------
    >>> import isoate
    >>> matched = isoate.match("qsmk ~ age + wt71 + C(sex)", isoate.datasets.load_nhefs())
    >>> table = outcome_table({"Gained 5 kg": matched.effect("I(wt82_71 > 5)", n_boot=0)})
    >>> int(table.as_frame().loc["Gained 5 kg", "Treated N"])
    403
    """
    alpha = check_between("alpha", alpha, 0, 1)
    digits = check_count("digits", digits, 0)
    results = _by_name(outcomes)
    renamed = variable_labels(labels)
    lines = [x for name, each in results.items() for x in _lines(name, each, at, alpha, renamed)]
    if at is not None and not any(line.time for line in lines):
        raise OptionError("at chooses among the times of survival(), and no row is from that.")
    effects = [kind for kind in _EFFECTS if any(kind in line.effects for line in lines)]
    arms = [renamed.get(arm, arm) for arm in ("Treated", "Control")]
    header = ["", *arms, *(f"{kind} ({100 * (1 - alpha):g}% CI)" for kind in effects)]
    rows: list[Row] = []
    for before, line in zip([None, *lines], lines, strict=False):
        if line.subgroup and (before is None or before.name != line.name):
            rows.append([line.name, *[""] * (len(header) - 1)])
        name = INDENT + line.subgroup if line.subgroup else line.name
        rows.append([name, *_arm_cells(line, digits), *_effect_cells(line, effects, digits)])
    legend = [*_legend(results, lines, renamed), *check_notes(notes)]
    return Table(
        [Panel(header, [rows])],
        caption,
        label,
        legend,
        _numeric_panel(lines, arms, effects, digits),
    )


def _by_name(outcomes: object) -> dict[str, Estimates]:
    listing = outcomes if isinstance(outcomes, Mapping | list | tuple) else [outcomes]
    given: list[Any] = list(listing.values() if isinstance(listing, Mapping) else listing)
    if not given or not all(hasattr(each, "_estimates") for each in given):
        found = listed(type(each).__name__ for each in given) or "none"
        raise OptionError(f"outcome_table needs a dict of isoate's results; found {found}.")
    # A result with several outcomes needs no name, since each row shows its outcome. Give it a key
    # of spaces, which is distinct and is stripped when shown.
    own = [
        x._metadata.setting("event") or x._metadata.outcome or " " * at
        for at, x in enumerate(given)
    ]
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
    """Yield a row for each outcome and subgroup of one result."""
    totals = result._totals()
    metadata = result._metadata
    is_known = (
        totals is not None
        and ("mean" in totals or "time" in totals)
        and not metadata.setting("scale")
    )
    is_known = is_known and result._estimates.labels[0].measure != "Raw"
    if totals is None or not is_known or set(totals["arm"]) != {"control", "treated"}:
        raise OptionError(
            f"outcome_table shows two arms of effect(), effects(), survival() or rates(); {name!r} "
            "is something else, or is from an earlier release. Use isoate.compare for it."
        )
    frame = result.summary_frame(alpha)
    labels = list(result._estimates.labels)
    with suppress(IsoateError), silenced():  # a mean of zero has no ratio
        if hasattr(result, "ratios") and "events" in totals:
            ratios = result.ratios()
            frame = pd.concat([frame, ratios.summary_frame(alpha)])
            labels = labels + list(ratios._estimates.labels)
    figures = frame[["coef", "ci_lower", "ci_upper"]].to_numpy()

    def title_of(outcome: str) -> str:
        if totals["outcome"].nunique() == 1:
            return renamed.get(name, name)
        return ", ".join(filter(None, [name.strip(), renamed.get(outcome, outcome)]))

    for (outcome, group), own in totals.groupby(["outcome", "subgroup"], sort=False):
        found = {
            x: row
            for x, row in zip(labels, figures, strict=True)
            if (x.outcome, x.subgroup or "") == (outcome, group)
        }
        line = _Line(title_of(outcome), own[::-1], subgroup=subgroup_label(group, renamed))
        if metadata.setting("event"):
            _add_survival(line, found, at)
        else:
            _add_means(line, found, metadata.setting("rates_per"))
        yield line
    empty_subgroups = {(x.outcome, x.subgroup): x for x in labels if x.nobs == 0}
    for label in empty_subgroups.values():
        missing = subgroup_label(str(label.subgroup), renamed)
        yield _Line(
            title_of(str(label.outcome)), pd.DataFrame({"n": [np.nan] * 2}), subgroup=missing
        )


def _add_means(line: _Line, found: Mapping[Label, np.ndarray], rates_per: str | None) -> None:
    for label, figures in found.items():
        if label.kind != "mean" and label.measure != "OR":
            line.effects["Ratio" if label.kind == "ratio" else "Difference"] = figures
    if rates_per:
        line.means = np.array([x[0] for label, x in found.items() if label.kind == "mean"])[::-1]
        line.meaning = f"rates per {rates_per}, with events/person-time"
        line.is_rate = True
    else:
        line.means = line.totals["mean"].to_numpy()
        line.is_risk = "events" in line.totals and bool(line.totals["events"].notna().all())


def _add_survival(line: _Line, found: Mapping[Label, np.ndarray], at: float | None) -> None:
    """Fill in the hazard ratio, and the risks at a time or else the restricted mean times."""

    def figures(measure: str, kind: str, time: float | None) -> list[np.ndarray]:
        return [x for y, x in found.items() if (y.measure, y.kind, y.at) == (measure, kind, time)]

    times = [label.at for label in found if label.measure == "RD" and label.at is not None]
    if at is not None and at not in times:
        raise OptionError(
            f"at must be a time of {line.name!r}, {listed(times) or 'which has none'}; found "
            f"{shown(at)}."
        )
    line.effects["Hazard ratio"] = figures("HR", "ratio", None)[0]
    mean = next((label for label in found if label.measure in ("RMST", "RMTL")), None)
    if times:
        line.time = max(times) if at is None else at
        line.is_risk = True
        measure = "Risk"
        line.effects["Difference"] = figures("RD", "effect", line.time)[0]
        line.effects["Ratio"] = figures("RR", "ratio", line.time)[0]
        line.meaning = f"risks and events by time {line.time:g}"
    elif mean:
        line.time = mean.at
        measure = str(mean.measure)
        line.effects["Difference"] = figures(measure, "effect", mean.at)[0]
        words = "survival time" if measure == "RMST" else "time lost"
        line.meaning = f"the mean {words}, and events, up to time {mean.at:g}"
    else:
        return
    to_horizon = figures("HR", "ratio", line.time)
    if to_horizon:
        line.effects["Hazard ratio"] = to_horizon[0]
        line.hazard_to_horizon = True
        line.meaning += ", and the hazard ratio up to then"
    line.means = np.array([each[0] for each in figures(measure, "mean", line.time)])[::-1]


def _scale_and_decimals(line: _Line, kind: str, digits: int) -> tuple[float, int]:
    """Return the multiplier (100 for percentages) and the decimals for one kind of effect."""
    factor, places = (
        (100.0, max(digits - 1, 0)) if line.is_risk and kind == "Difference" else (1.0, digits)
    )
    _, low, high = factor * line.effects.get(kind, np.full(3, np.nan))
    if 0 < high - low < np.inf:  # add decimals until the two limits differ
        places = max(places, -int(np.floor(np.log10(high - low))))
    return factor, places


def _arm_cells(line: _Line, digits: int) -> list[Cell]:
    factor, places = _scale_and_decimals(line, "Difference", digits)
    cells: list[Cell] = []
    sizes = line.totals["time" if line.is_rate else "n"]
    for mean, events, size in zip(line.means, line.events, sizes, strict=True):
        counts = f"{size:,.0f}" if np.isnan(events) else f"{events:,.0f}/{size:,.0f}"
        if np.isnan(mean):
            cells.append("" if np.isnan(size) else Number(counts, size))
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
        factor, places = _scale_and_decimals(line, kind, digits)
        value, low, high = factor * line.effects.get(kind, np.full(3, np.nan))
        # Adding 0.0 turns -0.0 into 0.0.
        texts = [f"{round(each, places) + 0.0:,.{places}f}" for each in (value, low, high)]
        joiner = " to " if any("," in each for each in texts) else ", "
        cells.append(
            "" if np.isnan(value) else Bracketed.of(texts[0], joiner.join(texts[1:]), value)
        )
    return cells


def _numeric_panel(
    lines: Sequence[_Line], arms: Sequence[str], effects: Sequence[str], digits: int
) -> Panel:
    """Build the table with one number a cell. Risks are proportions here, not percentages."""
    header = ["", *(f"{arm} {what}" for arm in arms for what in ("events", "N", "mean"))]
    header += [f"{kind}{end}" for kind in effects for end in ("", " lower", " upper")]
    has_rates = any(line.is_rate for line in lines)
    header += [f"{arm} person-time" for arm in arms if has_rates]
    rows = []
    for line in lines:
        row: list[Cell] = [", ".join(filter(None, [line.name, line.subgroup]))]
        places = digits + line.is_risk
        for mean, *counts in zip(line.means, line.events, line.totals["n"], strict=True):
            row += [*(number(each, 0, False) for each in counts), number(mean, places)]
        row += [number(x, places) for kind in effects for x in line.effects.get(kind, [np.nan] * 3)]
        if has_rates:
            row += [number(x, 1, False) for x in line.totals["time"]] if line.is_rate else ["", ""]
        rows.append(row)
    return Panel(header, [rows])


def _legend(
    results: Mapping[str, Estimates], lines: Sequence[_Line], renamed: Mapping[str, str]
) -> list[str]:
    def for_rows(texts: Mapping[str, Sequence[str]], always: bool = False) -> list[str]:
        """Say each text once, and name its rows unless it applies to all."""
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

    def description(result: Estimates) -> list[str]:
        metadata = result._metadata
        names = metadata.names
        treatment = renamed.get(names.treatment) or metadata.treatment_words()
        return [
            f"effects of {treatment} are for {population(metadata)}",
            f"weighted by {names.weights}" if names.weights else "",
            f"clustered by {names.groups}" if names.groups else "",
            f"pooled over {metadata.setting('imputations')} imputed data sets"
            if metadata.setting("imputations")
            else "",
            "the hazard ratio is cause-specific" if metadata.setting("cause") else "",
            "weighted for censoring" if metadata.setting("censoring") else "",
        ]

    text = [
        "Each arm shows its risk or mean after matching and, in parentheses, its events/N or N "
        "before any weighting."
    ]
    if any(line.is_risk and "Difference" in line.effects for line in lines):
        text.append("Differences of risks are in percentage points.")
    text += for_rows({line.name: [line.meaning] for line in lines}, always=True)
    hazards = [
        line for line in lines if "Hazard ratio" in line.effects and not line.hazard_to_horizon
    ]
    totals = [
        "{}, {:,.0f} and {:,.0f}".format(line.name, *line.totals["events"])
        for line in hazards
        if not line.subgroup and (line.events != line.totals["events"]).any()
    ]
    if hazards:
        in_all = f", in which the two arms' events are: {'; '.join(totals)}" if totals else ""
        which = "The other hazard" if any(line.hazard_to_horizon for line in lines) else "Hazard"
        text.append(f"{which} ratios cover all follow-up{in_all}.")
    text += for_rows({name: description(result) for name, result in results.items()})
    warned = {
        name: list(dict.fromkeys(x.clause for x in result._metadata.notes if x.kind))
        for name, result in results.items()
    }
    return [" ".join(text), *(f"Warning for {each}" for each in for_rows(warned, always=True))]
