"""Export any DataFrame, such as the balance and block tables."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import EstimateSet
from isoate._report.labels import row_label, row_parts
from isoate._report.tables.cells import Cell, Panel, count, number, p_value
from isoate._report.tables.table import Table, check_labels, check_notes
from isoate._util.findings import shown
from isoate._util.options import check_count, suggests_keywords
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from isoate._results.estimates import Estimates


@suggests_keywords
def as_table(
    frame: "pd.DataFrame | pd.Series | Estimates",
    *,
    digits: int = 3,
    labels: Mapping[Any, str] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
) -> Table:
    r"""Turn a DataFrame, such as ``balance()`` or ``block_table()``, into a table to export.

    Parameters
    ----------
    frame : DataFrame or Estimates
        Estimates give the table that their summary prints for a paper. A frame holds
        the numbers. Its index becomes the first column. Four keys of ``frame.attrs`` count:
        ``"notes"`` go below the table, ``"headings"`` is a dict from column or index names to
        headings, ``"fixed"`` lists the columns that never take an exponent, and ``"p_values"``
        those that are written as p-values.
    digits : int
        Decimal places.
    labels : dict, optional
        New names for rows and columns.
    caption, label : str, optional
        The caption, and the key for LaTeX's ``\ref``.
    notes : str or list of str, optional
        Further notes.

    Returns
    -------
    Table

    Raises
    ------
    OptionError
        If the frame is empty, or a key of ``labels`` names no row or column.

    See Also
    --------
    compare : Set several results side by side.

    Examples
    --------
    >>> print(as_table(pd.DataFrame({"mean": [0.5]}, index=["age"]), digits=1).as_markdown())
    |  | mean |
    |:---|---:|
    | age | 0.5 |
    <BLANKLINE>
    """
    if isinstance(getattr(frame, "_estimates", None), EstimateSet):
        frame = frame.summary()._print_frame()
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        found = "an empty one" if isinstance(frame, pd.DataFrame) else type(frame).__name__
        raise OptionError(
            f"frame must be a DataFrame with some cells, or Estimates; found {found}."
        )
    digits = check_count("digits", digits, 0)
    renamed = check_labels(
        labels, [*frame.columns, *(p for row in frame.index for p in row_parts(row))]
    )
    declared, fixed = _format_attrs(frame)
    headings = {**declared, **renamed}
    # A standardised difference of 1e-17 should read as zero; an effect of 1e-7 should not.
    columns = [
        [cell_of(value, digits, False if name in fixed else None) for value in values]
        for name, values in frame.items()
    ]
    for at, name in enumerate(frame.columns):
        if name in frame.attrs.get("p_values", ()):
            columns[at] = list(map(p_value, frame.iloc[:, at]))
    rows = [
        [_row_name(key, renamed, declared), *cells]
        for key, *cells in zip(frame.index, *columns, strict=True)
    ]
    corner = tuple(name for name in frame.index.names if name is not None)
    names = [_name(name, headings) for name in corner]
    header = [names[0] if len(names) == 1 else ", ".join(names)]  # join() would lose the Latex type
    header += [_name(key, headings) for key in frame.columns]
    all_notes = [*check_notes(frame.attrs.get("notes")), *check_notes(notes)]
    return Table([Panel(header, [rows])], caption, label, all_notes)


def cell_of(value: Any, digits: int, scientific: bool | None = None) -> Cell:
    """Make a cell of any value."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, Integral):
        return count(int(value))
    if isinstance(value, Real):
        return number(float(value), digits, scientific)
    return "" if value is None or value is pd.NA else str(value)


def _format_attrs(frame: pd.DataFrame) -> tuple[Mapping[Any, str], list[Any]]:
    """Return ``attrs["headings"]`` and ``attrs["fixed"]``, which may name absent columns."""
    headings = frame.attrs.get("headings", {})
    fixed = frame.attrs.get("fixed", [])
    if not isinstance(headings, Mapping) or not all(isinstance(h, str) for h in headings.values()):
        raise OptionError(
            f"frame.attrs['headings'] must be a dict from names to text; found {shown(headings)}."
        )
    if not isinstance(fixed, list | tuple | set | frozenset | pd.Index):
        raise OptionError(f"frame.attrs['fixed'] must be a list of columns; found {shown(fixed)}.")
    return headings, list(fixed)


def _row_name(key: Any, renamed: Mapping[Any, str], declared: Mapping[Any, str]) -> str:
    """Name a row by the user's labels, or else by the frame's own heading for it."""
    is_labelled = any(part in renamed for part in row_parts(key))
    return _name(key, renamed if is_labelled else declared)


def _name(key: Any, renamed: Mapping[Any, str]) -> str:
    if key in renamed:
        return renamed[key]
    if isinstance(key, tuple):
        return ", ".join(map(str, key))
    return row_label(key, renamed) if isinstance(key, str) else str(key)
