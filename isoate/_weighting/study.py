"""A user's data and method. A question reads its columns from them, and asks for their weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from isoate._checks.dropped_rows import checked_rows
from isoate._checks.precision import with_sample_checks
from isoate._data.build import rows_in_use
from isoate._data.columns.read import Column
from isoate._data.columns.text import label_notes, variable_code_notes
from isoate._data.formula.coding import TermCovariates
from isoate._data.formula.factors import Scope, caller_names
from isoate._data.formula.parse import FormulaTerm
from isoate._data.inputs import Expression, Inputs, read_outcome
from isoate._data.sample import Rows, Units
from isoate._data.variables import ExactStrata
from isoate._matching.blocks import rows_by_stratum
from isoate._util.arrays import Ints
from isoate._util.findings import Finding, counted, listed
from isoate._util.types import ArrayLike
from isoate._weighting.method import Method
from isoate._weighting.population import gaps_among, population_sample
from isoate._weighting.target import target_subgroups, units_with_target
from isoate._weighting.weighting import Weighting
from isoate.exceptions import DataError, FormulaError, IsoateError, LimitError, OverlapError

_MOST_FRACTIONS = 20  # a few fractional values, such as doses, are levels


class Study:
    """Weights each set of rows once, however often it is asked.

    Where the arms are those of an instrument, the study has the ``takeup`` too.
    """

    def __init__(
        self, inputs: Inputs, method: Method, data: Scope, takeup: Expression | None = None
    ) -> None:
        self.inputs = inputs
        self.method = method
        self.data = data
        self._takeup = takeup
        self._weightings: dict[tuple[object, ...], Weighting] = {}

    def scope(self) -> Scope:
        """Return the data, with the variables that the calling code has now."""
        return self.data.with_names(caller_names(0))

    def expression(self, outcome: str | ArrayLike, role: str = "y") -> Expression:
        """Read an outcome, which the match must not use."""
        expression = read_outcome(outcome, self.scope(), role)
        if isinstance(outcome, str):
            self.inputs.check_outcome(expression)
        return expression

    def with_terms(self, terms: Sequence[FormulaTerm], outcome: Expression) -> "Study":
        """Return the study with more covariates, which may not be the treatment or the outcome."""
        joined = dict.fromkeys((*self.covariates.coder.terms, *terms))
        inputs = replace(self.inputs, covariates=TermCovariates(list(joined), self.scope()))
        try:
            inputs.check_apart("treatment", inputs.treatment)
            inputs.check_outcome(outcome)
        except FormulaError:
            raise FormulaError(
                "The terms must be from before the treatment; the treatment or the outcome is "
                f"among {listed(':'.join(term) for term in terms)}. Leave it out."
            ) from None
        return Study(inputs, self.method, self.data)

    @property
    def covariates(self) -> TermCovariates:
        """The terms of the formula, which every study has."""
        assert isinstance(self.inputs.covariates, TermCovariates)
        return self.inputs.covariates

    def weighting(self, needed: Sequence[Column] = (), progress: bool | None = None) -> Weighting:
        """Weight the rows that have the ``needed`` values, so that they represent all the rows."""
        _, dropped = checked_rows(self.inputs, stood_for=needed)
        return self._weighting(self.inputs, rows_in_use(self.inputs)[0], needed, dropped, progress)

    def complete_cases(self, outcome: Expression) -> "Study":
        """Return the complete-case study, which gives no weights for a missing outcome."""
        inputs = replace(self.inputs, required=list(outcome.columns.values()))
        return Study(inputs, self.method, self.data)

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
            sample = with_sample_checks(sample, self.method.options)
            self._weightings[key] = self.method(sample, progress)
        return self._weightings[key].noting(dropped)


def _refuse_continuous(column: Column) -> None:
    values = column.values
    if column.is_labels or column.is_dates or values.dtype.kind != "f" or not (values % 1).any():
        return
    count = len(np.unique(values))
    if count > _MOST_FRACTIONS:
        raise DataError(
            f"by needs a category; {column.name!r} is continuous, with {count:,} values. Cut it "
            f"into a few bands, as in by=pd.qcut(data[{column.name!r}], 4), or call "
            "heterogeneity() or effect_curve()."
        )
