"""Export any DataFrame, such as the balance and block tables."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from isoate._report.tables.cells import Cell, Panel, count, number
from isoate._report.tables.table import Table, check_labels, check_notes
from isoate._util.options import check_count, suggests_keywords
from isoate.exceptions import OptionError

_BALANCE = {
    "mean_treated": "Treated mean",
    "mean_control": "Control mean",
    "smd": "SMD",
    "variance_ratio": "Variance ratio",
    "ks": "KS",
}
_HEADINGS = {
    **{
        f"{k}_{stage}": f"{v} {stage}" for k, v in _BALANCE.items() for stage in ("before", "after")
    },
    "block": "Block",
    "index_min": "Index from",
    "index_max": "Index to",
    "n_control": "Controls",
    "n_treated": "Treated",
    "score": "Score",
    "target_share": "Share",
    "effect": "Effect",
    "std_err": "Std. err.",
    "arm": "Arm",
    "n": "Rows",
    "score_min": "Lowest score",
    "score_max": "Highest score",
    "effective_n": "Effective size",
    "max_weight": "Largest weight",
    "max_weight_share": "Its share",
    "no_counterpart": "No match",
    "boundary": "Rule",
    "end_size": "End size",
    "n_blocks": "Blocks",
    "estimate": "Estimate",
}


@suggests_keywords
def as_table(
    frame: pd.DataFrame,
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
    frame : DataFrame
        The numbers. Its index becomes the first column. Notes that isoate attached to it,
        such as the denominator of the standardised differences, go below the table.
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

    Examples
    --------
    >>> print(as_table(pd.DataFrame({"mean": [0.5]}, index=["age"]), digits=1).as_markdown())
    |  | mean |
    |:---|---:|
    | age | 0.5 |
    <BLANKLINE>
    """
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        found = "an empty one" if isinstance(frame, pd.DataFrame) else type(frame).__name__
        raise OptionError(f"frame must be a DataFrame with some cells; found {found}.")
    digits = check_count("digits", digits, 0)
    renamed = check_labels(labels, [*frame.columns, *frame.index])
    # Our own frames carry notes; a user's column names stay as they are.
    headings = {**(_HEADINGS if "notes" in frame.attrs else {}), **renamed}
    columns = [_column(values, digits) for _, values in frame.items()]
    rows = [
        [_name(key, renamed), *cells] for key, *cells in zip(frame.index, *columns, strict=True)
    ]
    corner = tuple(name for name in frame.index.names if name is not None)
    header = [
        _name(key, headings) for key in (corner[0] if len(corner) == 1 else corner, *frame.columns)
    ]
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


def _column(values: pd.Series, digits: int) -> list[Cell]:
    # A standardised difference of 1e-17 should read as zero; an effect of 1e-7 should not.
    is_unit_free = str(values.name).startswith(("smd_", "ks_")) or str(values.name).endswith(
        "_share"
    )
    return [cell_of(value, digits, False if is_unit_free else None) for value in values]


def _name(key: Any, renamed: Mapping[Any, str]) -> str:
    if key in renamed:
        return renamed[key]
    if isinstance(key, tuple):
        return ", ".join(map(str, key))
    return key if isinstance(key, str) else str(key)
