"""Augmented inverse probability weighting, parametric or cross-fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isoate._analysis.review import Analysis, Reviewer
from isoate._data.sample import Outcome
from isoate._diagnostics.findings import Finding, guarded
from isoate._effects.record import Facts
from isoate._inference.bootstrap import Run, Task
from isoate._model import Model, Options
from isoate._scores.cohort import Cohort
from isoate._scores.estimands import ESTIMANDS, EstimandName
from isoate._scores.rule import LINKS
from isoate._util.arrays import Floats
from isoate._util.lazy import Lazy
from isoate._util.notes import counted
from isoate._util.options import check_between, check_choice, check_count, suggests_keywords
from isoate._util.types import (
    ArrayLike,
    ColumnOption,
    CovType,
    Level,
    Link,
    Missing,
    Seed,
)
from isoate.comparison._common import reviewed, row_analysis, score_rule, target_of
from isoate.comparison._cross_fitting import CrossFitter, assign_folds, check_learner
from isoate.comparison._link_check import link_findings
from isoate.comparison._regression import Regressions, fit_outcomes
from isoate.comparison._score import Score, fit_score
from isoate.comparison._weighting import inverse_weights, normalised, score_estimation
from isoate.exceptions import OptionError, OverlapError, SmallSampleWarning
from isoate.results import TreatmentEffectResults

_ROWS_PER_REGRESSOR = 10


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
    estimand, treated, weights, groups, survey_strata, missing
        As in :class:`IsotonicMatching`.

    References
    ----------
    Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). Estimation of regression coefficients
    when some regressors are not always observed. *Journal of the American Statistical
    Association* 89.

    Chernozhukov, V. and others (2018). Double/debiased machine learning for treatment and
    structural parameters. *The Econometrics Journal* 21.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> model = AIPW.from_formula("wt82_71 ~ qsmk | age + sex", load_nhefs())
    >>> round(float(model.fit(n_boot=0).params["ATE"]))
    3
    """

    _results_class = TreatmentEffectResults
    _regressors_option = "outcome_model"

    @suggests_keywords
    def __init__(
        self,
        endog: ArrayLike,
        treatment: ArrayLike,
        exog: ArrayLike,
        *,
        outcome_model: ColumnOption = None,
        folds: int | None = None,
        outcome_learner: Any = None,
        propensity_learner: Any = None,
        clip: float | None = None,
        link: Link = "logit",
        estimand: EstimandName = "ate",
        treated: Level | None = None,
        weights: ColumnOption = None,
        groups: ColumnOption = None,
        survey_strata: ColumnOption = None,
        missing: Missing = "drop",
    ) -> None:
        super().__init__(endog, treatment, exog, self._given(locals()))

    @classmethod
    def _checked(cls, options: Options) -> Options:
        options["link"] = check_choice("link", options["link"], LINKS)
        folds, clip = options["folds"], options["clip"]
        options["folds"] = None if folds is None else check_count("folds", folds, 2)
        options["clip"] = None if clip is None else check_between("clip", clip, 0, 0.5)
        of_score, of_outcome = options["propensity_learner"], options["outcome_learner"]
        if folds is None and any(each is not None for each in (of_score, of_outcome, clip)):
            raise OptionError("Learners and clip belong to cross-fitting; pass folds=5 too.")
        if of_outcome is not None:
            check_learner("outcome_learner", of_outcome, "predict")
        if of_score is not None:
            check_learner("propensity_learner", of_score, "predict_proba")
            if options["link"] != "logit":
                raise OptionError("propensity_learner replaces the score, so link has no use.")
        options["regressors"] = options.pop("outcome_model")
        return options

    def _check_sample(self) -> None:
        folds, units = self._options["folds"], self._sample.units.count
        if folds and folds > units:
            raise OptionError(
                f"folds must be at most the {units:,} rows or clusters; found {folds}."
            )

    @suggests_keywords
    def fit(
        self,
        cov_type: CovType = "analytic",
        n_boot: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        *,
        checks: bool = True,
    ) -> TreatmentEffectResults:
        """Estimate the effect.

        Parameters
        ----------
        n_boot : int, optional
            Bootstrap draws. By default 500, or none with ``folds``, where each draw would
            train every learner again.
        cov_type, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`.

        Returns
        -------
        TreatmentEffectResults
        """
        if n_boot is None:
            n_boot = 0 if self._options["folds"] and cov_type != "bootstrap" else 500
        return super().fit(cov_type, n_boot, rng, n_jobs, progress, checks=checks)

    def _analyse(self, run: Run) -> tuple[Analysis, Reviewer, Task]:
        sample, outcome, link = self._sample, self._outcome, self._options["link"]
        cohort = Cohort.of(sample)
        folds, fitter = self._options["folds"], None
        learners = self._options["propensity_learner"], self._options["outcome_learner"]
        if folds:
            columns = sample.design.columns, (sample.adjusters or sample.design).columns
            fitter = CrossFitter(assign_folds(sample, folds, run.seed), link, *columns, *learners)
        plan = _Plan(self.estimand, link, fitter, self._options["clip"], outcome)
        found = plan.combine(cohort)
        known = found.terms - found.target * found.means[:, None]
        estimation, findings = np.zeros_like(known), list(found.findings)
        residuals = outcome.centred - found.outcomes
        implied = None
        if found.score and found.regressions:
            design = found.regressions.design
            derivatives = cohort.weigh(found.target - found.weights / found.target_share) @ design.T
            slopes = np.einsum(
                "aj,ajk->ak", derivatives / cohort.n_rows, found.regressions.inverses
            )
            pull = (slopes @ design) * cohort.arms()
            implied = cohort.weigh((found.weights / found.target_share + pull).sum(axis=0))
            estimation = score_estimation(
                cohort, found.score, residuals / found.target_share, self.estimand
            )
            estimation += pull * residuals
            findings += _regression_findings(cohort) * run.checks
            if not found.regressions.full_rank:
                findings.append(
                    Finding(
                        "Regressors that are constant or collinear in an arm get no slope there."
                    )
                )
        if learners[0] is None and run.checks:
            # Cross-fitting leaves no single score, so the check fits one to the whole sample.
            proviso = " unless the outcome model is right"
            findings += guarded(
                "specification",
                lambda: link_findings(
                    sample, cohort, found.score or fit_score(cohort, link), proviso
                ),
            )
        names = [each is not None and type(each).__name__ for each in learners]
        settings = {"Score": names[0] or link, "Outcome model": names[1] or "linear"}
        title = "Cross-fitted AIPW" if folds else "Augmented inverse probability weighting"
        analysis = row_analysis(
            Facts.of(
                sample, title, self.estimand, settings | ({"Folds": str(folds)} if folds else {})
            ),
            sample,
            outcome,
            means=found.means,
            scores=found.scores,
            weights=cohort.weigh(normalised(cohort, found.weights).sum(axis=0)),
            target=found.target,
            rule=score_rule(sample, found.score) if found.score else None,
            terms={"known": known, "estimation": estimation},
        )
        arrays = {**analysis.matched.arrays, "implied": implied}
        arrays["model_residual"] = (residuals * cohort.arms()).sum(axis=0)
        matched = replace(
            analysis.matched, arrays=Lazy(**{k: v for k, v in arrays.items() if v is not None})
        )
        analysis = replace(
            analysis, matched=matched, findings=findings, seed=run.seed if folds else None
        )
        return *reviewed(analysis, cohort, run.checks, balances_columns=True), Task(plan, cohort, 2)


