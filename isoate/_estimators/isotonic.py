"""The isotonic matching estimator, as a user builds it."""

import numpy as np

from isoate._data.sample import Sample
from isoate._estimators.model import Model
from isoate._inference.options import FitOptions
from isoate._matching.options import EstimandName, MatchOptions
from isoate._results.effects import IsotonicMatchingResults
from isoate._util.findings import shown
from isoate._util.options import suggests_keywords
from isoate._util.types import (
    ArrayLike,
    Boundary,
    ColumnOption,
    Level,
    Missing,
    NoOverlap,
    SingleUnit,
    Trim,
)
from isoate._weighting.default import isotonic_weighting
from isoate._weighting.method import Method, Options
from isoate._weighting.weighting import Weighting
from isoate.exceptions import OptionError


class IsotonicMatching(Model[IsotonicMatchingResults]):
    """Match on an isotonic estimate of the propensity score.

    The score is a step function of a linear index. Each step is a block, and every row is
    matched to all rows of the other arm in its block. There is no number of matches,
    caliper or link function to choose. By default the match is followed by a bias correction,
    and the paper's own estimate is ``results.uncorrected``.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        The two arms: 0/1, booleans or yes/no, or any two levels with ``treated``.
    exog : array_like
        The covariates, one a column. No constant is needed.
    estimand : {"ate", "att", "atc", "ato"}
        The average effect on everyone, on the treated, on the controls, or on the overlap
        population, which weights each row by its score times one minus its score.
    flexible : bool
        Correct for what the match leaves unequal: tilt its weights until they balance what a
        regression on searched curves, steps and products predicts. The estimate is the difference
        in weighted means. False gives the paper's estimator alone.
    treated : optional
        The level of ``treatment`` that is the treated arm.
    weights : array_like, optional
        Sampling weights, like Stata's pweights. Their scale does not matter.
    groups : array_like, optional
        Clusters, for the analytic variance and the bootstrap; or two columns, to cluster two ways
        with analytic errors only. They can move the corrected estimate a little, since the search
        weighs a term's evidence by cluster.
    survey_strata : array_like, optional
        A survey's strata. ``groups`` are then its primary units, numbered within strata.
    single_unit : {"raise", "adjust", "certainty"}
        What to do with a survey stratum that has one primary unit, as R's ``survey.lonely.psu``.
        ``"adjust"`` measures the unit against the grand mean, which is conservative.
        ``"certainty"`` gives it no variance, which is right if it was sure to be sampled.
    exact : str, list of str or array_like, optional
        Columns whose values must be equal within every block.
    trim : float, pair of float or "optimal", optional
        Blocks with a score outside ``[trim, 1 - trim]``, or outside the pair, leave the target
        population. ``"optimal"`` picks the limits that give the least variance. The ATT has only
        the upper limit, and the ATC the lower.
    boundary : {"paper", "smaller-arm"}, int or callable
        The rows pooled at each end of the index: ``floor(N ** (2/3))``; the same with twice
        the smaller arm for ``N``; a number; or a function of ``N``. At most half the sample.
    no_overlap : {"merge", "trim", "raise"}
        What becomes of a block that lacks an arm which the estimand needs. It joins its
        neighbour with a warning, leaves the target population, or raises ``OverlapError``.
    adjust : bool, str or array_like
        Further columns for the correction's regression: the right-hand side of a formula, or an
        array. The paper's estimator is then adjusted for them within its blocks; or with True, for
        the score's covariates.
    missing : {"drop", "raise", "indicator"}
        Whether incomplete rows are dropped and counted, or refused. ``"indicator"`` keeps those
        that lack only covariates: a category gains a level, and a number a flag. Rows that lack
        only the outcome pass their weight to similar complete rows.

    See Also
    --------
    match : Match once, without an outcome, and then estimate several effects.

    Notes
    -----
    The paper proves the unweighted, unadjusted ATE to be asymptotically normal for an
    independent sample. The other estimands, the correction, all other options and the handling
    of ties are extensions, backed by simulation only.

    References
    ----------
    Xu, M. and Otsu, T. (2025). Isotonic propensity score matching. *Econometric Theory*.
    arXiv:2207.08868.

    Wu, C. and Sitter, R. R. (2001). A model-calibration approach to using complete auxiliary
    information from survey data. *Journal of the American Statistical Association* 96.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> model = IsotonicMatching.from_formula("wt82_71 ~ qsmk | age + sex", load_nhefs())
    >>> model.fit(n_boot=0).params.index.tolist()
    ['ATE', 'POM0', 'POM1']
    """

    _results_class = IsotonicMatchingResults
    _reweights_for_missing = True

    @suggests_keywords
    def __init__(
        self,
        endog: ArrayLike,
        treatment: ArrayLike,
        exog: ArrayLike,
        *,
        estimand: EstimandName = "ate",
        flexible: bool = True,
        treated: Level | None = None,
        weights: ColumnOption = None,
        groups: ColumnOption = None,
        survey_strata: ColumnOption = None,
        single_unit: SingleUnit = "raise",
        exact: ColumnOption = None,
        trim: Trim = None,
        boundary: Boundary = "paper",
        no_overlap: NoOverlap = "merge",
        adjust: bool | ColumnOption = False,
        missing: Missing = "drop",
    ) -> None:
        super().__init__(endog, treatment, exog, locals())

    @classmethod
    def _checked(cls, options: Options) -> Options:
        adjust = options["adjust"]
        is_flag = adjust is None or isinstance(adjust, bool | np.bool_)
        if not is_flag and not hasattr(adjust, "__len__"):
            raise OptionError(
                "adjust must be True, False, terms such as 'x1 + x2', or an array; found "
                f"{shown(adjust)}."
            )
        checked = MatchOptions.of(options | {"adjust": not is_flag or bool(adjust)})
        return options | vars(checked) | {"regressors": ("adjust", None if is_flag else adjust)}

    def _weigh(self, options: FitOptions) -> Weighting:
        return _weigh(self._sample, self._options, options.progress)


def _weigh(sample: Sample, options: Options, progress: bool | None) -> Weighting:
    return isotonic_weighting(sample, MatchOptions.of(options), progress)


ISOTONIC = Method(
    _weigh,
    IsotonicMatching._checked,
    IsotonicMatching._defaults() | {"score": None},
    IsotonicMatchingResults,
    IsotonicMatching,
)
