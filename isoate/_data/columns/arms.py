"""Read the treatment as two arms, and the outcome as numbers."""

from typing import Any

import numpy as np
import pandas as pd

from isoate._data.columns.read import XPT_ZERO, Column, decoded
from isoate._data.columns.text import YES_OR_NO, as_number, require_numbers, variable_code_notes
from isoate._util.arrays import Flags, Floats
from isoate._util.findings import Finding, listed, shown, suggestion
from isoate.exceptions import DataError, OptionError

_FEW_ARMS = 10


def read_treatment(column: Column, treated: Any) -> tuple[Flags, tuple[str, str]]:
    """Return which rows are treated, and the labels of the control and treated arms."""
    codes, labels = _levels(column)
    meanings = [_meaning(label) for label in labels]
    arms = list(dict.fromkeys(meanings))
    if len(arms) != 2:
        raise _not_two_arms(column.name, labels, np.bincount(codes))
    if treated is None and set(arms) != {0.0, 1.0}:
        raise DataError(
            f"The treatment {column.name!r} is not coded 0/1, True/False or yes/no; its "
            f"levels are {listed(labels)}. Say which is the treated arm with treated=."
        )
    chosen = (
        1.0 if treated is None else meanings[find_level("treated", treated, column.name, labels)]
    )
    is_treated = [meaning == chosen for meaning in meanings]
    first, *others = (code for code, chosen_level in enumerate(is_treated) if chosen_level)
    flags = np.isin(codes, [first, *others]) if others else codes == first
    names = str(labels[is_treated.index(False)]), str(labels[is_treated.index(True)])
    n_treated = np.count_nonzero(flags)
    if min(n_treated, len(flags) - n_treated) < 2:
        raise DataError(
            f"Each arm of {column.name!r} needs at least 2 rows; found {n_treated:,} "
            f"treated and {len(flags) - n_treated:,} control."
        )
    return flags, names


def find_level(option: str, level: Any, name: str, labels: list[Any]) -> int:
    """Return the position of the label that an option names, in any of its spellings."""
    meanings, wanted = [_meaning(label) for label in labels], _meaning(decoded(level))
    spellings = [wanted]
    if isinstance(wanted, float):  # the column may be float32
        with np.errstate(over="ignore"):
            spellings += [_tidy(np.float32(wanted)), float(np.float32(wanted))]
    for spelling in spellings:
        if spelling in meanings:
            return meanings.index(spelling)
    raise OptionError(
        f"{option} must be a level of {name!r}, {listed(labels)}; found "
        f"{shown(decoded(level))}.{suggestion(decoded(level), labels)}"
    )


def read_outcome(column: Column) -> tuple[Floats, list[Finding]]:
    """Return the outcome as numbers; yes and no count as 1 and 0."""
    if not column.is_labels:
        values = require_numbers("The outcome", column)
        if abs(values[0]) < 1e-80 and 0 < np.ptp(values) < 1e-100:  # its squares would be zero
            raise DataError(
                f"The outcome {column.name!r} must vary by 1e-100 or more, if at all; its range "
                f"is {np.ptp(values):.3g}. Rescale it."
            )
        return values, variable_code_notes(column)
    answers = [YES_OR_NO.get(str(each).strip().lower()) for each in column.values.categories]
    if None in answers:
        values, reading = require_numbers("The outcome", column), "numbers"
    else:
        values, reading = (np.array(answers)[column.values.codes], "1 for yes or true, else 0")
    note = Finding(f"The labels of {column.name!r} were read as {reading}.")
    return values, [note, *variable_code_notes(column)]


def _levels(column: Column) -> tuple[np.ndarray, list[Any]]:
    values = column.values
    if isinstance(values, np.ndarray):
        # Two comparisons are much quicker than hashing every row.
        low, high = values.min(), values.max()
        is_high = values == high
        if low != high and (is_high | (values == low)).all():
            return is_high.astype(np.uint8), [_tidy(low), _tidy(high)]
    codes, uniques = pd.factorize(values, sort=True)
    return codes, [_tidy(label) for label in uniques]


def _tidy(label: Any) -> Any:
    if isinstance(label, np.float32):
        label = float(str(label))  # 0.1 as it was typed, not 0.10000000149
    elif isinstance(label, np.generic):
        label = label.item()
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _meaning(label: Any) -> Any:
    """Give equal values to spellings of one level: 1, '1.0', True and ' Yes'."""
    if not isinstance(label, str | int | float | np.number | np.bool_):
        return str(label)
    number = as_number(label)
    if number == XPT_ZERO:
        return 0.0
    return YES_OR_NO.get(str(label).strip().lower(), label) if number is None else number


def _not_two_arms(name: str, labels: list[Any], counts: np.ndarray) -> DataError:
    pairs = [f"{shown(label)} ({n:,})" for label, n in zip(labels[:6], counts, strict=False)]
    if len({str(label).strip().casefold() for label in labels}) == 2:
        advice = "Some differ only in letter case or spaces: use .str.strip().str.lower()."
    elif len(labels) > 2:
        advice = "Keep two with subset=, or define two arms, as in I(dose > 0)."
        if len(labels) <= _FEW_ARMS:
            advice += " To compare all the arms, use isoate.multi_arm."
    else:
        advice = "Both arms must remain after incomplete rows are dropped."
    return DataError(
        f"The treatment {name!r} must have two levels; found {len(labels):,}, with these "
        f"row counts: {', '.join(pairs)}{', ...' if len(labels) > 6 else ''}. {advice}"
    )
