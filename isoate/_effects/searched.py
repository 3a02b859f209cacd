"""A regression for each search of an outcome, and their average."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np

from isoate._data.variables import Variables
from isoate._effects.correction import TREATMENT, OutcomeDesign, TermFit
from isoate._scores.match import Match
from isoate._scores.search.terms import Term
from isoate._util.arrays import Floats, ratio

# A term goes if its squared t statistic is below the first figure, and it makes up more than the
# second of the effect's variance. The more it costs, the more evidence it needs.
_DOUBTFUL_AND_COSTLY = ((4.0, 0.02), (16.0, 0.5))


class AveragedFit:
    """The mean of some searches' fits, since any one search may extrapolate or stop short.

    The last design is the first with the terms that it nearly took. It enters the variance only.
    """

    def __init__(self, match: Match, designs: Sequence[OutcomeDesign], outcome: Floats) -> None:
        cohort, weights, (*searched, self._lenient) = match.cohort, match.weights, designs
        target = match.row_targets
        self._fit_to = lambda design: TermFit(cohort, design, outcome, weights, target)
        counts = Counter(searched)
        self._counts = list(counts.values())
        self._fits = [(n / len(searched), self._fit_to(each)) for each, n in counts.items()]
        self.means = self._average(lambda fit: fit.means)

    @property
    def residuals(self) -> Floats:
        """The outcome less its regression."""
        return self._average(lambda fit: fit.residuals)

    @property
    def fitted(self) -> Floats:
        """Each row's two fitted outcomes, less their means in the target population."""
        return self._average(lambda fit: fit.fitted)

    def implied_weights(self) -> Floats:
        """Return the weights whose difference in means is the estimate."""
        return self._average(TermFit.implied_weights)

    def known_index(self, piece: slice) -> Floats:
        """Return m + M."""
        return self._average(lambda fit: fit.influence(piece))

    def estimated_index(self, piece: slice) -> Floats:
        """Return A, which is zero: the correction removes the index's first-order effect."""
        return np.zeros((2, len(self._fits[0][1].outcome[piece])))

    def hidden(self, piece: slice) -> Floats:
        """Return what the choice of terms, and rows that are fitted exactly, add to the noise."""
        borrowed = self._average(lambda fit: fit.hidden(piece))
        noise = self._average(lambda fit: fit.noise(piece))
        return np.copysign(np.hypot(borrowed, self._choice * noise), noise)

    @cached_property
    def _choice(self) -> float:
        """How far other terms move the effect, against its noise under these."""
        effects = [float(np.diff(fit.means)[0]) for _, fit in self._fits]
        between = np.var(np.repeat(effects, self._counts), ddof=1)
        left_out = (np.diff(self._fit_to(self._lenient).means)[0] - effects[0]) ** 2
        noise = np.diff(self._average(lambda fit: fit.noise(slice(None))), axis=0)[0]
        return float(np.sqrt(ratio(between + left_out, np.array(noise @ noise)))) * len(noise)

    def _average(self, figure: Callable[[TermFit], Floats]) -> Floats:
        return reduce(np.add, (share * figure(fit) for share, fit in self._fits))


def outcome_designs(
    match: Match, variables: Variables, outcome: Floats, searches: Sequence[Sequence[Term]]
) -> list[OutcomeDesign]:
    """Return a design for each search. Those that found the same terms share one."""
    distinct = {frozenset(terms): terms for terms in searches}
    designs = {key: _design(match, variables, outcome, terms) for key, terms in distinct.items()}
    return [designs[frozenset(terms)] for terms in searches]


def _design(
    match: Match, variables: Variables, outcome: Floats, found: Sequence[Term]
) -> OutcomeDesign:
    """Give each term a slope in each arm; then drop those that are spanned, or that extrapolate.

    With one slope, a curve in both arms could pass for a change in the effect, and the reverse.
    A term that is both doubtful and costly in variance rests on few rows of an arm.
    """
    cohort = match.cohort
    terms = list(dict.fromkeys([*found, *(Term(t.atoms, not t.by_treatment) for t in found)]))
    design = OutcomeDesign(cohort, variables, terms)
    if not terms:
        return design
    weights = match.weights
    fit = TermFit(cohort, design, outcome, weights, match.row_targets)
    position = {term: design.n_own + at for at, term in enumerate(design.terms)}
    fixed = _independent(fit.gram, [*range(design.n_own), position[TREATMENT]])
    kept = _independent(fit.gram, [*fixed, *(position[term] for term in terms)])

    mean_square = cohort.weigh(outcome) @ outcome / cohort.n_rows
    plain_variance = weights @ (weights / cohort.weigh(np.ones(len(weights)))) / cohort.n_rows
    imbalance, means = np.diff(fit.imbalance, axis=0)[0], np.diff(fit.weighted_means, axis=0)[0]
    while len(kept) > len(fixed):
        inverse = np.linalg.inv(fit.gram[np.ix_(kept, kept)])
        slopes, pull = inverse @ fit.moments[kept], inverse @ imbalance[kept]
        noise = (mean_square - slopes @ fit.moments[kept]) / max(cohort.n_rows - len(kept), 1)
        variance = plain_variance + pull @ (2 * means + imbalance)[kept]
        costs = pull**2 / np.diag(inverse)
        is_poor = [
            (slopes**2 < doubtful * noise * np.diag(inverse)) & (costs > costly * variance)
            for doubtful, costly in _DOUBTFUL_AND_COSTLY
        ]
        costs = (costs * np.any(is_poor, axis=0))[len(fixed) :]
        if not costs.any():
            break
        worst = len(fixed) + int(costs.argmax())
        del kept[worst]
    return OutcomeDesign(cohort, variables, [term for term in terms if position[term] in kept])


def _independent(gram: Floats, order: list[int]) -> list[int]:
    """Keep each column that those before it do not explain."""
    kept, factor = [], np.empty((0, len(gram)))
    for column in order:
        rest = gram[column] - factor[:, column] @ factor
        if rest[column] > 1e-8:
            kept.append(column)
            factor = np.vstack([factor, rest / np.sqrt(rest[column])])
    return kept
