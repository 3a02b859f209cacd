"""The user's covariates before categories become dummies, and the strata that they define."""

import ast
import keyword
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.columns.read import Column, check_identifiers
from isoate._data.columns.text import require_numbers
from isoate._data.formula.coding import Coder, labels_of
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import listed
from isoate._util.types import Level
from isoate.exceptions import DataError, LimitError

MOST_GROUPS = {"exact": 20_000, "by": 1_000}  # each subgroup has a row of a covariance matrix
MOST_STRATUM_COLUMNS = 1_000
"""Where exact strata need a column each, memory grows with rows times strata."""


@dataclass(frozen=True)
class Variable:
    """One numeric or categorical covariate. A category's ``values`` are positions in ``levels``.

    ``name`` is its name in the design's columns. ``code`` is the Python expression that gives its
    values inside a formula's term. ``sources`` names the raw columns that it is computed from, and
    may be empty for a raw column.
    """

    name: str
    code: str
    values: Floats
    levels: tuple[Level, ...] | None = None
    sources: tuple[str, ...] = ()

    @classmethod
    def of_labels(cls, name: str, code: str, labels: pd.Categorical) -> "Variable":
        """Make a categorical variable from a pandas Categorical."""
        return cls(name, code, np.asarray(labels.codes), tuple(labels.categories.tolist()))


Variables = Sequence[Variable]


def take_rows(variables: Variables, rows: Ints | slice | None) -> Variables:
    """Keep some rows; None keeps all."""
    return variables if rows is None else [replace(v, values=v.values[rows]) for v in variables]


def plain_variables(names: Iterable[str], columns: Floats) -> Variables:
    """Make a numeric variable of each column of a design matrix."""
    return [Variable(n, column_code(n), values) for n, values in zip(names, columns, strict=True)]


def column_code(name: str) -> str:
    """Write a column's name for a formula: inside ``Q()`` if it is no Python identifier."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def formula_variables(coder: Coder, columns: Mapping[Any, Column]) -> list[Variable]:
    """List the distinct variables behind a formula's factors.

    A spline contributes the columns that it is built from, not its basis. A numeric function of one
    column, such as ``I(age**2)``, adds nothing if that column is listed already.
    """
    found: dict[str, Variable] = {}
    # Plain columns come first, so that their transformations find them listed.
    factors = sorted(coder.factors.items(), key=lambda pair: not pair[1].is_bare)
    for name, factor in factors:
        raw = {column_code(str(key)): columns[key] for key in factor.keys}
        code = next(iter(raw)) if factor.is_bare else _unwrapped(name)
        label = str(factor.keys[0]) if factor.is_bare else name
        sources = tuple(map(str, factor.keys))
        if name in coder.levels:
            labels: pd.Categorical = coder.labels(name, columns)
            if (
                "cut(" in code
                and code.endswith(")")
                and labels.categories.inferred_type == "string"
            ):
                code += ".astype(str)"  # its intervals became text when they were read
            found[code] = replace(Variable.of_labels(label, code, labels), sources=sources)
        elif factor.is_bare or not (len(raw) == 1 and raw.keys() <= found.keys()):
            first, *others = factor.evaluate(columns).columns
            parts = {code: first} if not others else raw
            for key, column in parts.items():
                if key not in found and not (others and (column.is_labels or column.is_dates)):
                    numbers = require_numbers("The term", column)
                    found[key] = Variable(
                        key if others else label,
                        key,
                        numbers,
                        None,
                        (column.name,) if others else sources,
                    )
    return list(found.values())


def _unwrapped(code: str) -> str:
    """Strip ``C()`` and ``I()``, so that the code can be used in a comparison."""
    node = ast.parse(code, mode="eval").body
    while isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("C", "I") and node.args:
        node = node.args[0]
    text = ast.unparse(node)
    return text if isinstance(node, ast.Name | ast.Call | ast.Attribute) else f"({text})"


@dataclass(frozen=True)
class ExactStrata:
    """Strata defined by the observed combinations of some categorical variables.

    ``combinations`` has a row of level codes for each stratum, and ``of_row`` is each row's
    stratum.
    """

    variables: Variables
    combinations: Ints
    of_row: Ints

    @classmethod
    def of(cls, option: str, columns: Sequence[Column]) -> "ExactStrata":
        """Group complete rows, for the option ``exact`` or ``by``."""
        for column in columns:
            check_identifiers(column)
        variables = [
            Variable.of_labels(
                each.name, column_code(each.name), labels_of(each).remove_unused_categories()
            )
            for each in columns
        ]
        codes = np.column_stack([variable.values for variable in variables])
        of_row = np.zeros(len(codes), dtype=np.intp)
        # Number the combinations one variable at a time; np.unique(axis=0) is ten times slower.
        for own in codes.T:
            _, first, of_row = np.unique(
                of_row * (int(own.max(initial=0)) + 1) + own, return_index=True, return_inverse=True
            )
        combinations = codes[first]
        most = MOST_GROUPS[option]
        # Nearly one group for each row suggests a continuous variable. The limit is 0.8 n and not
        # 0.5 n, to allow for matched pairs of which some have lost a row.
        if len(combinations) > min(most, max(0.8 * len(codes), 2)):
            raise LimitError(
                f"{option} may make at most {most:,} groups, and well under one for each "
                f"row; {listed(each.name for each in columns)} makes {len(combinations):,} of "
                f"{len(codes):,} rows. Cut a number into a few bands first, as with pd.cut()."
            )
        return cls(variables, combinations.astype(np.intp), of_row.ravel().astype(np.intp))

    def __len__(self) -> int:
        return len(self.combinations)

    @property
    def label(self) -> str:
        """The names of the columns that make the groups."""
        return ", ".join(variable.name for variable in self.variables)

    @cached_property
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
        if len(self) > MOST_STRATUM_COLUMNS:
            raise LimitError(
                f"This estimate gives each exact stratum a column, and takes at most "
                f"{MOST_STRATUM_COLUMNS:,}; found {len(self):,}. Use coarser strata, or "
                "isotonic matching, which needs no such columns."
            )
        return (self.of_row == np.arange(len(self))[:, None]).astype(float)

    def for_new(self, columns: Sequence[Column]) -> "ExactStrata":
        """Put new, complete rows in the same groups."""
        variables = [
            Variable(old.name, old.code, _level_positions(old, column), old.levels)
            for old, column in zip(self.variables, columns, strict=True)
        ]
        known = pd.MultiIndex.from_arrays(list(self.combinations.T))
        of_row = known.get_indexer(pd.MultiIndex.from_arrays([each.values for each in variables]))
        unknown = np.count_nonzero(of_row < 0)
        if unknown:
            raise DataError(
                f"New rows must lie in the exact strata of the fit, {listed(self.names)}; "
                f"{unknown:,} do not. Recode or drop those rows."
            )
        return ExactStrata(variables, self.combinations, of_row)


def _level_positions(variable: Variable, column: Column) -> Ints:
    """Return each row's position in the variable's levels, or -1 for a new level."""
    labels = labels_of(column)
    return pd.Index(variable.levels, dtype=object).get_indexer(labels.categories)[labels.codes]


def with_strata(variables: Variables, exact: ExactStrata | None) -> Variables:
    """Add the columns of ``exact`` that are not covariates already."""
    codes = {variable.code for variable in variables}
    return [*variables, *(v for v in (exact.variables if exact else ()) if v.code not in codes)]
