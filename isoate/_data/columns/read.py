"""Convert a column of any dtype to one of a few standard types, and find its missing values."""

from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from isoate._data.columns.source import as_pandas
from isoate._util.arrays import Flags, Ints
from isoate._util.findings import counted
from isoate.exceptions import DataError

XPT_ZERO = 16.0**-65
"""pandas reads a zero in a SAS transport (XPT) file as this number, about 5.4e-79."""


@dataclass(frozen=True)
class Column:
    """A column of floats, int64, booleans, categories or dates, with a mask of its missing values.

    Attributes
    ----------
    is_text
        The values were strings, which are held as a Categorical but may still spell numbers.
    blanks
        How many of the missing values were blank strings.
    xpt_zeros
        How many zeros were read as ``XPT_ZERO``.
    is_half
        The values were float16, and are held as float32. float32 itself is not widened, so that
        ``dose > 0.2`` gives what it gives in pandas; ``require_numbers`` widens it.
    sources
        For a formula's term, the raw columns that it was computed from.
    """

    name: str
    values: Any
    missing: Flags
    is_text: bool = False
    blanks: int = 0
    xpt_zeros: int = 0
    is_half: bool = False
    sources: tuple["Column", ...] = ()

    @property
    def is_labels(self) -> bool:
        """Whether the values are a Categorical."""
        return isinstance(self.values, pd.Categorical)

    @property
    def is_dates(self) -> bool:
        """Whether the values are dates or durations."""
        return not self.is_labels and not isinstance(self.values, np.ndarray)

    def as_read(self) -> Any:
        """Return the values for a DataFrame, with a text column as strings again."""
        return np.asarray(self.values, dtype=object) if self.is_text else self.values

    def take(self, rows: Ints | None) -> "Column":
        """Keep some rows; None keeps all."""
        if rows is None:
            return self
        values = self.values[rows]
        if self.is_text:
            values = values.remove_unused_categories()
        sources = tuple(each.take(rows) for each in self.sources)
        return replace(self, values=values, missing=self.missing[rows], sources=sources)


def read_column(name: str, raw: Any) -> Column:
    """Copy a column into a standard type. Small integers become int64, to avoid overflow."""
    series = _as_series(name, raw)
    dtype = series.dtype
    missing = series.isna().to_numpy(bool)
    if isinstance(dtype, pd.CategoricalDtype):
        labels = [_python_label(label) for label in dtype.categories]
        codes = series.cat.codes.to_numpy()
        return _categorical_column(name, codes, labels, ordered=bool(dtype.ordered))
    if types.is_complex_dtype(dtype):
        raise DataError(f"{name!r} must hold real numbers or labels; found complex numbers.")
    if types.is_bool_dtype(dtype):
        return Column(name, series.to_numpy(bool, copy=True, na_value=False), missing)
    if types.is_integer_dtype(dtype) and not (dtype.kind == "u" and dtype.itemsize == 8):
        return Column(name, series.to_numpy(np.int64, copy=True, na_value=0), missing)
    if types.is_float_dtype(dtype):
        size = getattr(dtype, "subtype", dtype).itemsize  # a sparse dtype has no size
        values = series.to_numpy(np.float32 if size < 8 else float, copy=True, na_value=np.nan)
        return Column(
            name, values, np.isnan(values), xpt_zeros=restore_zeros(values), is_half=size == 2
        )
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return Column(name, series.array.copy(), missing)
    if types.infer_dtype(series) in ("timedelta", "timedelta64"):
        return Column(name, pd.to_timedelta(series).array, missing)
    return _from_objects(name, series)


def restore_zeros(values: np.ndarray) -> int:
    """Replace ``XPT_ZERO`` by zero in place, and return the number of changes."""
    if values.dtype != np.float64:
        return 0
    found = values == XPT_ZERO
    count = int(np.count_nonzero(found))
    if count:
        values[found] = 0.0
    return count


