"""Read a time to an event: its unit, its blanks, and times that differ only by rounding."""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.build import build_outcome, outcome_on, rows_in_use
from isoate._data.columns.read import Column
from isoate._data.inputs import Expression, Inputs
from isoate._data.sample import Outcome, Rows, Sample
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding, counted, listed, shown
from isoate.exceptions import DataError, DataWarning, OptionError

_DAY = pd.Timedelta(days=1)
_MOST_BORDERS = 50  # each period's hazard ratio costs a separate fit
_FEW_BLANKS = 3  # fewer may be chance
_BLANKS_LEVEL = 0.0005  # of each test, in an arm or overall, that blanks are unrelated to the event
# Relative gaps that rounding explains. A difference of two float32 ages is off by about 5e-6.
ROUNDING = 1e-9
_FLOAT32_ROUNDING = 1e-5


def time_unit(expression: Expression) -> str | None:
    """Return "days" if a time is a duration, which is read in days."""
    return "days" if _is_duration(expression.on(np.flatnonzero(~expression.gaps))) else None


def _is_duration(column: Column) -> bool:
    return column.is_dates and column.values.dtype.kind == "m"


def read_time(expression: Expression, sample: Sample, is_outcome: bool = True) -> Outcome:
    """Evaluate a time on a sample. Durations become days."""
    column = expression.on(sample.rows.positions)
    if _is_duration(column):
        time = Outcome(expression.name, np.asarray(column.values / _DAY, dtype=float))
    elif is_outcome:
        time = outcome_on(expression, sample)
    else:  # it may be a covariate too
        time = build_outcome(expression, sample.rows)
    negative = np.count_nonzero(time.values < 0)
    if negative:
        raise DataError(
            f"The time {time.name!r} must not be negative; it is in {counted(negative)}, down to "
            f"{time.values.min():g}. Correct or drop those rows."
        )
    return time


def in_units(option: str, value: Any, unit: str | None) -> Any:
    """Turn any durations in an option into numbers of the time's unit."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("Y", "M"):
        raise OptionError(
            f"{option} cannot be in years or months, whose lengths vary; found {value}. Give it in "
            "days, as in pd.Timedelta(days=365.25)."
        )
    if isinstance(value, timedelta | np.timedelta64):
        if unit is None:
            raise OptionError(
                f"{option} must be a number in the time's own unit, since the time is a number; "
                f"found {shown(pd.Timedelta(value))}."
            )
        return pd.Timedelta(value) / _DAY
    if np.iterable(value) and not isinstance(value, str):
        return [in_units(option, each, unit) for each in value]
    return value


def blank_findings(
    inputs: Inputs, time: Expression, event: Expression, has_event: Callable[[Rows], Flags]
) -> list[Finding]:
    """Check for missing times or events that look like censored rows left blank.

    Dropping those would overstate the risk. This raises if the pattern is clear, and warns if most
    rows without an event are blank.
    """
    rows = Rows(inputs.index, rows_in_use(inputs)[0]).numbers
    no_time, no_event = (each.gaps[rows] for each in (time, event))
    if np.count_nonzero(no_time | no_event) < _FEW_BLANKS or no_event.all():
        return []
    happened = np.zeros(len(rows), dtype=bool)
    happened[~no_event] = has_event(Rows(inputs.index, rows[~no_event]))
    arms = pd.factorize(inputs.treatment.on(rows).values)[0]
    _refuse_selective_blanks(time.name, no_time[~no_event], happened[~no_event], arms[~no_event])
    blank = no_time | no_event
    others = ~happened
    if not happened.any() or np.count_nonzero(blank & others) < _FEW_BLANKS:
        return []
    gaps = ((time, no_time), (event, no_event))
    names = listed(each.name for each, own in gaps if own[others].any())
    cause = (
        f"Of the {counted(others.sum())} with no event, {blank[others].sum():,} are blank in "
        f"{names}. They look like censored rows, and leaving them out would overstate the risk."
    )
    remedy = (
        f"Fill {time.name!r} with each row's end of follow-up, and {event.name!r} with 0, as with "
        "fillna()."
    )
    by_arm = [blank[others & (arms == arm)] for arm in np.unique(arms)]
    if blank[others].all() or any(len(own) >= _FEW_BLANKS and own.all() for own in by_arm):
        raise DataError(f"{cause} {remedy}")
    is_lopsided = blank[others].mean() > max(0.5, 2 * blank[happened].mean())
    if is_lopsided:
        return [Finding(cause, DataWarning, remedy, code="blank_times", subject=(names,))]
    return []


def _refuse_selective_blanks(name: str, blank: Flags, happened: Flags, arms: Ints) -> None:
    """Refuse blank times that go with the event, in an arm or overall, by Fisher's exact test."""
    if not blank.any():
        return
    from scipy.stats import fisher_exact  # slow to import

    for own in (np.ones(len(arms), dtype=bool), *(arms == arm for arm in np.unique(arms))):
        table = np.bincount(2 * happened[own] + blank[own], minlength=4).reshape(2, 2)
        if fisher_exact(table).pvalue < _BLANKS_LEVEL:
            without, with_event = table.sum(axis=1)
            raise DataError(
                f"Blanks in {name!r} depend on the event, so leaving them out would bias the risk. "
                f"{'Overall' if own.all() else 'In one arm'}, it is blank in {table[0, 1]:,} of "
                f"the {counted(without)} with no event, and in "
                f"{table[1, 1]:,} of the {with_event:,} with one. Fill {name!r} with each row's "
                "end of follow-up, as with fillna(), or impute it."
            )


