"""Read a panel's formula, whose covariates may be the outcome or an earlier value of a column."""

import ast
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from isoate._data.formula.coding import TermCovariates
from isoate._data.formula.factors import Scope
from isoate._data.formula.parse import FormulaTerm
from isoate._data.inputs import Expression, Inputs
from isoate._designs.panel.reading import PanelRows
from isoate.exceptions import FormulaError


def with_covariates(
    inputs: Inputs, terms: Sequence[FormulaTerm], panel: PanelRows, names: Mapping[str, Any]
) -> Inputs:
    """Evaluate the covariates, where ``lag(x, k)`` is the unit's x from k steps earlier."""
    scope = Scope(inputs.table, names)
    calls = [] if callable(names.get("lag")) else _lag_calls(terms)
    for call in calls:
        code = ast.unparse(call)
        if not panel.follows_units:
            raise FormulaError(f"{code} needs unit=, since cross-sections follow nobody.")
        first, *others = [*call.args, *(each.value for each in call.keywords)] or [call]
        steps = getattr(others[0], "value", None) if others else 1
        if len(others) > 1 or not isinstance(steps, int) or steps < 1:
            raise FormulaError(f"lag takes a column and a number of periods; found {code}.")
        if isinstance(first, ast.Constant | ast.Name):
            column = scope.read(first.id if isinstance(first, ast.Name) else first.value)
        else:
            raise FormulaError(f"lag takes a column's name; found {code}. Write np.log(lag(x, 1)).")
        scope.columns[code] = panel.lagged(column, steps, code)
    inputs = replace(inputs, covariates=TermCovariates(terms, scope))
    inputs.check_apart("treatment", inputs.treatment)
    return replace(inputs, notes=tuple(dict.fromkeys([*inputs.notes, *scope.notes])))


def _lag_calls(terms: Sequence[FormulaTerm]) -> list[ast.Call]:
    nodes: list[ast.AST] = []
    for code in (code for term in terms for code in term):
        with suppress(SyntaxError, ValueError):  # reading the term itself says what is wrong
            nodes += ast.walk(ast.parse(code, mode="eval"))
    return [x for x in nodes if isinstance(x, ast.Call) and ast.unparse(x.func) == "lag"]


def check_outcome(inputs: Inputs, outcome: Expression, panel: PanelRows) -> None:
    """Refuse the outcome as a covariate, except in a panel, which reads it at the base."""
    if outcome.name == inputs.treatment.name or not panel.follows_units:
        inputs.check_outcome(outcome)
