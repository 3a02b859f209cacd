"""A treatment with more than two levels."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any

from isoate._checks.precision import refuse_coded_outcome
from isoate._data.formula.factors import Scope, caller_names
from isoate._data.inputs import read_outcome, with_outcome
from isoate._designs.arms.effects import Levels, arm_effects
from isoate._designs.survival.arms import arm_survival
from isoate._designs.survival.follow_up import TimeToEvent, read_censoring
from isoate._designs.survival.results import SurvivalEstimates
from isoate._estimators.isotonic import ISOTONIC, IsotonicMatching
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.metadata import FitMetadata, known
from isoate._inference.options import FitOptions
from isoate._inference.transforms import compared, ratio_comparisons
from isoate._records.rows import FitArrays
from isoate._results.estimates import Estimates
from isoate._util.options import check_keywords
from isoate._util.types import ANALYTIC, ArrayLike, CovType, EvalEnv, Frame, Level, Seed
from isoate.exceptions import IsoateError, OptionError

_EVERYONE = "the means are comparable only if each is over everyone"
_REFUSED = {"estimand": _EVERYONE, "trim": _EVERYONE, "treated": "name the reference with control="}


class _LevelViews:
    """Refuses the views of two matched arms, since each level has a separate match."""

    @property
    def _two_arms(self) -> FitArrays:
        raise OptionError(
            "Each arm is matched to one population, not to another arm, so there are no two "
            "matched arms to show. Use balance(), plot_balance() or matched_data()."
        )


class MultiArmEstimates(_LevelViews, Estimates):
    """What :func:`multi_arm` returns: each level's mean, then each level less the control.

    ``balance()`` has a row for each level and column, and sets the level's mean against everyone's.
    ``overlap()`` has a row for each level. In ``matched_data()``, a row's ``propensity`` is that of
    its own level.
    """

    def ratios(self) -> Estimates:
        """Compare each level's mean with the control's by their ratio, on the log scale.

        Returns
        -------
        Estimates
            Named ``RR: low vs none`` and ``OR: low vs none`` for a 0/1 outcome, and otherwise
            ``Ratio: low vs none``. With just two levels, the names stop before the colon.

        Raises
        ------
        DataError
            If the outcome is coded as 1 and 2, or two means differ in sign.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> arms = isoate.multi_arm("wt71 ~ exercise | age", data, n_boot=0)
        >>> arms.ratios().params.index.tolist()
        ['Ratio: 1 vs 0', 'Ratio: 2 vs 0']
        """
        return self._derived(self._metadata.statistics.more("ratios") or self._ratios())

    def _for_pooling(self) -> FitMetadata:
        with suppress(IsoateError):
            return self._metadata.with_statistics(further={"ratios": known(self._ratios())})
        return self._metadata

    def _ratios(self) -> EstimateSet:
        estimates = self._estimates
        totals = self._metadata.statistics.table("totals")
        refuse_coded_outcome(self._metadata.outcome, self._metadata.statistics.effect.outcome_codes)
        means = [at for at, label in enumerate(estimates.labels) if label.kind == "mean"]
        levels = list(map(str, self.overlap().index))
        control = levels.index(self._metadata.names.arms[0])
        is_binary = totals is not None and "events" in totals
        comparisons = []
        for at in (each for each in range(len(levels)) if each != control):
            pair = means[control], means[at]
            suffix = f": {levels[at]} vs {levels[control]}" if len(levels) > 2 else ""
            for each in ratio_comparisons(estimates, pair, is_binary):
                label = each.label
                label = replace(
                    label, name=label.name + suffix, words=label.words and label.words + suffix
                )
                comparisons.append(replace(each, label=label))
        return compared(estimates, comparisons)


class MultiArmSurvivalEstimates(_LevelViews, SurvivalEstimates):
    """What :func:`multi_arm` returns with ``event``: each level's risks, and their contrasts."""


def multi_arm(
    formula: str,
    data: Frame,
    control: Level | None = None,
    *,
    event: str | None = None,
    at: float | timedelta | Sequence[float | timedelta] | None = None,
    horizon: float | timedelta | None = None,
    cause: Level | None = None,
    censoring: bool | str | None = None,
    censored: Level | Sequence[Level] | None = None,
    subset: ArrayLike | None = None,
    eval_env: EvalEnv = 0,
    cov_type: CovType = ANALYTIC,
    n_boot: int = 500,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    checks: bool = True,
    **options: object,
) -> Any:
    """Estimate each level's mean over everyone, by matching that level against all the rest.

    This follows Imbens (2000), and Yang, Imbens, Cui, Faries and Kadziola (2016). One level
    against the rest is seldom exactly monotone in one index, so the default's bias correction
    matters here.

    Parameters
    ----------
    formula : str
        ``outcome ~ treatment | covariates``.
    data : DataFrame, Arrow table or dict of arrays
        It is never changed.
    control : optional
        The level that the others are compared with. By default, the first.
    event : str, optional
        The column or term that marks an event. The formula's outcome is then the time to it.
    at, horizon, cause, censoring, censored
        With ``event``, as in :meth:`MatchedSample.survival`.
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
        With ``event``, they are :class:`MultiArmSurvivalEstimates`.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> arms = multi_arm("wt82_71 ~ exercise | age + sex", load_nhefs(), n_boot=0)
    >>> arms.params.index.tolist()
    ['POM(0)', 'POM(1)', 'POM(2)', '1 - 0', '2 - 0']

    Raises
    ------
    OptionError
        If an option would change the population, or a survival option comes without ``event``.
    DataError
        If the treatment has under 2 or over 20 levels.
    OverlapError
        If a level cannot be matched to the rest, or an exact stratum lacks one.
    """
    defaults = IsotonicMatching._defaults()
    own = list(inspect.signature(multi_arm).parameters)[2:-1]  # from control to checks
    check_keywords("multi_arm", options, [*own, *defaults])
    reading, method = ISOTONIC.with_options(options)
    checked = method.options
    for name, reason in _REFUSED.items():
        if (reading.treated if name == "treated" else checked[name]) != defaults[name]:
            raise OptionError(f"multi_arm cannot honour {name}={options[name]!r}: {reason}.")
    if checked["no_overlap"] == "trim":
        raise OptionError(f"multi_arm cannot honour no_overlap='trim': {_EVERYONE}.")
    run = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
    inputs, outcome = with_outcome(formula, data, eval_env, subset, reading)
    if event is None:
        names = "at", "horizon", "cause", "censoring", "censored"
        values = at, horizon, cause, censoring, censored
        given = [name for name, value in zip(names, values, strict=True) if value is not None]
        if given:
            raise OptionError(f"{given[0]} is for a time to an event; name that with event=.")
        levels = Levels.of(inputs, list(outcome.columns.values()), control, method, run)
        return MultiArmEstimates(*arm_effects(levels, outcome, run))
    scope = Scope(inputs.table, caller_names(eval_env))
    events = read_outcome(event, scope, "event")
    terms = read_censoring(censoring, scope)
    inputs.check_outcome(events)
    asked = TimeToEvent.of(inputs, outcome, events, at, horizon, cause, terms, censored)
    levels = Levels.of(inputs, asked.needed, control, method, run)
    return MultiArmSurvivalEstimates(*arm_survival(levels, asked, run))
