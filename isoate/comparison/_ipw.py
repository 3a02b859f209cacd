"""Normalised inverse probability weighting."""

from functools import partial

from isoate._base.model import Model, Options
from isoate._diagnostics.link import link_findings
from isoate._inference.bootstrap import FitOptions, Task
from isoate._questions.review import Analysis, Reviewer
from isoate._util.arrays import Floats
from isoate._util.findings import guarded
from isoate._util.options import suggests_keywords
from isoate._util.types import ArrayLike, ColumnOption, Level, Link, Missing, Trim
from isoate._weights.data import EstimationData
from isoate._weights.inverse import Weighting
from isoate._weights.logit import Score, fit_score
from isoate._weights.options import EstimandName, Limits
from isoate.comparison._common import RowFit, Setting, check_shared, refuse_exact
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
    trim : float, pair of float or "optimal", optional
        Rows with a score outside ``[trim, 1 - trim]``, or outside the pair, get no weight; the
        score is not fitted again. ``"optimal"`` picks the limits that give the least variance.
        The ATT has only the upper limit, and the ATC the lower.
    exact
        Refused: weighting forms no matched sets.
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
        exact: ColumnOption = None,
        trim: Trim = None,
        missing: Missing = "drop",
    ) -> None:
        super().__init__(endog, treatment, exog, self._given(locals()))

    @classmethod
    def _checked(cls, options: Options) -> Options:
        check_shared(options)
        refuse_exact(cls.__name__, options)
        return options

    def _analyse(self, run: FitOptions) -> tuple[Analysis, Reviewer, Task]:
        setting, options = Setting.of(self._sample, self._outcome, self._options), self._options
        data, outcome, link = setting.data, self._outcome.centred, options["link"]
        score = fit_score(data, link)
        fit = _by_row(Weighting.of(data, score.by_arm, self.estimand, setting.trim), score, outcome)
        findings = []
        if run.checks:
            findings = guarded("specification", lambda: link_findings(self._sample, data, score))
        metadata = setting.metadata("Inverse probability weighting", {"Score": link})
        analysis = setting.record(metadata, fit, score, findings, run.checks, implied=fit.weights)
        statistic = partial(
            _point_estimate, outcome=outcome, link=link, estimand=self.estimand, trim=setting.trim
        )
        return *setting.reviewed(analysis, run.checks), Task(statistic, data, 2)


def _by_row(weighting: Weighting, score: Score, outcome: Floats) -> RowFit:
    normalised = weighting.normalised
    means = weighting.average(normalised * outcome)
    residuals, totals = outcome - means, weighting.average(weighting.weights)
    terms = {
        "known": normalised * residuals,
        "estimation": weighting.score_estimation(score, residuals / totals),
    }
    weights = weighting.data.weigh(normalised.sum(axis=0))
    target = weighting.target / weighting.average(weighting.target)
    return RowFit(means.ravel(), score.values, weights, target, weighting.kept, terms)


def _point_estimate(
    data: EstimationData, outcome: Floats, link: str, estimand: str, trim: Limits
) -> Floats:
    weighting = Weighting.of(data, fit_score(data, link).by_arm, estimand, trim)
    return weighting.average(weighting.normalised * data.on_these_rows(outcome)).ravel()
