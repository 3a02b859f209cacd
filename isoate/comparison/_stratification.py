"""Stratification on a fitted score, or on one covariate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from isoate._base.model import Model
from isoate._diagnostics.overlap import one_arm_block_notes
from isoate._estimation.blocks import NO_OVERLAP
from isoate._estimation.effect import Effect, block_effect, reported
from isoate._estimation.problem import IN_TARGET, Problem, target_rows
from isoate._estimation.rule import LINKS, ScoreRule, step_of
from isoate._inference.bootstrap import Statistic
from isoate._inference.index_terms import Across
from isoate._inference.influence import IndexTerm, block_residuals, block_variance
from isoate._inference.record import Fit, Partition
from isoate._util.arrays import Floats, Ints
from isoate._util.notes import Note, counted, listed
from isoate._util.options import check_choice, check_count, suggests_keywords
from isoate.comparison._common import score_rule, with_balance_check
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
    estimand, treated, weights, groups, missing
        As in :class:`IsotonicMatching`.
    """

    _results_class = BlockResults

    @suggests_keywords
    def __init__(
        self,
        endog: Any,
        treatment: Any,
        exog: Any,
        *,
        n_strata: int = 5,
        on: str = "score",
        no_overlap: str = "merge",
        link: str = "logit",
        estimand: str = "ate",
        treated: Any = None,
        weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
    ) -> None:
        self._link = check_choice("link", link, LINKS)
        on = check_choice("on", on, ("score", "covariate"))
        n_strata = check_count("n_strata", n_strata, 1)
        no_overlap = check_choice("no_overlap", no_overlap, NO_OVERLAP)
        if on == "covariate" and self._link != "logit":
            raise OptionError("on='covariate' fits no score, so link has no use. Leave it out.")
        super().__init__((endog, treatment, exog), estimand, treated, weights, groups, missing)
        if on == "covariate" and len(self.exog_names) > 1:
            raise OptionError(
                f"on='covariate' needs one design column; found {listed(self.exog_names)}. "
                "Keep one, or use on='score'."
            )
        if n_strata > self.nobs:
            raise OptionError(
                f"n_strata must be at most the {counted(self.nobs)}; found {n_strata:,}."
            )
        self._plan = _Plan(
            self.estimand, n_strata, no_overlap, self._link if on == "score" else None
        )

    def _analyse(self, problem: Problem, seed: int) -> Fit:
        sample, plan = self._sample, self._plan
        found = plan.stratify(problem)
        effect, score, labels = found.effect, found.score, found.effect.strata // 2
        residuals = block_residuals(problem, effect)
        term = None if score is None else _score_term(problem, effect, score, residuals)
        variance = block_variance(problem, effect, residuals, sample.clusters, term)
        notes = one_arm_block_notes(sample, plan.estimand, found.unmatched, plan.no_overlap)
        if len(effect.weight) < plan.n_strata:
            made = f"{len(effect.weight):,} of the {plan.n_strata:,} strata asked for"
            notes.append(Note(f"Ties or merging left {made}."))
        if score is None:
            rule = ScoreRule(np.zeros(1), np.ones(1), edges=found.edges, levels=effect.score)
        else:
            rule = score_rule(sample, score)
        fit = Fit(
            "Stratification",
            plan.estimand,
            {"Strata of": f"{plan.link} score" if plan.link else self.exog_names[0]},
            reported(problem, effect.potential_means),
            variance.covariance,
            variance.influence,
            effect.score[labels] if score is None else score.values,
            problem.weigh(effect.per_row(effect.multiplier)),
            found.unmatched,
            rule,
            tuple(notes),
            Partition(labels, found.values, residuals, effect.means, effect.block_shares),
            trims=plan.no_overlap == "trim",
        )
        target = effect.per_row(effect.target)
        return with_balance_check(problem, fit, target, "Use more strata, or AIPW.")

    def _statistic(self, seed: int) -> Statistic:
        return self._plan


@dataclass(frozen=True)
class _Strata:
    effect: Effect
    values: Floats
    edges: Floats
    unmatched: Ints
    score: Score | None


@dataclass(frozen=True)
class _Plan:
    estimand: str
    n_strata: int
    no_overlap: str
    link: str | None

    def __call__(self, problem: Problem) -> Floats:
        problem = problem.expanded()
        return reported(problem, self.stratify(problem).effect.potential_means)

    def stratify(self, problem: Problem) -> _Strata:
        score = fit_score(problem, self.link) if self.link else None
        values = problem.single if score is None else score.values
        assert values is not None
        in_target = target_rows(problem.treated, self.estimand)
        target = np.sort(values[in_target])
        cuts = target[(np.arange(1, self.n_strata) * len(target) - 1) // self.n_strata]
        edges = np.unique(np.append(cuts, values.max()))
        labels = step_of(edges, values)
        counts = np.bincount(2 * labels + problem.treated, minlength=2 * len(edges)).reshape(-1, 2)
        lacking = ((counts[:, ::-1] == 0) & np.array(IN_TARGET[self.estimand])).any(axis=1)
        unmatched = np.flatnonzero(lacking[labels])
        if len(unmatched) and (self.no_overlap == "raise" or lacking.all()):
            raise OverlapError(
                f"Strata need both arms; found {counted(len(unmatched))} in strata with one. Use "
                "fewer strata, or no_overlap='merge' or 'trim'."
            )
        if len(unmatched) and self.no_overlap == "merge":
            # Each joins the next stratum above that has both arms; the top ones, the last.
            edges = edges[counts.all(axis=1)]
            labels, lacking = step_of(edges, values), np.zeros(len(edges), dtype=bool)
        if not len(edges) or not np.any(in_target & ~lacking[labels]):
            raise OverlapError("Some stratum must hold both arms; none does. Use fewer strata.")
        effect = block_effect(problem, labels, lacking, self.estimand)
        return _Strata(effect, values, edges, unmatched, score)


def _score_term(problem: Problem, effect: Effect, score: Score, residuals: Floats) -> IndexTerm:
    """Allow for the estimated score, whose direction decides who shares a stratum."""
    means = effect.column_means(problem, problem.covariates)
    across = Across.of(problem, effect, score.coefficients[1:], means)
    density = problem.totals(effect.strata // 2, len(effect.weight), score.density)
    derivatives = across.derivatives(residuals, density / effect.weight.sum(axis=1))
    added = score.influence(problem, np.column_stack([np.zeros(2), derivatives]))
    return lambda piece: added[:, piece]
