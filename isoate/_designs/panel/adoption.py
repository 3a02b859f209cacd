"""Read when each unit is first treated, from a 0/1 status or from a column of first periods."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from isoate._data.build import read_treatment
from isoate._data.columns.read import Column
from isoate._data.columns.text import as_code
from isoate._data.inputs import Inputs
from isoate._designs.panel.periods import MOST_PERIODS, YEARS, Periods, as_numbers, period_names
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding, counted, listed, shown
from isoate.exceptions import DataError, DataWarning, OptionError

NEVER = 2**40
"""The cohort of a unit that is never treated: later than any period."""

_BOTH_FORMS = (
    "The treatment is either each row's status, as in I({name} * ({time} >= start)), or the "
    "unit's first treated period, as in I({name} * start), with 0 or a blank for never."
)
# Dates that a zero turns into in Excel, SQL Server, Stata or SAS, and Unix; in days from 1970.
_ZERO_DAYS = -25569, -25568, -25567, -3653, 0
# An ambiguous value is read as a date if the rows that clearly mean "never" number at least this
# share of its own rows. Fewer could be errors of data entry.
_ENOUGH_NEVER = 0.25


class Adoption(NamedTuple):
    """Each unit's (or row's) first treated step, and its last certainly untreated step.

    The two are adjacent, unless adoption falls within a period, which is then partly treated.
    ``names`` label the cohorts whose step is not a period of the data.
    """

    cohorts: Ints
    untreated_to: Ints
    names: dict[int, str]
    notes: list[Finding]


def read_status(inputs: Inputs, used: Ints, units: Ints) -> Ints | None:
    """Read the treatment as a status: 0, 1, or -1 if missing.

    Return None unless it has two levels and changes within some unit.
    """
    column, known = _treatment(inputs, used)
    values, levels = pd.factorize(column.values)
    last = np.zeros(units.max() + 1, dtype=np.intp)
    last[units[known]] = values
    if len(levels) != 2 or np.array_equal(values, last[units[known]]):
        return None
    # `read_treatment` decides which level is treated, but needs two rows in each arm. A panel may
    # have just one treated row, so pass an example of each level twice.
    examples = np.unique(values, return_index=True)[1].repeat(2)
    status = np.full(len(used), -1)
    status[known] = read_treatment(column.take(examples), inputs.treated)[0][::2][values]
    return status


def from_status(
    status: Ints,
    units: Ints,
    period: Ints,
    labels: pd.Index,
    periods: Periods,
    name: str,
    reversal: str,
) -> tuple[Adoption, Flags]:
    """Find each unit's first treated period, and mark the rows to keep.

    ``status``, ``units`` and ``period`` have one entry per row. ``reversal`` says what to do with a
    unit whose treatment switches off.
    """
    first = np.full(len(labels), NEVER)
    np.minimum.at(first, units[status == 1], period[status == 1])
    reversals = np.flatnonzero((status == 0) & (period > first[units]))
    n_reversed = counted(len(set(units[reversals])), "unit")
    if len(reversals) and reversal == "raise":
        row = reversals[np.lexsort((period[reversals], units[reversals]))[0]]
        raise DataError(
            f"A unit must stay treated; {name!r} is on for {labels.name} = "
            f"{shown(labels[units[row]])} in {periods.names[first[units[row]]]}, and off in "
            f"{periods.names[period[row]]}. In all, that is so of {n_reversed}. Pass "
            "reversal='censor' to follow each until it switches off, or reversal='keep' for the "
            "effect of having started."
        )
    notes = []
    is_kept = status >= 0
    if len(reversals) and reversal == "censor":
        ends = np.full(len(labels), NEVER)
        np.minimum.at(ends, units[reversals], period[reversals])
        is_kept &= period < ends[units]
        left_out = counted(np.count_nonzero(period >= ends[units]))
        text = (
            f"Treatment switches off in {n_reversed}. Their {left_out} from then on are left out."
        )
        notes.append(Finding(text, code="reversals_censored"))
    elif len(reversals):
        text = f"Treatment switches off in {n_reversed}, so the effect is that of having started."
        notes.append(Finding(text, code="reversals_kept"))
    blank = np.count_nonzero(status < 0)
    if blank:
        cause = f"Dropped {counted(blank)} with no {name!r}."
        is_all_blank = not np.bincount(units[status >= 0], minlength=len(labels)).all()
        remedy = "If a blank means untreated, fill it with 0."
        notes.append(
            Finding(cause, DataWarning, remedy, code="no_treatment", subject=(name,))
            if is_all_blank
            else Finding(cause, code="no_treatment", subject=(name,))
        )
    is_treated = first < NEVER
    cohorts = np.where(is_treated, periods.steps[first * is_treated], NEVER)
    return Adoption(cohorts, cohorts - 1, {}, notes), is_kept


def from_first_periods(
    inputs: Inputs, used: Ints, periods: Periods, time: str, never: Any
) -> tuple[Adoption, Flags]:
    """Read each row's first treated period. Also mark the rows for which it is known."""
    name = inputs.treatment.name
    forms = _BOTH_FORMS.format(name=name, time=time)
    column, is_filled = _treatment(inputs, used)
    codes, values = pd.factorize(column.values)
    values = pd.Index(np.asarray(values), dtype=object) if column.is_labels else pd.Index(values)
    as_floats = np.array([np.nan if column.is_dates else as_code(x) for x in values], dtype=float)
    # With the periods 0 and 1 alone, a flag for the treated group is its first period too.
    is_flag = 1 in as_floats and set(as_floats) <= {0, 1} and never is None
    if (is_flag and periods.names[1:] != ["1"]) or inputs.treated is not None:
        raise DataError(f"{name!r} says who is treated, but not from when. {forms}")

    is_never, blank_is_never = _named_never(values, as_floats, never, name)
    is_zero = (as_floats == 0) & ~is_never & (never is None)
    is_date = ~is_never & ~(is_zero & (is_flag or not _may_be_zero(periods)))
    try:
        numbers = as_numbers(values[is_date], periods.dtype) if is_date.any() else np.empty(0)
    except (TypeError, ValueError, KeyError) as error:
        raise DataError(
            f"{name!r} cannot be read as periods of {time!r} ({error}). {forms} Name any other "
            "code for never with never=."
        ) from None
    places = periods.place(numbers)
    notes = []
    if never is None:
        sizes = np.bincount(codes)[is_date]
        n_never = len(used) - sizes[~_is_far(places, periods)].sum()
        is_outnumbered = n_never < _ENOUGH_NEVER * sizes
        _refuse_unclear_never(values[is_date], numbers, places, periods, is_outnumbered, name)
        if is_zero.any() and not is_filled.all():
            notes += _zeros_and_blanks(name, bool(is_date[is_zero].any()), inputs.missing)

    places = places.clip(-MOST_PERIODS, periods.places[-1] + 2 * MOST_PERIODS)
    steps = np.ceil(places).astype(np.intp)
    # A period may be labelled by its start, so an adoption after that date may fall inside it.
    is_inside = (places % 1 != 0) & ~periods.has_ended(numbers)
    _refuse_no_base(places, is_inside, periods, name)
    notes += _between_periods(values[is_date], places, is_inside, periods, name)
    names = dict(zip(steps.tolist(), period_names(values[is_date]), strict=True))

    by_value = np.full((2, len(values)), NEVER)
    by_value[:, is_date] = steps, steps - 1 - is_inside
    found = np.full((2, len(used)), NEVER)
    found[:, is_filled] = by_value[:, codes]
    is_known = is_filled | blank_is_never
    n_unknown = np.count_nonzero(~is_known)
    if n_unknown:
        if inputs.missing == "raise":
            raise DataError(f"Rows must be complete; {name!r} is missing in {n_unknown:,}.")
        notes.append(
            Finding(
                f"Dropped {counted(n_unknown)} with no {name!r}.",
                code="no_treatment",
                subject=(name,),
            )
        )
    return Adoption(found[0], found[1], names, notes), is_known


