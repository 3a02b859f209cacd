"""A user's inputs and method, which give a weighting for any set of rows that a question needs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from isoate._checks.precision import with_sample_checks
from isoate._data.build import build_sample, rows_in_use
from isoate._data.columns.read import Column
from isoate._data.columns.text import label_notes, variable_code_notes
from isoate._data.inputs import Inputs
from isoate._data.sample import Rows, Sample, Units, read_units
from isoate._data.variables import ExactStrata
from isoate._matching.blocks import rows_by_stratum
from isoate._methods.weighting import Weighting
from isoate._questions.response import gaps_matter, weighted_for_gaps
from isoate._util.arrays import Ints
from isoate._util.findings import Finding, counted, listed
from isoate.exceptions import DataError, IsoateError, LimitError, OverlapError

Method = Callable[[Sample, bool | None], Weighting]
"""Weights a sample. The second argument says whether to show progress."""
_MOST_FRACTIONS = 20  # a few fractional values, such as doses, are levels


class Study:
    """Weights each set of rows once, however often it is asked."""

    def __init__(self, inputs: Inputs, estimand: str, method: Method) -> None:
        self.inputs = inputs
        self._estimand = estimand
        self._method = method
        self._weightings: dict[tuple[object, ...], Weighting] = {}
        self._verdicts: dict[tuple[bytes, ...], bool] = {}

    def gaps_matter(self, needed: Sequence[Column]) -> bool:
        """Decide once, on all rows, whether gaps in ``needed`` call for weights."""
        key = tuple(np.packbits(column.missing).tobytes() for column in needed)
        if key not in self._verdicts:
            self._verdicts[key] = gaps_matter(self.inputs, needed)
        return self._verdicts[key]

    def weighting(
        self,
        needed: Sequence[Column] = (),
        progress: bool | None = None,
        for_gaps: bool | None = None,
    ) -> Weighting:
        """Weight the rows that are complete in some further columns.

        With ``for_gaps`` they stand for the incomplete rows too; by default, if those differ.
        """
        rows, dropped = rows_in_use(self.inputs, needed)
        if for_gaps is None:
            for_gaps = self.gaps_matter(needed)
        return self.on_rows(rows, dropped, progress, needed if for_gaps else ())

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
        complete, dropped = rows_in_use(self.inputs, [*needed, *by])
        notes = [x for each in columns for x in (*variable_code_notes(each), *label_notes(each))]
        found: dict[str, Weighting | IsoateError] = {}
        for_gaps = self.gaps_matter(needed)
        is_complete = np.isin(rows, Rows(self.inputs.index, complete).numbers)
        for name, (_, members) in zip(groups.names, rows_by_stratum(groups.of_row), strict=True):
            own = rows[members][is_complete[members]]
            try:
                if not len(own):
                    raise DataError(f"No row has a value of {listed(x.name for x in needed)}.")
                if len(set(self.inputs.treatment.on(own).values)) == 1:
                    raise DataError(f"It has one arm only, in {counted(len(own))}.")
                among = rows[members]
                is_weighted = for_gaps or gaps_matter(replace(self.inputs, subset=among), needed)
                gaps = needed if is_weighted else ()
                found[name] = self.on_rows(own, dropped, progress, gaps, among)
            except (DataError, OverlapError) as error:
                found[name] = error
        return found, notes

    def units_of(self, rows: Ints) -> Units:
        """Number the sampling units of some rows."""
        return read_units(len(rows), rows, self.inputs.columns, self.inputs.single_unit)

    def on_rows(
        self,
        rows: Ints | None,
        dropped: list[Finding],
        progress: bool | None,
        gaps: Sequence[Column] = (),
        among: Ints | None = None,
    ) -> Weighting:
        """Weight some complete rows. ``dropped`` says why the others are out.

        They stand too for the rows, ``among`` the given ones, that lack a column of ``gaps``.
        """
        key: tuple[object, ...] = rows is None or rows.tobytes(), *(each.name for each in gaps)
        if among is not None and gaps:
            key = *key, among.tobytes()
        if key not in self._weightings:
            sample = build_sample(self.inputs, rows)
            if gaps:
                sample = weighted_for_gaps(sample, self.inputs, gaps, among)
            sample = with_sample_checks(sample, self._estimand)
            self._weightings[key] = self._method(sample, progress)
        return self._weightings[key].noting(rows_in_use(self.inputs)[1] if gaps else dropped)


def sample_with_gaps(
    inputs: Inputs, needed: Sequence[Column], rows: Ints | None, dropped: Sequence[Finding]
) -> Sample:
    """Code the complete rows, which stand for those that lack a ``needed`` value if they differ."""
    sample = build_sample(inputs, rows, dropped)
    if not gaps_matter(inputs, needed):
        return sample
    sample = weighted_for_gaps(sample, inputs, needed)
    notes = [note for note in sample.notes if note not in dropped]
    return replace(sample, notes=(*rows_in_use(inputs)[1], *notes))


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
