"""Build the design matrix for new rows, with the sample's levels, contrasts and knots."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.columns.read import Column, check_finite, read_column
from isoate._data.columns.source import Source, as_pandas, common_index
from isoate._data.columns.text import require_numbers
from isoate._data.formula.coding import Coder, as_table
from isoate._data.formula.factors import Scope
from isoate._data.formula.gaps import Fill
from isoate._data.formula.parse import FormulaTerm
from isoate._data.variables import (
    ExactStrata,
    Variables,
    formula_variables,
    plain_variables,
    with_strata,
)
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import listed
from isoate.exceptions import DataError, FormulaError

_PLAIN_NAME = r"(\w+|Q\('[^'\\]*'\)|Q\(\"[^\"\\]*\"\))"
_PLAIN_TERM = re.compile(rf"{_PLAIN_NAME}|C\({_PLAIN_NAME}\)")


@dataclass(frozen=True)
class NewRows:
    """The design ``columns`` of new data, for the rows at the positions ``complete``."""

    index: pd.Index
    complete: Ints
    columns: Floats
    variables: Variables = ()
    exact: ExactStrata | None = None


@dataclass(frozen=True)
class Encoder:
    """Rebuilds the design matrix for new rows, as in ``predict``.

    ``inputs`` are the raw columns that the terms use. ``kept`` are the positions of the design
    columns that were neither constant nor collinear.

    patsy's objects cannot be pickled, so a saved encoder has no ``coder``. It keeps the sample's
    raw ``columns``, and builds the coder from them again. That evaluates the terms as Python, so
    only plain column names are allowed if the file is not trusted.
    """

    inputs: tuple[Any, ...]
    kept: tuple[int, ...]
    terms: tuple[FormulaTerm, ...] | None = None
    columns: Mapping[Any, Column] = field(default_factory=dict)
    fills: Mapping[Any, Fill] = field(default_factory=dict)
    coder: Coder | None = None
    is_trusted: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return Encoder, (
            self.inputs,
            self.kept,
            self.terms,
            self.columns,
            self.fills,
            None,
            self.is_trusted,
        )

    @property
    def _required(self) -> list[Any]:
        """The columns that new rows must have: all inputs but our own missingness indicators."""
        flags = {fill.flag for fill in self.fills.values()}
        return [key for key in self.inputs if key not in flags]

    def encode(
        self, data: Any, names: Mapping[str, Any], fitted: Floats, exact: ExactStrata | None = None
    ) -> NewRows:
        """Code new rows. ``fitted`` is the sample's design, which a rebuilt coder must match."""
        if not self.inputs:
            raise FormulaError("A model with no covariates cannot predict. See its propensity.")
        source = self._as_source(data)
        new = {key: read_column(str(key), source.column(key)) for key in self._required}
        for key, fill in self.fills.items():
            new |= fill.applied(key, new[key])
        strata = [
            read_column(v.name, source.column(v.name)) for v in (exact.variables if exact else ())
        ]
        gaps = np.any([each.missing for each in (*new.values(), *strata)], axis=0)
        complete = np.flatnonzero(~gaps)
        if not len(complete):
            return NewRows(source.index, complete, np.empty((len(self.kept), 0)))
        new = {key: column.take(complete) for key, column in new.items()}
        kept = list(self.kept)
        if self.terms is None:
            coded = np.array([require_numbers("The covariate", each) for each in new.values()])
            variables = plain_variables([str(self.inputs[each]) for each in kept], coded[kept])
        else:
            coder = self.coder or self._rebuild_coder(self.terms, names, fitted)
            self._refuse_dependence_on_other_rows(coder)
            coded = coder.apply(new)
            variables = formula_variables(coder, new)
        check_finite("data", coded)
        exact = exact and exact.for_new([column.take(complete) for column in strata])
        return NewRows(source.index, complete, coded[kept], with_strata(variables, exact), exact)

    def stored_source(self) -> Source:
        """Return the sample's raw columns as a table."""
        return Source({key: column.as_read() for key, column in self.columns.items()})

    def _as_source(self, data: Any) -> Source:
        data = as_pandas(data)
        if isinstance(data, pd.Series) and set(self._required) <= set(data.index):
            data = data.to_dict()  # one row of a frame
        elif np.isscalar(data):
            data = [data]
        if isinstance(data, Mapping):
            single = all(np.ndim(value) == 0 for value in data.values())
            return Source({key: [value] for key, value in data.items()} if single else data)
        if isinstance(data, pd.DataFrame):
            by_text = {str(key): key for key in self._required}
            return Source(data.rename(columns=lambda name: by_text.get(str(name), name)))
        index = common_index({"data": data})
        table, _ = as_table("data", data)
        if table.shape[1] != len(self._required):
            raise DataError(
                f"data must have the columns {listed(self._required)}; found {table.shape[1]}."
            )
        frame = pd.DataFrame(table).set_axis(list(self._required), axis=1)
        return Source(frame.set_axis(index))

    def _refuse_dependence_on_other_rows(self, coder: Coder) -> None:
        for name, factor in coder.factors.items():
            if factor.uses_other_rows(self.columns):
                raise FormulaError(
                    f"To predict, each term must follow from one row alone; {name!r} depends on "
                    "the other rows, so new rows would be coded differently. Refit with center(), "
                    "standardize() or fixed cut points, or make the term a column."
                )

    def _rebuild_coder(
        self, terms: tuple[FormulaTerm, ...], names: Mapping[str, Any], fitted: Floats
    ) -> Coder:
        """Rebuild the coder after loading, and check that it still gives the ``fitted`` design."""
        codes = {code for term in terms for code in term if not _PLAIN_TERM.fullmatch(code)}
        if codes and not self.is_trusted:
            raise FormulaError(
                f"To predict, the saved terms {listed(sorted(codes))} must run as Python, which "
                "trusted=False forbids. If you trust the file's author, load the original file "
                "with trusted=True."
            )
        advice = "Define it as it was when the model was fitted, or pass it in eval_env=."
        try:
            coder = Coder(terms, Scope(self.stored_source(), names))
            matrix = coder.learn(self.columns).matrix
        except FormulaError as error:
            raise FormulaError(
                "A saved result holds no functions or variables, and its formula needs one "
                f"that cannot be found here. {error} {advice}"
            ) from None
        tolerance = 1e-9 * fitted.std(axis=1, keepdims=True) + 1e-14 * np.abs(fitted)
        if (
            len(matrix) <= max(self.kept)
            or (np.abs(matrix[list(self.kept)] - fitted) > tolerance).any()
        ):
            raise FormulaError(
                "The formula no longer gives the columns that the model was fitted on, so a "
                f"function or variable in it has changed. {advice}"
            )
        return coder
