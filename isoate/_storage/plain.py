"""Arrays and pandas labels as built-in Python values, which any later library can read."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd


def to_plain(value: Any) -> Any:
    """Replace each array and frame, in any nesting of containers, by a tagged dict."""
    if isinstance(value, np.ndarray):
        return {"$array": value.dtype.str, "shape": value.shape, "bytes": value.tobytes()}
    if isinstance(value, pd.DataFrame):
        columns = [(name, pack_index(pd.Index(values))) for name, values in value.items()]
        return to_plain({"$frame": columns, "index": pack_index(value.index), "attrs": value.attrs})
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: to_plain(each) for key, each in value.items()}
    return type(value)(map(to_plain, value)) if type(value) in (list, tuple) else value


def from_plain(value: Any) -> Any:
    """Undo :func:`to_plain`."""
    if isinstance(value, dict) and "$array" in value:
        return np.frombuffer(value["bytes"], value["$array"]).reshape(value["shape"]).copy()
    if isinstance(value, dict) and "$frame" in value:
        columns = {name: unpack_index(values).array for name, values in from_plain(value["$frame"])}
        frame = pd.DataFrame(columns, unpack_index(from_plain(value["index"])))
        frame.attrs = value["attrs"]
        return frame
    if isinstance(value, dict):
        return {key: from_plain(each) for key, each in value.items()}
    return type(value)(map(from_plain, value)) if type(value) in (list, tuple) else value


def pack_index(index: pd.Index) -> dict[str, Any]:
    """Describe an index of any kind by arrays and built-in values."""
    dtype = index.dtype
    packed = {"names": list(index.names), "dtype": str(index.dtype)}
    if isinstance(index, pd.RangeIndex):
        return {**packed, "range": (index.start, index.stop, index.step)}
    if isinstance(index, pd.MultiIndex):
        return {**packed, "levels": list(map(pack_index, index.levels)), "codes": list(index.codes)}
    if isinstance(index, pd.CategoricalIndex):
        categories = pack_index(index.categories)
        return {**packed, "categories": categories, "codes": index.codes, "ordered": index.ordered}
    if isinstance(index, pd.IntervalIndex):
        ends = [pack_index(index.left), pack_index(index.right)]
        return {**packed, "ends": ends, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {**packed, "ordinals": index.asi8}
    if isinstance(index, pd.DatetimeIndex) and index.tz:
        return {**packed, "utc": index.tz_convert(None).to_numpy(), "zone": str(index.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {**packed, "values": index.to_numpy()}
    return {**packed, "values": [None if value is pd.NA else value for value in index.tolist()]}


def unpack_index(packed: dict[str, Any]) -> pd.Index:
    """Undo :func:`pack_index`."""
    if "range" in packed:
        index = pd.RangeIndex(*packed["range"])
    elif "levels" in packed:
        index = pd.MultiIndex(list(map(unpack_index, packed["levels"])), packed["codes"])
    elif "categories" in packed:
        categories = unpack_index(packed["categories"])
        index = pd.Index(pd.Categorical.from_codes(packed["codes"], categories, packed["ordered"]))
    elif "ends" in packed:
        index = pd.IntervalIndex.from_arrays(*map(unpack_index, packed["ends"]), packed["closed"])
    elif "ordinals" in packed:
        dtype = pd.api.types.pandas_dtype(packed["dtype"])
        index = pd.Index(pd.arrays.PeriodArray(packed["ordinals"], dtype=dtype))
    elif "utc" in packed:
        index = pd.DatetimeIndex(packed["utc"], tz="UTC")
        with suppress(KeyError, ValueError):  # a zone with no portable name stays in UTC
            index = index.tz_convert(packed["zone"])
    else:
        try:
            index = pd.Index(packed["values"], dtype=packed["dtype"], tupleize_cols=False)
        except (TypeError, ImportError, NotImplementedError):  # a dtype that this pandas lacks
            index = pd.Index(packed["values"], tupleize_cols=False)
    return index.set_names(packed["names"])
