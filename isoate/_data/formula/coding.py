"""Code covariates as design columns, from a formula's terms or from an array."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from isoate._data.columns.read import Column, check_finite, restore_zeros
from isoate._data.columns.source import Source, as_pandas
from isoate._data.columns.text import (
    code_notes,
    dates_error,
    label_notes,
    numbers_in,
    numeric_level_notes,
    refuse_numbers_as_levels,
    require_numbers,
    zero_notes,
)
from isoate._data.formula.factors import Factor, Scope, Value
from isoate._data.formula.parse import FormulaTerm
from isoate._util.arrays import Flags, Floats, Ints, by_variable
from isoate._util.findings import Finding, listed
from isoate.exceptions import DataError, FormulaError, LimitError

MAX_COLUMNS = 2000


@dataclass(frozen=True)
class Coded:
    """Design columns, before constant and collinear ones are dropped.

    ``matrix`` has the shape (columns, rows). ``sources`` names the raw columns behind each design
    column. ``code_rows`` maps a raw column to a mask of the rows that seem to hold a missing-value
    code.
    """

    matrix: Floats
    names: list[str]
    sources: list[tuple[str, ...]]
    notes: list[Finding]
    code_rows: dict[str, Flags] = field(default_factory=dict)


def check_width(count: int, cause: str = "") -> None:
    """Refuse a design that is too wide, before it is built."""
    if count > MAX_COLUMNS:
        raise LimitError(
            f"The design may have at most {MAX_COLUMNS:,} columns; this one needs at least "
            f"{count:,}.{cause} Use fewer covariates or coarser categories."
        )


class Coder:
    """Builds the design matrix of some terms: `learn` on the sample, then `apply` to new rows."""

    def __init__(self, terms: Sequence[FormulaTerm], scope: Scope) -> None:
        self.terms = tuple(terms)
        codes = dict.fromkeys(code for term in terms for code in term)
        self.factors = {code: Factor(code, scope) for code in codes}
        self.keys = list(dict.fromkeys(k for f in self.factors.values() for k in f.keys))
        self.levels: dict[str, list[Any]] = {}
        self._design_info: Any = None

    def unlearnt(self) -> "Coder":
        """Return a copy without the levels, knots and means that were taken from the sample."""
        fresh = copy.copy(self)
        fresh.factors = {code: factor.unlearnt() for code, factor in self.factors.items()}
        fresh.levels = {}
        fresh._design_info = None
        return fresh

    def labels(self, name: str, columns: Mapping[Any, Column]) -> pd.Categorical:
        """Evaluate a categorical factor. A level that the sample did not have is an error."""
        labels = _labels(self.factors[name].evaluate(columns))
        return _with_levels(
            name, labels, self.levels[name], "the levels that the model was fitted on"
        )

    def learn(self, columns: Mapping[Any, Column]) -> Coded:
        """Take the levels, contrasts and knots from the sample's rows, and build their design."""
        if not self.terms:
            return Coded(np.empty((0, 1)), [], [], [])
        notes: list[Finding] = []
        data = {}
        # One row of each factor, which is all that patsy needs to choose the contrasts.
        template = {}
        widths = {name: factor.spline_width(columns) for name, factor in self.factors.items()}
        splines = [name for name, width in widths.items() if width]
        # Evaluate splines last. The other factors' widths are then known, so a design that is too
        # wide is refused before any basis is built.
        for name in sorted(self.factors, key=splines.__contains__):
            if splines and name == splines[0]:
                self._check_width(widths)
            value = self.factors[name].evaluate(columns)
            widths[name] = len(value.columns)
            if _is_categorical(value):
                if not value.is_category and value.columns[0].is_labels:
                    notes += numeric_level_notes(value.columns[0])
                data[name] = self._learn_levels(name, value, notes)
                template[name] = patsy.builtins.C(data[name][:1], value.contrast, self.levels[name])
            else:
                data[name] = _numbers(value)
                template[name] = data[name][:1]
        self._check_width(widths)
        code_rows = {}
        for key in self.keys:
            notes += label_notes(columns[key])
            if self._is_used_as_number(key):
                terms_of_key = [name for name, each in self.factors.items() if key in each.keys]
                found, mask = code_notes(columns[key], terms_of_key)
                notes += found
                if mask is not None:
                    code_rows[columns[key].name] = mask
            if columns[key].is_text and self._is_read_as_numbers(key, columns[key]):
                notes.append(Finding(f"The text in {columns[key].name!r} was read as numbers."))
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in self.terms]
        try:
            (self._design_info,) = patsy.design_matrix_builders(
                [[patsy.INTERCEPT, *terms]], lambda: iter([template]), patsy.EvalEnvironment([])
            )
        except (patsy.PatsyError, ValueError, TypeError) as error:
            raise FormulaError(
                f"The categories cannot be coded as asked: {getattr(error, 'message', error)}. "
                "Check the arguments of C() against the levels in the rows used."
            ) from None
        names = self._design_info.column_names[1:]
        check_width(len(names))
        sources = [
            tuple(str(key) for factor in term.factors for key in self.factors[factor.name()].keys)
            for term, span in self._design_info.term_slices.items()
            for _ in range(span.stop - span.start)
        ]
        return Coded(self._build(data), names, sources[1:], notes, code_rows)

    def apply(self, columns: Mapping[Any, Column]) -> Floats:
        """Code new, complete rows."""
        data = {
            name: self.labels(name, columns)
            if name in self.levels
            else _numbers(f.evaluate(columns))
            for name, f in self.factors.items()
        }
        return self._build(data)

    def _learn_levels(self, name: str, value: Value, notes: list[Finding]) -> pd.Categorical:
        labels = _labels(value)
        if value.levels is not None:
            labels = _with_levels(name, labels, list(value.levels), "the levels given to C()")
        used = labels.remove_unused_categories()
        unused = list(labels.categories[~labels.categories.isin(used.categories)])
        if unused:
            text = f"Dropped levels of {name!r} with no rows"
            notes.append(Finding(f"{text}: {listed(unused)}.", anonymous=f"{text}."))
        if len(used.categories) == 1:
            notes.append(Finding(f"Dropped {name!r}: it is constant, with a single level."))
        self.levels[name] = list(used.categories)
        return used

    def _is_used_as_number(self, key: Any) -> bool:
        return any(
            key in factor.number_keys and not (factor.is_bare and name in self.levels)
            for name, factor in self.factors.items()
        )

    def _is_read_as_numbers(self, key: Any, column: Column) -> bool:
        """Tell whether some numeric factor converts this text column to numbers."""
        as_number = any(
            name not in self.levels and (key, False) in factor.inputs.values()
            for name, factor in self.factors.items()
        )
        return as_number and numbers_in(column) is not None

    def _check_width(self, widths: Mapping[str, int]) -> None:
        """Check a lower bound on the number of columns.

        The exact number needs patsy's contrast matrices, whose memory is quadratic in the levels.
        """
        total = 0
        for term in self.terms:
            sizes = [len(self.levels[code]) for code in term if code in self.levels]
            width = math.prod(widths[code] for code in term if code not in self.levels)
            cause = f" {':'.join(term)!r} has {math.prod(sizes):,} levels; is it an identifier?"
            if width > 1:
                cause = f" {':'.join(term)!r} alone is too wide."
            check_width(math.prod(sizes) * width - bool(sizes), cause)
            total += math.prod(size - 1 for size in sizes) * width
        check_width(total)

    def _build(self, data: Mapping[str, Any]) -> Floats:
        # Incomplete rows are gone already, so patsy need not look for them.
        keep_all = patsy.NAAction(NA_types=[])
        with np.errstate(all="ignore"):
            (matrix,) = patsy.build_design_matrices([self._design_info], data, keep_all)
        return by_variable(np.asarray(matrix)[:, 1:])


