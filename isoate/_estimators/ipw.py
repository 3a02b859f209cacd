"""Normalised inverse probability weighting."""

from dataclasses import dataclass
from functools import partial
from operator import methodcaller

import numpy as np

from isoate._calibration.tilt import StartingWeights
from isoate._data.sample import EstimationData, Outcome, Sample
from isoate._estimators.link_check import link_findings
from isoate._estimators.model import Model
from isoate._estimators.score_weighting import (
    RowWeights,
    ScoreWeighting,
    check_shared,
    kept_rows,
    refuse_exact,
)
from isoate._inference.options import FitOptions
from isoate._matching.options import ESTIMANDS, EstimandName, Limits
from isoate._results.effects import TreatmentEffectResults
from isoate._util.arrays import Flags, Floats, ratio
from isoate._util.findings import Finding, counted, guarded
from isoate._util.options import suggests_keywords
from isoate._util.types import ArrayLike, ColumnOption, Level, Link, Missing, SingleUnit, Trim
from isoate._weighting.default import corrected
from isoate._weighting.logit import Score, fit_score
from isoate._weighting.method import Method, Options
from isoate._weighting.weighting import MeansFit, Weighting
from isoate.exceptions import OverlapError

_LEAST_PROBABILITY = 1e-100  # below it, the square of a weight's derivative overflows


@dataclass(frozen=True)
class InverseWeights:
    """Inverse probability weights for any estimand, without the sampling weights.

    ``target`` is T, a row's weight in the target population: 1 for the ATE, the treatment for the
    ATT. With h(p) = E[T | score p], ``by_arm`` has shape (2, n) and is h(p) / P(own arm) in the
    row's own arm. Both are zero for a row that is not ``kept`` by trimming.
    """

    data: EstimationData
    estimand: str
    scores: Floats
    kept: Flags
    by_arm: Floats
    target: Floats

    @classmethod
    def of(
        cls, data: EstimationData, probabilities: Floats, estimand: str, trim: Limits
    ) -> "InverseWeights":
        """Weight each arm up to the target population, given both arms' probabilities."""
        kept = kept_rows(data, probabilities[1], estimand, trim)
        target = ESTIMANDS[estimand].target(probabilities[1]) * kept
        # h(p) / p_own = T_own + T_other p_other / p_own, which stays accurate for a tiny p_other.
        own = data.arms() * target
        of_other_arm = data.arms() * (target * probabilities)[::-1]
        impossible = np.count_nonzero(of_other_arm * _LEAST_PROBABILITY > probabilities)
        if impossible:
            raise OverlapError(
                "A row's own arm must have a positive probability; the score gives zero in "
                f"{counted(impossible)}. Look for a miscoded covariate, or pass trim=0.01."
            )
        weights = own + ratio(of_other_arm, probabilities)
        return cls(data, estimand, probabilities[1], kept, weights, own.sum(axis=0))

    def average(self, values: Floats) -> Floats:
        """Average along the rows, under the sampling weights."""
        return self.data.weigh(values).sum(axis=-1, keepdims=True) / self.data.n_rows

    @property
    def normalised(self) -> Floats:
        """The weights, scaled to a mean of 1 in each arm."""
        return self.by_arm / self.average(self.by_arm)

    @property
    def weights(self) -> Floats:
        """The matching weights, sampling weights included. They sum to the rows in each arm."""
        return self.data.weigh(self.normalised.sum(axis=0))

    @property
    def starting_weights(self) -> StartingWeights:
        """The weights that a calibration starts from."""
        found = self.by_row()
        return StartingWeights(self.data, found.weights, self.data.weigh(found.target))

    def by_row(self) -> RowWeights:
        """Return the weights, with the target's scaled to a mean of 1."""
        target = self.target / self.average(self.target)
        return RowWeights(self.scores, self.weights, target, self.kept)

    def means(self, outcome: Floats) -> Floats:
        """Return the two weighted means of an outcome that is indexed by the sample's rows."""
        return self.average(self.normalised * self.data.on_these_rows(outcome)).ravel()

    def score_estimation(
        self, score: Score, residuals: Floats, gaps: Floats | None = None
    ) -> Floats:
        """Return the influence of estimating the score on mean(weights * residuals + T * gaps).

        By the delta method, it is that mean's gradient in the score's coefficients, times their
        influence values.
        """
        data = self.data
        target = ESTIMANDS[self.estimand].target
        signed = np.array([[1.0], [-1.0]]) * target(self.scores)[::-1] * data.arms() * self.kept
        slopes = ratio(signed * score.density, score.by_arm**2) * residuals
        if gaps is not None:
            # T is at most quadratic in the score, so this central difference is exact.
            moves = (target(self.scores + 0.5) - target(self.scores - 0.5)) * data.arms()
            slopes += moves.sum(axis=0) * self.kept * score.density * gaps
        return score.influence(data, data.weigh(slopes) @ score.design.T / data.n_rows)


