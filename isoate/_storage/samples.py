"""Write and read a sample and a score's rule. Every key is literal, so a rename breaks no file."""

from typing import Any

import numpy as np
import pandas as pd

from isoate import exceptions
from isoate._calibration.terms import Atom, Term
from isoate._data.columns.read import Column
from isoate._data.formula.encoder import Encoder
from isoate._data.formula.gaps import Fill
from isoate._data.sample import Basis, DesignMatrix, Names, Rows, Sample, Units
from isoate._data.stand_ins import StandIns, Transfer
from isoate._data.variables import ExactStrata, Variable, Variables, plain_variables
from isoate._records.score_rule import ScoreRule
from isoate._storage import version3
from isoate._storage.envelope import Content
from isoate._storage.plain import pack_index, unpack_index
from isoate._util.findings import Finding

_KINDS: dict[Any, Any] = {
    **{name: getattr(exceptions, name) for name in exceptions.__all__},
    "BalanceWarning and SpecificationWarning": exceptions._BalanceAndSpecificationWarning,
    None: None,
}
# The keys of the records whose fields are saved as they are.
_NAMES = "treatment", "arms", "formula", "weights", "groups", "survey_strata"
_RULE = "center", "slopes", "intercept", "link", "edges", "levels", "strata", "kept"
_BASIS = "center", "spread", "transform"
_NOTE = "cause", "remedy", "row", "brief", "anonymous", "code"


def _fields(record: Any, *keys: str) -> Content:
    return {key: getattr(record, key) for key in keys}


def write_sample(sample: Sample) -> Content:
    """Describe a sample, without the user's table."""
    encoder = sample.encoder
    exact = sample.exact
    is_plain = encoder.terms is None and exact is None
    return {
        "treated": sample.treated,
        "design": _write_design(sample.design),
        "variables": None if is_plain else _write_variables(sample.variables),
        "adjusters": sample.adjusters and _write_design(sample.adjusters),
        "weights": sample.weights,
        "score": sample.score,
        "units": _write_units(sample.units),
        "with_target": sample.with_target and write_sample(sample.with_target),
        "exact": exact
        and {
            "variables": _write_variables(exact.variables),
            "combinations": exact.combinations,
            "of_row": exact.of_row,
        },
        "rows": write_rows(sample.rows),
        "names": write_names(sample.names),
        "encoder": {
            **_fields(encoder, "inputs", "kept", "terms", "is_trusted"),
            "columns": [(key, write_column(column)) for key, column in encoder.columns.items()],
            "fills": [(key, fill.value, fill.flag) for key, fill in encoder.fills.items()],
        },
        "notes": write_notes(sample.notes),
    }


def read_sample(saved: Content) -> Sample:
    """Undo :func:`write_sample`."""
    design = _read_design(saved["design"])
    encoder = saved["encoder"]
    exact = saved["exact"]
    variables = saved["variables"] and _read_variables(saved["variables"])
    with_target = saved.get("with_target")
    return Sample(
        saved["treated"],
        design,
        variables or plain_variables(design.names, design.columns),
        saved["adjusters"] and _read_design(saved["adjusters"]),
        saved["weights"],
        _read_units(saved["units"]),
        exact
        and ExactStrata(
            _read_variables(exact["variables"]), exact["combinations"], exact["of_row"]
        ),
        read_rows(saved["rows"]),
        read_names(saved["names"]),
        Encoder(
            encoder["inputs"],
            encoder["kept"],
            encoder["terms"],
            {key: read_column(column) for key, column in encoder["columns"]},
            {key: Fill(value, flag) for key, value, flag in encoder["fills"]},
            is_trusted=encoder.get("is_trusted", True),
        ),
        read_notes(saved["notes"]),
        score=saved.get("score"),
        with_target=with_target and read_sample(with_target),
    )


def _write_units(units: Units) -> Content:
    stand_ins = units.stand_ins
    return {
        **_fields(units, "count", "of_row", "strata", "adjusts_single"),
        "crossed": units.crossed and (units.crossed.count, units.crossed.of_row),
        "stand_ins": stand_ins
        and {
            "rows": write_rows(stand_ins.rows),
            "units": _write_units(stand_ins.units),
            "by_row": (stand_ins.treated, stand_ins.exact, stand_ins.weights, stand_ins.places),
            "transfers": [
                (x.takers, x.givers, x.columns, x.strata, x.ridges, x.keeps_own, x.coefficients)
                for x in stand_ins.transfers
            ],
        },
    }