def _is_categorical(value: Value) -> bool:
    column = value.columns[0]
    if value.is_category:
        return True
    if column.is_dates:
        raise dates_error(column.name)
    if column.is_text:
        return numbers_in(column) is None
    if column.is_labels:
        refuse_numbers_as_levels(column)
        return True
    return len(value.columns) == 1 and column.values.dtype == bool


def _numbers(value: Value) -> Floats:
    return np.column_stack([require_numbers("The term", each) for each in value.columns])


def _labels(value: Value) -> pd.Categorical:
    column = value.columns[0]
    if len(value.columns) > 1:
        raise FormulaError(f"A category must be one column; {column.name!r} gives several.")
    return labels_of(column)


def labels_of(column: Column) -> pd.Categorical:
    """Take each value of a complete column as a level."""
    if column.is_labels:
        return column.values
    codes, uniques = pd.factorize(column.values, sort=True)
    levels: list[Any] = list(map(str, uniques)) if column.is_dates else uniques.tolist()
    if uniques.dtype.kind == "f":
        check_finite(column.name, uniques)
        # pandas stores integers as floats if one is missing. Name the level 1, and not 1.0.
        if all(level.is_integer() for level in levels):
            levels = list(map(int, levels))
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))


def _with_levels(name: str, labels: pd.Categorical, levels: list[Any], rule: str) -> Any:
    """Recode ``labels`` to the given ``levels``. ``rule`` describes those in an error."""
    position = {level: code for code, level in enumerate(levels)}
    labels = labels.remove_unused_categories()
    if len(position) < len(levels):
        raise FormulaError(f"The levels of {name!r} must be distinct; found {listed(levels)}.")
    unknown = [label for label in labels.categories if label not in position]
    if unknown:
        raise DataError(
            f"{name!r} must stay within {rule}, {listed(levels)}; found {listed(unknown)}. "
            "Recode or drop those rows."
        )
    codes = np.array([position[label] for label in labels.categories], dtype=int)
    return pd.Categorical.from_codes(codes[labels.codes], pd.Index(levels, dtype=object))


class TermCovariates:
    """Covariates that a formula's terms describe."""

    def __init__(self, terms: Sequence[FormulaTerm], scope: Scope) -> None:
        self.coder = Coder(terms, scope)
        self.columns = {key: scope.columns[key] for key in self.coder.keys}

    def unlearnt(self) -> "TermCovariates":
        """Return a copy whose levels, knots and means will be taken anew from other rows."""
        fresh = copy.copy(self)
        fresh.coder = self.coder.unlearnt()
        fresh.columns = dict(self.columns)
        return fresh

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
    """Covariates from a table with some categorical columns. Each column is one term."""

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
    """Covariates from a numeric matrix, which need no formula."""

    def __init__(self, matrix: Floats, names: list[str]) -> None:
        self.matrix = matrix
        self.names = names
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
        notes = []
        code_rows = {}
        complete = np.zeros(matrix.shape[1], dtype=bool)
        for name, values, zeros in zip(self.names, matrix, self._zeros, strict=True):
            found, mask = code_notes(Column(name, values, complete))
            notes += zero_notes(name, zeros) + found
            if mask is not None:
                code_rows[name] = mask
        return Coded(matrix, self.names, [(name,) for name in self.names], notes, code_rows)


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
        repeated = {name for name in names if names.count(name) > 1}
        if repeated:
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
