"""Fit every cohort of one outcome and subgroup in every period of its window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from isoate._data.columns.text import require_numbers
from isoate._data.sample import Rows
from isoate._designs.panel.contrasts import CellEffect, CohortFit
from isoate._designs.panel.design import GroupTime, PanelDesign
from isoate._designs.panel.findings import lacking_findings, once_each, size_findings, the_cohorts
from isoate._inference.covariance import ACROSS_COHORTS, Influence
from isoate._inference.options import FitOptions
from isoate._inference.statistic import Statistic
from isoate._inference.units import Assignment
from isoate._util.findings import Finding, naming, one_per_kind
from isoate._weighting.method import Method
from isoate.exceptions import DataError


@dataclass(frozen=True)
class PanelFit:
    """The group-time ``effects`` of one outcome and subgroup, and their cohorts' ``sizes``."""

    design: PanelDesign
    effects: list[CellEffect]
    cohorts: list[int]
    sizes: Statistic
    notes: list[Finding]
    private_levels: set[str]

    @classmethod
    def of(cls, design: PanelDesign, method: Method, options: FitOptions) -> "PanelFit":
        """Estimate ATT(g, t) for every cohort g that has some estimate from its adoption on."""
        effects = []
        findings = []
        private_levels: set[str] = set()
        for cohort in design.cohorts:
            name = design.panel.cohort_name(cohort)
            fit = CohortFit(design, method, options)
            cells = list(design.cells(cohort))
            with naming(f"For the cohort of {name}"):
                own = _cell_effects(design, cohort, cells, fit)
            found = one_per_kind(fit.findings + lacking_findings(design, cohort, own))
            findings.append((name, [each for each in found if each not in design.notes]))
            private_levels |= fit.private_levels
            if any(each.event_time >= 0 for each in own):
                effects += own
        if not effects:
            raise _nothing_to_compare(design)
        cohorts = list(dict.fromkeys(each.cohort for each in effects))
        notes = [*once_each(findings, the_cohorts), *size_findings(design, effects, options)]
        return cls(
            design, effects, cohorts, _sizes(design, effects, cohorts), notes, private_levels
        )

    @property
    def statistics(self) -> list[Statistic]:
        """The contrasts, and then the sizes."""
        return [*(x for each in self.effects for x in each.statistics), self.sizes]


def _cell_effects(
    design: PanelDesign, cohort: int, cells: Sequence[GroupTime], fit: CohortFit
) -> list[CellEffect]:
    """Estimate a cohort's cells, unless all of them come before its adoption."""
    if not cells or design.event_time(cohort, cells[-1].period) < 0:
        return []
    effects = []
    for cell in cells:
        # Check for bias in the last period only, where unequal trends have had longest to grow.
        found = [fit.estimate(x, at, cell is cells[-1]) for at, x in enumerate(cell.contrasts)]
        if all(found):
            event_time = design.event_time(cohort, cell.period)
            effects.append(CellEffect(cohort, cell, list(filter(None, found)), event_time))
    return effects


def _nothing_to_compare(design: PanelDesign) -> DataError:
    hint = (
        "Without unit=, the treatment is the first treated period, also in the rows from before it."
    )
    if design.panel.follows_units:
        hint = "Its dates may need rounding to years."
    return DataError(
        f"No cohort has {design.noun}s that are seen both before and after their treatment, and "
        "two comparison ones, in different clusters, that are seen then too. The data have "
        f"{len(design.panel.rows)} periods. {hint}"
        + "".join(f" {note.text}" for note in design.panel.notes)
    )


def _sizes(design: PanelDesign, effects: Sequence[CellEffect], cohorts: Sequence[int]) -> Statistic:
    """Return the cohorts' sizes, as means of weighted indicators with influence values.

    The aggregations weight by these sizes, so their sampling error enters the variance.
    """
    panel = design.panel
    column = design.inputs.columns.get("weights")
    weights = np.zeros(len(panel.labels))
    is_member = np.isin(panel.adoption.cohorts, cohorts) & design.is_in_use
    is_used = np.zeros(len(weights), dtype=bool)
    for contrast in (own.population or own for each in effects for own in each.cell.contrasts):
        is_used[contrast.units] = True
        is_new = is_member[contrast.units] & (contrast.treated | (not panel.follows_units))
        rows = contrast.rows[is_new]
        weights[contrast.units[is_new]] = (
            require_numbers("The weights", column.take(rows)) if column else 1.0
        )
    units = np.flatnonzero(is_used)
    terms = np.equal.outer(cohorts, panel.adoption.cohorts[units]) * weights[units] / weights.max()
    none = np.broadcast_to(0.0, terms.shape)
    influence = Influence.of_effects(terms, none, none[0], Assignment(is_member[units]))
    influence = replace(influence, cohort=ACROSS_COHORTS)
    return Statistic(
        terms.mean(axis=1), Rows(panel.labels, units), design.units_of(units), influence
    )
