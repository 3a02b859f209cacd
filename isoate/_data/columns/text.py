"""Detect miscoded data: numbers stored as text, near-duplicate labels and missing-value codes."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from isoate._data.columns.read import XPT_ZERO, Column, check_finite
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding, counted, listed
from isoate.exceptions import DataError, DataWarning

YES_OR_NO = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}

# No leading zeros: "007" is as likely a code as a number.
_NUMBER = re.compile(r"[+-]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SIGNS = r"[-+\u2212(=\"'$\u20ac\u00a3\u00a5\s]*"
_FORMATTED_NUMBER = re.compile(
    _SIGNS + r"[.,]?\d[\d.,'\u2019_\s]*([eE][+-]?\d+)?[-%)\"$\u20ac\u00a3\u00a5\s]*"
)
_NUMBER_WITH_UNIT = re.compile(_SIGNS + r"\d[\d.,]*\s*[^\d\s-]{1,8}|[A-Z]{3}\s-?\d[\d.,]*")
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2}, \d{4}|\d{1,2}:\d\d(:\d\d)?)([ T].*)?"
)
_MISSING_CODES = {".", "?", "-", "n/a", "na", "nan", "null", "#n/a", "<na>"}
_ESCAPED_BYTE = re.compile(r"\\x[89a-f][0-9a-f]")
_FEW_LABELS = 10


def as_number(label: Any) -> float | None:
    """Read a label as a number. Return None for other text, or an ambiguous form like '1,5'."""
    if not isinstance(label, str):
        return float(label)
    return float(label) if _NUMBER.fullmatch(label.strip()) else None


def as_code(label: Any) -> float:
    """Read a label as a number, with yes as 1 and no as 0. Any other text gives NaN."""
    number = YES_OR_NO.get(str(label).strip().lower(), as_number(label))
    return np.nan if number is None else number


def numbers_in(column: Column) -> Floats | None:
    """Return a categorical column as numbers, or None if its labels are true categories.

    A mix of numbers and text raises an error. It is most likely a numeric column with stray text,
    for which one dummy a value would be wrong.
    """
    labels = list(column.values.categories)
    numbers = [as_number(label) for label in labels]
    if None not in numbers:
        return np.array(numbers, dtype=float)[column.values.codes]
    if column.is_text:
        _refuse_number_like(column.name, labels, numbers)
    else:
        _refuse_partly_labelled(column, fewest_numbers=2)
    return None


def refuse_numbers_as_levels(column: Column) -> None:
    """Raise if a categorical column seems to be a numeric one that was misread from a file."""
    _refuse_partly_labelled(column, fewest_numbers=2)
    texts = [each.strip() for each in column.values.categories if isinstance(each, str)]
    numbers = [text for text in texts if _FORMATTED_NUMBER.fullmatch(text)]
    if len(numbers) > _FEW_LABELS:
        raise DataError(
            f"{column.name!r} is categorical, but {len(numbers):,} of its levels look numeric, "
            f"such as {listed(numbers[:3])}. Convert it to numbers, or write C() around the name "
            "for one dummy a level."
        )


def numeric_level_notes(column: Column) -> list[Finding]:
    """Warn of an ordered categorical with many numeric levels.

    ``read_stata`` makes one of a numeric column that has value labels which no row uses.
    """
    levels = column.values.categories
    if not column.values.ordered or len(levels) <= _FEW_LABELS or any(map(_is_text, levels)):
        return []
    text = f"{column.name!r} is categorical, so each of its {len(levels):,} numbers gets a dummy."
    remedy = (
        "If it is a number from a file with value labels, read the file with "
        "convert_categoricals=False. If the dummies are meant, write C() around the name."
    )
    return [Finding(text, DataWarning, remedy, code="numbers_as_levels", subject=(column.name,))]


def require_numbers(role: str, column: Column) -> Floats:
    """Return a column as finite float64 values, or raise an error that names its ``role``."""
    if column.is_dates:
        raise dates_error(column.name)
    values = numbers_in(column) if column.is_labels else column.values.astype(float, copy=False)
    if values is None:
        _refuse_partly_labelled(column, fewest_numbers=1)
        raise DataError(
            f"{role} {column.name!r} must be numeric; found the labels "
            f"{listed(column.values.categories)}. Recode it as numbers."
        )
    check_finite(column.name, values)
    return values


def dates_error(name: str, examples: str = "") -> DataError:
    """Build the error for dates, which the user must convert to numbers or categories."""
    return DataError(
        f"{name!r} must hold numbers or labels; found dates or times{examples}. Convert it "
        "to a number, such as a year or days since a start, or write C() around it for "
        "one dummy a value."
    )


def plain_spelling(label: Any) -> str:
    """Normalise a label for comparison: ignore case, spaces, Unicode width and a final stop."""
    text = "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
    return text.rstrip(".") or text


def label_notes(column: Column) -> list[Finding]:
    """Warn of blank labels, near-duplicate ones, and ones that may mean missing."""
    notes = reading_notes(column)
    if not column.is_labels:
        return notes
    spellings = defaultdict(list)
    for label in column.values.remove_unused_categories().categories:
        spellings[plain_spelling(label)].append(label)
    twins = [label for same in spellings.values() if len(same) > 1 for label in same]
    if twins:
        text = (
            f"{column.name!r} has labels that differ only in letter case, spaces or the like: "
            f"{listed(twins, most=10)}. They count as different levels."
        )
        remedy = "If they are the same, clean them with .str.strip().str.lower()."
        anonymous = f"{column.name!r} has {len(twins):,} labels that differ only in case or spaces."
        notes.append(Finding(text, DataWarning, remedy, anonymous=anonymous))
    codes = [same[0] for key, same in spellings.items() if key in _MISSING_CODES]
    if codes:
        text = (
            f"{column.name!r} has labels that often mean missing: {listed(codes)}. They "
            "count as levels."
        )
        remedy = "If they do mean missing, replace them with NaN."
        notes.append(Finding(text, DataWarning, remedy))
    return notes


def reading_notes(column: Column) -> list[Finding]:
    """Report blank text read as missing, bytes that are not UTF-8, and restored XPT zeros."""
    text = f"{column.name!r} is blank in {counted(column.blanks)}, and a blank counts as missing."
    remedy = "If it is a level, give it a name."
    notes = (
        [Finding(text, DataWarning, remedy, code="blanks", subject=(column.name,))]
        if column.blanks
        else []
    )
    labels = column.values.categories if column.is_labels else ()
    escaped = [each for each in labels if _ESCAPED_BYTE.search(str(each))]
    if escaped:
        text = f"{column.name!r} has bytes that are not UTF-8, as in {listed(escaped, 1)}."
        remedy = "Read the file with its encoding, as in encoding='latin-1'."
        anonymous = f"{column.name!r} has bytes that are not UTF-8."
        notes.append(Finding(text, DataWarning, remedy, anonymous=anonymous))
    return notes + zero_notes(column.name, column.xpt_zeros)


def zero_notes(name: str, count: int) -> list[Finding]:
    """Say that a transport file's zeros were read as zero."""
    text = (
        f"{name!r} is {XPT_ZERO:.2g} in {counted(count)}, which is how pandas reads a zero in a "
        "SAS transport (XPT) file. It was read as zero."
    )
    return [Finding(text, code="sas_zeros", subject=(name,))] if count else []


