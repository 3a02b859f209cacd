"""Nearest-neighbour matching on a fitted score."""

from typing import Any

import numpy as np

from isoate._base.model import Model
from isoate._estimation.effect import reported
from isoate._estimation.problem import IN_TARGET, Problem
from isoate._estimation.rule import LINKS
from isoate._inference.covariance import CONTRASTS
from isoate._inference.record import Fit
from isoate._util.arrays import Floats
from isoate._util.notes import Note, counted
from isoate._util.options import check_choice, check_count, suggests_keywords
from isoate.comparison._common import outside_support, overlap_notes, score_rule
from isoate.comparison._local_moments import local_moments
from isoate.comparison._matching import Matches, match
from isoate.comparison._score import Score, fit_score
from isoate.comparison._weighting import arms_of
from isoate.exceptions import OptionError
from isoate.results import TreatmentEffectResults


class NearestNeighborMatching(Model[TreatmentEffectResults]):
    """Match each row to its nearest scores in the other arm, like ``teffects psmatch``.

    Matching is with replacement, and ties are averaged. The standard error is that of
    Abadie and Imbens, which allows for the estimated score.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        The two arms.
    exog : array_like
        The covariates of the score.
    n_matches : int
        The number of matches for each row.
    link : {"logit", "probit"}
        The model of the score.
    estimand, treated, missing
        As in :class:`IsotonicMatching`.
    weights, groups
        Refused: the standard error holds for independent, unweighted rows only.
    """

    _results_class = TreatmentEffectResults

    @suggests_keywords
    def __init__(
        self,
        endog: Any,
        treatment: Any,
        exog: Any,
        *,
        n_matches: int = 1,
        link: str = "logit",
        estimand: str = "ate",
        treated: Any = None,
        weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
    ) -> None:
        self._link = check_choice("link", link, LINKS)
        self._n_matches = check_count("n_matches", n_matches, 1)
        for name, value in (("weights", weights), ("groups", groups)):
            if value is not None:
                raise OptionError(
                    f"NearestNeighborMatching cannot honour {name}: its standard error holds for "
                    "independent, unweighted rows only. Use IsotonicMatching, IPW or AIPW."
                )
        super().__init__((endog, treatment, exog), estimand, treated, None, None, missing)
        sizes = self._sample.n_treated, self.nobs - self._sample.n_treated
        fewest = min(n for n, sought in zip(sizes, IN_TARGET[self.estimand], strict=True) if sought)
        if self._n_matches > fewest:
            raise OptionError(
                f"n_matches must be at most the {counted(fewest)} of the arm that supplies the "
                f"matches; found {self._n_matches:,}."
            )

    @suggests_keywords
    def fit(
        self,
        cov_type: str = "analytic",
        n_boot: int = 0,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TreatmentEffectResults:
        """Estimate the effect, with its analytic standard error.

        Parameters
        ----------
        cov_type, n_boot
            Only the defaults are allowed, because the bootstrap is invalid here.
        rng, n_jobs, progress
            Accepted so that one call suits every estimator. Nothing here is random.

        Returns
        -------
        TreatmentEffectResults
        """
        if n_boot or str(cov_type).lower() == "bootstrap":
            raise OptionError(
                "The bootstrap is invalid for nearest-neighbour matching: resampling does not "
                "reproduce how often a row serves as a match (Abadie and Imbens, 2008). Use the "
                "analytic standard error with n_boot=0, or IsotonicMatching."
            )
        return super().fit(cov_type, n_boot, rng, n_jobs, progress)

    def _analyse(self, problem: Problem, seed: int) -> Fit:
        sample, score = self._sample, fit_score(problem, self._link)
        scores = score.values
        matches = match(problem, scores, self.estimand, self._n_matches)
        weights = matches.matching_weights()
        notes = overlap_notes(sample, scores, weights, self.estimand)
        known, covariance = abadie_imbens(problem, score, matches, self.estimand)
        if (np.diag(covariance) < 0).any():
            covariance = known
            notes.append(
                Note(
                    "Allowing for the estimated score gave a negative variance, as it can in a "
                    "small sample. The standard errors take the score as known."
                )
            )
        return Fit(
            "Nearest-neighbour matching",
            self.estimand,
            {"Score": self._link, "Matches": f"{self._n_matches:,}"},
            reported(problem, matches.potential_means),
            covariance,
            {},
            scores,
            weights,
            outside_support(sample, scores, self.estimand),
            score_rule(sample, score),
            tuple(notes),
        )


def abadie_imbens(
    problem: Problem, score: Score, matches: Matches, estimand: str
) -> tuple[Floats, Floats]:
    """Return the estimates' covariance with the score known, and with it estimated."""
    local = local_moments(problem, score, matches, estimand)
    gaps = CONTRASTS @ (matches.imputed - matches.potential_means[:, None])[:, matches.target]
    uses = matches.uses()
    reuse = (uses**2 + 2 * uses * matches.target - matches.uses(power=2)).clip(0)
    noise = arms_of(problem) @ (local.variances * reuse)
    known = (gaps @ gaps.T + (CONTRASTS * noise) @ CONTRASTS.T) / matches.target_weight**2

    coefficients = score.inverse_information(problem) / problem.n_rows
    added = CONTRASTS @ local.population
    removed = added - CONTRASTS @ local.imbalance
    return (known, known + added @ coefficients @ added.T - removed @ coefficients @ removed.T)
