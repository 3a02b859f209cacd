"""Columns that split the rows into groups: exact strata, and subgroups."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoate._data.columns.read import Column
from isoate._data.formula.coding import MAX_COLUMNS, labels_of
from isoate._data.variables import Variable, Variables, column_code
from isoate._util.arrays import Floats, Ints
from isoate._util.notes import listed
from isoate.exceptions import DataError, LimitError


@dataclass(frozen=True)
class ExactStrata:
    """The combinations of some categories that occur, one a row of ``combinations``."""

    variables: Variables
    combinations: Ints
    of_row: Ints

    @classmethod
    def of(cls, option: str, columns: Sequence[Column]) -> "ExactStrata":
        """Group complete rows."""
        variables = [
            Variable.of_labels(
                each.name, column_code(each.name), labels_of(each).remove_unused_categories()
            )
            for each in columns
        ]
        codes = np.column_stack([variable.values for variable in variables])
        combinations, of_row = np.unique(codes, axis=0, return_inverse=True)
        if len(combinations) > min(MAX_COLUMNS, max(len(codes) // 2, 2)):
            raise LimitError(
                f"{option} may make at most {MAX_COLUMNS:,} groups, of two rows or more on "
                f"average; {listed(each.name for each in columns)} makes {len(combinations):,} of "
                f"{len(codes):,} rows. Cut a number into a few bands first, as with pd.cut()."
            )
        return cls(variables, combinations.astype(np.intp), of_row.ravel().astype(np.intp))

    @property
    def names(self) -> list[str]:
        """Each group, as in ``sex=1, region=south``."""
        return [
            ", ".join(
                f"{variable.name}={(variable.levels or ())[code]}"
                for variable, code in zip(self.variables, combination, strict=True)
            )
            for combination in self.combinations
        ]

    def dummies(self) -> Floats:
        """Return an indicator of each group."""
        return (self.of_row == np.arange(len(self.combinations))[:, None]).astype(float)

    def for_new(self, columns: Sequence[Column]) -> "ExactStrata":
        """Put new, complete rows in the same groups."""
        variables = [
            Variable(old.name, old.code, _positions(old, column), old.levels)
            for old, column in zip(self.variables, columns, strict=True)
        ]
        known = pd.MultiIndex.from_arrays(list(self.combinations.T))
        of_row = known.get_indexer(pd.MultiIndex.from_arrays([each.values for each in variables]))
        if unknown := np.count_nonzero(of_row < 0):
            raise DataError(
                f"New rows must lie in the exact strata of the fit, {listed(self.names)}; "
                f"{unknown:,} do not. Recode or drop those rows."
            )
        return ExactStrata(variables, self.combinations, of_row)


def _positions(variable: Variable, column: Column) -> Ints:
    labels = labels_of(column)
    return pd.Index(variable.levels, dtype=object).get_indexer(labels.categories)[labels.codes]


def with_strata(variables: Variables, exact: ExactStrata | None) -> Variables:
    """Add the columns of ``exact`` that are not covariates already."""
    codes = {variable.code for variable in variables}
    return [*variables, *(v for v in (exact.variables if exact else ()) if v.code not in codes)]
