"""Put a panel's periods in order on a grid of steps, and place other dates on that grid.

Event time counts the grid's steps, so a year that is left out still counts. Periods that lie on no
regular grid are one step apart.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoate._data.columns.read import Column, check_finite
from isoate._data.columns.text import as_code, as_number
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import listed, shown
from isoate.exceptions import DataError, LimitError

MOST_PERIODS = 1000

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
YEARS = 1500, 2500  # numbers that may be years
_UNEVEN = 0.15  # tolerance, in steps, for uneven gaps; months differ in length by a tenth
_STRAY = 0.1  # a period with under this share of the median one's rows does not set the grid
_ROUNDED = 0.01  # tolerance, in steps, for rounding, as of months written as 2020.083


@dataclass(frozen=True)
class Periods:
    """The observed periods: their ``names``, and their ``places`` on the grid, from 0.

    ``numbers`` are their values on the user's scale, in days for dates. ``dtype`` is that of the
    user's column.
    """

    names: list[str]
    places: Floats
    numbers: Floats
    dtype: object

    @classmethod
    def of(cls, time: Column) -> tuple["Periods", Ints]:
        """Read a complete column, and return each row's period too."""
        codes, values = pd.factorize(_in_order(time), sort=True)
        values = pd.Index(values)
        if values.dtype.kind == "f":
            check_finite(time.name, values.to_numpy())
        numbers = as_numbers(values, values.dtype)
        if not np.diff(numbers).all():
            raise DataError(
                f"Two periods of {time.name!r} cannot be told apart. If they have many digits, "
                "subtract the first. If a clock was set back, use .dt.tz_convert('UTC')."
            )
        is_new = np.append(True, ~_differ_by_rounding(numbers))[: len(numbers)]
        codes = (is_new.cumsum() - 1)[codes]
        values = values[is_new]
        if len(values) < 2:
            raise DataError(f"A change needs two periods; {time.name!r} has {len(values)} in use.")
        if len(values) > MOST_PERIODS:
            raise LimitError(
                f"There may be at most {MOST_PERIODS:,} periods; {time.name!r} has "
                f"{len(values):,}. Round it to years or quarters."
            )
        numbers = numbers[is_new]
        places = _places(_evenly(numbers, numbers, values.dtype), np.bincount(codes))
        return cls(period_names(values), places, numbers, values.dtype), codes

    @property
    def steps(self) -> Ints:
        """Each period's whole step. A stray period between two counts as the later."""
        return np.ceil(self.places).astype(np.intp)

    @property
    def are_numbers(self) -> bool:
        """Whether the user wrote the periods as plain numbers."""
        return isinstance(self.dtype, np.dtype) and self.dtype.kind in "fiub"

    @property
    def are_years(self) -> bool:
        """Whether those numbers may all be years."""
        return self.are_numbers and bool(YEARS[0] < self.numbers[0] <= self.numbers[-1] < YEARS[1])

    def place(self, numbers: Floats) -> Floats:
        """Return the grid positions of other dates, extrapolating beyond the panel.

        A position within rounding error of a whole step is snapped to it.
        """
        even = _evenly(self.numbers, np.append(self.numbers, numbers), self.dtype)
        ours, theirs = np.split(even, [len(self.numbers)])
        # On an irregular grid, extrapolate by the longest step. That is conservative: it puts a
        # late adoption nearest to the panel.
        lengths = np.diff(ours) / np.diff(self.places)
        is_regular = lengths.max() < (1 + 2 * _UNEVEN) * lengths.min()
        length = np.ptp(ours) / np.ptp(self.places) if is_regular else lengths.max()
        places = np.interp(theirs, ours, self.places)
        places += (theirs - theirs.clip(ours[0], ours[-1])) / length

        tolerance = np.full(len(numbers), 1e-9)
        if self.are_numbers and (self.numbers % 1).any():
            tolerance = (_float32_step(numbers) / length).clip(_ROUNDED, 2 * _UNEVEN)
        elif self.are_numbers:
            tolerance[numbers % 1 != 0] = 1e-6
        # A step with no period has an interpolated date, so widen the tolerance by the unevenness
        # of the steps. Months differ by up to three days where the observed ones may differ by one.
        has_period = np.isin(places.round(), self.places)
        tolerance[~has_period] += min(3 * np.ptp(lengths) / length, _UNEVEN)
        return np.where(np.abs(places - places.round()) <= tolerance, places.round(), places)

    def has_ended(self, numbers: Floats) -> np.ndarray:
        """Tell whether the period before each date has certainly ended by that date.

        A period is taken to last a year at most, so a survey wave ends long before the next begins.
        """
        since = numbers - self.numbers[(self.numbers.searchsorted(numbers) - 1).clip(0)]
        if self.are_numbers:
            return (since >= 1) & self.are_years
        if isinstance(self.dtype, pd.PeriodDtype | pd.CategoricalDtype):
            return since >= 1
        return since >= 365


