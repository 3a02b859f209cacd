"""Fit every cohort of one outcome and subgroup in every period of its window."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from isoate._data.columns.text import require_numbers
from isoate._data.sample import Rows
from isoate._designs.panel.contrasts import CellEffect, CohortFit
from isoate._designs.panel.design import PanelDesign
from isoate._designs.panel.findings import by_cohort, lacking_findings, size_findings
from isoate._inference.covariance import Influence
from isoate._inference.options import FitOptions
from isoate._inference.statistic import Statistic
from isoate._inference.units import Assignment
from isoate._util.findings import Finding, naming, one_per_kind
from isoate.exceptions import DataError


@dataclass(frozen=True)
class PanelFit:
    """The cells' ``effects``, and the ``sizes`` of the ``cohorts`` that they are of."""

    design: PanelDesign
    effects: list[CellEffect]
    cohorts: list[int]
    sizes: Statistic
    notes: list[Finding]
    private_levels: set[str]

    @classmethod
    def of(
        cls,
        design: PanelDesign,
        fit_cohort: Callable[[PanelDesign], CohortFit],
        options: FitOptions,
    ) -> "PanelFit":
        """Estimate the cells."""
        effects, findings, private_levels = _cohort_effects(design, fit_cohort)
        cohorts = list(dict.fromkeys(each.cohort for each in effects))
        notes = [*by_cohort(design, findings), *size_findings(design, effects, options)]
        sizes = _sizes(design, effects, cohorts)
        return cls(design, effects, cohorts, sizes, notes, private_levels)

    @property
    def statistics(self) -> list[Statistic]:
        """The contrasts, and then the sizes."""
        return [*(x for each in self.effects for x in each.statistics), self.sizes]


def _cohort_effects(
    design: PanelDesign, fit_cohort: Callable[[PanelDesign], CohortFit]
) -> tuple[list[CellEffect], dict[int, list[Finding]], set[str]]:
    effects = []
    findings = {}
    private_levels: set[str] = set()
    for cohort in design.cohorts:
        fit = fit_cohort(design)
        cells = list(design.cells(cohort))
        own = []
        with naming(f"For the cohort of {design.panel.cohort_name(cohort)}"):
            # A trend that the match leaves unequal has had longest to grow in the last period.
            for cell in cells if cells and design.event_time(cohort, cells[-1].period) >= 0 else ():
                found = [
                    fit.estimate(x, at, cell is cells[-1]) for at, x in enumerate(cell.contrasts)
                ]
                if all(found):
                    event_time = design.event_time(cohort, cell.period)
                    own.append(CellEffect(cohort, cell, list(filter(None, found)), event_time))
        findings[cohort] = one_per_kind(fit.findings + lacking_findings(design, cohort, own))
        private_levels |= fit.private_levels
        effects += own if any(each.event_time >= 0 for each in own) else []
    if not effects:
        hint = (
            "Its dates may need rounding to years."
            if design.panel.follows_units
            else (
                "Without unit=, the treatment is the first treated period, also in the rows from "
                "before it."
            )
        )
        raise DataError(
            f"No cohort has {design.noun}s that are seen both before and after their "
            "treatment, and "
            f"two comparison ones, in different clusters, that are seen then too. The data have "
            f"{len(design.panel.rows)} periods. {hint}"
            + "".join(f" {note.text}" for note in design.panel.notes)
        )
    return effects, findings, private_levels


def _sizes(
    design: PanelDesign,
    effects: Sequence[CellEffect],
    cohorts: Sequence[int],
) -> Statistic:
    """Return each cohort's total weight, a sum over units with an influence of its own."""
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
    influence = replace(influence, cohort=-1)
    return Statistic(
        terms.mean(axis=1), Rows(panel.labels, units), design.units_of(units), influence
    )
