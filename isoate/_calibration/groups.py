"""Joint tests of many terms, for confounding spread over terms too weak to be selected singly.

A *group* is one of: the interactions of a categorical variable with another variable; those of one
variable with all others; all two-way interactions; or a linear spline in every continuous variable.
A *curve* is a linear spline in a single index of the covariates.

Both are tested by score tests with sandwich variances, so that a few rows, events or clusters
cannot make one significant. Columns and residuals are multiplied by the square root of any sampling
weights, which turns weighted least squares into ordinary least squares.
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

_MOST_CELLS = 2 * 10**8  # rows times columns of one group: 1.6 GB of doubles
_QUARTILES = np.array([0.25, 0.5, 0.75])


class _Group(NamedTuple):
    """The interactions of variables ``first[i]`` and ``second[i]``, or splines if they are equal.

    ``code`` is the group in formula syntax. ``level`` is its significance level, after a Bonferroni
    correction for the number of groups of its kind.
    """

    code: str
    first: Ints
    second: Ints
    level: float

    @property
    def is_splines(self) -> bool:
        return bool(self.first[0] == self.second[0])


class GroupSearch:
    """Forward selection of groups of terms, on all rows."""

    def __init__(self, variables: Variables, weights: Floats | None, clusters: Ints | None) -> None:
        self._variables = variables
        self._clusters = clusters
        self._n_rows = len(variables[0].values)
        self._root = np.ones(self._n_rows) if weights is None else np.sqrt(weights)
        self._max_columns = min(
            self._n_rows // tuning.ROWS_FOR_A_TERM,
            tuning.MOST_GROUP_COLUMNS,
            _MOST_CELLS // self._n_rows,
        )
        self._atoms = [_main_effect(at, variable) for at, variable in enumerate(variables)]
        self._df = np.array([max(len(atoms) - 1, 1) for atoms in self._atoms])

    def run(
        self, residuals: Floats, regressors: Callable[[], Floats]
    ) -> tuple[list[Term], list[Term]]:
        """Return the terms of the significant groups, and those of the nearly significant ones.

        ``residuals`` has shape (k, n). A group is selected if it predicts any of the k.
        ``regressors`` returns the columns already in the model; it is called only if a group passes
        the screen.
        """
        found: list[Term] = []
        failed: list[_Group] = []
        residuals = residuals * self._root
        added = np.empty((0, self._n_rows))
        queue = self._screened(self._groups, residuals)
        while queue and queue[0][0] >= 0 and len(failed) < tuning.MOST_FAILURES:
            group = queue.pop(0)[1]
            if self._width(group) > self._max_columns - len(added):
                continue
            terms = self._terms(group)
            known = np.vstack([regressors() * self._root, added])
            basis = orthogonal_basis(term_columns(terms, self._variables) * self._root, known)
            has_room = 0 < len(basis) <= self._max_columns - len(added)
            p_values = (joint_p_value(basis * each, self._clusters) for each in residuals)
            if has_room and any(p_value < group.level for p_value in p_values):
                found = found + terms
                added = np.vstack([added, basis])
                residuals = residualised(residuals, basis)
                queue = self._screened([group for _, group in queue], residuals)
            elif has_room:
                failed.append(group)
        runners_up: list[Term] = []
        room = self._max_columns
        for group in failed + [group for margin, group in queue[:1] if margin > -tuning.NEAR_MISS]:
            room -= self._width(group)
            if room >= 0:
                runners_up += self._terms(group)
        return found, runners_up

    @cached_property
    def _groups(self) -> list[_Group]:
        """The candidate groups that have at least 2 columns, and at most ``_max_columns``."""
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
            fit = [each for each in kind if 1 < df[each[1]] @ df[each[2]] <= self._max_columns]
            groups += [
                _Group(c, np.array(a), np.array(b), tuning.GROUP_LEVEL / len(fit))
                for c, a, b in fit
            ]
        return groups

    def _width(self, group: _Group) -> int:
        return int(self._df[group.first] @ self._df[group.second])

    def _screened(self, groups: list[_Group], residuals: Floats) -> list[tuple[float, _Group]]:
        """Return (z - critical value, group) for each group, largest first.

        This is a cheap screen for the exact test: it treats a group's terms as uncorrelated, so
        that their chi-squares add up.
        """
        if not groups:
            return []
        chi_squares = self._pair_statistics(residuals)
        margins = []
        for group in groups:
            df = self._width(group)
            mean = chi_squares[:, group.first, group.second].sum(axis=1).max() / df
            # Wilson-Hilferty: (chi2 / df)^(1/3) is about N(1 - 2 / (9 df), 2 / (9 df)).
            deviate = (np.cbrt(mean) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))
            margins.append(deviate + ndtri(group.level))
            # The screen sees only the squares, not the splines. So test them where that is cheap.
            if group.is_splines and self._n_rows < LARGE:
                margins[-1] = max(margins[-1], 0.0)
        order = np.argsort(-np.round(margins, 6), kind="stable")
        return [(margins[at], groups[at]) for at in order]

    def _pair_statistics(self, residuals: Floats) -> Floats:
        """Return the score chi-square of each pair of variables' interaction, of shape (k, p, p).

        For centred columns a and b and residuals e, it is sum(a b e)^2 / sum((a b e)^2). A category
        with L levels has L dummies but L - 1 degrees of freedom, so its sum is scaled by (L - 1) /
        L.
        """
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
    """Return a continuous variable's linear term, or a category's dummies (one if binary)."""
    values = variable.values
    if variable.levels is None and value_count_up_to_three(values) == 3:
        return [Atom(position, "line", float(values.mean()))]
    levels = [Atom(position, "level", level) for level in np.unique(values).tolist()]
    return levels if len(levels) > 2 else levels[-1:]


def _factor_code(variable: Variable) -> str:
    if variable.levels is not None:
        return f"C({variable.code})"
    return f"I{variable.code}" if variable.code.startswith("(") else variable.code


_MOST_STEPS = 8  # Gauss-Newton steps; usually the significance test stops them sooner


class CurveSearch:
    """Fits the partially linear single-index model y = linear terms + g(direction @ covariates).

    g is a linear spline. ``covariates`` are whitened, and ``linear`` spans them, the treatment and
    a constant.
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
        self._basis = orthogonal_basis(linear * self._root, np.empty((0, len(outcome))))
        self._outcome = outcome * self._root
        self._residuals = residualised(self._outcome, self._basis)

    def along(
        self, start: Floats, own_influence: Floats | float = 0.0
    ) -> tuple[Floats, Floats] | None:
        """Test for a curve in the index ``start @ covariates``; return its direction and knots.

        Return None if it is not significant. Otherwise the direction is refined, and the spline
        stays in the model for later calls.

        If the index was fitted to this outcome, ``own_influence`` is its value less the
        leave-one-out value. The test then uses the leave-one-out index, to first order.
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
        if not self._is_significant(orthogonal_basis(hinges, self._basis), self._residuals):
            return None
        direction = self._refined(start / length)
        knots, hinges = self._hinges(direction @ self._covariates)
        added = orthogonal_basis(hinges, self._basis)
        self._basis = np.vstack([self._basis, added])
        self._residuals = residualised(self._residuals, added)
        return direction, knots

    def own_influence(self) -> Floats:
        """Return each fitted value less its leave-one-out value: h e / (1 - h), with leverage h."""
        leverage = np.mean(self._basis**2, axis=0) * len(self._basis) / len(self._root)
        return self._residuals / self._root * leverage / (1 - leverage).clip(1e-6)

    def _hinges(self, index: Floats) -> tuple[Floats, Floats]:
        """Return knots at evenly spaced quantiles, and the basis max(index - knot, 0)."""
        count = round(tuning.CURVE_KNOTS * len(index) ** (1 / 3))
        shares = (np.arange(count) + 0.5) / count
        knots = np.array(Knots(index.round(9)).at(shares))  # rounding must not split ties
        return knots, np.maximum(index - knots[:, None], 0) * self._root

    def _is_significant(self, whitened: Floats, residuals: Floats) -> bool:
        return joint_p_value(whitened * residuals, self._clusters) < tuning.CURVE_LEVEL

    def _fit(self, direction: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the spline's basis net of the linear terms, g' at each row, and the residuals."""
        hinges = self._hinges(direction @ self._covariates)[1]
        net = residualised(hinges, self._basis)
        coefficients = np.linalg.lstsq(net.T, self._residuals, rcond=1e-7)[0]
        return net, coefficients @ (hinges > 1e-8), self._residuals - coefficients @ net

    def _refined(self, direction: Floats) -> Floats:
        """Refit the index by Gauss-Newton (projection pursuit), while each step is significant."""
        spline, slope, residuals = self._fit(direction)
        for _ in range(_MOST_STEPS):
            # The direction has length 1, so only moves orthogonal to it matter.
            across = self._covariates - np.outer(direction, direction @ self._covariates)
            gradient = residualised(across * slope * self._root, self._basis)
            gradient = residualised(gradient, orthogonal_basis(spline, self._basis[:0]))
            information = gradient @ gradient.T
            # A ridge (Levenberg's damping) limits the step where the information is near zero.
            ridge = 1e-3 * np.trace(information) / len(information) + 1e-300
            scaled = np.linalg.cholesky(information + ridge * np.eye(len(information)))
            whitened = np.linalg.inv(scaled) @ gradient
            if not self._is_significant(whitened, residuals):
                break
            step = np.linalg.solve(scaled.T, whitened @ residuals)
            for size in (1, 1 / 2, 1 / 4):
                trial = (direction + size * step) / np.linalg.norm(direction + size * step)
                fit = self._fit(trial)
                if fit[2] @ fit[2] < residuals @ residuals:
                    direction = trial
                    (spline, slope, residuals) = fit
                    break
            else:
                break
        return direction


