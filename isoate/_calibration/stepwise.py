"""Stepwise selection of terms, in the manner of MARS (Friedman 1991).

Each round drops weak terms, screens all products of a current term with one more atom, and adds the
best. Every other round also moves the knots. The *gain* of a term is its squared t statistic: the
fall in the residual sum of squares, over the residual variance.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from isoate._calibration import tuning
from isoate._calibration.groups import design_effect, score_statistic
from isoate._calibration.terms import HINGES, STEPS, Atom, AtomGrid, Term, precedence
from isoate._data.variables import Variables
from isoate._util.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class SearchModel:
    """The regression or logit that terms are selected for.

    The ``fixed`` columns always stay in. ``linearise`` takes the current columns, and returns the
    working response and weights of iteratively reweighted least squares. With ``treated``, a term
    may apply to one arm only.

    A term enters if t^2 > ``penalty_factor`` * its penalty, and stays while t^2 is above
    ``stay_share`` times that. A logit's dispersion is known to be 1.
    """

    fixed: Floats
    linearise: Callable[[Floats], tuple[Floats, Floats | None]]
    treated: Flags | None
    clusters: Ints | None
    penalty_factor: float
    stay_share: float
    ridge: float = 1e-9
    is_logit: bool = False


_COLLINEAR = 1e-6  # a candidate with 1 - R^2 on the current columns below this is skipped


class LeastSquares:
    """A least-squares fit that can drop, swap and add columns without being refitted.

    ``response`` and ``columns`` are already multiplied by the square root of any weights. ``noise``
    is the residual variance, or None to estimate it. ``leading_gram`` is X'X of the first columns,
    which the caller has cached.
    """

    def __init__(
        self,
        columns: Floats,
        response: Floats,
        ridge: float,
        noise: float | None,
        leading_gram: Floats,
    ) -> None:
        self.columns = columns
        self._response = response
        self._ridge = ridge
        self._noise = noise
        crossed = columns[len(leading_gram) :] @ columns.T
        gram = np.vstack([np.hstack([leading_gram, crossed[:, : len(leading_gram)].T]), crossed])
        gram[np.diag_indices_from(gram)] += ridge
        self._inverse = cho_solve(cho_factor(gram, check_finite=False), np.eye(len(gram)))
        self._totals = columns @ response
        self._solve()

    def t_squares(self) -> Floats:
        """Return each column's squared t statistic."""
        return self._coefficients**2 / np.diag(self._inverse) / self.noise

    def drop(self, position: int) -> None:
        """Remove a column by the sweep operator. Call :meth:`keep` after the last removal."""
        along = self._inverse[position].copy()
        self._coefficients -= along * (self._coefficients[position] / along[position])
        self._inverse -= np.outer(along, along / along[position])
        self._inverse[position, position] = 1.0

    def keep(self, positions: Ints) -> None:
        """Shrink the arrays to the columns at ``positions``, and update the residuals."""
        self.columns = self.columns[positions]
        self._totals = self._totals[positions]
        self._inverse = self._inverse[np.ix_(positions, positions)]
        self._solve()

    def swap_gains(self, candidates: Floats, positions: Ints) -> Floats:
        """Return the net gain from replacing the column at each position by its candidate."""
        _, slopes, net_squares, totals, squares = self._orthogonalised(candidates)
        own = slopes[np.arange(len(positions)), positions]
        diagonal = np.diag(self._inverse)[positions]
        coefficients = self._coefficients[positions]
        freed = net_squares + own**2 / diagonal
        gains = (totals + own * coefficients / diagonal) ** 2 / np.maximum(freed, 1e-300)
        usable = freed > _COLLINEAR * squares
        return (np.where(usable, gains, 0.0) - coefficients**2 / diagonal) / self.noise

    def additions(
        self, candidates: Floats, penalties: Floats, tie_breaks: Floats, clusters: Ints | None
    ) -> Iterator[int]:
        """Yield candidates by forward selection, while the best one's gain exceeds its penalty.

        ``tie_breaks`` are factors near 1 on the gains. A candidate must also have a large robust
        score statistic, and a gain above its penalty times its design effect. This rejects terms
        that fit only a few rows, events or clusters.
        """
        crossed, slopes, net_squares, totals, squares = self._orthogonalised(candidates)
        least = _COLLINEAR * squares + 2 * self._ridge
        residuals = self.residuals
        noise = self.noise
        first = 0.0
        rejected = 0
        added = np.empty((0, len(residuals)))
        along = np.empty((0, len(candidates)))
        while rejected < tuning.MOST_REJECTIONS:
            is_usable = net_squares > least
            gains = np.where(is_usable, totals**2 / np.maximum(net_squares, least), 0.0) / noise
            best = int((gains * tie_breaks - penalties).argmax())
            if gains[best] <= max(penalties[best], tuning.LEAST_SHARE_OF_BEST * first):
                return
            # Orthogonalise the candidate to the model and to those just added, and normalise it.
            length = np.sqrt(net_squares[best])
            unit = candidates[best] - slopes[best] @ self.columns - along[:, best] @ added
            unit /= length
            size = totals[best] / length
            remaining = residuals - size * unit
            if (
                score_statistic(unit * residuals, clusters) <= tuning.ROBUST_SHARE * penalties[best]
                or gains[best] <= design_effect(unit * remaining, clusters) * penalties[best]
            ):
                least[best] = np.inf
                rejected += 1
                continue
            yield best
            # Gram-Schmidt step: partial the new column out of every other candidate.
            overlap = candidates @ candidates[best] - crossed @ slopes[best]
            overlap = (overlap - along[:, best] @ along) / length
            totals = totals - size * overlap
            net_squares = net_squares - overlap**2
            added = np.vstack([added, unit])
            along = np.vstack([along, overlap])
            least[best] = np.inf  # it is in, and cannot enter again
            residuals = remaining
            first = first or gains[best]

    def _solve(self) -> None:
        self._coefficients = self._inverse @ self._totals
        self.residuals = self._response - self._coefficients @ self.columns
        df = max(len(self.residuals) - len(self.columns), 1)
        # In an exact fit the residuals are rounding error. A floor keeps their t^2 small.
        least = 1e-12 * (self._response @ self._response) + 1e-300
        self.noise = self._noise or max(self.residuals @ self.residuals, least) / df

    def _orthogonalised(self, candidates: Floats) -> tuple[Floats, ...]:
        """Regress each candidate z on the columns X.

        Return X'z, the slopes, the residual sum of squares of z, z'e for the fit's residuals e, and
        z'z.
        """
        crossed = candidates @ self.columns.T
        slopes = crossed @ self._inverse
        squares = np.einsum("ij,ij->i", candidates, candidates)
        net_squares = squares + self._ridge - np.einsum("ij,ij->i", crossed, slopes)
        return crossed, slopes, net_squares, candidates @ self.residuals, squares


