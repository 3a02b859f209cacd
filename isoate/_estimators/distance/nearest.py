"""Nearest-neighbour matching on a fitted score."""

from dataclasses import replace

import numpy as np

from isoate._data.sample import EstimationData, Outcome, Sample
from isoate._estimators.distance.local_moments import LocalMoments
from isoate._estimators.distance.matches import (
    Matches,
    NeighbourWeighting,
    lost_findings,
    refuse_ato,
)
from isoate._estimators.model import Model
from isoate._estimators.score_weighting import check_shared
from isoate._inference.options import FitOptions
from isoate._matching.options import ESTIMANDS, EstimandName
from isoate._records.rows import Neighbours
from isoate._results.effects import NeighborResults
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, counted
from isoate._util.options import check_between, check_count, suggests_keywords
from isoate._util.types import (
    ANALYTIC,
    ArrayLike,
    ColumnOption,
    CovType,
    Level,
    Link,
    Missing,
    Seed,
    Trim,
)
from isoate._weighting.logit import Score
from isoate._weighting.method import Options
from isoate._weighting.weighting import EFFECT_AND_MEANS, MeansFit, Weighting
from isoate.exceptions import OptionError


class NearestNeighborMatching(Model[NeighborResults]):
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
    caliper : float, optional
        The largest difference in the score, between 0 and 1. A row keeps those of its matches
        that are within it. With none it leaves the target population, with a warning.
    link : {"logit", "probit"}
        The model of the score.
    trim : float, pair of float or "optimal", optional
        Rows with a score outside ``[trim, 1 - trim]``, or outside the pair, get no weight; the
        score is not fitted again. ``"optimal"`` picks the limits that give the least variance.
        The ATT has only the upper limit, and the ATC the lower.
    exact : str, list of str or array_like, optional
        Columns whose values must be equal within every match. Their strata join the score's
        covariates. A stratum that lacks an arm leaves the target population, with a warning.
    estimand, treated, missing
        As in :class:`IsotonicMatching`.
    weights, groups, survey_strata
        Refused: the standard error holds for independent, unweighted rows only.

    See Also
    --------
    match : With ``method="nearest"``, greedy pairs as in R's MatchIt.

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

    _results_class = NeighborResults

    @suggests_keywords
    def __init__(
        self,
        endog: ArrayLike,
        treatment: ArrayLike,
        exog: ArrayLike,
        *,
        n_matches: int = 1,
        caliper: float | None = None,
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
        super().__init__(endog, treatment, exog, locals())

    @classmethod
    def _checked(cls, options: Options) -> Options:
        check_shared(options)
        options["n_matches"] = check_count("n_matches", options["n_matches"], 1)
        if options["caliper"] is not None:
            options["caliper"] = check_between("caliper", options["caliper"], 0, np.nextafter(1, 2))
        refuse_ato(cls.__name__, options["estimand"])
        for name in ("weights", "groups", "survey_strata"):
            if options[name] is not None:
                raise OptionError(
                    f"NearestNeighborMatching cannot honour {name}: its standard error holds for "
                    "independent, unweighted rows only. Use IsotonicMatching, IPW or AIPW."
                )
        return options

    def _check_sample(self) -> None:
        sizes = np.array([self._sample.n_treated, self.nobs - self._sample.n_treated])
        fewest = sizes[ESTIMANDS[self.estimand].needs_match].min()
        wanted = self._options["n_matches"]
        if wanted > fewest:
            raise OptionError(
                f"n_matches must be at most the {counted(fewest)} of the arm that supplies the "
                f"matches; found {wanted:,}."
            )

    @suggests_keywords
    def fit(
        self,
        cov_type: CovType = ANALYTIC,
        n_boot: int = 0,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        *,
        checks: bool = True,
    ) -> NeighborResults:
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
        NeighborResults

        Raises
        ------
        OptionError
            If draws are asked for.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> model = isoate.NearestNeighborMatching.from_formula("wt82_71 ~ qsmk | age + sex", data)
        >>> round(float(model.fit(n_boot=0).params["ATE"]), 1)
        3.2
        """
        if n_boot or str(cov_type).lower() == "bootstrap":
            raise OptionError(
                "The bootstrap is invalid for nearest-neighbour matching: resampling does not "
                "reproduce how often a row serves as a match (Abadie and Imbens, 2008). Use the "
                "analytic standard error with n_boot=0, or IsotonicMatching."
            )
        return super().fit(cov_type, n_boot, rng, n_jobs, progress, checks=checks)

    def _weigh(self, options: FitOptions) -> Weighting:
        return _Nearest(self._sample, self._outcome, self._options)


class _Nearest(NeighbourWeighting):
    def __init__(self, sample: Sample, outcome: Outcome, options: Options) -> None:
        rule = {name: options[name] for name in ("estimand", "n_matches", "caliper", "trim")}
        estimand, n_matches, caliper, _ = rule.values()
        super().__init__(sample, outcome, options["link"], **rule)
        score = self.score
        matches = self.matches
        known, self._covariance = abadie_imbens(
            self.data, outcome.centred, score, matches, estimand
        )
        remarks = []
        if not (np.diag(EFFECT_AND_MEANS @ self._covariance @ EFFECT_AND_MEANS.T) >= 0).all():
            self._covariance = known
            text = (
                "Allowing for the estimated score gave a negative variance, as it can in a small "
                "sample. The standard errors take the score as known."
            )
            remarks.append(Finding(text))
        remarks += lost_findings(sample, matches, estimand, "caliper", caliper)
        sizes = np.concatenate([windows.sizes for windows in matches.windows])
        short = np.count_nonzero((sizes > 0) & (sizes < n_matches))
        if short:
            text = f"Fewer than {n_matches:,} matches were within reach of {counted(short)}"
            remarks.append(Finding(f"{text}; those were used.", code="few_matches"))
        settings = {
            "score": score.link,
            "matches": n_matches,
            "caliper": caliper and f"{caliper:g}",
        }
        found = matches.by_row(score.values, is_bounded=caliper is not None)
        self._record("Nearest-neighbour matching", settings, found, score, remarks, self.estimate)
        self.arrays = replace(self.arrays, neighbours=_matched_sets(matches))

    def fit_means(self, outcome: Outcome) -> MeansFit:
        fit = self._means_fit(outcome, self.matches.potential_means, {}, np.asarray)
        return replace(fit, statistic=replace(fit.statistic, covariance=self._covariance))


def _matched_sets(matches: Matches) -> Neighbours:
    start, stop = np.zeros((2, len(matches.target)), dtype=np.intp)
    offsets = 0, len(matches.pools[0].members)
    for seekers, windows, offset in zip(matches.seekers, matches.windows, offsets, strict=True):
        start[seekers] = windows.start + offset
        stop[seekers] = windows.stop + offset
    order = np.concatenate(
        [*(pool.members for pool in matches.pools), np.flatnonzero(~matches.kept)]
    )
    return Neighbours(order, start, stop)


def abadie_imbens(
    data: EstimationData, outcome: Floats, score: Score, matches: Matches, estimand: str
) -> tuple[Floats, Floats]:
    """Return the two means' covariance with the score known, and with it estimated.

    The first, V, is that of Abadie and Imbens (2006): the spread of the imputed outcomes, plus the
    conditional variance of each row times a function of how often it is reused.

    The second is V + d' S d - c' S c (Abadie and Imbens 2016). S is the covariance of the score's
    coefficients, d is `LocalMoments.population`, and c = d - `LocalMoments.imbalance`.
    """
    local = LocalMoments(data, outcome, score, matches, estimand)
    gaps = (matches.imputed - matches.potential_means[:, None])[:, matches.target]
    uses = matches.uses()
    reuse = (uses**2 + 2 * uses * matches.target - matches.uses(power=2)).clip(0)
    known = (
        gaps @ gaps.T + np.diag(data.arms() @ (local.variances() * reuse))
    ) / matches.target_weight**2

    coefficients = score.inverse_information(data) / data.n_rows
    added = local.population()
    removed = added - local.imbalance(outcome)
    return known, known + added @ coefficients @ added.T - removed @ coefficients @ removed.T
