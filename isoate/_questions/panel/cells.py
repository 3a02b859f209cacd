"""Which rows estimate each cohort's effect in each period (Callaway and Sant'Anna 2021)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from isoate._data.build import build_outcome, rows_in_use
from isoate._data.columns.read import Column
from isoate._data.inputs import Expression, Inputs
from isoate._data.panel import NEVER, Panel
from isoate._data.sample import Rows, Units, cluster_columns, read_units
from isoate._data.variables import ExactStrata
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding, counted, listed
from isoate.exceptions import DataError, DataWarning, LimitError

MOST_CELLS = 3000  # their covariance is a full matrix
_MUCH_LOST = 0.2


class Contrast(NamedTuple):
    """Two arms of ``units``, in order, with their covariates in ``rows``, and their outcome."""

    units: Ints
    rows: Ints
    treated: Flags
    outcome: Floats
    sign: int = 1


class Cell(NamedTuple):
    """A cohort's effect in one period, which is the signed sum of some contrasts.

    The last contrast is against comparison units. ``rows`` are all that the cell reads.
    ``n_left_out`` counts the cohort's rows in exact strata that one of the other groups lacks.
    """

    period: int
    contrasts: list[Contrast]
    rows: Ints
    n_left_out: int = 0


@dataclass(frozen=True)
class Design:
    """A panel with its outcome, and the rules for comparing.

    ``outcome`` and ``is_complete`` go by row. Each has one more entry at its end, NaN and False,
    which the row -1 of an absent unit finds.
    """

    inputs: Inputs
    panel: Panel
    outcome_name: str
    outcome: Floats
    is_complete: Flags
    not_yet: bool
    anticipation: int
    notes: list[Finding]

    @classmethod
    def of(
        cls, inputs: Inputs, panel: Panel, outcome: Expression, not_yet: bool, anticipation: int
    ) -> "Design":
        """Read the outcome, and refuse a panel that has nothing to compare."""
        # The panel holds the cohorts. A blank treatment may mean never, so it must not drop a row.
        name, size = inputs.treatment.name, len(inputs.index)
        blank = Column(name, np.zeros(size), np.zeros(size, dtype=bool))
        inputs = replace(inputs, treatment=Expression(name, {name: blank}))
        in_panel = np.concatenate(panel.rows)
        inputs = replace(inputs, subset=np.sort(in_panel[in_panel >= 0]))
        is_complete, values = (
            np.zeros(size + 1, dtype=bool),
            np.full(size + 1, np.nan),
        )
        is_complete[Rows(inputs.index, rows_in_use(inputs)[0]).numbers] = True
        gaps = np.any([each.missing for each in outcome.columns.values()], axis=0)[inputs.subset]
        if gaps.all() or (gaps.any() and inputs.missing == "raise"):
            raise DataError(f"The outcome {outcome.name!r} is missing in {counted(gaps.sum())}.")
        seen = np.asarray(inputs.subset)[~gaps]
        found = build_outcome(outcome, Rows(inputs.index, seen))
        values[seen] = found.values
        design = cls(inputs, panel, outcome.name, values, is_complete, not_yet, anticipation, [])
        design.notes.extend(
            [*inputs.notes, *panel.notes, *found.notes, *design._checked(int(gaps.sum()))]
        )
        return design

    @property
    def noun(self) -> str:
        """What is matched."""
        return "unit" if self.panel.follows_units else "row"

    @cached_property
    def cohorts_in_use(self) -> Ints:
        """The cohort of each unit that has a row in use."""
        panel = self.panel
        if panel.follows_units:
            return panel.cohorts[np.max(panel.rows, axis=0) >= 0]
        return panel.cohorts[self.inputs.subset]

    @property
    def cohorts(self) -> list[int]:
        """The cohorts that have a base period, and are treated within the panel."""
        found = np.unique(self.panel.cohorts).tolist()
        return [g for g in found if self.anticipation < g < len(self.panel.periods)]

    @cached_property
    def clusters(self) -> list[Ints]:
        """Each unit's cluster, in each way of clustering. A survey's are numbered within strata."""
        columns = self.inputs.columns
        strata = [columns["survey_strata"]] if "survey_strata" in columns else []
        ways = []
        for groups in cluster_columns(columns):
            codes = [pd.factorize(x.take(self.panel.some_row).values)[0] for x in (groups, *strata)]
            ways.append(np.unique(codes, axis=1, return_inverse=True)[1].ravel())
        return ways

    def base(self, cohort: int) -> int:
        """Return the last period before a cohort foresees its treatment."""
        return cohort - 1 - self.anticipation

    def units_of(self, units: Ints) -> Units:
        """Number the sampling units of some of the panel's units."""
        inputs = self.inputs
        return read_units(
            len(units), self.panel.some_row[units], inputs.columns, inputs.single_unit
        )

    def cells(self, cohort: int) -> Iterator[Cell]:
        """Yield a cohort's cells, for the periods in which both arms have someone."""
        panel, base = self.panel, self.base(cohort)
        for period in (each for each in range(len(panel.periods)) if each != base):
            # Comparison units must not foresee their own treatment in either period.
            after = max(period, base) + self.anticipation
            after = after if self.not_yet else max(after, len(panel.periods) - 1)
            members = panel.cohorts == cohort
            others = (panel.cohorts > after) & ~members
            build = self._changes if panel.follows_units else self._cross_sections
            cell = build(period, base, members, others)
            if all(each.treated.any() and not each.treated.all() for each in cell.contrasts):
                yield cell

    def _changes(self, period: int, base: int, members: Flags, others: Flags) -> Cell:
        """Take the units with covariates at the base, and the outcome in both periods."""
        now, then = self.panel.rows[period], self.panel.rows[base]
        change = self._outcome_by_period[period] - self._outcome_by_period[base]
        units = np.flatnonzero((members | others) & self.is_complete[then] & ~np.isnan(change))
        contrast = Contrast(units, then[units], members[units], change[units])
        return Cell(period, [contrast], np.append(contrast.rows, now[units]))

    @cached_property
    def _outcome_by_period(self) -> list[Floats]:
        return [self.outcome[rows] for rows in self.panel.rows]

    def _cross_sections(self, period: int, base: int, members: Flags, others: Flags) -> Cell:
        """Match each of the other three groups to the cohort's rows in the later period.

        With T that target, the effect is (T - its earlier rows) + (T - the comparison's later rows)
        - (T - the comparison's earlier rows).
        """
        earlier, later = (
            rows[self.is_complete[rows] & ~np.isnan(self.outcome[rows])]
            for rows in (self.panel.rows[at] for at in sorted((period, base)))
        )
        groups = [rows[arm[rows]] for rows in (earlier, later) for arm in (members, others)]
        size = len(groups[2])
        if (strata := self._strata) is not None:  # all three contrasts must have one target
            shared = reduce(np.intersect1d, (strata[each] for each in groups))
            groups = [each[np.isin(strata[each], shared)] for each in groups]
        target, forward, contrasts = groups.pop(2), 1 if period > base else -1, []
        for group, sign in zip(groups, (forward, -forward, forward), strict=True):
            rows = np.union1d(target, group)
            contrasts.append(Contrast(rows, rows, np.isin(rows, target), self.outcome[rows], sign))
        return Cell(period, contrasts, np.concatenate([target, *groups]), size - len(target))

    @cached_property
    def _strata(self) -> Ints | None:
        """Each complete row's exact stratum."""
        if not self.inputs.exact:
            return None
        rows, strata = np.flatnonzero(self.is_complete), np.full(len(self.is_complete), -1)
        strata[rows] = ExactStrata.of("exact", [x.take(rows) for x in self.inputs.exact]).of_row
        return strata

    def _checked(self, n_gaps: int) -> list[Finding]:
        """Say who takes no part, and why."""
        panel, notes, name = self.panel, [], self.inputs.treatment.name
        cohorts = self.cohorts_in_use
        first, end = panel.periods[0], len(panel.periods)
        if early := int(np.sum(cohorts <= self.anticipation)):
            how = "foresee their treatment" if self.anticipation else "are treated"
            text = f"Dropped {counted(early, self.noun)} that {how} from the first period, {first}."
            notes.append(Finding(text))
        if not self.cohorts:
            raise DataError(
                f"Some {self.noun} must be first treated after an untreated period, from "
                f"{first} to "
                f"{panel.periods[-1]}; by {name!r}, none is. {' '.join(map(str, notes))}".strip()
            )
        if not (cohorts >= end).any() and not (self.not_yet and len(self.cohorts) > 1):
            advice = (
                "Pass comparison='not-yet'." if len(self.cohorts) > 1 else "Add some that are not."
            )
            raise DataError(
                f"Every {self.noun} is treated in the end, so none can be compared. {advice}"
                + "".join(f" {note.text}" for note in panel.notes)
            )
        if late := int(np.sum((cohorts >= end) & (cohorts < NEVER))):
            text = (
                f"{counted(late, self.noun)} first treated after {panel.periods[-1]} count as "
                "never treated."
            )
            notes.append(Finding(text))
        if (count := len(self.cohorts) * (end - 1)) > MOST_CELLS:
            raise LimitError(
                f"There may be at most {MOST_CELLS:,} pairs of a cohort and a period; found "
                f"{count:,}. Use longer periods, or keep fewer with subset=."
            )
        return notes + self._gap_notes(n_gaps)

    def _gap_notes(self, n_gaps: int) -> list[Finding]:
        panel, inputs = self.panel, self.inputs
        needed = np.concatenate(
            [panel.rows[self.base(g)] for g in self.cohorts] if panel.follows_units else panel.rows
        )
        needed = np.flatnonzero(np.bincount(needed[needed >= 0]))  # many times quicker than unique
        notes = []
        if n_gaps:
            notes.append(Finding(f"{self.outcome_name!r} is missing in {counted(n_gaps)}."))
        if panel.follows_units and (
            absent := int(np.sum(np.isnan(self.outcome[np.array(panel.rows)]).any(axis=0)))
        ):
            text = (
                f"The panel is unbalanced: {counted(absent, 'unit')} lack an outcome in some "
                "period. "
                "Each change uses the units that are seen in both of its periods."
            )
            notes.append(Finding(text))
        if lost := int(np.sum(~self.is_complete[needed])):
            columns = inputs.covariates.missing() | {
                x.name: x.missing for x in (*inputs.columns.values(), *inputs.exact)
            }
            names = (
                listed(name for name, gaps in columns.items() if gaps[needed].any())
                or "a positive weight"
            )
            where = " of base periods" if panel.follows_units else ""
            text = f"Dropped {counted(lost)}{where}, of {len(needed):,}, that lack {names}."
            is_fillable = any(gaps[needed].any() for gaps in inputs.covariates.missing().values())
            remedy = "Pass missing='indicator'." if is_fillable else "Check that this is meant."
            notes.append(
                Finding(text, DataWarning, remedy)
                if lost > _MUCH_LOST * len(needed)
                else Finding(text)
            )
        return notes
