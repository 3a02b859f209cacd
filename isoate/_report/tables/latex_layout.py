"""Fit a panel to the text width, with no package but booktabs.

Widths are in ems of Computer Modern, and err on the wide side.
"""

import math
from dataclasses import dataclass

from isoate._report.escape import unsettable
from isoate._report.tables.cells import Bracketed, Cell, Latex, Number, Panel, one_line

TEXT_WIDTH = 32.5
"""The ``article`` class has 34.5 ems at 10 pt, and a little under 33 at 11 pt."""

STARS_WIDTH = 0.9
"""What three stars overhang, beyond the parenthesis of the standard error below them."""
TINY = r"\scriptsize"

# A size command, its em against the normal one, and the padding on each side of a column.
_SIZES = (
    ("", 1.0, 0.6),
    (r"\small", 0.93, 0.45),
    (r"\footnotesize", 0.86, 0.25),
    (TINY, 0.8, 0.3),
)
_NARROWEST_LABELS = 9.0
_NARROWEST_TEXT = 5.2
_WIDTHS = {
    character: width
    for characters, width in (
        ("il.,:;![]|", 0.28),
        (" fjI-", 0.37),
        ("rst()", 0.4),
        ("cez", 0.45),
        ("0123456789ago/*$?{}\\^~_'`", 0.5),
        ('bdhknpquvxyJS"', 0.56),
        ("m%#", 0.84),
        ("wABCDEFGHKLNOPQRTUVXYZ&+=<>@", 0.79),
    )
    for character in characters
}


@dataclass(frozen=True)
class FittedPanel:
    """A panel that fits at ``size``, if text wider than ``widths`` is wrapped."""

    panel: Panel
    size: str
    padding: float
    widths: list[float]
    total: float
    room: float

    @property
    def height(self) -> float:
        """An estimate of the height, in lines of the normal size."""
        lines = 1 + len(self.panel.sections) / 2
        for row in (self.panel.header, *self.panel.rows):
            pairs = zip(map(text_width, row), self.widths, strict=True)
            lines += max([1, *(math.ceil(need / width - 1e-9) for need, width in pairs if need)])
        return lines * TEXT_WIDTH / self.room


def text_width(cell: Cell) -> float:
    """Estimate the width of a cell on one line."""
    if isinstance(cell, Number):
        return text_width(cell.text.replace("-", "+")) + 0.4 * (not cell.is_bracketed)
    if isinstance(cell, Latex):
        return 0.55 * len(cell)
    boxed = unsettable(cell)
    return sum(
        5.5 if c in boxed else _WIDTHS.get(c, 0.6 if c.islower() else 1.05) for c in one_line(cell)
    )


def has_stars(panel: Panel, position: int) -> bool:
    """Tell whether a column needs room for stars."""
    return any(isinstance(cell, Number) and cell.stars for cell in panel.column(position))


def lay_out(panel: Panel) -> list[FittedPanel]:
    """Wrap long text, then shrink the type, and at last continue the columns below."""
    n_columns = len(panel.header)
    on_own_scale = []
    least = []
    for position in range(n_columns):
        cells = [panel.header[position], *panel.column(position)]
        on_own_scale.append(max(map(text_width, cells)))
        lines = [x for c in cells for x in (c.lines if isinstance(c, Bracketed) else [c])]
        numbers = [text_width(cell) for cell in lines if isinstance(cell, Number)]
        words = [text_width(w) for c in cells if isinstance(c, str) for w in c.split()]
        text = _NARROWEST_LABELS if position == 0 else min(max([0, *words]), _NARROWEST_TEXT)
        if has_stars(panel, position):  # text may stand over the stars too
            on_own_scale[-1] = max([on_own_scale[-1] - STARS_WIDTH, *numbers])
            text -= STARS_WIDTH
        least.append(max([min(on_own_scale[-1], text), *numbers]))
    stars = STARS_WIDTH * sum(has_stars(panel, position) for position in range(n_columns))

    # Estimates with stars are a paper's main table, which a journal will not take in tiny type.
    sizes = _SIZES[:-1] if stars else _SIZES
    for size, scale, padding in sizes:
        room = TEXT_WIDTH / scale
        fixed = 2 * padding * n_columns + stars
        spare = room - fixed - sum(least)
        if scale < 0.9:  # narrow labels are better than tiny type, or a second panel
            given = min(max(-spare, 0), max(least[0] - _NARROWEST_TEXT - 1, 0))
            least[0] = least[0] - given
            spare = spare + given
        if spare >= 0 or (n_columns <= 2 and size == sizes[-1][0]):
            widths = _shared(least, on_own_scale, max(spare, 0))
            return [FittedPanel(panel, size, padding, widths, sum(widths) + fixed, room)]
    half = (n_columns + 2) // 2
    parts = _columns(panel, range(1, half)), _columns(panel, range(half, n_columns))
    return [layout for part in parts for layout in lay_out(part)]


def _shared(least: list[float], on_own_scale: list[float], spare: float) -> list[float]:
    """Share the spare width equally, less what the modest columns do not need."""
    widths = list(least)
    order = sorted(range(len(least)), key=lambda position: on_own_scale[position] - least[position])
    for served, position in enumerate(order):
        extra = min(on_own_scale[position] - least[position], spare / (len(order) - served))
        widths[position] += extra
        spare -= extra
    return widths


def _columns(panel: Panel, positions: range) -> Panel:
    kept = [0, *positions]
    # A row that is filled only in the other part would be an empty line here.
    sections = [
        [
            [row[at] for at in kept]
            for row in section
            if any(row[at] for at in positions) or not any(row[1:])
        ]
        for section in panel.sections
    ]
    title = panel.title if positions.start == 1 else ""
    return Panel([panel.header[at] for at in kept], sections, title)
