"""Notice numbers that stand for "missing", such as 99 on a scale from 1 to 7."""

import re
from collections.abc import Iterable

import numpy as np

from isoate._data.columns.read import Column
from isoate._data.columns.text import as_number
from isoate._util.arrays import Flags, Ints
from isoate._util.notes import Note, counted
from isoate.exceptions import DataWarning

_HIGH_CODE = re.compile(r"[789]|9+[4-9]|9{2,}[0-3]|6{2,}|7{2,}|8{2,}|9+\.9*[789]")
_LOW_CODE = re.compile(rf"-([1-9]|{_HIGH_CODE.pattern})")
_SINGLES_OUT = r"([=!]=|[<>]=?|(replace|isin|map)\([^)]*)(?<![\d.-])"
_MOST_CODES = 6
_MANY_ROWS = 5


def code_notes(column: Column, terms: Iterable[str] = ()) -> tuple[list[Note], Flags | None]:
    """Warn of repeated codes in a column, and mark their rows.

    A code that one of ``terms`` singles out, as in ``I(x == 99)``, is known to the user.
    """
    values = _numbers(column)
    if values is None:
        return [], None
    written = " ".join("".join(term.split()) for term in terms)
    codes = {
        code: count
        for code, count in find_codes(values).items()
        if not re.search(rf"{_SINGLES_OUT}{re.escape(_text(code))}\b", written)
    }
    if not codes:
        return [], None
    rows = np.isin(values, list(codes))
    others = values[~rows]
    found = " and ".join(f"{_text(code)} in {counted(count)}" for code, count in codes.items())
    text = (
        f"{column.name!r} is {found}, apart from its other values, which run from "
        f"{others.min():.6g} to {others.max():.6g}. That looks like a missing-value code, but it "
        "counts as a number. If it means missing, replace it with NaN."
    )
    first = int(np.argmax(values == max(codes, key=abs)))
    return [Note(text, DataWarning, (column.name, first))], rows


def variable_code_notes(column: Column) -> list[Note]:
    """Warn of codes in an outcome or treatment, or in the columns that it was computed from."""
    notes = [n for each in column.sources or [column] for n in code_notes(each, [column.name])[0]]
    if len(notes) == 1 and notes[0].cause:  # the check of single rows knows the term's name only
        return [Note(notes[0].text, DataWarning, (column.name, notes[0].cause[1]))]
    return notes


def find_codes(values: np.ndarray) -> dict[np.number, int]:
    """Count the values at either end that are spelt as codes and stand apart from the rest."""
    if not len(values):
        return {}
    ends = (-1, values.min(), _LOW_CODE), (1, values.max(), _HIGH_CODE)
    suspects = [(sign, form) for sign, end, form in ends if form.fullmatch(_text(end))]
    if not suspects:  # the usual case, which needs no sort
        return {}
    levels, counts = np.unique(values, return_counts=True)
    found: dict[np.number, int] = {}
    for sign, form in suspects:
        ordered, sizes = levels[::sign], counts[::sign]
        rising = sign * ordered.astype(float)
        deepest = 0
        for depth in range(1, min(_MOST_CODES, len(levels) - 2) + 1):
            if not form.fullmatch(_text(ordered[-depth])):
                break
            if sizes[-depth:].max() > 1 and (
                _lies_past_a_gap(rising, sizes, depth)
                or (sign < 0 and _breaks_the_sign(levels, counts, depth))
            ):
                deepest = depth
        if deepest:
            found |= zip(ordered[-deepest:], sizes[-deepest:].tolist(), strict=True)
    return dict(sorted(found.items())) if len(found) < len(levels) else {}


def _lies_past_a_gap(levels: np.ndarray, counts: Ints, depth: int) -> bool:
    """Tell the highest levels from a top-code or a tail, which the other values run up to."""
    rest, code, count = levels[:-depth], levels[-depth], counts[-depth:].sum()
    gap = code - rest[-1]
    if gap < 4 * np.median(np.diff(rest[-7:])):
        return False
    if abs(code) < 10 and (count < _MANY_ROWS or counts[-depth - 1] < _MANY_ROWS):
        return False  # small counts trail off in this way
    if gap >= rest[-1] - rest[0]:
        return True
    # Were the values real, the gap would hold rows, to judge by those below it or those above.
    below = counts[:-depth][rest > rest[-1] - gap].sum()
    return bool(count >= _MANY_ROWS and (below >= 20 or count * gap >= 8 * abs(rest[-1]) > 0))


def _breaks_the_sign(levels: np.ndarray, counts: Ints, depth: int) -> bool:
    """Tell whether the lowest levels are the only negative ones, and no tail of the others."""
    rest = levels[depth:].astype(float)
    if rest[0] < 0:
        return False
    if rest[0] - levels[depth - 1] >= 4 * max(rest[1] - rest[0], 1):
        return True
    if rest[-1] < -4 * float(levels[0]) or counts[:depth].sum() < _MANY_ROWS * (2 * depth - 1):
        return False
    if levels[depth - 1 : depth + 2].tolist() != [-1, 0, 1]:
        return True
    minus_one, zero, one = counts[depth - 1 : depth + 2].astype(float)
    expected = zero * min(zero / one, 1)
    return not expected / 2.5 - 2 * np.sqrt(expected) <= minus_one <= 2 * zero + _MANY_ROWS


def _numbers(column: Column) -> np.ndarray | None:
    if column.is_labels:
        numbers = [as_number(label) for label in column.values.categories]
        return None if None in numbers else np.array(numbers, dtype=float)[column.values.codes]
    return None if column.is_dates or column.values.dtype == bool else column.values


def _text(value: np.number) -> str:
    return np.format_float_positional(value, trim="-") if value.dtype.kind == "f" else str(value)  # type: ignore[arg-type]