def _treatment(inputs: Inputs, used: Ints) -> tuple[Column, Flags]:
    """Return the treatment's non-missing values, and a mask of their rows."""
    known = ~np.any([each.missing[used] for each in inputs.treatment.columns.values()], axis=0)
    return inputs.treatment.on(used[known]), known


def _named_never(values: pd.Index, as_floats: Floats, never: Any, name: str) -> tuple[Flags, bool]:
    """Mark infinity and the codes of the option ``never``, and say whether blanks mean never."""
    is_never = np.isposinf(as_floats) | values.astype(str).str.fullmatch(r"(?i)\+?inf(inity)?")
    if never is None:
        return is_never, True
    codes = [never] if isinstance(never, str) or not np.iterable(never) else list(never)
    for code in (each for each in codes if not pd.isna(each) and each != np.inf):
        is_code = values.astype(str) == str(code)
        if isinstance(values, pd.DatetimeIndex):
            is_code |= values.astype(str).str.startswith(str(code)[:10]) & (len(str(code)) >= 10)
        else:
            is_code |= as_floats == as_code(str(code))
        if not is_code.any():
            known = listed(sorted(period_names(values)), 12, quote=False)
            raise OptionError(f"never must be a value of {name!r}, {known}; found {shown(code)}.")
        is_never |= is_code
    return is_never, any(pd.isna(each) for each in codes)


