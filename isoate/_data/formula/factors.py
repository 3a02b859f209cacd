"""Evaluate the Python expressions in a formula. As in patsy, each is called a *factor*."""

import ast
import builtins
import copy
import inspect
import math
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from isoate._data.columns.read import Column, decoded, read_column
from isoate._data.columns.source import Source, as_pandas
from isoate._data.columns.text import numbers_in
from isoate._data.formula.parse import EXPECTED_FORM
from isoate._util.findings import Finding, counted, shown, users_frame
from isoate._util.options import check_count
from isoate.exceptions import DataError, FormulaError, IsoateError

_FORMULA_FUNCTIONS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_LABEL_METHODS = {"str", "cat", "dt", "isin", "map", "astype", "replace", "eq", "ne"}
_COMPARISONS = {
    "between", "cut", "digitize", "eq", "equal", "ge", "greater", "greater_equal", "gt", "isin",
    "le", "less", "less_equal", "lt", "ne", "not_equal", "searchsorted",
    "ceil", "floor", "trunc",
}  # fmt: skip
_FROM_R = {
    "factor": "For a category, write C().",
    "poly": "For a polynomial, write x + I(x**2).",
    "ns": "For a natural spline, write cr(x, df=4).",
    "ifelse": "Write np.where().",
}


def caller_names(eval_env: Any) -> Mapping[str, Any]:
    """Capture the variables of the user's code, ``eval_env`` calls above the one into isoate."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    frame, _ = users_frame()
    for _ in range(check_count("eval_env", eval_env, 0)):
        frame = frame.f_back if frame else None
    return {**frame.f_globals, **frame.f_locals} if frame else {}


class Scope:
    """Looks up a formula's names: in the data first, then in the calling code."""

    def __init__(self, source: Source, names: Mapping[str, Any]) -> None:
        self.source = source
        self.columns: dict[Any, Column] = {}
        self.notes: list[Finding] = []
        self.names = names

    def with_names(self, names: Mapping[str, Any]) -> "Scope":
        """Return a scope on the same table, in which ``names`` hide the earlier variables."""
        scope = Scope(self.source, ChainMap(names, self.names))  # type: ignore[arg-type]
        scope.columns = {
            key: each for key, each in self.columns.items() if key in self.source.names
        }
        return scope

    def read(self, name: Any) -> Column:
        """Read one of the data's columns, once."""
        if name not in self.columns:
            self.columns[name] = read_column(str(name), self.source.column(name))
        return self.columns[name]

    def find_column(self, name: Any) -> Any:
        """Return the key in ``columns`` of a per-row variable, or None if it is not one."""
        label = self.source.find(name)
        if label is not None:
            self.read(label)
            return label
        value = self.names.get(name) if isinstance(name, str) else None
        shape = getattr(value, "shape", None)
        if name not in self.columns and isinstance(shape, tuple):
            if shape[:1] != (len(self.source.index),):
                return None
            if isinstance(as_pandas(value), pd.DataFrame):
                raise FormulaError(
                    f"A formula names columns, not tables; {name!r} is a table. "
                    f"Write x in place of {name}.x, and pass the table as data."
                )
            self.columns[name] = read_column(name, self.source.aligned(repr(name), value))
            self.notes.append(Finding(f"{name!r} is a variable of the calling code, not a column."))
        return name if name in self.columns else None

    def find_object(self, name: str, called: bool = False) -> Any:
        """Return a function, module or constant."""
        known = name in _FORMULA_FUNCTIONS
        value = self.names.get(name, self)  # self marks an absent name, since None is a value
        # C(), I() and Q() always mean patsy's. Its other functions, such as center(), give way to a
        # function of the same name that the user has defined.
        use_patsy = called and known and (name in ("C", "I", "Q") or not callable(value))
        if value is not self and not use_patsy:
            return value
        if known:
            return _FORMULA_FUNCTIONS[name]
        if name in ("np", "pd"):
            return np if name == "np" else pd
        if hasattr(builtins, name):
            return getattr(builtins, name)
        if called:
            advice = f"Did you mean np.{name}?" if hasattr(np, name) else "Define or import it."
            advice = _FROM_R.get(name, advice)
            raise FormulaError(f"The formula calls {name}(), which is not defined. {advice}")
        raise self.source.not_found(name)

    def holds_text(self, name: str) -> bool:
        """Tell whether a variable of the calling code is a string, or a collection of strings."""
        value = None if self.source.find(name) is not None else self.names.get(name)
        if isinstance(value, np.ndarray) and value.shape != (len(self.source.index),):
            value = value.tolist()
        values = value if isinstance(value, list | tuple | set | frozenset) else [value]
        return any(isinstance(each, str | bytes) for each in values)

    def is_module(self, name: str) -> bool:
        """Tell whether a name before a dot is a module."""
        return inspect.ismodule(self.names.get(name, np if name in ("np", "pd") else None))


