"""Lay knots on each variable, and screen every product of a parent and an atom at once."""

import numpy as np

from isoate._data.variables import Variables
from isoate._scores.search.terms import POWERS, STEPS, Atom
from isoate._util.arrays import Floats

FEWEST_ROWS = 10
"""A knot leaves this many rows on each side."""

_QUANTILES = np.array([0.05, 0.1, 0.2, 0.3, 0.4])  # from each end; the median is a knot too
_MANY_VARIABLES = 100
_SQUARED_AT_ONCE = 2**20
_SIMPLICITY = {"level": 5, "above": 4, "below": 4, "line": 3, "rise": 2, "fall": 2, "square": 1}


def precedence(atom: Atom, column: Floats) -> float:
    """Rank atoms, from 0 to 1, in a way that no row order, unit or coding can change.

    Within a parent, or at a mass point, a step, a hinge and a line can be one column. They
    then part ways as the search goes on, so rounding must not choose between them.
    """
    share = np.count_nonzero(column) / len(column)
    if atom.kind in (*STEPS, "level"):
        share = min(share, 1 - share)
    return (_SIMPLICITY.get(atom.kind, 0) + 0.9 * share + 0.1 / (2 + atom.variable)) / 6


class Knots:
    """The gaps between a variable's distinct values, and the share of rows below each."""

    def __init__(self, values: Floats) -> None:
        self.distinct, counts = np.unique(values, return_counts=True)
        below = counts.cumsum()[:-1]
        usable = np.minimum(below, len(values) - below) >= FEWEST_ROWS
        # Values that differ by rounding alone have no gap between them.
        usable &= np.diff(self.distinct) > 1e-12 * np.abs(self.distinct[1:])
        self.places = ((self.distinct[:-1] + self.distinct[1:]) / 2)[usable]
        self.shares = below[usable] / len(values)

    def at(self, shares: Floats) -> list[float]:
        """Return the gaps nearest to some shares, and both of two that are equally near."""
        if not len(self.places):
            return []
        borders = (self.shares[:-1] + self.shares[1:]) / 2
        nearest = borders.searchsorted(np.concatenate([shares - 1e-9, shares + 1e-9]))
        return self.places[np.unique(nearest)].tolist()

    def near(self, knot: float, reach: float) -> list[float]:
        """Return a few other gaps, within a share ``reach`` of the rows from a knot."""
        position = min(self.places.searchsorted(knot), len(self.places) - 1)
        beside = self.places[max(position - 1, 0) : position + 2].tolist()
        further = self.at(self.shares[position] + reach * np.array([-1, -0.4, 0.4, 1]))
        return sorted({*beside, *further} - {knot})


class Grid:
    """The atoms of all variables, as one float32 matrix.

    A step or a binary's level stands for its ``mirror`` too, since within a parent the two
    fit alike. ``shift`` moves the knots towards the middle, for searches that are averaged.
    """

    def __init__(self, variables: Variables, shift: float = 0.0) -> None:
        self.atoms: list[Atom] = []
        self.mirror: dict[Atom, Atom] = {}
        self.knots: dict[int, Knots] = {}
        self.lines: list[Atom] = []
        ends = _QUANTILES if len(variables) <= _MANY_VARIABLES else _QUANTILES[2:3]
        ends = ends + shift * np.minimum(ends, 0.1)
        shares = np.concatenate([ends, [0.5], 1 - ends])
        for position, variable in enumerate(variables):
            self._add(position, variable.values, variable.levels is not None, shares)
        self.variable = np.array([atom.variable for atom in self.atoms], dtype=np.intp)
        self.matrix = np.empty((len(self.atoms), len(variables[0].values)), dtype=np.float32)
        self.precedence = np.empty(len(self.atoms), dtype=np.float32)
        for at, atom in enumerate(self.atoms):
            column = atom.of(variables[atom.variable].values)
            self.precedence[at] = precedence(atom, column)
            column -= column.mean()
            self.matrix[at] = column / np.abs(column).max()

    def spreads(self, parents: Floats) -> Floats:
        """Return each product's sum of squares, after what its parent explains."""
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
                self.lines += [each for each in levels if each.of(values).mean() >= _QUANTILES[0]]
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
