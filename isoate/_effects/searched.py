"""Find an outcome's terms, and estimate the means with the weights corrected for them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from isoate._effects.correction import CorrectedFit
from isoate._effects.regression import OutcomeDesign, Regression
from isoate._scores.cohort import Cohort
from isoate._scores.match import Match
from isoate._scores.search.find import Searcher
from isoate._util.arrays import Floats, Ints, ratio

_DF_OF_A_CHOICE = 2  # beyond its slope's; MARS charges three in all (Friedman 1991)


class SearchedFit(CorrectedFit):
    """The estimate of ``flexible=True``.

    The second design is the first with the terms that were nearly taken. How far they move the
    effect enters its variance, for the choice of terms.
    """

    def __init__(
        self, match: Match, designs: Sequence[OutcomeDesign], outcome: Floats, clusters: Ints | None
    ) -> None:
        regression = Regression(match.cohort, designs[0], outcome)
        super().__init__(regression, match.gentle_weights, match.row_targets, clusters)
        self._lenient = designs[1]

    def estimated_index(self, piece: slice) -> Floats:
        """Return A, which is zero: the correction removes the index's first-order effect."""
        return np.zeros((2, len(self._weights[piece])))

    def hidden(self, piece: slice) -> Floats:
        """Return what the choice of terms, shrinkage and exactly fitted rows add to the noise."""
        noise = self.noise(piece)
        return np.copysign(np.hypot(self.borrowed_noise(piece), self._inflation * noise), noise)

    @cached_property
    def _inflation(self) -> float:
        """The error that the choice of terms and shrinkage add, over that from noise."""
        own = self.regression
        if own.is_exact:
            return 0.0
        lenient = Regression(own.cohort, self._lenient, own.outcome)
        moves = CorrectedFit(lenient, self._weights, self._target).means - self.means
        variance = (moves[1] - moves[0]) ** 2 + self.shrinkage_variance()
        noise = np.diff(self.noise(slice(None)), axis=0)[0] / own.cohort.n_rows
        # Choosing a term and its knots fits noise that its leverage does not count.
        searched = _DF_OF_A_CHOICE * sum(not term.group for term in own.design.terms)
        overfit = searched / max(own.cohort.n_rows - own.design.n_first - searched, searched, 1)
        return float(np.sqrt(ratio(variance, np.array(noise @ noise)) + overfit))


def outcome_designs(
    searcher: Searcher, cohort: Cohort, outcome: Floats, score: Floats, progress: bool | None
) -> list[OutcomeDesign]:
    """Return the design of an outcome's regression, and the same with the runners-up.

    ``score`` is each row's propensity score, from any estimator.
    """
    variables, terms, runners_up = searcher.outcome_terms(cohort, outcome, score, progress)
    design = OutcomeDesign(cohort, variables, terms)
    regression = Regression(cohort, design, outcome)
    if not regression.is_exact:
        # Confounding is in both residuals, so their sum or their difference shows it soonest.
        own, treatment = (
            each / each.std() for each in (regression.residuals, cohort.treated - score)
        )
        groups, near_groups = searcher.groups.run(
            np.array([own, own + treatment, own - treatment]),
            lambda: design.observed(cohort, slice(None))[: design.n_first],
        )
        runners_up += near_groups
        if groups:
            design = OutcomeDesign(cohort, variables, [*terms, *groups])
    if not runners_up or searcher.quick:
        return [design, design]
    return [design, OutcomeDesign(cohort, variables, [*design.terms, *runners_up])]
