"""What a table is made of, and how its numbers are written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

INDENT = "\u2003"
"""Starts a label that belongs under the one above. An em space survives HTML and Word."""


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
        """Whether the last character hangs outside the digits."""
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
    """A header and sections of rows, with rules between. The first column holds labels."""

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
    """Write fixed decimals, unless they would show none of the digits, or too many."""
    if math.isnan(value):
        return ""
    if scientific is None:
        scientific = abs(value) >= 1e15 or 0 < abs(value) < 10.0 ** -max(digits, 1)
    text = f"{value:.{max(digits, 1)}e}" if scientific else f"{value:.{digits}f}"
    return Number(text.removeprefix("-") if float(text) == 0 else text, float(value))


def p_value(value: float) -> Cell:
    """Write a p-value as journals do."""
    return Number("<0.001", float(value)) if value < 0.001 else number(value, 3, False)


def count(value: int) -> Number:
    """Write a whole number."""
    return Number(f"{value:,}", int(value))


def decimals_for(value: float, figures: int) -> tuple[int, bool]:
    """Return the digits that show a value to some figures, and whether it needs an exponent."""
    if not value or not math.isfinite(value):
        return figures, False
    digits = figures - 1 - math.floor(math.log10(abs(value)))
    return (figures - 1, True) if digits > 6 or abs(value) >= 1e11 else (max(digits, 0), False)
