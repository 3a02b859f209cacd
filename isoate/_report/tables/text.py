"""Write panels as plain text."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

from isoate._report.tables.cells import INDENT, Cell, Number, Panel, Row

PAGE_WIDTH = 80
_NARROWEST_LABELS = 12


def display_width(text: str) -> int:
    """Count terminal columns: two for a Chinese character, none for a combining mark."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """Wrap a paragraph."""
    return textwrap.wrap(one_line(text), width, subsequent_indent=indent, break_on_hyphens=False)


def to_text(panels: Sequence[Panel], caption: str, notes: Sequence[str]) -> str:
    """Return the caption, the ruled panels and the notes."""
    lines: list[str] = []
    for panel in panels:
        lines += ([""] if lines else []) + panel_lines(panel)
    width = max(*map(display_width, lines), 60)
    paragraphs = [line for note in notes for line in wrapped(note, width)]
    return "\n".join([*wrapped(caption, width), *lines, *paragraphs])


def panel_lines(panel: Panel, page: int | None = None) -> list[str]:
    """Lay out one panel; with ``page``, stretch it or wrap its labels to that width."""
    rows = [panel.header, *panel.rows]
    columns = [_aligned([row[at] for row in rows]) for at in range(1, len(panel.header))]
    widths = [max(map(display_width, column)) + 2 for column in columns]
    labels = [one_line(str(row[0])).replace(INDENT, "  ") for row in rows]
    label_width = max(map(display_width, labels))
    if page:
        label_width = min(label_width, max(page - sum(widths), _NARROWEST_LABELS))
        spare = max(page - sum(widths) - label_width, 0)
        each = min(spare // len(widths), 6)
        widths = [width + each for width in widths]
        label_width += spare - each * len(widths)

    def lines_of(at: int) -> list[str]:
        fits = display_width(labels[at]) <= label_width
        first, *rest = [labels[at]] if fits else wrapped(labels[at], label_width, "  ")
        cells = [
            " " * (w - display_width(c[at])) + c[at] for c, w in zip(columns, widths, strict=True)
        ]
        return [
            (first + " " * (label_width - display_width(first)) + "".join(cells)).rstrip(),
            *rest,
        ]

    total = label_width + sum(widths)
    lines, at = [*wrapped(panel.title, max(total, 60)), "=" * total], 1
    ruled = any(panel.header)
    lines += lines_of(0) if ruled else []
    for section in filter(None, panel.sections):
        lines += ["-" * total] * ruled
        for _ in section:
            lines, at = lines + lines_of(at), at + 1
        ruled = True
    return [*lines, "=" * total]


def _aligned(column: Row) -> list[str]:
    """Pad on the right, so that digits line up and brackets and stars hang outside."""
    most = max(map(_overhang, column))
    return [one_line(str(cell)) + " " * (most - _overhang(cell)) for cell in column]


def _overhang(cell: Cell) -> int:
    return len(cell.stars) + cell.is_bracketed if isinstance(cell, Number) else 0


def one_line(text: str) -> str:
    """Turn line breaks, tabs and other control characters into spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\xa0\u2028\u2029]", " ", unicodedata.normalize("NFC", text))
