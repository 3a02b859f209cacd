"""Write panels as an Excel workbook, with numeric cells formatted as in the printed table."""

import io
import math
import re
import textwrap
from collections.abc import Sequence

from openpyxl import Workbook
from openpyxl.cell import Cell as SheetCell
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from isoate._report.escape import xml_text
from isoate._report.tables.cells import Number, Panel
from isoate._report.tables.office import hanging, room
from isoate._util.findings import Finding, announce
from isoate.exceptions import ExportWarning

# Groups: an opening bracket or <, the sign, the integer part, decimals, exponent, closing bracket.
_NUMBER_PARTS = re.compile(r"([(\[<]?)(-?)([\d,]+)(\.\d+)?(e[-+]\d+)?([)\]]?)")
_FONT = "Times New Roman"
_LONGEST_TEXT = 32_767
_LINE_HEIGHT = 14.5
_TALLEST_ROW = 409
# Widths are in digits of the sheet's default font.
_WIDEST_LABEL = 56
_WIDEST_TEXT = 18
_NARROWEST_COLUMN = 11
_NARROWEST_TABLE = 60


def to_xlsx(panels: Sequence[Panel], caption: str, notes: Sequence[str]) -> bytes:
    """Return the file, with the panels one below another on one sheet."""
    book = Workbook()
    book.properties.creator = None
    sheet = book.active
    sheet.title = "Table"
    sheet.sheet_view.showGridLines = False
    widths = _widths(panels)
    for position, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(position)].width = width
    line = _add_text(sheet, 1, caption, widths, bold=True) if caption else 1
    if len(panels) == 1 and any(panels[0].header) and not panels[0].title:
        sheet.print_title_rows = f"{line}:{line}"
        sheet.freeze_panes = f"A{line + 1}"
    for position, panel in enumerate(panels):
        line += bool(position)
        if panel.title:
            line = _add_text(sheet, line, panel.title, widths, bold=True)
        line = _add_panel(sheet, line, panel, widths)
    for note in notes:
        line = _add_text(sheet, line, note, widths)
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    sheet.page_setup.orientation = "landscape" if sum(widths) > 120 else "portrait"
    buffer = io.BytesIO()
    try:
        book.save(buffer)
    except Exception as error:  # openpyxl passes on the errors of lxml, which are no OSError
        if type(error).__name__ != "SerialisationError":
            raise
        raise OSError(f"The workbook's temporary file cannot be written: {error}") from error
    return buffer.getvalue()


def _width_in_digits(text: str) -> float:
    return 2 * room(text)


def _widths(panels: Sequence[Panel]) -> list[float]:
    widths = [float(_NARROWEST_COLUMN)] * max(len(panel.header) for panel in panels)
    for panel in panels:
        for position, heading in enumerate(panel.header):
            cells = [heading, *panel.column(position)]
            suffix_length = max(len(hanging(cell)) for cell in cells)
            for cell in cells:
                # A number that does not fit shows as ###; text wraps.
                most = math.inf if isinstance(cell, Number) else _WIDEST_TEXT
                need = _width_in_digits(str(cell)) + suffix_length - len(hanging(cell)) + 3
                need = min(need, most if position else _WIDEST_LABEL)
                widths[position] = max(widths[position], need)
    spare = max(_NARROWEST_TABLE - sum(widths), 0) / len(widths)
    return [width + spare for width in widths]


def _add_text(
    sheet: Worksheet, line: int, text: str, widths: list[float], bold: bool = False
) -> int:
    """Write a caption or note across all columns, and return the next free line."""
    target = sheet.cell(line, 1)
    _set_text(target, text)
    target.font = Font(name=_FONT, size=11 if bold else 10, bold=bold)
    target.alignment = Alignment(wrap_text=True, vertical="center")
    sheet.merge_cells(start_row=line, end_row=line, start_column=1, end_column=len(widths))
    # Excel does not fit a row's height to merged cells.
    sheet.row_dimensions[line].height = _height(text, sum(widths))
    return line + 1


