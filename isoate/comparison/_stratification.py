"""Stratification on a fitted score, or on one covariate."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from isoate._analysis.blocks import block_analysis, block_arrays, block_counts
from isoate._analysis.review import Analysis, Reviewer
from isoate._diagnostics.findings import Finding
from isoate._diagnostics.overlap import left_out_findings
from isoate._effects.block_fit import BlockFit, IndexTerm
from isoate._effects.index_term import Across
from isoate._effects.record import Facts, Matched
from isoate._inference.bootstrap import Run, Task
from isoate._model import Model, Options
from isoate._scores.blocks import Blocks
from isoate._scores.cohort import Cohort
from isoate._scores.estimands import ESTIMANDS, EstimandName
from isoate._scores.match import Match, match_in_blocks
from isoate._scores.plan import NO_OVERLAP, Plan
from isoate._scores.rule import LINKS, ScoreRule, step_of
from isoate._util.arrays import Floats
from isoate._util.notes import counted, listed
from isoate._util.options import check_choice, check_count, suggests_keywords
from isoate._util.types import (
    ArrayLike,
    ColumnOption,
    Level,
    Link,
    Missing,
    NoOverlap,
)
from isoate.comparison._common import reviewed, score_rule
from isoate.comparison._score import Score, fit_score
from isoate.exceptions import OptionError, OverlapError
from isoate.results import BlockResults


class Stratification(Model[BlockResults]):
    """Compare the arms within strata of a fitted score, or of one covariate.

    Strata hold equal shares of the target population's rows, and tied rows are never split.
    The standard errors measure noise only: few strata leave a bias that does not shrink
    with the sample.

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
    estimand, treated, weights, groups, survey_strata, missing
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
        missing: Missing = "drop",
    ) -> None:
        super().__init__(endog, treatment, exog, self._given(locals()))

    @classmethod
    def _checked(cls, options: Options) -> Options:
        options["link"] = check_choice("link", options["link"], LINKS)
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

    def _analyse(self, run: Run) -> tuple[Analysis, Reviewer, Task]:
        sample, outcome, options = self._sample, self._outcome, self._options
        cohort, link = Cohort.of(sample), options["link"] if options["on"] == "score" else None
        plan = Plan(self.estimand, no_overlap=options["no_overlap"])
        strata = _Strata(plan, options["n_strata"], link, outcome.centred)
        match, values, score = strata.match(cohort)
        fit, arrays = BlockFit(match, outcome.centred), block_arrays(match).plus(index=values)
        if score is None:
            rule = ScoreRule(np.zeros(1), np.ones(1), edges=match.blocks.tops, levels=match.score)
        else:
            rule, arrays = score_rule(sample, score), arrays.plus(propensity=score.values)
            fit.index_term = _score_term(match, score, fit.residuals)
        findings = left_out_findings(sample, match, plan)
        if len(match.weight) < strata.count:
            findings.append(
                Finding(
                    f"Ties or merging left {len(match.weight):,} of the {strata.count:,} strata "
                    "asked for."
                )
            )
        settings = {"Strata of": f"{link} score" if link else self.exog_names[0]}
        facts = Facts.of(sample, "Stratification", self.estimand, settings)
        facts = replace(facts, counts=facts.counts | block_counts(match))
        analysis = block_analysis(
            facts, Matched(sample, arrays, match.unmatched, rule), findings, match, fit, outcome
        )
        return *reviewed(analysis, cohort, run.checks), Task(strata, cohort, 2)


@dataclass(frozen=True)
class _Strata:
    plan: Plan
    count: int
    link: str | None
    outcome: Floats

    def __call__(self, cohort: Cohort) -> Floats:
        cohort = cohort.expanded()
        return BlockFit(self.match(cohort)[0], cohort.pick(self.outcome)).means

    def match(self, cohort: Cohort) -> tuple[Match, Floats, Score | None]:
        """Return the match, the values that were divided, and the score if there is one."""
        score = fit_score(cohort, self.link) if self.link else None
        values = cohort.single if score is None else score.values
        assert values is not None
        seeks = ESTIMANDS[self.plan.estimand].needs_match
        target = np.sort(values[seeks[cohort.treated * 1]] if seeks.any() else values)
        cuts = target[(np.arange(1, self.count) * len(target) - 1) // self.count]
        tops = np.unique(np.append(cuts, values.max()))
        blocks = Blocks(tops, np.zeros(len(tops), dtype=np.intp))
        try:
            return match_in_blocks(cohort, blocks, step_of(tops, values), self.plan), values, score
        except OverlapError as error:
            raise OverlapError(
                f"Strata need both arms, and fewer strata may have them. {error}"
            ) from None


def _score_term(match: Match, score: Score, residuals: Floats) -> IndexTerm:
    """Allow for the estimated score, whose direction decides who shares a stratum."""
    cohort = match.cohort
    density = cohort.totals(match.sides // 2, len(match.weight), score.density)
    derivatives = Across(match, score.coefficients[1:]).derivatives(
        residuals, density / match.weight.sum(axis=1)
    )
    added = score.influence(cohort, np.column_stack([np.zeros(2), derivatives]))
    return lambda piece: added[:, piece]
