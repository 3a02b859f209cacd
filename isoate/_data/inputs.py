"""Gather a model's inputs, from arrays or from a formula, in one shape."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.columns.read import Column, read_column
from isoate._data.columns.source import Source, common_index
from isoate._data.formula.covariates import Covariates, TermCovariates, array_covariates, as_table
from isoate._data.formula.factors import Factor, Scope
from isoate._data.formula.parse import EXPECTED_FORM, read_formula, read_terms
from isoate._util.arrays import Ints
from isoate._util.notes import Note, listed, shown
from isoate.exceptions import FormulaError, OptionError


@dataclass(frozen=True)
class FormulaCall:
    """The arguments of ``from_formula`` that stand in for the three arrays."""

    formula: str
    data: Any
    subset: Any
    names: Mapping[str, Any]


@dataclass(frozen=True)
class Variable:
    """The outcome or the treatment: the columns that it needs, and how it follows."""

    name: str
    columns: Mapping[Any, Column]
    factor: Factor | None = None

    def on(self, rows: Ints | None) -> Column:
        """Evaluate on some complete rows."""
        columns = {key: column.take(rows) for key, column in self.columns.items()}
        if self.factor is None:
            return columns[self.name]
        value = self.factor.evaluate(columns)
        if value.contrast is not None or value.levels is not None:
            raise FormulaError(
                f"The outcome and the treatment take no contrast or levels; found {self.name!r}. "
                "Name the column alone, and choose the treated arm with treated=."
            )
        first, *others = value.columns
        if others:
            raise FormulaError(
                f"The outcome and the treatment are one column each; {self.name!r} gives "
                f"{len(others) + 1}. {EXPECTED_FORM}"
            )
        return first


@dataclass(frozen=True)
class Inputs:
    """Everything that the user gave, on all the given rows."""

    index: pd.Index
    outcome: Variable
    treatment: Variable
    covariates: Covariates
    adjusters: Covariates | None
    weights: Column | None
    groups: Column | None
    subset: Ints | None = None
    formula: str | None = None
    source: Source | None = None
    notes: tuple[Note, ...] = ()


Regressors = tuple[str, Any]
"""The name of the option that gives a second design, and its value or None."""


def from_arrays(
    endog: Any,
    treatment: Any,
    exog: Any,
    weights: Any = None,
    groups: Any = None,
    regressors: Regressors = ("adjust", None),
) -> Inputs:
    """Gather arrays, which must agree in length and in row labels."""
    option, extra = regressors
    optional = {"weights": weights, "groups": groups}
    optional[option] = None if isinstance(extra, str) else extra
    given = {role: values for role, values in optional.items() if values is not None}
    index = common_index({"endog": endog, "treatment": treatment, "exog": exog, **given})
    covariates = array_covariates("exog", exog)
    adjusters: Covariates | None = None
    if isinstance(extra, str):
        table, names = as_table("exog", exog)
        source = Source(pd.DataFrame(table).set_axis(names, axis=1))
        adjusters = TermCovariates(read_terms(extra), Scope(source, {}))
    elif extra is not None:
        adjusters = array_covariates(option, extra, prefix="z")
    outcome, arm = _named("y", endog), _named("treatment", treatment)
    return Inputs(
        index,
        Variable(outcome.name, {outcome.name: outcome}),
        Variable(arm.name, {arm.name: arm}),
        covariates,
        adjusters,
        None if weights is None else _named("weights", weights),
        None if groups is None else _named("groups", groups),
    )


def from_formula(call: FormulaCall, weights: Any, groups: Any, regressors: Regressors) -> Inputs:
    """Gather the columns that a formula and its options name."""
    formula = read_formula(call.formula)
    source = Source(call.data)
    scope = Scope(source, call.names)

    def variable(code: str) -> Variable:
        factor = Factor(code, scope)
        columns = {key: scope.columns[key] for key in factor.keys}
        return Variable(str(factor.keys[0]) if factor.is_bare else code, columns, factor)

    def by_name_or_value(role: str, value: Any, read: Callable[[str, Any], Column]) -> Any:
        if value is None:
            return None
        if isinstance(value, list) and value and all(source.find(v) == v for v in value[:3]):
            raise OptionError(f"{role} takes one column name or an array; found {shown(value)}.")
        if isinstance(value, str):
            return scope.read(value)
        return read(role, source.aligned(role, value))

    outcome, treatment = variable(formula.outcome), variable(formula.treatment)
    if outcome.name == treatment.name:
        raise FormulaError(f"{outcome.name!r} is both outcome and treatment. {EXPECTED_FORM}")
    covariates = TermCovariates(formula.terms, scope)
    option, extra = regressors
    adjusters: Covariates | None = None
    if isinstance(extra, str):
        adjusters = TermCovariates(read_terms(extra), scope)
    elif isinstance(extra, list | tuple) and any(isinstance(each, str) for each in extra):
        raise OptionError(
            f"{option} takes terms as one text; found {shown(extra)}. Write it as 'x1 + x2'."
        )
    elif extra is not None:
        adjusters = array_covariates(option, source.aligned(option, extra), prefix="z")
    for terms in (covariates, adjusters):
        if isinstance(terms, TermCovariates):
            _refuse_among(terms, outcome=outcome, treatment=treatment)
    return Inputs(
        source.index,
        outcome,
        treatment,
        covariates,
        adjusters,
        by_name_or_value("weights", weights, _named),
        by_name_or_value("groups", groups, _named),
        None if call.subset is None else source.select(call.subset),
        call.formula,
        source,
        tuple(scope.notes),
    )


def _named(default: str, values: Any) -> Column:
    name = getattr(values, "name", None)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        name = values.columns[0]
    return read_column(
        default if name is None or np.ndim(name) or name == "" else str(name), values
    )


def _refuse_among(covariates: TermCovariates, **variables: Variable) -> None:
    # A change score, I(after - before), may have its baseline among the covariates.
    for role, variable in variables.items():
        if set(variable.columns) <= set(covariates.columns):
            raise FormulaError(
                f"The {role} cannot be among the covariates; found {listed(variable.columns)} "
                f"in both places. {EXPECTED_FORM}"
            )
