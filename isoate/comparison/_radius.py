"""Radius matching on a fitted score."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from isoate._base.model import Model
from isoate._diagnostics.overlap import unmatched_share
from isoate._estimation.effect import ratio
from isoate._estimation.problem import Problem
from isoate._estimation.rule import LINKS
from isoate._inference.bootstrap import Statistic
from isoate._inference.record import Fit
from isoate._util.arrays import Floats
from isoate._util.notes import Note, counted
from isoate._util.options import check_between, check_choice, suggests_keywords
from isoate.comparison._common import linear_fit, score_rule, with_balance_check
from isoate.comparison._local_moments import local_moments
from isoate.comparison._matching import Matches, match, matching_estimate
from isoate.comparison._score import fit_score
from isoate.exceptions import OverlapWarning
from isoate.results import TreatmentEffectResults


class RadiusMatching(Model[TreatmentEffectResults]):
    """Match each row to all rows of the other arm whose score is within a radius.

    Rows with no match leave the target population, and are counted. The standard errors
    measure noise only: a wide radius adds a bias that does not shrink with the sample.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        The two arms.
    exog : array_like
        The covariates of the score.
    radius : float
        The largest difference in the score, between 0 and 1. It has no default.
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
        radius: float | None = None,
        link: str = "logit",
        estimand: str = "ate",
        treated: Any = None,
        weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
    ) -> None:
        self._link = check_choice("link", link, LINKS)
        self._radius = check_between("radius", radius, 0, np.nextafter(1, 2))
        super().__init__((endog, treatment, exog), estimand, treated, weights, groups, missing)

    def _analyse(self, problem: Problem, seed: int) -> Fit:
        sample, score = self._sample, fit_score(problem, self._link)
        matches = match(problem, score.values, self.estimand, radius=self._radius)
        seekers = np.sort(np.concatenate(matches.seekers))
        unmatched = seekers[~matches.target[seekers]]
        share = unmatched_share(sample, self.estimand, unmatched)
        text = (
            f"Dropped {counted(len(unmatched))} ({share:.1%}) from the target population, for "
            f"want of a match within radius={self._radius:g}. The {self.estimand.upper()} is for "
            "the remaining rows only. A wider radius keeps more."
        )
        derivatives = local_moments(problem, score, matches, self.estimand).imbalance
        fit = linear_fit(
            sample,
            problem,
            title="Radius matching",
            estimand=self.estimand,
            settings={"Score": self._link, "Radius": f"{self._radius:g}"},
            means=matches.potential_means,
            known=_influence(problem, matches),
            estimation=score.influence(problem, derivatives),
            scores=score.values,
            weights=matches.matching_weights(),
            rule=score_rule(sample, score),
            notes=[Note(text, OverlapWarning)] if len(unmatched) else [],
            unmatched=unmatched,
        )
        fit = replace(fit, trims=True)
        return with_balance_check(problem, fit, matches.target, "Use a narrower radius, or AIPW.")

    def _statistic(self, seed: int) -> Statistic:
        return partial(
            matching_estimate, link=self._link, estimand=self.estimand, radius=self._radius
        )


def _influence(problem: Problem, matches: Matches) -> Floats:
    """Differentiate the two means by each row's weight, as a seeker and as a match."""
    influence = (matches.imputed - matches.potential_means[:, None]) * matches.target
    for arm, (seekers, windows) in enumerate(zip(matches.seekers, matches.windows, strict=True)):
        shares = ratio(matches.weights[seekers], matches.masses[arm])
        influence[arm] += problem.outcome * windows.shared_out(shares, problem.n_rows)
        influence[arm] -= windows.shared_out(shares * matches.imputed[arm, seekers], problem.n_rows)
    return influence * (problem.n_rows / matches.target_weight)
