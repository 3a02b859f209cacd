"""Nearest-neighbour matching on a fitted score."""

from dataclasses import replace
from functools import partial

import numpy as np

from isoate._analysis.review import EFFECT_AND_MEANS, Analysis, Reviewer
from isoate._diagnostics.findings import Finding
from isoate._effects.record import Facts
from isoate._inference.bootstrap import Run, Task
from isoate._model import Model, Options
from isoate._scores.cohort import Cohort
from isoate._scores.estimands import ESTIMANDS, EstimandName
from isoate._scores.rule import LINKS
from isoate._util.arrays import Floats
from isoate._util.notes import counted
from isoate._util.options import check_choice, check_count, suggests_keywords
from isoate._util.types import ArrayLike, ColumnOption, CovType, Level, Link, Missing, Seed
from isoate.comparison._common import reviewed, row_analysis, score_rule
from isoate.comparison._local_moments import local_moments
from isoate.comparison._matching import Matches, match, matching_estimate, refuse_tilts
from isoate.comparison._score import Score, fit_score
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
    weights, groups, survey_strata
        Refused: the standard error holds for independent, unweighted rows only.

    References
    ----------
    Abadie, A. and Imbens, G. W. (2016). Matching on the estimated propensity score.
    *Econometrica* 84.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> model = NearestNeighborMatching.from_formula("wt82_71 ~ qsmk | age + sex", load_nhefs())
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
        n_matches: int = 1,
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
        options["n_matches"] = check_count("n_matches", options["n_matches"], 1)
        refuse_tilts(cls.__name__, options["estimand"])
        for name in ("weights", "groups", "survey_strata"):
            if options[name] is not None:
                raise OptionError(
                    f"NearestNeighborMatching cannot honour {name}: its standard error holds for "
                    "independent, unweighted rows only. Use IsotonicMatching, IPW or AIPW."
                )
        return options

    def _check_sample(self) -> None:
        sizes = np.array([self._sample.n_treated, self.nobs - self._sample.n_treated])
        fewest, wanted = (
            sizes[ESTIMANDS[self.estimand].needs_match].min(),
            self._options["n_matches"],
        )
        if wanted > fewest:
            raise OptionError(
                f"n_matches must be at most the {counted(fewest)} of the arm that supplies the "
                f"matches; found {wanted:,}."
            )

    @suggests_keywords
    def fit(
        self,
        cov_type: CovType = "analytic",
        n_boot: int = 0,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        *,
        checks: bool = True,
    ) -> TreatmentEffectResults:
        """Estimate the effect, with its analytic standard error.

        Parameters
        ----------
        cov_type, n_boot
            Only the defaults are allowed, because the bootstrap is invalid here.
        rng, n_jobs, progress
            Accepted so that one call suits every estimator. Nothing here is random.
        checks : bool
            As in :meth:`IsotonicMatching.fit`.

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
        return super().fit(cov_type, n_boot, rng, n_jobs, progress, checks=checks)

    def _analyse(self, run: Run) -> tuple[Analysis, Reviewer, Task]:
        sample, outcome, link = self._sample, self._outcome, self._options["link"]
        cohort = Cohort.of(sample)
        score, n_matches = fit_score(cohort, link), self._options["n_matches"]
        matches = match(cohort, outcome.centred, score.values, self.estimand, n_matches)
        analysis = row_analysis(
            Facts.of(
                sample,
                "Nearest-neighbour matching",
                self.estimand,
                {"Score": link, "Matches": f"{n_matches:,}"},
            ),
            sample,
            outcome,
            means=matches.potential_means,
            scores=score.values,
            weights=matches.matching_weights(),
            target=matches.target * (cohort.n_rows / matches.target_weight),
            rule=score_rule(sample, score),
            terms={},
        )
        known, covariance = abadie_imbens(cohort, outcome.centred, score, matches, self.estimand)
        if (np.diag(EFFECT_AND_MEANS @ covariance @ EFFECT_AND_MEANS.T) < 0).any():
            covariance = known
            text = (
                "Allowing for the estimated score gave a negative variance, as it can in a small "
                "sample. The standard errors take the score as known."
            )
            analysis.findings.append(Finding(text))
        statistic = partial(
            matching_estimate,
            outcome=outcome.centred,
            link=link,
            estimand=self.estimand,
            n_matches=n_matches,
        )
        return *reviewed(replace(analysis, covariance=covariance), cohort, run.checks), Task(
            statistic, cohort, 2
        )


def abadie_imbens(
    cohort: Cohort, outcome: Floats, score: Score, matches: Matches, estimand: str
) -> tuple[Floats, Floats]:
    """Return the two means' covariance with the score known, and with it estimated."""
    local = local_moments(cohort, outcome, score, matches, estimand)
    gaps = (matches.imputed - matches.potential_means[:, None])[:, matches.target]
    uses = matches.uses()
    reuse = (uses**2 + 2 * uses * matches.target - matches.uses(power=2)).clip(0)
    known = (
        gaps @ gaps.T + np.diag(cohort.arms() @ (local.variances * reuse))
    ) / matches.target_weight**2

    coefficients = score.inverse_information(cohort) / cohort.n_rows
    added, removed = local.population, local.population - local.imbalance
    return known, known + added @ coefficients @ added.T - removed @ coefficients @ removed.T
