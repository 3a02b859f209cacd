"""Stratification on a fitted score, or on one covariate."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from isoate._checks.overlap import ARMS, left_out_findings, thin_block_findings
from isoate._checks.support import trim_findings
from isoate._data.sample import EstimationData, Outcome, Sample
from isoate._estimators.model import Model
from isoate._estimators.score_weighting import check_shared, kept_rows, link_rule
from isoate._inference.metadata import EffectFigures, FitMetadata, known
from isoate._inference.options import FitOptions
from isoate._matching.blocks import match_in_blocks, rows_by_stratum
from isoate._matching.options import ESTIMANDS, NO_OVERLAP, EstimandName, MatchOptions
from isoate._paper.blocks import Blocks
from isoate._paper.estimate import BlockFit
from isoate._paper.index_term import IndexTerm, WithinBlockCovariates
from isoate._paper.weights import BlockWeights
from isoate._records.score_rule import ScoreRule, design_with_dummies, step_of
from isoate._results.effects import BlockResults
from isoate._util.arrays import Flags, Floats, Ints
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
from isoate._weighting.logit import Score, fit_score
from isoate._weighting.method import Options
from isoate._weighting.weighting import MeansFit, Weighting
from isoate.exceptions import OptionError, OverlapError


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
        n_strata = self._options["n_strata"]
        if n_strata > self.nobs:
            raise OptionError(
                f"n_strata must be at most the {counted(self.nobs)}; found {n_strata:,}."
            )

    def _weigh(self, options: FitOptions) -> Weighting:
        return _Strata(self._sample, self._outcome, self._options)


@dataclass(frozen=True)
class Stratifier:
    """The point estimate, for the sample or a draw. With no ``link``, it cuts the one covariate."""

    options: MatchOptions
    count: int
    link: str | None
    outcome: Floats

    def __call__(self, data: EstimationData) -> Floats:
        """Return a draw's two means."""
        data = data.expanded()
        return BlockFit(self.match(data)[0], data.on_these_rows(self.outcome)).means

    def match(self, data: EstimationData) -> tuple[BlockWeights, Score | None, Flags]:
        """Return the match, the score if there is one, and the rows that strata were cut from."""
        if self.link is None:
            assert data.only_covariate is not None
            every_row = np.ones(len(data.only_covariate), dtype=bool)
            return self._divide(data, data.only_covariate, self.options), None, every_row
        score = fit_score(data, self.link)
        kept = kept_rows(data, score.values, self.options.estimand, self.options.trim)
        rows = np.flatnonzero(kept)
        values = score.index * self._direction(score)
        inner = data if kept.all() else data.take(rows)
        match = self._divide(inner, values[rows], replace(self.options, trim=None))
        return _on_all_rows(match, data, kept, score.index), score, kept

    def _direction(self, score: Score) -> float:
        """Choose an order that swapping the arms leaves alone, so that ties break the same way."""
        controls, treated = ESTIMANDS[self.options.estimand].needs_match
        if controls != treated:
            return 1.0 if treated else -1.0
        slopes = score.coefficients[1:]
        return float(np.sign(max(slopes, key=abs, default=0))) or 1.0

    def _divide(self, data: EstimationData, values: Floats, options: MatchOptions) -> BlockWeights:
        seeks = ESTIMANDS[options.estimand].needs_match
        in_target = seeks[data.treated * 1] | ~seeks.any()
        labels = np.empty(len(values), dtype=np.intp)
        tops: list[float] = []
        strata: list[int] = []
        for stratum, rows in rows_by_stratum(data.exact):
            own = values[rows]
            edges = np.append(equal_cuts(own[in_target[rows]], self.count), own.max())
            labels[rows] = step_of(edges, own) + len(tops)
            tops += edges.tolist()
            strata += [stratum] * len(edges)
        try:
            return match_in_blocks(data, Blocks(np.array(tops), np.array(strata)), labels, options)
        except OverlapError as error:
            raise OverlapError(
                f"Strata need both arms, and fewer strata may have them. {error}"
            ) from None