def decoded(value: Any) -> Any:
    """Turn bytes, alone or in a built-in container, into their text."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")  # distinct labels stay distinct
    if type(value) is dict:
        return {decoded(key): decoded(each) for key, each in value.items()}
    return type(value)(map(decoded, value)) if type(value) in (list, tuple, set) else value


def check_finite(name: str, values: np.ndarray) -> None:
    """Refuse infinities, and numbers whose squares would overflow."""
    if not values.size or (float(values.min()) > -1e100 and float(values.max()) < 1e100):
        return
    count = np.count_nonzero(np.isinf(values))
    if count:
        raise DataError(
            f"{name!r} must be finite; it is infinite in {counted(count)}. The log of zero "
            "and division by zero do this. Recode or drop those rows."
        )
    raise DataError(
        f"{name!r} must stay below 1e100 in size; found {np.abs(values).max():.3g}. "
        "Rescale it, or set missing-value codes to NaN."
    )


def check_identifiers(column: Column) -> None:
    """Raise if float identifiers are so large that consecutive integers are rounded together."""
    values = column.values
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    if np.spacing(largest) > 1:
        raise DataError(
            f"{column.name!r} holds identifiers up to {largest:.3g} as {values.dtype}, in which "
            "neighbouring ones merge. Read the file again with that column as text, or with "
            "dtype='Int64'."
        )


def _as_series(name: str, raw: Any) -> pd.Series:
    raw = as_pandas(raw)
    if isinstance(raw, pd.DataFrame) and raw.shape[1] == 1:
        return as_pandas(raw.iloc[:, 0])
    if isinstance(raw, list | tuple):
        raw = np.array(raw, dtype=object)
    shape = np.shape(raw)
    if len(shape) == 2 and shape[1] == 1:
        raw = raw[:, 0] if isinstance(raw, np.ma.MaskedArray) else np.asarray(raw)[:, 0]
    elif len(shape) != 1:
        raise DataError(
            f"{name!r} must be a single column; found the shape {shape}. Pass one column, or "
            "give each of several covariates a name of its own."
        )
    if isinstance(raw, np.ndarray) and not raw.dtype.isnative:
        raw = raw.astype(raw.dtype.newbyteorder("="))
    return pd.Series(raw, copy=False)


def _python_label(label: Any) -> Any:
    """Convert a label to a built-in bool, int, float or str."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    is_whole_decimal = isinstance(label, Decimal) and label == label.to_integral_value()
    if isinstance(label, Integral) or (is_whole_decimal and abs(label) < 10**40):
        return int(label)
    if isinstance(label, Real | Decimal):
        return float(label)
    return decoded(label) if isinstance(label, bytes) else str(label)


def _from_objects(name: str, series: pd.Series) -> Column:
    """Read a column of Python objects as text, booleans, integers or floats."""
    try:
        codes, uniques = _factorized(series)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} must hold one number or label a row; found lists or other containers."
        ) from None
    labels = [_python_label(label) for label in uniques]
    kinds = set(map(type, labels))
    if str in kinds or (kinds == {int} and max(map(abs, labels)) >= 2**63):
        return _categorical_column(name, codes, labels, is_text=True)
    dtype = bool if kinds == {bool} else np.int64 if kinds == {int} else np.float64
    # A missing value has the code -1, which picks the 0 at the end.
    values = np.array([*labels, 0], dtype=dtype)[codes]
    return Column(name, values, codes < 0, xpt_zeros=restore_zeros(values))


def _factorized(series: pd.Series) -> tuple[Ints, pd.Index]:
    try:
        return pd.factorize(series)
    except TypeError:  # Stata's missing values cannot be hashed
        is_missing = np.array([isinstance(value, StataMissingValue) for value in series])
        return pd.factorize(series.mask(is_missing))


def _categorical_column(
    name: str, codes: Ints, labels: list[Any], is_text: bool = False, ordered: bool = False
) -> Column:
    """Build a categorical column, in which equal labels are merged and blank ones are missing."""
    zeros = 0
    if XPT_ZERO in labels:
        zeros = int(np.count_nonzero(codes == labels.index(XPT_ZERO)))
        labels = [0.0 if label == XPT_ZERO else label for label in labels]
    kept = [each for each in dict.fromkeys(labels) if not isinstance(each, str) or each.strip()]
    if is_text:
        kept.sort(key=str)
    position = {label: code for code, label in enumerate(kept)}
    recoded = np.array([position.get(label, -1) for label in labels] + [-1])[codes]
    values = pd.Categorical.from_codes(recoded, pd.Index(kept, dtype=object), ordered=ordered)
    blanks = int(np.count_nonzero(recoded < 0) - np.count_nonzero(codes < 0))
    return Column(name, values, recoded < 0, is_text, blanks, zeros)
