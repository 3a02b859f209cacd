"""A user's inputs and method, which give a weighting for any set of rows that a question needs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from isoate._data.build import build_sample, rows_in_use
from isoate._data.columns.read import Column
from isoate._data.columns.text import variable_code_notes
from isoate._data.inputs import Inputs
from isoate._data.sample import Rows, Sample, Units, read_units
from isoate._data.variables import ExactStrata
from isoate._diagnostics.precision import with_sample_checks
from isoate._methods.weighting import Weighting
from isoate._util.arrays import Ints
from isoate._util.findings import Finding, listed
from isoate.exceptions import DataError, IsoateError

Method = Callable[[Sample, bool | None], Weighting]
"""Weights a sample. The second argument says whether to show progress."""


class Study:
    """Weights each set of rows once, however often it is asked."""

    def __init__(self, inputs: Inputs, estimand: str, method: Method) -> None:
        self.inputs, self._estimand, self._method = inputs, estimand, method
        self._weightings: dict[bytes | None, Weighting] = {}

    def weighting(self, needed: Sequence[Column] = (), progress: bool | None = None) -> Weighting:
        """Weight the rows that are complete in some further columns."""
        return self._on(*rows_in_use(self.inputs, needed), progress)

    def subgroups(
        self, by: Sequence[Column], needed: Sequence[Column], progress: bool | None
    ) -> Iterator[tuple[str, Weighting]]:
        """Weight again within each subgroup, since a pooled score does not balance one."""
        rows = Rows(self.inputs.index, rows_in_use(self.inputs, by)[0]).numbers
        columns = [column.take(rows) for column in by]
        for column in columns:
            if column.is_labels and (empty := set(column.values.categories) - set(column.values)):
                raise DataError(
                    f"Each subgroup needs rows; {column.name!r} has none at "
                    f"{listed(sorted(empty, key=str))}. Drop the level with "
                    ".cat.remove_unused_categories()."
                )
        groups = ExactStrata.of("by", columns)
        complete, dropped = rows_in_use(self.inputs, [*needed, *by])
        dropped += [note for column in columns for note in variable_code_notes(column)]
        for number, name in enumerate(groups.names):
            own = rows[groups.of_row == number]
            own = own if complete is None else np.intersect1d(own, complete, assume_unique=True)
            with naming(f"In the subgroup {name}"):
                if not len(own):
                    raise DataError(
                        f"No row has a value of {listed(each.name for each in needed)}."
                    )
                weighting = self._on(own, dropped, progress)
            yield name, weighting

    def units_of(self, rows: Ints) -> Units:
        """Number the sampling units of some rows."""
        columns = self.inputs.columns
        return read_units(len(rows), rows, columns.get("groups"), columns.get("survey_strata"))

    def _on(self, rows: Ints | None, dropped: list[Finding], progress: bool | None) -> Weighting:
        key = None if rows is None else rows.tobytes()
        if key not in self._weightings:
            sample = with_sample_checks(build_sample(self.inputs, rows), self._estimand)
            self._weightings[key] = self._method(sample, progress)
        return self._weightings[key].noting(dropped)


@contextmanager
def naming(where: str) -> Iterator[None]:
    """Say which part of a study an error is about."""
    try:
        yield
    except IsoateError as error:
        raise type(error)(f"{where}: {error}") from None
