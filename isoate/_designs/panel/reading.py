"""Read a panel, or repeated cross-sections: the periods, the units and each unit's cohort."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.build import choose_rows
from isoate._data.columns.read import Column, check_identifiers
from isoate._data.columns.text import label_notes
from isoate._data.inputs import Inputs
from isoate._data.sample import cluster_columns
from isoate._data.variables import ExactStrata
from isoate._designs.panel.adoption import (
    NEVER,
    Adoption,
    from_first_periods,
    from_status,
    read_status,
)
from isoate._designs.panel.periods import Periods
from isoate._util.arrays import Ints
from isoate._util.findings import Finding, counted, listed, shown
from isoate.exceptions import DataError, OptionError


@dataclass(frozen=True)
class PanelRows:
    """The structure of a panel. In repeated cross-sections, each row is a unit.

    ``rows[t]`` are the data's rows in period t. ``unit_of_row`` numbers the units, whose
    identifiers are ``labels``. ``some_row`` is one row of each unit, from which to read its
    cluster.
    """

    periods: Periods
    labels: pd.Index
    adoption: Adoption
    rows: list[Ints]
    unit_of_row: Ints
    some_row: Ints
    follows_units: bool
    notes: list[Finding]

    def row_of_units(self, period: int) -> Ints:
        """Return each unit's row in a period, or -1."""
        found = np.full(len(self.labels), -1)
        found[self.unit_of_row[self.rows[period]]] = self.rows[period]
        return found

    def lagged(self, column: Column, steps: int, name: str) -> Column:
        """Return the column lagged by ``steps`` within units; missing where there is no row."""
        earlier = np.full(len(self.unit_of_row), -1)
        places = self.periods.places
        for period, rows in enumerate(self.rows):
            for before in np.flatnonzero(places == places[period] - steps).tolist():
                earlier[rows] = self.row_of_units(before)[self.unit_of_row[rows]]
        found = column.take(earlier)
        return replace(found, name=name, missing=found.missing | (earlier < 0))

    def subgroups(self, by: Sequence[Column], missing: str) -> dict[str, "PanelRows"]:
        """Split the rows by some columns, which must be fixed for each unit."""
        used = np.sort(np.concatenate(self.rows))
        is_blank = np.any([each.missing[used] for each in by], axis=0)
        names = listed(each.name for each in by)
        if is_blank.all() or (is_blank.any() and missing == "raise"):
            raise DataError(f"Rows must be complete; {names} is missing in {is_blank.sum():,}.")
        known = used[~is_blank]
        groups = ExactStrata.of("by", [each.take(known) for each in by])
        of_unit = np.full(len(self.labels), -1)
        of_unit[self.unit_of_row[known]] = groups.of_row
        moved = self.unit_of_row[known][of_unit[self.unit_of_row[known]] != groups.of_row]
        if len(moved):
            raise DataError(
                f"A unit must stay in one subgroup; {names} varies within {self.labels.name} = "
                f"{shown(self.labels[moved[0]])}. Use its value from before any treatment."
            )
        notes = list(self.notes)
        lost = int(np.sum(of_unit[self.unit_of_row[used]] < 0))
        if lost:
            notes.append(
                Finding(
                    f"Dropped {counted(lost)} with no {names}.",
                    code="no_subgroup",
                    subject=(names,),
                )
            )
        return {
            name: replace(
                self,
                rows=[own[of_unit[self.unit_of_row[own]] == at] for own in self.rows],
                notes=notes,
            )
            for at, name in enumerate(groups.names)
        }

    def cohort_name(self, cohort: int) -> str:
        """Name a cohort by its period of adoption."""
        periods = np.flatnonzero(self.periods.steps == cohort)
        return self.periods.names[periods[-1]] if len(periods) else self.adoption.names[cohort]