class IPW(Model[TreatmentEffectResults]):
    """Weight by the inverse of a logit or probit score, as Stata's ``teffects ipw`` does.

    The weights are normalised in each arm, and no score is clipped. The analytic standard
    error is that of M-estimation, which allows for the estimated score.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        The two arms.
    exog : array_like
        The covariates of the score.
    link : {"logit", "probit"}
        The model of the score.
    trim : float, pair of float or "optimal", optional
        Rows with a score outside ``[trim, 1 - trim]``, or outside the pair, get no weight; the
        score is not fitted again. ``"optimal"`` picks the limits that give the least variance.
        The ATT has only the upper limit, and the ATC the lower.
    exact
        Refused: weighting forms no matched sets.
    estimand, treated, weights, groups, survey_strata, single_unit, missing
        As in :class:`IsotonicMatching`.

    See Also
    --------
    AIPW : Adds a regression of the outcome, and is consistent if either model is right.

    References
    ----------
    Hirano, K., Imbens, G. W. and Ridder, G. (2003). Efficient estimation of average treatment
    effects using the estimated propensity score. *Econometrica* 71.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> model = IPW.from_formula("wt82_71 ~ qsmk | age + sex", load_nhefs())
    >>> round(float(model.fit(n_boot=0).params["ATE"]))
    3
    """

    _results_class = TreatmentEffectResults

    @suggests_keywords
    def __init__(
        self,
        endog: ArrayLike,
        treatment: ArrayLike,
        exog: ArrayLike,
        *,
        link: Link = "logit",
        estimand: EstimandName = "ate",
        treated: Level | None = None,
        weights: ColumnOption = None,
        groups: ColumnOption = None,
        survey_strata: ColumnOption = None,
        single_unit: SingleUnit = "raise",
        exact: ColumnOption = None,
        trim: Trim = None,
        missing: Missing = "drop",
    ) -> None:
        super().__init__(endog, treatment, exog, locals())

    @classmethod
    def _checked(cls, options: Options) -> Options:
        check_shared(options)
        refuse_exact(cls.__name__, options)
        return options

    def _weigh(self, options: FitOptions) -> Weighting:
        return _weigh(self._sample, self._options, options.progress)


class InverseWeighting(ScoreWeighting):
    """Normalised inverse probability weights (Hirano, Imbens and Ridder 2003)."""

    def __init__(self, sample: Sample, estimand: str, trim: Limits, link: str) -> None:
        super().__init__(sample, estimand, trim)
        self._score = score = fit_score(self.data, link)
        self._inverse = own = InverseWeights.of(self.data, score.by_arm, estimand, trim)
        found = own.by_row()
        rematch = partial(_inverse_weights, link, estimand, trim)
        self._record("Inverse probability weighting", {"score": link}, found, score, [], rematch)

    def fit_means(self, outcome: Outcome) -> MeansFit:
        """Return mean_a = sum(w_a y) / sum(w_a), with the influence values of M-estimation.

        They are w_a (y - mean_a) / mean(w_a), plus what estimating the score adds.
        """
        own = self._inverse
        means = own.means(outcome.centred)
        residuals = outcome.centred - means[:, None]
        terms = {
            "known": own.normalised * residuals,
            "estimation": own.score_estimation(self._score, residuals / own.average(own.by_arm)),
        }
        return self._means_fit(outcome, means, terms, methodcaller("means", outcome.centred))

    def check(self) -> list[Finding]:
        """Add the check of the link."""
        link = guarded("specification", lambda: link_findings(self.sample, self.data, self._score))
        return link + super().check()


def _inverse_weights(
    link: str, estimand: str, trim: Limits, data: EstimationData
) -> InverseWeights:
    return InverseWeights.of(data, fit_score(data, link).by_arm, estimand, trim)


def _weigh(sample: Sample, options: Options, progress: bool | None) -> Weighting:
    own = InverseWeighting(sample, options["estimand"], options["trim"], options["link"])
    return corrected(own, options.get("flexible", False), progress)  # only match() has it


INVERSE_WEIGHTS = Method(
    _weigh, IPW._checked, IPW._defaults() | {"flexible": True}, TreatmentEffectResults, IPW
)
