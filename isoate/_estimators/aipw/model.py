"""Augmented inverse probability weighting, parametric or cross-fitted."""

from dataclasses import replace
from typing import Any

import numpy as np

from isoate._checks.overlap import outside_range
from isoate._checks.precision import regression_findings
from isoate._data.sample import Outcome, Sample
from isoate._estimators.aipw.cross_fitting import CrossFitter, assign_folds
from isoate._estimators.aipw.learners import Learner, calibration_findings, check_learner
from isoate._estimators.aipw.means import Augmenter
from isoate._estimators.link_check import link_findings
from isoate._estimators.model import Model
from isoate._estimators.score_weighting import ScoreWeighting, check_shared, refuse_exact
from isoate._inference.metadata import known
from isoate._inference.options import FitOptions
from isoate._matching.options import EstimandName
from isoate._records.answer import Answer
from isoate._results.effects import TreatmentEffectResults
from isoate._util.findings import Finding, counted, guarded
from isoate._util.options import check_between, check_count, check_flag, suggests_keywords
from isoate._util.types import (
    ANALYTIC,
    ArrayLike,
    ColumnOption,
    CovType,
    Level,
    Link,
    Missing,
    Seed,
    SingleUnit,
    Trim,
)
from isoate._weighting.logit import fit_score
from isoate._weighting.method import Options
from isoate._weighting.weighting import MeansFit, Weighting
from isoate.exceptions import OptionError, OverlapError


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
        With ``folds``: a regressor with ``fit`` and ``predict``, or a classifier with
        ``predict_proba``. Each fold trains a clone, on a DataFrame with the design's column
        names.
    propensity_learner : object, optional
        With ``folds``: a classifier with ``fit`` and ``predict_proba``. Fix each learner's own
        random state to make a fit repeatable.
    calibrate : bool
        With ``folds``: replace the scores by the UC-isotonic fit of the treatment on them, as in
        :func:`uc_isotonic`. This comes before ``clip`` and ``trim``.
    clip : float, optional
        With ``folds``: keep the scores within ``[clip, 1 - clip]``, and count those moved.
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
        calibrate: bool = False,
        clip: float | None = None,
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
        folds = options["folds"]
        clip = options["clip"]
        options["folds"] = None if folds is None else check_count("folds", folds, 2)
        options["clip"] = None if clip is None else check_between("clip", clip, 0, 0.5)
        of_score = options["propensity_learner"]
        of_outcome = options["outcome_learner"]
        if folds is None and any(each is not None for each in (of_score, of_outcome, clip)):
            raise OptionError("Learners and clip belong to cross-fitting; pass folds=5 too.")
        options["calibrate"] = check_flag("calibrate", options["calibrate"])
        if folds is None and options["calibrate"]:
            raise OptionError("calibrate repairs cross-fitted scores; pass folds=5 too.")
        if of_outcome is not None:
            check_learner("outcome_learner", of_outcome, "predict", "predict_proba")
        if of_score is not None:
            check_learner("propensity_learner", of_score, "predict_proba")
            if options["link"] != "logit":
                raise OptionError("propensity_learner replaces the score, so link has no use.")
        options["regressors"] = "outcome_model", options.pop("outcome_model")
        return options

    def _check_sample(self) -> None:
        folds = self._options["folds"]
        units = self._sample.units.count
        if folds and folds > units:
            raise OptionError(
                f"folds must be at most the {units:,} rows or clusters; found {folds}."
            )

    @suggests_keywords
    def fit(
        self,
        cov_type: CovType = ANALYTIC,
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

        Raises
        ------
        OptionError
            If ``cov_type="bootstrap"`` has no draws, or a learner's predictions are unusable.
        OverlapError
            If the arms overlap too little to be compared, or a mean leaves the outcome's range.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> model = isoate.AIPW.from_formula("wt82_71 ~ qsmk | age + sex", data)
        >>> round(float(model.fit(n_boot=0).params["ATE"]), 1)
        3.0
        """
        if n_boot is None:
            n_boot = 0 if self._options["folds"] and cov_type != "bootstrap" else 500
        return super().fit(cov_type, n_boot, rng, n_jobs, progress, checks=checks)

    def _answer(self, options: FitOptions) -> Answer:
        answer = super()._answer(options)
        if not self._options["folds"]:
            return answer
        # The folds are random, so the seed matters even with no draws.
        return answer._replace(estimates=replace(answer.estimates, seed=options.seed))

    def _weigh(self, options: FitOptions) -> Weighting:
        return _AugmentedWeighting(self._sample, self._outcome, self._options, options.seed)


class _AugmentedWeighting(ScoreWeighting):
    balances_columns = True

    def __init__(self, sample: Sample, outcome: Outcome, options: Options, seed: int) -> None:
        super().__init__(sample, options["estimand"], options["trim"])
        self._options = options
        of_score = options["propensity_learner"]
        of_outcome = options["outcome_learner"]
        fitter = None
        if options["folds"]:
            regressors = sample.adjusters or sample.design
            fitter = CrossFitter(
                assign_folds(sample, options["folds"], seed),
                options["link"],
                sample.design,
                None if of_score is None else Learner(of_score, sample.design),
                None if of_outcome is None else Learner(of_outcome, regressors),
            )
        rules = {name: options[name] for name in ("estimand", "link", "trim", "calibrate", "clip")}
        augmenter = Augmenter(outcome, fitter=fitter, **rules)
        self._fit = fit = augmenter.fit(self.data)
        texts = []
        if options["clip"] is not None:
            texts.append(f"clip={options['clip']:g} moved the score of {counted(fit.clipped)}.")
        if fit.regressions and not fit.regressions.full_rank:
            texts.append("Regressors that are constant or collinear in an arm get no slope there.")
        score = options["link"] if of_score is None else type(of_score).__name__
        settings = {
            "score": f"{score}, calibrated" if options["calibrate"] else score,
            "outcome_model": "linear" if of_outcome is None else type(of_outcome).__name__,
            "folds": options["folds"],
        }
        title = "Cross-fitted AIPW" if fitter else "Augmented inverse probability weighting"
        found = fit.weighting.by_row()
        self._record(title, settings, found, fit.score, list(map(Finding, texts)), augmenter)

    def fit_means(self, outcome: Outcome) -> MeansFit:
        self._refuse_means_out_of_range(outcome)
        terms, implied = self._fit.influence_terms()
        fit = self._means_fit(outcome, self._fit.means, terms, np.asarray)
        arrays = replace(
            fit.arrays,
            implied_weights=None if implied is None else known(implied),
            model_residuals=known((self._fit.residuals * self.data.arms()).sum(axis=0)),
        )
        return replace(fit, arrays=arrays)

    def _refuse_means_out_of_range(self, outcome: Outcome) -> None:
        """Raise if a mean is outside the outcome's range, as an augmented mean can be."""
        means = self._fit.means + outcome.level
        for arm in outside_range(means, outcome.values):
            # Allow a constant arm, such as one with no events: a learner misses its value slightly.
            if np.ptp(outcome.values[self.sample.treated == arm]):
                raise OverlapError(
                    f"AIPW puts POM{arm} at {means[arm]:.4g}, outside the outcome's range of "
                    f"{outcome.values.min():.4g} to {outcome.values.max():.4g}: its weights or its "
                    "regression reach where that arm has few rows. Pass trim=0.1, or use "
                    "IsotonicMatching, whose means stay in range."
                )

    def check(self) -> list[Finding]:
        harm = "the analytic standard error tends to be too small"
        remedy = "Use fewer columns, or cov_type='bootstrap'."
        findings = regression_findings(self.data, harm, remedy) if self._fit.regressions else []
        return findings + guarded("specification", self._check_score) + super().check()

    def _check_score(self) -> list[Finding]:
        sample = self.sample
        data = self.data
        fit = self._fit
        options = self._options
        if options["propensity_learner"] is None:
            # Cross-fitting leaves no single score, so the check fits one to the whole sample.
            score = fit.score or fit_score(data, options["link"])
            return link_findings(sample, data, score, " unless the outcome model is right")
        if options["calibrate"] or fit.learnt is None:
            return []
        findings = calibration_findings(sample, data, fit.learnt)
        if findings:
            self.bias_remedy = findings[0].remedy  # such scores are the likely cause of any bias
        return findings
