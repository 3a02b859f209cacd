"""Augmented inverse probability weighting, parametric or cross-fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isoate._base.model import Model
from isoate._diagnostics.checks import guarded, regression_notes
from isoate._estimation.effect import reported
from isoate._estimation.problem import Problem, target_rows
from isoate._estimation.rule import LINKS
from isoate._inference.record import Fit
from isoate._util.arrays import Floats
from isoate._util.notes import Note, counted
from isoate._util.options import check_between, check_choice, check_count, suggests_keywords
from isoate.comparison._common import linear_fit, score_rule
from isoate.comparison._cross_fitting import CrossFitter, assign_folds, check_learner
from isoate.comparison._link_check import link_notes
from isoate.comparison._regression import Regressions, fit_outcomes
from isoate.comparison._score import Score, fit_score
from isoate.comparison._weighting import arms_of, inverse_weights, normalised, score_estimation
from isoate.exceptions import OptionError, OverlapError
from isoate.results import TreatmentEffectResults


class AIPW(Model[TreatmentEffectResults]):
    """The doubly robust estimator, as Stata's ``teffects aipw``, or cross-fitted.

    By default it combines a logit or probit score with a linear regression in each arm, and
    its standard error allows for estimating both. With ``folds`` it is double machine
    learning.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        The two arms.
    exog : array_like
        The covariates of the score.
    outcome_model : str or array_like, optional
        The outcome's regressors, as the right-hand side of a formula or as an array. By
        default, the score's covariates.
    folds : int, optional
        The number of folds for cross-fitting. They are drawn from ``fit(rng=)``, and keep
        clusters whole.
    outcome_learner : object, optional
        With ``folds``: a regressor with ``fit`` and ``predict``. It is copied, not changed.
    propensity_learner : object, optional
        With ``folds``: a classifier with ``fit`` and ``predict_proba``. Fix each learner's own
        random state to make a fit repeatable.
    clip : float, optional
        With ``folds``: keep the scores within ``[clip, 1 - clip]``, and count those moved.
    link : {"logit", "probit"}
        The model of the score.
    estimand, treated, weights, groups, missing
        As in :class:`IsotonicMatching`.
    """

    _results_class = TreatmentEffectResults

    @suggests_keywords
    def __init__(
        self,
        endog: Any,
        treatment: Any,
        exog: Any,
        *,
        outcome_model: Any = None,
        folds: int | None = None,
        outcome_learner: Any = None,
        propensity_learner: Any = None,
        clip: float | None = None,
        link: str = "logit",
        estimand: str = "ate",
        treated: Any = None,
        weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
    ) -> None:
        self._link = check_choice("link", link, LINKS)
        self._folds = None if folds is None else check_count("folds", folds, 2)
        self._clip = None if clip is None else check_between("clip", clip, 0, 0.5)
        self._learners = propensity_learner, outcome_learner
        if folds is None and any(each is not None for each in (*self._learners, clip)):
            raise OptionError("Learners and clip belong to cross-fitting; pass folds=5 too.")
        if outcome_learner is not None:
            check_learner("outcome_learner", outcome_learner, "predict")
        if propensity_learner is not None:
            check_learner("propensity_learner", propensity_learner, "predict_proba")
            if self._link != "logit":
                raise OptionError("propensity_learner replaces the score, so link has no use.")
        arrays, regressors = (endog, treatment, exog), ("outcome_model", outcome_model)
        super().__init__(arrays, estimand, treated, weights, groups, missing, regressors)
        units = self._sample.n_clusters or self.nobs
        if self._folds and self._folds > units:
            raise OptionError(
                f"folds must be at most the {units:,} rows or clusters; found {folds}."
            )

    @suggests_keywords
    def fit(
        self,
        cov_type: str = "analytic",
        n_boot: int | None = None,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TreatmentEffectResults:
        """Estimate the effect.

        Parameters
        ----------
        n_boot : int, optional
            Bootstrap draws. By default 500, or none with ``folds``, where each draw would
            train every learner again.
        cov_type, rng, n_jobs, progress
            As in :meth:`IsotonicMatching.fit`.

        Returns
        -------
        TreatmentEffectResults
        """
        if n_boot is None:
            n_boot = 0 if self._folds and cov_type != "bootstrap" else 500
        return super().fit(cov_type, n_boot, rng, n_jobs, progress)

    def _problem(self) -> Problem:
        return replace(super()._problem(), positions=np.arange(self.nobs))

    def _statistic(self, seed: int) -> "_Plan":
        sample, fitter = self._sample, None
        if self._folds:
            folds = assign_folds(sample, self._folds, seed)
            columns = sample.design.columns, (sample.adjusters or sample.design).columns
            fitter = CrossFitter(folds, self._link, *columns, *self._learners)
        return _Plan(self.estimand, self._link, fitter, self._clip)

    def _analyse(self, problem: Problem, seed: int) -> Fit:
        sample, found = self._sample, self._statistic(seed).combine(problem)
        known = found.terms - found.target * found.means[:, None]
        estimation, notes = np.zeros_like(known), list(found.notes)
        if found.score and found.regressions:
            residuals = (problem.outcome - found.outcomes) / found.target_share
            estimation = score_estimation(problem, found.score, residuals, self.estimand)
            design = found.regressions.design
            derivatives = (
                problem.weigh(found.target * found.target_share - found.weights) @ design.T
            )
            slopes = np.einsum(
                "aj,ajk->ak", derivatives / problem.n_rows, found.regressions.inverses
            )
            estimation += (slopes @ design) * arms_of(problem) * residuals
            notes += regression_notes(problem)
            if not found.regressions.full_rank:
                notes.append(
                    Note("Regressors that are constant or collinear in an arm get no slope there.")
                )
        if self._learners[0] is None:
            notes += guarded("specification", lambda: self._link_notes(problem, found.score))
        names = [each is not None and type(each).__name__ for each in self._learners]
        settings = {"Score": names[0] or self._link, "Outcome model": names[1] or "linear"}
        fit = linear_fit(
            sample,
            problem,
            title="Cross-fitted AIPW" if self._folds else "Augmented inverse probability weighting",
            estimand=self.estimand,
            settings=settings | ({"Folds": str(self._folds)} if self._folds else {}),
            means=found.means,
            known=known,
            estimation=estimation,
            scores=found.scores,
            weights=problem.weigh(normalised(problem, found.weights).sum(axis=0)),
            rule=score_rule(sample, found.score) if found.score else None,
            notes=notes,
        )
        return replace(fit, seed=seed) if self._folds else fit

    def _link_notes(self, problem: Problem, score: Score | None) -> list[Note]:
        # Cross-fitting leaves no single score, so the check fits one to the whole sample.
        score = score or fit_score(problem, self._link)
        return link_notes(self._sample, problem, score, " unless the outcome model is right")


@dataclass(frozen=True)
class _Combined:
    """``terms`` average to ``means``; ``target`` is membership over ``target_share``."""

    scores: Floats
    outcomes: Floats
    weights: Floats
    target: Floats
    target_share: float
    terms: Floats
    means: Floats
    notes: list[Note]
    score: Score | None
    regressions: Regressions | None


@dataclass(frozen=True)
class _Plan:
    estimand: str
    link: str
    fitter: CrossFitter | None
    clip: float | None

    def __call__(self, problem: Problem) -> Floats:
        problem = problem.expanded()
        return reported(problem, self.combine(problem).means)

    def combine(self, problem: Problem) -> _Combined:
        score, regressions = None, None
        notes: list[Note] = []
        if self.fitter is None:
            score, regressions = fit_score(problem, self.link), fit_outcomes(problem)
            chances, outcomes = score.by_arm, regressions.coefficients @ regressions.design
        else:
            scores, outcomes = self.fitter(problem)
            scores, notes = self._usable(problem, scores)
            chances = np.array([1 - scores, scores])
        weights = inverse_weights(problem, chances, self.estimand)
        member = target_rows(problem.treated, self.estimand).astype(float)
        share = float(problem.weigh(member).mean())
        terms = (member * outcomes + weights * (problem.outcome - outcomes)) / share
        means = problem.weigh(terms).mean(axis=1)
        return _Combined(
            chances[1],
            outcomes,
            weights,
            member / share,
            share,
            terms,
            means,
            notes,
            score,
            regressions,
        )

    def _usable(self, problem: Problem, scores: Floats) -> tuple[Floats, list[Note]]:
        if self.clip is not None:
            clipped = scores.clip(self.clip, 1 - self.clip)
            moved = np.count_nonzero(clipped != scores)
            return clipped, [Note(f"clip={self.clip:g} moved the score of {counted(moved)}.")]
        own_arm = np.where(problem.treated, scores, 1 - scores)
        # A row is weighted by its score where the other arm is in the target population.
        is_weighted = target_rows(~problem.treated, self.estimand)
        if impossible := np.count_nonzero(is_weighted & (own_arm < 1e-12)):
            raise OverlapError(
                f"A row's own arm must have a positive probability; the score gives zero in "
                f"{counted(impossible)}. Use a smoother learner, or pass clip=0.01."
            )
        return scores, []
