"""Stratification on a fitted score, or on one covariate."""

from dataclasses import replace
from typing import Literal

import numpy as np

from isoate._checks.overlap import ARMS, left_out_findings, thin_block_findings
from isoate._checks.support import trim_findings
from isoate._data.sample import EstimationData, Outcome, Sample
from isoate._estimators.model import Model
from isoate._estimators.options import check_shared
from isoate._estimators.score_weighting import (
    link_rule,
    score_data,
)
from isoate._estimators.strata import Stratifier
from isoate._inference.metadata import EffectFigures, FitMetadata, known
from isoate._inference.options import FitOptions
from isoate._matching.options import NO_OVERLAP, EstimandName, MatchOptions
from isoate._paper.estimate import BlockFit
from isoate._paper.index_term import IndexTerm, WithinBlockCovariates
from isoate._paper.weights import BlockWeights
from isoate._records.rows import ScoreRule
from isoate._results.effects import BlockResults
from isoate._util.arrays import Flags, Floats
from isoate._util.findings import Finding, counted, listed
from isoate._util.options import check_choice, check_count, suggests_keywords
from isoate._util.types import (
    ArrayLike,
    ColumnOption,
    Level,
    Link,
    Missing,
    NoOverlap,
    SingleUnit,
    Trim,
)
from isoate._weighting.isotonic import block_arrays, block_counts, block_means_fit
from isoate._weighting.logit import Score
from isoate._weighting.method import Options
from isoate._weighting.weighting import MeansFit, Weighting
from isoate.exceptions import OptionError


