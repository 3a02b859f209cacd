"""Covariates from terms or from an array, behind one interface."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.columns.codes import code_notes
from isoate._data.columns.read import Column, restore_zeros
from isoate._data.columns.source import Source, as_pandas
from isoate._data.columns.text import zero_notes
from isoate._data.formula.coding import Coded, Coder, check_width
from isoate._data.formula.factors import Scope
from isoate._data.formula.parse import Term
from isoate._util.arrays import Flags, Floats, Ints, by_variable
from isoate._util.notes import listed
from isoate.exceptions import DataError


class TermCovariates:
    """Covariates that a formula's terms describe."""

    def __init__(self, terms: Sequence[Term], scope: Scope) -> None:
        self.coder = Coder(terms, scope)
        self.columns = {key: scope.columns[key] for key in self.coder.keys}

    def unlearnt(self) -> "TermCovariates":
        """Return covariates that can be coded on other rows."""
        twin = copy.copy(self)
        twin.coder, twin.columns = self.coder.unlearnt(), dict(self.columns)
        return twin

    def missing(self) -> dict[str, Flags]:
        """Mark the missing values of each column."""
        return {column.name: column.missing for column in self.columns.values()}

    def kept_columns(self, rows: Ints | None) -> dict[Any, Column]:
        """Return the raw columns on some rows."""
        return {key: column.take(rows) for key, column in self.columns.items()}

    def code(self, rows: Ints | None) -> Coded:
        """Return the design columns on some complete rows."""
        return self.coder.learn(self.kept_columns(rows))


class TableCovariates(TermCovariates):
    """Every column of a table, where some hold labels."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._names = {f"Q({name!r})": name for name in frame.columns}
        super().__init__([(code,) for code in self._names], Scope(Source(frame), {}))

    def code(self, rows: Ints | None) -> Coded:
        """Return the design columns, under the table's own names."""
        coded = super().code(rows)
        names = coded.names
        for code, name in self._names.items():
            names = [name + n[len(code) :] if n.startswith(code) else n for n in names]
        return replace(coded, names=names)


class MatrixCovariates:
    """Covariates that are numbers already."""

    def __init__(self, matrix: Floats, names: list[str]) -> None:
        self.matrix, self.names = matrix, names
        self._zeros = list(map(restore_zeros, matrix))

    def missing(self) -> dict[str, Flags]:
        """Mark the missing values of each column that has any."""
        return {
            name: np.isnan(values)
            for name, values in zip(self.names, self.matrix, strict=True)
            if values.size and np.isnan(values.min())
        }

    def code(self, rows: Ints | None) -> Coded:
        """Return the columns on some complete rows."""
        matrix = self.matrix if rows is None else self.matrix.take(rows, axis=1)
        notes, code_rows = [], {}
        complete = np.zeros(matrix.shape[1], dtype=bool)
        for name, values, zeros in zip(self.names, matrix, self._zeros, strict=True):
            found, mask = code_notes(Column(name, values, complete))
            notes += zero_notes(name, zeros) + found
            if mask is not None:
                code_rows[name] = mask
        return Coded(matrix, self.names, notes, code_rows)


Covariates = TermCovariates | MatrixCovariates


def as_table(role: str, values: Any, prefix: str = "x") -> tuple[Any, list[str]]:
    """Return an array or frame with two dimensions, and a name for each column."""
    values = as_pandas(values)
    if isinstance(values, pd.Series | pd.Categorical):
        name = getattr(values, "name", None)
        values = pd.DataFrame({f"{prefix}1" if name is None else name: values})
    if isinstance(values, pd.DataFrame):
        check_width(values.shape[1])
        names = [str(name) for name in values.columns]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise DataError(
                f"Each column of {role} must have its own name; {listed(sorted(repeated))} "
                "is repeated. Rename or drop the extra ones."
            )
    else:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
        if values.ndim not in (1, 2):
            raise DataError(f"{role} must have 1 or 2 dimensions; found {values.ndim}.")
        values = values[:, None] if values.ndim == 1 else values
        check_width(values.shape[1])
        names = [f"{prefix}{number + 1}" for number in range(values.shape[1])]
    if not names:
        raise DataError(f"{role} must have at least one column; found none.")
    return values, names


def array_covariates(
    role: str, values: Any, prefix: str = "x", as_terms: bool = False
) -> Covariates:
    """Read an array or a table whose every column is a covariate."""
    table, names = as_table(role, values, prefix)
    dtypes = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    if not as_terms and all(
        isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes
    ):
        numbers = table.to_numpy(float) if isinstance(table, pd.DataFrame) else table
        return MatrixCovariates(by_variable(numbers), names)
    return TableCovariates(pd.DataFrame(table).set_axis(names, axis=1))