def _is_text(label: object) -> bool:
    return isinstance(label, str)


def _refuse_partly_labelled(column: Column, fewest_numbers: int) -> None:
    """Raise if the levels mix numbers and text, as when only some values have a value label."""
    levels = column.values.categories
    labels = list(filter(_is_text, levels))
    numbers = [each for each in levels if not isinstance(each, str | bool)]
    if labels and len(numbers) >= fewest_numbers:
        raise DataError(
            f"{column.name!r} must be all numbers or all labels; found "
            f"{counted(len(numbers), 'number')}, such as {listed(numbers[:3])}, beside the labels "
            f"{listed(labels)}. Value labels in a Stata or SPSS file do this. For the numbers, "
            "read the file with convert_categoricals=False, and set any missing-value codes to "
            "NaN. For one dummy a value of a covariate, write C() around the name."
        )


def _refuse_number_like(name: str, labels: list[Any], numbers: list[float | None]) -> None:
    """Raise if text looks like dates, or like formatted numbers such as '1,200' or '5 kg'."""
    texts = [str(label).strip() for label in labels]
    dates = [text for text in texts[:1000] if _DATE.fullmatch(text)]
    if dates:
        raise dates_error(name, f" such as {listed(dates[:3])}")
    patterns = [_FORMATTED_NUMBER] + ([_NUMBER_WITH_UNIT] if len(labels) > _FEW_LABELS else [])
    count = sum(any(pattern.fullmatch(text) for pattern in patterns) for text in texts)
    if count >= 2 or 2 * count >= len(labels):
        odd = [label for label, number in zip(labels, numbers, strict=True) if number is None]
        raise DataError(
            f"{name!r} looks numeric, so every value must read as a number in one way; "
            f"found {listed(odd)}. Read the file with decimal=, thousands= or na_values= "
            "for decimal commas, thousands separators or missing-value codes, and remove "
            "units and stray text. If the text is a Stata or SPSS file's value labels, read it "
            "with convert_categoricals=False. If these are categories, write C() around the name."
        )


