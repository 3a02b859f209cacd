"""The missing-indicator method, for ``missing="indicator"``.

A categorical covariate gains a level for its missing values. A numeric one is filled with its
median, and gains a 0/1 column that marks the filled rows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.columns.read import Column, read_column
from isoate._data.columns.source import Source
from isoate._data.columns.text import numbers_in
from isoate._data.formula.coding import TermCovariates, labels_of
from isoate._data.formula.factors import Factor, Scope
from isoate._data.variables import column_code
from isoate._util.arrays import Ints
from isoate._util.findings import Finding, listed
from isoate.exceptions import DataError

LEVEL = "(missing)"


@dataclass(frozen=True)
class Fill:
    """The value that fills a numeric column, and its indicator's name; None for a category."""

    value: float | None = None
    flag: str | None = None

    def applied(self, key: Any, column: Column) -> dict[Any, Column]:
        """Return the filled column and, if it is numeric, its missingness indicator."""
        gaps = column.missing
        complete = np.zeros(len(column.missing), dtype=bool)
        if self.flag is None:
            labels = labels_of(column.take(np.flatnonzero(~gaps)))
            levels = list(dict.fromkeys([*labels.categories, LEVEL]))
            codes = np.full(len(gaps), levels.index(LEVEL))
            codes[~gaps] = labels.codes
            values: Any = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
            return {key: replace(column, values=values, missing=complete, is_text=False)}
        values = np.array(numbers_in(column) if column.is_labels else column.values)
        values[gaps] = self.value
        filled = replace(column, values=values, missing=complete, is_text=False)
        return {key: filled, self.flag: read_column(self.flag, gaps.astype(float))}


def fill_gaps(
    covariates: TermCovariates, rows: Ints | None
) -> tuple[dict[Any, Fill], list[Finding]]:
    """Fill the covariates' missing values in place, and add a term for each indicator."""
    coder = covariates.coder
    fills = {}
    found = []
    for key, column in list(covariates.columns.items()):
        used = column.take(rows)
        if not used.missing.any():
            continue
        known = used.take(np.flatnonzero(~used.missing))
        if used.missing.all() or column.is_dates:
            rule = "be a number or a category" if column.is_dates else "have some value"
            raise DataError(f"With missing='indicator', {column.name!r} must {rule}. Leave it out.")
        numbers = numbers_in(known) if known.is_text else None if known.is_labels else known.values
        if numbers is None or not any(key in each.number_keys for each in coder.factors.values()):
            fills[key] = Fill()
        else:
            flag = f"{column.name}_missing"
            while flag in covariates.columns:
                flag += "_"
            # Use the lower median. It is an observed value, so every term is defined at it.
            fills[key] = Fill(float(np.sort(numbers)[(len(numbers) - 1) // 2]), flag)
            code = column_code(flag)
            coder.factors[code] = Factor(code, Scope(Source({flag: column.missing}), {}))
            coder.terms = (*coder.terms, (code,))
            coder.keys = [*coder.keys, flag]
        covariates.columns.update(fills[key].applied(key, column))
        found.append(f"{column.name}: {used.missing.sum():,}")
    text = (
        f"Kept rows with missing covariates ({listed(found, len(found), quote=False)}). A category "
        "has a level for them; a number is filled with its median, and has a flag."
    )
    return fills, [
        Finding(text, code="filled_gaps", subject=tuple(map(str, fills)))
    ] if found else []
