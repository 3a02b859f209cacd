"""Read a panel, or repeated cross-sections: the periods, the units and each unit's cohort."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoate._data.columns.arms import read_treatment
from isoate._data.columns.read import Column
from isoate._data.columns.text import as_code, label_notes, numbers_in
from isoate._data.inputs import Inputs
from isoate._data.sample import cluster_columns
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding, counted, shown
from isoate.exceptions import DataError, DataWarning, LimitError

NEVER = 2**40
"""The cohort of a unit that is never treated: later than any period."""
_MOST_PERIODS = 1000
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_BOTH_FORMS = (
    "The treatment is either each row's status, as in I({name} * ({time} >= start)), or the "
    "unit's first treated period, as in I({name} * start), with 0 or a blank for never."
)


@dataclass(frozen=True)
class Panel:
    """Periods and cohorts are counted from 0. In repeated cross-sections, each row is a unit.

    ``rows`` has a line for each period, with each unit's row in the data, or -1; or for repeated
    cross-sections, the period's rows. ``some_row`` is a row of each unit.
    """

    periods: list[str]
    labels: pd.Index
    cohorts: Ints
    rows: list[Ints]
    some_row: Ints
    follows_units: bool
    notes: list[Finding]


def read_panel(inputs: Inputs, unit: Column | None, time: Column) -> Panel:
    """Read the rows of the subset that have a unit and a period."""
    used = np.arange(len(inputs.index)) if inputs.subset is None else inputs.subset
    notes = (
        []
        if inputs.subset is None
        else [Finding(f"subset leaves out {counted(len(inputs.index) - len(used))}.")]
    )
    for column in filter(None, (time, unit)):
        if blank := int(column.missing[used].sum()):
            if inputs.missing == "raise":
                raise DataError(f"Rows must be complete; {column.name!r} is missing in {blank:,}.")
            notes.append(Finding(f"Dropped {counted(blank)} with no {column.name!r}."))
            used = used[~column.missing[used]]
    period, periods = _periods(time.take(used))
    names = _period_names(periods)
    if unit is None:
        own, on_cohorts = _first_periods(inputs, used, periods, time.name)
        cohorts = np.full(len(inputs.index), NEVER)
        cohorts[used] = own
        rows = [used[period == at] for at in range(len(names))]
        return Panel(
            names, inputs.index, cohorts, rows, np.arange(len(cohorts)), False, notes + on_cohorts
        )

    codes, labels = pd.factorize(unit.take(used).values, sort=True)
    labels, notes = (
        pd.Index(np.asarray(labels), name=unit.name),
        notes + label_notes(unit.take(used)),
    )
    table = np.full((len(names), len(labels)), -1)
    table[period, codes] = used
    if len(twice := np.flatnonzero(table[period, codes] != used)):
        raise DataError(
            f"A unit may have one row in each period; {unit.name} = "
            f"{shown(labels[codes[twice[0]]])} "
            f"has several in {time.name} = {names[period[twice[0]]]}, and {counted(len(twice))} in "
            "all are repeats. Drop or combine them; for repeated cross-sections, leave out unit=."
        )
    some_row = table.max(axis=0)
    for column in filter(
        None, (*cluster_columns(inputs.columns), inputs.columns.get("survey_strata"))
    ):
        known = ~column.missing[used]
        some_row[codes[known]] = used[known]
        values = pd.factorize(column.values)[0]
        if len(moved := codes[known & (values[used] != values[some_row[codes]])]):
            raise DataError(
                f"Each unit's change over time needs one cluster; {column.name!r} varies within "
                f"{unit.name} = {shown(labels[moved[0]])}. Cluster on what is fixed for a unit."
            )
    if (status := _status(inputs, used, codes)) is not None:
        cohorts, on_cohorts = _adoption(table, status, labels, names, inputs.treatment.name)
    else:
        first, on_cohorts = _first_periods(inputs, used, periods, time.name)
        cohorts = np.full(len(labels), NEVER)
        cohorts[codes] = first
        if len(varying := codes[cohorts[codes] != first]):
            raise DataError(
                f"The treatment {inputs.treatment.name!r} is no 0/1 status, so it must be each "
                f"unit's first treated period; but it varies within {unit.name} = "
                f"{shown(labels[varying[0]])}. Give all of a unit's rows that one period."
            )
    return Panel(names, labels, cohorts, list(table), some_row, True, notes + on_cohorts)


def _periods(time: Column) -> tuple[Ints, pd.Index]:
    """Number the periods in their order, which text does not have."""
    values = time.values
    if time.is_labels and all(_ISO_DATE.fullmatch(str(each)) for each in values.categories):
        values = pd.to_datetime(values.categories)[values.codes]  # date objects are read as text
    elif time.is_labels and not values.ordered:
        values = numbers_in(time)
    if values is None:
        raise DataError(
            f"Periods need an order; {time.name!r} holds text such as {shown(time.values[0])}. "
            "Convert it with pd.to_datetime(), pd.PeriodIndex(), or an ordered category."
        )
    codes, periods = pd.factorize(values, sort=True)
    if len(periods) < 2:
        raise DataError(f"A change needs two periods; {time.name!r} has {len(periods)} in use.")
    if len(periods) > _MOST_PERIODS:
        raise LimitError(
            f"There may be at most {_MOST_PERIODS:,} periods; {time.name!r} has {len(periods):,}. "
            "Round it to years or quarters."
        )
    return codes, pd.Index(periods)


def _period_names(periods: pd.Index) -> list[str]:
    if periods.dtype.kind in "fiub":
        return [f"{float(each):.12g}" for each in periods]
    return periods.astype(str).tolist()


def _treatment(inputs: Inputs, used: Ints) -> tuple[Column, Flags]:
    """Return the treatment where it is known, and which of the rows those are."""
    known = ~np.any([each.missing[used] for each in inputs.treatment.columns.values()], axis=0)
    return inputs.treatment.on(used[known]), known


def _status(inputs: Inputs, used: Ints, codes: Ints) -> Ints | None:
    """Return each row's status as 0, 1 or -1 for unknown; None if it is no status."""
    column, known = _treatment(inputs, used)
    values, levels = pd.factorize(column.values)
    last = np.zeros(codes.max() + 1, dtype=np.intp)
    last[codes[known]] = values
    if len(levels) != 2 or np.array_equal(values, last[codes[known]]):
        return None
    # Each level is read from a row of its own, twice, since one treated row is enough here.
    examples = np.unique(values, return_index=True)[1].repeat(2)
    status = np.full(len(inputs.index), -1)
    status[used[known]] = read_treatment(column.take(examples), inputs.treated)[0][::2][values]
    return status