class Search:
    """One stepwise search over the atoms of a grid. After `run`, the result is in ``terms``."""

    def __init__(self, model: SearchModel, variables: Variables, grid: AtomGrid) -> None:
        self._model = model
        self._variables = variables
        self._grid = grid
        self._n_rows = model.fixed.shape[1]
        self._arms = [] if model.treated is None else [1.0 - model.treated, 1.0 * model.treated]
        self._atoms: dict[Atom, Floats] = {}
        self._precedence: dict[Atom, float] = {}
        self._screened: dict[Term, tuple[Floats, Floats]] = {}
        self._standardised: dict[Term, Floats] = {}
        self._root: Floats | None = None
        self._fixed_gram: Floats | None = None
        self.terms: list[Term] = []

    def run(self, advance: Callable[[int], object]) -> None:
        """Prune and add terms until a round adds none or repeats a model; then refine the knots."""
        most = min(tuning.MOST_TERMS, self._n_rows // tuning.ROWS_FOR_A_TERM)
        seen = set()
        for number in range(tuning.MOST_ROUNDS if self._grid.atoms else 0):
            fit = self._pruned(self._fit())
            if number % 2 and self._move_knots(fit, tuning.KNOT_REACHES[0]):
                fit = self._pruned(self._fit())
            if frozenset(self.terms) in seen or not self._add(fit, most - len(self.terms)):
                break
            seen.add(frozenset(self.terms[: len(fit.columns) - len(self._model.fixed)]))
            advance(1)
        for reach in tuning.KNOT_REACHES if self.terms else ():
            self._move_knots(self._fit(), reach)
        if self.terms:
            self._share_between_arms(self._pruned(self._fit()))

    def with_runners_up(self) -> list[Term]:
        """Run one more round at a lower penalty, and return all the terms."""
        self._model = replace(
            self._model, penalty_factor=self._model.penalty_factor * tuning.RUNNER_UP_FACTOR
        )
        if self._grid.atoms:
            room = 2 * self._n_rows // tuning.ROWS_FOR_A_TERM - len(self.terms)
            self._add(self._fit(), min(tuning.ADDED_IN_A_ROUND, room))
        return self.terms

    def _column(self, term: Term) -> Floats:
        column = np.ones(self._n_rows) if term.arm is None else self._arms[term.arm].copy()
        for atom in term.atoms:
            if atom not in self._atoms:
                self._atoms[atom] = atom.of(self._variables[atom.variable].values)
                self._precedence[atom] = precedence(atom, self._atoms[atom])
            column *= self._atoms[atom]
        return column

    def _columns(self, terms: list[Term]) -> tuple[Floats, Floats]:
        """Return the terms' standardised columns, and each one's share of nonzero rows.

        A column with too few nonzero rows is set to zero, so that it cannot be selected.
        """
        columns = np.empty((len(terms), self._n_rows))
        nonzero = np.empty(len(terms))
        for at, term in enumerate(terms):  # one at a time, so that it stays in the cache
            column = self._column(term)
            nonzero[at] = np.count_nonzero(column != 0)
            column -= column.sum() / self._n_rows
            spread = math.sqrt(column @ column / self._n_rows)
            is_usable = nonzero[at] >= tuning.FEWEST_NONZERO and spread > 0
            np.multiply(column, 1 / spread if is_usable else 0.0, out=columns[at])
        return columns, nonzero / self._n_rows

    def _tie_breaks(self, terms: list[Term]) -> Floats:
        """Return factors just above 1 that favour simpler terms. Call `_columns` on them first."""
        ranks = [sum(self._precedence[atom] - 1 for atom in term.atoms) for term in terms]
        return 1 + 1e-6 * (tuning.MOST_ATOMS + np.array(ranks))

    def _weighted(self, columns: Floats) -> Floats:
        return columns if self._root is None else columns * self._root

    def _fit(self) -> LeastSquares:
        model = self._model
        new = [term for term in self.terms if term not in self._standardised]
        self._standardised.update(zip(new, self._columns(new)[0], strict=True))
        columns = np.vstack([model.fixed, *(self._standardised[term] for term in self.terms)])
        response, weights = model.linearise(columns)
        if model.is_logit:  # its weights change with every fit
            self._screened.clear()
        self._root = None if weights is None else np.sqrt(weights)
        noise = 1.0 if model.is_logit else None
        columns = self._weighted(columns)
        if model.is_logit or self._fixed_gram is None:
            fixed = columns[: len(model.fixed)]
            self._fixed_gram = fixed @ fixed.T
        return LeastSquares(columns, self._weighted(response), model.ridge, noise, self._fixed_gram)

    def _penalties(self, terms: list[Term]) -> Floats:
        """Return 2 + 2 log(k) for each term: AIC's penalty, plus the cost of choosing among k.

        The largest of k null t^2 statistics is about 2 log(k). A product was chosen among every
        atom times every current term, so its k is larger.
        """
        is_product = np.array([len(term.atoms) + (term.arm is not None) > 1 for term in terms])
        choices = np.log(self._grid.n_choices)
        choices += is_product * np.log(len(self.terms) + 2)
        return self._model.penalty_factor * (tuning.AIC_PENALTY + 2 * choices)

    def _pruned(self, fit: LeastSquares) -> LeastSquares:
        """Backward elimination: drop the weakest term while its t^2 is below its limit."""
        n_fixed = len(self._model.fixed)
        kept = np.ones(len(self.terms), dtype=bool)
        limits = self._model.stay_share * self._penalties(self.terms)
        while kept.any():
            strength = np.where(kept, fit.t_squares()[n_fixed:] / limits, np.inf)
            weakest = int(strength.argmin())
            if strength[weakest] >= 1:
                break
            fit.drop(n_fixed + weakest)
            kept[weakest] = False
        if not kept.all():
            fit.keep(np.concatenate([np.arange(n_fixed), n_fixed + np.flatnonzero(kept)]))
            self.terms = [term for term, stays in zip(self.terms, kept, strict=True) if stays]
        return fit

    def _add(self, fit: LeastSquares, room: int) -> bool:
        """Add up to ``room`` terms, and tell whether any was added."""
        if room <= 0:
            return False
        parents = self._parents()
        # Every linear term is a parent too, or interactions without main effects would be missed.
        lines = self._grid.promising_lines(self._weighted(fit.residuals))
        starts = [Term(), *(Term((line,)) for line in lines)]
        candidates = [*self._shortlist(fit, list(dict.fromkeys(starts + parents))), *parents]
        if self._model.treated is not None:
            candidates += [Term(term.atoms, arm) for term in self.terms for arm in (None, 0, 1)]
        # Offer a step at each hinge's knot. The screen cannot, once the knot has left the grid.
        candidates += [
            term.without(atom).times(atom._replace(kind=STEPS[HINGES.index(atom.kind)]))
            for term in self.terms
            for atom in term.atoms
            if atom.kind in HINGES
        ]
        known = set(self.terms)
        candidates = [term for term in dict.fromkeys(candidates) if term.atoms]
        candidates = [term for term in candidates if term not in known]
        if not candidates:
            return False
        columns, nonzero = self._columns(candidates)
        columns = self._weighted(columns)
        # Between near ties, prefer the sparser term, and the one on rows with large residuals.
        poorly_fitted = np.tanh(fit.residuals**2 / fit.noise)
        misfit = np.array([column**2 @ poorly_fitted for column in columns]) / self._n_rows
        tie_breaks = 1 - tuning.TIE_BREAK * (nonzero - misfit / 10)
        tie_breaks *= self._tie_breaks(candidates)
        chosen = fit.additions(
            columns, self._penalties(candidates), tie_breaks, self._model.clusters
        )
        added = [candidates[each] for each in islice(chosen, min(room, tuning.ADDED_IN_A_ROUND))]
        self.terms = self.terms + added
        return bool(added)

    def _parents(self) -> list[Term]:
        """List what a new atom may multiply: an arm, a term, or a term less one atom."""
        parents = [] if self._model.treated is None else [Term((), 0), Term((), 1)]
        for term in self.terms:
            parents += [term, *(term.without(atom) for atom in term.atoms)]
        return list(dict.fromkeys(parents))

    def _shortlist(self, fit: LeastSquares, parents: list[Term]) -> list[Term]:
        """Return the single atoms and the products that the screen ranks highest, within quotas."""
        grid = self._grid
        parents = [parent for parent in parents if len(parent.atoms) < tuning.MOST_ATOMS]
        scores = self._screen(fit, parents)
        singles = np.argsort(-scores[0], kind="stable")[: 4 * tuning.SINGLES]
        count = min(scores.size, 12 * tuning.SHORTLIST)
        best = np.argpartition(-scores.ravel(), count - 1)[:count]
        best = best[np.argsort(-scores.ravel()[best], kind="stable")]
        shortlist: list[Term] = []
        taken: Counter[object] = Counter()
        for ranked, room in ((singles, tuning.SINGLES), (best, tuning.SHORTLIST)):
            for position in ranked[scores.ravel()[ranked] > 1].tolist():
                parent = parents[position // scores.shape[1]]
                atom = grid.atoms[position % scores.shape[1]]
                pair = position // scores.shape[1], atom.variable
                if (
                    taken[pair] >= tuning.FOR_A_PARENT_AND_VARIABLE
                    or taken[pair[1]] >= tuning.FOR_A_VARIABLE
                ):
                    continue
                taken.update((pair, pair[1]))
                shortlist += [parent.times(each) for each in (atom, grid.mirror.get(atom)) if each]
                room -= 1
                if not room:
                    break
        return shortlist

    def _screen(self, fit: LeastSquares, parents: list[Term]) -> Floats:
        """Return the gain of each parent times each atom, adjusted for the parent alone.

        Ignoring the other terms makes this one matrix product, in single precision.
        """
        grid = self._grid
        new = [parent for parent in parents if parent not in self._screened]
        if new:
            columns = self._weighted(np.array([self._column(parent) for parent in new]))
            columns = (columns / (np.abs(columns).max(axis=1, keepdims=True))).astype(np.float32)
            net_squares = grid.net_squares(columns)
            for parent, column, spread in zip(new, columns, net_squares, strict=True):
                for atom in parent.atoms:
                    spread[grid.variable == atom.variable] = np.inf
                self._screened[parent] = column, spread
        columns, net_squares = map(np.array, zip(*map(self._screened.get, parents), strict=True))
        residuals = (fit.residuals / np.sqrt(fit.noise)).astype(np.float32)
        along = (columns @ residuals) / np.einsum("ij,ij->i", columns, columns)
        columns *= residuals - along[:, None] * columns
        return (
            (columns @ grid.matrix.T) ** 2 / net_squares * (1 + tuning.TIE_BREAK * grid.precedence)
        )

    def _share_between_arms(self, fit: LeastSquares) -> None:
        """Extend each term of one arm to both arms, unless that fits significantly worse.

        In a region where only one arm has rows, the two are indistinguishable. The one-arm term
        would then mistake curvature in the outcome for a change in the effect.
        """
        own = [at for at, term in enumerate(self.terms) if term.arm is not None]
        if not own:
            return
        shared = [self.terms[at]._replace(arm=None) for at in own]
        columns = self._weighted(self._columns(shared)[0])
        gains = fit.swap_gains(columns, np.array(own) + len(self._model.fixed))
        for at, term, gain in zip(own, shared, gains, strict=True):
            if gain > -tuning.SHARING_PENALTY and term not in self.terms:
                self.terms[at] = term

    def _move_knots(self, fit: LeastSquares, reach: float) -> bool:
        """Move knots to nearby values that fit better, since a true knot is seldom on the grid."""
        moves = [
            (position, atom.variable, term.without(atom).times(atom._replace(knot=knot)))
            for position, term in enumerate(self.terms)
            for atom in term.atoms
            if atom.kind in STEPS + HINGES
            for knot in self._grid.knots[atom.variable].near(atom.knot, reach)
        ]
        if not moves:
            return False
        positions = np.array([move[0] for move in moves]) + len(self._model.fixed)
        terms = [move[2] for move in moves]
        moved: set[tuple[str, int]] = set()
        columns = self._weighted(self._columns(terms)[0])
        gains = fit.swap_gains(columns, positions) * self._tie_breaks(terms)
        n_improving = np.count_nonzero(gains > tuning.AIC_PENALTY)
        for best in np.argsort(-gains, kind="stable")[:n_improving]:
            position, variable, term = moves[best]
            # Two terms in one variable may explain the same residuals, so only one moves.
            keys = {("term", position), ("variable", variable)}
            if moved.isdisjoint(keys) and term not in self.terms:
                self.terms[position] = term
                moved |= keys
        return bool(moved)
