"""Lay out the replicated cells as tables."""

import pandas as pd

from isoate._report.tables.cells import Panel, Row, count, number
from isoate._report.tables.table import Table

_STATISTICS = {"mean": "mean", "n_mse": "N*MSE", "coverage_90": "90%", "coverage_95": "95%"}
_LEGEND = (
    "Published figures are Xu and Otsu's. 'As stated' is the estimator as the paper states it; "
    "'pinned ends' is the variant that we infer was used for its isotonic cells. z is the gap "
    "from the published figure in standard errors of the difference between two runs, for "
    "pinned ends where there are any."
)


def paper_table(cells: pd.DataFrame, name: str, bare: bool = False) -> Table:
    """Format one of the paper's tables. ``bare`` leaves out the caption and the legend."""
    sections = []
    own = cells[cells["table"] == name]
    for (estimator, statistic), group in own.groupby(["estimator", "statistic"], sort=False):
        digits = 3 if statistic.startswith("coverage") else 4
        rows: list[Row] = [
            [
                f"{estimator}, {_STATISTICS[statistic]}" if position == 0 else "",
                count(cell.n),
                number(cell.published, digits) or "N/A",
                *(number(value, digits) for value in (cell.stated, cell.pinned)),
                number(cell.z, 1, False),
            ]
            for position, cell in enumerate(group.itertuples())
        ]
        sections.append(rows)
    caption, notes = (None, []) if bare else (f"Replication of the table {name}", [_LEGEND])
    failed = int(own["failed"].fillna(0).max())
    if failed:
        notes.append(f"Up to {failed:,} samples a cell could not be estimated, and are left out.")
    header = ["", "N", "Published", "As stated", "Pinned ends", "z"]
    return Table([Panel(header, sections)], caption, notes=notes)


def agreement(cells: pd.DataFrame) -> str:
    """Count the cells within three standard errors, and list the rest."""
    compared = cells.dropna(subset="z")
    far = compared[compared["z"].abs() > 3]
    lines = [f"{len(compared) - len(far)} of {len(compared)} cells are within 3 standard errors."]
    lines += [
        f"- {cell.table}, {cell.estimator}, N = {cell.n}, {cell.statistic}: z = {cell.z:.1f}"
        for cell in far.itertuples()
    ]
    return "\n".join(lines)
