"""Test whole groups of terms, for confounding that is spread over terms too weak to pass alone.

A group is the products of a category with another variable, of one variable with all others,
or of all pairs; or a linear spline in every number.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from isoate._data.variables import Variable, Variables
from isoate._scores.search.atoms import Knots
from isoate._scores.search.score_test import beyond, joint_p_value, less_projection
from isoate._scores.search.terms import Atom, Term, term_columns
from isoate._util.arrays import LARGE, Floats, Ints, pieces, ratio, value_count_up_to_three

_LEVEL = 0.005  # for each kind of group, shared among its members
_MOST_COLUMNS, _MOST_CELLS = 600, 2 * 10**8  # a wider group takes minutes, or gigabytes
_MOST_FAILURES = 4  # the screen ranks well, so a later group seldom passes
_NEAR_MISS = 1.5  # in z: a group that passes one time in fifteen falls this short on average
_QUARTILES = np.array([0.25, 0.5, 0.75])


class _Group(NamedTuple):
    """The products of variables ``first[i]`` and ``second[i]``; a spline where they are equal.

    ``level`` is the p-value that it must reach.
    """

    code: str
    first: Ints
    second: Ints
    level: float

    @property
    def is_splines(self) -> bool:
        return bool(self.first[0] == self.second[0])


class GroupSearch:
    """Finds the groups that a regression's residuals still depend on. It uses every row."""

    def __init__(self, variables: Variables, weights: Floats | None, clusters: Ints | None) -> None:
        self._variables, self._clusters = variables, clusters
        self._n_rows = len(variables[0].values)
        self._root = np.ones(self._n_rows) if weights is None else np.sqrt(weights)
        # To balance a tenth as many columns as rows adds about a tenth to the variance.
        self._widest = min(self._n_rows // 10, _MOST_COLUMNS, _MOST_CELLS // self._n_rows)
        self._atoms = [_main_effect(at, variable) for at, variable in enumerate(variables)]
        self._df = np.array([max(len(atoms) - 1, 1) for atoms in self._atoms])

    def run(
        self, residuals: Floats, regressors: Callable[[], Floats]
    ) -> tuple[list[Term], list[Term]]:
        """Return the terms of the groups that pass, and those of the groups that nearly do.

        A group passes if some row of ``residuals`` depends on it. ``regressors`` gives the
        columns of the regression that left the residuals.
        """
        found, failed = list[Term](), list[_Group]()
        residuals, added = residuals * self._root, np.empty((0, self._n_rows))
        queue = self._screened(self._groups, residuals)
        while queue and queue[0][0] >= 0 and len(failed) < _MOST_FAILURES:
            group = queue.pop(0)[1]
            if self._width(group) > self._widest - len(added):
                continue
            terms = self._terms(group)
            known = np.vstack([regressors() * self._root, added])
            basis = beyond(term_columns(terms, self._variables) * self._root, known)
            has_room = 0 < len(basis) <= self._widest - len(added)
            p_values = (joint_p_value(basis * each, self._clusters) for each in residuals)
            if has_room and any(p_value < group.level for p_value in p_values):
                found, added = found + terms, np.vstack([added, basis])
                residuals = less_projection(residuals, basis)
                queue = self._screened([group for _, group in queue], residuals)
            elif has_room:
                failed.append(group)
        near, room = list[Term](), self._widest
        for group in failed + [group for margin, group in queue[:1] if margin > -_NEAR_MISS]:
            if (room := room - self._width(group)) >= 0:
                near += self._terms(group)
        return found, near

    @cached_property
    def _groups(self) -> list[_Group]:
        """List the groups that are not too wide."""
        codes = [_factor_code(variable) for variable in self._variables]
        df, every = self._df, range(len(codes))
        by_category = [
            (f"{codes[a]}:{codes[b]}", [a], [b])
            for a, b in combinations(every, 2)
            if df[a] * df[b] > 1
        ]
        by_variable = [
            (
                f"{codes[a]}:({' + '.join(codes[:a] + codes[a + 1 :])})",
                [a] * (len(codes) - 1),
                [b for b in every if b != a],
            )
            for a in (every if len(codes) > 2 else ())
        ]
        all_pairs = [(f"({' + '.join(codes)})**2", *np.triu_indices(len(codes), 1))]
        numbers = [at for at in every if self._atoms[at][0].kind == "line"]
        groups = []
        for kind in (by_category, by_variable, all_pairs, [("", numbers, numbers)]):
            fit = [each for each in kind if 1 < df[each[1]] @ df[each[2]] <= self._widest]
            groups += [_Group(c, np.array(a), np.array(b), _LEVEL / len(fit)) for c, a, b in fit]
        return groups

    def _width(self, group: _Group) -> int:
        return int(self._df[group.first] @ self._df[group.second])

    def _screened(self, groups: list[_Group], residuals: Floats) -> list[tuple[float, _Group]]:
        """Rank groups by the margin, in z, that they would pass by with uncorrelated terms."""
        if not groups:
            return []
        chi_squares, margins = self._pair_statistics(residuals), []
        for group in groups:
            df = self._width(group)
            mean = chi_squares[:, group.first, group.second].sum(axis=1).max() / df
            # Wilson and Hilferty's normal deviate of a chi-square, less its critical value.
            deviate = (np.cbrt(mean) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))
            margins.append(deviate + ndtri(group.level))
            if group.is_splines and self._n_rows < LARGE:  # the screen sees only their squares
                margins[-1] = max(margins[-1], 0.0)
        order = np.argsort(-np.round(margins, 6), kind="stable")
        return [(margins[at], groups[at]) for at in order]

    def _pair_statistics(self, residuals: Floats) -> Floats:
        """For each row of residuals, return a chi-square for the products of each two variables."""
        terms = [Term((atom,)) for atoms in self._atoms for atom in atoms]
        totals, variances = np.zeros((2, len(residuals), len(terms), len(terms)))
        for piece in pieces(self._n_rows):
            columns = np.array(
                [a.of(self._variables[a.variable].values[piece]) for (a,), *_ in terms]
            )
            columns -= self._means[:, None]
            squares = columns * columns
            for at, scores in enumerate(residuals[:, piece] * self._root[piece]):
                totals[at] += (columns * scores) @ columns.T
                variances[at] += (squares * scores**2) @ squares.T
        sizes = np.array([len(atoms) for atoms in self._atoms])
        shares = np.eye(len(sizes)).repeat(sizes, axis=1) * (self._df / sizes)[:, None]
        return shares @ ratio(totals**2, variances) @ shares.T

    @cached_property
    def _means(self) -> Floats:
        return np.array(
            [
                atom.of(variable.values) @ self._root**2 / self._n_rows
                for variable, atoms in zip(self._variables, self._atoms, strict=True)
                for atom in atoms
            ]
        )

    def _terms(self, group: _Group) -> list[Term]:
        if group.is_splines:
            hinges = [
                Term((Atom(at, "rise", knot),))
                for at in group.first.tolist()
                for knot in Knots(self._variables[at].values).at(_QUARTILES)
            ]
            code = " + ".join(term.code(self._variables) for term in hinges)
            return [term._replace(group=code) for term in hinges]
        return [
            Term(tuple(sorted(atoms)), group=group.code)
            for first, second in zip(group.first, group.second, strict=True)
            for atoms in product(self._atoms[first], self._atoms[second])
        ]


def _main_effect(position: int, variable: Variable) -> list[Atom]:
    """Return a number's line, or the levels of a category; of two levels, one."""
    values = variable.values
    if variable.levels is None and value_count_up_to_three(values) == 3:
        return [Atom(position, "line", float(values.mean()))]
    levels = [Atom(position, "level", level) for level in np.unique(values).tolist()]
    return levels if len(levels) > 2 else levels[-1:]


def _factor_code(variable: Variable) -> str:
    if variable.levels is not None:
        return f"C({variable.code})"
    return f"I{variable.code}" if variable.code.startswith("(") else variable.code