def score_statistic(scores: Floats, clusters: Ints | None) -> float:
    """Return the robust score statistic (sum of u)^2 / (sum of u^2).

    u is a column times the residual, summed within each cluster. By Cauchy-Schwarz, the statistic
    is at most the number of units with nonzero u.
    """
    totals = scores if clusters is None else np.bincount(clusters, scores)
    return float(totals.sum() ** 2 / (totals @ totals))


def design_effect(scores: Floats, clusters: Ints | None) -> float:
    """Return the cluster-robust variance of a sum of scores, over the unclustered one."""
    if clusters is None:
        return 1.0
    totals: Floats = np.bincount(clusters, scores)
    return float(ratio(totals @ totals, np.array(scores @ scores)))


def joint_p_value(scores: Floats, clusters: Ints | None) -> float:
    """Test that many scores have mean zero, without inverting their covariance.

    With u_i the vector of unit i's scores, the U-statistic sum over i != j of u_i'u_j has mean zero
    and variance 2 sum over i != j of (u_i'u_j)^2. It is referred to a shifted and scaled chi-square
    with Satterthwaite's degrees of freedom, tr(S)^2 / tr(S^2), where S = sum of u_i u_i'.
    """
    if clusters is not None and len(scores):
        scores = np.array([np.bincount(clusters, each) for each in scores])
    squares = np.einsum("ij,ij->j", scores, scores)
    all_pairs = np.sum((scores @ scores.T) ** 2)
    variance = 2 * (all_pairs - squares @ squares)
    if variance <= 1e-12 * all_pairs:  # no two units overlap, so there is nothing to test
        return 1.0
    deviate = (np.sum(scores.sum(axis=1) ** 2) - squares.sum()) / np.sqrt(variance)
    df = squares.sum() ** 2 / all_pairs
    return float(chdtrc(df, max(df + deviate * np.sqrt(2 * df), 0.0)))


def orthogonal_basis(columns: Floats, known: Floats) -> Floats:
    """Return the whitened residuals of ``columns`` regressed on ``known``.

    The ``known`` columns must have a variance of about 1, since the rank tolerance assumes it.
    """
    n_rows = columns.shape[1]
    columns = ratio(columns, np.sqrt(np.mean(columns**2, axis=1, keepdims=True)))
    slopes = columns @ known.T / n_rows @ inverse_where_varying(known @ known.T / n_rows)
    columns -= slopes @ known
    variances, axes = varying_axes(columns @ columns.T / n_rows)
    return (axes / np.sqrt(variances)).T @ columns


def residualised(values: Floats, whitened: Floats) -> Floats:
    """Return the residuals of a regression on whitened columns."""
    return values - (values @ whitened.T) @ whitened / whitened.shape[1]
