"""The tables of estimates in a summary: one for the screen, and one for a paper."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoate._checks.balance import each_row_once
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.hypotheses import constant_effect_test
from isoate._inference.metadata import FitMetadata
from isoate._matching.options import ESTIMANDS
from isoate._records.answer import Answer
from isoate._report.tables.cells import (
    Cell,
    Number,
    Panel,
    Row,
    count,
    decimals_for,
    df_words,
    number,
    p_value,
    p_words,
)
from isoate._util.findings import counted, joined, listed
from isoate.exceptions import OptionError

Style = tuple[int, bool]
"""The number of decimals, and whether to use an exponent."""

_INTERVALS = {
    "score": "score intervals (Wilson's for the means, Newcombe's for their difference)",
    "anderson-rubin": "the Anderson-Rubin set for the LATE, or of the whole line if it has a gap",
    "basic": "basic bootstrap intervals",
    "percentile": "percentile bootstrap intervals",
}
_ISOTONIC = "Xu and Otsu's isotonic matching"
_CORRECTED = "With the bias correction"
_ROWS = {
    "event time": "Each row is a number of periods since adoption.",
    "cohort": "Each row is a cohort, named by its period of adoption.",
    "period": "Each row is a period.",
}
Lines = list[tuple[str, Cell]]


@dataclass(frozen=True)
class EstimateReport:
    """Formats some estimates. ``frame`` is their summary frame; ``method``, its interval type."""

    metadata: FitMetadata
    estimates: EstimateSet
    frame: pd.DataFrame
    alpha: float
    method: str
    uncorrected: Answer | None = None

    def effects(self) -> Panel:
        """Return the table of estimates, as statsmodels has it."""
        styles = self._styles(4)
        rows: list[Row] = [
            [
                str(name),
                *(number(row[key], *style) for key in ("coef", "std_err")),
                number(row["z"], 3, abs(row["z"]) >= 1e5),
                number(row["p_value"], 3, False),
                *(number(row[key], *style) for key in ("ci_lower", "ci_upper")),
            ]
            for (name, row), style in zip(self.frame.iterrows(), styles, strict=True)
        ]
        z = "t" if self._df else "z"
        tail = self.alpha / 2
        corner = "" if self.method == "normal" else f"({self.method} CI)"
        header = [corner, "coef", "std err", z, f"P>|{z}|", f"[{tail:g}", f"{1 - tail:g}]"]
        return Panel(header, [rows])

    def steps(self) -> list[Panel]:
        """Return a panel that shows what the matching and the bias correction each changed.

        For a single effect, it has the raw difference, the uncorrected and the corrected estimate.
        For several estimates, it lists the uncorrected ones.
        """
        paper = self._uncorrected
        statistics = self.metadata.statistics
        if not self._is_one_effect:
            if paper is None:
                return []
            styles = enumerate(self._styles(4))
            rows = [self._step(paper.names[at], paper, at, style) for at, style in styles]
            return [self._steps_panel("Without the bias correction", rows)]
        style = self._styles(4)[0]
        rows = []
        totals = statistics.table("totals")
        if totals is not None and "raw" in totals:
            gap = totals["raw"].diff().iloc[1]
            rows.append(["Raw difference", number(gap, *style), "", ""])
        if paper is not None:
            rows.append(self._step(self._uncorrected_name, paper, 0, style))
        name = _CORRECTED if self.metadata.flexible else self._uncorrected_name
        rows.append(self._step(name, self.estimates, 0, style))
        if statistics.effect.corrected is not None and not self.metadata.flexible:
            rows.append(
                [f"{_CORRECTED}, as a check", number(statistics.effect.corrected, *style), "", ""]
            )
        return [self._steps_panel("", rows)]

    def errors(self, details: bool) -> list[Panel]:
        """Return a panel of what `effects` omits: both standard errors, df and sample sizes."""
        columns: dict[str, list[Cell]] = {}
        has_both = self._has_analytic and self.estimates.draws is not None
        # For a single effect, `steps` shows both standard errors already.
        has_both = has_both and (details or not self._is_one_effect)
        if has_both:
            columns = {
                kind: self._cells(f"std_err_{kind}", 4) for kind in ("analytic", "bootstrap")
            }
        if self._df and (has_both or len(set(self.estimates.df)) > 1):  # else a note gives it
            columns["df"] = [number(each, 1, False) for each in self.estimates.df]
        columns |= self._size_columns()
        if list(columns) == ["N"] and set(self.frame["nobs"]) == {self.metadata.counts.used}:
            return []
        rows = list(zip(self.estimates.names, *columns.values(), strict=True))
        title = "Standard errors" if has_both else "Each estimate's sample"
        return [Panel(["", *columns], [rows], title)] if columns else []

    @property
    def words(self) -> dict[str, str]:
        """What a journal's table calls each estimate."""
        return {label.name: label.in_words for label in self.estimates.labels}

    def paper(self, as_numbers: bool = False) -> Panel:
        """Return the table for a journal, which does not test a mean against zero.

        ``as_numbers`` gives those tests too, under the estimates' own names.
        """
        level = f"{100 * (1 - self.alpha):g}%"
        columns = {"Estimate": self._cells("coef", 3)}
        if self._has_analytic:
            heading = "Pooled s.e." if self._is_pooled else "Analytic s.e."
            columns[heading] = self._cells("std_err_analytic", 3)
        if self.estimates.draws is not None:
            columns["Bootstrap s.e."] = self._cells("std_err_bootstrap", 3)
        columns["p-value"] = [
            "" if label.kind == "mean" and not as_numbers else p_value(value)
            for label, value in zip(self.estimates.labels, self.frame["p_value"], strict=True)
        ]
        columns |= {f"{level} {end}": self._cells(f"ci_{end}", 3) for end in ("lower", "upper")}
        columns |= self._size_columns()
        names = self.words if as_numbers else self.words.values()
        rows = list(zip(names, *columns.values(), strict=True))
        counts = sizes(self.metadata) + events_by_arm(self.metadata)
        below = [[name, size, *[""] * (len(columns) - 1)] for name, size in counts]
        return Panel(["", *columns], [rows, self._uncorrected_rows(list(columns)), below])

    def notes(self) -> list[str]:
        """Explain the table on the screen."""
        notes = self._tests()
        is_plain = self.method == "normal" and not (
            self._df or self._with_few_events or self._has_late
        )
        if not is_plain or self.estimates.is_ratio.any():
            notes.append(self._inference())
        return notes + (["FMI is the fraction of missing information."] if self._is_pooled else [])

    def legend(self) -> str:
        """Explain the table for a journal."""
        metadata = self.metadata
        names = self.metadata.names
        terms = self.estimates.names
        on = f" on {metadata.outcome}" if metadata.outcome else ""
        text = [
            f"Effects of {names.treatment}{on} are for {population(metadata)} "
            f"({metadata.estimand.upper()})."
        ]
        instrument = metadata.setting("instrument")
        measure = _ROWS.get(str(self.estimates.labels[0].measure))
        if "POM0" in terms:
            text.append(
                f"POM0 and POM1 are the mean outcomes at {names.treatment} = {joined(names.arms)}."
            )
        elif any(term.startswith("POM(") for term in terms):
            text.append("POM is the mean outcome at the level shown.")
        elif instrument:
            text.append(
                f"ITT and First stage are the effects of {instrument} on the outcome and on "
                f"{names.treatment}, for everyone."
            )
        elif measure:
            text.append(measure)
        if self.uncorrected:
            own = _ISOTONIC if metadata.is_isotonic else metadata.title.lower()
            text.append(f"An uncorrected estimate is that of {own} alone.")
        text += [*self._tests(), self._inference(for_journal=True)]
        if self.estimates.draws is not None:
            draws = len(self.estimates.draws)
            seed = self.estimates.seed
            text.append(f"The bootstrap has {draws:,} draws (seed {seed}).")
        if self._is_pooled:
            text.append("FMI is the fraction of missing information.")
        if names.weights:
            text.append(f"Weighted by {names.weights}.")
        if names.groups:
            text.append(f"Clustered by {names.groups}.")
        metadata = metadata.with_settings(end_size=None)
        if metadata.flexible:  # the correction has a note of its own
            metadata = metadata.with_settings(adjustment=None)
        text += [f"{name}: {value}." for name, value in metadata.setting_lines().items()]
        return " ".join(text)

    @property
    def _is_one_effect(self) -> bool:
        return self.estimates.names[1:] == ["POM0", "POM1"]

    @property
    def _uncorrected(self) -> EstimateSet | None:
        return self.uncorrected.estimates if self.uncorrected else None

    @property
    def _uncorrected_name(self) -> str:
        """What the estimate without the correction is called."""
        metadata = self.uncorrected.metadata if self.uncorrected else self.metadata
        if not metadata.title.startswith("Isotonic"):
            return metadata.title
        is_adjusted = metadata.setting("adjustment") != "none"
        return "Isotonic matching, adjusted" if is_adjusted else "Isotonic matching (Xu and Otsu)"

    @staticmethod
    def _step(name: str, estimates: EstimateSet, at: int, style: Style) -> Row:
        errors = (estimates.std_errors(kind)[at] for kind in ("analytic", "bootstrap"))
        return [name, *(number(value, *style) for value in (estimates.values[at], *errors))]

    def _steps_panel(self, corner: str, rows: list[Row]) -> Panel:
        header = [corner, "coef", "pooled SE" if self._is_pooled else "analytic SE", "bootstrap SE"]
        width = len(header) - (self.estimates.draws is None)
        return Panel(header[:width], [[row[:width] for row in rows]])

    def _uncorrected_rows(self, headings: list[str]) -> list[Row]:
        """Return a row for each uncorrected effect, with its standard errors."""
        paper = self._uncorrected
        if paper is None:
            return []
        rows: list[Row] = []
        for at, (label, style) in enumerate(zip(paper.labels, self._styles(3), strict=True)):
            if label.kind != "mean":
                name = f"{self.words[label.name]}, uncorrected"
                cells = self._step(name, paper, at, style)[: 3 + (paper.draws is not None)]
                rows.append([*cells, *[""] * (1 + len(headings) - len(cells))])
        return rows

    @property
    def _df(self) -> list[float]:
        return [each for each in self.estimates.df if np.isfinite(each)]

    @property
    def _with_few_events(self) -> list[str]:
        pairs = zip(self.estimates.labels, self.estimates.values, strict=True)
        return [
            label.name for label, value in pairs if label.shape.is_sparse and np.isfinite(value)
        ]

    @property
    def _has_late(self) -> bool:
        return any(label.shape.quotient for label in self.estimates.labels)

    @property
    def _has_analytic(self) -> bool:
        return bool(self.frame["std_err_analytic"].notna().any())

    @property
    def _is_pooled(self) -> bool:
        return self.metadata.statistics.fraction_missing is not None

    def _tests(self) -> list[str]:
        """Report the test of a constant effect, for a linear projection or an effect curve."""
        claims = {"Intercept": "every slope is zero", "curve": "the curve is flat"}
        claim = claims.get(str(self.estimates.labels[0].measure))
        if claim:
            with suppress(OptionError):  # too few degrees of freedom
                test = constant_effect_test(self.estimates, self.metadata.statistics.more("knots"))
                return [f"The test that {claim} has {p_words(float(test.pvalue))}."]
        return []

    def _inference(self, for_journal: bool = False) -> str:
        """Say how the intervals and p-values were computed."""
        error = "pooled" if self._is_pooled else self.estimates.cov_type
        source = f"the {error} standard error"
        source += f" and {df_words(self._df)}" if self._df and not for_journal else ""
        if self.method == "normal":
            text = f"Intervals and p-values use {source}."
        else:
            text = f"The limits are those of {_INTERVALS[self.method]}; p-values use {source}."
        if self._with_few_events:
            names = [self.words[x] if for_journal else x for x in self._with_few_events]
            names = [f"{x!r}" if "," in x else x for x in names]
            how = "the score test, whose z takes the error under the null"
            if any(label.shape.is_melded for label in self.estimates.labels):
                how = "melded Clopper-Pearson limits"
            text += (
                f" Those of {listed(names, 8, quote=False)} rest on few events, and come "
                f"from their counts instead ({how})."
            )
        if self._has_late:
            what = "interval and p-value are" if self.method == "normal" else "p-value is"
            text += f" The LATE's {what} Anderson and Rubin's instead."
        is_ratio = bool(self.estimates.is_ratio.any())
        return text + (" Ratios are tested against 1, on the log scale." if is_ratio else "")

    def _size_columns(self) -> dict[str, list[Cell]]:
        columns: dict[str, list[Cell]] = {}
        if "nobs" in self.frame:
            columns["N"] = list(map(count, self.frame["nobs"]))
        fractions = self.metadata.statistics.fraction_missing
        if fractions is not None:
            columns["FMI"] = [number(each, 2, False) for each in fractions]
        return columns

    def _cells(self, key: str, figures: int) -> list[Cell]:
        pairs = zip(self.frame[key], self._styles(figures), strict=True)
        return [number(value, *style) for value, style in pairs]

    def _styles(self, figures: int) -> list[Style]:
        """Choose each row's decimals, so that its standard error has ``figures`` digits.

        The subgroups of one estimate share their decimals, and means take those of their effect.
        """
        errors = self.frame["std_err_analytic"].fillna(self.frame["std_err"])
        styles: list[Style] = []
        by_outcome: dict[object, Style] = {}
        effect_style = None
        outcome = None
        for label, value, error in zip(
            self.estimates.labels, self.frame["coef"], errors, strict=True
        ):
            # A standard error that is only rounding error cannot set the scale, so use the
            # estimate.
            style = decimals_for(error if error > 1e-9 * abs(value) else value, figures)
            if label.subgroup and np.isfinite(value):
                style = by_outcome.setdefault((label.outcome, label.kind, label.measure), style)
            if label.kind == "effect":
                effect_style = style
                outcome = label.outcome
            elif label.kind == "mean":
                style = effect_style if effect_style and label.outcome == outcome else style
            styles.append((figures, True) if abs(value) >= 1e10 else style)
        return styles


