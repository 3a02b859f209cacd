"""One way to read columns by name from every kind of table."""

import copy
import keyword
import unicodedata
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v1 as narwhals
import numpy as np
import pandas as pd

from isoate._util.arrays import Ints
from isoate._util.findings import counted, listed, nearest, shown
from isoate.exceptions import DataError, FormulaError, OptionError


class Source:
    """A pandas or polars frame, an Arrow table, a record array or a dict of arrays."""

    def __init__(self, data: Any) -> None:
        # Whether the rows have a pandas index, against which other arrays are checked.
        self.labelled = isinstance(data, pd.DataFrame)
        if isinstance(data, pd.DataFrame):
            self.names = list(data.columns)
            self.index = data.index
        elif isinstance(data, Mapping) and data:
            data = dict(data)
            self.names = list(data)
            self.index = common_index(data)
            self.labelled = any(isinstance(each, pd.Series) for each in data.values())
        else:
            self.names = _column_names(data)
            self.index = pd.RangeIndex(len(data))
        self._data = data
        # Set once a match holds this copy. An unknown column may then have been added since.
        self.is_matched = False

    @classmethod
    def copy_of(cls, data: Any) -> "Source":
        """Copy a table, so that the user's later edits cannot change columns that we read later."""
        cls(data)  # check that it is a table before copying it
        return cls(copy.deepcopy(dict(data) if isinstance(data, Mapping) else data))

    def find(self, name: Any) -> Any:
        """Return the column label that a name in a formula means, or None."""
        if name in self.names:
            return name
        # Python normalises identifiers: a micro sign in a formula arrives as a Greek mu.
        for label in self.names:
            if isinstance(label, str) and unicodedata.normalize("NFKC", label) == name:
                return label
        return None

    def column(self, name: Any) -> Any:
        """Return one column, in the type that the user's table has."""
        if name not in self.names:
            raise self.not_found(name, in_formula=False)
        if self.names.count(name) > 1:
            raise DataError(
                f"A column in use must have its own name; {self.names.count(name)} columns "
                f"are named {shown(name)}. Rename or drop the extra ones."
            )
        return self._data[name]

    def frame(self) -> pd.DataFrame:
        """Return the whole table in pandas."""
        data = as_pandas(self._data)
        if isinstance(data, Mapping):
            columns = {name: as_pandas(values) for name, values in data.items()}
            return pd.DataFrame({n: getattr(v, "array", v) for n, v in columns.items()}, self.index)
        return data if isinstance(data, pd.DataFrame) else pd.DataFrame(data)

    def aligned(self, role: str, values: Any) -> Any:
        """Check that an array has the table's length and row index, and return it."""
        index = common_index({role: values})
        if len(index) != len(self.index):
            raise DataError(
                f"{role} must have one value for each of the data's "
                f"{counted(len(self.index))}; found {len(index):,}."
            )
        if self.labelled and _has_index(values) and not index.equals(self.index):
            raise _index_mismatch_error("the data", role)
        return values

    def select(self, subset: Any) -> Ints:
        """Turn a row mask or a list of row labels into positions."""
        if isinstance(subset, str) or np.ndim(subset) != 1:
            raise OptionError(
                f"subset must be a boolean mask or a list of row labels; found "
                f"{shown(subset)}. Write, for example, subset=data['age'] > 30."
            )
        values = pd.Series(as_pandas(subset))
        if pd.api.types.infer_dtype(values) == "boolean":
            self.aligned("subset", subset)
            if values.isna().any():
                raise OptionError(
                    f"subset must be True or False in every row; it is missing in "
                    f"{counted(values.isna().sum())}. Use subset.fillna(False)."
                )
            return np.flatnonzero(values.to_numpy(bool))
        if values.duplicated().any() or not values.isin(self.index).all():
            raise OptionError(
                "subset must be a boolean mask or distinct row labels of the data; found "
                f"{listed(values)}. For a mask of 0 and 1, use subset.astype(bool)."
            )
        return np.flatnonzero(self.index.isin(values))

    def not_found(self, name: Any, in_formula: bool = True) -> FormulaError:
        """Build the error for an unknown column name, with its likely cause."""
        advice = self._advice(name, in_formula)
        if self.is_matched:
            advice += (
                " A match keeps the data as they were. If you added the column later, match again "
                "or pass its values."
            )
        return FormulaError(f"The data have no column {shown(name)}. {advice}")

    def _advice(self, name: Any, in_formula: bool) -> str:
        labels = [str(label) for label in self.names]
        if name in self.index.names:
            return "It is in the row index. Use data.reset_index()."
        if isinstance(self._data, pd.DataFrame):
            top = self._data.head(10).reset_index(allow_duplicates=True).to_numpy().ravel()
            if any(isinstance(cell, str) and cell.strip() == name for cell in top):
                return (
                    "That name stands in a row of the data, so the file seems to have a "
                    "title above its header. Read it with skiprows= or header=."
                )
        for separator in (";", "\t", "|", ","):
            if any(name in _header_names(label, separator) for label in labels):
                return (
                    f"It is part of one long column name, so the file's separator seems to "
                    f"be {separator!r}. Read it with sep={separator!r}, and with "
                    "decimal=',' if its numbers have decimal commas."
                )
        by_text = dict(zip(labels, self.names, strict=True))
        close = [by_text[text] for text in nearest(name, labels)]
        if close:
            return (
                f"Did you mean {' or '.join(map(_as_in_formula if in_formula else shown, close))}?"
            )
        return f"The columns are {listed(self.names, most=10)}."


