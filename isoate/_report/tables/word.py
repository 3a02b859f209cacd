"""Write panels as a Word document, with booktabs' three rules. Lengths are in points."""

import io
import re
from collections.abc import Sequence

import docx
from docx.document import Document
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT, WD_TABLE_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.oxml.xmlchemy import BaseOxmlElement
from docx.shared import Pt, RGBColor
from docx.table import _Cell
from docx.text.paragraph import Paragraph

from isoate._report.escape import xml_text
from isoate._report.tables.cells import Bracketed, Cell, Number, Panel
from isoate._report.tables.office import ems, hanging, room

_TEXT_WIDTH = 468  # Letter, with margins of an inch
_NARROWEST_TABLE = 300
_PADDING = 12
# For each type size, the width to which row labels may wrap before the next size is tried.
_LABEL_WIDTHS = {10: 140, 9: 120, 8: 80}
_SIZES = tuple(_LABEL_WIDTHS)
_LONGEST_WORD = 14  # in ems; a longer one may break
_STAR = 0.33  # the width of a superscript star, in ems


def to_docx(panels: Sequence[Panel], caption: str, notes: Sequence[str]) -> bytes:
    """Return the file. Columns that do not fit the page continue in a further table."""
    document = _blank_document()
    parts = [(part, size) for panel in panels for part, size in _fitted(panel)]
    width = max(_NARROWEST_TABLE, *(sum(_widths(*part, _NARROWEST_TABLE)) for part in parts))
    if caption:
        _paragraph(document, caption, width, "Caption").paragraph_format.keep_with_next = True
    for position, (panel, size) in enumerate(parts):
        if panel.title or position:
            title = _paragraph(document, panel.title, width).paragraph_format
            title.keep_with_next = True
            title.space_before = Pt(10)
            title.space_after = Pt(3)
        _add_table(document, panel, size, _widths(panel, size, width), bool(notes))
    for position, note in enumerate(notes):
        paragraph = _paragraph(document, note, width)
        paragraph.runs[0].font.size = Pt(min(9, *(size for _, size in parts)))
        paragraph.paragraph_format.space_before = Pt(2 if position else 5)
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()


def _blank_document() -> Document:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Pt(72)
    for name, size, after in (("Normal", 10, 0), ("Caption", 11, 6)):
        style = document.styles[name]
        style.font.name = "Times New Roman"
        style.font.size = Pt(size)
        style.font.bold = False
        style.font.color.rgb = RGBColor(0, 0, 0)
        style.paragraph_format.space_after = Pt(after)
        style.paragraph_format.line_spacing = 1
    return document


def _paragraph(document: Document, text: str, width: float, style: str = "Normal") -> Paragraph:
    """Add text that is as wide as the table."""
    # No line may end inside "** p < 0.05".
    text = re.sub(r"\*+ p < ", lambda match: match[0].replace(" ", "\xa0"), xml_text(text))
    paragraph = document.add_paragraph(style=style)
    paragraph.add_run(text)
    paragraph.paragraph_format.right_indent = Pt(max(_TEXT_WIDTH - width, 0))
    return paragraph