def _height(text: str, width: float) -> float:
    per_line = max(int(len(text) * width / (_width_in_digits(text) or 1)), 1)
    return min(_LINE_HEIGHT * max(len(textwrap.wrap(text, per_line)), 1) + 2, _TALLEST_ROW)


def _add_panel(sheet: Worksheet, first: int, panel: Panel, widths: list[float]) -> int:
    has_header = any(panel.header)
    rows = ([panel.header] if has_header else []) + list(filter(any, panel.rows))
    suffixes = [max(map(hanging, panel.column(at)), key=len) for at in range(len(panel.header))]
    font = Font(name=_FONT, size=11)
    thin = Side("thin")
    heavy = Side("medium")
    for at, row in enumerate(rows):
        bottom = heavy if at == len(rows) - 1 else thin if has_header and at == 0 else None
        border = Border(top=None if at else heavy, bottom=bottom)
        sheet.row_dimensions[first + at].height = max(
            _height(str(cell), width - 1) for cell, width in zip(row, widths, strict=False)
        )
        for position, cell in enumerate(row):
            target = sheet.cell(first + at, position + 1)
            target.font = font
            target.border = border
            is_number = isinstance(cell, Number) and _set_number(target, cell, suffixes[position])
            if not is_number and str(cell):
                _set_text(target, str(cell))
                target.number_format = "@" + _padding_format(suffixes[position])
            target.alignment = Alignment("right" if position else "left", wrap_text=not is_number)
    return first + len(rows)


def _set_text(target: SheetCell, text: str) -> None:
    # Excel reads _x1000_ as the character U+1000, unless its underscore is written in that way.
    escaped = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", xml_text(text))
    if len(escaped) > _LONGEST_TEXT:
        cause = (
            f"An Excel cell holds {_LONGEST_TEXT:,} characters, so the text that starts "
            f"{text[:30]!r} loses its last {len(escaped) - _LONGEST_TEXT:,}."
        )
        announce([Finding(cause, ExportWarning, "Use as_csv(), which keeps it whole.")])
    target.value = escaped
    # openpyxl takes "=..." for a formula and "#N/A" for an error; so would Excel, on editing.
    target.data_type = "s"
    target.quotePrefix = text.lstrip().startswith(("=", "+", "-", "@"))


def _set_number(target: SheetCell, cell: Number, longest_suffix: str) -> bool:
    """Write a numeric cell, and return whether that was possible.

    Excel cannot hold infinity, an integer of over 15 digits such as a seed, or two numbers in a
    cell.
    """
    parts = _NUMBER_PARTS.fullmatch(cell.text)
    if not parts or (isinstance(cell.value, int) and abs(cell.value) >= 10**15):
        return False
    opening, minus, whole, decimals, exponent, closing = parts.groups("")
    digits = "#,##0" if "," in whole else "0"
    digits += re.sub(r"\d", "0", decimals) + ("E+00" if exponent else "")
    after = _literal(closing + cell.stars) + _padding_format(longest_suffix[len(hanging(cell)) :])
    if opening == "<":
        target.number_format = f"[{cell.text}]{_literal(cell.text)}{after};{digits}{after}"
    else:
        # A negative number that rounds to zero is shown without its sign.
        sign = "" if cell.value < 0 and not minus else "-"
        before = _literal(opening)
        target.number_format = f"{before}{digits}{after};{before}{sign}{digits}{after}"
    # openpyxl would write a float to 16 digits, and it may need 17.
    target.value = repr(cell.value if isinstance(cell.value, int) else float(cell.value))
    target.data_type = "n"
    return True


def _literal(text: str) -> str:
    return f'"{text}"' if text else ""


def _padding_format(marks: str) -> str:
    """Return a number format for space as wide as ``marks``, so that a column's digits align."""
    return "".join("_0" if mark == "*" else "_)" for mark in marks)
