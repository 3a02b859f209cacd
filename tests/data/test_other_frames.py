"""Polars and Arrow give what pandas gives."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import isoate
from tests.support import fit, small_frame

LEVELS = ["low", "mid", "high", "top"]  # not in the alphabet's order
BIG = 10**17
DAYS = pd.date_range("2020-01-01", periods=4, freq="YS")
# Four values, with their dtype in pandas and in Polars.
COLUMNS = {
    **{
        name: ([1, 2, 5, 100], name, getattr(pl, name))
        for name in ("Int8", "Int16", "Int32", "UInt8", "UInt16", "UInt32", "Float32", "Float64")
    },
    "long": ([BIG, BIG + 1, BIG + 2, BIG + 3], "Int64", pl.Int64),
    "unsigned": ([2**63 + at for at in range(4)], "UInt64", pl.UInt64),
    "Int128": ([BIG**2 + at for at in range(4)], object, pl.Int128),
    "decimal": ([Decimal(BIG + at) for at in range(4)], object, pl.Decimal(20, 0)),
    "cents": ([Decimal(f"1.{at}5") for at in range(4)], object, pl.Decimal(5, 2)),
    "boolean": ([True, False, True, False], "boolean", pl.Boolean),
    "text": (LEVELS, object, pl.String),
    "bytes": ([each.encode() for each in LEVELS], object, pl.Binary),
    "category": (LEVELS, "category", pl.Categorical),
    "ordered": (LEVELS, pd.CategoricalDtype(LEVELS, ordered=True), pl.Enum(LEVELS)),
    "date": (list(DAYS.date), "datetime64[ms]", pl.Date),
    "datetime": (list(DAYS), "datetime64[us]", pl.Datetime("us")),
    "zone": (
        list(DAYS.tz_localize("Europe/Berlin")),
        "datetime64[us, Europe/Berlin]",
        pl.Datetime("us", "Europe/Berlin"),
    ),
    "duration": (list(DAYS - DAYS[0]), "timedelta64[us]", pl.Duration("us")),
}


def outcome_of(call):
    try:
        return call()
    except isoate.IsoateError as error:
        return type(error).__name__


def readings(data):
    """Use the column as a category, a number, clusters and periods."""

    def panel():
        model = isoate.DifferenceInDifferences("y ~ on | 1", data, unit="id", time="c")
        return model.fit(n_boot=0, checks=False).group_time().params.round(9).to_dict()

    calls = [
        lambda: fit("y ~ t | x + C(c)", data, flexible=False).index_params.round(9).to_dict(),
        lambda: fit("y ~ t | x + c", data, flexible=False).params.round(9).to_dict(),
        lambda: fit("y ~ t | x", data, flexible=False, groups="c").bse.round(9).to_dict(),
        panel,
    ]
    return list(map(outcome_of, calls))


@pytest.mark.parametrize("kind", COLUMNS)
@settings(max_examples=3)
@given(order=st.permutations(range(4)), blanks=st.sets(st.integers(0, 119), max_size=3))
def test_every_dtype_reads_as_in_pandas(kind, order, blanks):
    values, in_pandas, in_polars = COLUMNS[kind]
    period = np.tile(order, 30)
    column = [None if row in blanks else values[at] for row, at in enumerate(period)]
    base = small_frame(120)[["y", "t", "x"]].assign(id=np.arange(120) // 4)
    base["on"] = (base.id < 10) & (period >= 2)
    frame = base.assign(c=pd.Series(column, dtype=object).astype(in_pandas))
    expected = readings(frame)
    assert isinstance(expected[0], dict)
    assert (
        readings(pl.from_pandas(base).with_columns(c=pl.Series(column, dtype=in_polars)))
        == expected
    )
    if kind != "Int128":
        table = pa.Table.from_pandas(frame).replace_schema_metadata()
        assert readings(table) == expected
        assert readings(table.to_pandas(types_mapper=pd.ArrowDtype)) == expected


def test_a_null_among_a_dictionarys_levels_is_missing(frame):
    labels = [None, *frame.g[1:]]
    table = pa.Table.from_pandas(frame.drop(columns="g"))
    table = table.append_column("g", pa.array(labels).dictionary_encode(null_encoding="encode"))
    expected = fit("y ~ t | x + g", frame.assign(g=labels), flexible=False)
    np.testing.assert_allclose(fit("y ~ t | x + g", table, flexible=False).params, expected.params)


def test_a_polars_category_has_only_its_own_levels(frame):
    data = pl.from_pandas(frame.assign(name=[f"Patient {at}" for at in frame.index]))
    data = data.with_columns(pl.col("name", "g").cast(pl.Categorical))
    assert not fit("y ~ t | x + g", data).notes


def test_identifiers_that_a_float_has_merged_are_refused(frame):
    with pytest.raises(isoate.DataError, match="neighbouring ones merge"):
        fit("y ~ t | x", frame.assign(id=1e17 + frame.index // 2), groups="id")


@pytest.mark.parametrize("nulls", ["mask", "encode"])
@pytest.mark.parametrize("in_pandas", [False, True])
def test_an_arrow_category_may_come_in_chunks_with_levels_of_their_own(nulls, in_pandas):
    rows = small_frame().sort_values("g", ignore_index=True)
    rows["g"] = rows.g.mask(rows.index % 50 == 0)
    chunks = [
        pa.array(rows.g[at : at + 100].tolist(), pa.string(), from_pandas=True).dictionary_encode(
            nulls
        )
        for at in range(0, 400, 100)
    ]
    column = pa.chunked_array(chunks)
    table = pa.table({"y": rows.y, "t": rows.t, "g": column})
    if in_pandas:
        table = rows.assign(g=pd.arrays.ArrowExtensionArray(column))
    np.testing.assert_allclose(fit("y ~ t | g", table).params, fit("y ~ t | g", rows).params)
