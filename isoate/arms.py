"""A treatment with more than two levels."""

from __future__ import annotations

import pandas as pd

from isoate._data.inputs import with_outcome
from isoate._inference.bootstrap import FitOptions
from isoate._means.record import required
from isoate._questions.arms import arm_effects
from isoate._util.options import check_keywords
from isoate._util.types import ArrayLike, CovType, EvalEnv, Frame, Level, Seed
from isoate.estimates import Estimates
from isoate.exceptions import OptionError
from isoate.model import IsotonicMatching

__all__ = ["MultiArmEstimates", "multi_arm"]

_EVERYONE = "the means are comparable only if each is over everyone"
_REFUSED = {"estimand": _EVERYONE, "trim": _EVERYONE, "treated": "name the reference with control="}


class MultiArmEstimates(Estimates):
    """What :func:`multi_arm` returns: each level's mean, then each level less the control."""

    def balance(self) -> pd.DataFrame:
        """Compare each level's covariates, before and after matching, with everyone's.

        Returns
        -------
        DataFrame
            One row for each level and column: ``mean_all``, ``mean_before``, ``mean_after``,
            and ``smd_before`` and ``smd_after`` over the standard deviation of all rows.
        """
        return required(self._metadata.statistics.balance)().copy()

    def overlap(self) -> pd.DataFrame:
        """Describe each level's scores and weights.

        Returns
        -------
        DataFrame
            One row a level, with the columns of :meth:`MatchedSample.overlap`.
        """
        return required(self._metadata.statistics.overlap)().copy()


def multi_arm(
    formula: str,
    data: Frame,
    control: Level | None = None,
    *,
    subset: ArrayLike | None = None,
    eval_env: EvalEnv = 0,
    cov_type: CovType = "analytic",
    n_boot: int = 500,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    checks: bool = True,
    **options: object,
) -> MultiArmEstimates:
    """Estimate each level's mean over everyone, by matching that level against all the rest.

    This follows Imbens (2000), and Yang, Imbens, Cui, Faries and Kadziola (2016). One level
    against the rest is seldom exactly monotone in one index, so each match is checked, and
    ``flexible=True`` is often the better choice.

    Parameters
    ----------
    formula : str
        ``outcome ~ treatment | covariates``.
    data : DataFrame, Arrow table or dict of arrays
        It is never changed.
    control : optional
        The level that the others are compared with. By default, the first.
    subset, eval_env
        As in :meth:`IsotonicMatching.from_formula`.
    cov_type, n_boot, rng, n_jobs, progress, checks
        As in :meth:`IsotonicMatching.fit`.
    **options
        Those of :class:`IsotonicMatching`, except any that would give each level a population
        of its own: another ``estimand``, ``trim``, and ``no_overlap="trim"``.

    Returns
    -------
    MultiArmEstimates
        Named ``POM(low)`` and ``low - none``. ``test_equal()`` tests that all means are equal.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> arms = multi_arm("wt82_71 ~ exercise | age + sex", load_nhefs(), n_boot=0, flexible=True)
    >>> arms.params.index.tolist()
    ['POM(0)', 'POM(1)', 'POM(2)', '1 - 0', '2 - 0']
    """
    defaults = IsotonicMatching._defaults()
    own = [
        "control",
        "subset",
        "eval_env",
        "cov_type",
        "n_boot",
        "rng",
        "n_jobs",
        "progress",
        "checks",
    ]
    check_keywords("multi_arm", options, [*own, *defaults])
    reading, checked = IsotonicMatching._split(defaults | options)
    for name, reason in _REFUSED.items():
        if (reading.treated if name == "treated" else checked[name]) != defaults[name]:
            raise OptionError(f"multi_arm cannot honour {name}={options[name]!r}: {reason}.")
    if checked["no_overlap"] == "trim":
        raise OptionError(f"multi_arm cannot honour no_overlap='trim': {_EVERYONE}.")
    run = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
    inputs, outcome = with_outcome(formula, data, eval_env, subset, reading)
    return MultiArmEstimates(
        *arm_effects(inputs, outcome, control, IsotonicMatching._method(checked), run)
    )