def read_panel(
    inputs: Inputs, unit: Column | None, time: Column, never: Any, reversal: str
) -> PanelRows:
    """Read the rows of the subset that have a unit, a period and, if any do, a positive weight."""
    used, notes = _rows_in_use(inputs, unit, time)
    periods, period = Periods.of(time.take(used))
    unit_of_row = np.arange(len(inputs.index))
    labels = inputs.index
    some_row = unit_of_row
    status = None
    if unit is not None:
        check_identifiers(unit.take(used))
        codes, values = pd.factorize(unit.take(used).values, sort=True)
        labels = pd.Index(np.asarray(values), name=unit.name)
        unit_of_row = np.full(len(inputs.index), -1)
        unit_of_row[used] = codes
        notes += label_notes(unit.take(used))
        _refuse_repeats(codes, period, labels, periods, time.name)
        some_row = _row_with_clusters(inputs, used, codes, labels)
        status = read_status(inputs, used, codes)

    name = inputs.treatment.name
    if status is None:
        by_row, is_known = from_first_periods(inputs, used, periods, time.name, never)
        adoption = _by_unit(by_row, is_known, unit_of_row[used], labels, name)
    elif never is None:
        adoption, is_known = from_status(
            status, unit_of_row[used], period, labels, periods, name, reversal
        )
    else:
        raise OptionError(f"never is for a column of first treated periods; {name!r} is a status.")

    order = period[is_known].argsort(kind="stable")
    sizes = np.bincount(period[is_known], minlength=len(periods.names))
    rows = np.split(used[is_known][order], sizes.cumsum()[:-1])
    notes += adoption.notes
    return PanelRows(
        periods, labels, adoption, rows, unit_of_row, some_row, unit is not None, notes
    )


def _rows_in_use(inputs: Inputs, unit: Column | None, time: Column) -> tuple[Ints, list[Finding]]:
    used = np.arange(len(inputs.index)) if inputs.subset is None else inputs.subset
    notes = []
    if inputs.subset is not None:
        notes.append(
            Finding(f"subset leaves out {counted(len(inputs.index) - len(used))}.", code="subset")
        )
    weights = inputs.columns.get("weights")
    for column in filter(None, (time, unit, weights)):
        blank = int(column.missing[used].sum())
        if blank:
            if inputs.missing == "raise":
                raise DataError(f"Rows must be complete; {column.name!r} is missing in {blank:,}.")
            notes.append(
                Finding(
                    f"Dropped {counted(blank)} with no {column.name!r}.",
                    code="incomplete_rows",
                    subject=(column.name,),
                )
            )
            used = used[~column.missing[used]]
    if weights is not None and len(used):
        positive = choose_rows(len(inputs.index), used, {}, inputs.missing, weights)[0]
        if positive is not None and len(positive) < len(used):
            notes.append(
                Finding(
                    f"Dropped {counted(len(used) - len(positive))} of weight zero.",
                    code="zero_weights",
                )
            )
            used = positive
    return used, notes


def _refuse_repeats(
    units: Ints, period: Ints, labels: pd.Index, periods: Periods, time: str
) -> None:
    twice = np.flatnonzero(pd.Index(period * len(labels) + units).duplicated())
    if len(twice):
        raise DataError(
            f"A unit may have one row in each period; {labels.name} = "
            f"{shown(labels[units[twice[0]]])} has several in {time} = "
            f"{periods.names[period[twice[0]]]}, and {counted(len(twice))} in all are repeats. "
            "Drop or combine them; for repeated cross-sections, leave out unit=."
        )


def _row_with_clusters(inputs: Inputs, used: Ints, units: Ints, labels: pd.Index) -> Ints:
    """Return a row of each unit that gives its cluster, which must be the same in all of them."""
    some_row = np.zeros(len(labels), dtype=np.intp)
    some_row[units] = used
    columns = *cluster_columns(inputs.columns), inputs.columns.get("survey_strata")
    for column in filter(None, columns):
        known = ~column.missing[used]
        some_row[units[known]] = used[known]
        values = pd.factorize(column.values)[0]
        moved = units[known & (values[used] != values[some_row[units]])]
        if len(moved):
            raise DataError(
                f"Each unit's change over time needs one cluster; {column.name!r} varies within "
                f"{labels.name} = {shown(labels[moved[0]])}. Cluster on what is fixed for a unit."
            )
    return some_row


def _by_unit(
    by_row: Adoption, is_known: np.ndarray, units: Ints, labels: pd.Index, name: str
) -> Adoption:
    """Give each unit the first treated period of its rows, which must agree."""
    units = units[is_known]
    own = np.array([by_row.cohorts, by_row.untreated_to])[:, is_known]
    found = np.full((2, len(labels)), NEVER)
    found[:, units] = own
    varying = units[(found[:, units] != own).any(axis=0)]
    if len(varying):
        raise DataError(
            f"The treatment {name!r} is no 0/1 status, so it must be each unit's first treated "
            f"period; but it varies within {labels.name} = {shown(labels[varying[0]])}. Give all "
            "of a unit's rows that one period."
        )
    return by_row._replace(cohorts=found[0], untreated_to=found[1])
