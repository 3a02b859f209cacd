"""Split ``outcome ~ treatment | covariates`` and expand the covariates into terms."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from isoate._util.findings import shown
from isoate.exceptions import FormulaError, LimitError

MAX_TERMS = 2000
EXPECTED_FORM = "Write it as 'outcome ~ treatment | x1 + x2'."
MATCH_FORM = "Write it as 'treatment ~ x1 + x2'."

FormulaTerm = tuple[str, ...]
"""The Python code of each factor in a product; empty for the intercept."""

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""", re.DOTALL)


@dataclass(frozen=True)
class Formula:
    """A formula in its three parts."""

    outcome: str
    treatment: str
    terms: tuple[FormulaTerm, ...]


def split_formula(formula: Any) -> tuple[str, str, str]:
    """Split at the one ``~`` and the one ``|`` that are outside brackets and quotes."""
    if not isinstance(formula, str):
        raise FormulaError(f"formula must be text; found {shown(formula)}. {EXPECTED_FORM}")
    _refuse_survival(formula)
    marks = _separator_positions(formula)
    found = "".join(formula[position] for position in marks)
    if found != "~|":
        raise FormulaError(
            "The formula needs one '~' and then one '|' outside brackets; found "
            f"{found.count('~')} '~' and {found.count('|')} '|' in {shown(formula)}. "
            + EXPECTED_FORM
        )
    tilde, bar = marks
    parts = (formula[:tilde].strip(), formula[tilde + 1 : bar].strip(), formula[bar + 1 :].strip())
    for role, part in zip(("outcome", "treatment", "covariates"), parts, strict=True):
        if not part:
            raise FormulaError(f"The formula {shown(formula)} has no {role}. {EXPECTED_FORM}")
    return parts


def read_formula(formula: Any) -> Formula:
    """Parse a whole formula."""
    outcome, treatment, covariates = split_formula(formula)
    return Formula(
        _single_factor("outcome", outcome),
        _single_factor("treatment", treatment),
        read_terms(covariates),
    )


def read_match_formula(formula: object) -> tuple[str, tuple[FormulaTerm, ...]]:
    """Parse ``treatment ~ covariates`` into the treatment's code and the terms."""
    if not isinstance(formula, str):
        raise FormulaError(f"formula must be text; found {shown(formula)}. {MATCH_FORM}")
    _refuse_survival(formula)
    marks = _separator_positions(formula)
    found = "".join(formula[position] for position in marks)
    if "|" in found:
        raise FormulaError(
            f"match takes no outcome, so its formula has no '|'; found {shown(formula)}. "
            f"{MATCH_FORM} Then call .effect(outcome) on what match returns."
        )
    if found != "~":
        raise FormulaError(
            f"The formula needs one '~' outside brackets; found {len(found)} in "
            f"{shown(formula)}. {MATCH_FORM}"
        )
    treatment = formula[: marks[0]].strip()
    covariates = formula[marks[0] + 1 :].strip()
    for role, part in (("treatment", treatment), ("covariates", covariates)):
        if not part:
            raise FormulaError(f"The formula {shown(formula)} has no {role}. {MATCH_FORM}")
    return _single_factor("treatment", treatment, MATCH_FORM), read_terms(covariates, MATCH_FORM)


def read_outcome_code(text: object) -> str:
    """Parse one outcome, such as ``np.log(y)``, into its code."""
    form = "Write it as 'y' or 'np.log(y)'."
    if not isinstance(text, str) or not text.strip():
        raise FormulaError(f"The outcome must be a name or a term; found {shown(text)}. {form}")
    _refuse_survival(text)
    if _separator_positions(text):
        raise FormulaError(f"An outcome has no '~' or '|'; found {shown(text)}. {form}")
    return _single_factor("outcome", text.strip(), form)


def read_terms(text: str, form: str = EXPECTED_FORM) -> tuple[FormulaTerm, ...]:
    """Expand a right-hand side by patsy's rules, without its intercept.

    We use patsy's parser but not its expansion. That overflows the stack near 500 terms, cannot be
    stopped at a limit, and silently reads ``x**2`` and ``x - z`` as ``x``.
    """
    if _separator_positions(text):
        raise FormulaError(
            f"A list of covariates has no '~' or '|'; found {shown(text)}. Write it as 'x1 + x2'."
        )
    if _mask_quoted(text).count("+") > 10 * MAX_TERMS:
        raise _too_many_terms()
    terms = tuple(term for term in _expand(_parse(text, form)) if term)
    if not terms and text.strip() != "1":
        raise FormulaError(f"There are no covariates in {shown(text)}. {form}")
    return terms


def _refuse_survival(text: str) -> None:
    if re.match(r"[\s(]*(\w+(\.|::))?Surv\s*\(", text):
        raise FormulaError(
            f"An outcome is one number a row, not Surv(); found {shown(text)}. For a time to an "
            'event, use isoate.match("treatment ~ covariates", data).survival(time, event).'
        )


def _mask_quoted(text: str) -> str:
    """Replace each quoted string by as many underscores, so that positions stay the same."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _separator_positions(text: str) -> list[int]:
    """Return the positions of ``~`` and ``|`` outside brackets and quotes."""
    marks = []
    depth = 0
    for match in re.finditer(r"""[][(){}~|"']""", _mask_quoted(text)):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth < 0 or match[0] in "\"'":
            depth = -1
            break
        if depth == 0 and match[0] in "~|":
            marks.append(match.start())
    if depth:
        raise FormulaError(
            f"Brackets and quotes must come in pairs; one is unmatched in {shown(text)}."
        )
    return marks


