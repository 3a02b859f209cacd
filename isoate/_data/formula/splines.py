"""Count a spline's columns from its arguments, so that a huge one is never built."""

import ast
import math
from collections.abc import Callable

import patsy

_ARGUMENTS = {"bs": ("df", "knots", "degree"), "cr": ("df", "knots"), "cc": ("df", "knots")}

Evaluate = Callable[[ast.expr], object]


def spline_width(tree: ast.expr, evaluate: Evaluate) -> int:
    """Bound from below the columns of the widest spline in an expression; 0 if it has none."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return max((_width(call, evaluate) for call in calls), default=0)


def _width(call: ast.Call, evaluate: Evaluate) -> int:
    if any(isinstance(node, ast.Call) for node in ast.walk(call.func)):
        return 0
    try:
        function = evaluate(call.func)
        if function is patsy.te:
            margins = [max(spline_width(each, evaluate), 1) for each in call.args]
            return max(math.prod(margins) - bool(call.keywords), 1)
        name = next((name for name in _ARGUMENTS if function is getattr(patsy, name)), None)
        return 0 if name is None else _basis_width(name, call, evaluate)
    except Exception:  # evaluating the term itself reports a bad argument, in full
        return 0


def _basis_width(name: str, call: ast.Call, evaluate: Evaluate) -> int:
    given: dict = dict(zip(_ARGUMENTS[name], map(evaluate, call.args[1:]), strict=False))
    for keyword in call.keywords:
        if keyword.arg is None:
            given.update(evaluate(keyword.value))  # type: ignore[call-overload]
        elif keyword.arg in _ARGUMENTS[name]:
            given[keyword.arg] = evaluate(keyword.value)
    if given.get("df") is not None:
        return max(int(given["df"]), 1)
    if name == "bs":
        knots = given.get("knots")
        return max((0 if knots is None else len(knots)) + int(given.get("degree", 3)), 1)
    return max(len(set(given["knots"])), 1)
