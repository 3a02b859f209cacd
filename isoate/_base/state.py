"""The saved form of a result: a versioned dict of built-in values.

The keys of version 1 are the field names of the records. To rename or reshape a field,
raise ``FORMAT_VERSION`` and convert older states at the top of :func:`restore`.
"""

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from isoate import __version__, exceptions
from isoate._base.plain import from_plain, pack_index, to_plain, unpack_index
from isoate._data.basis import Basis
from isoate._data.columns.read import Column
from isoate._data.formula.encoder import Encoder
from isoate._data.sample import Design, Names, Rows, Sample
from isoate._estimation.rule import ScoreRule
from isoate._inference.record import Fit, IsotonicDetails, Partition
from isoate._util.notes import Note
from isoate.exceptions import StorageError

FORMAT_VERSION = 1
_PARTS = {"rule": ScoreRule, "partition": Partition, "isotonic": IsotonicDetails}


def capture(sample: Sample, fit: Fit, derived: dict[str, Any]) -> dict[str, Any]:
    """Return the state. ``derived`` holds figures that were computed on demand."""
    encoder = sample.encoder
    saved_sample = {
        **_fields(sample, "source", "notes"),
        "design": _pack_design(sample.design),
        "adjusters": sample.adjusters and _pack_design(sample.adjusters),
        "rows": {"given": pack_index(sample.rows.given), "positions": sample.rows.positions},
        "names": _fields(sample.names),
        "encoder": {
            **_fields(encoder, "coder"),
            "columns": [(key, _pack_column(column)) for key, column in encoder.columns.items()],
        },
    }
    saved_fit = {
        **_fields(fit),
        **{name: getattr(fit, name) and _fields(getattr(fit, name)) for name in _PARTS},
        "notes": [(note.text, note.category and note.category.__name__) for note in fit.notes],
    }
    content = to_plain({"sample": saved_sample, "fit": saved_fit, "derived": derived})
    return {"format_version": FORMAT_VERSION, "isoate_version": __version__, **content}


def restore(state: Any) -> tuple[Sample, Fit, dict[str, Any]]:
    """Undo :func:`capture`."""
    version = state.get("format_version") if isinstance(state, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StorageError(
            f"This result was saved in format version {version} by a newer isoate "
            f"({state.get('isoate_version')}); isoate {__version__} reads up to version "
            f"{FORMAT_VERSION}. Upgrade isoate to open it."
        )
    try:
        state = from_plain(state)
        return (_restore_sample(state["sample"]), _restore_fit(state["fit"]), state["derived"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise StorageError(
            f"This saved result is damaged ({type(error).__name__}: {error}). Fit and save again."
        ) from None


def _restore_sample(saved: dict[str, Any]) -> Sample:
    columns = {key: _unpack_column(column) for key, column in saved["encoder"]["columns"]}
    parts: dict[str, Any] = {
        "design": _unpack_design(saved["design"]),
        "adjusters": saved["adjusters"] and _unpack_design(saved["adjusters"]),
        "rows": Rows(unpack_index(saved["rows"]["given"]), saved["rows"]["positions"]),
        "names": Names(**saved["names"]),
        "encoder": Encoder(**saved["encoder"] | {"columns": columns}),
        "notes": (),
    }
    return Sample(**saved | parts)


def _restore_fit(saved: dict[str, Any]) -> Fit:
    parts: dict[str, Any] = {
        name: saved[name] and record(**saved[name]) for name, record in _PARTS.items()
    }
    notes = tuple(Note(text, name and getattr(exceptions, name)) for text, name in saved["notes"])
    parts["notes"] = notes
    return Fit(**saved | parts)


def _fields(record: Any, *left_out: str) -> dict[str, Any]:
    return {f.name: getattr(record, f.name) for f in fields(record) if f.name not in left_out}


def _pack_design(design: Design) -> dict[str, Any]:
    return {**_fields(design), "basis": _fields(design.basis)}


def _unpack_design(saved: dict[str, Any]) -> Design:
    return Design(saved["columns"], saved["names"], Basis(**saved["basis"]))


def _pack_column(column: Column) -> dict[str, Any]:
    values = pack_index(pd.Index(column.values))
    return {"name": column.name, "values": values, "is_text": column.is_text}


def _unpack_column(saved: dict[str, Any]) -> Column:
    index = unpack_index(saved["values"])
    is_numbers = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf"
    values = index.to_numpy() if is_numbers else index.array
    return Column(saved["name"], values, np.zeros(len(index), dtype=bool), saved["is_text"])
