"""The numbers of a paper's Table 1: the user's variables in each arm, before and after."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from isoate._checks.balance import beside_target, by_arm, describe
from isoate._data.columns.read import Column, check_finite, read_column
from isoate._data.columns.text import numbers_in
from isoate._data.formula.coding import labels_of
from isoate._data.formula.gaps import LEVEL
from isoate._data.sample import Sample
from isoate._data.variables import Variable, column_code
from isoate._records.rows import FitArrays
from isoate._util.arrays import Flags, Floats, effective_size, is_zero_one
from isoate._util.types import Level
from isoate.exceptions import DataError, OptionError


@dataclass(frozen=True)
class Characteristic:
    """A variable on the rows in use, with NaN where it is missing.

    A category's values are positions in ``levels``. ``missing`` counts missing values in the
    subset, or among the rows in use if the user's table is no longer held.
    """

    name: str
    values: Floats
    levels: tuple[Level, ...] | None
    missing: int

    @property
    def is_flag(self) -> bool:
        """Whether it is a number that is always 0 or 1."""
        known = self.values[~np.isnan(self.values)]
        return self.levels is None and is_zero_one(known)


@dataclass(frozen=True)
class Groups:
    """The columns of Table 1: treated and controls before matching, and then after.

    ``stages`` are the weights before and after. Imputed ``copies`` are stacked, and counts are
    averaged over them. An external ``target`` population makes a fifth column.
    """

    treated: Flags
    stages: tuple[Floats, Floats]
    estimand: str
    copies: int
    target: Floats | None = None

    @classmethod
    def of(cls, matches: Sequence[FitArrays], estimand: str) -> "Groups":
        """Take the match of each copy."""
        each = [beside_target(x)[1:] for x in matches]
        treated, before, after, target = map(np.concatenate, zip(*each, strict=True))
        has_target = matches[0].sample.with_target is not None
        return cls(treated, (before, after), estimand, len(matches), target if has_target else None)

    def sizes(self) -> list[tuple[int, float]]:
        """Return each group's rows and its effective size."""
        groups = self._split(np.zeros(len(self.treated)))
        return [(round(len(w) / self.copies), effective_size(w) / self.copies) for _, w in groups]

    def means(self, values: Floats) -> list[tuple[float, ...]]:
        """Return each group's mean and standard deviation."""
        return [_mean_and_deviation(*group) for group in self._split(values)]

    def quartiles(self, values: Floats) -> list[tuple[float, ...]]:
        """Return each group's median, and its lower and upper quartile."""
        return [_quartiles(*group) for group in self._split(values)]

    def shares(self, flags: Floats) -> list[tuple[float, ...]]:
        """Return each group's count and weighted percentage; after matching the count is NaN."""
        found: list[tuple[float, ...]] = []
        for at, (values, weights) in enumerate(self._split(flags)):
            share = weights @ values / weights.sum() if len(weights) else np.nan
            count = values.sum() if at not in (2, 3) else np.nan
            found.append((count / self.copies, 100 * share))
        return found

    def differences(self, values: Floats) -> list[float]:
        """Return the standardised differences before and after, among the observed values."""
        known = ~np.isnan(values) & (self.stages[0] > 0)
        if not known.any():
            return [np.nan, np.nan]
        with np.errstate(invalid="ignore"):
            stages = [by_arm(each[known], self.treated[known]) for each in self.stages]
        return describe(values[known], stages, self.estimand, with_ks=False)[2::5]

    def _split(self, values: Floats) -> list[tuple[Floats, Floats]]:
        groups = [each * arm for each in self.stages for arm in (self.treated, ~self.treated)]
        if self.target is not None:
            groups.append(self.target)
        is_known = ~np.isnan(values)
        return [(values[is_known & (own > 0)], own[is_known & (own > 0)]) for own in groups]