def _adoption(
    table: Ints, status: Ints, labels: pd.Index, periods: list[str], name: str
) -> tuple[Ints, list[Finding]]:
    """Return the first period in which each unit's status is on. A row's ``status`` may be -1."""
    by_period = np.where(table >= 0, status[table], -1)
    is_on, is_off = by_period == 1, by_period == 0
    cohorts = np.where(is_on.any(axis=0), is_on.argmax(axis=0), NEVER)
    relapses = is_off & (np.arange(len(table))[:, None] > cohorts)
    if len(units := np.flatnonzero(relapses.any(axis=0))):
        first = units[0]
        raise DataError(
            f"A unit must stay treated; {name!r} is on for {labels.name} = "
            f"{shown(labels[first])} in "
            f"{periods[cohorts[first]]}, and off in {periods[relapses[:, first].argmax()]}. "
            "In all, "
            f"that is so of {counted(len(units), 'unit')}. Leave them out, or study the effect of "
            "ever having been treated."
        )
    notes = []
    if blank := int(np.sum((table >= 0) & (by_period < 0))):
        cause = f"Dropped {counted(blank)} with no {name!r}."
        is_all_blank = ((table >= 0).any(axis=0) & (by_period < 0).all(axis=0)).any()
        remedy = "If a blank means untreated, fill it with 0."
        notes.append(Finding(cause, DataWarning, remedy) if is_all_blank else Finding(cause))
    table[by_period < 0] = -1
    adopters = np.flatnonzero((cohorts > 0) & (cohorts < NEVER))
    if len(unseen := adopters[~is_off[cohorts[adopters] - 1, adopters]]):
        text = (
            f"Dropped {counted(len(unseen), 'unit')} not seen in the period before the first with "
            f"{name!r} on."
        )
        notes.append(Finding(f"{text} When they adopted is unknown."))
        table[:, unseen] = -1
    return np.where((table >= 0).any(axis=0), cohorts, NEVER), notes