@dataclass(frozen=True)
class Value:
    """A factor's evaluated columns. The other fields hold the arguments of any ``C()``."""

    columns: tuple[Column, ...]
    is_category: bool = False
    contrast: Any = None
    levels: Any = None


class Factor:
    """One expression of a formula, such as ``age``, ``C(sex)`` or ``bs(age, df=4)``.

    ``inputs`` maps the alias of each use of a column to the column's key, and to whether it is used
    as labels there. ``is_bare`` is true if the expression is just a column's name.
    """

    def __init__(self, code: str, scope: Scope) -> None:
        self.name = code
        try:
            tree = ast.parse(code, mode="eval")
        except (SyntaxError, ValueError):
            label = {str(name): name for name in scope.source.names}.get(code)
            advice = f"Write the column as Q({label!r})."
            if label is None:
                advice = "Join terms with '+', and put an awkward column name inside Q('...')."
            raise FormulaError(
                f"Each term must be a Python expression; {shown(code)} is not. {advice}"
            ) from None
        binder = _Binder(scope, tree)
        body = binder.visit(tree).body
        self.inputs = binder.inputs
        if not self.inputs:
            if isinstance(body, ast.Name):
                raise scope.source.not_found(code)
            raise FormulaError(f"Each term must use a column; {code!r} does not. {EXPECTED_FORM}")
        self.is_bare = isinstance(body, ast.Name)
        self._body = body
        self._compared = binder.compared
        self._converted = binder.converted
        self._environment = patsy.EvalEnvironment([binder.objects])
        self._expression = patsy.EvalFactor(ast.unparse(body))
        self._state: dict[str, Any] | None = None

    def unlearnt(self) -> "Factor":
        """Return a copy without the knots and means that its first evaluation stored."""
        fresh = copy.copy(self)
        fresh.inputs = dict(self.inputs)
        fresh._state = None
        return fresh

    @cached_property
    def keys(self) -> list[Any]:
        """The columns that the factor uses."""
        return list(dict.fromkeys(key for key, _ in self.inputs.values()))

    @property
    def number_keys(self) -> list[Any]:
        """The columns that the factor may take as numbers, and not only as labels."""
        return list(
            dict.fromkeys(
                key
                for alias, (key, as_label) in self.inputs.items()
                if not as_label or alias in self._converted
            )
        )

    def evaluate(self, columns: Mapping[Any, Column]) -> Value:
        """Evaluate on complete rows. The first call fixes knots, means and the like."""
        if self.is_bare:
            return Value((columns[self.keys[0]],))
        if self._state is None:
            self._choose_text_or_numbers(columns)
        value = self._evaluate(columns, self._compared)
        has_float32 = any(columns[key].values.dtype == np.float32 for key in self.keys)
        if has_float32 and value.columns[0].values.dtype.kind != "f":
            # The result is not a float, so a function must have compared the values. Evaluate again
            # in float32, where dose > 0.2 gives what it gives in pandas.
            value = self._evaluate(columns, set(self.inputs))
        first = replace(value.columns[0], sources=tuple(columns[key] for key in self.number_keys))
        return replace(value, columns=(first, *value.columns[1:]))

    def spline_width(self, columns: Mapping[Any, Column]) -> int:
        """Return a lower bound on the columns of the factor's spline, or 0 if it has none."""

        def evaluate(node: ast.expr) -> object:
            used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
            data = {
                alias: _as_input(columns[key], as_label, True, False)
                for alias, (key, as_label) in self.inputs.items()
                if alias in used
            }
            return self._environment.eval(ast.unparse(node), inner_namespace=data)

        return spline_width(self._body, evaluate)

    def _digits_as_text(self, columns: Mapping[Any, Column]) -> list[str]:
        """Return the aliases of text columns that spell numbers, such as '1' and '2'."""
        return [
            alias
            for alias, (key, as_label) in self.inputs.items()
            if not as_label
            and columns[key].is_labels
            and all(isinstance(label, str) for label in columns[key].values.categories)
            and numbers_in(columns[key]) is not None
        ]

    def _choose_text_or_numbers(self, columns: Mapping[Any, Column]) -> None:
        """Decide whether text such as '1' reaches the expression as text or as numbers.

        A user's function may expect either, and the formula does not show which. Numbers are
        preferred, unless they make the term fail or constant and text makes it vary.
        """
        digits = self._digits_as_text(columns)
        if not digits:
            return
        as_numbers = self.inputs
        as_text = {**as_numbers, **{alias: (as_numbers[alias][0], True) for alias in digits}}
        for inputs in (as_numbers, as_text):
            self.inputs = inputs
            self._state = None
            try:
                value = self._evaluate(columns, self._compared)
            except FormulaError:
                continue
            except DataError:  # such as the log of a negative number: numbers were meant
                break
            if any(len(pd.unique(each.values)) > 1 for each in value.columns):
                return
        self.inputs = as_numbers
        self._state = None

    def _evaluate(self, columns: Mapping[Any, Column], keep_float32: set[str]) -> Value:
        """Evaluate with integers converted to floats, or as integers if that fails.

        Floats come first because integer arithmetic overflows silently. Operations that need
        integers raise an error on floats, and may be hidden inside a user's function.
        """
        try:
            with np.errstate(all="ignore"):
                try:
                    result = self._run(columns, keep_float32, as_floats=True)
                except patsy.PatsyError:  # bit operators and indexing need the integers
                    result = self._run(columns, keep_float32, as_floats=False)
        except patsy.PatsyError as error:
            cause = error.__cause__ or error
            if isinstance(cause, IsoateError):
                raise cause from None
            raise FormulaError(
                f"The term {self.name!r} cannot be evaluated: {type(cause).__name__}: "
                f"{str(cause).rstrip('.')}. Check it against the types of its columns."
            ) from None
        return self._as_value(result, len(columns[self.keys[0]].missing))

    def uses_other_rows(self, columns: Mapping[Any, Column]) -> bool:
        """Tell whether a row's value depends on the rest, as in ``I(x - x.mean())``."""
        if self.is_bare:
            return False
        whole = self.evaluate(columns).columns[0].values
        is_real = isinstance(whole, np.ndarray) and whole.dtype.kind == "f"
        ordered = whole if is_real else pd.factorize(whole, sort=True)[0]
        # Evaluate each extreme row without the others, and see whether its value changes.
        for row in (ordered.argmin(), ordered.argmax()):
            copies = {key: columns[key].take(np.array([row, row])) for key in self.keys}
            try:
                alone = self.evaluate(copies).columns[0].values[0]
            except IsoateError:
                return True
            if is_real and isinstance(alone, float):  # allow for rounding error
                if abs(alone - whole[row]) > 1e-9 * np.abs(whole).max():
                    return True
            elif alone != whole[row]:
                return True
        return False

    def _run(self, columns: Mapping[Any, Column], keep_float32: set[str], as_floats: bool) -> Any:
        """Evaluate with patsy. The first call stores the state of bs(), center() and the like."""
        data = {
            alias: _as_input(columns[key], as_label, as_floats, alias in keep_float32)
            for alias, (key, as_label) in self.inputs.items()
        }
        state = self._state
        if state is None:
            state = {}
            for step in range(self._expression.memorize_passes_needed(state, self._environment)):
                self._expression.memorize_chunk(state, step, data)
                try:
                    self._expression.memorize_finish(state, step)
                except ValueError as error:
                    raise patsy.PatsyError(str(error)) from error
        result = self._expression.eval(state, data)
        self._state = state
        return result

    def _as_value(self, result: Any, n_rows: int) -> Value:
        """Check that the result has one value for each row and no NaN, and split its columns."""
        is_category = hasattr(result, "contrast") and hasattr(result, "levels")
        values = result.data if is_category else result
        shape = np.shape(values)
        if len(shape) not in (1, 2) or shape[0] != n_rows:
            raise FormulaError(
                f"The term {self.name!r} must give one value for each of {counted(n_rows)}; "
                f"it gave the shape {shape}. Put every variable that it uses in the data."
            )
        parts = [values] if len(shape) == 1 else list(np.asarray(values).T)
        columns = tuple(read_column(self.name, part) for part in parts)
        count = int(np.any([column.missing for column in columns], axis=0).sum())
        if count:
            raise DataError(
                f"The term {self.name!r} must have a value wherever its columns do; it is NaN "
                f"in {counted(count)}. The log or root of a negative number does this. Recode "
                "those rows, or make the term a column to have them dropped as missing."
            )
        return (
            Value(columns, True, result.contrast, result.levels) if is_category else Value(columns)
        )