def _regression_findings(cohort: Cohort) -> list[Finding]:
    """Find an arm with too few rows for its regression."""
    width = len(cohort.regressors)
    text = (
        f"The outcome is regressed on {counted(width, 'column')} in an arm of "
        f"{counted(cohort.smaller_arm)}. With under {_ROWS_PER_REGRESSOR} rows a column, the "
        "analytic standard error tends to be too small."
    )
    remedy = "Use fewer columns, or cov_type='bootstrap'."
    return (
        [Finding(text, SmallSampleWarning, remedy)]
        if cohort.smaller_arm < _ROWS_PER_REGRESSOR * width
        else []
    )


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
    findings: list[Finding]
    score: Score | None
    regressions: Regressions | None


@dataclass(frozen=True)
class _Plan:
    estimand: str
    link: str
    fitter: CrossFitter | None
    clip: float | None
    outcome: Outcome

    def __call__(self, cohort: Cohort) -> Floats:
        return self.combine(cohort.expanded()).means

    def combine(self, cohort: Cohort) -> _Combined:
        score, regressions = None, None
        outcome = cohort.pick(self.outcome.centred)
        notes: list[Finding] = []
        if self.fitter is None:
            score, regressions = fit_score(cohort, self.link), fit_outcomes(cohort, outcome)
            chances, outcomes = score.by_arm, regressions.coefficients @ regressions.design
        else:
            scores, outcomes = self.fitter(cohort, self.outcome)
            scores, notes = self._usable(cohort, scores)
            chances = np.array([1 - scores, scores])
        weights = inverse_weights(cohort, chances, self.estimand)
        member = target_of(cohort, chances[1], self.estimand)
        share = float(cohort.weigh(member).mean())
        terms = (member * outcomes + weights * (outcome - outcomes)) / share
        means = cohort.weigh(terms).mean(axis=1)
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

    def _usable(self, cohort: Cohort, scores: Floats) -> tuple[Floats, list[Finding]]:
        if self.clip is not None:
            clipped = scores.clip(self.clip, 1 - self.clip)
            moved = np.count_nonzero(clipped != scores)
            return clipped, [Finding(f"clip={self.clip:g} moved the score of {counted(moved)}.")]
        own_arm = np.where(cohort.treated, scores, 1 - scores)
        # A row is weighted by its score where the other arm is in the target population.
        is_weighted = ESTIMANDS[self.estimand].needs_match[~cohort.treated * 1]
        if impossible := np.count_nonzero(is_weighted & (own_arm < 1e-12)):
            raise OverlapError(
                f"A row's own arm must have a positive probability; the score gives zero in "
                f"{counted(impossible)}. Use a smoother learner, or pass clip=0.01."
            )
        return scores, []
