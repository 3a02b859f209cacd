"""Collect a model's inputs, whether from arrays or from a formula, into one record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.columns.read import Column, read_column
from isoate._data.columns.source import Source, as_pandas, common_index
from isoate._data.formula.coding import Covariates, TermCovariates, array_covariates, as_table
from isoate._data.formula.factors import Factor, Scope, caller_names
from isoate._data.formula.parse import (
    EXPECTED_FORM,
    FormulaTerm,
    read_formula,
    read_outcome_code,
    read_terms,
)
from isoate._data.sample import Names, cluster_columns
from isoate._data.variables import column_code
from isoate._util.arrays import Flags, Ints
from isoate._util.findings import Finding, listed, shown
from isoate._util.options import check_choice
from isoate._util.types import ArrayLike, ColumnOption, EvalEnv, Frame, Level
from isoate.exceptions import FormulaError, OptionError


@dataclass(frozen=True)
class Expression:
    """An outcome or treatment: its raw columns, and any formula ``factor`` that transforms them."""

    name: str
    columns: Mapping[Any, Column]
    factor: Factor | None = None

    @classmethod
    def of_code(cls, code: str, scope: Scope) -> "Expression":
        """Read one factor of a formula."""
        factor = Factor(code, scope)
        columns = {key: scope.columns[key] for key in factor.keys}
        return cls(str(factor.keys[0]) if factor.is_bare else code, columns, factor)

    @classmethod
    def of_values(cls, default_name: str, values: ArrayLike) -> "Expression":
        """Read an array."""
        column = _read_named(default_name, values)
        return cls(column.name, {column.name: column})

    @property
    def code(self) -> str:
        """The expression as it would be written in a formula."""
        return self.factor.name if self.factor else column_code(self.name)

    @property
    def gaps(self) -> Flags:
        """A mask of the rows in which any of its columns is missing."""
        return np.any([each.missing for each in self.columns.values()], axis=0)

    def on(self, rows: Ints | None) -> Column:
        """Evaluate on some complete rows."""
        columns = {key: column.take(rows) for key, column in self.columns.items()}
        if self.factor is None:
            return columns[self.name]
        value = self.factor.unlearnt().evaluate(columns)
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
class DataOptions:
    """The options that say how the data are read.

    ``regressors`` holds the name and the value of the option that lists the outcome regression's
    covariates, since estimators differ in what they call it.
    """

    treated: Level | None = None
    weights: ColumnOption = None
    groups: ColumnOption = None
    survey_strata: ColumnOption = None
    single_unit: str = "raise"
    exact: ColumnOption = None
    missing: str = "drop"
    regressors: tuple[str, Any] = ("adjust", None)
    score: ColumnOption = None

    def __post_init__(self) -> None:
        rule = check_choice("missing", self.missing, ("drop", "raise", "indicator"))
        object.__setattr__(self, "missing", rule)
        rule = check_choice("single_unit", self.single_unit, ("raise", "adjust", "certainty"))
        object.__setattr__(self, "single_unit", rule)
        if rule != "raise" and self.survey_strata is None:
            raise OptionError(f"single_unit={rule!r} needs survey_strata; found none.")

    @property
    def fills_gaps(self) -> bool:
        """Whether missing covariates are filled in and flagged, so that their rows are kept."""
        return self.missing == "indicator"

    @property
    def columns(self) -> dict[str, Any]:
        """The single-column options that were given, such as ``weights``, by name."""
        given = {
            "weights": self.weights,
            "groups": self.groups,
            "survey_strata": self.survey_strata,
            "score": self.score,
        }
        ways = _two_way_clusters(self.groups)
        if ways:
            if self.survey_strata is not None:
                raise OptionError("A survey has one column of primary units; groups gives two.")
            given["groups"], given["second groups"] = ways
        return {role: value for role, value in given.items() if value is not None}


def _two_way_clusters(groups: Any) -> list[Any]:
    """Split ``groups`` into two clustering variables; return [] for one-way clustering.

    Two-way clusters may be given as two names, two arrays or a table with two columns.
    """
    if (
        isinstance(groups, list | tuple)
        and groups
        and (
            _is_names(groups, 4) or all(np.ndim(each) == 1 and len(each) > 2 for each in groups[:2])
        )
    ):
        ways = list(groups)
    elif len(getattr(groups, "shape", ())) == 2:
        table = as_pandas(groups)
        is_frame = isinstance(table, pd.DataFrame)
        ways = [table.iloc[:, at] if is_frame else table[:, at] for at in range(table.shape[1])]
    else:
        return []
    if len(ways) > 2:
        raise OptionError(f"groups may cluster one way or two; found {len(ways)} columns.")
    return ways if len(ways) == 2 else []


@dataclass(frozen=True)
class Target:
    """A target population: its table, its ``columns`` of weights and clusters, and any subset."""

    scope: Scope
    columns: Mapping[str, Column]
    subset: Ints | None = None


@dataclass(frozen=True)
class Inputs:
    """Everything that the user gave except the outcome, before any row is dropped.

    ``adjusters`` are the covariates of the outcome regression. ``columns`` holds the weights,
    clusters, survey strata and score, by the option's name. A row in which one of the ``required``
    columns is missing is dropped from the population too.
    """

    index: pd.Index
    treatment: Expression
    covariates: Covariates
    adjusters: Covariates | None
    columns: Mapping[str, Column]
    exact: Sequence[Column]
    treated: Level | None
    missing: str
    single_unit: str
    subset: Ints | None = None
    formula: str | None = None
    source: Source | None = None
    notes: Sequence[Finding] = field(default_factory=list)
    target: Target | None = None
    required: Sequence[Column] = ()

    @property
    def table(self) -> Source:
        """The user's table, which inputs from a formula always have."""
        assert self.source is not None
        return self.source

    def check_outcome(self, outcome: Expression) -> None:
        """Raise if the outcome is also the treatment or a covariate."""
        if outcome.name == self.treatment.name:
            raise FormulaError(f"{outcome.name!r} is both outcome and treatment. {EXPECTED_FORM}")
        self.check_apart("outcome", outcome)

    def check_apart(self, role: str, expression: Expression) -> None:
        """Raise if every column of the outcome or treatment is among the covariates."""
        # Partial overlap is allowed: the baseline of I(after - before) may be a covariate.
        coded = (x for x in (self.covariates, self.adjusters) if isinstance(x, TermCovariates))
        used = [*(set(each.columns) for each in coded), {column.name for column in self.exact}]
        if any(set(expression.columns) <= names for names in used):
            raise FormulaError(
                f"The {role} cannot be among the covariates; found {listed(expression.columns)} "
                f"in both places. {EXPECTED_FORM}"
            )

    def names(self, arms: tuple[str, str]) -> Names:
        """Return the user's names for the treatment, arms, weights, clusters and strata."""
        weights, strata = (self.columns.get(role) for role in ("weights", "survey_strata"))
        groups = " and ".join(each.name for each in cluster_columns(self.columns)) or None
        named = weights.name if weights else None, groups, strata.name if strata else None
        return Names(self.treatment.name, arms, self.formula, *named)

    def unlearnt(self) -> "Inputs":
        """Return a copy whose knots, means and levels will be estimated anew when it is coded."""
        covariates, adjusters = (
            each.unlearnt() if isinstance(each, TermCovariates) else each
            for each in (self.covariates, self.adjusters)
        )
        return replace(self, covariates=covariates, adjusters=adjusters)  # type: ignore[arg-type]


