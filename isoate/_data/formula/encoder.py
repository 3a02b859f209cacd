"""Code new rows as the sample's rows were coded."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.columns.read import Column, check_finite, read_column
from isoate._data.columns.source import Source, as_pandas, common_index
from isoate._data.columns.text import require_numbers
from isoate._data.formula.coding import Coder
from isoate._data.formula.covariates import as_table
from isoate._data.formula.factors import Scope
from isoate._data.formula.parse import Term
from isoate._util.arrays import Floats
from isoate._util.notes import listed
from isoate.exceptions import DataError, FormulaError


@dataclass(frozen=True)
class Encoder:
    """What it takes to rebuild the design for other rows.

    ``inputs`` are the columns that new rows must have, and ``kept`` the design columns that
    passed screening. With ``terms``, ``columns`` holds the sample's raw values: patsy's
    objects cannot be saved, so after loading the coding is learnt from them again.
    """

    inputs: tuple[Any, ...]
    kept: tuple[int, ...]
    terms: tuple[Term, ...] | None = None
    columns: Mapping[Any, Column] = field(default_factory=dict)
    coder: Coder | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Encoder, (self.inputs, self.kept, self.terms, self.columns)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Encoder":
        return self

    def encode(
        self, data: Any, names: Mapping[str, Any], fitted: Floats
    ) -> tuple[Floats, pd.Index]:
        """Return the design for new rows, with NaN where a value is missing, and their index."""
        source = self._as_source(data)
        new = {key: read_column(str(key), source.column(key)) for key in self.inputs}
        complete = np.flatnonzero(~np.any([each.missing for each in new.values()], axis=0))
        matrix = np.full((len(self.kept), len(source.index)), np.nan)
        if len(complete):
            new = {key: column.take(complete) for key, column in new.items()}
            if self.terms is None:
                coded = np.array([require_numbers("The covariate", c) for c in new.values()])
            else:
                coder = self.coder or self._relearn(self.terms, names, fitted)
                self._refuse_pooling(coder)
                coded = coder.apply(new)
            check_finite("data", coded)
            matrix[:, complete] = coded[list(self.kept)]
        return matrix, source.index

    def stored_source(self) -> Source:
        """Return the sample's raw columns as a table."""
        return Source(
            {
                key: np.asarray(column.values, dtype=object) if column.is_text else column.values
                for key, column in self.columns.items()
            }
        )

    def _as_source(self, data: Any) -> Source:
        data = as_pandas(data)
        if isinstance(data, pd.Series) and set(self.inputs) <= set(data.index):
            data = data.to_dict()  # one row of a frame
        elif np.isscalar(data):
            data = [data]
        if isinstance(data, Mapping):
            single = all(np.ndim(value) == 0 for value in data.values())
            return Source({key: [value] for key, value in data.items()} if single else data)
        if isinstance(data, pd.DataFrame):
            by_text = {str(key): key for key in self.inputs}
            return Source(data.rename(columns=lambda name: by_text.get(str(name), name)))
        index = common_index({"data": data})
        table, _ = as_table("data", data)
        if table.shape[1] != len(self.inputs):
            raise DataError(
                f"data must have the columns {listed(self.inputs)}; found {table.shape[1]}."
            )
        frame = pd.DataFrame(table).set_axis(list(self.inputs), axis=1)
        return Source(frame.set_axis(index))

    def _refuse_pooling(self, coder: Coder) -> None:
        for name, factor in coder.factors.items():
            if factor.uses_other_rows(self.columns):
                raise FormulaError(
                    f"To predict, each term must follow from one row alone; {name!r} depends on "
                    "the other rows, so new rows would be coded differently. Refit with center(), "
                    "standardize() or fixed cut points, or make the term a column."
                )

    def _relearn(self, terms: tuple[Term, ...], names: Mapping[str, Any], fitted: Floats) -> Coder:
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
