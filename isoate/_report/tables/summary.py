"""The summary of a fit, of any estimates, or of a match."""

from collections.abc import Sequence
from itertools import zip_longest

import pandas as pd

from isoate._inference.estimate_set import EstimateSet
from isoate._means.record import FitMetadata
from isoate._report.escape import one_line
from isoate._report.tables import summary_match as parts
from isoate._report.tables.cells import Panel
from isoate._report.tables.summary_estimates import EstimateReport
from isoate._report.tables.table import Table, Writer
from isoate._report.tables.text import PAGE_WIDTH, display_width, panel_lines, wrapped
from isoate._report.wording import printed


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
    ) -> None:
        self._facts = parts.description(metadata, estimates)
        self._warnings = [str(note) for note in metadata.notes if note.kind]
        self._remarks = [str(note) for note in metadata.notes if not note.kind]
        in_order = sorted(metadata.notes, key=lambda note: not note.kind)
        self._paper_notes = [*parts.variance_notes(metadata), *map(printed, in_order)]
        legend = parts.method_notes(metadata)
        self._sample = self._paper = Panel(["", ""], [self._facts])
        self._leading: list[Panel] = []
        self._details = parts.details(metadata) + (parts.on_request(metadata) if details else [])
        numbers = None
        if estimates is not None and frame is not None:
            report = EstimateReport(metadata, estimates, frame, *interval)
            self._leading, self._paper = [report.effects()], report.paper()
            self._steps = report.steps()
            numbers = Table([report.paper(as_numbers=True)]).as_frame()
            self._details[:0], self._words = report.errors(details), report.words
            legend.insert(0, report.legend())
            self._remarks += report.notes()
        elif self._details:
            self._paper = Panel(["", ""], [parts.sizes(metadata), *self._details[0].sections])
        self._paper_notes[:0] = [" ".join(legend)] if legend else []
        self._remarks += parts.method_notes(metadata)
        self._remarks += parts.detail_notes(metadata) if details else []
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


def _side_by_side(metadata: parts.Lines) -> list[str]:
    half = PAGE_WIDTH // 2 - 2
    lines, short = [], []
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
