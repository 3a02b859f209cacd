"""A user's inputs and method, which give a weighting for any set of rows that a question needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from isoate._checks.dropped_rows import checked_rows
from isoate._checks.precision import with_sample_checks
from isoate._data.build import rows_in_use
from isoate._data.columns.read import Column
from isoate._data.columns.text import label_notes, variable_code_notes
from isoate._data.inputs import Expression, Inputs
from isoate._data.sample import Rows, Sample, Units
from isoate._data.variables import ExactStrata
from isoate._matching.blocks import rows_by_stratum
from isoate._util.arrays import Ints
from isoate._util.findings import Finding, counted, listed
from isoate._weighting.population import gaps_among, population_sample
from isoate._weighting.target import target_subgroups, units_with_target
from isoate._weighting.weighting import Weighting
from isoate.exceptions import DataError, IsoateError, LimitError, OverlapError

Method = Callable[[Sample, bool | None], Weighting]
"""Weights a sample. The second argument says whether to show progress."""
_MOST_FRACTIONS = 20  # a few fractional values, such as doses, are levels


class Study:
    """Weights each set of rows once, however often it is asked.

    Where the arms are those of an instrument, the study has the ``takeup`` too.
    """

    def __init__(
        self,
        inputs: Inputs,
        options: Mapping[str, Any],
        method: Method,
        takeup: Expression | None = None,
    ) -> None:
        self.inputs = inputs
        self._options = options
        self._method = method
        self._takeup = takeup
        self._weightings: dict[tuple[object, ...], Weighting] = {}

    def weighting(self, needed: Sequence[Column] = (), progress: bool | None = None) -> Weighting:
        """Weight the rows that have some ``needed`` values, so that they stand for the others."""
        _, dropped = checked_rows(self.inputs, stood_for=needed)
        return self._weighting(self.inputs, rows_in_use(self.inputs)[0], needed, dropped, progress)

    def complete_cases(self, outcome: Expression) -> "Study":
        """Return the study in which the rows that have an outcome stand only for themselves."""
        inputs = replace(self.inputs, required=list(outcome.columns.values()))
        return Study(inputs, self._options, self._method)

    def subgroups(
        self, by: Sequence[Column], needed: Sequence[Column], progress: bool | None, most: int
    ) -> tuple[dict[str, Weighting | IsoateError], list[Finding]]:
        """Weight again within each subgroup, since a pooled score does not balance one.

        A subgroup that cannot be weighted gets the reason. The findings are on the ``by`` columns.
        """
        rows = Rows(self.inputs.index, rows_in_use(self.inputs, by)[0]).numbers
        columns = [column.take(rows) for column in by]
        for column in columns:
            _refuse_continuous(column)
        groups = ExactStrata.of("by", columns)
        if len(groups) > most:
            raise LimitError(
                f"With so many estimates for each, by may make at most {most:,} subgroups; found "
                f"{len(groups):,}. Ask for fewer times or quantiles, or join subgroups."
            )
        complete, dropped = checked_rows(self.inputs, by, stood_for=needed)
        notes = [x for each in columns for x in (*variable_code_notes(each), *label_notes(each))]
        targets = target_subgroups(self.inputs, by)
        found: dict[str, Weighting | IsoateError] = {}
        is_complete = np.isin(rows, Rows(self.inputs.index, complete).numbers)
        for name, (_, members) in zip(groups.names, rows_by_stratum(groups.of_row), strict=True):
            own = rows[members][is_complete[members]]
            try:
                if not len(own):
                    raise DataError(f"No row has a value of {listed(x.name for x in needed)}.")
                if len(set(self.inputs.treatment.on(own).values)) == 1:
                    raise DataError(f"It has one arm only, in {counted(len(own))}.")
                if self.inputs.target and name not in targets:
                    raise DataError("The target has no such row.")
                inputs = replace(self.inputs, target=targets.get(name))
                found[name] = self._weighting(inputs, rows[members], needed, dropped, progress)
            except (DataError, OverlapError) as error:
                found[name] = error
        return found, notes

    def units_of(self, rows: Ints) -> Units:
        """Number the sampling units of some rows."""
        return units_with_target(self.inputs, rows)

    def _weighting(
        self,
        inputs: Inputs,
        positions: Ints | None,
        needed: Sequence[Column],
        dropped: Sequence[Finding],
        progress: bool | None,
    ) -> Weighting:
        """Weight some rows. ``dropped`` says why other rows are out."""
        gaps = gaps_among(needed, positions)
        key = (
            positions is None or positions.tobytes(),
            inputs.target is self.inputs.target,  # a subgroup has its own
            *((name, np.packbits(own).tobytes()) for name, own in gaps.items()),
        )
        if key not in self._weightings:
            sample = population_sample(inputs, positions, needed, self._takeup, dropped)
            sample = with_sample_checks(sample, self._options)
            self._weightings[key] = self._method(sample, progress)
        return self._weightings[key].noting(dropped)


def _refuse_continuous(column: Column) -> None:
    values = column.values
    if column.is_labels or column.is_dates or values.dtype.kind != "f" or not (values % 1).any():
        return
    if (count := len(np.unique(values))) > _MOST_FRACTIONS:
        raise DataError(
            f"by needs a category; {column.name!r} is continuous, with {count:,} values. Cut it "
            f"into a few bands, as in by=pd.qcut(data[{column.name!r}], 4), or call "
            "heterogeneity() or effect_curve()."
        )
