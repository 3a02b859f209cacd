"""What inference needs to know of a statistic, and the sampling units that several share."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from isoate._data.sample import EstimationData, Rows, Units
from isoate._data.stand_ins import StandIns
from isoate._inference.covariance import Influence, stacked_biases
from isoate._inference.options import FitOptions
from isoate._inference.units import with_small_strata_joined
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import Finding
from isoate.exceptions import OptionError

_NO_TWO_WAY_DRAWS = "No bootstrap resamples two ways of clustering at once"


class Refit(NamedTuple):
    """How to compute a statistic again on a resample. It goes to other processes, so must pickle.

    Attributes
    ----------
    data : EstimationData
        The rows to resample.
    rematch : callable
        Weights the rows of a resample.
    statistic : callable
        Takes what ``rematch`` returns, and gives the statistic's values.
    n_extra : int
        Auxiliary values that follow them in each draw, such as a curve's points.
    """

    data: EstimationData
    rematch: Callable[[EstimationData], Any]
    statistic: Callable[[Any], Floats]
    n_extra: int = 0


@dataclass(frozen=True)
class Statistic:
    """A vector of k numbers that is estimated from n rows.

    Attributes
    ----------
    values : ndarray, shape (k,)
    rows, units
        The rows in use, and their sampling units.
    influence : Influence, optional
        Without it, the analytic covariance is ``covariance``, or else unknown.
    refit : Refit, optional
        Without it, a bootstrap draw is the linear approximation by the influence values.
    match : hashable
        Statistics with the same key come from one match. They share its rows and its biases, and
        each resample is matched once for all of them. By default, the key is a new one.
    covariance : ndarray, shape (k, k), optional
    stand_ins : StandIns, optional
        Set by `in_population`, for the draws, which estimate these weights again.
    """

    values: Floats
    rows: Rows
    units: Units
    influence: Influence | None = None
    refit: Refit | None = None
    match: Hashable = field(default_factory=object)
    covariance: Floats | None = None
    stand_ins: StandIns | None = None

    def in_population(self) -> "Statistic":
        """Add the rows that lack an outcome, or a target's rows, which add to the variance."""
        stand_ins = self.units.stand_ins
        if stand_ins is None:
            return self
        return replace(
            self,
            rows=stand_ins.rows,
            units=stand_ins.units,
            influence=self.influence and self.influence.in_population(stand_ins),
            stand_ins=stand_ins,
        )


UnitsOf = Callable[[Ints], Units]
"""Numbers the sampling units of some rows. Statistics from different matches need it."""

Places = Mapping[Hashable, Ints | None]
"""For each match, the positions of its rows among those of all matches. None is all of them."""


@dataclass(frozen=True)
class Stack:
    """Several ``statistics`` as one vector, on the sampling ``units`` that they share.

    Each is on its whole population. ``notes`` say if small exact strata became the units.
    """

    statistics: Sequence[Statistic]
    units: Units
    places: Places
    notes: Sequence[Finding]

    @classmethod
    def of(cls, statistics: Sequence[Statistic], units_of: UnitsOf | None = None) -> "Stack":
        """Find the units that the statistics' joint variance comes from."""
        statistics = [each.in_population() for each in statistics]
        _, sampled, places = common_rows(statistics, units_of)
        assignments = {x.match: x.influence.assignment for x in statistics if x.influence}
        units = with_small_strata_joined(
            sampled, [(places[match], each) for match, each in assignments.items()]
        )
        text = (
            "An exact stratum with a single unit in an arm, such as a pair, counts as one sampling "
            f"unit. The errors come from {units.count:,} such units."
        )
        return cls(
            statistics,
            units,
            places,
            [] if units is sampled else [Finding(text, code="strata_as_units")],
        )

    @property
    def values(self) -> Floats:
        """All the statistics' values, in order."""
        return np.concatenate([each.values for each in self.statistics])

    @property
    def influences(self) -> list[Influence]:
        """The influence of each statistic that has one, placed among the rows of the units."""
        return _placed(self.statistics, self.places)

    def biases(self) -> list[tuple[Ints, Floats]]:
        """Return, for each match that has biases, its values' positions and their biases."""
        positions: dict[Hashable, list[int]] = defaultdict(list)
        influences: dict[Hashable, list[Influence]] = defaultdict(list)
        start = 0
        for each in self.statistics:
            stop = start + len(each.values)
            if each.influence and each.influence.biases is not None:
                positions[each.match].extend(range(start, stop))
                influences[each.match].append(each.influence)
            start = stop
        return [(np.array(positions[match]), stacked_biases(x)) for match, x in influences.items()]

    def feasible(self, options: FitOptions) -> tuple[FitOptions, list[Finding]]:
        """Return the options without draws if the rows are clustered two ways, and say so."""
        if not (self.units.crossed and options.n_boot):
            return options, []
        if options.cov_type == "bootstrap" and not options.can_do_without_draws:
            raise OptionError(f"{_NO_TWO_WAY_DRAWS}. Use analytic errors, or cluster one way.")
        note = Finding(f"{_NO_TWO_WAY_DRAWS}, so there are no draws, and the errors are analytic.")
        return replace(options, n_boot=0, cov_type="analytic"), [note]


def common_rows(
    statistics: Sequence[Statistic], units_of: UnitsOf | None
) -> tuple[Rows, Units, Places]:
    """Return the rows that any statistic uses, their units, and each match's place among them."""
    first = statistics[0]
    rows_of = {each.match: each.rows for each in statistics}
    if len(rows_of) == 1:
        return first.rows, first.units, {first.match: None}
    assert units_of is not None
    is_used = np.zeros(max(rows.numbers.max() for rows in rows_of.values()) + 1, dtype=bool)
    for rows in rows_of.values():
        is_used[rows.numbers] = True
    numbers = np.flatnonzero(is_used)
    place_of_row = is_used.cumsum() - 1
    places = {
        match: None if len(rows.numbers) == len(numbers) else place_of_row[rows.numbers]
        for match, rows in rows_of.items()
    }
    return Rows(first.rows.given, numbers), units_of(numbers), places


def influence_by_row(statistics: Sequence[Statistic], places: Places, n_rows: int) -> Floats:
    """Return the influence values of all the statistics, with shape (values, ``n_rows``)."""
    everyone = slice(0, n_rows)
    by_statistic = [x.on_units(everyone, n_rows)[0] / x.n_rows for x in _placed(statistics, places)]
    return n_rows * np.vstack(by_statistic)


def _placed(statistics: Sequence[Statistic], places: Places) -> list[Influence]:
    return [replace(x.influence, rows=places[x.match]) for x in statistics if x.influence]
