"""Incidence rates per unit of person-time, and their difference and ratio."""

from dataclasses import replace
from functools import partial

import numpy as np

from isoate._checks.balance import arm_totals
from isoate._checks.influential_row import influential_row_findings
from isoate._checks.overlap import ARMS
from isoate._checks.precision import is_coded, sparse_findings
from isoate._data.build import build_outcome, outcome_on
from isoate._data.inputs import Expression
from isoate._data.sample import EstimationData, Outcome
from isoate._designs.match_base import MatchBase
from isoate._designs.subgroups import Grouping, Question, ask
from isoate._designs.survival.grouped_rows import refuse_table_of_cells
from isoate._designs.survival.times import blank_findings, read_time, time_unit
from isoate._inference.covariance import standard_errors
from isoate._inference.estimate_set import Label, Shape
from isoate._inference.few_events import EventCount, design_effect, has_very_few, if_few
from isoate._inference.options import FitOptions
from isoate._inference.transforms import Comparison
from isoate._inference.units import df_of_long_tails
from isoate._results.estimates import Estimates
from isoate._util.arrays import Floats, nonzero_codes, ratio
from isoate._util.findings import Finding, counted
from isoate._util.options import check_between, suggests_keywords
from isoate._util.types import ANALYTIC, ArrayLike, ColumnOption, CovType, Seed
from isoate._weighting.parts import DrawnWeights, Part
from isoate._weighting.pseudo_values import (
    ArmStatistic,
    statistics_part,
    variances_under_known_weights,
)
from isoate._weighting.study import Study
from isoate._weighting.weighting import Weighting
from isoate.exceptions import DataError, DataWarning, OverlapError

_MOST_CODES = 5
_FEWEST_EXPECTED = 5  # if more rows than this should exceed the top count, seeing none is suspect


@suggests_keywords
def rates(
    self: MatchBase,
    events: str | ArrayLike,
    time: str | ArrayLike,
    per: float = 1000,
    by: ColumnOption = None,
    *,
    each: ColumnOption = None,
    cov_type: CovType = ANALYTIC,
    n_boot: int = 500,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    checks: bool = True,
) -> Estimates:
    """Estimate each arm's events for each unit of person-time, and compare the two.

    Parameters
    ----------
    events : str or array_like
        Each row's number of events.
    time : str or array_like
        Each row's time at risk. Durations are read as days.
    per : float
        The person-time that a rate is for.
    by, each
        Subgroups, as in :meth:`effects`.
    cov_type, n_boot, rng, n_jobs, progress, checks
        As in :meth:`IsotonicMatching.fit`.

    Returns
    -------
    Estimates
        ``Rate0`` and ``Rate1``, their difference ``IRD``, and their ratio ``IRR``.

    Raises
    ------
    DataError
        If the events are not counts, a time is negative, or the rows look like cells of an
        aggregated table.
    OverlapError
        If an arm has no person-time.

    See Also
    --------
    survival : The time to a first event.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> matched = isoate.match("qsmk ~ age + sex", data)
    >>> matched.rates("I(wt82_71 > 5)", "smokeyrs", n_boot=0).params.index.tolist()
    ['Rate0', 'Rate1', 'IRD', 'IRR']
    """
    options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
    per = check_between("per", per, 0)

    def answer(study: Study, options: FitOptions) -> Estimates:
        counts = study.expression(events, "events")
        times = study.expression(time, "time")
        grouping = Grouping.of(study, by, each)
        label = partial(Label, outcome=counts.name, family=None)
        rate = partial(label, kind="mean", measure="Rate", shape=Shape(is_skewed=True))
        labels = [
            rate("Rate0", words="Rate, control"),
            rate("Rate1", words="Rate, treated"),
            label("IRD", measure="IRD", words="Rate difference"),
            label("IRR", "ratio", measure="IRR", words="Rate ratio"),
        ]
        blanks = blank_findings(
            study.inputs, times, counts, lambda rows: build_outcome(counts, rows).values != 0
        )
        needed = [*counts.columns.values(), *times.columns.values()]
        part_of = partial(_part, counts, times, per, labels, blanks, options)
        found = ask(study, [Question(counts.name, needed, part_of, labels)], grouping, options)
        unit = time_unit(times) or f"units of {times.name}"
        metadata = replace(found.metadata, main_families=("IRR",))
        metadata = metadata.with_settings(rates_per=f"{per:,.12g} {unit}")
        return Estimates(*found._replace(metadata=metadata))

    return self._ask(answer, options, time=time, events=events)


