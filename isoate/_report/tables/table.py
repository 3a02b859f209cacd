"""A finished table, and its exports."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from isoate._report.escape import utf8_text
from isoate._report.tables.cells import Number, Panel, to_text
from isoate._report.tables.latex import ENVIRONMENTS, to_latex
from isoate._report.tables.markup import to_csv, to_html, to_markdown
from isoate._report.tables.office import require
from isoate._report.tables.suffixes import check_path
from isoate._util.files import write_whole
from isoate._util.findings import listed, shown, suggestion
from isoate._util.options import check_choice, suggests_keywords
from isoate.exceptions import OptionError

Path = str | PathLike[str]
Writer = Callable[[Sequence[Panel], str, Sequence[str]], str]


class Table:
    """A table from :func:`compare` or :func:`as_table`. Print it, or export it.

    Word and Excel exports write a file. Every other export returns its text and, given a
    ``path``, also writes that file in UTF-8. A suffix of another format is an error.
    Names, captions and notes are escaped for the format; see :class:`Latex` to opt out.

    See Also
    --------
    compare : A table with one column for each model.
    outcome_table : A table with one row for each outcome.
    as_table : A table from any DataFrame.
    """

    def __init__(
        self,
        panels: Sequence[Panel],
        caption: str | None = None,
        label: str | None = None,
        notes: Sequence[str] = (),
        numbers: Panel | None = None,
        sheet: Panel | None = None,
        frame: pd.DataFrame | None = None,
    ) -> None:
        self._panels = list(panels)
        self._notes = list(notes)
        self._caption = _as_text("caption", caption)
        self._label = _as_text("label", label)
        # A spreadsheet reads "(0.5)" as -0.5, so a table may have other versions of its panel:
        # `numbers` for CSV, with one bare number a cell, and `sheet` for Excel.
        self._numbers = numbers
        self._sheet = sheet or numbers
        self._frame = frame

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self, path: Path | None = None) -> str:
        """Return plain text.

        Parameters
        ----------
        path : path, optional
            A file to write.

        Returns
        -------
        str

        Raises
        ------
        OptionError
            If the file's suffix is that of another format.

        Examples
        --------
        >>> import isoate, pandas as pd
        >>> table = isoate.as_table(pd.DataFrame({"mean": [0.5]}, index=["age"]), digits=1)
        >>> print(table.as_text())
        =========
             mean
        ---------
        age   0.5
        =========
        """
        return _write_if_asked("as_text", self._text(), path)

    @suggests_keywords
    def as_latex(
        self,
        path: Path | None = None,
        *,
        environment: str = "table",
        caption: str | None = None,
        label: str | None = None,
    ) -> str:
        r"""Return LaTeX that needs ``\usepackage{booktabs}`` and fits ``article``.

        Parameters
        ----------
        path : path, optional
            A file to write.
        environment : {"table", "tabular", "longtable"}
            A whole float; the bare tabular, with no caption or label; or a table that breaks
            across pages and needs the longtable package too.
        caption, label : str, optional
            Replace the table's own caption, and its key for ``\ref``.

        Returns
        -------
        str

        Raises
        ------
        OptionError
            If the file's suffix is that of another format, the label has no caption or is not a
            valid key, or a bare tabular is given a caption or label.

        Warns
        -----
        ExportWarning
            If the format cannot show some text, or the table may run off the page.

        Examples
        --------
        >>> import isoate, pandas as pd
        >>> table = isoate.as_table(pd.DataFrame({"mean": [0.5]}, index=["age"]), digits=1)
        >>> "age & 0.5" in table.as_latex()
        True
        """
        environment = check_choice("environment", environment, ENVIRONMENTS)
        if environment == "tabular" and (caption or label):
            raise OptionError("A bare tabular has no caption or label; use environment='table'.")
        panels, notes = self._for_print()
        caption = self._caption if caption is None else _as_text("caption", caption)
        label = self._label if label is None else _as_text("label", label)
        return _write_if_asked(
            "as_latex", to_latex(panels, caption, label, notes, environment), path
        )

    def as_html(self, path: Path | None = None) -> str:
        """Return an HTML fragment.

        Parameters
        ----------
        path : path, optional
            A file to write.

        Returns
        -------
        str

        Raises
        ------
        OptionError
            If the file's suffix is that of another format.

        Examples
        --------
        >>> import isoate, pandas as pd
        >>> table = isoate.as_table(pd.DataFrame({"mean": [0.5]}, index=["age"]), digits=1)
        >>> ">0.5</td>" in table.as_html()
        True
        """
        return _write_if_asked("as_html", self._markup(to_html), path)

    def as_markdown(self, path: Path | None = None) -> str:
        """Return Markdown.

        Parameters
        ----------
        path : path, optional
            A file to write.

        Returns
        -------
        str

        Raises
        ------
        OptionError
            If the file's suffix is that of another format.

        Examples
        --------
        >>> import isoate, pandas as pd
        >>> table = isoate.as_table(pd.DataFrame({"mean": [0.5]}, index=["age"]), digits=1)
        >>> table.as_markdown().splitlines()[-1]
        '| age | 0.5 |'
        """
        return _write_if_asked("as_markdown", self._markup(to_markdown), path)

    def as_csv(self, path: Path | None = None) -> str:
        """Return CSV, with bare numbers at full precision and the caption and notes last.

        Text that starts with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe in front, so
        that a spreadsheet does not run it.

        Parameters
        ----------
        path : path, optional
            A file to write.

        Returns
        -------
        str

        Raises
        ------
        OptionError
            If the file's suffix is that of another format.

        Examples
        --------
        >>> import isoate, pandas as pd
        >>> table = isoate.as_table(pd.DataFrame({"mean": [0.5]}, index=["age"]), digits=1)
        >>> table.as_csv().splitlines()
        [',mean', 'age,0.5']
        """
        panels = [self._numbers] if self._numbers else self._panels
        return _write_if_asked("as_csv", to_csv(panels, self._caption, self._notes), path)

    @suggests_keywords
    def as_docx(self, path: Path, *, caption: str | None = None) -> None:
        """Write a Word file with the table that :meth:`as_latex` gives.

        It needs python-docx: ``pip install "isoate[office]"``.

        Parameters
        ----------
        path : path
            The file to write.
        caption : str, optional
            Replace the table's own caption.

        Raises
        ------
        OptionError
            If the file's suffix is that of another format.

        Examples
        --------
        >>> import isoate, pandas as pd
        >>> table = isoate.as_table(pd.DataFrame({"mean": [0.5]}, index=["age"]), digits=1)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table.as_docx(f"{folder}/table.docx")
        """
        check_path("as_docx", path)
        require("docx", "python-docx", "as_docx")
        from isoate._report.tables.word import to_docx

        panels, notes = self._for_print()
        caption = self._caption if caption is None else _as_text("caption", caption)
        write_whole(path, to_docx(panels, caption, notes))

    @suggests_keywords
    def as_xlsx(self, path: Path, *, caption: str | None = None) -> None:
        """Write an Excel file with every panel.

        Numbers are numeric cells at full precision, formatted as the table shows them. Text
        is never a formula. It needs openpyxl: ``pip install "isoate[office]"``.

        Parameters
        ----------
        path : path
            The file to write.
        caption : str, optional
            Replace the table's own caption.

        Raises
        ------
        OptionError
            If the file's suffix is that of another format.

        Examples
        --------
        >>> import isoate, pandas as pd
        >>> table = isoate.as_table(pd.DataFrame({"mean": [0.5]}, index=["age"]), digits=1)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table.as_xlsx(f"{folder}/table.xlsx")
        """
        check_path("as_xlsx", path)
        require("openpyxl", "openpyxl", "as_xlsx")
        from isoate._report.tables.excel import to_xlsx

        panels = [self._sheet] if self._sheet else self._panels
        caption = self._caption if caption is None else _as_text("caption", caption)
        write_whole(path, to_xlsx(panels, caption, self._notes))

    def as_frame(self) -> pd.DataFrame:
        """Return the table's numbers, unrounded.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import isoate, pandas as pd
        >>> table = isoate.as_table(pd.DataFrame({"mean": [0.5]}, index=["age"]), digits=1)
        >>> table.as_frame().to_dict()
        {'mean': {'age': 0.5}}
        """
        if self._frame is not None:
            return self._frame.copy()
        panel = self._numbers or self._for_print()[0][0]
        values = [
            [
                cell.value if isinstance(cell, Number) else str(cell) or float("nan")
                for cell in row[1:]
            ]
            for row in panel.rows
        ]
        index = list(map(str, panel.column(0)))
        return pd.DataFrame(values, index=index, columns=list(map(str, panel.header[1:])))

    def _text(self) -> str:
        return to_text(self._panels, self._caption, self._notes)

    def _markup(self, write: Writer) -> str:
        return write(self._panels, self._caption, self._notes)

    def _for_print(self) -> tuple[list[Panel], list[str]]:
        """Return the panels and notes for LaTeX and Word. A summary shows fewer there."""
        return self._panels, self._notes


def check_notes(notes: Any) -> list[str]:
    """Return a user's notes as a list."""
    if notes is None or isinstance(notes, str):
        return [notes] if notes else []
    return [
        _as_text("notes", note) for note in (notes if isinstance(notes, list | tuple) else [notes])
    ]


def check_labels(labels: Any, known: Sequence[Any]) -> Mapping[Any, str]:
    """Check ``labels``, each of whose keys must be one of the ``known`` names."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise OptionError(f"labels must be a dict from old to new names; found {shown(labels)}.")
    for name in labels:
        if name not in known:
            raise OptionError(
                f"labels must rename rows or columns of the table, {listed(known, most=12)}; "
                f"found {shown(name)}.{suggestion(name, known)}"
            )
    return {old: _as_text("labels", new) for old, new in labels.items()}


def _as_text(name: str, value: Any) -> str:
    if value is not None and not isinstance(value, str):
        raise OptionError(f"{name} must be text; found {shown(value)}.")
    return "" if value is None else value


def _write_if_asked(method: str, text: str, path: Path | None) -> str:
    if path is not None:
        check_path(method, path)
        write_whole(path, utf8_text(text).encode())
    return text