def from_arrays(
    treatment: ArrayLike, exog: ArrayLike, options: DataOptions, endog: ArrayLike | None = None
) -> Inputs:
    """Gather arrays, which must agree in length and in row labels."""
    option, extra = options.regressors
    given = {"endog": endog} if endog is not None else {}
    given |= {"treatment": treatment, "exog": exog, **options.columns}
    for role, values in ((option, extra), ("exact", options.exact)):
        if values is not None and not _is_names(values):
            given[role] = values
    index = common_index(given)
    covariates = array_covariates("exog", exog, as_terms=options.fills_gaps)

    def exog_scope() -> Scope:
        table, names = as_table("exog", exog)
        return Scope(Source(pd.DataFrame(table).set_axis(names, axis=1).set_axis(index)), {})

    return Inputs(
        index,
        Expression.of_values("treatment", treatment),
        covariates,
        _read_adjusters(options, exog_scope() if isinstance(extra, str) else None),
        {role: _read_named(role, values) for role, values in options.columns.items()},
        read_columns("exact", options.exact, exog_scope() if _is_names(options.exact) else None),
        options.treated,
        options.missing,
        options.single_unit,
    )


def from_formula(
    formula: str,
    treatment: str,
    terms: Sequence[FormulaTerm],
    scope: Scope,
    subset: ArrayLike | None,
    options: DataOptions,
) -> Inputs:
    """Gather the columns that a formula and its options name."""
    source = scope.source

    def column(role: str, value: Any) -> Column:
        if isinstance(value, list) and value and all(source.find(v) == v for v in value[:3]):
            raise OptionError(f"{role} takes one column name or an array; found {shown(value)}.")
        return (
            scope.read(value)
            if isinstance(value, str)
            else _read_named(role, source.aligned(role, value))
        )

    inputs = Inputs(
        source.index,
        Expression.of_code(treatment, scope),
        TermCovariates(terms, scope),
        _read_adjusters(options, scope),
        {role: column(role, value) for role, value in options.columns.items()},
        read_columns("exact", options.exact, scope),
        options.treated,
        options.missing,
        options.single_unit,
        None if subset is None else source.select(subset),
        formula,
        source,
        tuple(scope.notes),
    )
    inputs.check_apart("treatment", inputs.treatment)
    return inputs