def _fitted(panel: Panel) -> list[tuple[Panel, int]]:
    """Choose the type size, and split the columns if even the smallest is too large."""
    for size in _SIZES:
        if sum(_minimum_widths(panel, size)) <= _TEXT_WIDTH:
            return [(panel, size)]
    size = _SIZES[1]
    label, *others = _minimum_widths(panel, size)
    for n_parts in range(2, len(others) + 2):
        step = -(-len(others) // n_parts)
        starts = range(0, len(others), step)
        if all(label + sum(others[at : at + step]) <= _TEXT_WIDTH for at in starts):
            break
    parts = []
    for start in starts:
        kept = slice(start + 1, start + 1 + step)
        sections = [[[row[0], *row[kept]] for row in rows] for rows in panel.sections]
        title = "(continued)" if start else panel.title
        parts.append((Panel([panel.header[0], *panel.header[kept]], sections, title), size))
    return parts


def _minimum_widths(panel: Panel, size: int) -> list[float]:
    """Give each column room for its numbers and its longest word."""
    widths = [min(_natural_width(panel, 0, size), _LABEL_WIDTHS[size])]
    for position in range(1, len(panel.header)):
        cells = panel.column(position)
        suffix = max(map(_suffix_width, cells), default=0)
        needs = [0.0]
        for cell in [panel.header[position], *cells]:
            if isinstance(cell, Number):
                lines = cell.lines if isinstance(cell, Bracketed) else [cell]
                needs += [room(_with_math_signs(each).rstrip(")]")) + suffix for each in lines]
            else:
                needs += [min(room(word), _LONGEST_WORD) + suffix for word in cell.split()]
        widths.append(max(needs) * size + _PADDING)
    return widths


def _natural_width(panel: Panel, position: int, size: int) -> float:
    cells = [panel.header[position], *panel.column(position)]
    longest = max(room(str(cell)) for cell in cells) + max(map(_suffix_width, cells))
    return longest * size + _PADDING


def _widths(panel: Panel, size: int, at_least: float) -> list[float]:
    """Return column widths: spare width first reduces wrapping, then pads to ``at_least``."""
    widths = _minimum_widths(panel, size)
    wanted = [max(_natural_width(panel, at, size) - width, 0) for at, width in enumerate(widths)]
    share = min(1, max(_TEXT_WIDTH - sum(widths), 0) / (sum(wanted) or 1))
    widths = [width + share * more for width, more in zip(widths, wanted, strict=True)]
    spare = max(at_least - sum(widths), 0) / len(widths)
    return [width + spare for width in widths]


def _add_table(
    document: Document, panel: Panel, size: int, widths: list[float], has_notes: bool
) -> None:
    table = document.add_table(0, len(widths))
    table.autofit = False
    table.alignment = WD_TABLE_ALIGNMENT.LEFT
    # Word starts a table's cell padding in the margin. Indent it to align with the caption.
    table._tbl.tblPr.find(qn("w:tblLayout")).addprevious(_element("tblInd", w=108, type="dxa"))
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    has_header = any(panel.header)
    sections = ([[panel.header]] if has_header else []) + [rows for rows in panel.sections if rows]
    lines = [(row, at == 0) for rows in sections for at, row in enumerate(rows) if any(row)]
    suffixes = [max(map(_suffix_width, panel.column(at)), default=0) for at in range(len(widths))]
    for at, (cells, starts_section) in enumerate(lines):
        row = table.add_row()
        is_header = has_header and at == 0
        is_last = at == len(lines) - 1
        row._tr.get_or_add_trPr().extend(
            map(_element, ["cantSplit", *(["tblHeader"] if is_header else [])])
        )
        rules = {"top": 8} if at == 0 else {}
        rules |= {"bottom": 8} if is_last else {"bottom": 4} if is_header else {}
        # A page must not end between an estimate and its error, or just before the notes.
        keep_with_next = has_notes if is_last else is_header or not lines[at + 1][0][0]
        for position, (target, cell) in enumerate(zip(row.cells, cells, strict=True)):
            _add_borders(target, rules)
            # Align estimates with the last line of a wrapped label, next to their errors.
            target.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            layout = _fill(target, cell, size).paragraph_format
            layout.keep_with_next = keep_with_next or at == len(lines) - 2
            layout.space_before = Pt(3 if at <= has_header else 8 if starts_section else 2)
            layout.space_after = Pt(3 if is_header or is_last else 0)
            if position:
                layout.alignment = WD_ALIGN_PARAGRAPH.RIGHT
                layout.right_indent = Pt(max(suffixes[position] - _suffix_width(cell), 0) * size)
            else:
                layout.left_indent = Pt(size)
                layout.first_line_indent = Pt(-size)


def _fill(target: _Cell, cell: Cell, size: int) -> Paragraph:
    paragraph = target.paragraphs[0]
    text = _with_math_signs(cell) if isinstance(cell, Number) else xml_text(cell)
    if isinstance(cell, Bracketed):  # it may break before its parentheses, but not within them
        text = " ".join(_with_math_signs(each).replace(" ", "\u00a0") for each in cell.lines)
    paragraph.add_run(text).font.size = Pt(size)
    if isinstance(cell, Number) and cell.stars:
        font = paragraph.add_run(cell.stars).font
        font.size = Pt(size)
        font.superscript = True
    return paragraph


def _with_math_signs(cell: Number) -> str:
    return cell.text.replace("-", "\u2212").replace("inf", "\u221e")


def _suffix_width(cell: Cell) -> float:
    return sum(_STAR if mark == "*" else ems(mark) for mark in hanging(cell))


def _add_borders(target: _Cell, eighths: dict[str, int]) -> None:
    """Draw a cell's borders. ``eighths`` gives each side's thickness in eighths of a point."""
    if eighths:
        borders = _element("tcBorders")
        borders.extend(_element(k, val="single", sz=v, color="000000") for k, v in eighths.items())
        target._tc.get_or_add_tcPr().append(borders)


def _element(tag: str, **attributes: str | int) -> BaseOxmlElement:
    return OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()})