def with_ties(time: Outcome, asked: Floats) -> Outcome:
    """Merge times that differ only by rounding, from each other or from those ``asked`` for."""
    values, positions = np.unique(np.concatenate([asked, time.values]), return_inverse=True)
    own = time.values
    is_float32 = (own % 1).any() and np.array_equal(own, own.clip(max=1e38).astype(np.float32))
    scale = np.maximum(values, np.median(own))
    tolerance = scale * (_FLOAT32_ROUNDING if is_float32 else ROUNDING)
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > tolerance)
    sizes = np.diff(starts, append=len(values))
    # A run of close values is a tie only if its whole width is within the tolerance.
    is_tie = (values[starts + sizes - 1] - values[starts] <= tolerance[starts]).repeat(sizes)
    shared = values[starts]
    run = np.arange(len(starts)).repeat(sizes)
    shared[run[positions[: len(asked)]]] = asked
    tied = np.where(is_tie, shared[run], values)[positions[len(asked) :]]
    # Either side may have been float32 once, which later arithmetic hides. Whole numbers are exact.
    for each in asked:
        is_near = np.abs(own - each) <= _FLOAT32_ROUNDING * each
        tied[is_near & ((own % 1 != 0) | (each % 1 != 0))] = each
    moved = np.count_nonzero(tied != own)
    if not moved:
        return time
    text = (
        f"{time.name!r} differs from another time by rounding in {counted(moved)}; they are tied."
    )
    note = Finding(text, code="tied_times", subject=(time.name,))
    return replace(time, values=tied, notes=(*time.notes, note))


def read_periods(periods: Any, unit: str | None) -> list[tuple[float, float]]:
    """Turn the borders of some periods into each one's start and end."""
    if periods is None:
        return []
    given = in_units("periods", periods, unit)
    is_list = isinstance(given, list) and all(isinstance(each, Real) for each in given)
    if (
        not is_list
        or not 2 <= len(given) <= _MOST_BORDERS
        or not (given[0] >= 0 and (np.diff(given) > 0).all())
    ):
        raise OptionError(
            f"periods takes from 2 to {_MOST_BORDERS} rising times from 0 up, as in [0, 1, "
            f"5]; found {shown(periods)}."
        )
    return list(pairwise(map(float, given)))
