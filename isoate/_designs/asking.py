"""Read each question's arguments from one match's data, answer it, and wrap the answer."""

from dataclasses import replace
from typing import Any

import numpy as np

from isoate._data.formula.coding import TermCovariates
from isoate._data.inputs import read_outcome
from isoate._data.sample import Outcome
from isoate._designs.effects import mean_effects
from isoate._designs.heterogeneity import (
    HeterogeneityEstimates,
    effect_curve,
    effect_slopes,
    one_variable,
)
from isoate._designs.quantiles import quantile_effects
from isoate._designs.reader import Reader
from isoate._designs.statistic import user_statistic
from isoate._designs.survival.effects import survival_effects
from isoate._designs.survival.follow_up import TimeToEvent, read_censoring
from isoate._designs.survival.rates import rate_effects
from isoate._designs.survival.results import SurvivalEstimates
from isoate._estimators.model import ModelData
from isoate._inference.options import FitOptions
from isoate._results.estimates import Estimates
from isoate._util.findings import Finding, listed, shown
from isoate._util.options import check_between, check_choice, check_count, check_flag, check_numbers
from isoate.exceptions import OptionError


def effect(reader: Reader, options: FitOptions, outcome: Any, censoring: Any) -> Any:
    """Give what a separate fit on the outcome would."""
    expression = reader.expression(outcome)
    terms = read_censoring(censoring, reader.scope())
    notes = []
    if terms is False:
        reader = replace(reader, study=reader.study.complete_cases(expression))
    elif isinstance(terms, TermCovariates):
        if expression.gaps[reader.study.weighting().sample.rows.numbers].any():
            reader = reader.with_terms(terms.coder.terms, expression)
        else:
            notes.append(Finding("No row lacks the outcome, so censoring changes nothing."))
    weighting, values = reader.weighted(expression, options.progress)
    names = weighting.sample.names
    names = replace(names, formula=f"{expression.code} ~ {str(names.formula).replace('~', '|', 1)}")
    sample = replace(weighting.sample, names=names, notes=weighting.metadata.notes)
    model = reader.model(ModelData(sample, values, reader.options, weighting), None, None)
    results = model._fit(options)
    results._metadata = results._metadata.noting(*notes)
    return results


def effects(
    reader: Reader, options: FitOptions, outcomes: Any, by: Any, each: Any, scale: str, means: bool
) -> Estimates:
    """Estimate the mean effects on some outcomes."""
    is_one = isinstance(outcomes, str) or not hasattr(outcomes, "__len__")
    given = [outcomes] if is_one else list(outcomes)
    if not given or not all(isinstance(x, str) for x in given):
        raise OptionError(
            f"outcomes must be one or more columns or terms; found {shown(outcomes)}."
        )
    expressions = list(map(reader.expression, given))
    if len({x.name for x in expressions}) < len(given):
        raise OptionError(f"outcomes must be distinct; found {listed(given, 20)}.")
    as_ratios = check_choice("scale", scale, ("difference", "ratio")) == "ratio"
    columns = reader.subgroups(by, each)
    means = check_flag("means", means)
    return Estimates(*mean_effects(reader.study, expressions, columns, as_ratios, means, options))


def quantiles(
    reader: Reader, options: FitOptions, outcome: Any, q: Any, by: Any, each: Any
) -> Estimates:
    """Estimate the effects on quantiles."""
    levels = check_numbers("q", q, 0, 1)
    expression = reader.expression(outcome)
    columns = reader.subgroups(by, each)
    return Estimates(*quantile_effects(reader.study, expression, levels, columns, options))


def survival(
    reader: Reader,
    options: FitOptions,
    time: Any,
    event: Any,
    censoring: Any,
    by: Any,
    each: Any,
    entry: Any,
    **asked: Any,
) -> SurvivalEstimates:
    """Estimate the effects on a time to an event."""
    times = reader.expression(time, "time")
    events = reader.expression(event, "event")
    terms = read_censoring(censoring, reader.scope())
    columns = reader.subgroups(by, each)
    if entry is not None:  # unlike an outcome, it may be among the covariates
        asked["entry"] = read_outcome(entry, reader.scope(), "entry")
    question = TimeToEvent.of(reader.study.inputs, times, events, censoring=terms, **asked)
    return SurvivalEstimates(*survival_effects(reader.study, question, columns, options))


def rates(
    reader: Reader, options: FitOptions, events: Any, time: Any, per: float, by: Any, each: Any
) -> Estimates:
    """Estimate the rates of events."""
    counts = reader.expression(events, "events")
    times = reader.expression(time, "time")
    per = check_between("per", per, 0)
    return Estimates(
        *rate_effects(reader.study, counts, times, per, reader.subgroups(by, each), options)
    )


def heterogeneity(
    reader: Reader, options: FitOptions, outcome: Any, on: str
) -> HeterogeneityEstimates:
    """Estimate the slopes of the effect."""
    expression = reader.expression(outcome)
    terms = reader.terms(on)
    weighting, values = reader.weighted(expression, options.progress, terms)
    return HeterogeneityEstimates(*effect_slopes(weighting, values, terms, options))


def curve(
    reader: Reader,
    options: FitOptions,
    outcome: Any,
    on: str,
    at: Any,
    knots: int,
    may_extend: bool = False,
) -> HeterogeneityEstimates:
    """Estimate the effect along a variable. Another data set's points ``may_extend`` beyond it."""
    points = None if at is None else np.sort(check_numbers("at", at, -np.inf))
    is_propensity = isinstance(on, str) and on == "propensity"
    is_score = is_propensity and reader.data.source.find(on) is None
    expression = reader.expression(outcome)
    terms = None if is_score else reader.terms(on)
    weighting, values = reader.weighted(expression, options.progress, terms)
    if terms is None:
        variable = Outcome(on, weighting.arrays.propensity())
    else:
        variable = one_variable(terms, weighting.sample.rows)
    if is_propensity and not is_score:
        note = Finding("'propensity' is the data's column, not the match's score.")
        weighting = weighting.noting([note])
    knots = check_count("knots", knots, 2)
    answer = effect_curve(weighting, values, variable, points, knots, options, may_extend)
    return HeterogeneityEstimates(*answer)


def statistic(reader: Reader, options: FitOptions, function: Any, ratio: Any) -> Estimates:
    """Estimate a user's own statistic."""
    if not callable(function):
        raise OptionError(
            f"statistic must be a function of rows and weights; found {shown(function)}."
        )
    return Estimates(*user_statistic(reader.study.weighting(), function, ratio, options))
