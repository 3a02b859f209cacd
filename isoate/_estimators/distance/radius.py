"""Radius matching on a fitted score."""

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
from isoate._matching.options import EstimandName
from isoate._results.effects import TreatmentEffectResults
from isoate._util.arrays import Floats, ratio
from isoate._util.findings import Finding
from isoate._util.options import check_between, suggests_keywords
from isoate._util.types import ArrayLike, ColumnOption, Level, Link, Missing, SingleUnit, Trim
from isoate._weighting.method import Options
from isoate._weighting.weighting import MeansFit, Weighting

_TOLERATED_UNMATCHED = 0.01  # even with good overlap, a few rows in the tails have no match
_ROWS_PER_TIE = 10  # with more rows for each distinct value, the score counts as discrete


class RadiusMatching(Model[TreatmentEffectResults]):
    """Match each row to all rows of the other arm whose score is within a radius.

    Rows with no match leave the target population, and are counted; past 1% of it, with a
    warning. The standard errors measure noise only: a wide radius adds a bias that does not
    shrink with the sample.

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
    trim : float, pair of float or "optimal", optional
        Rows with a score outside ``[trim, 1 - trim]``, or outside the pair, get no weight; the
        score is not fitted again. ``"optimal"`` picks the limits that give the least variance.
        The ATT has only the upper limit, and the ATC the lower.
    exact : str, list of str or array_like, optional
        Columns whose values must be equal within every match. Their strata join the score's
        covariates. A stratum that lacks an arm leaves the target population, with a warning.
    estimand, treated, weights, groups, survey_strata, single_unit, missing
        As in :class:`IsotonicMatching`.

    References
    ----------
    Dehejia, R. H. and Wahba, S. (2002). Propensity score-matching methods for nonexperimental
    causal studies. *Review of Economics and Statistics* 84.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> model = RadiusMatching.from_formula("wt82_71 ~ qsmk | age + sex", load_nhefs(), radius=0.02)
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
        radius: float | None = None,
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
        options["radius"] = check_between("radius", options["radius"], 0, np.nextafter(1, 2))
        refuse_ato(cls.__name__, options["estimand"])
        return options

    def _weigh(self, options: FitOptions) -> Weighting:
        return _Radius(self._sample, self._outcome, self._options, options.cov_type)


class _Radius(NeighbourWeighting):
    def __init__(self, sample: Sample, outcome: Outcome, options: Options, cov_type: str) -> None:
        rule = {name: options[name] for name in ("estimand", "radius", "trim")}
        super().__init__(sample, outcome, options["link"], **rule)
        score = self.score
        self._radius = options["radius"]
        remarks = lost_findings(
            sample, self.matches, self._estimand, "radius", self._radius, _TOLERATED_UNMATCHED
        )
        count = len(np.unique(score.values))
        if cov_type == "analytic" and 2 < count < sample.n_rows / _ROWS_PER_TIE:
            text = (
                f"The score has only {count:,} values, so the estimate jumps as they cross the "
                "radius. The analytic standard error can miss that; cov_type='bootstrap' includes "
                "it."
            )
            remarks.append(Finding(text, code="tied_scores"))
        settings = {"score": score.link, "radius": f"{self._radius:g}"}
        found = self.matches.by_row(score.values, is_bounded=True)
        self._record("Radius matching", settings, found, score, remarks, self.estimate)

    def fit_means(self, outcome: Outcome) -> MeansFit:
        data = self.data
        score = self.score
        matches = self.matches
        local = LocalMoments(data, outcome.centred, score, matches, self._estimand, self._radius)
        terms = {
            "known": _influence(data, outcome.centred, matches),
            "estimation": score.influence(data, local.imbalance_across_index()),
        }
        correction = _leverage_correction(data, matches, local.variances())
        return self._means_fit(outcome, matches.potential_means, terms, np.asarray, correction)


def _leverage_correction(data: EstimationData, matches: Matches, variances: Floats) -> Floats:
    """Return terms whose squares correct the variance for each row's leverage.

    A row is part of the mean that its residual is measured from, so the residual understates its
    noise.
    """
    leverage = matches.weights * matches.uses(power=2)
    reuse = (matches.uses() + 2 * matches.target - 1).clip(0)
    noise = np.sqrt((variances * leverage * reuse).clip(0))
    return data.weigh(noise) * (data.n_rows / matches.target_weight)


def _influence(data: EstimationData, outcome: Floats, matches: Matches) -> Floats:
    """Return the influence values for a known score: the derivatives by each row's weight.

    They are imputed_a - mean_a for a row in the target. A row j that is a match adds the sum of
    weight_i (y_j - imputed_i) / mass_i over the rows i matched to it.
    """
    influence = (matches.imputed - matches.potential_means[:, None]) * matches.target
    for arm, (seekers, windows) in enumerate(zip(matches.seekers, matches.windows, strict=True)):
        shares = ratio(matches.weights[seekers], matches.masses[arm])
        influence[arm] += outcome * windows.shared_out(shares, data.n_rows)
        influence[arm] -= windows.shared_out(shares * matches.imputed[arm, seekers], data.n_rows)
    return influence * (data.n_rows / matches.target_weight)