def _header_names(label: str, separator: str) -> list[str]:
    """Split a column name that holds a whole header line; empty if it does not."""
    parts = [part.strip(' "') for part in label.split(separator)]
    return parts if len(parts) > 1 else []


def as_pandas(values: Any) -> Any:
    """Convert another library's frame or column, such as polars' or Arrow's; leave the rest."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.ArrowDtype):
        column = narwhals.from_native(values, series_only=True)
        return _from_arrow(column.to_arrow()).set_axis(values.index).rename(values.name)
    if isinstance(values, pd.DataFrame | pd.Series):
        return values
    found = narwhals.from_native(values, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(found, narwhals.DataFrame):
        return pd.DataFrame({name: as_pandas(found[name].to_native()) for name in found.columns})
    if not isinstance(found, narwhals.Series):
        return values
    if found.dtype in (narwhals.Int128, narwhals.UInt128, narwhals.Object):  # Arrow lacks these
        return pd.Series(found.to_list(), name=found.name, dtype=object)
    if found.dtype == narwhals.Categorical and found.implementation.is_polars():
        # polars shares one set of levels among all columns, in order of first appearance. Going
        # through strings gives this column its own levels, sorted.
        return as_pandas(found.cast(narwhals.String).to_native()).astype("category")
    # Pass an Arrow column as it is: to_arrow() joins its chunks, which fails if a level is null.
    column = _from_arrow(values if found.implementation.is_pyarrow() else found.to_arrow())
    column = column.rename(found.name)
    return column.cat.as_ordered() if found.dtype == narwhals.Enum else column


def _from_arrow(array: Any) -> pd.Series:
    import pyarrow  # slow to import

    if pyarrow.types.is_dictionary(array.type):
        of_chunks = [chunk.dictionary for chunk in getattr(array, "chunks", [array])]
        if any(each.null_count for each in of_chunks):  # pandas allows no null among the levels
            levels = pyarrow.concat_arrays(of_chunks).drop_null().unique().to_pylist()
            return pd.Series(pd.Categorical(array.to_pylist(), levels, array.type.ordered))
        # pyarrow 15 cannot convert unsigned codes.
        signed = pyarrow.dictionary(pyarrow.int64(), array.type.value_type, array.type.ordered)
        array = array.cast(signed)
    # Integers with a null would become floats, which cannot hold long identifiers exactly.
    nullable = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    return array.to_pandas(
        date_as_object=False, types_mapper=nullable.get if array.null_count else None
    )


def common_index(arrays: Mapping[Any, Any]) -> pd.Index:
    """Check that some arrays have the same length and row index, and return that index."""
    lengths = {}
    for name, values in arrays.items():
        if hasattr(values, "toarray"):
            raise DataError(f"{name} must be dense; found a sparse matrix. Pass {name}.toarray().")
        if isinstance(values, str | Mapping | set) or not hasattr(values, "__len__"):
            raise DataError(
                f"{name} must be an array with one value a row; found {shown(values)}."
                + (" To use column names, call from_formula." if isinstance(values, str) else "")
            )
        lengths[name] = len(values) if getattr(values, "ndim", 1) else 1
    if len(set(lengths.values())) > 1:
        found = listed((f"{name}: {n:,}" for name, n in lengths.items()), quote=False)
        raise DataError(f"All arrays must have the same number of rows; found {found}.")
    labelled = [(name, each.index) for name, each in arrays.items() if _has_index(each)]
    for name, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise _index_mismatch_error(labelled[0][0], name)
    return labelled[0][1] if labelled else pd.RangeIndex(next(iter(lengths.values())))


def _has_index(values: Any) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)


def _index_mismatch_error(first: str, second: str) -> DataError:
    return DataError(
        f"{first} and {second} must have the same row index, in the same order; theirs "
        "differ. Align them with .loc, or pass .to_numpy() to pair rows by position."
    )


def _as_in_formula(name: object) -> str:
    plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return repr(name) if plain else f"Q({name!r})"


def _column_names(data: Any) -> list[Any]:
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    frame = narwhals.from_native(data, eager_only=True, pass_through=True)
    if isinstance(frame, narwhals.DataFrame):
        return frame.columns
    advice = "Read a file, or collect a lazy frame, first."
    if isinstance(data, list | tuple):
        advice = "A list of imputed data sets goes to isoate.match; or fit each, and call pool."
    raise DataError(
        "data must be a pandas or polars DataFrame, an Arrow table or a dict of arrays; "
        f"found {'an empty dict' if isinstance(data, Mapping) else type(data).__name__}. " + advice
    )
