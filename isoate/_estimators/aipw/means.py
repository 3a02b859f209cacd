"""The doubly robust means, and their influence values.

With T a row's weight in the target population, w_a its inverse weight in arm a, and mu_a its
predicted outcome, mean_a = mean(T mu_a + w_a (y - mu_a)) / mean(T).
"""

from dataclasses import dataclass

import numpy as np

from isoate._data.sample import EstimationData, Outcome
from isoate._estimators.aipw.cross_fitting import CrossFitter
from isoate._estimators.aipw.learners import calibrated
from isoate._estimators.aipw.regression import Regressions, fit_outcomes
from isoate._estimators.ipw import InverseWeights
from isoate._estimators.score_weighting import kept_rows
from isoate._matching.options import ESTIMANDS, Limits
from isoate._util.arrays import Floats
from isoate._util.findings import counted
from isoate._weighting.logit import Score, fit_score
from isoate.exceptions import OverlapError

_LEAST_PROBABILITY = 1e-8


@dataclass(frozen=True)
class Augmented:
    """One AIPW fit. ``predicted`` and ``residuals`` have shape (2, n), the controls' first.

    A cross-fitted estimate has no single ``score`` or ``regressions``. Instead it has the
    ``learnt`` out-of-fold scores, before any calibration, and the number that were ``clipped``.
    """

    weighting: InverseWeights
    predicted: Floats
    residuals: Floats
    score: Score | None = None
    regressions: Regressions | None = None
    learnt: Floats | None = None
    clipped: int = 0

    @property
    def means(self) -> Floats:
        """The two potential-outcome means of the centred outcome."""
        weighting = self.weighting
        terms = weighting.target * self.predicted + weighting.by_arm * self.residuals
        return weighting.average(terms).ravel() / weighting.average(weighting.target)

    def influence_terms(self) -> tuple[dict[str, Floats], Floats | None]:
        """Return the means' influence terms, and the implied weights unless it is cross-fitted.

        With the score and the regressions known, a row's influence is (T (mu_a - mean_a) + w_a e)
        over the mean of T (Robins, Rotnitzky and Zhao 1994).
        """
        weighting = self.weighting
        data = self.weighting.data
        share = weighting.average(weighting.target)
        target = weighting.target / share
        weights = weighting.by_arm / share
        gaps = self.predicted - self.means[:, None]
        estimation = np.zeros_like(gaps)
        implied = None
        if self.score and self.regressions:
            of_regression = self.regressions.influence_weight(data, target - weights)
            implied = data.weigh((weights + of_regression).sum(axis=0))
            estimation = weighting.score_estimation(self.score, self.residuals, gaps) / share
            estimation += of_regression * self.residuals
        known = target * gaps + weights * self.residuals
        return {"known": known, "estimation": estimation}, implied


@dataclass(frozen=True)
class Augmenter:
    """AIPW's point estimate, without checks or errors, so that a bootstrap draw can repeat it."""

    outcome: Outcome
    estimand: str
    link: str
    trim: Limits
    fitter: CrossFitter | None
    calibrate: bool
    clip: float | None

    def __call__(self, data: EstimationData) -> Floats:
        """Return a draw's two means. Learners need not take weights, so they get repeated rows."""
        return self.fit(data.expanded() if self.fitter else data).means

    def fit(self, data: EstimationData) -> Augmented:
        """Fit the score and both outcomes."""
        outcome = data.on_these_rows(self.outcome.centred)
        if self.fitter is None:
            score = fit_score(data, self.link)
            regressions = fit_outcomes(data, outcome)
            predicted = regressions.coefficients @ regressions.design
            weighting = InverseWeights.of(data, score.by_arm, self.estimand, self.trim)
            return Augmented(weighting, predicted, outcome - predicted, score, regressions)
        learnt, predicted = self.fitter(data, self.outcome)
        scores = unclipped = calibrated(data, learnt) if self.calibrate else learnt
        if self.clip is not None:
            scores = scores.clip(self.clip, 1 - self.clip)
        elif not self.calibrate:
            self._refuse_impossible(self.fitter, data, scores)
        weighting = InverseWeights.of(
            data, np.array([1 - scores, scores]), self.estimand, self.trim
        )
        clipped = int(np.count_nonzero(scores != unclipped))
        return Augmented(weighting, predicted, outcome - predicted, learnt=learnt, clipped=clipped)

    def _refuse_impossible(self, fitter: CrossFitter, data: EstimationData, scores: Floats) -> None:
        """Raise if an out-of-fold score gives a row's own arm a probability near zero."""
        # A row's score enters its weight only if the other arm is in the target population.
        is_weighted = ESTIMANDS[self.estimand].needs_match[~data.treated * 1]
        is_weighted &= kept_rows(data, scores, self.estimand, self.trim)
        own_arm = np.where(is_weighted, np.where(data.treated, scores, 1 - scores), 1.0)
        fitter.refuse_unseen_levels(data, np.flatnonzero(own_arm < 1 / data.n_rows))
        impossible = np.count_nonzero(own_arm < _LEAST_PROBABILITY)
        if impossible:
            raise OverlapError(
                f"A row's own arm must have a positive probability; the score gives zero in "
                f"{counted(impossible)}. Use a smoother learner, or pass calibrate=True or "
                "clip=0.01."
            )