def _parse(text: str, form: str) -> Any:
    shorthand = re.search(r"(^|\+)\s*(\.\s*($|[-+])|[ic]\.\w+\s*($|[-+#]))", text)
    if shorthand:
        raise FormulaError(
            f"R's dot and Stata's prefixes do not work here; found {shown(shorthand[2])}. Name "
            "each covariate, and write a category as C(x) and a product as x:z."
        )
    if "^" in _mask_quoted(text):
        raise FormulaError(
            f"'^' is Python's exclusive or, not a power; found it in {shown(text)}. "
            "Write a square as I(x**2), and an exclusive or as I(a != b)."
        )
    try:
        return parse_formula(text).args[0]
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot parse {shown(text)}: {error.message}. {form}") from None


def _single_factor(role: str, text: str, form: str = EXPECTED_FORM) -> str:
    node = _parse(text, form)
    if node.type != "PYTHON_EXPR":
        raise FormulaError(
            f"The formula takes one {role}; found {shown(text)}. {form} "
            "Put arithmetic inside I(), and an awkward column name inside Q('...')."
        )
    return _code(node)


def _code(node: Any) -> str:
    """Return patsy's normalised code if it is valid Python, and otherwise what the user typed.

    patsy turns ``2b`` into ``2 b``, which an error should not quote.
    """
    return str(node.token.extra if _is_python(node.token.extra) else node.origin.relevant_code())


def _is_python(code: str) -> bool:
    try:
        ast.parse(code, mode="eval")
    except (SyntaxError, ValueError, RecursionError):
        return False
    return True


def _too_many_terms() -> LimitError:
    return LimitError(
        f"A formula may have at most {MAX_TERMS:,} terms; this one expands to more. "
        "Use fewer covariates or interactions."
    )


def _distinct(terms: Iterable[FormulaTerm]) -> list[FormulaTerm]:
    """Drop repeated terms, where ``a:b`` equals ``b:a``, and enforce the limit on their number."""
    seen: dict[frozenset[str], FormulaTerm] = {}
    for term in terms:
        seen.setdefault(frozenset(term), term)
        if len(seen) - (frozenset() in seen) > MAX_TERMS:
            raise _too_many_terms()
    return list(seen.values())


def _products(left: list[FormulaTerm], right: list[FormulaTerm]) -> list[FormulaTerm]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _expand(node: Any) -> list[FormulaTerm]:
    """Expand a node of patsy's parse tree into a list of terms."""
    # A long sum is a deep chain of left operands, so walk that side in a loop.
    chain = []
    while len(node.args) == 2:
        chain.append(node)
        node = node.args[0]
    if node.type == "PYTHON_EXPR":
        terms: list[FormulaTerm] = [(_code(node),)]
    elif node.type in ("ZERO", "ONE"):
        terms = [()]
    elif node.type == "+" or (node.type == "-" and node.args[0].type in ("ZERO", "ONE")):
        terms = _expand(node.args[0])
    else:
        raise _arithmetic_error(node)
    for step in reversed(chain):
        terms = _power(terms, step) if step.type == "**" else _combine(terms, step)
    return terms


def _combine(left: list[FormulaTerm], node: Any) -> list[FormulaTerm]:
    """Apply the node's operator (``+``, ``-``, ``:``, ``*`` or ``/``) to its two operands."""
    if node.type != "+" and node.args[1].type == "NUMBER":
        raise _arithmetic_error(node)
    right = _expand(node.args[1])
    if node.type == "+":
        return _distinct(left + right)
    if node.type == "-":
        removed = {frozenset(term) for term in right if term}
        kept = [term for term in left if frozenset(term) not in removed]
        if removed and len(kept) == len(left):
            raise _arithmetic_error(node)
        return kept
    if () in left + right or (len(left) == 1 and left == right):
        raise _arithmetic_error(node)
    if node.type == "/":
        return _distinct(left + _products([sum(left, ())], right))
    products = _products(left, right)
    return products if node.type == ":" else _distinct(left + right + products)


def _power(base: list[FormulaTerm], node: Any) -> list[FormulaTerm]:
    """Expand ``(a + b + c)**k`` into all interactions up to order k."""
    exponent = node.args[1]
    whole = exponent.type in ("ONE", "NUMBER") and exponent.token.extra.isdigit()
    if len(base) == 1 or not whole:
        raise _arithmetic_error(node)
    terms = base
    for _ in range(min(int(exponent.token.extra), len(base)) - 1):
        terms = _distinct(terms + _products(base, terms))
    return terms


def _arithmetic_error(node: Any) -> FormulaError:
    """Build the error for a formula operator that seems to be meant as arithmetic."""
    code = node.origin.relevant_code()
    if node.type == "NUMBER":
        return FormulaError(
            f"A number is no term; found {code}. Leave it out, or, if it names a column, write "
            f"Q({code!r})."
        )
    arithmetic = code if _is_python(code) else code.replace(":", " * ")
    advice = "put it inside I()"
    if len(arithmetic) <= 80 and _is_python(arithmetic):
        advice = f"write I({arithmetic})"
    return FormulaError(
        f"Outside I(), operators combine terms and do no arithmetic, so {shown(code)} "
        f"would not mean what it says. For arithmetic {advice}."
    )
