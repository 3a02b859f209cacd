"""Read the factors of a formula as variables."""

import ast
from collections.abc import Mapping
from typing import Any

import pandas as pd

from isoate._data.columns.read import Column
from isoate._data.columns.text import require_numbers
from isoate._data.formula.coding import Coder
from isoate._data.variables import Variable, column_code


def formula_variables(coder: Coder, columns: Mapping[Any, Column]) -> list[Variable]:
    """Give one variable a factor. A spline, or a square beside its column, adds none."""
    found: dict[str, Variable] = {}
    factors = sorted(coder.factors.items(), key=lambda pair: not pair[1].is_bare)
    for name, factor in factors:
        raw = {column_code(str(key)): columns[key] for key in factor.keys}
        code = next(iter(raw)) if factor.is_bare else _inside(name)
        label = str(factor.keys[0]) if factor.is_bare else name
        if name in coder.levels:
            labels: pd.Categorical = coder.labels(name, columns)
            if (
                "cut(" in code
                and code.endswith(")")
                and labels.categories.inferred_type == "string"
            ):
                code += ".astype(str)"  # its intervals became text when they were read
            found[code] = Variable.of_labels(label, code, labels)
        elif factor.is_bare or not (len(raw) == 1 and raw.keys() <= found.keys()):
            first, *others = factor.evaluate(columns).columns
            parts = {code: first} if not others else raw
            for key, column in parts.items():
                if key not in found and not (others and (column.is_labels or column.is_dates)):
                    numbers = require_numbers("The term", column)
                    found[key] = Variable(key if others else label, key, numbers)
    return list(found.values())


def _inside(code: str) -> str:
    """Take off ``C()`` and ``I()``, so that the code can stand in a comparison."""
    node = ast.parse(code, mode="eval").body
    while isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("C", "I") and node.args:
        node = node.args[0]
    text = ast.unparse(node)
    return text if isinstance(node, ast.Name | ast.Call | ast.Attribute) else f"({text})"