def _part(
    expression: Expression,
    times: Expression,
    per: float,
    labels: list[Label],
    blanks: list[Finding],
    options: FitOptions,
    weighting: Weighting,
) -> Part:
    """Estimate the rates. A row's influence is (events - rate * time) / its arm's mean time."""
    events = outcome_on(expression, weighting.sample)
    time = read_time(times, weighting.sample)
    notes = [*blanks, *events.notes, *time.notes, *_event_notes(events, time)]
    weighting = weighting.calibrated([events, time], options.progress)
    data = weighting.data
    weights = weighting.arrays.weights()
    if options.checks:
        refuse_table_of_cells(weighting.sample, weights, events, time)
    person_time = time.values / per
    by_arm = data.arms() * weights
    rates = _rates(events.values, person_time, data, weights)
    exposure = by_arm @ person_time
    if not exposure.all():
        raise OverlapError(
            f"The {ARMS[exposure.argmin()]} arm has no person-time in {time.name!r}."
        )
    influence = events.values - rates.take(data.treated) * person_time
    influence *= (data.n_rows / exposure).take(data.treated)

    # Find the exposure at which a Poisson count would have the rate's variance, rate / exposure.
    # Unequal weights, overdispersion and clustering all reduce it.
    effective = exposure**2 / (by_arm**2 @ person_time)
    spread = variances_under_known_weights(weighting, influence)
    effective /= list(map(design_effect, ratio(spread * effective, rates), rates * effective))
    counts = if_few(map(EventCount.of_rate, rates * effective, effective))
    findings = sparse_findings({"its rate": counts}) if options.checks else []
    if not rates.all():
        findings.append(Finding("IRR cannot be estimated: an arm has no event."))

    name = f"the rate of {events.name}"
    rate = ArmStatistic(name, rates, influence, bounds=(0, np.inf), counts=counts, checked=True)
    in_draw = partial(_rates_in_draw, events.values, person_time)
    part = statistics_part(
        weighting, events.name, [rate], in_draw, options, findings, notes, adjusts=True
    )
    part = replace(part, max_df=df_of_long_tails(by_arm * influence, weighting.sample.units))
    if options.checks and not has_very_few(counts):
        part = replace(part, findings=[*part.findings, *_influential_row(part, events)])
    comparisons = [Comparison(labels[a].shaped(counts=counts[a : a + 1]), a) for a in (0, 1)]
    comparisons += [Comparison(label.shaped(counts=counts), 1, 0) for label in labels[2:]]
    totals = partial(arm_totals, weighting.arrays, events=events.values, time=time.values)
    return replace(part, comparisons=comparisons, totals=totals)


def _influential_row(part: Part, events: Outcome) -> list[Finding]:
    """Find a row that decides the difference of the two rates."""
    influence = part.statistic.influence
    assert influence is not None
    arrays = part.weighting.arrays
    contrast = np.array([-1.0, 1.0])
    (error,) = standard_errors(influence, arrays.sample.units, contrast[None])
    return influential_row_findings(
        arrays, events, influence.of_contrast(contrast), error, "the IRD"
    )


def _rates(events: Floats, time: Floats, data: EstimationData, weights: Floats) -> Floats:
    """Return sum(w events) / sum(w time) in each arm; NaN for an arm with no person-time."""
    total_events = np.bincount(data.treated, weights * data.on_these_rows(events), 2)
    total_time = np.bincount(data.treated, weights * data.on_these_rows(time), 2)
    return np.where(total_time > 0, ratio(total_events, total_time), np.nan)


def _rates_in_draw(events: Floats, time: Floats, draw: DrawnWeights) -> Floats:
    return _rates(events, time, draw.data, draw.weights)


def _event_notes(events: Outcome, time: Outcome) -> list[Finding]:
    """Refuse what cannot be counts, and warn of what may be codes."""
    values = events.values
    wrong = np.count_nonzero((values < 0) | (values % 1 != 0))
    if wrong:
        raise DataError(
            f"The events {events.name!r} must be whole numbers from 0 up; they are not in "
            f"{counted(wrong)}. rates() takes the events first, and then the time."
        )
    notes = []
    codes = nonzero_codes(values)
    if codes and is_coded(codes):
        raise DataError(
            f"The events {events.name!r} are always {codes[0]:g} or {codes[1]:g}, which look like "
            f"codes for no and yes. Name the event, as in I({events.name} == {codes[1]:g})."
        )
    top = int(values.max())
    if 2 <= top <= _MOST_CODES:
        # For Poisson counts P(k + 1) / P(k) = mean / (k + 1), so the top two frequencies predict
        # n_top^2 top / ((top + 1) n_below) rows with a count of top + 1.
        below, highest = (int(np.sum(values == each)) for each in (top - 1, top))
        if highest**2 * top / (top + 1) > _FEWEST_EXPECTED * max(below, 1):
            cause = (
                f"{events.name!r} is {top} in {counted(highest)}, and never more. Those look like "
                "codes for kinds of event, but count as so many events."
            )
            remedy = f"If they are codes, name one, as in I({events.name} == 1)."
            notes.append(
                Finding(
                    cause, DataWarning, remedy, code="counts_like_codes", subject=(events.name,)
                )
            )
    instant = np.count_nonzero((time.values == 0) & (values > 0))
    if instant:
        text = f"Events with no person-time are counted, in {counted(instant)}."
        notes.append(Finding(text, code="events_without_time"))
    return notes