def _in_order(time: Column) -> pd.Index:
    """Return the rows' periods in a form that sorts, which text does not."""
    values = time.values
    if not time.is_labels:
        return pd.Index(values)
    labels = values.remove_unused_categories()
    if all(_ISO_DATE.fullmatch(str(each)) for each in labels.categories):
        return as_dates(time.name, labels.categories)[labels.codes]  # date objects are text by now
    if values.ordered:
        return pd.CategoricalIndex(values)
    numbers = [as_number(each) for each in labels.categories]
    if None in numbers:
        raise DataError(
            f"Periods need an order; {time.name!r} holds text such as "
            f"{shown(labels.categories[numbers.index(None)])}. Convert dates with "
            "pd.to_datetime(), and give it their format, as in format='%d/%m/%Y'. Convert other "
            "text to numbers, or with pd.PeriodIndex(), or to an ordered category."
        )
    return pd.Index(np.array(numbers)[labels.codes])


def as_dates(name: str, texts: pd.Index) -> pd.Index:
    """Read text such as 2020-01-31."""
    try:
        return pd.Index(np.array(list(map(str, texts)), dtype="datetime64[us]"))
    except ValueError as error:
        raise DataError(
            f"{name!r} must hold dates that exist ({error}). Correct it, or make it a blank with "
            "pd.to_datetime(..., errors='coerce')."
        ) from None


def as_numbers(values: pd.Index, dtype: object) -> Floats:
    """Put values on the scale of periods of some dtype, or raise what pandas does."""
    if isinstance(dtype, pd.CategoricalDtype):
        strays = [each for each in values if each not in dtype.categories]
        if strays:
            raise ValueError(f"{shown(strays[0])} is not among {listed(dtype.categories)}")
        return np.array([dtype.categories.get_loc(each) for each in values], dtype=float)
    if isinstance(dtype, pd.PeriodDtype):
        if values.dtype not in (dtype, object):
            raise TypeError(f"they are {values.dtype}, and the periods {dtype}")
        return values.astype(dtype).asi8.astype(float)
    kind = getattr(dtype, "kind", "")
    if kind == "m":
        return np.asarray(values / pd.Timedelta(days=1), dtype=float)
    if kind == "M":
        return _days(values, getattr(dtype, "tz", None))
    if values.dtype.kind in "fiub":
        return values.to_numpy(float)
    numbers = np.array([as_code(str(each)) for each in values], dtype=float)
    if np.isnan(numbers).any():
        raise ValueError(f"{shown(values[np.isnan(numbers)][0])} is no number")
    return numbers


def period_names(values: pd.Index) -> list[str]:
    """Name some periods as the user wrote them."""
    if values.dtype.kind in "fiub":
        digits = 8 if values.dtype == np.float32 else 12
        return [f"{float(each):.{digits}g}" for each in values]
    if isinstance(values, pd.CategoricalIndex):  # under NumPy 1.24, its cast to text warns
        values = values.categories.take(values.codes)
    return values.astype(str).tolist()


def _days(values: pd.Index, zone: object) -> Floats:
    """Count days from 1970, by the clocks of a time zone."""
    if values.dtype == object and all(_ISO_DATE.fullmatch(str(each)) for each in values):
        values = as_dates("The treatment", values)
    if not isinstance(values, pd.DatetimeIndex):
        raise TypeError("they are no dates")
    if values.tz is not None:
        values = values.tz_convert(zone or values.tz).tz_localize(None)
    return values.to_numpy().astype("datetime64[s]").astype(float) / 86_400


def _float32_step(numbers: Floats) -> Floats:
    return np.abs(numbers) * np.finfo(np.float32).eps