# Usual missing-value codes in surveys: 7, 8, 9, 97, 99, 990, 777, 99.9 and so on; and their
# negatives, as well as -1 to -9.
_HIGH_CODE = re.compile(r"[789]|9+[4-9]|9{2,}[0-3]|6{2,}|7{2,}|8{2,}|9+\.9*[789]")
_LOW_CODE = re.compile(rf"-([1-9]|{_HIGH_CODE.pattern})")
# What precedes a value that a formula handles explicitly, as in x == 99 or x.replace(99, 0).
_EXPLICIT_TEST = r"([=!]=|[<>]=?|(replace|isin|map)\([^)]*)(?<![\d.-])"
_MOST_CODES = 6
_MANY_ROWS = 5


def code_notes(column: Column, terms: Iterable[str] = ()) -> tuple[list[Finding], Flags | None]:
    """Warn of apparent missing-value codes, such as 999, and return a mask of their rows.

    A code that one of ``terms`` handles explicitly, as in ``I(x == 99)``, is not reported.
    """
    values = _numbers(column)
    if values is None:
        return [], None
    written = " ".join("".join(term.split()) for term in terms)
    codes = {
        code: count
        for code, count in find_codes(values).items()
        if not re.search(rf"{_EXPLICIT_TEST}{re.escape(_digits(code))}\b", written)
    }
    if not codes:
        return [], None
    rows = np.isin(values, list(codes))
    others = values[~rows]
    found = " and ".join(f"{_digits(code)} in {counted(count)}" for code, count in codes.items())
    text = (
        f"{column.name!r} is {found}, apart from its other values, which run from "
        f"{others.min():.6g} to {others.max():.6g}. That looks like a missing-value code, but it "
        "counts as a number."
    )
    remedy = "If it means missing, replace it with NaN."
    first = int(np.argmax(values == max(codes, key=abs)))
    anonymous = f"{column.name!r} may hold a missing-value code in {counted(rows.sum())}."
    return [Finding(text, DataWarning, remedy, row=(column.name, first), anonymous=anonymous)], rows


def variable_code_notes(column: Column) -> list[Finding]:
    """Warn of codes in an outcome or treatment, or in the columns that it was computed from."""
    notes = [n for each in column.sources or [column] for n in code_notes(each, [column.name])[0]]
    # Key the note by the term's name, which is the name that the check of influential rows uses.
    if len(notes) == 1 and notes[0].row:
        return [replace(notes[0], row=(column.name, notes[0].row[1]))]
    return notes


