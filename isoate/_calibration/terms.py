"""Candidate regression terms: products of up to three *atoms*, or functions of one variable."""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from isoate._calibration import tuning
from isoate._data.sample import EstimationData
from isoate._data.variables import Variables, take_rows
from isoate._util.arrays import Floats, Ints, ratio

POWERS = {"line": 1, "square": 2, "cube": 3}
STEPS = ("above", "below")
HINGES = ("rise", "fall")


class Atom(NamedTuple):
    """A function of the variable x at position ``variable``.

    With k the ``knot``, the kinds are:

    line, square, cube    (x - k), (x - k)^2, (x - k)^3
    above, below          the steps 1[x > k] and 1[x < k]
    rise, fall            the hinges max(x - k, 0) and max(k - x, 0)
    level                 the dummy 1[x = k]
    """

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

    def code(self, variables: Variables) -> str:
        """Write as Python, in brackets where a product needs them."""
        name = variables[self.variable].code
        levels = variables[self.variable].levels
        knot = f"{self.knot:.15g}"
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

    def code(self, variables: Variables, treatment: str = "") -> str:
        """Write in formula syntax."""
        parts = [atom.code(variables) for atom in self.atoms]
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


_MOST_ROWS_TO_RANK = 5000  # the order is only for display


def by_importance(
    terms: Sequence[Term], variables: Variables, data: EstimationData, response: Floats
) -> list[Term]:
    """Sort terms by how much the residual sum of squares rises without each, largest first.

    A group counts as the sum over its terms. The regression also includes the user's columns and,
    unless it is the response, the treatment.
    """
    terms = list(dict.fromkeys(terms))
    if len(terms) < 2:
        return terms
    rows = slice(None, None, 1 + len(response) // _MOST_ROWS_TO_RANK)
    treated = data.treated[rows]
    columns = term_columns(terms, take_rows(variables, rows))
    columns *= [
        treated == each.arm if each.arm is not None else np.ones(len(treated)) for each in terms
    ]
    fixed = [
        data.covariates[: data.n_own, rows],
        *([] if response is data.treated else [treated[None]]),
    ]
    design = np.vstack([columns, *fixed])
    design -= design.mean(axis=1, keepdims=True)
    design = ratio(design, np.linalg.norm(design, axis=1, keepdims=True))
    # The three searches select nearly collinear terms. Without a ridge, each would look redundant.
    inverse = np.linalg.inv(design @ design.T + 0.02 * np.eye(len(design)))
    losses = (inverse @ design @ response[rows]) ** 2 / np.diag(inverse)
    totals: dict[object, float] = defaultdict(float)
    for term, loss in zip(terms, losses, strict=False):
        totals[term.group or term] += loss
    return sorted(terms, key=lambda term: -float(f"{totals[term.group or term]:.6g}"))


def term_columns(terms: Sequence[Term], variables: Variables) -> Floats:
    """Evaluate each term's atoms, without the treatment."""
    columns = np.ones((len(terms), len(variables[0].values)))
    for column, term in zip(columns, terms, strict=True):
        for atom in term.atoms:
            column *= atom.of(variables[atom.variable].values)
    return columns


_SQUARED_AT_ONCE = 2**18  # entries, so that the squares stay in the cache
_SIMPLICITY = {"level": 5, "above": 4, "below": 4, "line": 3, "rise": 2, "fall": 2, "square": 1}


def precedence(atom: Atom, column: Floats) -> float:
    """Return a tie-breaking rank in [0, 1] that is invariant to row order, units and coding.

    Times a parent term, or at a mass point, a step, a hinge and a line can be the same column. They
    lead to different products in later rounds, so rounding error must not decide among them.
    """
    share = np.count_nonzero(column != 0) / len(column)
    if atom.kind in (*STEPS, "level"):
        share = min(share, 1 - share)
    # Rank by kind. The nonzero share and the variable's position add under 1, so only break ties.
    return (_SIMPLICITY.get(atom.kind, 0) + 0.9 * share + 0.1 / (2 + atom.variable)) / 6


class Knots:
    """A variable's candidate knots: the midpoints between its consecutive distinct values.

    ``places`` are the midpoints, and ``shares`` the share of rows below each.
    """

    def __init__(self, values: Floats) -> None:
        self.distinct, counts = np.unique(values, return_counts=True)
        below = counts.cumsum()[:-1]
        usable = np.minimum(below, len(values) - below) >= tuning.FEWEST_ROWS
        # Values that differ by rounding alone have no gap between them.
        usable &= np.diff(self.distinct) > 1e-12 * np.abs(self.distinct[1:])
        self.places = ((self.distinct[:-1] + self.distinct[1:]) / 2)[usable]
        self.shares = below[usable] / len(values)

    def at(self, shares: Floats) -> list[float]:
        """Return the knots nearest to some quantile levels; both, where two are equally near."""
        if not len(self.places):
            return []
        borders = (self.shares[:-1] + self.shares[1:]) / 2
        nearest = borders.searchsorted(np.concatenate([shares - 1e-9, shares + 1e-9]))
        return self.places[np.unique(nearest)].tolist()

    def near(self, knot: float, reach: float) -> list[float]:
        """Return a few other knots whose quantile level is within about ``reach`` of this one's."""
        position = min(self.places.searchsorted(knot), len(self.places) - 1)
        beside = self.places[max(position - 1, 0) : position + 2].tolist()
        further = self.at(self.shares[position] + reach * np.array([-1, -0.4, 0.4, 1]))
        return sorted({*beside, *further} - {knot})


class AtomGrid:
    """Every candidate atom of every variable, evaluated and centred in one float32 ``matrix``.

    Of a step or a binary dummy and its complement, only one is stored, since they fit equally well
    given the parent term; ``mirror`` maps it to the other. ``lines`` are the linear terms and
    common dummies. ``shift`` moves the knots towards the median, as a share of their spacing.
    ``among`` restricts the grid to some variables.
    """

    def __init__(
        self, variables: Variables, shift: float = 0.0, among: Container[int] | None = None
    ) -> None:
        self.atoms: list[Atom] = []
        self.mirror: dict[Atom, Atom] = {}
        self.knots: dict[int, Knots] = {}
        self.lines: list[Atom] = []
        is_wide = len(variables) > tuning.MANY_VARIABLES
        ends = tuning.KNOT_SHARES[2:3] if is_wide else tuning.KNOT_SHARES
        ends = ends + shift * np.minimum(ends, tuning.KNOT_SHARES[1])  # the gap between knots
        shares = np.concatenate([ends, [0.5], 1 - ends])
        for position, variable in enumerate(variables):
            self._add(position, variable.values, variable.levels is not None, shares)
        # A term's penalty counts every atom that could have been chosen, also outside `among`.
        self.n_choices = len(self.atoms) + len(self.mirror)
        if among is not None:
            self.atoms = [atom for atom in self.atoms if atom.variable in among]
            self.lines = [atom for atom in self.lines if atom.variable in among]
        self.variable = np.array([atom.variable for atom in self.atoms], dtype=np.intp)
        self.matrix = np.empty((len(self.atoms), len(variables[0].values)), dtype=np.float32)
        self.precedence = np.empty(len(self.atoms), dtype=np.float32)
        for at, atom in enumerate(self.atoms):
            column = atom.of(variables[atom.variable].values)
            self.precedence[at] = precedence(atom, column)
            column -= column.mean()
            self.matrix[at] = column * ratio(1.0, np.abs(column).max())  # a cube may underflow

    def promising_lines(self, residuals: Floats) -> list[Atom]:
        """Return the linear terms and dummies to use as parents of products.

        With very many dummies, keep those whose best interaction with another dummy explains most
        of the ``residuals``.
        """
        n_levels = sum(line.kind == "level" for line in self.lines)
        if n_levels <= 2 * tuning.MANY_VARIABLES:  # a binary variable has two
            return self.lines
        places, net_squares = self._pairs_of_levels
        levels = self.matrix[places]
        gains = ((levels * residuals.astype(np.float32)) @ levels.T) ** 2 / net_squares
        best = np.argsort(-gains.max(axis=1), kind="stable")[: tuning.MANY_VARIABLES]
        chosen = {self.atoms[at] for at in places[best]}
        chosen |= {self.mirror[atom] for atom in chosen if atom in self.mirror}
        return [line for line in self.lines if line.kind != "level" or line in chosen]

    @cached_property
    def _pairs_of_levels(self) -> tuple[Ints, Floats]:
        """The positions of the dummies in ``lines``, and the sum of squares of their products."""
        levels = {line for line in self.lines if line.kind == "level"}
        places = np.flatnonzero([atom in levels for atom in self.atoms])
        squares = self.matrix[places] ** 2
        variables = self.variable[places]
        return places, np.where(variables[:, None] == variables, np.inf, squares @ squares.T)

    def net_squares(self, parents: Floats) -> Floats:
        """Return each product's residual sum of squares, when regressed on its parent."""
        squares = parents * parents
        along = (squares @ self.matrix.T) ** 2 / squares.sum(axis=1, keepdims=True)
        runs = np.array_split(self.matrix, 1 + self.matrix.size // _SQUARED_AT_ONCE)
        total = np.hstack([squares @ (run * run).T for run in runs])
        return np.where(total - along > 1e-4 * total, total - along, np.inf)

    def _add(self, variable: int, values: Floats, is_category: bool, shares: Floats) -> None:
        knots = Knots(values)
        if len(knots.distinct) == 1:
            return
        if is_category or len(knots.distinct) == 2:
            levels = [Atom(variable, "level", level) for level in knots.distinct.tolist()]
            if len(levels) == 2:
                self.lines += levels
                self.mirror[levels[0]] = levels.pop()
            else:
                self.lines += [
                    each for each in levels if each.of(values).mean() >= tuning.KNOT_SHARES[0]
                ]
            self.atoms += levels
            return
        self.knots[variable] = knots
        middle = float(np.median(values))
        powers = [Atom(variable, kind, middle) for kind in POWERS][: len(knots.distinct) - 1]
        self.lines.append(powers[0])
        self.atoms += powers
        for knot in knots.at(shares):
            self.atoms += [Atom(variable, kind, knot) for kind in ("above", "rise", "fall")]
            self.mirror[self.atoms[-3]] = Atom(variable, "below", knot)
