"""Normalised inverse probability weighting."""

from functools import partial
from typing import Any

from isoate._base.model import Model
from isoate._diagnostics.checks import guarded
from isoate._estimation.effect import reported
from isoate._estimation.problem import Problem
from isoate._estimation.rule import LINKS
from isoate._inference.bootstrap import Statistic
from isoate._inference.record import Fit
from isoate._util.arrays import Floats
from isoate._util.options import check_choice, suggests_keywords
from isoate.comparison._common import linear_fit, score_rule
from isoate.comparison._link_check import link_notes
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
        link: str = "logit",
        estimand: str = "ate",
        treated: Any = None,
        weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
    ) -> None:
        self._link = check_choice("link", link, LINKS)
        super().__init__((endog, treatment, exog), estimand, treated, weights, groups, missing)

    def _analyse(self, problem: Problem, seed: int) -> Fit:
        score = fit_score(problem, self._link)
        raw = inverse_weights(problem, score.by_arm, self.estimand)
        weights = normalised(problem, raw)
        means = _means(problem, weights)
        residuals = problem.outcome - means[:, None]
        totals = problem.weigh(raw).mean(axis=1, keepdims=True)
        return linear_fit(
            self._sample,
            problem,
            title="Inverse probability weighting",
            estimand=self.estimand,
            settings={"Score": self._link},
            means=means,
            known=weights * residuals,
            estimation=score_estimation(problem, score, residuals / totals, self.estimand),
            scores=score.values,
            weights=problem.weigh(weights.sum(axis=0)),
            rule=score_rule(self._sample, score),
            notes=guarded("specification", lambda: link_notes(self._sample, problem, score)),
        )

    def _statistic(self, seed: int) -> Statistic:
        return partial(_point_estimate, link=self._link, estimand=self.estimand)


def _means(problem: Problem, weights: Floats) -> Floats:
    return weights @ problem.weigh(problem.outcome) / problem.n_rows


def _point_estimate(problem: Problem, link: str, estimand: str) -> Floats:
    problem = problem.expanded()
    weights = inverse_weights(problem, fit_score(problem, link).by_arm, estimand)
    return reported(problem, _means(problem, normalised(problem, weights)))