def find_codes(values: np.ndarray) -> dict[np.number, int]:
    """Return the apparent missing-value codes in a column, each with its number of rows.

    The k most extreme distinct values at one end count as codes if all look like codes, one of them
    is repeated, and they lie apart from the other values.
    """
    if not len(values):
        return {}
    ends = (-1, values.min(), _LOW_CODE), (1, values.max(), _HIGH_CODE)
    suspects = [(sign, pattern) for sign, end, pattern in ends if pattern.fullmatch(_digits(end))]
    if not suspects:  # the usual case, which needs no sort
        return {}
    levels, counts = np.unique(values, return_counts=True)
    found: dict[np.number, int] = {}
    for sign, pattern in suspects:
        # Mirror the low end, so that the candidates are always the last and largest values.
        ordered = levels[::sign]
        sizes = counts[::sign]
        ascending = sign * ordered.astype(float)
        n_codes = 0
        for k in range(1, min(_MOST_CODES, len(levels) - 2) + 1):
            if not pattern.fullmatch(_digits(ordered[-k])):
                break
            if sizes[-k:].max() > 1 and (
                _is_separated(ascending, sizes, k)
                or (sign < 0 and _are_isolated_negatives(levels, counts, k))
            ):
                n_codes = k
        if n_codes:
            found |= zip(ordered[-n_codes:], sizes[-n_codes:].tolist(), strict=True)
    return dict(sorted(found.items())) if len(found) < len(levels) else {}


def _is_separated(levels: np.ndarray, counts: Ints, k: int) -> bool:
    """Tell whether the k highest values lie beyond a gap, unlike a top-code or a natural tail."""
    rest = levels[:-k]
    code = levels[-k]
    count = counts[-k:].sum()
    gap = code - rest[-1]
    # The gap must be at least four times the usual spacing of the values just below it.
    if gap < 4 * np.median(np.diff(rest[-7:])):
        return False
    if abs(code) < 10 and (count < _MANY_ROWS or counts[-k - 1] < _MANY_ROWS):
        return False  # a count variable often has such gaps in its tail
    if gap >= rest[-1] - rest[0]:
        return True
    # A gap narrower than the data's range is suspect only if it should hold many rows, judging by
    # the rows in an equally wide interval below it, or by the frequency of the codes.
    below = counts[:-k][rest > rest[-1] - gap].sum()
    return bool(count >= _MANY_ROWS and (below >= 20 or count * gap >= 8 * abs(rest[-1]) > 0))


def _are_isolated_negatives(levels: np.ndarray, counts: Ints, k: int) -> bool:
    """Tell whether the k lowest values are negative codes in an otherwise non-negative column."""
    rest = levels[k:].astype(float)
    if rest[0] < 0:
        return False
    if rest[0] - levels[k - 1] >= 4 * max(rest[1] - rest[0], 1):
        return True
    if rest[-1] < -4 * float(levels[0]) or counts[:k].sum() < _MANY_ROWS * (2 * k - 1):
        return False
    if levels[k - 1 : k + 2].tolist() != [-1, 0, 1]:
        return True
    # -1 adjoins 0 and 1, so it may be a real value. Call it a code only if its count is far from
    # what the counts of 1 and 0 suggest, extrapolated geometrically.
    minus_one, zero, one = counts[k - 1 : k + 2].astype(float)
    expected = zero * min(zero / one, 1)
    return not expected / 2.5 - 2 * np.sqrt(expected) <= minus_one <= 2 * zero + _MANY_ROWS


def _numbers(column: Column) -> np.ndarray | None:
    if column.is_labels:
        numbers = [as_number(label) for label in column.values.categories]
        return None if None in numbers else np.array(numbers, dtype=float)[column.values.codes]
    return None if column.is_dates or column.values.dtype == bool else column.values


def _digits(value: np.number) -> str:
    return np.format_float_positional(value, trim="-") if value.dtype.kind == "f" else str(value)  # type: ignore[arg-type]
