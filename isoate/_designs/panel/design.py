"""Which rows estimate each cohort's effect in each period (Callaway and Sant'Anna 2021)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from isoate._checks.dropped_rows import changes_population
from isoate._checks.influential_row import extreme_rows_as_warnings
from isoate._data.build import build_outcome, rows_in_use
from isoate._data.columns.read import Column
from isoate._data.inputs import Expression, Inputs
from isoate._data.sample import Rows, Units, cluster_columns, read_units
from isoate._data.variables import ExactStrata
from isoate._designs.panel.adoption import NEVER
from isoate._designs.panel.reading import PanelRows
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding, counted, listed, shown
from isoate._util.options import is_whole
from isoate._weighting.population import usable_rows
from isoate.exceptions import DataError, DataWarning, LimitError, OptionError

MOST_CELLS = 3000  # their covariance is a full matrix
# A base must have over this share of the cohort's units in its best-observed pre-period.
_LEAST_OBSERVED = 0.5


class Rules(NamedTuple):
    """The options ``comparison="not-yet"``, ``anticipation`` and ``window``."""

    not_yet: bool
    anticipation: int
    window: tuple[float, float] = (-np.inf, np.inf)


def check_window(window: object) -> tuple[float, float]:
    """Read the option ``window``."""
    if window is None:
        return -np.inf, np.inf
    ends = list(window) if isinstance(window, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(map(is_whole, ends)) or not ends[0] <= 0 <= ends[1]:
        raise OptionError(
            "window is the first and the last event time, on either side of 0, as in (-5, 5); "
            f"found {shown(window)}."
        )
    return int(ends[0]), int(ends[1])


class Role(NamedTuple):
    """Which group of a cell is meant. The default is the ordinary comparison group.

    ``is_earlier`` applies to repeated cross-sections, and ``in_reference`` to triple differences.
    """

    in_cohort: bool = False
    in_reference: bool = False
    is_earlier: bool = False


_TARGET = Role(in_cohort=True)


class _Group(NamedTuple):
    """Some ``units`` of a cell, whose mean enters its effect times a ``coefficient``."""

    units: Flags
    coefficient: float
    role: Role


class Contrast(NamedTuple):
    """One two-group comparison: the cell's target group (``treated``) against another.

    ``units`` are sorted, and ``rows`` are the data's rows that give their covariates. ``role`` says
    which group the controls are. The effect enters ATT(g, t) times ``sign``, which may be a
    fraction. Under attrition, ``population`` is the same contrast including the units with no
    outcome.
    """

    units: Ints
    rows: Ints
    treated: Flags
    outcome: Floats
    sign: float
    role: Role
    population: "Contrast | None" = None

    def where_seen(self, strata: Ints | None) -> "Contrast":
        """Drop the units with no outcome, and keep the full contrast as the ``population``."""
        is_seen = ~np.isnan(self.outcome)
        if is_seen.all():
            return self
        kept, _ = usable_rows(None if strata is None else strata[self.rows], self.treated, is_seen)
        by_unit = self.units[kept], self.rows[kept], self.treated[kept], self.outcome[kept]
        return Contrast(*by_unit, self.sign, self.role, self)


class GroupTime(NamedTuple):
    """The cell of ATT(g, t), which is the sum of sign * effect over its ``contrasts``.

    The last contrast is against comparison units. ``rows`` are all the data's rows that are used.
    ``n_left_out`` counts the cohort's rows in exact strata that another group lacks.
    """

    period: int
    contrasts: list[Contrast]
    rows: Ints
    n_left_out: int = 0


@dataclass(frozen=True)
class PanelDesign:
    """A panel, one outcome, and the rules for choosing comparison units.

    ``outcome`` and ``is_complete`` have an entry per row, and a final NaN or False, so that the row
    number -1 of an absent unit reads as missing. For a triple difference, ``in_reference`` marks
    the units of the subgroup that is subtracted.
    """

    inputs: Inputs
    panel: PanelRows
    outcome_name: str
    outcome: Floats
    is_complete: Flags
    rules: Rules
    notes: list[Finding]
    subgroup: str = ""
    in_reference: Flags | None = None

    @classmethod
    def of(
        cls, inputs: Inputs, panel: PanelRows, outcome: Expression, rules: Rules, subgroup: str = ""
    ) -> "PanelDesign":
        """Read the outcome, and refuse a panel that has nothing to compare."""
        # The panel holds the cohorts. A blank treatment may mean never, so it must not drop a row.
        name = inputs.treatment.name
        size = len(inputs.index)
        blank = Column(name, np.zeros(size), np.zeros(size, dtype=bool))
        inputs = replace(inputs, treatment=Expression(name, {name: blank}))
        in_panel = np.concatenate(panel.rows)
        inputs = replace(inputs, subset=np.sort(in_panel))
        is_complete = np.zeros(size + 1, dtype=bool)
        values = np.full(size + 1, np.nan)
        is_complete[Rows(inputs.index, rows_in_use(inputs)[0]).numbers] = True
        gaps = outcome.gaps[inputs.subset]
        if gaps.all() or (gaps.any() and inputs.missing == "raise"):
            raise DataError(f"The outcome {outcome.name!r} is missing in {counted(gaps.sum())}.")
        seen = np.asarray(inputs.subset)[~gaps]
        found = build_outcome(outcome, Rows(inputs.index, seen))
        values[seen] = found.values
        design = cls(inputs, panel, outcome.name, values, is_complete, rules, [], subgroup)
        on_outcome = extreme_rows_as_warnings(found.notes)
        design.notes.extend(
            [*inputs.notes, *panel.notes, *on_outcome, *design._checked(int(gaps.sum()))]
        )
        return design

    def less(self, reference: "PanelDesign") -> "PanelDesign":
        """Return the triple difference of this subgroup less ``reference``, from adoption on."""
        rows = list(map(np.union1d, self.panel.rows, reference.panel.rows))
        return replace(
            self,
            panel=replace(self.panel, rows=rows),
            outcome=np.fmax(self.outcome, reference.outcome),  # each is NaN on the other's rows
            is_complete=self.is_complete | reference.is_complete,
            rules=self.rules._replace(window=(0, self.rules.window[1])),
            in_reference=reference.is_in_use,
        )

    @property
    def noun(self) -> str:
        """What is matched."""
        return "unit" if self.panel.follows_units else "row"

    def named(self, name: str) -> str:
        """Add any subgroup to the name of an estimate or a cohort."""
        return f"{name} [{self.subgroup}]" if self.subgroup else name

    @cached_property
    def is_in_use(self) -> Flags:
        """Which units have a row in use."""
        units = self.panel.unit_of_row[self.inputs.subset]
        return np.bincount(units, minlength=len(self.panel.labels)) > 0

    @property
    def cohorts_in_use(self) -> Ints:
        """The cohort of each unit that has a row in use."""
        return self.panel.adoption.cohorts[self.is_in_use]

    @cached_property
    def is_early(self) -> Flags:
        """Which units are treated, or anticipate it, in the first period, and so have no base."""
        return self._unaffected_to < self.panel.periods.places[0]

    @cached_property
    def cohorts(self) -> list[int]:
        """The steps at which units adopt, after an untreated period and within the panel."""
        found = np.unique(self.panel.adoption.cohorts[self.is_in_use & ~self.is_early])
        return found[found <= self.panel.periods.steps[-1]].tolist()

    @cached_property
    def _unaffected_to(self) -> Ints:
        """Each unit's last step before treatment and its anticipation."""
        return self.panel.adoption.untreated_to - self.rules.anticipation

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

    def members(self, cohort: int) -> Flags:
        """Mark a cohort's units."""
        return (self.panel.adoption.cohorts == cohort) & self.is_in_use & ~self.is_early

    def periods_of(self, cohort: int) -> list[int]:
        """Return the periods in a cohort's window."""
        first, last = self.rules.window
        event_times = self.panel.periods.steps - cohort
        return np.flatnonzero((first <= event_times) & (event_times <= last)).tolist()

    def event_time(self, cohort: int, period: int) -> int:
        """Count the steps from a cohort's adoption to a period."""
        return int(self.panel.periods.steps[period]) - cohort

    @cached_property
    def bases(self) -> dict[int, int]:
        """Each cohort's base: its last unaffected period in which enough units are observed."""
        return {cohort: self._base(cohort) for cohort in self.cohorts}

    def _base(self, cohort: int) -> int:
        members = self.members(cohort)
        last = self._unaffected_to[members].min()
        n_periods = int(self.panel.periods.places.searchsorted(last, "right"))
        if self.panel.follows_units:  # only units observed after adoption contribute a change
            later = [rows for at, rows in enumerate(self._seen) if self.event_time(cohort, at) >= 0]
            members &= np.bincount(np.concatenate(later), minlength=len(members)) > 0
        is_other = self.panel.adoption.cohorts > cohort
        sizes = np.zeros(n_periods)
        for period, units in enumerate(self._seen[:n_periods]):
            if is_other[units].sum() > 1:
                sizes[period] = members[units].sum()
        # Cross-sections differ in size by design, so any of a cohort's rows will do.
        is_seen = sizes > (_LEAST_OBSERVED * sizes.max() if self.panel.follows_units else 0)
        return int(np.flatnonzero(is_seen)[-1]) if is_seen.any() else n_periods - 1

    @cached_property
    def _seen(self) -> list[Ints]:
        """The units that have an outcome in each period."""
        panel = self.panel
        return [panel.unit_of_row[rows[~np.isnan(self.outcome[rows])]] for rows in panel.rows]

    def units_of(self, units: Ints) -> Units:
        """Number the sampling units of some of the panel's units."""
        inputs = self.inputs
        return read_units(
            len(units), self.panel.some_row[units], inputs.columns, inputs.single_unit
        )

    def cells(self, cohort: int) -> Iterator[GroupTime]:
        """Yield a cohort's cells, for the periods in which both arms have someone."""
        panel = self.panel
        places = panel.periods.places
        base = self.bases[cohort]
        then = panel.row_of_units(base)
        members = (panel.adoption.cohorts == cohort) & ~self.is_early
        is_never = panel.adoption.cohorts > panel.periods.steps[-1]
        may_compare = (panel.adoption.cohorts != cohort) if self.rules.not_yet else is_never
        for period in self.periods_of(cohort):
            # Skip the base, and any later pre-periods, which are sparse or partly treated.
            if base <= period and self.event_time(cohort, period) < -self.rules.anticipation:
                continue
            # Comparison units must be unaffected, even by anticipation, in both periods.
            others = may_compare & (self._unaffected_to >= places[max(period, base)])
            cell = self._cell(period, base, then, members, others)
            if cell and all(x.treated.any() and not x.treated.all() for x in cell.contrasts):
                yield cell

    def _cell(
        self, period: int, base: int, then: Ints, members: Flags, others: Flags
    ) -> GroupTime | None:
        """Write ATT(g, t) as a sum of contrasts with one target T, the cohort's later group.

        The effect is a combination of group means m_k with c_T = 1 and sum of c_k = 0, so

            ATT = sum of c_k m_k = sum over k != T of -c_k (m_T - m_k),

        and each group can be matched to T by itself. A panel has two groups, whose outcome is the
        change since the base. Repeated cross-sections double them, by period, and so does a triple
        difference, by subgroup (Ortiz-Villavicencio and Sant'Anna 2025).

        ``then`` is each unit's row at the base. ``members`` and ``others`` mark the cohort and its
        comparison units.
        """
        now = self.panel.row_of_units(period)
        direction = 1
        if self.panel.follows_units:
            rows = then
            outcome = self.outcome[now] - self.outcome[then]
            by_is_earlier = {False: self.is_complete[then]}
        else:
            rows = np.maximum(now, then)  # a row is in just one of the two periods
            outcome = self.outcome[rows]
            earlier, later, direction = (then, now, 1) if period > base else (now, then, -1)
            by_is_earlier = {True: self.is_complete[earlier], False: self.is_complete[later]}
        is_seen = ~np.isnan(outcome)
        by_in_reference = {False: self.is_in_use}
        comparisons = [(others, 1.0)]
        if self.in_reference is not None:
            by_in_reference = {True: self.in_reference, False: self.is_in_use}
            crossed = product(by_in_reference.values(), by_is_earlier.values())
            comparisons = self._comparison_cohorts(others, [a & b & is_seen for a, b in crossed])
            if not comparisons:
                return None

        groups = []
        for in_reference, is_earlier in product(by_in_reference, by_is_earlier):
            among = by_in_reference[in_reference] & by_is_earlier[is_earlier]
            sign = direction * (-1.0) ** (in_reference + is_earlier)
            groups.append(_Group(among & members, sign, Role(True, in_reference, is_earlier)))
            role = Role(False, in_reference, is_earlier)
            groups += [_Group(among & own, -sign * share, role) for own, share in comparisons]
        target = next(each.units for each in groups if each.role == _TARGET)
        strata = self._strata
        is_kept = np.ones(len(rows), dtype=bool)
        if strata is not None and len(groups) > 2:  # all the contrasts must have the same target
            shared = reduce(np.intersect1d, (strata[rows[x.units & is_seen]] for x in groups))
            is_kept = np.isin(strata[rows], shared)
        contrasts = []
        for group, coefficient, role in groups:
            if role != _TARGET:
                units = np.flatnonzero((target | group) & is_kept)
                by_unit = units, rows[units], target[units], outcome[units]
                contrasts.append(Contrast(*by_unit, -coefficient, role).where_seen(strata))
        units = np.concatenate([each.units for each in contrasts])
        if len(contrasts) > 1:  # they share the target
            units = np.flatnonzero(np.bincount(units) > 0)
        read = np.append(then[units], now[units]) if self.panel.follows_units else rows[units]
        return GroupTime(period, contrasts, read, int(np.sum(target & ~is_kept)))

    def _comparison_cohorts(self, others: Flags, groups: list[Flags]) -> list[tuple[Flags, float]]:
        """Return each comparison cohort of a triple difference and its weight, largest last.

        A cohort's own trend cancels only between its own ``groups``, so cohorts cannot be pooled.
        Its weight is proportional to the precision of its difference, 1 / (sum of 1 / n_k). It
        needs two sampling units in every group.
        """
        cohorts = self.panel.adoption.cohorts.clip(max=self.panel.periods.steps[-1] + 1)
        found = []
        for cohort in np.unique(cohorts[others]):
            own = others & (cohorts == cohort)
            units = [np.flatnonzero(own & each) for each in groups]
            ways = [*units, *(way[each] for way in self.clusters for each in units)]
            if all(len(each) and np.ptp(each) for each in ways):
                found.append((own, 1 / sum(1 / len(each) for each in units)))
        total = sum(precision for _, precision in found)
        return sorted(((own, precision / total) for own, precision in found), key=lambda x: x[1])

    @cached_property
    def _strata(self) -> Ints | None:
        """Each complete row's exact stratum."""
        if not self.inputs.exact:
            return None
        rows = np.flatnonzero(self.is_complete)
        strata = np.full(len(self.is_complete), -1)
        strata[rows] = ExactStrata.of("exact", [x.take(rows) for x in self.inputs.exact]).of_row
        return strata

    def _checked(self, n_gaps: int) -> list[Finding]:
        """Refuse a panel with nothing to compare, and report the units that are left out."""
        panel = self.panel
        notes = []
        name = self.inputs.treatment.name
        cohorts = self.cohorts_in_use
        first = panel.periods.names[0]
        last = panel.periods.names[-1]
        end = panel.periods.steps[-1] + 1
        early = int(np.sum(self.is_early & self.is_in_use))
        if early:
            how = "foresee their treatment" if self.rules.anticipation else "are treated"
            text = f"Dropped {counted(early, self.noun)} that {how} from the first period, {first}."
            notes.append(Finding(text, code="always_treated"))
        if not self.cohorts:
            raise DataError(
                f"Some {self.noun} must be first treated after an untreated period, from {first} "
                f"to {last}; by {name!r}, none is."
                + "".join(f" {note.text}" for note in (*notes, *panel.notes))
            )
        if not (cohorts >= end).any() and not (self.rules.not_yet and len(self.cohorts) > 1):
            advice = "Add some that are not."
            if len(self.cohorts) > 1:
                advice = "Pass comparison='not-yet'."
            raise DataError(
                f"Every {self.noun} is treated in the end, so none can be compared. If a value of "
                f"{name!r} means never, name it with never=. {advice}"
                + "".join(f" {note.text}" for note in (*notes, *panel.notes))
            )
        late = int(np.sum((cohorts >= end) & (cohorts < NEVER)))
        if late:
            text = f"{counted(late, self.noun)} first treated after {last} count as never treated."
            notes.append(Finding(text, code="treated_later"))
        count = sum(len(self.periods_of(each)) - 1 for each in self.cohorts)
        if count > MOST_CELLS:
            raise LimitError(
                f"There may be at most {MOST_CELLS:,} pairs of a cohort and a period; found "
                f"{count:,}. Pass a window=, or use longer periods."
            )
        return notes + self._base_notes() + self._gap_notes(n_gaps)

    def _base_notes(self) -> list[Finding]:
        """Report bases that are earlier than usual, and units with no row at their base."""
        panel = self.panel
        notes = []
        is_unseen, is_treated = np.zeros((2, len(panel.labels)), dtype=bool)
        for cohort, base in self.bases.items():
            members = self.members(cohort)
            is_treated |= members
            is_unseen |= members & (panel.row_of_units(base) < 0)
            if self.event_time(cohort, base) < -1 - self.rules.anticipation:
                text = (
                    f"The base of the cohort of {panel.cohort_name(cohort)} is "
                    f"{panel.periods.names[base]}, the last period in which it is seen and is "
                    "surely untreated."
                )
                notes.append(Finding(text))
        if is_unseen.any() and panel.follows_units:
            count = counted(is_unseen.sum(), "treated unit")
            text = f"Dropped {count} not seen at their cohort's base."
            remedy = "To weight for them, give each a row there, with covariates and no outcome."
            rows = panel.some_row[is_treated]
            notes.append(self._dropped(text, remedy, rows, is_unseen[is_treated]))
        return notes

    def _gap_notes(self, n_gaps: int) -> list[Finding]:
        """Report missing outcomes, an unbalanced panel, and rows with missing covariates."""
        panel = self.panel
        inputs = self.inputs
        periods = set(self.bases.values()) if panel.follows_units else range(len(panel.rows))
        needed = np.concatenate([panel.rows[at] for at in periods])
        n_seen = np.bincount(np.concatenate(self._seen), minlength=len(panel.labels))
        notes = []
        if n_gaps:
            notes.append(
                Finding(
                    f"{self.outcome_name!r} is missing in {counted(n_gaps)}.",
                    code="missing_outcomes",
                    subject=(self.outcome_name,),
                )
            )
        absent = int(np.sum(n_seen[self.is_in_use] < len(panel.rows)))
        if panel.follows_units and absent:
            text = (
                f"The panel is unbalanced: {counted(absent, 'unit')} lack an outcome in some "
                "period. Each change uses the units that are seen in both of its periods."
            )
            notes.append(Finding(text, code="unbalanced"))
        lost = int(np.sum(~self.is_complete[needed]))
        if lost:
            columns = inputs.covariates.missing() | {
                x.name: x.missing for x in (*inputs.columns.values(), *inputs.exact)
            }
            names = listed(name for name, gaps in columns.items() if gaps[needed].any())
            where = " of base periods" if panel.follows_units else ""
            text = f"Dropped {counted(lost)}{where}, of {len(needed):,}, that lack {names}."
            is_fillable = any(gaps[needed].any() for gaps in inputs.covariates.missing().values())
            remedy = "Pass missing='indicator'." if is_fillable else "Check that this is meant."
            notes.append(self._dropped(text, remedy, needed, ~self.is_complete[needed]))
        return notes

    def _dropped(self, text: str, remedy: str, rows: Ints, is_dropped: Flags) -> Finding:
        """Make a note on dropped rows a warning, if they are many or unlike the rest."""
        matters, differing = changes_population(self.inputs, rows, is_dropped)
        if differing:
            text += f" They differ from the rest in {listed(differing)}."
        return Finding(text, DataWarning, remedy) if matters else Finding(text)