def equal_cuts(values: Floats, count: int) -> Floats:
    """Return the upper edges of all strata but the last, as near to quantiles as ties allow."""
    levels, sizes = np.unique(values, return_counts=True)
    if len(levels) < 2:
        return levels[:0]
    # Scale both sides to integers, so that ties in distance are exact.
    borders = sizes.cumsum()[:-1] * count
    goals = np.arange(1, count) * len(values)
    above = borders.searchsorted(goals).clip(max=len(borders) - 1)
    below = (above - 1).clip(0)
    lead = np.abs(borders[below] - goals) - np.abs(borders[above] - goals)
    # Of two equally near borders, the one towards the middle wins.
    upwards = (lead > 0) | ((lead == 0) & (2 * goals <= count * len(values)))
    return levels[np.unique(np.where(upwards, above, below))]


def _on_all_rows(
    match: BlockWeights, data: EstimationData, kept: Flags, index: Floats
) -> BlockWeights:
    """Extend a match to the trimmed rows, which get a block of weight zero at each end.

    All blocks are then renumbered in order of the index.
    """
    exact: Ints = np.zeros(len(index), dtype=np.intp) if data.exact is None else data.exact
    size = len(match.weight)
    labels = np.empty(len(index), dtype=np.intp)
    labels[kept] = match.block_of_row
    ends = 2 * exact[~kept] + (index[~kept] > index[kept].max())
    labels[~kept] = size + np.unique(ends, return_inverse=True)[1]
    tops = np.full(labels.max() + 1, -np.inf)
    np.maximum.at(tops, labels, index)
    strata = np.empty(len(tops), dtype=np.intp)
    strata[labels] = exact
    order = np.lexsort((tops, strata))
    block_arms = 2 * order.argsort()[labels] + data.treated
    weight = data.totals(block_arms, 2 * len(tops)).reshape(-1, 2)
    scale = weight.sum() / match.weight.sum()
    empty = np.zeros((len(tops) - size, 2))
    return BlockWeights(
        data,
        match.estimand,
        Blocks(tops[order], strata[order]),
        block_arms,
        weight,
        np.vstack([match.target * scale, empty])[order],
        np.vstack([match.multiplier * scale, empty])[order],
        np.append(match.trimmed, np.ones(len(empty), dtype=bool))[order],
        np.flatnonzero(kept)[match.unmatched],
    )


class _Strata(Weighting):
    def __init__(self, sample: Sample, outcome: Outcome, options: Options) -> None:
        link = options["link"] if options["on"] == "score" else None
        estimand = options["estimand"]
        trim = options["trim"]
        design, columns_kept = design_with_dummies(sample) if link else (sample.design, None)
        data = EstimationData.of(sample, design)
        rules = MatchOptions(estimand, no_overlap=options["no_overlap"], trim=trim)
        stratifier = Stratifier(rules, options["n_strata"], link, outcome.centred)
        match, score, kept = stratifier.match(data)
        self._match = match
        self._score = score
        if score is None:
            # A new row's score is the treated share of its stratum.
            steps = match.blocks.tops, match.score, match.blocks.strata
            rule = ScoreRule(np.zeros(1), np.ones(1), 0.0, None, *steps)
            arrays = block_arrays(sample, match, rule, known(sample.design.columns[0]))
            remarks = left_out_findings(sample, match, rules)
        else:
            rule = link_rule(design, columns_kept, score)
            scores = known(score.values)
            arrays = replace(block_arrays(sample, match, rule, scores), propensity=scores)
            remarks = trim_findings(sample, score.values, kept, estimand, trim)
            remarks += left_out_findings(sample, match, replace(rules, trim=None))
        formed = np.flatnonzero(np.bincount(match.block_arms[kept] // 2))
        asked = stratifier.count * len(np.unique(match.blocks.strata[formed]))
        if len(formed) < asked:
            text = f"Ties or merging left {len(formed):,} of the {asked:,} strata asked for."
            remarks.append(Finding(text, code="fewer_strata"))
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


def _score_term(match: BlockWeights, score: Score, residuals: Floats) -> IndexTerm:
    """Return the influence of the estimated score, whose coefficients decide the strata."""
    data = match.data
    density = data.totals(match.block_of_row, len(match.weight), score.density)
    derivatives = WithinBlockCovariates(match, score.coefficients[1:]).derivatives(
        residuals, density / match.weight.sum(axis=1)
    )
    added = score.influence(data, np.column_stack([np.zeros(2), derivatives]))
    return lambda chunk: added[:, chunk]