def _may_be_zero(periods: Periods) -> bool:
    """Tell whether 0 is a period, or lies between two."""
    if periods.are_numbers:
        return bool(periods.numbers[0] <= 0 <= periods.numbers[-1])
    return "0" in periods.names


def _is_far(places: Floats, periods: Periods) -> Flags:
    """Mark dates more than one panel length after its end, which are codes such as 9999."""
    return places > 2 * periods.places[-1] + 1


def _refuse_unclear_never(
    values: pd.Index,
    numbers: Floats,
    places: Floats,
    periods: Periods,
    may_be_never: Flags,
    name: str,
) -> None:
    """Refuse a value that could be either a period or a code for "never treated".

    An impossible date is always refused. Zero, or a date long before the panel, is refused only
    where ``may_be_never``: few other rows are coded as never treated.
    """
    names = np.array(period_names(values))
    if "0" in names[may_be_never]:
        raise DataError(
            f"In {name!r}, 0 may mean never treated, or treated from the period 0. Pass never=0 "
            "for the first, or never=np.inf for the second. If blanks mean never, add np.nan, as "
            "in never=[np.inf, np.nan]."
        )
    is_code = may_be_never & (places < -periods.places[-1] - 1)
    if periods.are_numbers and periods.numbers[0] >= 0:
        is_code |= (numbers < 0) | (periods.are_years & (numbers < YEARS[0]))
    elif getattr(periods.dtype, "kind", "") == "M":
        is_code |= np.isin(numbers, _ZERO_DAYS) & (places < 0)
    if is_code.any():
        code = names[is_code][numbers[is_code].argmin()]
        typed = code if periods.are_numbers else repr(str(code))
        raise DataError(
            f"In {name!r}, {code} lies before the first period, {periods.names[0]}, and may mean "
            f"never treated. If it does, pass never={typed}. If those units are treated "
            "throughout, pass never=np.inf. List any other code for never too, such as 0 or np.nan."
        )


def _refuse_no_base(places: Floats, is_inside: Flags, periods: Periods, name: str) -> None:
    """Refuse a panel whose adoptions may all lie inside the first period, leaving no base."""
    in_panel = (places > 0) & (places <= periods.places[-1])
    if in_panel.any() and (is_inside & (places < 1))[in_panel].all():
        raise DataError(
            f"{name!r} falls between {periods.names[0]} and {periods.names[1]}. If the first of "
            "those stands for a span of time, it is treated in part, and no period is left as a "
            "base. If it was over before the treatment began, give the treatment as a 0/1 status, "
            f"or date it {periods.names[1]}."
        )


def _zeros_and_blanks(name: str, zero_is_period: bool, missing: str) -> list[Finding]:
    """Say how zeros are read beside blanks. If both mean never, a blank may mean unknown."""
    if zero_is_period:
        return [Finding(f"In {name!r}, blanks count as never treated, and 0 as a period.")]
    cause = f"{name!r} has zeros and blanks, and both count as never treated."
    remedy = "If a blank means unknown, pass never=0; if not, never=[0, np.nan]."
    if missing == "raise":
        raise DataError(f"{cause} {remedy}")
    return [Finding(cause, DataWarning, remedy)]


def _between_periods(
    values: pd.Index, places: Floats, is_inside: Flags, periods: Periods, name: str
) -> list[Finding]:
    """Say where the adoptions between two periods are put."""
    is_between = (places % 1 != 0) & (places > 0) & (places < periods.places[-1])
    if not is_between.any():
        return []
    rule = "The earlier is its base"
    if is_inside[is_between].any():
        rule = "The earlier may be treated in part, so it is left out, and the base moves back"
    text = (
        f"{name!r} has values between two periods. Such a cohort counts from the later one. {rule}"
    )
    example = period_names(values[is_between][:1])[0]
    return [Finding(f"{text}. One of them is {example}.", anonymous=f"{text}.")]
