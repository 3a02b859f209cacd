"""Test many terms at once, for confounding that is spread over terms too weak to pass alone.

A *group* is the products of a category with another variable, of one variable with all others, or
of all pairs; or a linear spline in every number. A *curve* is a linear spline along one index.
Both face robust score tests, which a few rows, events or clusters cannot pass alone. In these
tests, columns and residuals come multiplied by the root of any weights.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from isoate._calibration import tuning
from isoate._calibration.terms import Atom, Knots, Term, term_columns
from isoate._data.variables import Variable, Variables
from isoate._util.arrays import (
    LARGE,
    Floats,
    Ints,
    chunks,
    inverse_where_varying,
    ratio,
    value_count_up_to_three,
    varying_axes,
)

_MOST_CELLS = 2 * 10**8  # a larger group takes gigabytes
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
        self._variables = variables
        self._clusters = clusters
        self._n_rows = len(variables[0].values)
        self._root = np.ones(self._n_rows) if weights is None else np.sqrt(weights)
        self._widest = min(
            self._n_rows // tuning.ROWS_FOR_A_TERM,
            tuning.MOST_GROUP_COLUMNS,
            _MOST_CELLS // self._n_rows,
        )
        self._atoms = [_main_effect(at, variable) for at, variable in enumerate(variables)]
        self._df = np.array([max(len(atoms) - 1, 1) for atoms in self._atoms])

    def run(
        self, residuals: Floats, regressors: Callable[[], Floats]
    ) -> tuple[list[Term], list[Term]]:
        """Return the terms of the groups that pass, and those of the groups that nearly do.

        A group passes if some row of ``residuals`` depends on it. ``regressors`` gives the
        columns of the regression that left the residuals.
        """
        found: list[Term] = []
        failed: list[_Group] = []
        residuals = residuals * self._root
        added = np.empty((0, self._n_rows))
        queue = self._screened(self._groups, residuals)
        while queue and queue[0][0] >= 0 and len(failed) < tuning.MOST_FAILURES:
            group = queue.pop(0)[1]
            if self._width(group) > self._widest - len(added):
                continue
            terms = self._terms(group)
            known = np.vstack([regressors() * self._root, added])
            basis = orthogonal_basis(term_columns(terms, self._variables) * self._root, known)
            has_room = 0 < len(basis) <= self._widest - len(added)
            p_values = (joint_p_value(basis * each, self._clusters) for each in residuals)
            if has_room and any(p_value < group.level for p_value in p_values):
                found = found + terms
                added = np.vstack([added, basis])
                residuals = residualised(residuals, basis)
                queue = self._screened([group for _, group in queue], residuals)
            elif has_room:
                failed.append(group)
        near: list[Term] = []
        room = self._widest
        for group in failed + [group for margin, group in queue[:1] if margin > -tuning.NEAR_MISS]:
            room -= self._width(group)
            if room >= 0:
                near += self._terms(group)
        return found, near

    @cached_property
    def _groups(self) -> list[_Group]:
        """List the groups that are not too wide."""
        codes = [_factor_code(variable) for variable in self._variables]
        df = self._df
        every = range(len(codes))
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
            groups += [
                _Group(c, np.array(a), np.array(b), tuning.GROUP_LEVEL / len(fit))
                for c, a, b in fit
            ]
        return groups

    def _width(self, group: _Group) -> int:
        return int(self._df[group.first] @ self._df[group.second])

    def _screened(self, groups: list[_Group], residuals: Floats) -> list[tuple[float, _Group]]:
        """Rank groups by z less its critical value, as if their terms were uncorrelated."""
        if not groups:
            return []
        chi_squares = self._pair_statistics(residuals)
        margins = []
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
        for chunk in chunks(self._n_rows):
            columns = np.array(
                [a.of(self._variables[a.variable].values[chunk]) for (a,), *_ in terms]
            )
            columns -= self._means[:, None]
            squares = columns * columns
            for at, scores in enumerate(residuals[:, chunk] * self._root[chunk]):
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


_MOST_STEPS = 8  # of Gauss-Newton; the test stops them sooner


class CurveSearch:
    """Fits outcome = linear terms + a linear spline of (direction @ covariates).

    ``covariates`` are whitened, and ``linear`` spans them, the treatment and a constant.
    """

    def __init__(
        self,
        covariates: Floats,
        linear: Floats,
        outcome: Floats,
        weights: Floats | None,
        clusters: Ints | None,
    ) -> None:
        self._covariates = covariates
        self._clusters = clusters
        self._root = np.ones(len(outcome)) if weights is None else np.sqrt(weights)
        self._known = orthogonal_basis(linear * self._root, np.empty((0, len(outcome))))
        self._outcome = outcome * self._root
        self._residuals = residualised(self._outcome, self._known)

    def along(
        self, start: Floats, own_influence: Floats | float = 0.0
    ) -> tuple[Floats, Floats] | None:
        """Return a curve's direction and knots, or None if there is no curve near ``start``.

        ``own_influence`` is a fitted index less its leave-one-out value. The test subtracts it, to
        first order. A curve that passes joins the linear terms.
        """
        length = np.linalg.norm(start)
        is_fitted = self._residuals @ self._residuals <= 1e-12 * (self._outcome @ self._outcome)
        if is_fitted or not length:
            return None
        hinges = self._hinges(start @ self._covariates / length)[1]
        slopes = 1.0 * (hinges > 0)
        hinges -= (
            (slopes - slopes.mean(axis=1, keepdims=True)) * own_influence * self._root / length
        )
        if not self._passes(orthogonal_basis(hinges, self._known), self._residuals):
            return None
        direction = self._refined(start / length)
        knots, hinges = self._hinges(direction @ self._covariates)
        added = orthogonal_basis(hinges, self._known)
        self._known = np.vstack([self._known, added])
        self._residuals = residualised(self._residuals, added)
        return direction, knots

    def own_influence(self) -> Floats:
        """Return how far each row's own outcome moves its fitted value: h e / (1 - h)."""
        leverage = np.mean(self._known**2, axis=0) * len(self._known) / len(self._root)
        return self._residuals / self._root * leverage / (1 - leverage).clip(1e-6)

    def _hinges(self, index: Floats) -> tuple[Floats, Floats]:
        count = round(tuning.CURVE_KNOTS * len(index) ** (1 / 3))
        shares = (np.arange(count) + 0.5) / count
        knots = np.array(Knots(index.round(9)).at(shares))  # rounding must not split ties
        return knots, np.maximum(index - knots[:, None], 0) * self._root

    def _passes(self, white: Floats, residuals: Floats) -> bool:
        return joint_p_value(white * residuals, self._clusters) < tuning.CURVE_LEVEL

    def _fit(self, direction: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the spline's columns net of the linear terms, its slope, and the residuals."""
        hinges = self._hinges(direction @ self._covariates)[1]
        net = residualised(hinges, self._known)
        coefficients = np.linalg.lstsq(net.T, self._residuals, rcond=1e-7)[0]
        return net, coefficients @ (hinges > 1e-8), self._residuals - coefficients @ net

    def _refined(self, direction: Floats) -> Floats:
        """Refit the index by Gauss-Newton (projection pursuit), while each step is significant."""
        spline, slope, residuals = self._fit(direction)
        for _ in range(_MOST_STEPS):
            across = self._covariates - np.outer(direction, direction @ self._covariates)
            gradient = residualised(across * slope * self._root, self._known)
            gradient = residualised(gradient, orthogonal_basis(spline, self._known[:0]))
            information = gradient @ gradient.T
            # A direction that the curve barely depends on must not take a long step.
            ridge = 1e-3 * np.trace(information) / len(information) + 1e-300
            scaled = np.linalg.cholesky(information + ridge * np.eye(len(information)))
            white = np.linalg.inv(scaled) @ gradient
            if not self._passes(white, residuals):
                break
            step = np.linalg.solve(scaled.T, white @ residuals)
            for size in (1, 1 / 2, 1 / 4):
                turned = (direction + size * step) / np.linalg.norm(direction + size * step)
                fit = self._fit(turned)
                if fit[2] @ fit[2] < residuals @ residuals:
                    direction = turned
                    (spline, slope, residuals) = fit
                    break
            else:
                break
        return direction


def score_statistic(scores: Floats, clusters: Ints | None) -> float:
    """Return (sum of u)^2 / (sum of u^2), where u is a column times the residual, by unit.

    It cannot exceed the number of units that the column rests on.
    """
    totals = scores if clusters is None else np.bincount(clusters, scores)
    return float(totals.sum() ** 2 / (totals @ totals))


def design_effect(scores: Floats, clusters: Ints | None) -> float:
    """Return the variance of a sum of scores with their clusters, over that without."""
    if clusters is None:
        return 1.0
    totals: Floats = np.bincount(clusters, scores)
    return float(ratio(totals @ totals, np.array(scores @ scores)))


def joint_p_value(scores: Floats, clusters: Ints | None) -> float:
    """Test many columns at once, by the sum of u_i'u_j over pairs of different units.

    Its variance is twice the sum of (u_i'u_j)^2. The reference is the chi-square that has the
    effective number of columns as its degrees of freedom (Satterthwaite's).
    """
    if clusters is not None and len(scores):
        scores = np.array([np.bincount(clusters, each) for each in scores])
    squares = np.einsum("ij,ij->j", scores, scores)
    all_pairs = np.sum((scores @ scores.T) ** 2)
    variance = 2 * (all_pairs - squares @ squares)
    if variance <= 1e-12 * all_pairs:
        return 1.0
    deviate = (np.sum(scores.sum(axis=1) ** 2) - squares.sum()) / np.sqrt(variance)
    df = squares.sum() ** 2 / all_pairs
    return float(chdtrc(df, max(df + deviate * np.sqrt(2 * df), 0.0)))


def orthogonal_basis(columns: Floats, known: Floats) -> Floats:
    """Regress ``columns`` on ``known`` ones of variance about 1, and whiten the residuals."""
    n_rows = columns.shape[1]
    columns = ratio(columns, np.sqrt(np.mean(columns**2, axis=1, keepdims=True)))
    slopes = columns @ known.T / n_rows @ inverse_where_varying(known @ known.T / n_rows)
    columns -= slopes @ known
    variances, axes = varying_axes(columns @ columns.T / n_rows)
    return (axes / np.sqrt(variances)).T @ columns


def residualised(values: Floats, white: Floats) -> Floats:
    """Return the residuals of a regression on whitened columns."""
    return values - (values @ white.T) @ white / white.shape[1]