def _read_units(saved: Content) -> Units:
    crossed = saved.get("crossed")
    stand_ins = saved.get("stand_ins")
    if stand_ins:
        stand_ins = StandIns(
            read_rows(stand_ins["rows"]),
            _read_units(stand_ins["units"]),
            *stand_ins["by_row"],
            transfers=[Transfer(*each) for each in stand_ins["transfers"]],
        )  # type: ignore[misc]
    return Units(
        saved["count"],
        saved["of_row"],
        saved["strata"],
        saved.get("adjusts_single", False),
        crossed and Units(*crossed),
        stand_ins,
    )


def write_rows(rows: Rows) -> Content:
    """Describe which rows are in use."""
    return {"given": pack_index(rows.given), "positions": rows.positions}


def read_rows(saved: Content) -> Rows:
    """Undo :func:`write_rows`."""
    return Rows(unpack_index(saved["given"]), saved["positions"])


def write_names(names: Names) -> Content:
    """Describe the user's names."""
    return _fields(names, *_NAMES)


def read_names(saved: Content) -> Names:
    """Undo :func:`write_names`."""
    return Names(**{key: saved[key] for key in _NAMES})


def write_notes(notes: tuple[Finding, ...]) -> list[Content]:
    """Describe each finding. Its subject may name a private level, and is left out."""
    names = {kind: name for name, kind in _KINDS.items()}
    return [{"kind": names[note.kind], **_fields(note, *_NOTE)} for note in notes]


def read_notes(saved: list[Content]) -> tuple[Finding, ...]:
    """Undo :func:`write_notes`."""
    return tuple(
        Finding(
            x["cause"],
            _KINDS[x["kind"]],
            x["remedy"],
            row=x["row"],
            brief=x.get("brief", ""),
            anonymous=_anonymous(x),
            code=x.get("code", ""),
        )
        for x in saved
    )


def _anonymous(saved: Content) -> str:
    """Return a note without labels or values. An older file did not mark those that have any."""
    if "anonymous" in saved:
        return saved["anonymous"]
    quotes_data = saved["row"] or version3.QUOTES_DATA.search(saved["cause"])
    return "A note on some rows' labels or values went with the rows." if quotes_data else ""


def write_rule(rule: ScoreRule) -> Content:
    """Describe a fitted score."""
    return {**_fields(rule, *_RULE), "terms": write_terms(rule.terms)}


def read_rule(saved: Content) -> ScoreRule:
    """Undo :func:`write_rule`."""
    return ScoreRule(**{key: saved[key] for key in _RULE}, terms=read_terms(saved["terms"]))


def write_terms(terms: tuple[Term, ...]) -> list[tuple[Any, ...]]:
    """List each term's atoms, its arm and its group."""
    return [([(a.variable, a.kind, a.knot) for a in x.atoms], x.arm, x.group) for x in terms]


def read_terms(saved: list[tuple[Any, ...]]) -> tuple[Term, ...]:
    """Undo :func:`write_terms`."""
    return tuple(Term(tuple(Atom(*each) for each in atoms), *rest) for atoms, *rest in saved)


def _write_variables(variables: Variables) -> list[tuple[Any, ...]]:
    return [(each.name, each.code, each.values, each.levels, each.sources) for each in variables]


def _read_variables(saved: list[tuple[Any, ...]]) -> Variables:
    return [Variable(*each) for each in saved]


def _write_design(design: DesignMatrix) -> Content:
    return {
        **_fields(design, "columns", "names", "sources"),
        "basis": _fields(design.basis, *_BASIS),
    }


def _read_design(saved: Content) -> DesignMatrix:
    basis = Basis(*(saved["basis"][key] for key in _BASIS))
    return DesignMatrix(saved["columns"], saved["names"], basis, saved["sources"])


def write_column(column: Column) -> Content:
    """Describe a column that has no missing value."""
    values = pack_index(pd.Index(column.values))
    return {**_fields(column, "name", "is_text", "is_half"), "values": values}


def read_column(saved: Content) -> Column:
    """Undo :func:`write_column`."""
    index = unpack_index(saved["values"])
    is_numbers = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf"
    values = index.to_numpy() if is_numbers else index.array
    complete = np.zeros(len(index), dtype=bool)
    return Column(saved["name"], values, complete, saved["is_text"], is_half=saved["is_half"])