def model_characteristics(sample: Sample) -> tuple[list[Characteristic], list[str]]:
    """Return the columns that the model read, and the names of its dates, which have no mean."""
    encoder = sample.encoder
    dates = []
    found: dict[str, Characteristic] = {}
    flags = {fill.flag for fill in encoder.fills.values()}
    categories = {each.code for each in sample.variables if each.levels}
    numbers = {each.code for each in sample.variables if not each.levels}
    for key, column in encoder.columns.items():
        code = column_code(str(key))
        fill = encoder.fills.get(key)
        if column.is_dates and code not in categories:
            derived = [each for each in sample.variables if str(key) in each.sources]
            found |= {each.name: _of_variable(sample, each) for each in derived}
            dates += [] if derived else [str(key)]
        elif key not in flags:
            gaps = encoder.columns[fill.flag].values == 1 if fill and fill.flag else column.missing
            is_category = code in categories or (column.is_labels and code not in numbers)
            values, levels = _coded(column, gaps, is_category)
            unseen = values == levels.index(LEVEL) if fill and levels and LEVEL in levels else gaps
            found[str(key)] = Characteristic(str(key), values, levels, _gaps(sample, key, unseen))
    others = [] if encoder.columns else list(sample.variables)
    for variable in [*others, *(sample.exact.variables if sample.exact else ())]:
        found.setdefault(variable.name, _of_variable(sample, variable))
    return list(found.values()), dates


def further_characteristic(sample: Sample, key: Hashable, is_category: bool) -> Characteristic:
    """Read another column of the user's table."""
    if sample.source is None:
        raise OptionError(
            f"This result holds only its model's covariates, so it cannot show {key!r}: it was "
            "loaded, or fitted on arrays. Match again on the table."
        )
    given = read_column(str(key), sample.source.column(key))
    if given.is_dates and not is_category:
        raise DataError(f"{key!r} must be a number or a category; found dates. Convert it first.")
    numbers = sample.rows.numbers
    used = given.take(numbers[numbers < len(sample.rows.given)])  # a target's rows come after
    values, levels = _coded(
        used, used.missing, is_category or (used.is_labels and not used.is_text)
    )
    values = np.append(values, np.full(len(numbers) - len(values), np.nan))
    return Characteristic(str(key), values, levels, int(given.take(sample.subset).missing.sum()))


def stacked(copies: Sequence[Characteristic]) -> Characteristic:
    """Join a variable's imputed copies, whose levels may differ."""
    first = copies[0]
    if first.levels is None:
        return replace(first, values=np.concatenate([each.values for each in copies]))
    levels = tuple(dict.fromkeys(level for each in copies for level in each.levels or ()))
    values = []
    for each in copies:
        places = np.array([*map(levels.index, each.levels or ()), np.nan])
        values.append(places[np.nan_to_num(each.values, nan=-1).astype(np.intp)])
    return replace(first, values=np.concatenate(values), levels=levels)


def as_category(each: Characteristic) -> Characteristic:
    """Take each value of a number as a level."""
    if each.levels is not None:
        return each
    gaps = np.isnan(each.values)
    return Characteristic(
        each.name, *_coded(Column(each.name, each.values, gaps), gaps, True), each.missing
    )


def _coded(
    column: Column, gaps: Flags, is_category: bool
) -> tuple[Floats, tuple[Level, ...] | None]:
    known = column.take(np.flatnonzero(~gaps))
    values = np.full(len(gaps), np.nan)
    numbers = numbers_in(known) if known.is_labels and not is_category else known.values
    if (is_category or numbers is None) and known.values.dtype != bool:
        labels: pd.Categorical = labels_of(known).remove_unused_categories()
        values[~gaps] = labels.codes
        return values, tuple(labels.categories.tolist())
    values[~gaps] = numbers
    check_finite(column.name, values[~gaps])
    return values, None


def _of_variable(sample: Sample, variable: Variable) -> Characteristic:
    sources = variable.sources or (variable.name,)
    missing = max(_gaps(sample, key, np.zeros(0, dtype=bool)) for key in sources)
    return Characteristic(variable.name, variable.values.astype(float), variable.levels, missing)


def _gaps(sample: Sample, key: Hashable, in_use: Flags) -> int:
    """Count a column's missing values in the user's table, or failing that in ``in_use``."""
    found = None if sample.source is None else sample.source.find(key)
    if sample.source is None or found is None:
        return int(in_use.sum())
    return int(read_column(str(key), sample.source.column(found)).take(sample.subset).missing.sum())


def _mean_and_deviation(values: Floats, weights: Floats) -> tuple[float, ...]:
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    return np.average(values, weights=weights), np.sqrt(np.cov(values, aweights=weights))


def _quartiles(values: Floats, weights: Floats) -> tuple[float, ...]:
    if not len(values):
        return (np.nan,) * 3
    order = values.argsort()
    below = weights[order].cumsum() / weights.sum()
    # Where a share falls on a step, the two values beside it are averaged, as in Stata.
    shares = (0.5, 0.25, 0.75)
    return tuple(values[order[below.searchsorted([q - 1e-10, q + 1e-10])]].mean() for q in shares)