def with_outcome(
    formula: str, data: Frame, eval_env: EvalEnv, subset: ArrayLike | None, options: DataOptions
) -> tuple[Inputs, Expression]:
    """Read ``outcome ~ treatment | covariates``."""
    parts = read_formula(formula)
    scope = Scope(Source.copy_of(data), caller_names(eval_env))
    outcome = Expression.of_code(parts.outcome, scope)
    inputs = from_formula(formula, parts.treatment, parts.terms, scope, subset, options)
    inputs.check_outcome(outcome)
    return inputs, outcome


def read_outcome(outcome: str | ArrayLike, scope: Scope, role: str = "y") -> Expression:
    """Read a column's name, a term, or a value for each row."""
    source = scope.source
    if isinstance(outcome, list) and outcome and all(source.find(x) == x for x in outcome[:3]):
        raise OptionError(
            f"This takes one outcome; found {shown(outcome)}. For several, call effects()."
        )
    if not isinstance(outcome, str):
        return Expression.of_values(role, source.aligned(role, outcome))
    needs_quotes = source.find(outcome) is not None and not outcome.isidentifier()
    code = f"Q({outcome!r})" if needs_quotes else outcome
    return Expression.of_code(read_outcome_code(code), scope)


def read_columns(option: str, value: Any, scope: Scope | None) -> list[Column]:
    """Read an option that is a column's name, a list of names, an array or a table."""
    if value is None:
        return []
    if isinstance(value, list | tuple) and not value:
        raise OptionError(f"{option} must name one or more columns; found none.")
    if scope is not None and _is_names(value, len(scope.source.index)):
        return [
            scope.read(name) for name in dict.fromkeys([value] if isinstance(value, str) else value)
        ]
    table, names = as_table(
        option, value if scope is None else scope.source.aligned(option, value), option
    )
    frame = pd.DataFrame(table)
    return [read_column(name, frame.iloc[:, at]) for at, name in enumerate(names)]


def _is_names(value: Any, n_rows: int = 20) -> bool:
    """Tell whether a value names columns, as opposed to giving a text label for each row."""
    is_list = isinstance(value, list | tuple) and len(value) < n_rows
    return isinstance(value, str) or (is_list and all(isinstance(each, str) for each in value))


def _read_adjusters(options: DataOptions, scope: Scope | None) -> Covariates | None:
    option, value = options.regressors
    if isinstance(value, str) and scope is not None:
        return TermCovariates(read_terms(value), scope)
    if _is_names(value):
        raise OptionError(
            f"{option} takes terms as one text; found {shown(value)}. Write it as 'x1 + x2'."
        )
    if value is None:
        return None
    return array_covariates(
        option, scope.source.aligned(option, value) if scope else value, "z", options.fills_gaps
    )


def _read_named(default: str, values: ArrayLike) -> Column:
    """Read an array as a column, under its own name if it has one."""
    name = getattr(values, "name", None)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        name = values.columns[0]
    return read_column(
        default if name is None or np.ndim(name) or name == "" else str(name), values
    )
