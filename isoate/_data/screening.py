"""Drop design columns that carry nothing, and warn of those that look wrong."""

from collections.abc import Sequence

import numpy as np

from isoate._data.basis import find_basis
from isoate._data.columns.read import check_finite
from isoate._data.formula.coding import Coded
from isoate._data.sample import Design, Rows
from isoate._util.arrays import Flags, Floats, value_count_up_to_three
from isoate._util.notes import Note, listed, shown
from isoate.exceptions import DataError, DataWarning

_OUTLIER_SHARE = 0.25
_OUTLIER_MIN_ROWS = 100
_HEAVY_SHARE = 0.2
_HEAVY_MIN_ROWS = 50


def screen(role: str, coded: Coded, rows: Rows) -> tuple[Design, list[int], list[Note]]:
    """Return the design, the positions of the columns kept, and what was noticed."""
    names, notes = coded.names, list(coded.notes)
    extremes = np.column_stack([coded.matrix.min(axis=1), coded.matrix.max(axis=1)])
    varying = []
    for position, (low, high) in enumerate(extremes):
        if not -1e100 < low <= high < 1e100:
            check_finite(names[position], coded.matrix[position])
        # 0.1 + 0.2 beside 0.3 is a constant.
        if high - low > max(4 * np.spacing(max(abs(low), abs(high))), 1e-100):
            varying.append(position)
    if not varying:
        raise DataError(
            f"At least one of the {role} must vary over the rows in use; all are constant"
            f"{': ' + listed(names) if names else ''}. Add one that varies."
        )
    independent, basis = find_basis(_only(coded.matrix, varying))
    kept = [varying[position] for position in independent]
    for reason, dropped in (
        ("constant", set(range(len(names))) - set(varying)),
        ("collinear with earlier columns", set(varying) - set(kept)),
    ):
        if dropped:
            found = listed((names[position] for position in sorted(dropped)), most=len(names))
            notes.append(Note(f"Dropped from the {role} as {reason}: {found}."))
    design = Design(_only(coded.matrix, kept), tuple(names[each] for each in kept), basis)
    for at, position in enumerate(kept):
        reach = np.abs(extremes[position] - basis.center[at]).max() / basis.spread[at]
        if reach**2 > _OUTLIER_SHARE * design.columns.shape[1]:
            explained = [mask for name, mask in coded.code_rows.items() if name in names[position]]
            notes += outlier_notes(names[position], design.columns[at], rows, explained)
    return design, kept, notes


def outlier_notes(
    name: str, values: Floats, rows: Rows, explained: Sequence[Flags] = ()
) -> list[Note]:
    """Warn if one row holds much of a column's variation, unless a mask already explains it."""
    if len(values) < _OUTLIER_MIN_ROWS or value_count_up_to_three(values) < 3:
        return []
    centered = values - values.mean()
    row = max(centered.argmin(), centered.argmax(), key=lambda at: abs(centered[at]))
    total = centered @ centered
    if centered[row] ** 2 <= _OUTLIER_SHARE * total or any(mask[row] for mask in explained):
        return []
    text = (
        f"Row {shown(rows.labels[row])} holds {centered[row] ** 2 / total:.0%} of the variation "
        f"in {name!r}, with the value {values[row]:.6g}. One such row can decide the fit. If "
        "it is a missing-value code or a typing error, correct it or set it to NaN. If it is real, "
        "take the column's log or root, or fit without that row too and report both."
    )
    return [Note(text, DataWarning, (name, int(row)))]


def heavy_weight_notes(name: str, weights: Floats, treated: Flags, rows: Rows) -> list[Note]:
    """Warn if one sampling weight is much of its arm's total."""
    notes = []
    for arm, arm_name in enumerate(("control", "treated")):
        own = np.where(treated == arm, weights, 0.0)
        if share := dominant_share(own[treated == arm]):
            text = (
                f"Row {shown(rows.labels[own.argmax()])} holds {share:.0%} of the weights "
                f"{name!r} in the {arm_name} arm. One such row can decide the fit. If its weight "
                "is a missing-value code or a typing error, correct it or set it to NaN."
            )
            notes.append(Note(text, DataWarning, (name, int(np.argmax(weights == own.max())))))
    return notes


def dominant_share(weights: Floats) -> float:
    """Return the largest weight's share of an arm if that is alarming, and otherwise zero."""
    share = float(weights.max() / weights.sum())
    return share if len(weights) >= _HEAVY_MIN_ROWS and share > _HEAVY_SHARE else 0.0


def _only(matrix: Floats, positions: list[int]) -> Floats:
    return matrix if len(positions) == len(matrix) else matrix[positions]