def _first_periods(
    inputs: Inputs, used: Ints, periods: pd.Index, time: str
) -> tuple[Ints, list[Finding]]:
    """Return the first period at or after each row's first treated one."""
    (column, known), name = _treatment(inputs, used), inputs.treatment.name
    forms = _BOTH_FORMS.format(name=name, time=time)
    codes, values = pd.factorize(column.values)
    values = pd.Index(np.asarray(values, dtype=object) if column.is_labels else values)
    numbers = np.array(
        [np.nan if column.is_dates else as_code(each) for each in values], dtype=float
    )
    # With the periods 0 and 1 alone, a flag for the treated group is its first period too.
    is_flag = 1 in numbers and set(numbers) <= {0, 1} and list(periods[1:]) != [1]
    if is_flag or inputs.treated is not None:
        raise DataError(f"{name!r} says who is treated, but not from when. {forms}")
    is_never, notes = _never(numbers, periods, not known.all(), name, inputs.missing)
    try:
        if isinstance(periods, pd.CategoricalIndex):
            places = np.array([periods.get_loc(each) for each in values[~is_never]], dtype=int)
        else:
            if periods.dtype.kind in "fiub":
                if np.isnan(numbers).any():
                    raise ValueError("they are not numbers")
                values, periods = pd.Index(numbers), periods.astype(float)
            starts = values[~is_never]
            starts = starts.astype(periods.dtype) if column.is_labels else starts
            places = _places(periods, starts)
            notes += _between_periods(periods, starts, places, name)
    except (TypeError, ValueError, KeyError) as error:
        raise DataError(
            f"{name!r} cannot be read as periods of {time!r} ({error}). {forms}"
        ) from None
    by_value, found = np.full(len(values), NEVER), np.full(len(used), NEVER)
    by_value[~is_never] = places
    found[known] = by_value[codes]
    return found, notes


def _never(
    numbers: Floats, periods: pd.Index, has_blanks: bool, name: str, missing: str
) -> tuple[Flags, list[Finding]]:
    """Mark the values that mean never. Where blanks occur too, one may mean something else."""
    is_zero, is_period = numbers == 0, periods.dtype.kind in "fiu" and 0 in periods[1:]
    notes = []
    if is_zero.any() and has_blanks:
        reading = (
            "Blanks count as never treated, and 0 as a period"
            if is_period
            else "Both count as never treated"
        )
        cause = f"{name!r} has zeros and blanks. {reading}."
        remedy = "If a blank means unknown, leave those out with subset=. Write never as np.inf."
        if missing == "raise":
            raise DataError(f"{cause} {remedy}")
        notes.append(Finding(cause, DataWarning, remedy))
    elif is_zero.any() and is_period and not np.isinf(numbers).any():
        notes.append(Finding(f"In {name!r}, 0 means never, and not the period 0."))
    has_other_word = has_blanks or np.isinf(numbers).any()
    return np.isinf(numbers) | (is_zero & (not (is_period and has_other_word))), notes


def _between_periods(periods: pd.Index, starts: pd.Index, places: Ints, name: str) -> list[Finding]:
    """Say where adoptions between two periods are put. The earlier may be treated in part."""
    between = np.flatnonzero((places > 0) & (places < len(periods)) & ~starts.isin(periods))
    if not len(between):
        return []
    example, names = starts[between[:1]], _period_names(periods)
    later = places[between[0]]
    cause = (
        f"{name!r} has values between two periods. {_period_names(example)[0]}, for one, "
        "counts from "
        f"{names[later]}, and {names[later - 1]} is its untreated base."
    )
    # A whole year between two survey years lies in neither.
    if periods.dtype.kind == "f" and not (starts[between] % 1).any():
        return [Finding(cause)]
    return [Finding(cause, DataWarning, "If the base is treated in part, pass anticipation=1.")]


def _places(periods: pd.Index, values: pd.Index) -> Ints:
    """Find the first period at or after each value. Past the last, periods go on at its pace."""
    places = np.asarray(periods.searchsorted(values))
    if (is_late := places == len(periods)).any():
        ends, late = periods[-2:], values[is_late]
        if isinstance(periods, pd.PeriodIndex):
            ends, late = ends.asi8, pd.PeriodIndex(late).asi8
        steps = np.asarray((late - ends[1]) / (ends[1] - ends[0]), dtype=float)
        places[is_late] += (steps.round() - 1).clip(0, _MOST_PERIODS).astype(int)
    return places