def _differ_by_rounding(numbers: Floats) -> np.ndarray:
    """Mark each gap between sorted periods that is only rounding, as of a copy in float32."""
    gaps = np.diff(numbers)
    is_whole = (numbers[1:] % 1 == 0) & (numbers[:-1] % 1 == 0)
    is_tiny = gaps <= np.maximum(_float32_step(numbers[1:]), 1e-12 * gaps.max(initial=0))
    return is_tiny & ~is_whole & (gaps < _ROUNDED * gaps.max(initial=0))


def _evenly(periods: Floats, numbers: Floats, dtype: object) -> Floats:
    """Convert ``numbers`` to a scale on which consecutive ``periods`` are evenly spaced.

    Trading days skip weekends, and codes such as 201112, 201201 jump at the turn of the year.
    """
    if getattr(dtype, "kind", "") == "M":
        days = np.floor(periods).astype("datetime64[D]")
        if np.diff(periods).min() == 1 and np.is_busday(days).all():  # trading days
            return np.busday_count(days[0], np.floor(numbers).astype("datetime64[D]")) + numbers % 1
        return numbers
    if not isinstance(dtype, np.dtype):
        return numbers
    for spelling in (_as_year_and_part, _as_digits_of_dates):
        found = spelling(periods, numbers)
        if found is not None:
            return found
    return numbers


def _as_year_and_part(periods: Floats, numbers: Floats) -> Floats | None:
    """Read 201104, 20114, 2011.04 or 2011.4 as a year with its quarter, month or week."""
    for factor, base, most in ((1, 100, 53), (1, 10, 4), (100, 100, 12), (10, 10, 4)):
        if np.abs(periods * factor - (periods * factor).round()).max() > _UNEVEN:
            continue
        years, parts = np.divmod((periods * factor).round(), base)
        if not (YEARS[0] < years.min() and years.max() < YEARS[1]):
            continue
        if parts.min() < 1 or parts.max() > most:
            continue
        years, parts = np.divmod((numbers * factor).round(), base)
        largest = parts[(parts <= most) & (years < YEARS[1])].max()
        in_a_year = next((size for size in (2, 3, 4, 12) if largest <= size), 52)
        long_years = np.unique(years[parts == 53])  # only some years have a week 53
        last_parts = in_a_year + np.isin(years, long_years)
        return years * in_a_year + long_years.searchsorted(years) + parts.clip(max=last_parts + 0.5)
    return None


def _as_digits_of_dates(periods: Floats, numbers: Floats) -> Floats | None:
    """Read 20110430 as a date, and count its days."""
    if (periods % 1).any() or not YEARS[0] < periods[0] / 1e4 < periods[-1] / 1e4 < YEARS[1]:
        return None
    years = numbers // 1e4
    months = numbers // 100 % 100
    days = numbers % 100
    if months[: len(periods)].max() > 12 or days[: len(periods)].max() > 31:
        return None
    firsts = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    return firsts.astype("datetime64[D]").astype(float) + days


def _places(numbers: Floats, sizes: Ints) -> Floats:
    """Return each period's position in steps, or 0, 1, 2, ... if the grid is irregular.

    ``sizes`` are the periods' numbers of rows. Only well-filled periods determine the step.
    """
    main = numbers[sizes >= _STRAY * np.median(sizes)]
    gaps = np.diff(main)
    in_turn = np.arange(len(numbers), dtype=float)
    if not len(gaps):
        return in_turn
    step = gaps[gaps < (1 + 2 * _UNEVEN) * gaps.min()].mean()
    steps = (gaps / step).round()
    # The grid is regular if every gap is a whole number of steps, and at least half of the steps
    # have a period.
    if np.abs(gaps / step - steps).max() > _UNEVEN or steps.sum() >= 2 * len(main):
        return in_turn
    places = np.interp(numbers, main, np.append(0, steps.cumsum()))
    places += (numbers - numbers.clip(main[0], main[-1])) / step
    # Snap a sparse period to a nearby step, if no main period occupies it.
    is_free = ~np.isin(places.round(), places[np.isin(numbers, main)])
    snapped = np.where(
        is_free & (np.abs(places - places.round()) < _UNEVEN), places.round(), places
    )
    if (np.diff(snapped) > 0).all():
        places = snapped
    return places - np.ceil(places[0])
