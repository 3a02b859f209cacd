"""Atoms, which are simple functions of one variable, and terms, which are their products."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from isoate._data.variables import Variables
from isoate._util.arrays import Floats

POWERS = {"line": 1, "square": 2, "cube": 3}
STEPS, HINGES = ("above", "below"), ("rise", "fall")


class Atom(NamedTuple):
    """A power about ``knot``, a step or a hinge at it, or the ``level`` that equals it."""

    variable: int
    kind: str
    knot: float

    def of(self, values: Floats) -> Floats:
        """Evaluate on its variable's values."""
        if self.kind == "level":
            return (values == self.knot).astype(float)
        gap = self.knot - values if self.kind in ("below", "fall") else values - self.knot
        if self.kind in STEPS:
            return (gap > 0).astype(float)
        if self.kind in HINGES:
            return np.maximum(gap, 0.0)
        return gap if self.kind == "line" else gap * gap * (gap if self.kind == "cube" else 1)

    def code(self, variables: Variables, digits: int) -> str:
        """Write as Python, in brackets where a product needs them."""
        name, levels = variables[self.variable].code, variables[self.variable].levels
        knot = f"{self.knot:.{digits if abs(self.knot) < 10**digits else 15}g}"
        if self.kind == "level":
            # Equality needs every digit.
            level = levels[int(self.knot)] if levels else self.knot
            return f"({name} == {knot if not levels and float(knot) == level else repr(level)})"
        if self.kind in STEPS:
            return f"({name} {'>' if self.kind == 'above' else '<'} {knot})"
        if self.kind == "fall":
            return f"np.maximum({knot} - {name}, 0)"
        sign = "-" if self.knot > 0 else "+"
        gap = f"{name} {sign} {knot.lstrip('-')}" if self.knot else name
        if self.kind == "rise":
            return f"np.maximum({gap}, 0)"
        power = f"**{POWERS[self.kind]}" if self.kind != "line" else ""
        return (f"({gap})" if self.knot else gap) + power


class Term(NamedTuple):
    """A product of atoms, sorted by variable.

    With an ``arm`` (0 or 1), it is zero in the other arm. Terms that entered together share a
    ``group``, which is their sum in formula syntax.
    """

    atoms: tuple[Atom, ...] = ()
    arm: int | None = None
    group: str = ""

    def times(self, atom: Atom) -> "Term":
        """Return the product with one more atom."""
        return Term(tuple(sorted((*self.atoms, atom))), self.arm)

    def without(self, atom: Atom) -> "Term":
        """Return the product of the other atoms."""
        return Term(tuple(each for each in self.atoms if each != atom), self.arm)

    def code(self, variables: Variables, treatment: str = "", digits: int = 15) -> str:
        """Write in formula syntax."""
        parts = [atom.code(variables, digits) for atom in self.atoms]
        text = " * ".join(parts)
        if all(atom.kind in (*STEPS, "level") for atom in self.atoms):
            # A boolean would be coded as a category, which has two columns in a product.
            text = f"1 * {text}"
        elif len(parts) == 1 and text.startswith("(") and self.atoms[0].kind == "line":
            text = text[1:-1]
        return f"I({text})" if self.arm is None else f"{treatment}:I({text})"


def term_codes(terms: Iterable[Term], variables: Variables, treatment: str = "") -> list[str]:
    """Write terms in formula syntax, each once, and a group as one.

    A term of the controls becomes the same term of both arms and of the treated, which span it.
    """
    codes = []
    for term in terms:
        arms = (None, 1) if term.arm == 0 else (term.arm,)
        codes += [term.group or term._replace(arm=arm).code(variables, treatment) for arm in arms]
    return list(dict.fromkeys(codes))


def term_columns(terms: Sequence[Term], variables: Variables) -> Floats:
    """Evaluate each term's atoms, without the treatment."""
    columns = np.ones((len(terms), len(variables[0].values)))
    for column, term in zip(columns, terms, strict=True):
        for atom in term.atoms:
            column *= atom.of(variables[atom.variable].values)
    return columns
