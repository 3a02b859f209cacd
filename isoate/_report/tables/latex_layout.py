"""Choose the type size and the column widths that fit a panel on the page.

LaTeX's own tabular neither wraps text nor shrinks to fit, and the output may need no package but
booktabs. So widths are estimated here, in ems of Computer Modern, and are rounded up.
"""

import math
from dataclasses import dataclass

from isoate._report.escape import unsettable
from isoate._report.tables.cells import Bracketed, Cell, Latex, Number, Panel, one_line

TEXT_WIDTH = 32.5
"""The ``article`` class has 34.5 ems at 10 pt, and a little under 33 at 11 pt."""

STARS_WIDTH = 0.9
"""How far three stars extend past the closing parenthesis of the standard error below them."""
TINY = r"\scriptsize"

# Each size's command, its em relative to the normal size, and the padding on each side of a column.
_SIZES = (
    ("", 1.0, 0.6),
    (r"\small", 0.93, 0.45),
    (r"\footnotesize", 0.86, 0.25),
    (TINY, 0.8, 0.3),
)
_NARROWEST_LABELS = 9.0
_NARROWEST_TEXT = 5.2
# The approximate width of each character.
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
    """A panel's layout. Text that is wider than its column's entry in ``widths`` must wrap.

    ``size`` is a LaTeX size command. ``total`` is the table's width and ``room`` the page's, both
    in ems of that size.
    """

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
    unsupported = unsettable(cell)
    return sum(
        5.5 if c in unsupported else _WIDTHS.get(c, 0.6 if c.islower() else 1.05)
        for c in one_line(cell)
    )


def has_stars(panel: Panel, position: int) -> bool:
    """Tell whether a column needs room for stars."""
    return any(isinstance(cell, Number) and cell.stars for cell in panel.column(position))


def lay_out(panel: Panel) -> list[FittedPanel]:
    """Fit a panel to the page: wrap text, then shrink the type, and lastly split the columns."""
    n_columns = len(panel.header)
    # A column's natural width needs no wrapping. Its minimum width still holds its numbers.
    natural = []
    minimum = []
    for position in range(n_columns):
        cells = [panel.header[position], *panel.column(position)]
        natural.append(max(map(text_width, cells)))
        lines = [x for c in cells for x in (c.lines if isinstance(c, Bracketed) else [c])]
        numbers = [text_width(cell) for cell in lines if isinstance(cell, Number)]
        words = [text_width(w) for c in cells if isinstance(c, str) for w in c.split()]
        text = _NARROWEST_LABELS if position == 0 else min(max([0, *words]), _NARROWEST_TEXT)
        if has_stars(panel, position):  # text may also use the space kept for stars
            natural[-1] = max([natural[-1] - STARS_WIDTH, *numbers])
            text -= STARS_WIDTH
        minimum.append(max([min(natural[-1], text), *numbers]))
    stars = STARS_WIDTH * sum(has_stars(panel, position) for position in range(n_columns))

    # A table with stars is likely a paper's main one, so it is split before its type gets tiny.
    sizes = _SIZES[:-1] if stars else _SIZES
    for size, scale, padding in sizes:
        room = TEXT_WIDTH / scale
        fixed = 2 * padding * n_columns + stars
        spare = room - fixed - sum(minimum)
        if scale < 0.9:  # narrow labels are better than tiny type, or a second panel
            narrowing = min(max(-spare, 0), max(minimum[0] - _NARROWEST_TEXT - 1, 0))
            minimum[0] = minimum[0] - narrowing
            spare = spare + narrowing
        if spare >= 0 or (n_columns <= 2 and size == sizes[-1][0]):
            widths = _distribute_width(minimum, natural, max(spare, 0))
            return [FittedPanel(panel, size, padding, widths, sum(widths) + fixed, room)]
    half = (n_columns + 2) // 2
    parts = _select_columns(panel, range(1, half)), _select_columns(panel, range(half, n_columns))
    return [layout for part in parts for layout in lay_out(part)]


def _distribute_width(minimum: list[float], natural: list[float], spare: float) -> list[float]:
    """Add equal shares of the spare width to the columns, each up to its natural width."""
    widths = list(minimum)
    order = sorted(range(len(minimum)), key=lambda position: natural[position] - minimum[position])
    for n_done, position in enumerate(order):
        extra = min(natural[position] - minimum[position], spare / (len(order) - n_done))
        widths[position] += extra
        spare -= extra
    return widths


def _select_columns(panel: Panel, positions: range) -> Panel:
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
