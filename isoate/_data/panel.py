"""Read a panel, or repeated cross-sections: the periods, the units and each unit's cohort."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoate._data.columns.arms import read_treatment
from isoate._data.columns.read import Column
from isoate._data.columns.text import label_notes, numbers_in
from isoate._data.inputs import Inputs
from isoate._data.sample import cluster_columns
from isoate._util.arrays import Flags, Ints
from isoate._util.findings import Finding, counted, listed, shown
from isoate.exceptions import DataError, LimitError

NEVER = 2**40
"""The cohort of a unit that is never treated: later than any period."""
_MOST_PERIODS = 1000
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
        own = _first_periods(inputs, used, periods, time.name, notes)
        cohorts = np.full(len(inputs.index), NEVER)
        cohorts[used] = own
        rows = [used[period == at] for at in range(len(names))]
        return Panel(names, inputs.index, cohorts, rows, np.arange(len(cohorts)), False, notes)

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
    panel = Panel(names, labels, np.full(len(labels), NEVER), list(table), some_row, True, notes)
    status = _status(inputs, used, codes)
    if status is None:
        _set_first_periods(
            panel, codes, _first_periods(inputs, used, periods, time.name, notes), inputs
        )
    else:
        _set_adoption(panel, codes, period, *status, inputs)
    return panel


def _periods(time: Column) -> tuple[Ints, pd.Index]:
    """Number the periods in their order, which text does not have."""
    values = numbers_in(time) if time.is_labels and not time.values.ordered else time.values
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


def _status(inputs: Inputs, used: Ints, codes: Ints) -> tuple[Flags, Flags] | None:
    """Return which rows have a status, and which of those are treated; None for first periods."""
    column, known = _treatment(inputs, used)
    values, levels = pd.factorize(column.values)
    last = np.zeros(codes.max() + 1, dtype=np.intp)
    last[codes[known]] = values
    if len(levels) != 2 or np.array_equal(values, last[codes[known]]):
        return None
    return known, read_treatment(column, inputs.treated)[0]


def _set_adoption(
    panel: Panel, codes: Ints, period: Ints, known: Flags, treated: Flags, inputs: Inputs
) -> None:
    """Give each unit the first period in which its status is on."""
    name, own, when = inputs.treatment.name, codes[known], period[known]
    np.minimum.at(panel.cohorts, own[treated], when[treated])
    if len(off := np.flatnonzero(~treated & (when > panel.cohorts[own]))):
        first = own[off[0]]
        raise DataError(
            f"A unit must stay treated; {name!r} is on for {panel.labels.name} = "
            f"{shown(panel.labels[first])} in {panel.periods[panel.cohorts[first]]}, and off in "
            f"{panel.periods[when[off[0]]]}. In all, that is so of "
            f"{counted(len(set(own[off])), 'unit')}. "
            "Leave them out, or study the effect of ever having been treated."
        )
    # A blank between a status that is off and one that is on hides the period of adoption.
    for unit, at in zip(codes[~known], period[~known], strict=True):
        panel.rows[at][unit] = -1
    if blank := int((~known).sum()):
        panel.notes.append(Finding(f"Dropped {counted(blank)} with no {name!r}."))


def _set_first_periods(panel: Panel, codes: Ints, first: Ints, inputs: Inputs) -> None:
    panel.cohorts[codes] = first
    if len(varying := codes[panel.cohorts[codes] != first]):
        raise DataError(
            f"The treatment {inputs.treatment.name!r} is no 0/1 status, so it must be each unit's "
            f"first treated period; but it varies within {panel.labels.name} = "
            f"{shown(panel.labels[varying[0]])}. Give all of a unit's rows that one period."
        )


def _first_periods(
    inputs: Inputs, used: Ints, periods: pd.Index, time: str, notes: list[Finding]
) -> Ints:
    """Return the first period at or after each row's first treated one."""
    (column, known), name = _treatment(inputs, used), inputs.treatment.name
    forms = _BOTH_FORMS.format(name=name, time=time)
    codes, values = pd.factorize(column.values)
    values = pd.Index(np.asarray(values, dtype=object) if column.is_labels else values)
    numbers = pd.to_numeric(values, errors="coerce") if not column.is_dates else values
    is_never = np.zeros(len(values), dtype=bool)
    if not column.is_dates:
        numbers = np.asarray(numbers, dtype=float)
        # Where blanks mean never and a period is called 0, a 0 is that period.
        is_period = not known.all() and periods.dtype.kind in "fiu" and 0 in periods
        is_never = np.isinf(numbers) | ((numbers == 0) & (not is_period))
        if periods.dtype.kind in "fiub" and np.isfinite(numbers[~is_never]).all():
            values, periods = pd.Index(numbers), periods.astype(float)
        is_flag = set(numbers) <= {0.0, 1.0} or (
            column.is_labels and len(values) == 2 and not values[~is_never].isin(periods).all()
        )
        if is_flag and not (len(periods) == 2 and periods[1] == 1):
            raise DataError(f"{name!r} says who is treated, but not from when. {forms}")
        if is_never.any() and 0 in periods[1:]:
            notes.append(Finding(f"In {name!r}, 0 means never, and not the period {time} = 0."))
    try:
        if isinstance(periods, pd.CategoricalIndex):
            places = periods.get_indexer(values[~is_never])
            if (places < 0).any():
                raise ValueError(f"{listed(values[~is_never][places < 0])} is no period")
        else:
            places = _places(periods, values[~is_never])
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name!r} cannot be read as periods of {time!r} ({error}). {forms}"
        ) from None
    by_value = np.full(len(values), NEVER)
    by_value[~is_never] = places
    found = np.full(len(used), NEVER)
    found[known] = by_value[codes]
    return found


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
