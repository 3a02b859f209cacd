"""Radius matching on a fitted score."""

from functools import partial

import numpy as np

from isoate._analysis.review import Analysis, Reviewer
from isoate._diagnostics.findings import Finding
from isoate._diagnostics.overlap import unmatched_share
from isoate._effects.record import Facts
from isoate._inference.bootstrap import Run, Task
from isoate._model import Model, Options
from isoate._scores.cohort import Cohort
from isoate._scores.estimands import EstimandName
from isoate._scores.rule import LINKS
from isoate._util.arrays import Floats, ratio
from isoate._util.notes import counted
from isoate._util.options import check_between, check_choice, suggests_keywords
from isoate._util.types import ArrayLike, ColumnOption, Level, Link, Missing
from isoate.comparison._common import reviewed, row_analysis, score_rule
from isoate.comparison._local_moments import local_moments
from isoate.comparison._matching import Matches, match, matching_estimate, refuse_tilts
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
    estimand, treated, weights, groups, survey_strata, missing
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
        missing: Missing = "drop",
    ) -> None:
        super().__init__(endog, treatment, exog, self._given(locals()))

    @classmethod
    def _checked(cls, options: Options) -> Options:
        options["link"] = check_choice("link", options["link"], LINKS)
        options["radius"] = check_between("radius", options["radius"], 0, np.nextafter(1, 2))
        refuse_tilts(cls.__name__, options["estimand"])
        return options

    def _analyse(self, run: Run) -> tuple[Analysis, Reviewer, Task]:
        sample, outcome, link = self._sample, self._outcome, self._options["link"]
        cohort = Cohort.of(sample)
        score, radius = fit_score(cohort, link), self._options["radius"]
        matches = match(cohort, outcome.centred, score.values, self.estimand, radius=radius)
        seekers = np.sort(np.concatenate(matches.seekers))
        unmatched = seekers[~matches.target[seekers]]
        derivatives = local_moments(
            cohort, outcome.centred, score, matches, self.estimand
        ).imbalance
        analysis = row_analysis(
            Facts.of(
                sample, "Radius matching", self.estimand, {"Score": link, "Radius": f"{radius:g}"}
            ),
            sample,
            outcome,
            means=matches.potential_means,
            scores=score.values,
            weights=matches.matching_weights(),
            target=matches.target * (cohort.n_rows / matches.target_weight),
            rule=score_rule(sample, score),
            terms={
                "known": _influence(cohort, outcome.centred, matches),
                "estimation": score.influence(cohort, derivatives),
            },
            left_out=unmatched,
        )
        if len(unmatched):
            text = (
                f"Dropped {counted(len(unmatched))} "
                f"({unmatched_share(sample, self.estimand, unmatched):.1%}) from the target "
                f"population, for want of a match within radius={radius:g}. The "
                f"{self.estimand.upper()} is for the remaining rows only."
            )
            analysis.findings.append(Finding(text, OverlapWarning, "A wider radius keeps more."))
        statistic = partial(
            matching_estimate,
            outcome=outcome.centred,
            link=link,
            estimand=self.estimand,
            radius=radius,
        )
        return *reviewed(analysis, cohort, run.checks), Task(statistic, cohort, 2)


def _influence(cohort: Cohort, outcome: Floats, matches: Matches) -> Floats:
    """Differentiate the two means by each row's weight, as a seeker and as a match."""
    influence = (matches.imputed - matches.potential_means[:, None]) * matches.target
    for arm, (seekers, windows) in enumerate(zip(matches.seekers, matches.windows, strict=True)):
        shares = ratio(matches.weights[seekers], matches.masses[arm])
        influence[arm] += outcome * windows.shared_out(shares, cohort.n_rows)
        influence[arm] -= windows.shared_out(shares * matches.imputed[arm, seekers], cohort.n_rows)
    return influence * (cohort.n_rows / matches.target_weight)