def sizes(metadata: FitMetadata) -> Lines:
    """Count the rows, the arms and whatever groups them."""
    found = {"Observations": metadata.counts.used} | metadata.counts.lines()
    return [(name, count(size)) for name, size in found.items()]


def events_by_arm(metadata: FitMetadata) -> Lines:
    """Count the events and the person-time of each arm, if the estimates are of one outcome."""
    totals = metadata.statistics.table("totals")
    if totals is None or "events" not in totals or totals["outcome"].nunique() > 1:
        return []
    sums = each_row_once(totals).groupby("arm", sort=False).sum(numeric_only=True)
    return [
        (f"{heading}, {arm}", cell)
        for heading, cells in event_columns(metadata, sums).items()
        for arm, cell in zip(sums.index, cells, strict=True)
    ]


def event_columns(metadata: FitMetadata, totals: pd.DataFrame) -> dict[str, list[Cell]]:
    """Format the events, competing events and person-time in ``totals``, by heading."""
    unit = metadata.setting("time_unit") or "time"
    headings = {"events": "Events", "competing": "Competing events", "time": f"Person-{unit}"}
    digits = 1 if "time" in totals and totals["time"].min() < 1000 else 0
    return {
        heading: [Number(f"{x:,.{digits if key == 'time' else 0}f}", x) for x in totals[key]]
        for key, heading in headings.items()
        if key in totals
    }


def population(metadata: FitMetadata) -> str:
    """Describe the population that the estimand refers to, after any trimming."""
    estimand = metadata.estimand
    whom = "the compliers" if estimand == "late" else ESTIMANDS[estimand].population
    if metadata.setting("target"):
        return "the target population"
    trimmed = metadata.counts.trimmed
    if trimmed:
        return f"what remains of {whom} after trimming {counted(trimmed)}"
    return (
        f"what remains of {whom} after trimming"
        if metadata.setting("trim") and trimmed is None
        else whom
    )
