"""A user's inputs and method, which give a weighting for any set of rows that a question needs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from isoate._data.build import build_sample, rows_in_use
from isoate._data.columns.read import Column
from isoate._data.columns.text import label_notes, variable_code_notes
from isoate._data.inputs import Inputs
from isoate._data.sample import Rows, Sample, Units, read_units
from isoate._data.variables import ExactStrata
from isoate._diagnostics.precision import with_sample_checks
from isoate._methods.weighting import Weighting
from isoate._util.arrays import Ints
from isoate._util.findings import Finding, counted, listed
from isoate._weights.blocks import rows_by_stratum
from isoate.exceptions import DataError, IsoateError, OverlapError

Method = Callable[[Sample, bool | None], Weighting]
"""Weights a sample. The second argument says whether to show progress."""
_MOST_FRACTIONS = 20  # a few fractional values, such as doses, are levels


class Study:
    """Weights each set of rows once, however often it is asked."""

    def __init__(self, inputs: Inputs, estimand: str, method: Method) -> None:
        self.inputs, self._estimand, self._method = inputs, estimand, method
        self._weightings: dict[bytes | None, Weighting] = {}

    def weighting(self, needed: Sequence[Column] = (), progress: bool | None = None) -> Weighting:
        """Weight the rows that are complete in some further columns."""
        return self.on_rows(*rows_in_use(self.inputs, needed), progress)

    def subgroups(
        self, by: Sequence[Column], needed: Sequence[Column], progress: bool | None
    ) -> tuple[dict[str, Weighting | IsoateError], list[Finding]]:
        """Weight again within each subgroup, since a pooled score does not balance one.

        A subgroup that cannot be weighted gets the reason. The findings are on the ``by`` columns.
        """
        rows = Rows(self.inputs.index, rows_in_use(self.inputs, by)[0]).numbers
        columns = [column.take(rows) for column in by]
        for column in columns:
            _refuse_continuous(column)
        groups = ExactStrata.of("by", columns)
        complete, dropped = rows_in_use(self.inputs, [*needed, *by])
        notes = [x for each in columns for x in (*variable_code_notes(each), *label_notes(each))]
        found: dict[str, Weighting | IsoateError] = {}
        is_complete = np.isin(rows, Rows(self.inputs.index, complete).numbers)
        for name, (_, members) in zip(groups.names, rows_by_stratum(groups.of_row), strict=True):
            own = rows[members][is_complete[members]]
            try:
                if not len(own):
                    raise DataError(f"No row has a value of {listed(x.name for x in needed)}.")
                if len(set(self.inputs.treatment.on(own).values)) == 1:
                    raise DataError(f"It has one arm only, in {counted(len(own))}.")
                found[name] = self.on_rows(own, dropped, progress)
            except (DataError, OverlapError) as error:
                found[name] = error
        return found, notes

    def units_of(self, rows: Ints) -> Units:
        """Number the sampling units of some rows."""
        return read_units(len(rows), rows, self.inputs.columns, self.inputs.single_unit)

    def on_rows(
        self, rows: Ints | None, dropped: list[Finding], progress: bool | None
    ) -> Weighting:
        """Weight some complete rows. ``dropped`` says why the others are out."""
        key = None if rows is None else rows.tobytes()
        if key not in self._weightings:
            sample = with_sample_checks(build_sample(self.inputs, rows), self._estimand)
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


@contextmanager
def naming(where: str) -> Iterator[None]:
    """Say which part of a study an error is about."""
    try:
        yield
    except IsoateError as error:
        raise type(error)(f"{where}: {error}") from None
