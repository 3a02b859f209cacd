"""The cells and panels of a table, the formatting of numbers, and plain-text output."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

INDENT = "\u2003"
"""Starts a label that belongs under the one above. An em space survives HTML and Word."""
PAGE_WIDTH = 80
_NARROWEST_LABELS = 12


class Latex(str):
    r"""Mark a label, caption or note as raw LaTeX. Any other text is escaped.

    Parameters
    ----------
    code : str
        What goes into LaTeX output, unchanged.
    text : str, optional
        What stands for it in every other format. By default, the code.

    Examples
    --------
    >>> label = Latex(r"$\hat\tau$", text="tau")
    >>> str(label), label.code
    ('tau', '$\\hat\\tau$')
    """

    code: str

    def __new__(cls, code: str, text: str | None = None) -> "Latex":
        """Hold the plain text as the string's own value."""
        self = super().__new__(cls, code if text is None else text)
        self.code = code
        return self


@dataclass(frozen=True)
class Number:
    """A number as it is shown, with its full value for CSV."""

    text: str
    value: float
    stars: str = ""

    def __str__(self) -> str:
        return self.text + self.stars

    @property
    def is_bracketed(self) -> bool:
        """Whether the text ends in a bracket, which is ignored when digits are aligned."""
        return self.text.endswith((")", "]"))


class Bracketed(Number):
    """A number and then something in parentheses, which a narrow column puts on the next line."""

    @classmethod
    def of(cls, first: str, second: str, value: float) -> "Bracketed":
        """Join the two texts."""
        return cls(f"{first} ({second})", float(value))

    @property
    def lines(self) -> list[Number]:
        """The two parts."""
        return [Number(each, self.value) for each in self.text.split(" ", 1)]


Cell = str | Number
Row = Sequence[Cell]


@dataclass(frozen=True)
class Panel:
    """A header and sections of rows, separated by rules. The first column holds the row labels."""

    header: Row
    sections: Sequence[Sequence[Row]]
    title: str = ""

    @property
    def rows(self) -> list[Row]:
        """The rows of all sections."""
        return [row for section in self.sections for row in section]

    def column(self, position: int) -> list[Cell]:
        """Return one column's cells, below the header."""
        return [row[position] for row in self.rows]


def number(value: float, digits: int, scientific: bool | None = None) -> Cell:
    """Format with fixed decimals, or with an exponent if the value is too small or too large."""
    if math.isnan(value):
        return ""
    if scientific is None:
        scientific = abs(value) >= 1e15 or 0 < abs(value) < 10.0 ** -max(digits, 1)
    text = f"{value:.{max(digits, 1)}e}" if scientific else f"{value:.{digits}f}"
    return Number(text.removeprefix("-") if float(text) == 0 else text, float(value))


def p_value(value: float) -> Cell:
    """Write a p-value as journals do."""
    return Number("<0.001", float(value)) if value < 0.001 else number(value, 3, False)


def p_words(p_value: float) -> str:
    """Write a p-value within a sentence."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def df_words(df: Sequence[float]) -> str:
    """Name the t distribution in use, given the finite degrees of freedom."""
    if min(df) > 1000:  # as pooling gives where little is missing
        return "t with over 1,000 degrees of freedom"
    low, high = (f"{each:,.1f}".removesuffix(".0") for each in (min(df), max(df)))
    return f"t with {low if low == high else f'{low} to {high}'} degrees of freedom"


def count(value: int) -> Number:
    """Write a whole number."""
    return Number(f"{value:,}", int(value))


def decimals_for(value: float, figures: int) -> tuple[int, bool]:
    """Return the decimals that give ``figures`` digits, and whether an exponent is needed."""
    if not value or not math.isfinite(value):
        return figures, False
    digits = figures - 1 - math.floor(math.log10(abs(value)))
    return (figures - 1, True) if digits > 6 or abs(value) >= 1e11 else (max(digits, 0), False)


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
    lines = [*wrapped(panel.title, max(total, 60)), "=" * total]
    at = 1
    needs_rule = any(panel.header)
    lines += lines_of(0) if needs_rule else []
    for section in filter(None, panel.sections):
        lines += ["-" * total] * needs_rule
        for _ in section:
            lines = lines + lines_of(at)
            at = at + 1
        needs_rule = True
    return [*lines, "=" * total]


def _aligned(column: Row) -> list[str]:
    """Pad cells on the right, so that their last digits line up despite brackets and stars."""
    most = max(map(_suffix_length, column))
    return [one_line(str(cell)) + " " * (most - _suffix_length(cell)) for cell in column]


def _suffix_length(cell: Cell) -> int:
    return len(cell.stars) + cell.is_bracketed if isinstance(cell, Number) else 0


def one_line(text: str) -> str:
    """Turn line breaks, tabs and other control characters into spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\xa0\u2028\u2029]", " ", unicodedata.normalize("NFC", text))