class Stratification(Model[BlockResults]):
    """Compare the arms within strata of a fitted score, or of one covariate.

    Strata hold equal shares of the target population's rows, as nearly as they can without
    splitting tied rows. The standard errors measure noise only: few strata leave a bias that
    does not shrink with the sample.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        The two arms.
    exog : array_like
        The covariates of the score.
    n_strata : int
        The number of strata. Ties can leave fewer.
    on : {"score", "covariate"}
        What to divide. ``"covariate"`` is the paper's partitioning estimator; it needs a
        single design column, and fits no score.
    no_overlap : {"merge", "trim", "raise"}
        What becomes of a stratum that lacks an arm which the estimand needs.
    link : {"logit", "probit"}
        The model of the score.
    trim : float, pair of float or "optimal", optional
        Rows with a score outside ``[trim, 1 - trim]``, or outside the pair, get no weight; the
        score is not fitted again. ``"optimal"`` picks the limits that give the least variance.
        The ATT has only the upper limit, and the ATC the lower.
        Strata are cut from the rows that remain. With ``on="covariate"``, whole strata are
        trimmed, by their treated share.
    exact : str, list of str or array_like, optional
        Columns whose values must be equal within every stratum. Their strata join the score's
        covariates. A stratum that lacks an arm leaves the target population, with a warning.
        Each of the others is cut into ``n_strata``.
    estimand, treated, weights, groups, survey_strata, single_unit, missing
        As in :class:`IsotonicMatching`.

    References
    ----------
    Rosenbaum, P. R. and Rubin, D. B. (1983). The central role of the propensity score in
    observational studies for causal effects. *Biometrika* 70.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> model = Stratification.from_formula("wt82_71 ~ qsmk | age + sex", load_nhefs())
    >>> round(float(model.fit(n_boot=0).params["ATE"]))
    3
    """

    _results_class = BlockResults

    @suggests_keywords
    def __init__(
        self,
        endog: ArrayLike,
        treatment: ArrayLike,
        exog: ArrayLike,
        *,
        n_strata: int = 5,
        on: Literal["score", "covariate"] = "score",
        no_overlap: NoOverlap = "merge",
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
        options["on"] = check_choice("on", options["on"], ("score", "covariate"))
        options["n_strata"] = check_count("n_strata", options["n_strata"], 1)
        options["no_overlap"] = check_choice("no_overlap", options["no_overlap"], NO_OVERLAP)
        if options["on"] == "covariate" and options["link"] != "logit":
            raise OptionError("on='covariate' fits no score, so link has no use. Leave it out.")
        return options

    def _check_sample(self) -> None:
        if self._options["on"] == "covariate" and len(self.exog_names) > 1:
            raise OptionError(
                f"on='covariate' needs one design column; found {listed(self.exog_names)}. "
                "Keep one, or use on='score'."
            )
        if (n_strata := self._options["n_strata"]) > self.nobs:
            raise OptionError(
                f"n_strata must be at most the {counted(self.nobs)}; found {n_strata:,}."
            )

    def _weigh(self, options: FitOptions) -> Weighting:
        return _Strata(self._sample, self._outcome, self._options)


class _Strata(Weighting):
    def __init__(self, sample: Sample, outcome: Outcome, options: Options) -> None:
        link = options["link"] if options["on"] == "score" else None
        estimand = options["estimand"]
        trim = options["trim"]
        design, columns_kept, wide = score_data(sample)
        data = wide if link else EstimationData.of(sample)
        rules = MatchOptions(estimand, no_overlap=options["no_overlap"], trim=trim)
        stratifier = Stratifier(rules, options["n_strata"], link, outcome.centred)
        match, score, kept = stratifier.match(data)
        self._match = match
        self._score = score
        if score is None:
            arrays = block_arrays(sample, match, _step_rule(match), known(sample.design.columns[0]))
            remarks = left_out_findings(sample, match, rules)
            design = sample.design
        else:
            rule = link_rule(design, columns_kept, score)
            scores = known(score.values)
            arrays = replace(block_arrays(sample, match, rule, scores), propensity=scores)
            remarks = trim_findings(sample, score.values, kept, estimand, trim)
            remarks += left_out_findings(sample, match, replace(rules, trim=None))
        remarks += _fewer_strata_findings(match, kept, stratifier.count)
        settings = {"strata_of": f"{link} score" if link else sample.design.names[0]}
        metadata = FitMetadata.of(
            sample, "Stratification", estimand, settings, **block_counts(match)
        )
        super().__init__(design, data, metadata, arrays, stratifier, remarks)

    def fit_means(self, outcome: Outcome) -> MeansFit:
        fit = BlockFit(self._match, outcome.centred)
        if self._score:
            fit.index_term = _score_term(self._match, self._score, fit.residuals)
        return block_means_fit(self, self._match, fit, outcome, np.asarray, EffectFigures())

    def check(self) -> list[Finding]:
        return thin_block_findings(self._match, ARMS) + super().check()


def _step_rule(match: BlockWeights) -> ScoreRule:
    """Predict by the treated share of the covariate's stratum."""
    tops = match.blocks.tops
    strata = match.blocks.strata
    return ScoreRule(np.zeros(1), np.ones(1), edges=tops, levels=match.score, strata=strata)


def _fewer_strata_findings(match: BlockWeights, kept: Flags, count: int) -> list[Finding]:
    formed = np.flatnonzero(np.bincount(match.block_arms[kept] // 2))
    asked = count * len(np.unique(match.blocks.strata[formed]))
    text = f"Ties or merging left {len(formed):,} of the {asked:,} strata asked for."
    return [Finding(text, code="fewer_strata")] if len(formed) < asked else []


def _score_term(match: BlockWeights, score: Score, residuals: Floats) -> IndexTerm:
    """Allow for the estimated score, whose direction decides who shares a stratum."""
    data = match.data
    density = data.totals(match.block_of_row, len(match.weight), score.density)
    derivatives = WithinBlockCovariates(match, score.coefficients[1:]).derivatives(
        residuals, density / match.weight.sum(axis=1)
    )
    added = score.influence(data, np.column_stack([np.zeros(2), derivatives]))
    return lambda chunk: added[:, chunk]