def _as_input(column: Column, as_label: bool, as_floats: bool, keep_float32: bool) -> pd.Series:
    """Convert a column to the Series that the expression sees."""
    values = column.values
    numbers = numbers_in(column) if column.is_labels and not as_label else None
    if numbers is not None:
        values = numbers
    elif column.is_text:
        values = np.asarray(values, dtype=object)
    elif values.dtype == np.float32:
        # float32(0.2) exceeds 0.2 once it is widened, so comparisons keep the original precision.
        values = values.astype(
            float if not keep_float32 else np.float16 if column.is_half else "f4"
        )
    elif as_floats and not as_label and isinstance(values, np.ndarray):
        # Even int64 overflows in income**4, and for NumPy's booleans True + True is True.
        values = values.astype(float)
    return pd.Series(values, copy=True)


class _Binder(ast.NodeTransformer):
    """Replaces each column in an expression by an alias, and records how the column is used.

    Aliases let a column ``C`` and the function ``C`` appear in one formula. ``objects`` holds the
    functions and constants. ``compared`` holds the aliases inside a comparison, and ``converted``
    those followed by ``astype``, ``map`` or ``replace``.
    """

    def __init__(self, scope: Scope, tree: ast.AST) -> None:
        self.inputs: dict[str, tuple[Any, bool]] = {}
        self.objects: dict[str, Any] = {}
        self.compared: set[str] = set()
        self.converted: set[str] = set()
        self._scope = scope
        nodes = list(ast.walk(tree))
        self._parents = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
        if any(isinstance(node, ast.Lambda | ast.comprehension) for node in nodes):
            raise FormulaError(
                f"A term cannot hold a lambda or a comprehension; found {shown(ast.unparse(tree))}."
                " Define a function and call it, or make the term a column."
            )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        code = ast.unparse(node)
        if code in self._scope.columns and self._scope.source.find(code) is None:
            return self._input(code, node)  # precomputed, like a panel's lag()
        if isinstance(node.func, ast.Name) and node.func.id == "Q" and len(node.args) == 1:
            argument = node.args[0]
            if isinstance(argument, ast.Constant | ast.Name):
                name = (
                    argument.value
                    if isinstance(argument, ast.Constant)
                    else self._scope.find_object(argument.id)
                )
                key = self._scope.find_column(name)
                if key is None:
                    raise self._scope.source.not_found(name)
                return self._input(key, node)
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        node.value = decoded(node.value)  # as a column's bytes are
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        parent = self._parents[node]
        called = isinstance(parent, ast.Call) and parent.func is node
        dotted = isinstance(parent, ast.Attribute)
        if not called and not (dotted and self._scope.is_module(node.id)):
            if dotted and ast.unparse(parent) in self._scope.source.names:
                name = ast.unparse(parent)
                raise FormulaError(f"Write the column {name!r} as Q({name!r}): it has a dot.")
            key = self._scope.find_column(node.id)
            if key is not None:
                return self._input(key, node)
        self.objects[node.id] = decoded(self._scope.find_object(node.id, called))
        return node

    def _input(self, key: Any, node: ast.AST) -> ast.Name:
        alias = f"_column_{len(self.inputs)}"
        self.inputs[alias] = key, self._is_used_as_label(node)
        if self._is_compared(node):
            self.compared.add(alias)
        if getattr(self._parents[node], "attr", None) in ("astype", "map", "replace"):
            self.converted.add(alias)
        return ast.Name(alias, ast.Load())

    def _is_compared(self, node: ast.AST) -> bool:
        while node in self._parents:
            node = self._parents[node]
            if isinstance(node, ast.Compare) or _called_name(node) in _COMPARISONS:
                return True
        return False

    def _is_text(self, node: ast.AST) -> bool:
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            return any(map(self._is_text, node.elts))
        if isinstance(node, ast.Name):
            return self._scope.holds_text(node.id)
        return isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)

    def _is_used_as_label(self, node: ast.AST) -> bool:
        parent = self._parents[node]
        if isinstance(parent, ast.Attribute):
            if parent.attr in _LABEL_METHODS:
                return True
            parent = self._parents[parent]
        elif isinstance(parent, ast.Call) and _called_name(parent) == "C":
            return True
        if isinstance(parent, ast.Compare):
            return any(map(self._is_text, [parent.left, *parent.comparators]))
        if isinstance(parent, ast.Call) and _called_name(parent) in _COMPARISONS:
            return any(map(self._is_text, parent.args[:3]))
        return False


def _called_name(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


_ARGUMENTS = {"bs": ("df", "knots", "degree"), "cr": ("df", "knots"), "cc": ("df", "knots")}

Evaluate = Callable[[ast.expr], object]


def spline_width(tree: ast.expr, evaluate: Evaluate) -> int:
    """Return a lower bound on the columns of an expression's widest spline, or 0 if it has none.

    The bound is read from the arguments ``df``, ``knots`` and ``degree``. patsy reveals the width
    only by building the basis, which for a mistyped ``df`` can exhaust the memory.
    """
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return max((_width(call, evaluate) for call in calls), default=0)


def _width(call: ast.Call, evaluate: Evaluate) -> int:
    if any(isinstance(node, ast.Call) for node in ast.walk(call.func)):
        return 0
    try:
        function = evaluate(call.func)
        if function is patsy.te:
            # A tensor product multiplies its margins' widths; a constraint removes one column.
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
