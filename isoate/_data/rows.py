"""Choose the rows to use, and read the weights on them."""

from collections.abc import Mapping

import numpy as np

from isoate._data.columns.codes import code_notes
from isoate._data.columns.read import Column
from isoate._data.columns.text import require_numbers
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.notes import Note, counted, listed
from isoate.exceptions import DataError, DataWarning

_MUCH_MISSING = 0.2


def choose_rows(
    n_given: int,
    subset: Ints | None,
    missing_by_column: Mapping[str, Flags],
    missing: str,
    weights: Column | None,
) -> tuple[Ints | None, list[Note]]:
    """Return the positions of the rows to use (None for all), and why the rest are out."""
    notes = []
    keep = np.full(n_given, subset is None)
    if subset is not None:
        keep[subset] = True
        notes.append(Note(f"subset leaves out {counted(n_given - len(subset))}."))
    gaps = {name: mask & keep for name, mask in missing_by_column.items() if mask.any()}
    counts = [f"{name}: {mask.sum():,}" for name, mask in gaps.items() if mask.any()]
    if counts:
        incomplete = np.any(list(gaps.values()), axis=0)
        found = (
            f"{counted(incomplete.sum())} with missing values "
            f"({listed(counts, most=len(counts), quote=False)})"
        )
        if missing == "raise":
            raise DataError(
                f"Rows must be complete; found {found}. Fill them in or drop them. The "
                "estimators drop them for you with missing='drop'."
            )
        share = incomplete.sum() / keep.sum()
        if _MUCH_MISSING < share < 1:
            text = (
                f"Dropped {found}: {share:.0%} of the {counted(keep.sum())} "
                f"{'given' if subset is None else 'in the subset'}. The estimate describes the "
                "complete rows, which may differ from the rest. Impute and use isoate.pool."
            )
            if missing != "indicator":
                text += " Where the gaps are in covariates, missing='indicator' keeps the rows."
            notes.append(Note(text, DataWarning))
        else:
            notes.append(Note(f"Dropped {found}."))
        keep &= ~incomplete
    if weights is not None and keep.any():
        positions = np.flatnonzero(keep)
        if len(weightless := positions[_checked_weights(weights.take(positions)) == 0]):
            keep[weightless] = False
            notes.append(Note(f"Dropped {counted(len(weightless))} of weight zero."))
    if not keep.any():
        reasons = "".join(f" {note}" for note in notes)
        raise DataError(f"No rows are left to use, of {n_given:,} given.{reasons}")
    rows = None if keep.all() else np.flatnonzero(keep)
    return rows, notes + ([] if weights is None else code_notes(weights.take(rows))[0])


def read_weights(column: Column) -> Floats | None:
    """Scale positive weights to mean 1; equal weights are no weights."""
    values = _checked_weights(column)
    if values.min() < 1e-50 * values.max():
        raise DataError(
            f"The weights {column.name!r} must lie within a factor of 1e50 of each other; "
            f"they run from {values.min():.3g} to {values.max():.3g}. Set the tiny ones to 0."
        )
    return None if values.min() == values.max() else values / values.mean()


def _checked_weights(column: Column) -> Floats:
    values = require_numbers("The weights", column)
    if negative := np.count_nonzero(values < 0):
        raise DataError(
            f"The weights {column.name!r} must not be negative; found {counted(negative)} "
            f"below zero, the lowest {values.min():g}. Correct or drop those rows."
        )
    if not values.any():
        raise DataError(f"The weights {column.name!r} must not all be zero; all of them are.")
    return values
