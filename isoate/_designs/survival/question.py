"""The public question on a time to an event."""

from collections.abc import Sequence
from datetime import timedelta
from functools import partial

from isoate._data.inputs import read_outcome
from isoate._designs.match_base import MatchBase
from isoate._designs.subgroups import Grouping, Question, ask
from isoate._designs.survival.effects import two_arm_comparisons, two_arm_part
from isoate._designs.survival.follow_up import TimeToEvent, read_censoring
from isoate._designs.survival.results import SurvivalEstimates
from isoate._inference.options import FitOptions
from isoate._util.options import suggests_keywords
from isoate._util.types import ArrayLike, ColumnOption, CovType, Level, Seed
from isoate._weighting.study import Study


@suggests_keywords
def survival(
    self: MatchBase,
    time: str | ArrayLike,
    event: str | ArrayLike,
    at: float | timedelta | Sequence[float | timedelta] | None = None,
    horizon: float | timedelta | None = None,
    cause: Level | None = None,
    censoring: bool | str | None = None,
    by: ColumnOption = None,
    *,
    each: ColumnOption = None,
    censored: Level | Sequence[Level] | None = None,
    entry: str | ArrayLike | None = None,
    periods: Sequence[float | timedelta] | None = None,
    cov_type: CovType = "bootstrap",
    n_boot: int = 500,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    checks: bool = True,
) -> SurvivalEstimates:
    """Estimate the effect on a censored time, from weighted survival or incidence curves.

    Parameters
    ----------
    time : str or array_like
        The time to the event, or to censoring. Durations are read as days, and ``at`` and
        ``horizon`` may then be durations too.
    event : str or array_like
        0 for censoring, and 1 for an event; or with ``cause``, a code for each kind of event.
    at : float or list of float, optional
        Times at which to compare the risks.
    horizon : float, optional
        The time up to which to compare the mean survival times, and the hazards.
    cause : optional
        The code of the event of interest. Any other code that is not censoring competes with
        it. Risks are then cumulative incidences, ``HR`` is cause-specific, and ``SHR`` is Fine
        and Gray's.
    censoring : bool or str, optional
        Whether to weight for censoring, by a Cox model in each arm. The default does, unless
        the covariates fix the follow-up, which True refuses. Terms replace the covariates in
        the model.
    by, each
        Subgroups, as in :meth:`effects`.
    censored : optional
        The codes of ``event`` that mean censoring, beside 0 and the word "censored", as in
        ``["alive", "lost"]``. An empty list says that there is no other.
    entry : str or array_like, optional
        When each row's follow-up starts, on the scale of ``time``, such as its age. It is at
        risk only after that. Each person has one row.
    periods : list of float, optional
        The borders of periods that each get a hazard ratio, such as ``[0, 1, 5]``. The last may
        be infinite. ``test_equal()`` compares them.
    cov_type, n_boot, rng, n_jobs, progress, checks
        As in :meth:`IsotonicMatching.fit`. With ``n_boot=0``, the errors are analytic.

    Returns
    -------
    SurvivalEstimates

    Raises
    ------
    OptionError
        If ``at``, ``horizon`` or a period lies beyond an arm's follow-up, or ``cause`` or
        ``censored`` is not a code of ``event``.
    DataError
        If a time is negative, the event codes are ambiguous, missing times depend on the event, or
        a person has several rows.
    OverlapError
        If ``censoring`` asks for weights, and the covariates determine the follow-up.

    See Also
    --------
    rates : Counts of events per person-time.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> matched = isoate.match("qsmk ~ age + sex", data)
    >>> risks = matched.survival("smokeyrs", "I(wt82_71 > 5)", at=30, censoring=False, n_boot=0)
    >>> risks.params.index.tolist()
    ['RD(30)', 'RR(30)', 'Risk0(30)', 'Risk1(30)', 'HR']
    """
    options = FitOptions.with_draws_if_any(cov_type, n_boot, rng, n_jobs, progress, checks)

    def answer(study: Study, options: FitOptions) -> SurvivalEstimates:
        times = study.expression(time, "time")
        events = study.expression(event, "event")
        terms = read_censoring(censoring, study.scope())
        grouping = Grouping.of(study, by, each)
        # Unlike an outcome, the entry may be among the covariates.
        entries = None if entry is None else read_outcome(entry, study.scope(), "entry")
        asked = TimeToEvent.of(
            study.inputs, times, events, at, horizon, cause, terms, censored, entries, periods
        )
        labels = [each.label for each in two_arm_comparisons(asked)]
        question = Question(times.name, asked.needed, partial(two_arm_part, asked, options), labels)
        found = ask(study, [question], grouping, options)
        return SurvivalEstimates(*found._replace(metadata=asked.described(found.metadata)))

    return self._ask(answer, options, time=time, event=event, entry=entry)
