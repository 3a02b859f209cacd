"""Write panels as HTML, Markdown and CSV."""

import csv
import io
from collections.abc import Sequence

from isoate._report import escape
from isoate._report.tables.cells import Cell, Number, Panel, Row


def to_html(panels: Sequence[Panel], caption: str, notes: Sequence[str]) -> str:
    """Return a fragment that needs no style sheet."""
    lines = ['<div class="isoate-table">']
    lines += [f"<p><strong>{escape.html_text(caption)}</strong></p>"] if caption else []
    for panel in panels:
        lines.append('<table style="border-collapse:collapse;border-bottom:1px solid">')
        lines += [f"<caption>{escape.html_text(panel.title)}</caption>"] if panel.title else []
        if any(panel.header):
            lines.append(
                f'<thead style="border-top:1px solid">{_html_row(panel.header, "th")}</thead>'
            )
        for section in filter(None, panel.sections):
            rows = [_html_row(row, "td") for row in section]
            lines += ['<tbody style="border-top:1px solid">', *rows, "</tbody>"]
        lines.append("</table>")
    lines += [f"<p><small>{escape.html_text(note)}</small></p>" for note in notes]
    return "\n".join([*lines, "</div>"]) + "\n"


def to_markdown(panels: Sequence[Panel], caption: str, notes: Sequence[str]) -> str:
    """Return pipe tables."""
    blocks = [escape.markdown(caption)] if caption else []
    for panel in panels:
        rule = "|:---|" + "---:|" * (len(panel.header) - 1)
        lines = [_markdown_row(panel.header), rule, *map(_markdown_row, panel.rows)]
        blocks += ([escape.markdown(panel.title)] if panel.title else []) + ["\n".join(lines)]
    return "\n\n".join([*blocks, *map(escape.markdown, notes)]) + "\n"


def to_csv(panels: Sequence[Panel], caption: str, notes: Sequence[str]) -> str:
    """Return numbers at full precision. The caption goes last, so that a header is first."""
    rows: list[Row] = []
    for panel in panels:
        rows += ([[]] if rows else []) + ([[panel.title]] if panel.title else [])
        rows += ([panel.header] if any(panel.header) else []) + panel.rows
    rows += [[text] for text in (caption, *notes) if text]
    width = max(map(len, rows))
    buffer = io.StringIO()
    for row in rows:
        # csv quotes a carriage return in a cell only if its line ending contains one. So write each
        # row with the default ending, and replace that afterwards.
        line = io.StringIO()
        csv.writer(line).writerow([*map(_csv_cell, row), *[""] * (width - len(row))])
        buffer.write(line.getvalue().removesuffix("\r\n") + "\n")
    return buffer.getvalue()


def _html_row(row: Row, tag: str) -> str:
    cells = [
        f'<{tag} style="text-align:{"right" if position else "left"};padding:0 .5em">'
        f"{escape.html_text(str(cell))}</{tag}>"
        for position, cell in enumerate(row)
    ]
    return f"<tr>{''.join(cells)}</tr>"


def _markdown_row(row: Row) -> str:
    cells = [
        cell.text + cell.stars.replace("*", r"\*")
        if isinstance(cell, Number)
        else escape.markdown(cell)
        for cell in row
    ]
    return f"| {' | '.join(cells)} |"


def _csv_cell(cell: Cell) -> str:
    return repr(cell.value) if isinstance(cell, Number) else escape.csv_text(cell)
