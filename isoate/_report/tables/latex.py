"""Write panels as LaTeX with booktabs."""

import math
import re
from collections.abc import Sequence

from isoate._report import escape
from isoate._report.tables.cells import Bracketed, Cell, Latex, Number, Panel, Row, one_line
from isoate._report.tables.latex_layout import (
    STARS_WIDTH,
    TEXT_WIDTH,
    TINY,
    FittedPanel,
    has_stars,
    lay_out,
    text_width,
)
from isoate._util.findings import Finding, announce, listed
from isoate.exceptions import ExportWarning, OptionError

ENVIRONMENTS = ("table", "tabular", "longtable")
_PAGE_LINES = 37  # of the article class at 11 or 12 pt
# The height of a line in footnotesize, relative to a line of 11 pt text.
_NOTE_HEIGHT = 11 / 13.6


def to_latex(
    panels: Sequence[Panel], caption: str, label: str, notes: Sequence[str], environment: str
) -> str:
    """Return a float, a bare tabular, or a table that breaks across pages."""
    layouts = [layout for panel in panels for layout in lay_out(panel)]
    heading = rf"\caption{{{_escape_with_breaks(caption, TEXT_WIDTH / 2)}}}" if caption else ""
    if label and environment != "tabular":
        if not caption:
            raise OptionError("A LaTeX label refers to a caption's number; give caption= too.")
        heading += rf"\label{{{escape.latex_key(label)}}}"
    _warn(layouts, [caption, *notes], environment)

    lines = []
    for layout in layouts:
        is_last = layout is layouts[-1]
        if environment == "longtable":
            lines += _longtable(layout, heading * (layout is layouts[0]), notes if is_last else ())
        else:
            lines += _tabular(layout, notes if is_last and environment == "tabular" else ())
            lines += [] if is_last else [r"\par\medskip\noindent"]
    if environment == "table":
        if notes:
            share = min(max(0.7, *(each.total / each.room for each in layouts)), 1.0)
            is_tiny = any(each.size == TINY for each in layouts)
            size = TINY if is_tiny else r"\footnotesize"
            lines += [
                r"\par\smallskip",
                rf"\begin{{minipage}}{{{share:.2f}\linewidth}}{size}\raggedright",
                *(_escape_with_breaks(note, TEXT_WIDTH / 2) + r"\par" for note in notes),
                r"\end{minipage}",
            ]
        opening = [r"\begin{table}[htbp]", r"\centering"]
        opening += [heading, r"\smallskip"] if heading else []
        lines = [*opening, *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"


def _tabular(layout: FittedPanel, notes: Sequence[str]) -> list[str]:
    lines = [rf"\begin{{tabular}}{{{_column_spec(layout)}}}", *_head(layout), *_body(layout, notes)]
    return _with_font_size(layout, [*lines, r"\end{tabular}"])


def _longtable(layout: FittedPanel, heading: str, notes: Sequence[str]) -> list[str]:
    lines = [rf"\begin{{longtable}}{{{_column_spec(layout)}}}"]
    lines += [heading + r" \\", *_head(layout), r"\endfirsthead"] if heading else []
    lines += [*_head(layout), r"\endhead", *_body(layout, notes), r"\end{longtable}"]
    # A longtable advances the table counter even without a caption, so undo that.
    return _with_font_size(layout, lines + ([r"\addtocounter{table}{-1}"] if not heading else []))


def _with_font_size(layout: FittedPanel, lines: list[str]) -> list[str]:
    if not layout.size:
        return lines
    opening = rf"{{{layout.size}\setlength{{\tabcolsep}}{{{layout.padding}em}}%"
    return [opening, *lines[:-1], lines[-1] + "}"]


def _column_spec(layout: FittedPanel) -> str:
    gap = rf"@{{\hspace{{{STARS_WIDTH + 2 * layout.padding:g}em}}}}"
    positions = range(1, len(layout.widths))
    return "l" + "".join("r" + gap * has_stars(layout.panel, at) for at in positions)


def _head(layout: FittedPanel) -> list[str]:
    panel = layout.panel
    lines = [_full_width_row(layout, panel.title, r"\itshape ")] if panel.title else []
    lines.append(r"\toprule")
    if any(panel.header):
        lines += [_row(layout, panel.header, "b"), r"\midrule"]
    return lines


def _body(layout: FittedPanel, notes: Sequence[str]) -> list[str]:
    lines: list[str] = []
    for section in filter(None, layout.panel.sections):
        if lines:
            lines.append(r"\midrule")
        for row, below in zip(section, [*section[1:], None], strict=True):
            # If standard errors follow, align the estimates with the last line of a wrapped label.
            lines.append(_row(layout, row, "b" if below and not below[0] else "t"))
    return [*lines, r"\bottomrule", *(_full_width_row(layout, n, r"\footnotesize ") for n in notes)]


def _full_width_row(layout: FittedPanel, text: str, style: str) -> str:
    # Widths are overestimated, and a box wider than the table would stretch its last column.
    width = max(0.88 * layout.total - 2 * layout.padding, 14.0)
    box = _parbox(style + _escape_with_breaks(text, width), width, "t", r"\raggedright")
    return rf"\multicolumn{{{len(layout.widths)}}}{{l}}{{{box}}} \\"


def _row(layout: FittedPanel, row: Row, anchor: str) -> str:
    cells = [_cell(layout, cell, position, anchor) for position, cell in enumerate(row)]
    # booktabs would read a leading parenthesis after a rule as its trimming option.
    return "{}" * cells[0].startswith("(") + " & ".join(cells) + r" \\"


def _cell(layout: FittedPanel, cell: Cell, position: int, anchor: str) -> str:
    if isinstance(cell, Bracketed):
        first, second = (_cell(layout, each, position, anchor) for each in cell.lines)
        first = first.removesuffix(r"\phantom{)}")
        # Put every such cell on one line, or else all on two, so that the table looks uniform.
        if all(
            text_width(each) <= layout.widths[at] + 1e-9
            for row in layout.panel.rows
            for at, each in enumerate(row)
            if isinstance(each, Bracketed)
        ):
            return f"{first} {second}"
        return rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{first}\\{second}\end{{tabular}}"
    if isinstance(cell, Number):
        text = cell.text.replace("-", "$-$").replace("<", "$<$").replace("%", r"\%")
        text = re.sub(r"inf", r"$\\infty$", text.replace("[", "{[}"))
        # Pad by a parenthesis, so that the digits align with those of the standard errors.
        others = layout.panel.column(position)
        if not cell.is_bracketed and any(isinstance(c, Number) and c.is_bracketed for c in others):
            return text + _stars(cell) + r"\phantom{)}"
        return text + _stars(cell)
    width = layout.widths[position]
    if text_width(cell) > width + 1e-9 and has_stars(layout.panel, position):
        text = _text(cell, width + STARS_WIDTH, position, anchor)
        return rf"\multicolumn{{1}}{{r}}{{{text}}}"
    return _text(cell, width, position, anchor)


def _text(cell: str, width: float, position: int, anchor: str) -> str:
    if text_width(cell) <= width + 1e-9:
        return escape.latex(cell)
    if position:
        return _parbox(_escape_with_breaks(cell, width), width, anchor, r"\raggedleft")
    return _parbox(
        _escape_with_breaks(cell, width - 1), width, anchor, r"\raggedright\hangindent=1em"
    )


def _stars(cell: Number) -> str:
    return rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else ""


def _parbox(code: str, width: float, anchor: str, ragged: str) -> str:
    return rf"\parbox[{anchor}]{{{width:.2f}em}}{{{ragged}\strut {code}\strut}}"


def _escape_with_breaks(text: str, width: float) -> str:
    """Escape, and let a word that is wider than its box break."""
    if isinstance(text, Latex):
        return text.code
    words = []
    for word in one_line(text).split(" "):
        parts = [word]
        if text_width(word) > width + 1e-9:
            parts = [
                chunk
                for part in re.findall(r"[^\W_]*[\W_]?", word)
                for chunk in (list(part) if text_width(part) > width else [part])
                if chunk
            ]
        words.append(r"\allowbreak{}".join(map(escape.latex, parts)))
    # No line may end inside "** p < 0.05".
    return " ".join(words).replace(r"{*} p \textless{} ", r"{*}~p~\textless{}~")


def _warn(layouts: Sequence[FittedPanel], texts: Sequence[str], environment: str) -> None:
    """Warn of characters that pdflatex lacks, and of a float that may be taller than the page."""
    rows = [row for each in layouts for row in (each.panel.header, *each.panel.rows)]
    cells = [*texts, *(cell for row in rows for cell in row if isinstance(cell, str))]
    notes = []
    missing = sorted(set().union(*map(escape.unsettable, cells)))
    if missing:
        text = (
            f"pdflatex's default fonts lack {listed(missing)}, and will show code points in "
            "their place."
        )
        remedy = "Compile with XeLaTeX or LuaLaTeX and a font that has them, or rename."
        notes.append(Finding(text, ExportWarning, remedy))
    lines = sum(each.height for each in layouts)
    lines += _NOTE_HEIGHT * sum(math.ceil(text_width(text) / TEXT_WIDTH) for text in texts)
    if environment == "table" and lines > _PAGE_LINES:
        text = f"A float of about {lines:.0f} lines may run off the page."
        remedy = "Pass environment='longtable', and load the longtable package."
        notes.append(Finding(text, ExportWarning, remedy))
    announce(notes)
