"""The isotonic matching estimator, as a user builds it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from isoate._base.model import Model
from isoate._diagnostics.isotonic_fit import isotonic_fit
from isoate._estimation.blocks import NO_OVERLAP
from isoate._estimation.ends import check_boundary
from isoate._estimation.estimator import Options, point_estimate
from isoate._estimation.problem import Problem
from isoate._inference.bootstrap import Statistic
from isoate._inference.record import Fit
from isoate._util.notes import shown
from isoate._util.options import check_choice, suggests_keywords
from isoate.exceptions import OptionError
from isoate.results import IsotonicMatchingResults

__all__ = ["IsotonicMatching"]


class IsotonicMatching(Model[IsotonicMatchingResults]):
    """Match on an isotonic estimate of the propensity score.

    The score is a step function of a linear index. Each step is a block, and every row is
    matched to all rows of the other arm in its block. There is no number of matches,
    caliper or link function to choose.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        The two arms: 0/1, booleans or yes/no, or any two levels with ``treated``.
    exog : array_like
        The covariates, one a column. No constant is needed.
    estimand : {"ate", "att", "atc"}
        The average effect on everyone, on the treated, or on the controls.
    treated : optional
        The level of ``treatment`` that is the treated arm.
    weights : array_like, optional
        Sampling weights, like Stata's pweights. Their scale does not matter.
    groups : array_like, optional
        Clusters, for the analytic variance and the bootstrap.
    boundary : {"paper", "smaller-arm"}, int or callable
        The rows pooled at each end of the index: ``floor(N ** (2/3))``; the same with twice
        the smaller arm for ``N``; a number; or a function of ``N``. At most half the sample.
    no_overlap : {"merge", "trim", "raise"}
        What becomes of a block that lacks an arm which the estimand needs. It joins its
        neighbour with a warning, leaves the target population, or raises ``OverlapError``.
    adjust : bool, str or array_like
        Regression adjustment within blocks: on the score's covariates (True), on the
        right-hand side of a formula, or on the columns of an array.
    missing : {"drop", "raise"}
        Whether incomplete rows are dropped and counted, or refused.

    Notes
    -----
    The paper proves the unweighted, unadjusted ATE to be asymptotically normal for an
    independent sample. The ATT and ATC, weights, clusters, adjustment and the handling of
    ties are extensions, backed by simulation only.

    References
    ----------
    Xu, M. and Otsu, T. Isotonic propensity score matching.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> model = IsotonicMatching.from_formula("wt82_71 ~ qsmk | age + sex", load_nhefs())
    >>> model.fit(n_boot=0).params.index.tolist()
    ['ATE', 'POM0', 'POM1']
    """

    _results_class = IsotonicMatchingResults

    @suggests_keywords
    def __init__(
        self,
        endog: Any,
        treatment: Any,
        exog: Any,
        *,
        estimand: str = "ate",
        treated: Any = None,
        weights: Any = None,
        groups: Any = None,
        boundary: str | int | Callable[[int], float] = "paper",
        no_overlap: str = "merge",
        adjust: Any = False,
        missing: str = "drop",
    ) -> None:
        boundary = check_boundary(boundary)
        no_overlap = check_choice("no_overlap", no_overlap, NO_OVERLAP)
        is_flag = adjust is None or isinstance(adjust, bool | np.bool_)
        if not is_flag and not hasattr(adjust, "__len__"):
            raise OptionError(
                f"adjust must be True, False, terms such as 'x1 + x2', or an array; found "
                f"{shown(adjust)}."
            )
        regressors = "adjust", None if is_flag else adjust
        arrays = endog, treatment, exog
        super().__init__(arrays, estimand, treated, weights, groups, missing, regressors)
        self._options = Options(self.estimand, boundary, no_overlap, not is_flag or bool(adjust))

    def _analyse(self, problem: Problem, seed: int) -> Fit:
        return isotonic_fit(self._sample, problem, self._options)

    def _statistic(self, seed: int) -> Statistic:
        return partial(point_estimate, options=self._options)
