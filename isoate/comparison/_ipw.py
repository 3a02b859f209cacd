"""Normalised inverse probability weighting."""

from functools import partial

from isoate._analysis.review import Analysis, Reviewer
from isoate._diagnostics.findings import guarded
from isoate._effects.record import Facts
from isoate._inference.bootstrap import Run, Task
from isoate._model import Model, Options
from isoate._scores.cohort import Cohort
from isoate._scores.estimands import EstimandName
from isoate._scores.rule import LINKS
from isoate._util.arrays import Floats
from isoate._util.options import check_choice, suggests_keywords
from isoate._util.types import ArrayLike, ColumnOption, Level, Link, Missing
from isoate.comparison._common import reviewed, row_analysis, score_rule, target_of
from isoate.comparison._link_check import link_findings
from isoate.comparison._score import fit_score
from isoate.comparison._weighting import inverse_weights, normalised, score_estimation
from isoate.results import TreatmentEffectResults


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
    estimand, treated, weights, groups, survey_strata, missing
        As in :class:`IsotonicMatching`.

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
        missing: Missing = "drop",
    ) -> None:
        super().__init__(endog, treatment, exog, self._given(locals()))

    @classmethod
    def _checked(cls, options: Options) -> Options:
        options["link"] = check_choice("link", options["link"], LINKS)
        return options

    def _analyse(self, run: Run) -> tuple[Analysis, Reviewer, Task]:
        sample, outcome, link = self._sample, self._outcome, self._options["link"]
        cohort = Cohort.of(sample)
        score = fit_score(cohort, link)
        raw = inverse_weights(cohort, score.by_arm, self.estimand)
        weights = normalised(cohort, raw)
        means = _means(cohort, weights, outcome.centred)
        residuals = outcome.centred - means[:, None]
        totals = cohort.weigh(raw).mean(axis=1, keepdims=True)
        target = target_of(cohort, score.values, self.estimand)
        analysis = row_analysis(
            Facts.of(sample, "Inverse probability weighting", self.estimand, {"Score": link}),
            sample,
            outcome,
            means=means,
            scores=score.values,
            weights=cohort.weigh(weights.sum(axis=0)),
            target=target / cohort.weigh(target).mean(),
            rule=score_rule(sample, score),
            terms={
                "known": weights * residuals,
                "estimation": score_estimation(cohort, score, residuals / totals, self.estimand),
            },
        )
        if run.checks:
            analysis.findings.extend(
                guarded("specification", lambda: link_findings(sample, cohort, score))
            )
        statistic = partial(
            _point_estimate, outcome=outcome.centred, link=link, estimand=self.estimand
        )
        return *reviewed(analysis, cohort, run.checks), Task(statistic, cohort, 2)


def _means(cohort: Cohort, weights: Floats, outcome: Floats) -> Floats:
    return weights @ cohort.weigh(outcome) / cohort.n_rows


def _point_estimate(cohort: Cohort, outcome: Floats, link: str, estimand: str) -> Floats:
    cohort = cohort.expanded()
    weights = inverse_weights(cohort, fit_score(cohort, link).by_arm, estimand)
    return _means(cohort, normalised(cohort, weights), cohort.pick(outcome))
